from fractions import Fraction

import numpy as np
import pytest
import torch

import chitorch
from chitorch.data import Sparse
from chitorch.kernels import cuda
from chitorch.kernels.availability import reason_to_avoid_gpu
from chitorch.kernels.cuda import compensated, conjugate
from chitorch.kernels.trials.gpu import TRIALS, Case, try_out

CPU = torch.device("cpu")
FLOAT32, FLOAT64 = Case(CPU, torch.float32), Case(CPU, torch.float64)
# The interpreter takes long over the loops within loops of these.
SMALLER = {
    "listed_squares": {"runs": 2, "rank": 2, "entries": 300},
    "inner": {"runs": 2, "rank": 3, "sizes": (5, 2)},
    "sparse_mttkrp": {"sizes": (5, 2, 3), "entries": 70},
    "normal_operator": {"runs": 2},
    "block_operator": {"runs": 2},
    "weighted_operator": {"runs": 1, "sizes": (2, 1, 2), "entries": 70},
}


@pytest.fixture
def triton_kernels(monkeypatch):
    def use():
        for module in ("solvers.lm", "problems.normal", "kernels"):
            monkeypatch.setattr(f"chitorch.{module}.gpu_kernels", lambda _: cuda)

    return use


@pytest.mark.parametrize("name", TRIALS)
def test_against_the_reference(name, monkeypatch):
    monkeypatch.setattr(compensated, "_LEAST_TERMS", 1 + (name == "inner"))
    try_out(cuda, name, FLOAT64._replace(**SMALLER.get(name, {})))
    try_out(cuda, name, FLOAT32._replace(sizes=(1, 2), runs=1, rank=1, entries=1))


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("sparse_mttkrp", FLOAT32._replace(sizes=(1, 1), rank=2, entries=530)),
        ("normal_operator", FLOAT64._replace(sizes=(2, 3, 1, 2), runs=1, rank=2)),
        ("weighted_operator", FLOAT64._replace(sizes=(3, 2, 4), runs=2, rank=2, entries=9)),
        ("sparse_mttkrp", FLOAT64._replace(sizes=(2, 1), entries=0)),
        ("listed_squares", FLOAT64._replace(sizes=(2, 1), entries=0)),
    ],
)
def test_shared_sums_many_modes_and_no_entries(name, case):
    try_out(cuda, name, case)


@pytest.mark.parametrize("name", ["cg_step", "cg_direction"])
def test_more_strips_than_programs(name, monkeypatch):
    monkeypatch.setattr(conjugate, "PARTS", type(conjugate.PARTS)(2))
    try_out(cuda, name, FLOAT64)


def test_the_residual_of_an_exact_fit_keeps_its_digits(triton_kernels):
    triton_kernels()
    A, B = np.random.default_rng(0).random((2, 2, 6))
    A[:, 0] *= 1e-12  # so that the entries left out matter, but only just
    X = A.T @ B
    X[0] = 0
    exact = np.vectorize(Fraction)
    expected = ((exact(A).T @ exact(B) - exact(X)) ** 2).sum()
    listed = torch.tensor(X).to_sparse()
    data = Sparse(X.shape, listed.indices(), listed.values())
    found = data.residual([torch.tensor(A)[None], torch.tensor(B)[None]])
    assert float(found) == pytest.approx(float(expected), rel=1e-5, abs=0)


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
@pytest.mark.parametrize("mask", [None, np.arange(36).reshape(6, 6) % 5], ids=["", "weights"])
def test_a_whole_search(mask, triton_kernels, monkeypatch):
    monkeypatch.setattr("chitorch.problems.factorization.DIRECT_LIMIT", 0)
    X = np.random.default_rng(0).random((6, 6))
    options = {"n_init": 1, "max_iter": 1, "random_state": 0, "device": "cpu", "solver": "lm"}

    def objective(steps):
        monkeypatch.setattr("chitorch.solvers.lm._CG_STEPS", steps)
        return chitorch.nmf(X, 2, l2=0.1, mask=mask, **options).runs[0].history[-1]

    at_first, expected = objective(0), objective(2)
    triton_kernels()
    assert objective(2) == pytest.approx(expected, rel=1e-9) and expected < 0.9 * at_first


def test_nothing_speaks_against_a_device_where_triton_runs():
    assert reason_to_avoid_gpu(CPU) is None
