"""Segments on tensors that claim to be on a GPU: they have devices and shapes, but no values."""

import contextlib
from collections import Counter

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import chitorch.kernels
from chitorch import losses
from chitorch.constraints import NONNEGATIVE, UNCONSTRAINED
from chitorch.constraints.box import Box
from chitorch.data import Factored, Sparse, dense_or_masked
from chitorch.kernels import reference
from chitorch.models.residual import Function
from chitorch.problems import CP, Residual, Symmetric, factorization
from chitorch.solvers import SolverSpec, updates
from chitorch.solvers.fading import Fade

pytestmark = pytest.mark.cuda_build

GPU = torch.device("cuda:0")
WAITING = {
    *("_local_scalar_dense", "nonzero", "masked_select", "is_nonzero", "equal", "unique"),
    *("_linalg_check_errors", "cholesky_solve", "_linalg_eigh", "_linalg_solve_ex", "_linalg_svd"),
}
NO_LAUNCH = {"empty", "new_empty", "empty_like", "_unsafe_view", "device", "scalar_tensor"}


class Watch(TorchDispatchMode):
    """Counts launches, and refuses what would wait for the host or mix devices."""

    def __init__(self):
        super().__init__()
        self.launches = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        assert name not in WAITING, f"{name} waits for the host"
        result = function(*args, **kwargs or {})
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        assert all(t.device == GPU for t in tensors if t.dim()), f"{name} leaves the GPU"
        if not function.is_view and name not in NO_LAUNCH:
            self.launches[name] += 1
        return result


class Launcher:
    """Stands for a Triton kernel, which cannot run here, and checks what it is given."""

    def __init__(self, watch):
        self.watch = watch

    def __getitem__(self, grid):
        def launch(*arguments, **constants):
            tensors = [a for a in arguments if isinstance(a, torch.Tensor)]
            assert all(t.device == GPU and t.is_contiguous() for t in tensors)
            self.watch.launches["triton"] += 1

        return launch


def problem_of(kind, rank):
    """`kind` is some words. Without any, it is a dense nonnegative tensor of three modes."""
    words = kind.split()
    if "general" in words:
        probe, box = torch.ones(4).double(), Box(np.zeros(4), np.full(4, np.inf))
        return Residual(Function(lambda x: x.sin() * x[:, None], probe, False), probe, box, [])
    X = torch.tensor(np.random.default_rng(0).random((9, 9) if "matrix" in words else (9, 8, 7)))
    X = X + X.T if "symmetric" in words else X
    if "gaps" in words:
        X[0, 0] = torch.nan
    data = dense_or_masked(X)
    if "sparse" in words:
        data = Sparse(X.shape, X.to_sparse().indices(), X.flatten())
    if "factored" in words:
        data = Factored([torch.ones(3, n).double() for n in X.shape])
    more = {name: [0.1] * X.dim() for name in ("l1", "l2") if name in words}
    if "one-l1" in words:
        more["l1"] = [0.1] + [0.0] * (X.dim() - 1)
    if "fixed" in words or "known" in words:
        more["fixed"] = {1: np.ones((X.shape[1], rank if "fixed" in words else 1))}
    for name in {"kl", "itakura-saito", "huber"}.intersection(words):
        more["loss"] = losses.named(name, *[0.3] * (name == "huber"))
    signs = [UNCONSTRAINED if "signed" in words else NONNEGATIVE] * X.dim()
    pair = CP.of(data, data.survey(), rank, signs, result_dtype=torch.float64, **more)
    return Symmetric.of(pair, "adaptive") if "symmetric" in words else pair


@pytest.fixture(scope="module", autouse=True)
def _without_cpu_kernels():
    """The states are made on the CPU, and their values do not matter: compile nothing for them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(chitorch.kernels._COMPILERS, "cpu")
        chitorch.kernels.backend.cache_clear()
        yield
    chitorch.kernels.backend.cache_clear()


@pytest.fixture
def launches(monkeypatch):
    """The launches of one iteration: those of a segment of two, less those of a single one."""
    import triton

    from chitorch.kernels import cuda

    def count(kind, spec, rank=3, runs=2, kernels=cuda):
        problem, dtype, watch = problem_of(kind, rank), spec.dtype, Watch()
        here = spec.build(problem.on(torch.device("cpu"), dtype), lambda: problem)
        state = here.start(here.problem.starts(0, range(runs)))
        for module in (chitorch.kernels, updates):
            monkeypatch.setattr(module, "backend", lambda on: kernels if on == GPU else reference)
        monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
        monkeypatch.setattr(triton.JITFunction, "__getitem__", Launcher(watch).__getitem__)
        with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
            solver = spec.build(problem.on(GPU, dtype), lambda: problem.on(GPU, torch.float32))
            state, totals = {name: tensor.to(GPU) for name, tensor in state.items()}, []
            for iterations in {"anls": (1, 1, 2), "anchored": (10,)}.get(spec.method, (1,)):
                watch.launches.clear()
                with watch:
                    state, changes = solver.advance(state, iterations)
                totals.append(watch.launches.total())
            assert changes.shape == (runs, iterations) and changes.device == GPU
            assert solver.problem.sketch(state["point"]).device == GPU
        return totals[-1] - sum(totals[-2:-1])

    return count


KINDS = [
    "matrix",
    "tensor",
    "signed",
    "gaps",
    "signed gaps",
    "sparse",
    "factored",
    "l2",
    "fixed",
]
KINDS += ["symmetric matrix", "symmetric matrix gaps"]


@pytest.mark.parametrize("solver", ["gcd", "lm"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_segment_stays_on_the_gpu_and_never_waits(launches, kind, solver, monkeypatch):
    monkeypatch.setattr("chitorch.solvers.lm._CG_STEPS", 2)
    assert launches(kind, SolverSpec(solver, torch.float32), rank=2) > 0


def test_so_do_the_other_paths(launches, monkeypatch):
    assert launches("general", SolverSpec("trust region", torch.float64)) > 0
    assert launches("signed", SolverSpec("anls", torch.float64, Fade(0.1, 0.9, 9))) > 0
    assert launches("signed gaps", SolverSpec("anls", torch.float64), kernels=reference) > 0
    monkeypatch.setattr(factorization, "DIRECT_LIMIT", 0)
    assert launches("signed", SolverSpec("lm", torch.float64)) > 0


def test_so_does_a_period_of_the_default_solver(launches, monkeypatch):
    monkeypatch.setattr("chitorch.problems.cp._LARGE", 0)
    assert 0 < launches("matrix", SolverSpec("anchored", torch.float64)) <= 10 * 20 * 2


@pytest.mark.parametrize(
    ("kind", "most"),
    [("matrix", 16), ("signed", 27), ("gaps", 45), ("l1 l2", 40), ("symmetric matrix", 26)],
)
def test_launches_do_not_grow_with_the_rank_or_the_starts(launches, kind, most):
    spec = SolverSpec("anls", torch.float32)
    assert launches(kind, spec, rank=2, runs=2) == launches(kind, spec, rank=20, runs=64) <= most


BUDGETED = [
    *("matrix", "tensor", "sparse", "factored", "gaps", "matrix gaps"),
    *("l1", "l2", "l1 l2", "one-l1", "matrix l1", "matrix l1 l2", "matrix gaps l1 l2"),
    *("sparse l1 l2", "factored l1 l2", "gaps l1 l2"),
    *("signed", "signed gaps", "signed l1", "signed matrix gaps l2"),
    *("fixed", "matrix fixed l1", "known", "known l1 l2", "signed known", "signed known gaps l2"),
    *("symmetric matrix", "symmetric matrix l1 l2", "symmetric matrix sparse"),
    *("symmetric matrix gaps", "symmetric matrix gaps l1 l2"),
    *("kl", "matrix kl l1 l2", "sparse kl l1 l2", "matrix known kl one-l1"),
    *("gaps itakura-saito l1 l2", "signed huber l1 l2"),
]


@pytest.mark.parametrize("kind", BUDGETED)
def test_an_iteration_takes_at_most_twenty_launches_a_mode(launches, kind):
    modes = 2 if "matrix" in kind else 3
    assert 0 < launches(kind, SolverSpec("anls", torch.float32), rank=16) <= 20 * modes


def test_the_watch_notices_a_host_read_and_a_stray_tensor():
    with FakeTensorMode(), Watch():
        x = torch.ones(3, 3, device=GPU)
        for fault in (lambda: bool(x.sum() > 0), lambda: torch.linalg.cholesky(x), x.cpu):
            with pytest.raises(AssertionError):
                fault()
