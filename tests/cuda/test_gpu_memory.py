"""What a search takes of the pretend GPU, and what happens when that is not there."""

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import degenerate, objective, planted, random_factors, unconverged
from tensorly.cp_tensor import CPTensor

import chitorch
from chitorch.data import dense
from chitorch.engine import memory

pytestmark = [pytest.mark.cuda_build, unconverged, degenerate]

X = np.abs(planted((300, 300), 1, noise=0.1))
OPTIONS = {"n_init": 2, "random_state": 0, "tol": 1e-3}
WEIGHTS = np.random.default_rng(0).random(X.shape)


@pytest.fixture
def large(monkeypatch):
    """X counts as large."""
    monkeypatch.setattr(dense, "COPY_LIMIT", 0)
    monkeypatch.setattr(dense, "LEAST_ON_GPU", 2**8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gpu_of_one_and_a_half_times_x_is_enough(gpu, large, dtype, recwarn):
    data = X.astype(dtype)
    result = chitorch.nmf(data, 1, **OPTIONS | {"n_init": 1})
    assert 4 * X.size < gpu.peak <= 1.5 * 4 * X.size
    assert gpu.used == 0 and result.converged and not recwarn
    least = np.square(np.linalg.svd(data.astype(float), compute_uv=False)[1:]).sum()
    assert result.objective == pytest.approx(least, rel=1e-9)


CASES = {
    "dense": (X, {}),
    "float64": (X, {"dtype": "float64"}),
    "tensor": (X.reshape(30, 30, 100), {}),
    "weights": (X, {"mask": WEIGHTS}),
    "kl": (X, {"loss": "kl"}),
    "huber with weights": (X, {"loss": "huber", "delta": 0.1, "mask": WEIGHTS}),
    "sparse": (scipy.sparse.csr_array(X * (WEIGHTS < 0.1)), {}),
    "sparse kl": (scipy.sparse.csr_array(X * (WEIGHTS < 0.1)), {"loss": "kl"}),
    "factored": (CPTensor((np.ones(9), random_factors((300, 300), 9))), {}),
}


@pytest.mark.parametrize(
    ("case", "is_large"), [("dense", False), ("weights", False), *((case, True) for case in CASES)]
)
def test_the_estimate_is_never_too_low(gpu, monkeypatch, request, case, is_large):
    if is_large:
        request.getfixturevalue("large")
    (data, options), jobs, capacity = CASES[case], [], memory.capacity
    monkeypatch.setattr(memory, "capacity", lambda job, *a: jobs.append(job) or capacity(job, *a))
    monkeypatch.setattr(
        "chitorch.problems.factorization.DIRECT_LIMIT", 0
    )  # or JᵀJ would hide the rest
    result = chitorch.ncp(data, 2, **OPTIONS, **options, max_iter=2)
    assert gpu.peak <= memory.peak_bytes(jobs[0], 2)
    if case == "weights":
        assert result.objective == pytest.approx(objective(X, result.factors, WEIGHTS), rel=1e-12)


def filling(gpu):
    """A callback, after which another program has taken the whole GPU."""
    return lambda _: setattr(gpu, "limit", 0)


@pytest.mark.parametrize(
    ("loss", "max_iter"), [("kl", 2), ("squared", 500)], ids=["finished", "under way"]
)
def test_a_search_ends_on_the_host_when_the_gpu_is_full(gpu, loss, max_iter):
    options = OPTIONS | {"loss": loss, "max_iter": max_iter}
    expected = chitorch.nmf(X[:20, :20], 1, **options)
    with pytest.warns(RuntimeWarning, match="out of memory, so the work is finished on the CPU"):
        result = chitorch.nmf(X[:20, :20], 1, **options, callback=filling(gpu))
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)


def test_factors_that_find_no_room_on_the_gpu_stay_on_the_host(gpu):
    data = torch.tensor(X[:20, :20], device="cuda")
    with pytest.warns(RuntimeWarning, match="out of memory"):
        result = chitorch.nmf(data, 1, **OPTIONS, callback=filling(gpu))
    assert result.factors[0].is_cpu
    W, H = (factor.numpy() for factor in result.factors)
    assert result.objective == pytest.approx(objective(X[:20, :20], [W, H]))


def test_the_cpu_can_take_x_from_a_gpu_that_is_nearly_full(gpu):
    data = torch.tensor(X, device="cuda")
    gpu.limit = gpu.used + X.nbytes // 4
    with pytest.raises(chitorch.TooLargeError, match="device='cpu'"):
        chitorch.nmf(data, 1, **OPTIONS)
    result = chitorch.nmf(data, 1, **OPTIONS, device="cpu")
    assert result.factors[0].is_cuda
    assert result.objective == pytest.approx(chitorch.nmf(X, 1, **OPTIONS, device="cpu").objective)


def test_least_squares_begins_anew_on_the_host(gpu):
    with pytest.warns(RuntimeWarning, match="out of memory"):
        result = chitorch.least_squares(lambda x: x**3 - 8, 1, segment=1, callback=filling(gpu))
    assert result.x.item() == pytest.approx(2)


def test_a_bootstrap_ends_on_the_host(gpu):
    options = OPTIONS | {"n_replicates": 2, "max_iter": 10}
    expected = chitorch.bootstrap(X[:20, :20], 1, **options)
    with pytest.warns(RuntimeWarning, match="out of memory"):
        found = chitorch.bootstrap(X[:20, :20], 1, **options, callback=filling(gpu))
    np.testing.assert_allclose(found.replicates[1], expected.replicates[1], rtol=1e-4)


def test_data_that_does_not_fit_is_refused_before_the_search(gpu):
    gpu.limit = 3 * X.size
    with pytest.raises(chitorch.TooLargeError, match=r"X does not fit .* may need"):
        chitorch.nmf(torch.from_numpy(X), 1, device="cuda")
