from dataclasses import replace

import numpy as np
import pytest
import torch

import chitorch
from chitorch.kernels import Method, cuda, reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.trials.updates import compare, example
from chitorch.solvers import updates

CPU = torch.device("cpu")
CYCLIC, GREEDY, EXACT = Method.CYCLIC, Method.GREEDY, Method.EXACT


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(
    ("rank", "n", "nonnegative", "method"),
    [
        (1, 1, True, CYCLIC),
        (1, 200, False, EXACT),
        (3, 300, True, CYCLIC),
        (4, 9, False, CYCLIC),
        (4, 9, True, GREEDY),
    ],
)
def test_update(rank, n, nonnegative, method, per_row, dtype):
    compare(cuda, example(2, rank, n, dtype, nonnegative, method, per_row), CPU)


@pytest.mark.parametrize(
    ("runs", "rank", "n", "method", "per_row", "held"),
    [
        (1, 17, 33, CYCLIC, False, 0),
        (2, 12, 3, CYCLIC, True, 3),
        (2, 9, 129, EXACT, False, 0),
        (1, 35, 2, EXACT, False, 0),
    ],
)
def test_several_tiles_of_components(runs, rank, n, method, per_row, held):
    block = example(runs, rank, n, torch.float64, method == CYCLIC, method, per_row)
    compare(cuda, replace(block, held=held), CPU)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equal_components_are_solved_as_well_as_by_the_reference(dtype):
    """G is singular, so the solutions may differ, but not what they gain."""
    changes = torch.zeros(2, 1, dtype=torch.float64)
    for kernels, change in zip((cuda, reference), changes, strict=True):
        block = example(1, 4, 9, dtype, False, EXACT, False)
        other = block.point[:, [0, 1, 0, 2], : block.rows.start]
        block.grams[:, 0], block.rhs = other @ other.mT, block.rhs[:, [0, 1, 0, 2]]
        block.penalty.zero_()
        kernels.update(block, initial_momentum(1, CPU), change)
    torch.testing.assert_close(*changes, rtol=1e-4, atol=0)


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("method", [CYCLIC, EXACT])
def test_a_zero_diagonal(method, per_row):
    block = example(2, 5, 9, torch.float64, method == CYCLIC, method, per_row)
    block.penalty.zero_()
    block.spare = torch.cat([block.spare, 2 * block.spare])
    if per_row:
        block.row_grams[..., 4] = block.rhs[..., 4] = 0  # a row with nothing observed
    compare(cuda, block, CPU)


def test_adapt():
    fast, plain = initial_momentum(130, CPU), initial_momentum(130, CPU)
    for change in -(torch.rand(25, 130, generator=torch.Generator().manual_seed(0)).double() ** 8):
        cuda.adapt(fast, change)
        reference.adapt(plain, change)
        torch.testing.assert_close(fast, plain)


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
@pytest.mark.parametrize("model", ["ncp", "cp", "symnmf"])
@pytest.mark.parametrize(
    "extra", [{}, {"l2": 0.1}, {"mask": np.eye(6) == 0}], ids=["", "l2", "mask"]
)
def test_a_whole_search(model, extra, monkeypatch):
    X = np.random.default_rng(0).random((6, 6))
    options = {"n_init": 2, "max_iter": 4, "random_state": 0, "device": "cpu"} | extra
    results = []
    for kernels in (reference, guarded := Guarded("cuda", "Triton", CPU)):
        monkeypatch.setattr(updates, "backend", lambda _, kernels=kernels: kernels)
        results.append(getattr(chitorch, model)(X + X.T, 2, **options))
    assert guarded.NAME == "triton"
    np.testing.assert_allclose(results[0].runs[1].history, results[1].runs[1].history, rtol=1e-8)
