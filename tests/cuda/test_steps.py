"""The Triton kernels around the update: for penalties, the symmetric method, and exact solves."""

import pytest
import torch

from chitorch.kernels import Method, reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.coupling import adaptive, geometric
from chitorch.kernels.trials.steps import CouplingTrial, ScalesTrial
from chitorch.kernels.trials.updates import example

CPU = torch.device("cpu")


@pytest.mark.cuda_build
@pytest.mark.parametrize(
    ("dtype", "rank", "rule", "capability"),
    [(torch.float32, 16, adaptive, 80), (torch.float64, 1, geometric, 90)],
)
def test_the_kernels_compile(dtype, rank, rule, capability, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    from chitorch.kernels import cuda
    from chitorch.kernels.cuda import exact

    built = {}

    def build(kernel, *arguments, grid, warmup, **constants):
        pairs = zip(kernel.params, arguments, strict=False)
        signature = {p.name: p.annotation_type or mangle_type(given) for p, given in pairs}
        signature |= dict.fromkeys(constants, "constexpr")
        source = triton.compiler.ASTSource(kernel, signature, constants)
        built[kernel] = triton.compile(source, GPUTarget("cuda", capability, 32)).asm

    monkeypatch.setattr(triton.JITFunction, "run", build)
    ScalesTrial(dtype, rank, 3).outcome(cuda, CPU)
    CouplingTrial(dtype, rank, rule, per_row=True).outcome(cuda, CPU)
    exact.solve(example(1, rank, 1, dtype, False, Method.EXACT, per_row=rank > 1))
    assert len(built) == 7
    assert all(asm["cubin"] and "atom." not in asm["ptx"] for asm in built.values())


@pytest.mark.cuda_build
@pytest.mark.parametrize("wrong", ["measure_columns", "majorize_penalty", "rebalance", "couple"])
def test_torch_takes_over_from_a_wrong_kernel(wrong, monkeypatch):
    from chitorch.kernels import cuda

    for name in ("measure_columns", "majorize_penalty", "rebalance", "couple"):
        monkeypatch.setattr(cuda, name, getattr(reference, name))
    monkeypatch.setattr(cuda, wrong, lambda *_: None)
    guarded = Guarded("cuda", "Triton", CPU)
    with pytest.warns(RuntimeWarning, match="differs from the reference"):
        ScalesTrial(torch.float64, 3, 3).check(guarded, CPU)
        CouplingTrial(torch.float64, 3, adaptive, per_row=False).check(guarded, CPU)
    assert guarded.NAME == "torch"


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "n"), [(1, 1), (16, 3000), (100, 33)])
def test_on_a_real_gpu(rank, n, dtype):
    from chitorch.kernels import cuda

    device = torch.device("cuda", torch.cuda.device_count() - 1)
    ScalesTrial(dtype, rank, 5, n).check(cuda, device)
    for per_row in (False, True):
        CouplingTrial(dtype, rank, adaptive, per_row, n).check(cuda, device)
