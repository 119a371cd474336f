"""Every public call on the pretend GPU, with "cuda" as torch's default device too."""

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import counts, degenerate, for_model, full, random_factors, unconverged
from tensorly.cp_tensor import CPTensor

import chitorch

pytestmark = [unconverged, degenerate]
cuda_build = pytest.mark.cuda_build

X, T, M = map(for_model, ("nmf", "ncp", "symnmf"))
WEIGHTS = np.random.default_rng(0).integers(0, 4, X.shape) / 2
GAPS = np.where(np.random.default_rng(0).random(T.shape) < 0.1, np.nan, T)
COUNTS = np.random.default_rng(0).poisson(20 * X)
SPARSE = scipy.sparse.csr_array(COUNTS)
FACTORED = CPTensor((np.ones(3), random_factors(T.shape, 3)))
SHORT = {"n_init": 2, "random_state": 0, "max_iter": 10, "discard": "none"}
TIMES = np.linspace(0, 2, 9)


def on_host(array):
    return array.cpu().numpy() if isinstance(array, torch.Tensor) else array


@pytest.fixture
def agree(gpu):
    """Check that `call(device)` gives the same numbers on the GPU, within a budget."""

    def check(call, launches, tolerance=1e-3):
        expected = call("cpu")
        gpu.limit = 2**21
        gpu.launches.clear()
        with torch.device("cuda"):
            found = call("cuda")
        assert 2 < gpu.launches.total() <= launches
        for ours, theirs in zip(found, expected, strict=True):
            ours, theirs = on_host(ours), on_host(theirs)
            np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max())

    return check


ALLOWED = np.arange(18).reshape(9, 2) != 4
FITS = {
    "dense": ("nmf", X, {}),
    "float32": ("nmf", X.astype(np.float32), {"dtype": "float32"}),
    "weights": ("nmf", X, {"mask": WEIGHTS}),
    "sparse": ("nmf", SPARSE, {}),
    "sparse mask": ("nmf", X, {"mask": scipy.sparse.csr_array(WEIGHTS)}),
    "penalties": ("nmf", X, {"l1": 0.01, "l2": 0.01}),
    "fixed": ("nmf", X, {"fixed": {1: np.eye(9, 1, -1) + np.eye(9, 1)}, "loss": "kl"}),
    "gcd": ("nmf", X, {"solver": "gcd", "max_iter": 3}),
    "lm": ("ncp", GAPS, {"solver": "lm", "max_iter": 3, "dtype": "float64"}),
    "factored": ("ncp", FACTORED, {}),
    "signed": ("cp", T, {"dtype": "float64"}),
    "signed gaps": ("cp", GAPS, {}),
    "symmetric": ("symnmf", M, {}),
    "symmetric sparse": ("symnmf", scipy.sparse.csr_array(M), {}),
    "kl": ("ncp", GAPS, {"loss": "kl"}),
    "kl sparse": ("nmf", SPARSE, {"loss": "kl"}),
    "itakura-saito": ("nmf", X, {"loss": "itakura-saito", "mask": WEIGHTS}),
    "huber": ("cp", T, {"loss": "huber", "delta": 0.01}),
    "unimodal": ("ncp", GAPS, {"constraints": {0: "unimodal"}, "smooth": [0, 0.01, 0]}),
    "fractions": ("nmf", X, {"constraints": {0: "sum-to-one"}, "allowed": {1: ALLOWED}}),
    "increasing kl": ("nmf", X, {"constraints": {0: "increasing"}, "loss": "kl", "max_iter": 5}),
}


def moved(value, device):
    if scipy.sparse.issparse(value):
        return torch.from_numpy(value.toarray()).to_sparse().to(device)
    return torch.from_numpy(value).to(device) if isinstance(value, np.ndarray) else value


@cuda_build
@pytest.mark.parametrize("given", ["host", "gpu"])
@pytest.mark.parametrize("case", FITS)
def test_a_factorization(agree, case, given):
    model, data, options = FITS[case]

    def call(device):
        arguments = {"X": data, "device": device, **SHORT, **options}
        if given == "gpu":
            arguments = {name: moved(value, device) for name, value in arguments.items()}
        result = getattr(chitorch, model)(arguments.pop("X"), 2, **arguments)
        if given == "gpu" and data is not FACTORED:
            assert result.factors[0].device.type == device
            assert result.runs[0].factors[0].is_cpu
        return result.objective, result.reconstruct()

    agree(call, 3000, 1e-2)


@cuda_build
@pytest.mark.parametrize(("data", "nonnegative"), [(T, [0]), (GAPS, True)], ids=["plain", "gaps"])
def test_parafac2(agree, data, nonnegative):
    def call(device):
        # The devices solve nonnegative modes by different methods, which agree only in the end.
        options = SHORT | {"max_iter": 100, "nonnegative": nonnegative, "device": device}
        result = chitorch.parafac2(moved(data, device), 2, **options)
        assert result.profiles[0].device.type == device
        return result.objective, *result.reconstruct()

    agree(call, 30000, 1e-2)


@cuda_build
@pytest.mark.parametrize("data", [X, full(random_factors((5, 4), 2))], ids=["noisy", "exact"])
def test_a_search_to_its_end_in_float64(agree, data):
    def call(device):
        result = chitorch.nmf(data, 2, n_init=3, random_state=0, device=device)
        assert result.converged
        return [result.reconstruct()]

    agree(call, 8000, 1e-6)


@cuda_build
@pytest.mark.filterwarnings("ignore:__array_wrap__")  # from the trial of NumPy code on a tensor
@pytest.mark.parametrize("library", ["torch", "torch on the host", "numpy"])
def test_least_squares(gpu, library):
    with torch.device("cuda"):
        t = torch.tensor(TIMES, device="cpu" if "host" in library else None)
        t, exp = (TIMES, np.exp) if library == "numpy" else (t, torch.exp)
        result = chitorch.least_squares(
            lambda x: x[0] * exp(-x[1] * t) - 2 * exp(-3 * t), 2, bounds=(0, 9), **SHORT
        )
        assert on_host(result.standard_errors).shape == (2,)
    np.testing.assert_allclose(on_host(result.x), [2, 3], rtol=1e-4)
    assert getattr(result.x, "is_cuda", False) == (library == "torch")
    assert gpu.launches.total() < 8000


@cuda_build
@pytest.mark.parametrize(
    ("resample", "loss"), [("rows", "squared"), ("halves", "kl"), ("counts", "kl")]
)
def test_bootstrap(agree, resample, loss, tmp_path):
    def call(device):
        options = {"resample": resample, "loss": loss, "n_replicates": 2, **SHORT}
        found = chitorch.bootstrap(moved(COUNTS, device), 2, **options)
        found.save(tmp_path / device)
        assert "stability" in repr(found)
        return *found.interval(1), chitorch.load(tmp_path / device).stability

    agree(call, 10000, 2e-2)


@cuda_build
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("model", "data", "loss"), [("nmf", COUNTS, "kl"), ("symnmf", M, "squared")]
)
def test_sweep_ranks(agree, model, data, loss):
    def call(device):
        options = SHORT | ({"loss": loss} if model == "nmf" else {})
        sweep = chitorch.sweep_ranks(moved(data, device), [1], model, **options)
        return [sweep.results[1].objective]

    agree(call, 10000)


@cuda_build
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_is_done_with_a_result(agree, tmp_path):
    def call(device):
        data, path = moved(GAPS, device), tmp_path / device
        chitorch.ncp(data, 2, **SHORT | {"max_iter": 5}, checkpoint=f"{path}.checkpoint")
        result = chitorch.ncp(data, 2, **SHORT, checkpoint=f"{path}.checkpoint")
        result.save(path)
        assert "ncp" in repr(result) and "ncp" in result._repr_html_()
        return (
            chitorch.load(path).reconstruct(),
            result.cp_tensor.weights,
            chitorch.match_score(result, result.runs[1]),
            chitorch.core_consistency(result, data),
            chitorch.consensus(result).matrix,
            chitorch.ncp(data, 2, **SHORT, init=result).objective,
            chitorch.similarity(moved(X, device)),
            chitorch.similarity(moved(SPARSE, device)),
        )

    agree(call, 8000, 1e-2)


@cuda_build
def test_matmul(gpu):
    with torch.device("cuda"):
        algorithm = chitorch.matmul.search(1, 2, 1, 2, n_init=1, random_state=0)
        product = algorithm(torch.tensor([[1.0, 2]]), torch.tensor([[3.0], [4]]))
    assert product.is_cuda and product.tolist() == [[11]]
    assert 100 < gpu.launches.total() < 50000


@cuda_build
def test_the_cpu_by_name_leaves_the_default_gpu_alone(gpu):
    torch.set_default_device("cuda")
    try:
        result = chitorch.nmf(SPARSE, 2, device="cpu", **SHORT)
        assert np.allclose(result.reconstruct(), full(result.factors))
        assert gpu.peak == 0 and torch.ones(1).is_cuda
    finally:
        torch.set_default_device(None)


# The next two need extras, so they run with the main tests. The pretend GPU needs no CUDA build.


@pytest.mark.filterwarnings("ignore:.*converge")
def test_the_estimators(agree):
    pytest.importorskip("sklearn")

    def call(device):
        options = {"n_init": 2, "random_state": 0, "max_iter": 10, "device": device}
        nmf = chitorch.estimators.NMF(2, **options).fit(X)
        labels = chitorch.estimators.SymNMFClustering(2, **options).fit_predict(X)
        return nmf.inverse_transform(nmf.transform(X)), 1.0 * (labels == labels[0])

    agree(call, 10000, 1e-2)


@pytest.mark.parametrize("loss", ["squared", "kl"])
@pytest.mark.parametrize("needs", [(1, 1), (1e9, 1), (1e9, 1e9)], ids=["whole", "blocks", "sent"])
def test_a_race_on_data_in_blocks(agree, loss, needs, small_blocks, monkeypatch):
    small_blocks(1000)
    monkeypatch.setattr("chitorch.problems.cp._FEWEST_ROWS", 50)
    monkeypatch.setattr("chitorch.problems.cp._ENTRIES_PER_UNKNOWN", 1)
    for name, size in zip(("_ALL_FORMS", "_ONE_FORM"), needs, strict=True):
        monkeypatch.setattr(f"chitorch.data.blocks.{name}", size)
    data = scipy.sparse.csr_array(counts(300, 12, 2))

    def call(device):
        options = {"n_init": 2, "random_state": 0, "tol": 1e-5, "loss": loss, "device": device}
        result = chitorch.nmf(data, 2, **options)
        return [result.objective, result.factors[1]]

    agree(call, 60000, 1e-2)


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_a_dask_array(agree, loss):
    dask, array = pytest.importorskip("dask"), pytest.importorskip("dask.array")

    def call(device):
        options = SHORT | {"max_iter": 2, "loss": loss, "device": device}
        with dask.config.set(scheduler="synchronous"):  # the GPU is this thread's alone
            return [chitorch.nmf(array.from_array(X, 6), 2, mask=WEIGHTS, **options).objective]

    agree(call, 20000)
