import errno
import shutil
import threading
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from helpers import ROOT, full, python, unconverged

import chitorch
from chitorch import losses
from chitorch.kernels import Method, cpu, reference
from chitorch.kernels.cpu import compiler, launch, nnls, sparse
from chitorch.kernels.interface import entries
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.reference import compensated
from chitorch.kernels.reference.nnls import block_gram
from chitorch.kernels.trials.steps import ProductTrial, ScalesTrial
from chitorch.kernels.trials.updates import compare, example, example_entries

pytestmark = pytest.mark.usefixtures("checked_kernels")

CPU = torch.device("cpu")
KINDS = [
    (True, Method.CYCLIC),
    (False, Method.CYCLIC),
    (True, Method.GREEDY),
    (False, Method.GREEDY),
    (False, Method.EXACT),
    (True, Method.ACTIVE),
]
NEWTON_LOSSES = sorted({kind.name for kind in losses.LOSSES.values() if kind.entrywise})


@pytest.fixture(params=["OpenMP", "no OpenMP"])
def two_threads(two_threads, request, monkeypatch):
    """Both ways to start threads run the same compiled kernels, here however small the work."""
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    if request.param == "no OpenMP":
        monkeypatch.setattr(launch, "openmp", lambda name: None)


def update(kernels, block, beta=0.0):
    momentum, change = (
        initial_momentum(len(block.point), CPU),
        torch.zeros(len(block.point)).double(),
    )
    momentum[:, 0] = beta
    kernels.update(block, momentum, change)
    return change


def block_value(block):
    a = block.factor
    quadratic = (block_gram(block) * a[:, None] * a[:, :, None]).sum((1, 2, 3))
    return quadratic + (block.penalty[:, 0, :, None] * a.abs() - 2 * block.rhs * a).sum((1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("nonnegative", "method"), KINDS)
def test_fused_kernel_matches_the_reference(nonnegative, method, dtype, per_row, two_threads):
    sizes = [(1, 1), (3, 63), (5, 64), (17, 65), (4, 1100), (100, 2)]
    # In float32, a near tie can send greedy descent down another path.
    for rank, n in sizes[:2] if method == Method.GREEDY and dtype == torch.float32 else sizes:
        compare(cpu, example(3, rank, n, dtype, nonnegative, method, per_row), CPU)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "weighted", "sparse", "sparse and weighted"])
@pytest.mark.parametrize("loss", NEWTON_LOSSES)
def test_newton_kernels_stay_in_bounds_and_match_the_reference(loss, form):
    terms, sparse, weighted = losses.named(loss, 0.3).terms, "sparse" in form, "weighted" in form
    # The dtype sets the width of the vectors, and each loss and each form meets both.
    dtype = [torch.float32, torch.float64][(NEWTON_LOSSES.index(loss) + weighted) % 2]
    for rank, n, held in [(1, 1, 0), (3, 70, 1), (8, 17, 0), (13, 33, 5)]:
        block = example(2, rank, n, dtype, loss != "huber" or weighted, Method.CYCLIC, False)
        block.held = held
        compare(cpu, block, CPU, example_entries(block, sparse, weighted), terms)


@unconverged
@pytest.mark.slow
@pytest.mark.parametrize("density", [1, 0.6])
def test_newton_kernels_stay_in_bounds_on_the_long_rows_of_a_tensor(density):
    random = np.random.default_rng(0)
    X = (1.0 + random.poisson(3, (3, 41, 270))) * (random.random((3, 41, 270)) < density)
    data = X if density == 1 else torch.from_numpy(X).to_sparse()
    result = chitorch.ncp(data, 5, loss="kl", n_init=2, max_iter=2, random_state=0, device="cpu")
    assert result.objective == pytest.approx(scipy.special.kl_div(X, full(result.factors)).sum())


def test_the_comparison_notices_a_wrong_kernel():
    class Lazy:
        adapt = staticmethod(reference.adapt)

        @staticmethod
        def update(block, momentum, change):
            block.passes = 1
            reference.update(block, momentum, change)

    with pytest.raises(AssertionError, match="differs"):
        compare(Lazy, example(2, 5, 9, torch.float64, True, Method.CYCLIC, False), CPU)


@pytest.mark.parametrize("kernels", [reference, cpu])
@pytest.mark.parametrize("method", [Method.CYCLIC, Method.GREEDY])
def test_updates_converge_to_scipy_nnls(kernels, method):
    block = example(2, 6, 7, torch.float64, True, method, False)
    block.penalty.zero_()
    for _ in range(60):
        update(kernels, block)
    lower = np.linalg.cholesky(block.grams[1, 0].numpy())
    expected = [scipy.optimize.nnls(lower.T, b)[0] for b in np.linalg.solve(lower, block.rhs[1]).T]
    np.testing.assert_allclose(block.factor[1].T, expected, atol=1e-8)


@pytest.mark.parametrize("kernels", [reference, cpu])
@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(("nonnegative", "method"), KINDS)
def test_the_change_is_true_and_never_a_rise(kernels, nonnegative, method, per_row):
    block = example(3, 4, 40, torch.float64, nonnegative, method, per_row)
    before = block_value(block)
    change = update(kernels, block, beta=3.0)  # far too long a step, so rows must restart
    assert (change < 0).all()
    torch.testing.assert_close(change[1:], (block_value(block) - before)[1:])


def test_threads_do_not_change_a_bit(two_threads):
    points = []
    for threads in (1, 5):
        torch.set_num_threads(threads)
        block = example(3, 8, 3000, torch.float32, True, Method.CYCLIC, False)
        points.append((update(cpu, block, 0.5), block.point, block.grams))
    assert all(torch.equal(*pair) for pair in zip(*points, strict=True))


@unconverged
@pytest.mark.slow
def test_threads_do_not_change_a_newton_update(two_threads):
    X = np.random.default_rng(0).poisson(3, (70, 40))
    options = {"loss": "kl", "n_init": 3, "max_iter": 5, "random_state": 0, "device": "cpu"}
    shared = chitorch.nmf(X, 3, **options)
    torch.set_num_threads(1)
    np.testing.assert_allclose(shared.factors[0], chitorch.nmf(X, 3, **options).factors[0])


def test_threads_that_cannot_start_leave_their_work_to_the_others(two_threads, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    compare(cpu, example(3, 8, 3000, torch.float64, True, Method.CYCLIC, False), CPU)


def test_a_kernel_without_room_for_its_workspace_raises_memory_error(two_threads):
    @launch.kernel
    def greedy(team, out, size):
        scratch = team.scratch(out.type, size)
        for task in team.tasks(out.shape[0]):
            scratch[task] = 1
            out[task] = scratch[size - 1] + scratch[task]

    out = torch.zeros(4)
    with pytest.raises(MemoryError):
        greedy.bind(1, out, 2**58)()
    greedy.bind(1, out, 9)()
    assert out.tolist() == [1] * 4


@pytest.mark.parametrize("fault", ["full disk", "no folder", "cut short", "a flipped bit"])
def test_a_full_or_damaged_cache_only_means_compiling_again(fault, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def compiles():
        before, momentum = len(compiled), initial_momentum(1, CPU)
        launch.kernel(nnls._adapt._body).bind(0, torch.zeros(1).double(), momentum)()
        assert momentum[0, 0] == 0.2
        return len(compiled) > before

    compiled, compile_ = [], compiler._compile
    monkeypatch.setattr(compiler, "_compile", lambda text: compiled.append(1) or compile_(text))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        if fault == "full disk":
            patch.setattr("pathlib.Path.write_bytes", full)
        elif fault == "no folder":
            patch.setenv("NUMBA_CACHE_DIR", __file__)
        assert compiles()
        for path in tmp_path.rglob("*.o"):
            code = path.read_bytes()
            flipped = code[:200] + bytes([code[200] ^ 1]) + code[201:]
            path.write_bytes(code[:-9] if fault == "cut short" else flipped)
        assert compiles()
    compiles()
    assert not compiles()
    assert len(list(tmp_path.rglob("*/*"))) == 1


@pytest.mark.parametrize("shape", [(20, 30), (100, 90), (200, 3)])
def test_indices_widen_before_they_would_wrap(shape, monkeypatch):
    monkeypatch.setattr(entries, "_NARROW", torch.int8)  # which stands in for int32
    X = torch.arange(1.0, 1 + shape[0] * shape[1]).view(shape)
    indices = X.nonzero().T.flip(1)
    for mode in (0, 1):
        pattern = entries.pattern_of(mode, shape, indices)
        sparse = entries.of_sparse(*pattern, X[tuple(indices)], None)
        for found in (sparse, entries.of_dense(mode, X, None)):
            rows = torch.arange(shape[mode]).repeat_interleave(found.starts.diff())
            places = found.places[0, : -entries.PADDING].long() - found.others[0].start
            places = places.repeat(shape[mode] if found.shared else 1)
            rebuilt = torch.zeros_like(X)
            rebuilt.movedim(mode, 0)[rows, places] = found.values[0, : -entries.PADDING]
            assert torch.equal(rebuilt, X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "modes", "n"), [(1, 2, 1), (5, 3, 8), (7, 4, 37), (6, 5, 3)])
def test_the_kernels_for_penalties_match_the_reference(dtype, rank, modes, n, two_threads):
    ScalesTrial(dtype, rank, modes, n).check(cpu, CPU)


def test_momentum_matches_the_reference_through_restarts():
    changes = -(torch.rand(60, 5, generator=torch.Generator().manual_seed(0)).double() ** 8)
    fast, plain, betas = initial_momentum(5, CPU), initial_momentum(5, CPU), []
    for change in changes:
        cpu.adapt(fast, change)
        reference.adapt(plain, change)
        torch.testing.assert_close(fast, plain)
        betas.append(fast[:, 0].clone())
    steps = torch.stack(betas).diff(dim=0)
    assert (steps < 0).any() and (steps > 0).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(70, 130), (9, 1, 7), (3 * sparse._TILE + 5, 40, 2)])
@pytest.mark.parametrize("width", [1, 16, 37])
def test_sparse_mttkrp_matches_the_reference(shape, width, dtype, two_threads):
    generator = torch.Generator().manual_seed(0)
    indices = torch.stack([torch.randint(n, (900,), generator=generator) for n in shape])
    values = torch.rand(900, generator=generator, dtype=dtype)
    factors = torch.rand(width, sum(shape), generator=generator, dtype=dtype).split(list(shape), 1)
    for mode, n in enumerate(shape):
        fast, plain = torch.empty(2, width, n, dtype=dtype)
        cpu.sparse_mttkrp(indices, values, factors, mode, fast)
        reference.sparse_mttkrp(indices, values, factors, mode, plain)
        torch.testing.assert_close(fast, plain, rtol=1e-5, atol=0)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("right_dtype", [torch.float32, torch.float64])
def test_products_match_numpy(dtype, right_dtype, transposed, two_threads, cpu_capability):
    random = np.random.default_rng(0)
    sizes = [(1, 1, 1), (5, 1, 40), (7, 300, 1), (4, 3, 16), (13, 1031, 67), (61, 130, 2100)]
    for height, terms, n in sizes:
        left = torch.from_numpy(random.random((height, terms + 3))).to(dtype)[:, 3:]
        right = torch.from_numpy(random.random((terms, n))).to(right_dtype)
        right = right.T.contiguous().T if transposed else right
        buffer = torch.full((height * n + 64,), torch.nan, dtype=dtype)
        out = buffer[32:-32].view(height, n)
        call = cpu.plan_product(left, right, out, 0.3)
        left += 1  # a plan reads its arguments as they are when it is called
        call()
        expected = 0.3 * left.double().numpy() @ right.double().numpy()
        np.testing.assert_allclose(out, expected, rtol=20 * torch.finfo(dtype).eps)
        assert buffer.isnan().sum() == 64


def test_blas_gets_only_wide_products_with_a_large_matrix(cpu_capability):
    def by_blas(height, n, dtype=torch.float32):
        operands = torch.ones(height, n), torch.ones(n, n, dtype=dtype), torch.ones(height, n)
        return not isinstance(cpu.plan_product(*operands, 1), launch.Launch)

    assert by_blas(49, 129) == (cpu_capability != "AVX2")
    assert not (by_blas(48, 129) or by_blas(500, 128) or by_blas(49, 129, torch.float64))


@pytest.mark.parametrize("shape", [(30, 25), (300, 53)])
def test_a_product_with_a_small_matrix_does_not_depend_on_the_other_runs(shape, cpu_capability):
    def times_matrix(left):
        cpu.plan_product(left, right, out := left.new_empty(len(left), shape[1]), 0.3)()
        return out

    random = np.random.default_rng(0)
    left, right = (torch.from_numpy(random.random(size)) for size in ((66, shape[0]), shape))
    assert torch.equal(times_matrix(left), torch.cat([*map(times_matrix, left.split(5))]))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 5, 3), (6, 1, 4), (1, 9, 23)])
def test_batches_of_tiny_products_match_the_reference(sizes, transposed):
    ProductTrial(torch.float64, torch.float64, transposed, (7, *sizes)).check(cpu, CPU)


@pytest.mark.slow
@pytest.mark.parametrize(
    "breakage",
    ["del llvmlite.ir.DoubleType", "del llvmlite.binding.create_pass_builder"],
    ids=["on import", "on compiling"],
)
def test_torch_takes_over_from_an_llvm_that_has_changed(breakage, tmp_path):
    code = f"""
import llvmlite.binding, llvmlite.ir, scipy.sparse, chitorch
{breakage}
for X in ([[3, 0], [0, 2]], scipy.sparse.diags_array([3.0, 2])):
    print(round(chitorch.nmf(X, 1, device="cpu", random_state=0).objective, 6))
"""
    done = python("-W", "always::RuntimeWarning", "-c", code, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout.split() == ["4.0", "4.0"]
    assert done.stderr.count("the LLVM kernels cannot be used") == 1


@pytest.mark.slow
def test_a_fallback_fails_its_own_test_unless_it_is_expected(tmp_path):
    code = """
import pytest, torch
from chitorch.kernels import backend, cpu

def fall_back(monkeypatch):
    monkeypatch.setattr(cpu, "adapt", lambda *_: 1 / 0)
    backend(torch.device("cpu")).adapt(torch.ones(1, 6).double(), torch.ones(1).double())

@pytest.fixture(autouse=True)
def begins_with_compiled_kernels():
    assert backend(torch.device("cpu")).NAME == "llvm"

@pytest.mark.filterwarnings("ignore")
def test_ignored(monkeypatch):
    fall_back(monkeypatch)

def test_expected(monkeypatch):
    with pytest.warns(RuntimeWarning, match="takes over"):
        fall_back(monkeypatch)

def test_later():
    pass
"""
    (tmp_path / "test_it.py").write_text(code)
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    report = python("-m", "pytest", "-q", cwd=tmp_path, check=False).stdout
    assert "3 passed, 1 error" in report and "ERROR test_it.py::test_ignored" in report
    assert "ZeroDivisionError" in report


def test_compensated_inner_product_has_thirty_digits():
    factors = [
        torch.rand(1, 3, n, generator=torch.Generator().manual_seed(n)).double() / 3 for n in (5, 7)
    ]
    a, b = (np.vectorize(Fraction)(factor[0].numpy()) for factor in factors)
    high, low = compensated.inner(factors, factors)
    exact = ((a @ a.T) * (b @ b.T)).sum()
    assert abs(Fraction(high.item()) + Fraction(low.item()) - exact) < 1e-30 * exact
