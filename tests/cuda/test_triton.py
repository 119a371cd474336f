import copy
import importlib
import itertools
import pkgutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from compiled import Builder
from helpers import python

import chitorch
from chitorch import losses
from chitorch.kernels import Method, reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.momentum import initial_momentum
from chitorch.kernels.trials.updates import compare, example, example_entries

pytestmark = pytest.mark.cuda_build

CPU = torch.device("cpu")
KERNELS = "update", "adapt", "newton_update", "total"


def test_values_under_the_interpreter():
    """In a process of its own: Triton reads TRITON_INTERPRET on import."""
    here = Path(__file__).parent
    tests = sorted(here.glob("interpreted/*.py"))
    python("-m", "pytest", "-q", "-p", "quick_interpreter", *tests, cwd=here, TRITON_INTERPRET=1)


@pytest.mark.parametrize(
    ("capability", "dtype", "rank", "method", "per_row"),
    [
        (80, torch.float32, 16, Method.CYCLIC, False),
        (80, torch.float64, 64, Method.EXACT, False),
        (86, torch.float32, 33, Method.EXACT, False),
        (86, torch.float32, 64, Method.CYCLIC, True),
        (90, torch.float64, 100, Method.CYCLIC, False),
        (90, torch.float64, 1, Method.CYCLIC, True),
    ],
)
def test_a_row_stays_in_its_thread(capability, dtype, rank, method, per_row, monkeypatch):
    from chitorch.kernels.cuda import nnls, nnls_source

    monkeypatch.setattr(nnls_source, "update", built := Builder(nnls_source.update, capability))
    block = example(1, rank, 1, dtype, method == Method.CYCLIC, method, per_row)
    nnls.update(block, initial_momentum(1, CPU), torch.zeros(1, dtype=torch.float64))
    report = built.report()
    assert report["spills"] == report["shuffles"] == report["shared loads"] == 0, report
    assert f"sm_{capability}" in built.asm["ptx"] and "tf32" not in built.asm["ptx"]


@pytest.mark.parametrize("capability", [80, 90])
def test_adapt_compiles(capability, monkeypatch):
    from chitorch.kernels.cuda import nnls, nnls_source

    monkeypatch.setattr(nnls_source, "adapt", built := Builder(nnls_source.adapt, capability))
    nnls.adapt(initial_momentum(1, CPU), torch.zeros(1, dtype=torch.float64))
    assert built.asm["cubin"]


def test_sizes_and_alignment_make_no_variants():
    """Of any kernel in the package: a function with no underscore that returns nothing."""
    import triton

    from chitorch.kernels import cuda

    kernels = {
        value
        for found in pkgutil.iter_modules(cuda.__path__, f"{cuda.__name__}.")
        for name, value in vars(importlib.import_module(found.name)).items()
        if isinstance(value, triton.JITFunction) and value.fn.__annotations__["return"] is None
        if not name.startswith("_")
    }

    def variant(kernel, pointer, size):
        given = [
            0 if p.is_constexpr else size if p.annotation_type else pointer for p in kernel.params
        ]
        return Builder(kernel, 80).variant(*given)

    array = torch.zeros(4)
    assert len(kernels) >= 4
    for kernel in kernels:
        assert variant(kernel, array, 1) == variant(kernel, array[1:], 7), kernel
        assert variant(kernel, array, 16) == variant(kernel, array, 2**40 + 1), kernel


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("ncp", {}),
        ("ncp", {"mask": np.arange(60).reshape(5, 4, 3) % 7 > 0}),
        ("cp", {"fixed": {0: np.ones((5, 1))}}),
        ("ncp", {"loss": "kl"}),
        ("cp", {"loss": "huber", "delta": 0.1}),
    ],
)
def test_a_search_launches_only_variants_that_the_guard_has_seen(
    model, options, dtype, plain_triton, monkeypatch
):
    import triton

    from chitorch.kernels import cuda

    seen, trial = {}, []

    def recorder(kernel, grid):
        def launch(*arguments, **constants):
            variant = Builder(kernel, 86).variant(*arguments, **constants)
            seen.setdefault((kernel.fn, str(variant)), bool(trial))

        return launch

    def both(name, *arguments):
        plain_triton[name](*copy.deepcopy(arguments))
        return getattr(reference, name)(*arguments)

    def comparing(*arguments):
        trial.append(True)
        compare(*arguments)
        trial.clear()

    monkeypatch.setattr(triton.JITFunction, "__getitem__", recorder)
    monkeypatch.setattr("chitorch.kernels.trials.updates.compare", comparing)
    for name in KERNELS:
        monkeypatch.setattr(cuda, name, partial(both, name))
    guarded = Guarded("cuda", "Triton", CPU)
    for module in ("chitorch.kernels", "chitorch.solvers.updates"):
        monkeypatch.setattr(f"{module}.backend", lambda _: guarded)
    X = np.random.default_rng(0).random((5, 4, 3))
    getattr(chitorch, model)(X, 3, n_init=3, max_iter=2, dtype=dtype, device="cpu", **options)
    assert guarded.NAME == "triton" and seen
    assert all(seen.values()), [variant for variant, checked in seen.items() if not checked]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("calls_before", [0, 1], ids=["in the trial", "after it"])
@pytest.mark.parametrize(
    "error",
    [torch.cuda.OutOfMemoryError(), RuntimeError("Triton Error [CUDA]: out of memory")],
    ids=["torch", "driver"],
)
def test_running_out_of_memory_is_not_held_against_a_kernel(
    name, calls_before, error, plain_triton, monkeypatch
):
    from chitorch.kernels import cuda

    calls = itertools.count()

    def once_short(*arguments):
        if next(calls) == calls_before:
            raise error
        return getattr(reference, name)(*arguments)

    monkeypatch.setattr(cuda, name, once_short)
    guarded = Guarded("cuda", "Triton", CPU)
    block = example(2, 3, 4, torch.float64, True, Method.CYCLIC, False)
    newton = example_entries(block, False, False), losses.named("kl").terms
    attempt = partial(compare, guarded, block, CPU, *(() if name in KERNELS[:2] else newton))
    with pytest.raises(type(error)):
        attempt()
        attempt()  # `adapt` has no trial of its own
    attempt()
    assert guarded.NAME == "triton"


@pytest.mark.parametrize("fault", ["absent", "fails", "disagrees"])
def test_torch_takes_over_with_one_warning(fault, monkeypatch):
    from chitorch.kernels import cuda

    monkeypatch.setattr(cuda, "adapt", reference.adapt)
    monkeypatch.setattr(cuda, "update", lambda *_: 1 / 0 if fault == "fails" else None)
    if fault == "absent":
        monkeypatch.setitem(sys.modules, "chitorch.kernels.cuda", None)
    with pytest.warns(RuntimeWarning, match="plain torch kernel takes over") as caught:
        guarded = Guarded("cuda", "Triton", CPU)
        for rank in (2, 3):
            compare(guarded, example(2, rank, 4, torch.float64, True, Method.CYCLIC, False), CPU)
    assert (len(caught), guarded.NAME) == (1, "torch")
