"""A GPU that torch lists, but cannot use; and torch's default device."""

import ast
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, for_model
from torch.utils._device import _device_constructors

import chitorch
from chitorch.kernels import availability, reference
from chitorch.kernels.guard import Guarded
from chitorch.kernels.interface.momentum import initial_momentum

X = for_model("nmf")


@pytest.mark.parametrize(
    "reason",
    [
        "CUDA error: no kernel image is available for execution on the device",
        "Cannot re-initialize CUDA in forked subprocess",
    ],
)
def test_an_unusable_gpu_gives_way_unless_it_was_named(gpu, reason):
    options = {"n_init": 1, "random_state": 0}
    gpu.fault = RuntimeError(f"{reason}\nand advice on debugging")
    with pytest.warns(RuntimeWarning, match=f"done on the CPU: {reason}. device") as warned:
        result = chitorch.nmf(X, 1, **options)
        x = chitorch.least_squares(lambda x: x - 2, 1, **options).x
    assert len(warned) == 1 and x.is_cpu and x.item() == pytest.approx(2)
    assert result.objective == pytest.approx(np.square(np.linalg.svd(X)[1][1:]).sum())
    with pytest.raises(ValueError, match=f"device='cuda:1' is not available: {reason}$"):
        chitorch.nmf(X, 1, device="cuda:1")


@pytest.mark.parametrize("how", ["absent", "given up"])
def test_without_triton_only_a_factorization_prefers_the_cpu(gpu, how, monkeypatch):
    options = {"n_init": 1, "random_state": 0}
    if how == "absent":
        gpu.no_triton = "no C compiler"
    else:
        monkeypatch.setattr(chitorch.kernels.backend(torch.device("cuda")), "NAME", "torch")
    with pytest.warns(RuntimeWarning, match="done on the CPU: Triton cannot be used") as warned:
        on_host = chitorch.nmf(X, 1, **options)
        assert gpu.launches.total() < 5  # those that try the GPU
        assert chitorch.nmf(torch.tensor(X, device="cuda"), 1, **options).factors[0].is_cuda
        assert chitorch.least_squares(lambda x: x - 2, 1, **options).x.is_cuda
        gpu.launches.clear()
        named = chitorch.nmf(X, 1, device="cuda", **options)
    assert len(warned) <= 2 and gpu.launches["update"]
    assert named.objective == pytest.approx(on_host.objective)


@pytest.mark.parametrize("version", ["2.3.1", "3.2.0", "3.4.0+git1a2b3c"])
def test_an_old_triton_gives_way_to_torch_with_one_warning(version, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", SimpleNamespace(__version__=version))
    monkeypatch.delitem(sys.modules, "chitorch.kernels.cuda", raising=False)
    monkeypatch.delattr(chitorch.kernels, "cuda", raising=False)
    host, reason = torch.device("cpu"), f"Triton {version} is too old"
    found, expected = initial_momentum(2, host), initial_momentum(2, host)
    with pytest.warns(RuntimeWarning, match="need 3.5.*plain torch") as warned:
        kernels = Guarded("cuda", "Triton", host)
        for change in -torch.ones(2, 2).double():
            kernels.adapt(found, change)
            reference.adapt(expected, change)
    assert len(warned) == 1 and kernels.NAME == "torch" and torch.equal(found, expected)
    assert reason in availability._why_no_triton.__wrapped__(host)


@pytest.mark.cuda_build
def test_a_residual_goes_where_its_data_is(gpu):
    options = {"n_init": 1, "random_state": 0}
    there, here = torch.tensor([1.0, 2], device="cuda:1").double(), torch.tensor([1.0, 2]).double()
    assert chitorch.least_squares(lambda x: x - there, 2, init=0 * there).x.device == there.device
    with pytest.raises(RuntimeError, match="as device="):
        chitorch.least_squares(lambda x: x - there, 2, **options)
    with pytest.warns(RuntimeWarning, match="cannot take a tensor on cuda"):
        result = chitorch.least_squares(lambda x: x - here, 2, device="cuda", **options)
    torch.testing.assert_close(result.x, here)

    def filled(x):
        out = torch.zeros(2, dtype=x.dtype)
        out[0], out[1] = x[0] - 1, x[1] - 2
        return out

    for residual in (filled, lambda x: torch.from_numpy(x.detach().numpy() - here.numpy())):
        assert chitorch.least_squares(residual, 2, **options).x.tolist() == pytest.approx([1, 2])


def test_every_new_tensor_names_its_device():
    """Or it would follow `torch.set_default_device`."""
    makers = {f"torch.{function.__name__}" for function in _device_constructors()}
    unnamed = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "chitorch").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in makers
        if not {"device", None} & {keyword.arg for keyword in node.keywords}
    ]
    assert not unnamed


@pytest.mark.cuda_build
def test_the_pretend_gpu_refuses_what_a_real_one_does(gpu):
    x, host = torch.ones(4, device="cuda"), torch.ones(4)
    for fault in (lambda: x + host, lambda: x + x.to("cuda:1"), lambda: host[x.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            fault()
    for fault in (x.numpy, lambda: np.asarray(x[1:])):
        with pytest.raises(TypeError, match="can't convert cuda:0"):
            fault()
    gpu.launches.clear()
    assert (x.view(2, 2).mul_(2) + torch.tensor(1)).cpu().numpy().sum() == 12
    assert gpu.launches == {"mul_": 1, "add": 1} and gpu.used == 16
    gpu.limit = 31
    with pytest.raises(torch.cuda.OutOfMemoryError):
        x.clone()
