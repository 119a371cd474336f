import numpy as np
import pytest
import torch

import chitorch
from chitorch.kernels import Method, cuda, reference
from chitorch.kernels.cuda import exact
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.coupling import adaptive, geometric
from chitorch.kernels.trials.steps import CouplingTrial, ScalesTrial
from chitorch.kernels.trials.updates import example
from chitorch.solvers import updates

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "trial",
    [
        ScalesTrial(torch.float32, rank=3, modes=2),
        ScalesTrial(torch.float64, rank=2, modes=5),
        ScalesTrial(torch.float64, rank=1, modes=3, n=1100),
        CouplingTrial(torch.float32, 1, adaptive, per_row=False, n=1),
        CouplingTrial(torch.float64, 9, adaptive, per_row=True, n=70),
        CouplingTrial(torch.float64, 5, geometric, per_row=False, n=140),
    ],
)
def test_steps(trial):
    trial.check(cuda, CPU)


@pytest.mark.parametrize(
    ("rank", "n", "held", "per_row", "dtype"),
    [
        (1, 1, 0, True, torch.float32),
        (5, 40, 2, True, torch.float64),
        (9, 3, 0, True, torch.float32),
        (5, 140, 2, False, torch.float64),
    ],
)
def test_an_exact_solve(rank, n, held, per_row, dtype):
    block = example(2, rank, n, dtype, False, Method.EXACT, per_row)
    block.held, block.penalty[0] = held, 0
    if per_row:
        block.row_grams[..., 1:2] = block.rhs[..., 1:2] = 0  # a row with nothing observed
    tolerance = torch.finfo(dtype).eps ** 0.6
    expected = reference.nnls.solve(block)
    torch.testing.assert_close(exact.solve(block), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "extra"),
    [
        ("cp", {"l2": [0, 0.1], "fixed": {0: np.ones((6, 1))}}),
        ("symnmf", {"l1": 0.1, "l2": 0.1}),
    ],
)
def test_a_whole_search(model, extra, monkeypatch):
    X = np.random.default_rng(0).random((6, 6))
    options = {"n_init": 1, "max_iter": 3, "random_state": 0, "device": "cpu"} | extra
    histories = []
    for kernels in (reference, guarded := Guarded("cuda", "Triton", CPU)):
        monkeypatch.setattr(updates, "backend", lambda _, kernels=kernels: kernels)
        result = getattr(chitorch, model)(X + X.T, 2, mask=np.eye(6) == 0, **options)
        histories.append(result.runs[0].history)
    assert guarded.NAME == "triton"
    np.testing.assert_allclose(*histories, rtol=1e-8)
