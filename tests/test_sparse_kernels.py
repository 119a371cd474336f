"""The kernels for CSR blocks, against the reference and SciPy, with every index checked."""

import numpy as np
import pytest
import scipy.sparse
import torch

from chitorch.data.sparse_matrix import SparseMatrix
from chitorch.kernels import cpu, reference
from chitorch.kernels.cpu import launch, sparse
from chitorch.kernels.trials.sparse import SparseProductTrial, TransposeTrial
from chitorch.kernels.trials.updates import NewtonTrial, SumsTrial
from chitorch.losses import named

pytestmark = pytest.mark.usefixtures("checked_kernels")

CPU, F32, F64, I32, I64 = (
    torch.device("cpu"),
    torch.float32,
    torch.float64,
    torch.int32,
    torch.int64,
)
TYPES = [
    ((I32, I32, F32), F32),
    ((I32, I32, F32), F64),
    ((I64, I64, F64), F32),
    ((I32, I32, I64), F64),
]
SHAPES = [(1, 1), (2, 40), (2 * sparse._TILE + 3, 9), (700, 131)]


@pytest.fixture(autouse=True)
def many_tasks(two_threads, monkeypatch):
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(sparse, "_FEWEST_ENTRIES", 8)


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize(
    ("types", "dtype", "widths"),
    [(*TYPES[0], (1, 9, 18, 32, 37, 41, 70)), *((*others, (3, 30)) for others in TYPES[1:])],
)
def test_products_match_the_reference(types, dtype, widths, mode):
    for width in widths:
        for shape in SHAPES[width > 1 :]:
            SparseProductTrial(types, dtype, mode, width, shape).check(cpu, CPU)


@pytest.mark.parametrize(("types", "dtype"), TYPES)
def test_the_transpose_matches_the_reference(types, dtype):
    for shape in SHAPES[1:]:
        TransposeTrial(types, dtype, shape).check(cpu, CPU)


@pytest.mark.parametrize(
    ("loss", "is_sparse", "weighted", "dtype"),
    [
        ("kl", True, False, F32),
        ("kl", True, True, F64),
        ("negative-binomial", False, False, F32),
        ("itakura-saito", False, True, F64),
        ("huber", False, False, F64),
    ],
)
def test_the_sums_of_newtons_method_match_the_reference(loss, is_sparse, weighted, dtype):
    for rank, n in [(2, 3), (7, 70), (18, 33)]:
        like = NewtonTrial(dtype, rank, True, named(loss, 0.5).terms, is_sparse, weighted, n)
        SumsTrial(like).check(cpu, CPU)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_the_slopes_after_an_update_match_the_reference(dtype):
    for rank, n in [(2, 3), (18, 70)]:
        NewtonTrial(dtype, rank, True, named("kl").terms, True, False, n, True).check(cpu, CPU)


def products(kernels, matrix, factors):
    outs = [torch.empty_like(factor) for factor in factors]
    for mode, out in enumerate(outs):
        kernels.plan_sparse_product(SparseMatrix.of(matrix).csr, factors, mode, out, 2.0)()
    return outs


MATRIX = scipy.sparse.random_array((900, 50), density=0.3, format="csr", dtype="f4", random_state=0)
FACTORS = [torch.from_numpy(np.random.default_rng(n).random((60, n), "f4")) for n in MATRIX.shape]


@pytest.mark.parametrize("kernels", [cpu, reference])
def test_products_match_scipy(kernels):
    (W, H), found = (factor.numpy().T for factor in FACTORS), products(kernels, MATRIX, FACTORS)
    np.testing.assert_allclose(found[0].T, 2 * MATRIX @ H, rtol=1e-5)
    np.testing.assert_allclose(found[1].T, 2 * MATRIX.T @ W, rtol=1e-5)


def test_neither_the_threads_nor_the_other_runs_change_a_bit():
    together = products(cpu, MATRIX, FACTORS)
    torch.set_num_threads(1)
    alone = products(cpu, MATRIX, [factor[25:32] for factor in FACTORS])
    assert all(torch.equal(a[25:32], b) for a, b in zip(together, alone, strict=True))
