"""A pretend GPU that holds values.

Its tensors are ordinary ones whose storage bears the GPU's mark. While a `GPU` is entered, torch
treats them as it treats those on a real one: they say "cuda", do not mix with others, and do not
turn into NumPy arrays. Each torch function that writes to the GPU is a launch. What it
allocates only for itself is not seen.
"""

import dataclasses
import importlib
import importlib.util
import weakref
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils import _device as default

import chitorch.kernels
from chitorch.kernels import availability, reference

CPU = torch.device("cpu")
_UNWRITTEN = {"empty", "empty_like", "new_empty"}
_IN_PLACE = {"__setitem__", "__iand__", "__ior__"}
_INDEXING = {"__getitem__", "__setitem__"}


def _storages(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if tensor.layout == torch.strided:
        return [] if tensor._is_zerotensor() else [tensor.untyped_storage()]
    with torch._C._DisableFuncTorch():
        values = tensor._values() if tensor.is_sparse else tensor.values()
        if tensor.is_sparse:
            return [values.untyped_storage(), tensor._indices().untyped_storage()]
        pair = ("crow", "col") if tensor.layout == torch.sparse_csr else ("ccol", "row")
        parts = [values, *(getattr(tensor, f"{name}_indices")() for name in pair)]
        return [part.untyped_storage() for part in parts]


def _place(tensor):
    return next((getattr(storage, "gpu", CPU) for storage in _storages(tensor)), CPU)


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
        elif hasattr(value, "__dataclass_fields__") and not isinstance(value, type):
            yield from _tensors([getattr(value, f.name) for f in dataclasses.fields(value)])


def _numbered(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    return torch.device("cuda", device.index or 0) if device.type == "cuda" else CPU


def _common_place(name, tensors):
    """A number on the host goes with any device."""
    places = {place for t in tensors if (place := _place(t)) != CPU or t.dim()}
    if len(places) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} has two")
    return places.pop() if places else CPU


class GPU(TorchFunctionMode):
    """Two GPUs, in fact, that share `limit` bytes.

    Attributes:
        used, peak: in bytes.
        launches: by the name of the function or kernel.
        fault: what every use of the GPU raises, if it is set.
        no_triton: why Triton cannot be used, if it is set.
    """

    def __init__(self, limit=2**30):
        super().__init__()
        self.limit, self.used, self.peak, self.launches, self.fault = limit, 0, 0, Counter(), None
        self.no_triton = None

    def __enter__(self):
        guarded, kernels = chitorch.kernels.Guarded, _Kernels(self)
        self._patches = ExitStack()
        for replacement in (
            patch.multiple(
                torch.cuda,
                is_available=lambda: True,
                is_bf16_supported=lambda *_, **__: True,
                device_count=lambda: 2,
                current_device=lambda: 0,
                memory_reserved=lambda _=None: self.used,
                memory_allocated=lambda _=None: self.used,
                mem_get_info=lambda _=None: (max(self.limit - self.used, 0), self.limit),
            ),
            patch.object(availability, "_why_no_triton", lambda _: self.no_triton),
            patch.object(
                chitorch.kernels,
                "Guarded",
                lambda package, *rest: kernels if package == "cuda" else guarded(package, *rest),
            ),
        ):
            self._patches.enter_context(replacement)
        chitorch.kernels.backend.cache_clear()
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        chitorch.kernels.backend.cache_clear()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, *args)
        if name in ("to", "cpu", "cuda"):
            return self._transfer(name, *args, **kwargs)
        if name in ("numpy", "__array__") and (place := _place(args[0])) != CPU:
            raise TypeError(f"can't convert {place} device type tensor to numpy")
        if function in default._device_constructors() and kwargs.get("device") is None:
            kwargs["device"] = default.CURRENT_DEVICE
        if name == "as_tensor" and isinstance(args[0], Tensor):
            return self._transfer("to", *args, **kwargs)
        tensors = list(_tensors([*args, *kwargs.values()]))
        if kwargs.get("device") is not None:
            place, kwargs["device"] = _numbered(kwargs["device"]), CPU
        elif name == "copy_":
            place = _place(args[0])
        elif name in _INDEXING:
            place = self._indexed(*args)
        else:
            place = _common_place(name, tensors)
        result = function(*args, **kwargs)
        if place != CPU:
            if name == "as_tensor":
                result = result.clone()
            in_place = name in _IN_PLACE or "out" in kwargs or name[-1:] == "_" != name[:1]
            if (self.hold(result, place) or in_place) and name not in _UNWRITTEN:
                self.launches[name] += 1
        return result

    def hold(self, result, place):
        """Put on the GPU what is not yet there, and tell whether there was any."""
        if self.fault:
            raise self.fault
        found = {id(s): s for tensor in _tensors([result]) for s in _storages(tensor)}
        new = [storage for storage in found.values() if not hasattr(storage, "gpu")]
        for storage in new:
            if self.used + (size := storage.nbytes()) > self.limit:
                raise torch.cuda.OutOfMemoryError(f"CUDA out of memory: tried for {size} bytes")
            storage.gpu, self.used = place, self.used + size
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self._release, size)
        return bool(new)

    def _release(self, size):
        self.used -= size

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name not in ("device", "is_cuda", "is_cpu"):
            return getter(tensor)
        place = _place(tensor)
        return place if name == "device" else name == f"is_{place.type}"

    def _indexed(self, tensor, index, value=None):
        """Indices may be on the host. So may a value that is simply copied into a slice."""
        place, indices = _place(tensor), list(_tensors([index]))
        others = [t for t in indices if _place(t) != CPU]
        _common_place("indexing", [tensor, *others, *(_tensors([value]) if indices else ())])
        return place

    def _transfer(self, name, tensor, *args, device=None, dtype=None, copy=False, **_):
        place = source = _place(tensor)
        for target in (device, *args) if name == "to" else (name, device, *args):
            if isinstance(target, Tensor):
                place, dtype = _place(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif target is not None:
                place = _numbered(target)
        result = tensor.to(dtype or tensor.dtype, copy=copy or place != source)
        if place != CPU and self.hold(result, place):
            self.launches["to"] += 1
        return result


class _Kernels:
    """A backend that runs the reference, and counts each call as one launch without memory."""

    NAME = "triton"

    def __init__(self, gpu):
        self._gpu = gpu
        found = importlib.util.find_spec("triton")
        self._real = importlib.import_module("chitorch.kernels.cuda") if found else None

    def __getattr__(self, name):
        plain = getattr(reference, name)
        if name.startswith("plan_") or getattr(self._real, name, None) is plain:
            return plain
        return partial(self._launch, name)

    def _launch(self, name, *args, **kwargs):
        with torch._C.DisableTorchFunction():
            place = _common_place(name, _tensors([*args, *kwargs.values()]))
            result = getattr(reference, name)(*args, **kwargs)
            replaced = list(vars(args[0]).values()) if name == "couple" else []
            self._gpu.hold([result, replaced], place)
        self._gpu.launches[name] += 1
        return result
