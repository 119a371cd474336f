"""A wrapper that evaluates and differentiates the user's residual function at many points."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chitorch.models.residual_values import flatten

_BAD_INPUT = (RuntimeError, NotImplementedError, TypeError, ValueError, AttributeError, IndexError)
"""The errors that a function raises when it cannot take this kind of argument."""

_UNDEFINED = (ArithmeticError, AssertionError, ValueError, torch.linalg.LinAlgError)
"""The errors that a working function raises at a point outside its domain."""

_BATCH_ENTRIES = {"cpu": 2**17, "cuda": 2**24}
"""How many entries of residuals are computed in one call, so that temporaries stay cached."""


class Function:
    """A residual function, vectorised by `torch.func` if possible, else called point by point.

    Its values are real vectors of one length. A complex entry becomes two, its real and imaginary
    parts. An entry in `gaps` is zero, and any other masked entry is NaN, so that f is always a sum
    over the same data.

    Args:
        function: the user's function, from a vector to an array of any shape.
        probe: a point at which it can be called, on the device and in the dtype that it needs.
        takes_numpy: whether to pass it NumPy arrays.

    Attributes:
        sample: its flattened value at the probe, zero where masked.
        gaps: which entries were masked at every point examined, or None if it returned no mask.
        is_complex: whether its entries are complex.
        in_torch: whether it returns a tensor when given one, even if it is called with arrays.
        eps: its relative rounding error, if that was found to exceed its dtype's, or else 0.
        differentiable: whether automatic derivatives are used. They are not for a function that
            cannot be vectorised, which may hide terms from autograd by calling `float()` or NumPy.
    """

    def __init__(self, function: Callable[[Any], Any], probe: Tensor, takes_numpy: bool) -> None:
        self._function, self.takes_numpy, self._vectorised = function, takes_numpy, False
        value = function(probe.numpy().copy()) if takes_numpy else _on_tensor(function, probe)
        self.in_torch, self.eps = not takes_numpy and _is_torch(value), 0.0
        entries, self.gaps = flatten(value)
        entries = entries.as_subclass(Tensor) if probe.is_cpu else entries
        self.is_complex, self._length = entries.is_complex(), len(entries)
        self.sample = self._real(entries, self.gaps, probe).detach().cpu().numpy().copy()
        if self.in_torch and self.gaps is None:
            with suppress(*_BAD_INPUT, *_UNDEFINED):
                torch.func.vmap(self._one)(torch.stack([probe, probe]))
                self._vectorised = True
        self.differentiable = self._vectorised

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
        with np.errstate(all="ignore"):
            for point in points:
                for device, dtype, numpy in forms:
                    probe = torch.tensor(point, device=device, dtype=dtype)
                    try:
                        wrapped = Function(function, probe, numpy)
                        if numpy or wrapped.in_torch:
                            return wrapped._fastest(probe), probe
                    except (*_BAD_INPUT, *_UNDEFINED) as error:
                        errors.append(error)
                if not any(isinstance(error, _UNDEFINED) for error in errors):
                    break
        if "device" in str(errors[0]):
            errors[0].add_note("Pass the device that holds the residual's data as device=")
        raise errors[0]

    def _fastest(self, probe: Tensor) -> "Function":
        """Return a wrapper that passes NumPy arrays if that gives the same values, else this one.

        Code written for NumPy often accepts a tensor, but runs far faster on arrays. Arithmetic
        with a tensor can also drop a mask, so arrays are passed wherever they give one.
        """
        if self.in_torch and not self._vectorised and probe.is_cpu:
            with suppress(*_BAD_INPUT):
                if not _is_torch(self._function(probe.numpy().copy().view(_ArrayOnly))):
                    on_arrays = Function(self._function, probe, takes_numpy=True)
                    on_arrays.in_torch = True
                    same = np.allclose(on_arrays.sample, self.sample, atol=0, equal_nan=True)
                    return on_arrays if same or on_arrays.gaps is not None else self
        return self

    @property
    def observed(self) -> np.ndarray:
        """Which entries of its value are data, and not gaps."""
        gaps = np.zeros(self._length, bool) if self.gaps is None else self.gaps.cpu().numpy()
        return np.repeat(~gaps, 1 + self.is_complex)

    def narrow_gaps(self, points: Tensor) -> bool:
        """Keep as gaps only what is masked at these points too, and return whether any was not.

        Missing data is masked everywhere. A mask that depends on x only marks the model's domain.
        """
        before = self.observed.sum()
        for x in points:
            if self.gaps is None or not self.gaps.any():
                break
            with suppress(*_UNDEFINED), np.errstate(all="ignore"):
                _, mask = self._entries(x)
                self.gaps = self.gaps & (False if mask is None else mask)
        return bool(self.observed.sum() > before)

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
        """Return Jᵀ, `[runs, size, m]`, by automatic differentiation, or None if that fails."""
        if not self.differentiable:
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
            return self._one(x).detach().clone()  # the function may reuse its buffer
        except _UNDEFINED:
            return x.new_full(self.sample.shape, torch.nan)

    def _one(self, x: Tensor) -> Tensor:
        """Return the flattened residual at one point."""
        return self._real(*self._entries(x), x)

    def _entries(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the function's entries at one point, and which of them are masked."""
        # The function gets a copy, so that writing to x cannot move the run.
        entries, mask = flatten(self._function(x.numpy().copy() if self.takes_numpy else x.clone()))
        if len(entries) != self._length:
            raise TypeError(
                f"residual returned {self._length} entries at one point and {len(entries)} at "
                "another, so a fit could improve by dropping data. Return them all, with NaN or a "
                "mask where the model is undefined"
            )
        return entries, mask

    def _real(self, entries: Tensor, mask: Tensor | None, x: Tensor) -> Tensor:
        """Return the entries as a real vector of x's device and dtype, with their mask applied."""
        if mask is not None:
            entries = entries.masked_fill(mask, torch.nan)
        if self.gaps is not None:
            entries = entries.masked_fill(self.gaps.to(entries.device), 0)
        if self.is_complex:
            imaginary = entries.imag if entries.is_complex() else torch.zeros_like(entries)
            entries = torch.stack([entries.real, imaginary], 1).reshape(-1)
        elif entries.is_complex():  # a real model has left its domain, as by `np.emath.sqrt`
            entries = entries.real.where(entries.imag == 0, torch.nan)
        return entries.to(x.device, x.dtype)


class _ArrayOnly(np.ndarray):
    """An array that raises an error in arithmetic with a tensor, where NumPy would warn."""

    __array_priority__ = Tensor.__array_priority__ + 1

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if context and any(isinstance(operand, Tensor) for operand in context[1]):
            raise RuntimeError("the function needs tensors")
        return array[()] if return_scalar else array.view(_ArrayOnly)


def _on_tensor(function: Callable[[Any], Any], probe: Tensor) -> Any:
    """Call a function, which may be written for NumPy, with a copy of the tensor `probe`.

    NumPy takes a plain tensor, but warns that its conversion methods are out of date. Filtering
    that warning would affect all threads, so a subclass with the current signatures is passed.
    """
    conversions = []

    class Convertible(Tensor):
        def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
            conversions.append(dtype)
            return np.array(self.numpy(), dtype, copy=copy)

        def __array_wrap__(self, array: np.ndarray, *_: Any) -> Tensor:
            return super().__array_wrap__(array)

    if probe.is_cpu:
        try:
            return function(probe.clone().as_subclass(Convertible))
        except TypeError:  # masked tensors, for one, refuse a subclass
            if conversions:
                raise
    return function(probe.clone())


def _is_torch(value: object) -> bool:
    """Return whether `value` is a tensor, or a list or tuple of tensors."""
    parts = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(part, Tensor) for part in parts)
