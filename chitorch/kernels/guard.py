"""A wrapper that checks compiled kernels, and falls back to the torch reference."""

import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from chitorch.errors import is_out_of_memory, warn
from chitorch.kernels import reference, trials


class Guarded:
    """A compiled backend on one device, replaced by the reference once it fails.

    It fails if it cannot be imported, raises, or disagrees with the reference. Each variant of a
    kernel has a trial on a tiny case when it is first needed.
    """

    def __init__(self, package: str, compiler: str, device: torch.device) -> None:
        self.device, self._compiler = device, compiler
        self._kernels: Any = reference
        self._passed: set[trials.Trial] = set()
        self._lock = threading.Lock()
        with self._or_give_up():
            self._kernels = importlib.import_module(f"chitorch.kernels.{package}")

    @property
    def NAME(self) -> str:
        return str(self._kernels.NAME)

    def __getattr__(self, name: str) -> Callable[..., object]:
        return partial(self._call, name)

    def _call(self, name: str, *arguments: object) -> object:
        """Call the compiled kernel, after its trial, or else the reference.

        A compiler fails before its kernel has written anything, so the call can be repeated.
        """
        kernels, plain = self._kernels, getattr(reference, name)
        if (fast := getattr(kernels, name)) is not plain:
            try:
                trial = trials.of_call(kernels, name, arguments)
                if trial and trial not in self._passed:
                    with self._lock:
                        trial.check(kernels, self.device)
                        self._passed.add(trial)
                return fast(*arguments)
            except Exception:
                if self._kernels is kernels:  # or another thread has given up already
                    with self._or_give_up():
                        raise
        return plain(*arguments)

    @contextmanager
    def _or_give_up(self) -> Iterator[None]:
        """Turn an error into a warning and a switch to the reference."""
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):  # which says nothing against the kernel
                raise
            self._kernels = reference
            warn(
                f"the {self._compiler} kernels cannot be used on {self.device} "
                f"({type(error).__name__}: {str(error).strip()[:200]}). The plain torch kernel "
                "takes over: it gives the same results, more slowly",
                RuntimeWarning,
            )
