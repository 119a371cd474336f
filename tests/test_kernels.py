import ast
import ctypes
import errno
import runpy
import sys
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import ROOT, python, unconverged

import chitorch
from chitorch.kernels import Method, cpu, reference
from chitorch.kernels.cpu import launch, plain_threads, small
from chitorch.kernels.interface import entries
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.reference import compensated
from chitorch.kernels.reference.nnls import block_gram
from chitorch.kernels.trials.updates import compare, example
from chitorch.solvers import updates

CPU = torch.device("cpu")
KINDS = [
    (True, Method.CYCLIC),
    (False, Method.CYCLIC),
    (True, Method.GREEDY),
    (False, Method.GREEDY),
    (False, Method.EXACT),
    (True, Method.ACTIVE),
]


@pytest.fixture(params=["OpenMP", "no OpenMP"])
def two_threads(two_threads, request, monkeypatch):
    """Both ways to start threads run the same compiled kernels, here however small the work."""
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    if request.param == "no OpenMP":
        monkeypatch.setattr(launch, "openmp", lambda name: None)
        monkeypatch.setattr(launch, "_starter", launch._starter.__wrapped__)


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


def test_no_python_runs_within_a_kernel(two_threads):
    """An exception in such a callback, as from Ctrl-C, would be swallowed."""
    block, called = example(3, 8, 300, torch.float32, True, Method.CYCLIC, False), set()

    def record(frame, event, _):
        caller = frame.f_back and frame.f_back.f_code
        if event == "call" and caller is launch.threaded.__call__.__code__:
            called.add(frame.f_code.co_name)

    update(cpu, block)
    sys.setprofile(record)
    try:
        update(cpu, block)
    finally:
        sys.setprofile(None)
    assert called <= {"_starter", "typeof_pyval"}


@pytest.mark.slow
def test_threads_that_cannot_start_leave_their_work_to_the_others(monkeypatch):
    start, attempts, calls = plain_threads._start_thread, [], []

    @type(start)
    def only_two(*arguments):
        attempts.append(arguments)
        return start(*arguments) if len(attempts) <= 2 else plain_threads._NOT_STARTED

    monkeypatch.setattr(plain_threads, "_start_thread", only_two)
    starter = plain_threads.starter.__wrapped__()
    work = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t)(calls.append)
    for expected in (3, 1):
        calls.clear()
        starter.ctypes(ctypes.cast(work, ctypes.c_void_p).value, 7, 5, 0)
        assert calls == [7] * expected


@pytest.mark.parametrize("fault", ["full disk", "*.nbi", "*.nbc"])
def test_a_full_or_damaged_cache_only_means_compiling_again(fault, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def comes_from_disk():
        compiled = launch.entry(runpy.run_path(str(source), run_name="__main__")["double"])
        assert compiled(4) == 8
        return bool(compiled.stats.cache_hits)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    source = tmp_path / "source.py"
    source.write_text("def double(x): return 3 * x")
    assert launch.entry(runpy.run_path(str(source), run_name="__main__")["double"])(4) == 12
    source.write_text("def double(x): return x * 2 + 0")  # so the cache holds older code
    with monkeypatch.context() as patch:
        if fault == "full disk":
            patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
        else:
            comes_from_disk()
            next(tmp_path.rglob(fault)).write_bytes(b"")
        assert not comes_from_disk()
    comes_from_disk()
    assert comes_from_disk()


def test_the_cache_watches_every_file_that_compiled_code_draws_on():
    watched = {path for files in launch._SOURCES for path in ROOT.glob(f"chitorch/kernels/{files}")}
    foreign = {
        alias.name
        for path in watched
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("chitorch")
        for alias in node.names
        for source in [ROOT / node.module.replace(".", "/")]
        if not watched & {source.with_suffix(".py"), source / f"{alias.name}.py"}
    }
    only_for_python = {"before_compiling", "openmp", "block_gram"}
    only_for_python |= {"couple", "majorize_penalty", "measure_columns", "rebalance"}
    assert foreign <= only_for_python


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
@pytest.mark.parametrize("shape", [(70, 130), (9, 1, 7)])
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


@unconverged
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank", "nonnegative", "fixed"),
    [
        ((33, 70), 5, [0, 1], []),
        ((1, 9), 2, [0, 1], []),
        ((40, 3, 5), 3, [1], [2]),
        ((6, 5, 4), 2, [], [0, 2]),
        ((4, 3, 1, 5, 6), 3, [0, 1, 2, 3, 4], []),
    ],
)
def test_a_compiled_segment_matches_the_reference(
    shape, rank, nonnegative, fixed, weighted, monkeypatch
):
    random = np.random.default_rng(0)
    X, mask = 1e6 * random.random(shape), random.random(shape) if weighted else None
    options = {"nonnegative": nonnegative, "n_init": 3, "max_iter": 12, "random_state": 0}
    options |= {"fixed": {mode: random.random((shape[mode], rank)) for mode in fixed}}
    options |= {"mask": mask, "solver": "anls", "discard": "none", "device": "cpu", "target": 0}
    with mock.patch.object(small, "_iterate", wraps=small._iterate) as compiled:
        monkeypatch.setattr(small, "_WORTH_A_CALL", np.inf)
        fast = chitorch.cp(X, rank, **options)
        calls = compiled.call_count
        monkeypatch.setattr(updates, "backend", lambda device: reference)
        plain = chitorch.cp(X, rank, **options)
    assert compiled.call_count == calls > 0
    for one, other in zip(fast.runs, plain.runs, strict=True):
        np.testing.assert_allclose(one.history[:10], other.history[:10], rtol=1e-8, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "breakage",
    ["del numba.extending.register_model", "del numba.core.base.BaseContext.make_array"],
    ids=["on import", "on compiling"],
)
def test_torch_takes_over_from_a_numba_that_has_changed(breakage, tmp_path):
    code = f"""
import numba.core.base, numba.extending, scipy.sparse, chitorch
{breakage}
for X in ([[3, 0], [0, 2]], scipy.sparse.diags_array([3.0, 2])):
    print(round(chitorch.nmf(X, 1, device="cpu", random_state=0).objective, 6))
"""
    done = python("-W", "always::RuntimeWarning", "-c", code, NUMBA_CACHE_DIR=tmp_path)
    assert done.stdout.split() == ["4.0", "4.0"]
    assert done.stderr.count("the Numba kernels cannot be used") == 1


def test_compensated_inner_product_has_thirty_digits():
    factors = [
        torch.rand(1, 3, n, generator=torch.Generator().manual_seed(n)).double() / 3 for n in (5, 7)
    ]
    a, b = (np.vectorize(Fraction)(factor[0].numpy()) for factor in factors)
    high, low = compensated.inner(factors, factors)
    exact = ((a @ a.T) * (b @ b.T)).sum()
    assert abs(Fraction(high.item()) + Fraction(low.item()) - exact) < 1e-30 * exact
