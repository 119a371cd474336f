"""A wrapper that evaluates and differentiates the user's residual function at many points."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

_BAD_INPUT = (RuntimeError, NotImplementedError, TypeError, ValueError, AttributeError, IndexError)
"""The errors that a function raises when it cannot take this kind of argument."""

_UNDEFINED = (ArithmeticError, AssertionError, ValueError, torch.linalg.LinAlgError)
"""The errors that a working function raises at a point outside its domain."""

_BATCH_ENTRIES = {"cpu": 2**17, "cuda": 2**24}
"""How many entries of residuals are computed in one call, so that temporaries stay cached."""


class Function:
    """A residual function, vectorised by `torch.func` if possible, else called point by point.

    Args:
        function: the user's function, from a vector to an array of any shape.
        probe: a point at which it can be called, on the device and in the dtype that it needs.
        takes_numpy: whether to pass it NumPy arrays.

    Attributes:
        sample: its flattened value at the probe.
        observed: how many entries of that are not masked.
        in_torch: whether it returns a tensor when given one, even if it is called with arrays.
    """

    def __init__(self, function: Callable[[Any], Any], probe: Tensor, takes_numpy: bool) -> None:
        self._function, self.takes_numpy, self._vectorised = function, takes_numpy, False
        self.sample = self._flat(value := self._call(probe), probe).detach().cpu().numpy()
        self.observed = int(value.count()) if np.ma.isMaskedArray(value) else len(self.sample)
        self.in_torch = not takes_numpy
        if not takes_numpy:
            with suppress(*_BAD_INPUT):
                torch.func.vmap(self._one)(torch.stack([probe, probe]))
                self._vectorised = True

    @staticmethod
    def probed(
        function: Callable[[Any], Any],
        points: Iterable[np.ndarray],
        probes: list[tuple[torch.device, torch.dtype]],
    ) -> tuple["Function", Tensor]:
        """Find out how `function` can be called, and return it wrapped, with the probe used.

        The devices and dtypes in `probes` are tried in order, and then NumPy. If the errors suggest
        that a point is outside the function's domain, the next of `points` is tried.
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
                    except (*_BAD_INPUT, *_UNDEFINED) as error:
                        errors.append(error)
                if not any(isinstance(error, _UNDEFINED) for error in errors):
                    break
        if "device" in str(errors[0]):
            errors[0].add_note("Pass the device that holds the residual's data as device=")
        raise errors[0]

    def _fastest(self, probe: Tensor) -> "Function":
        """Return a wrapper that passes NumPy arrays if that gives the same values, else this one.

        Code written for NumPy often accepts a tensor, but runs far faster on arrays.
        """
        if self.in_torch and not self._vectorised and probe.is_cpu:
            with suppress(*_BAD_INPUT):
                if not _is_torch(self._function(probe.numpy().copy())):
                    on_arrays = Function(self._function, probe, takes_numpy=True)
                    on_arrays.in_torch = True
                    return on_arrays if np.allclose(on_arrays.sample, self.sample, atol=0) else self
        return self

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        """Return the `[..., m]` residuals at `[..., size]` points, with NaN where undefined."""
        flat = points.reshape(-1, points.shape[-1])
        if self._vectorised:
            step = max(1, _BATCH_ENTRIES.get(points.device.type, 2**17) // len(self.sample))
            try:
                parts = [torch.func.vmap(self._one)(part) for part in flat.split(step)]
                values = parts[0] if len(parts) == 1 else torch.cat(parts)
                return values.view(*points.shape[:-1], -1)
            except torch.cuda.OutOfMemoryError:
                raise
            except (*_UNDEFINED, RuntimeError):  # vmap raises this if a message quotes x
                pass
        with np.errstate(all="ignore"):
            return torch.stack([self._or_nan(x) for x in flat]).view(*points.shape[:-1], -1)

    def derivatives(self, points: Tensor) -> Tensor | None:
        """Return Jᵀ, `[runs, size, m]`, by automatic differentiation, or None if that fails.

        It is not tried on a function that cannot be vectorised, which may hide terms from autograd
        by calling `float()` or NumPy.
        """
        if not self._vectorised:
            return None
        m = len(self.sample)  # reverse mode costs m evaluations, but has far less overhead
        reverse = m <= 2 * points.shape[1] or len(points) * m * m <= _BATCH_ENTRIES["cpu"]
        for derivative in (torch.func.jacrev, torch.func.jacfwd)[:: 1 if reverse else -1]:
            with suppress(*_BAD_INPUT), torch.no_grad():
                found = torch.func.vmap(derivative(self._one))(points)
                return found.detach().mT.to(points.dtype)
        return None

    def _or_nan(self, x: Tensor) -> Tensor:
        try:
            return self._one(x).detach()
        except _UNDEFINED:
            return x.new_full(self.sample.shape, torch.nan)

    def _one(self, x: Tensor) -> Tensor:
        """Return the flattened residual at one point."""
        return self._flat(self._call(x), x)

    def _call(self, x: Tensor) -> Any:
        # The function gets a copy, so that writing to x cannot move the run.
        return self._function(x.numpy().copy() if self.takes_numpy else x.clone())

    @staticmethod
    def _flat(value: Any, x: Tensor) -> Tensor:
        """Return the function's value as a vector of x's device and dtype, zero where masked."""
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
    """Return whether `value` is a tensor, or a list or tuple of tensors."""
    parts = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(part, Tensor) for part in parts)
