"""Conjugate gradients and sparse data on a GPU, and the choice of device without Triton."""

import contextlib
import sys
from functools import partial

import pytest
import torch
from test_fake_gpu import GPU, Watch, problem_of
from torch._subclasses.fake_tensor import FakeTensorMode

import chitorch.kernels
from chitorch.data import Factored, Sparse
from chitorch.kernels import availability, reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.trials.gpu import TRIALS, Case
from chitorch.solvers import lm

pytestmark = pytest.mark.cuda_build

CPU = torch.device("cpu")
TYPES = {torch.float32: "fp32", torch.float64: "fp64", torch.int32: "i32", torch.int64: "i64"}
TYPES[torch.bool] = "u1"


@pytest.fixture
def instead_of_launches(monkeypatch):
    """Has `launch(kernel, *arguments, **options)` called in place of each Triton kernel."""
    import triton

    from chitorch.kernels import cuda

    def install(launch):
        monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
        monkeypatch.setattr(
            triton.JITFunction, "__getitem__", lambda kernel, grid: partial(launch, kernel)
        )
        return cuda

    return install


@pytest.mark.parametrize(
    ("names", "count", "dtype", "capability"),
    [(TRIALS, 8, torch.float64, 86), (["normal_operator"], 1, torch.float32, 90)],
)
def test_the_kernels_compile(names, count, dtype, capability, instead_of_launches):
    import triton
    from triton.backends.compiler import GPUTarget

    built = {}

    def build(kernel, *arguments, **options):
        signature = {
            p.name: "*" + TYPES[given.dtype] if torch.is_tensor(given) else p.annotation_type
            for p, given in zip(kernel.params, arguments, strict=True)
        }
        source = triton.compiler.ASTSource(kernel, signature, {})
        target = GPUTarget("cuda", capability, 32)
        built[kernel.__name__] = triton.compile(source, target, options).asm["ptx"]

    cuda = instead_of_launches(build)
    for name in names:
        TRIALS[name](cuda, Case(CPU, dtype))
    assert len(built) == count
    for name, code in built.items():
        assert "tf32" not in code and "atom." not in code
        if name in (
            "gram_kernel",
            "listed_squares_kernel",
        ):  # the assembler fuses what has no rounding named
            assert "mul.rn.f64" in code and "fma." not in code and "mul.f64" not in code


@pytest.fixture
def launches(instead_of_launches, monkeypatch):
    """Counts those of a call on fake tensors, and refuses a wait for the host."""
    watch = Watch()

    def launch(kernel, *arguments, **_):
        assert all(a.device == GPU and a.is_contiguous() for a in arguments if torch.is_tensor(a))
        watch.launches["triton"] += 1

    def count(function, *arguments):
        watch.launches.clear()
        with watch:
            function(*arguments)
        return watch.launches.total()

    cuda = instead_of_launches(launch)
    monkeypatch.setattr(chitorch.kernels, "backend", lambda _: cuda)
    return count


@pytest.mark.parametrize(
    ("kind", "most"),
    [("signed", 7), ("symmetric matrix", 9), ("gaps", 8)],
)
def test_the_launches_of_a_step_of_conjugate_gradients(kind, most, launches, monkeypatch):
    monkeypatch.setattr("chitorch.problems.factorization.DIRECT_LIMIT", 0)
    problem, totals = problem_of(kind, 16), []
    with FakeTensorMode(allow_non_fake_inputs=True):
        points = torch.ones(2, *problem.shape, dtype=torch.float64, device=GPU)
        model = problem.on(GPU, torch.float64).linearize(points)
        for steps in (1, 2):
            monkeypatch.setattr(lm, "_CG_STEPS", steps)
            totals.append(launches(lm._solve, model, model.metric, model.gradient, None))
    assert 0 < totals[1] - totals[0] <= most


def test_the_launches_of_large_sparse_and_factored_data(launches):
    shape = 10**5, 10**4
    with FakeTensorMode():
        indices = torch.zeros(len(shape), 10**7, dtype=torch.int64, device=GPU)
        values = torch.ones(10**7, device=GPU)
        factors = [torch.ones(64, 32, n, device=GPU) for n in shape]
        for step in Sparse(shape, indices, values).plan(factors, range(len(shape))):
            launches(step)  # which sorts the entries
            assert launches(step) <= 4
        assert launches(Sparse(shape, indices, values).residual, factors) <= 350
        assert launches(Sparse(shape, indices, values, values).residual, factors) <= 20
        assert launches(Factored([factor[0] for factor in factors]).residual, factors) <= 1000


@pytest.mark.parametrize("name", TRIALS)
def test_torch_takes_over_from_a_kernel_that_disagrees(name, monkeypatch):
    from chitorch.kernels import cuda

    def wrong(*arguments):
        """As if it had worked in a lower precision."""
        return getattr(reference, name)(*map(rounded, arguments))

    def rounded(value):
        if isinstance(value, list | tuple):
            return [rounded(part) for part in value]
        floating = torch.is_tensor(value) and value.is_floating_point()
        return value.float().double() if floating else value

    monkeypatch.setattr(cuda, name, wrong)
    guarded, case = Guarded("cuda", "Triton", CPU), Case(CPU, torch.float64, (3, 2), 2, 2, 5)
    with pytest.warns(RuntimeWarning, match=f"its {name} differs"):
        found = TRIALS[name](guarded, case)
    torch.testing.assert_close(found, TRIALS[name](reference, case), rtol=0, atol=0)


@pytest.fixture
def reason():
    availability._why_no_triton.cache_clear()
    yield lambda: availability.reason_to_avoid_gpu(CPU)
    availability._why_no_triton.cache_clear()


def test_the_cpu_is_preferred_without_triton(reason, monkeypatch):
    monkeypatch.delattr(chitorch.kernels, "cuda", raising=False)
    monkeypatch.setitem(sys.modules, "chitorch.kernels.cuda", None)
    assert "Triton cannot be used (ModuleNotFoundError" in reason()


def test_and_without_a_c_compiler_but_not_because_a_gpu_was_full(reason, monkeypatch):
    faults = [RuntimeError("Failed to find C compiler."), torch.cuda.OutOfMemoryError("full")]

    def fail(*_):
        raise faults.pop()

    monkeypatch.setattr("chitorch.kernels.cuda.adapt", fail)
    assert reason() is None
    assert "Failed to find C compiler" in reason() and "device='cuda'" in reason()
