import numpy as np
import pytest
import torch
from helpers import for_model, objective, planted, python, unconverged

import chitorch
from chitorch import selfcheck
from chitorch.kernels import Method, backend
from chitorch.kernels.trials.updates import compare, example

pytestmark = pytest.mark.gpu


def test_selfcheck():
    assert selfcheck.main(["--device", "cuda"]) == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(("rank", "n"), [(1, 1), (17, 1000), (64, 300), (100, 129)])
@pytest.mark.parametrize("method", [Method.CYCLIC, Method.EXACT])
def test_kernel(dtype, per_row, rank, n, method):
    """Not through the guard, which would put the reference in the place of a wrong kernel."""
    from chitorch.kernels import cuda

    device = torch.device("cuda", torch.cuda.device_count() - 1)
    compare(cuda, example(3, rank, n, dtype, method == Method.CYCLIC, method, per_row), device)


@unconverged
def test_the_same_starts_as_on_the_cpu():
    """Of signed factors: nonnegative ones are updated in another way on the CPU."""
    options = {"dtype": "float64", "max_iter": 5, "random_state": 0}
    here, there = (chitorch.cp(for_model("cp"), 2, device=d, **options) for d in ("cpu", "cuda"))
    for a, b in zip(here.runs, there.runs, strict=True):
        np.testing.assert_allclose(a.history, b.history, rtol=1e-8)
    assert backend(torch.empty(0, device="cuda").device).NAME == "triton"


def test_tf32_does_not_fake_convergence():
    X = planted((500, 400), 8, noise=0.01).astype(np.float32)
    expected = chitorch.nmf(X, 4, device="cpu", dtype="float64", random_state=0).objective
    torch.set_float32_matmul_precision("high")
    try:
        result = chitorch.nmf(X, 4, device="cuda", random_state=0)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert objective(X, result.factors) == pytest.approx(expected, rel=1e-6)


def test_files_open_without_a_gpu(tmp_path):
    X = torch.ones(4, 3, device="cuda")
    result = chitorch.nmf(X, 1, checkpoint=tmp_path / "c")
    assert result.factors[0].device == X.device
    result.save(tmp_path / "r")
    code = "import chitorch, torch; chitorch.load('r');"
    code += "chitorch.nmf(torch.ones(4, 3), 1, checkpoint='c')"
    python("-c", code, cwd=tmp_path, CUDA_VISIBLE_DEVICES="")


@pytest.mark.parametrize("loss", ["negative-binomial", "squared"])
def test_attribute(loss):
    rng = np.random.default_rng(0)
    catalogue = rng.dirichlet(np.ones(40), 8).T
    truth = (rng.random((30, 8)) < 0.3) * 1e4
    found = chitorch.attribute(truth @ catalogue.T, catalogue, loss=loss, device="cuda")
    np.testing.assert_allclose(found.amounts, truth, rtol=1e-4)
