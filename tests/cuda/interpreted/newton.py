from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
import torch

import chitorch
from chitorch import losses
from chitorch.kernels import Method, cuda, reference
from chitorch.kernels.cuda.newton import LARGEST_RANK
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.entries import of_dense, of_sparse, parts_of, pattern_of
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.trials.updates import compare, example, example_entries

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")  # masked lanes

CPU = torch.device("cpu")
KL, SAITO, HUBER = (losses.named(*a).terms for a in (["kl"], ["itakura-saito"], ["huber", 0.3]))


@pytest.mark.parametrize(
    ("loss", "rank", "dtype", "nonnegative", "sparse", "weighted", "held"),
    [
        (KL, 1, torch.float64, True, False, False, 0),
        (KL, 3, torch.float32, True, True, False, 0),
        (losses.named("negative-binomial", 0.3).terms, 3, torch.float64, True, False, True, 0),
        (KL, 17, torch.float64, True, True, False, 14),
        (KL, 70, torch.float64, True, False, False, 67),
        (KL, LARGEST_RANK + 1, torch.float64, True, False, False, 0),
        (SAITO, 3, torch.float64, True, True, True, 1),
        (SAITO, 2, torch.float32, True, False, True, 0),
        (HUBER, 4, torch.float64, False, False, True, 1),
        (HUBER, 2, torch.float32, True, False, False, 0),
    ],
)
def test_update(loss, rank, dtype, nonnegative, sparse, weighted, held):
    block = replace(example(2, rank, 2, dtype, nonnegative, Method.CYCLIC, False), held=held)
    compare(cuda, block, CPU, example_entries(block, sparse, weighted), loss)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_middle_of_three_modes_with_long_rows(sparse):
    generator, shape = torch.Generator().manual_seed(0), (15, 2, 19)
    X = torch.poisson(torch.full(shape, 2.0).double(), generator)
    block = example(2, 2, 28, torch.float64, True, Method.CYCLIC, False)
    block.rows, block.spare = parts_of(shape, 1)[0], torch.cat([block.spare, 2 * block.spare])
    block.point[1, 0, 17:] = 0
    listed = of_sparse(*pattern_of(1, shape, X.nonzero().T), X[X > 0], None)
    compare(cuda, block, CPU, listed if sparse else of_dense(1, X, None), KL)


def test_steps_that_are_too_long_are_shortened():
    """From m = 1, Newton's step for x < 1 ends at 2 − 1/x, which is too far for a small x."""
    X = torch.tensor([[0.9, 0.7, 0.55, 0.1]], dtype=torch.float64)
    block = example(2, 1, 4, torch.float64, True, Method.CYCLIC, False)
    block.point.fill_(1)
    block.penalty.zero_()
    compare(cuda, block, CPU, of_dense(1, X.expand(5, 4), None), KL)


def test_each_run_reads_its_slot():
    block = example(3, 2, 1, torch.float64, True, Method.CYCLIC, False)
    first, start = example_entries(block, False, True), block.point.abs()
    second = replace(first, values=3 * first.values, weights=first.weights.sqrt())
    both = {k: torch.cat([getattr(first, k), getattr(second, k)]) for k in ("values", "weights")}

    def outcome(kernels, entries):
        block.point, change = start.clone(), kernels.total(entries, KL, start)
        kernels.newton_update(block, entries, KL, initial_momentum(3, CPU), change)
        return torch.cat([block.point.flatten(1), change[:, None]], 1)

    expected = outcome(reference, first)
    expected[1] = outcome(reference, second)[1]
    torch.testing.assert_close(outcome(cuda, replace(first, **both)), expected)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 3e-6), (torch.float64, 1e-14)])
def test_the_loss_keeps_its_digits_near_a_fit(dtype, rtol):
    m = torch.tensor([1e-3, 0.66, 0.67, 1 - 1e-5, 1 + 1e-6, 1.01, 1.49, 1.51, 1e3], dtype=dtype)
    point = torch.stack([torch.ones_like(m), m], 1)[:, None]
    found = cuda.total(of_dense(0, torch.ones(1, 1, dtype=dtype), None), KL, point)
    exact = [float(Decimal(v) - 1 - Decimal(v).ln()) for v in m.tolist()]
    np.testing.assert_allclose(found, exact, rtol=rtol)


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(
    ("nonnegative", "method"),
    [(True, Method.CYCLIC), (False, Method.CYCLIC), (True, Method.GREEDY), (False, Method.EXACT)],
)
def test_least_squares_with_held_components(nonnegative, method, per_row):
    block = replace(example(2, 4, 5, torch.float64, nonnegative, method, per_row), held=2)
    block.factor[:, 0] -= 0.5  # what is held need not be nonnegative,
    block.grams[1, 0, 1] = block.grams[1, 0, :, 1] = 0  # nor alive
    compare(cuda, block, CPU)


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
def test_a_whole_search(monkeypatch):
    X = np.random.default_rng(0).poisson(3, (3, 3))
    options = {"n_init": 1, "max_iter": 3, "random_state": 0, "device": "cpu", "loss": "kl"}
    results = []
    for kernels in (reference, guarded := Guarded("cuda", "Triton", CPU)):
        for module in ("chitorch.kernels", "chitorch.solvers.updates"):
            monkeypatch.setattr(f"{module}.backend", lambda _, kernels=kernels: kernels)
        results.append(chitorch.nmf(X, 2, **options))
    assert guarded.NAME == "triton"
    np.testing.assert_allclose(results[0].runs[0].history, results[1].runs[0].history, rtol=1e-8)
