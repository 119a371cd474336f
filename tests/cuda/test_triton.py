import sys
from pathlib import Path

import pytest
import torch
from helpers import python

from chitorch.kernels import Method, reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.trial import compare, example

pytestmark = pytest.mark.cuda_build

CPU = torch.device("cpu")


def test_values_under_the_interpreter():
    tests = Path(__file__).with_name("interpreted.py")
    python("-m", "pytest", "-q", tests, TRITON_INTERPRET=1)


def build(kernel, pointers, constants, capability):
    import triton
    from triton.backends.compiler import GPUTarget

    kinds = dict.fromkeys(constants, "constexpr") | pointers
    signature = {name: kinds.get(name, "i32") for name in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, signature, constants)
    return triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("dtype", "pointer"), [(torch.float32, "*fp32"), (torch.float64, "*fp64")])
@pytest.mark.parametrize(
    ("rank", "method", "per_row"),
    [(1, Method.CYCLIC, False), (17, Method.EXACT, False), (100, Method.CYCLIC, True)],
)
def test_update_compiles(capability, dtype, pointer, rank, method, per_row):
    from chitorch.kernels.cuda import nnls, nnls_source

    block = example(1, rank, 1, dtype, method == Method.CYCLIC, method, per_row)
    pointers = dict.fromkeys(nnls_source.update.arg_names[:7], pointer)
    pointers |= {"momentum": "*fp64", "changes": "*fp64"}
    built = build(nnls_source.update, pointers, nnls.constants(block), capability)
    assert built["cubin"] and f"sm_{capability}" in built["ptx"]
    assert "tf32" not in built["ptx"]


@pytest.mark.parametrize("capability", [80, 90])
def test_adapt_compiles(capability):
    from chitorch.kernels.cuda import nnls, nnls_source

    pointers = {"momentum": "*fp64", "change": "*fp64"}
    assert build(nnls_source.adapt, pointers, nnls.ADAPT_CONSTANTS, capability)["cubin"]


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
