"""A user's residual, called at many points at once in the fastest way that it allows."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

_REFUSALS = (RuntimeError, NotImplementedError, TypeError, ValueError, AttributeError, IndexError)
"""How a function says that it cannot take this kind of argument."""

_UNDEFINED = (ArithmeticError, AssertionError, ValueError, torch.linalg.LinAlgError)
"""How a function that is known to work says that it has no value at this point."""

_AT_ONCE = {"cpu": 2**17, "cuda": 2**24}  # entries of the residuals: their temporaries stay cached


class Function:
    """All points go through `torch.func` at once, or one at a time if the function refuses that.

    Args:
        probe: a point at which it can be called, on the device and in the dtype that it needs.
        takes_numpy: whether to hand it NumPy arrays.

    Attributes:
        sample: its value at the probe.
        observed: how many entries of that are not masked.
        in_torch: whether it makes a tensor of a tensor, whatever it is handed.
    """

    def __init__(self, function: Callable[[Any], Any], probe: Tensor, takes_numpy: bool) -> None:
        self._function, self.takes_numpy, self._vectorised = function, takes_numpy, False
        self.sample = self._flat(value := self._call(probe), probe).detach().cpu().numpy()
        self.observed = int(value.count()) if np.ma.isMaskedArray(value) else len(self.sample)
        self.in_torch = not takes_numpy
        if not takes_numpy:
            try:
                torch.func.vmap(self._one)(torch.stack([probe, probe]))
                self._vectorised = True
            except _REFUSALS:
                pass

    @staticmethod
    def probed(
        function: Callable[[Any], Any],
        points: Iterable[np.ndarray],
        probes: list[tuple[torch.device, torch.dtype]],
    ) -> tuple["Function", Tensor]:
        """With the first of these devices and dtypes that it accepts, or else with NumPy.

        The next of the `points` is tried if it may just have no value at this one.
        """
        errors: list[Exception] = []
        forms = [*((*probe, False) for probe in probes), (torch.device("cpu"), probes[0][1], True)]
        # NumPy's functions take tensors, but warn of it.
        quiet = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
        with quiet, np.errstate(all="ignore"):
            for point in points:
                for device, dtype, numpy in forms:
                    probe = torch.tensor(point, device=device, dtype=dtype)
                    try:
                        if numpy or _is_torch(function(probe.clone())):
                            return Function(function, probe, numpy)._fastest(probe), probe
                    except (*_REFUSALS, *_UNDEFINED) as error:
                        errors.append(error)
                if not any(isinstance(error, _UNDEFINED) for error in errors):
                    break
        if "device" in str(errors[0]):
            errors[0].add_note("Pass the device that holds the residual's data as device=")
        raise errors[0]

    def _fastest(self, probe: Tensor) -> "Function":
        """Code written for NumPy often passes a tensor through, but runs far faster on arrays."""
        if self.in_torch and not self._vectorised and probe.is_cpu:
            with suppress(*_REFUSALS):
                if not _is_torch(self._function(probe.numpy().copy())):
                    twin = Function(self._function, probe, takes_numpy=True)
                    twin.in_torch = True
                    return twin if np.allclose(twin.sample, self.sample, atol=0) else self
        return self

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        """`[..., size]` to `[..., m]`, with NaN where it is undefined."""
        flat = points.reshape(-1, points.shape[-1])
        if self._vectorised:
            step = max(1, _AT_ONCE.get(points.device.type, 2**17) // len(self.sample))
            try:
                parts = [torch.func.vmap(self._one)(part) for part in flat.split(step)]
                values = parts[0] if len(parts) == 1 else torch.cat(parts)
                return values.view(*points.shape[:-1], -1)
            except torch.cuda.OutOfMemoryError:
                raise
            except (*_UNDEFINED, RuntimeError):  # vmap's, if a complaint quotes the point
                pass
        with np.errstate(all="ignore"):
            return torch.stack([self._or_nan(x) for x in flat]).view(*points.shape[:-1], -1)

    def derivatives(self, points: Tensor) -> Tensor | None:
        """`[runs, size, m]` by automatic differentiation, or None if it does not allow that.

        A function that cannot be vectorised may hide terms from it, by `float()` or NumPy.
        """
        if not self._vectorised:
            return None
        m = len(self.sample)  # reverse mode costs m evaluations, but has far less overhead
        wide = m <= 2 * points.shape[1] or len(points) * m * m <= _AT_ONCE["cpu"]
        for derivative in (torch.func.jacrev, torch.func.jacfwd)[:: 1 if wide else -1]:
            try:
                with torch.no_grad():
                    found = torch.func.vmap(derivative(self._one))(points)
                return found.detach().mT.to(points.dtype)
            except _REFUSALS:
                continue
        return None

    def _or_nan(self, x: Tensor) -> Tensor:
        try:
            return self._one(x).detach()
        except _UNDEFINED:
            return x.new_full(self.sample.shape, torch.nan)

    def _one(self, x: Tensor) -> Tensor:
        return self._flat(self._call(x), x)

    def _call(self, x: Tensor) -> Any:
        # A copy, since a function that writes to x must not move the run.
        return self._function(x.numpy().copy() if self.takes_numpy else x.clone())

    @staticmethod
    def _flat(value: Any, x: Tensor) -> Tensor:
        if isinstance(value, list | tuple):
            value = torch.stack(list(value)) if _is_torch(value) else np.array(value)
        if isinstance(value, np.floating | np.ndarray) or hasattr(value, "to_numpy"):
            value = torch.from_numpy(np.array(np.ma.filled(np.ma.asarray(value), 0), ndmin=1))
        if not isinstance(value, Tensor) or not value.is_floating_point() or not value.numel():
            found = (
                f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            )
            raise TypeError(f"residual must return a real, nonempty tensor or array, not {found}")
        return value.reshape(-1).to(x.device, x.dtype)


def _is_torch(value: object) -> bool:
    parts = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(part, Tensor) for part in parts)
