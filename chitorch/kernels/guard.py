"""Using a compiled backend only where it has been seen to agree with the reference."""

import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from chitorch.errors import is_out_of_memory, warn
from chitorch.kernels import card_trial, patience, reference
from chitorch.kernels.block import Block, Method
from chitorch.kernels.entries import Entries, Terms
from chitorch.kernels.trial import compare, example, example_entries
from chitorch.kernels.trial_steps import TRIALS, compare_steps


class Guarded:
    """A backend on one device, until it is absent, fails or disagrees. Then the reference.

    Each variant of the update that it compiles is checked on a tiny case when first needed.
    The reference also stands in for a kernel that is not yet worth compiling: see `patience`.
    """

    def __init__(self, package: str, compiler: str, device: torch.device) -> None:
        self.device, self._compiler = device, compiler
        self._kernels: Any = reference
        self._checked: set[tuple[object, ...]] = set()
        self._lock = threading.Lock()
        with self._or_give_up():
            self._kernels = importlib.import_module(f"chitorch.kernels.{package}")

    @property
    def NAME(self) -> str:
        return str(self._kernels.NAME)

    def __getattr__(self, name: str) -> Callable[..., object]:
        return partial(self._step if name in TRIALS else self._call, name)

    def _step(self, name: str, *arguments: object) -> object:
        def check() -> None:
            kernels, trial = self._kernels, TRIALS[name](*arguments)
            if (
                getattr(kernels, name) is not getattr(reference, name)
                and trial not in self._checked
            ):
                with self._lock:
                    compare_steps(kernels, trial, self.device)
                    self._checked.add(trial)

        return self._call(name, *arguments, check=check)

    def update(self, block: Block, momentum: Tensor, change: Tensor) -> None:
        kind = block.nonnegative, block.method, block.row_grams is not None
        self._call("update", block, momentum, change, check=partial(self._check, block.point, kind))

    def newton_update(
        self, block: Block, rows: Entries, loss: Terms, momentum: Tensor, change: Tensor
    ) -> None:
        check = partial(self._check_newton, block.point, block.nonnegative, rows, loss)
        self._call("newton_update", block, rows, loss, momentum, change, check=check)

    def total(self, rows: Entries, loss: Terms, point: Tensor) -> object:
        check = partial(self._check_newton, point, True, rows, loss)
        return self._call("total", rows, loss, point, check=check)

    def _check_for_dtype(self, kernels: object, name: str, arguments: tuple[object, ...]) -> None:
        """For a kernel that has no other variants."""
        tensors = (given for given in arguments if isinstance(given, Tensor))
        dtype = next((t.dtype for t in tensors if t.is_floating_point()), torch.float64)
        if (name, dtype) not in self._checked:
            with self._lock:
                card_trial.try_out(kernels, name, card_trial.Case(self.device, dtype))
                self._checked.add((name, dtype))

    def _check_newton(self, point: Tensor, nonnegative: bool, rows: Entries, loss: Terms) -> None:
        form = loss._replace(parameter=0.5), not rows.shared, rows.weights is not None
        self._check(point, (nonnegative, Method.CYCLIC, False), *form)

    def _check(
        self, point: Tensor, kind: tuple[bool, Method, bool], loss: Terms | None = None, *form: bool
    ) -> None:
        if (kernels := self._kernels) is reference:
            return
        rank = kernels.compiled_rank(point.shape[1])
        if (variant := (rank, point.dtype, kind, loss, form)) not in self._checked:
            with self._lock:
                trial = example(2, rank, 5, point.dtype, *kind)
                entries = example_entries(trial, *form) if loss else None
                compare(kernels, trial, self.device, entries, loss)
                if trial.method == Method.EXACT:  # known components may take another kernel
                    trial.held = rank // 2
                    compare(kernels, trial, self.device)
                self._checked.add(variant)

    def _call(
        self, name: str, *arguments: object, check: Callable[[], None] | None = None
    ) -> object:
        """A compiler fails before its kernel has written anything, so the call can be repeated."""
        kernels, search = self._kernels, patience.current.get()
        if kernels is not reference and not (search and search.skips(name)):
            try:
                if check:
                    check()
                elif name in card_trial.TRIALS and self._compiler == "Triton":
                    self._check_for_dtype(kernels, name, arguments)
                return getattr(kernels, name)(*arguments)
            except patience.NotCompiled:
                assert search
                search.do_without(name)
            except Exception:
                if self._kernels is kernels:  # or another thread has given up already
                    with self._or_give_up():
                        raise
        return getattr(reference, name)(*arguments)

    @contextmanager
    def _or_give_up(self) -> Iterator[None]:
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
