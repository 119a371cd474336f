"""Segments on tensors that claim to be on a card: they have devices and shapes, but no values."""

import contextlib
from collections import Counter

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import chitorch.kernels
from chitorch.data import Factored, Sparse, dense_or_masked
from chitorch.kernels import reference
from chitorch.problems import CP, Residual, Symmetric
from chitorch.problems import cp as cp_module
from chitorch.solvers import SolverSpec, updates
from chitorch.solvers.fading import Fade

pytestmark = pytest.mark.cuda_build

CARD = torch.device("cuda:0")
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
        assert all(t.device == CARD for t in tensors if t.dim()), f"{name} leaves the card"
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
            assert all(t.device == CARD and t.is_contiguous() for t in tensors)
            self.watch.launches["triton"] += 1

        return launch


def problem_of(kind, rank):
    X = torch.tensor(np.random.default_rng(0).random((9, 9) if "matrix" in kind else (9, 8, 7)))
    X = X + X.T if "symmetric" in kind else X
    if "gaps" in kind:
        X[0, 0] = torch.nan
    data = dense_or_masked(X)
    if "sparse" in kind:
        data = Sparse(X.shape, X.to_sparse().indices(), X.flatten())
    if "factored" in kind:
        data = Factored([torch.ones(3, n).double() for n in X.shape])
    if "general" in kind:
        return Residual(lambda x: x.sin() * x[:, None], torch.ones(4).double(), True, [])
    more = {"l2": [0.1] * X.dim()} if "ridge" in kind else {}
    more |= {"fixed": {1: np.ones((8, rank))}} if "fixed" in kind else {}
    signs = ["signed" not in kind] * X.dim()
    pair = CP.of(data, data.survey(), rank, signs, result_dtype=torch.float64, **more)
    return Symmetric(pair, "adaptive") if "symmetric" in kind else pair


@pytest.fixture(scope="module", autouse=True)
def _without_numba():
    """The states are made on the CPU, and their values do not matter: compile nothing for them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(chitorch.kernels._COMPILERS, "cpu")
        chitorch.kernels.backend.cache_clear()
        yield
    chitorch.kernels.backend.cache_clear()


@pytest.fixture
def launches(monkeypatch):
    """The launches of one iteration: those of a segment of three, less those of one of two."""
    from chitorch.kernels import cuda
    from chitorch.kernels.cuda import nnls_source

    def count(kind, spec, rank=3, runs=2, kernels=cuda):
        problem, dtype, watch = problem_of(kind, rank), spec.dtype, Watch()
        here = spec.build(problem.on(torch.device("cpu"), dtype))
        state = here.start(here.problem.starts(0, range(runs)))
        monkeypatch.setattr(updates, "backend", lambda _: kernels)
        monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
        for name in ("update", "adapt"):
            monkeypatch.setattr(nnls_source, name, Launcher(watch))
        with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
            solver = spec.build(problem.on(CARD, dtype))
            state, totals = {name: tensor.to(CARD) for name, tensor in state.items()}, []
            for iterations in (1, 2, 3) if spec.method == "anls" else (1,):
                watch.launches.clear()
                with watch:
                    state, changes = solver.advance(state, iterations)
                totals.append(watch.launches.total())
            assert changes.shape == (runs, iterations) and changes.device == CARD
            assert solver.problem.sketch(state["point"]).device == CARD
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
    "ridge",
    "fixed",
]
KINDS += ["symmetric matrix", "symmetric matrix gaps"]


@pytest.mark.parametrize("solver", ["anls", "gcd", "lm"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_segment_stays_on_the_card_and_never_waits(launches, kind, solver, monkeypatch):
    monkeypatch.setattr("chitorch.solvers.lm._CG_STEPS", 2)
    assert launches(kind, SolverSpec(solver, torch.float32), rank=2) > 0


def test_so_do_the_other_paths(launches, monkeypatch):
    assert launches("general", SolverSpec("lm", torch.float64)) > 0
    assert launches("signed", SolverSpec("anls", torch.float64, Fade(0.1, 0.9, 9))) > 0
    assert launches("signed gaps", SolverSpec("anls", torch.float64), kernels=reference) > 0
    monkeypatch.setattr(cp_module, "DIRECT_LIMIT", 0)
    assert launches("signed", SolverSpec("lm", torch.float64)) > 0


@pytest.mark.parametrize(
    ("kind", "most"),
    [("matrix", 16), ("tensor", 27), ("signed", 27), ("gaps", 45), ("symmetric matrix", 70)],
)
def test_launches_do_not_grow_with_the_rank_or_the_starts(launches, kind, most):
    spec = SolverSpec("anls", torch.float32)
    assert launches(kind, spec, rank=2, runs=2) == launches(kind, spec, rank=20, runs=64) <= most


def test_the_watch_notices_a_host_read_and_a_stray_tensor():
    with FakeTensorMode(), Watch():
        x = torch.ones(3, 3, device=CARD)
        for fault in (lambda: bool(x.sum() > 0), lambda: torch.linalg.cholesky(x), x.cpu):
            with pytest.raises(AssertionError):
                fault()
