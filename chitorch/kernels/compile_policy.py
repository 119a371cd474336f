"""The decision whether to compile a kernel now or to run the torch reference instead.

Compiling takes longer than dozens of small searches take with the reference. So the reference is
used in place of a kernel that is not yet compiled, until it has cost about as much time as
compiling would. That cost is estimated and not timed, so results repeat on a busy machine.
"""

import os
import sys
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_SMALL = 1e7  # multiply-adds in one call of a kernel
_CALL, _MULTIPLY_ADD = 2e-4, 1e-9  # seconds with the reference; the first for each component
_NOTICE = "chitorch is compiling kernels for this kind of problem. That takes about 20 s, once."

_seconds_left = 8.0
_reference_calls: dict[Hashable, set[int]] = {}


class NotCompiled(Exception):
    """Raised in place of compiling a kernel that is not yet worth the time."""


@dataclass
class CompilePolicy:
    """What one search does about kernels that are neither in memory nor on disk.

    Attributes:
        identity: names the search. If it is repeated, the reference takes the same calls again.
        call_seconds: the estimated time of a call of the reference; None if the search is large.
        quiet: whether to compile without telling the user.
        missing: the kernels that it has found not to be compiled.
    """

    identity: Hashable
    call_seconds: float | None
    quiet: bool
    calls: int = 0
    missing: set[str] = field(default_factory=set)

    @property
    def compiles(self) -> bool:
        """Whether a missing kernel should be compiled now."""
        return self.call_seconds is None or self.call_seconds > max(_seconds_left, 0)

    def skips(self, kernel: str) -> bool:
        """Count a call, and return whether it goes straight to the reference."""
        self.calls += 1
        if self.calls in _reference_calls.get(self.identity, ()):
            return True
        if skipped := kernel in self.missing and not self.compiles:
            self.record_reference_call(kernel)
        return skipped

    def record_reference_call(self, kernel: str) -> None:
        """Record that the reference takes the latest call, and add up its estimated time."""
        global _seconds_left
        _seconds_left -= self.call_seconds or 0
        _reference_calls.setdefault(self.identity, set()).add(self.calls)
        self.missing.add(kernel)


current: ContextVar[CompilePolicy | None] = ContextVar("policy", default=None)


def compiling_when_worth_it(
    identity: Hashable, rank: int, work: float, quiet: bool
) -> AbstractContextManager[None]:
    """Return a context for a search whose kernels do about `work` multiply-adds in a call."""
    call_seconds = _CALL * (2 + rank) + _MULTIPLY_ADD * work if work <= _SMALL else None
    eager = os.environ.get("CHITORCH_COMPILE") == "1"
    return _with(None if eager else CompilePolicy(identity, call_seconds, quiet))


def never_compiled(kernel: str) -> AbstractContextManager[None]:
    """Return a context in which `kernel` runs as the reference, for calls outside a search."""
    return _with(CompilePolicy(kernel, call_seconds=0, quiet=True, missing={kernel}))


@contextmanager
def _with(policy: CompilePolicy | None) -> Iterator[None]:
    token = current.set(policy)
    try:
        yield
    finally:
        current.reset(token)


def before_compiling() -> None:
    """Raise `NotCompiled` if the policy says so. Otherwise tell the user, once in a search."""
    if (policy := current.get()) is None:
        return
    if not policy.compiles:
        raise NotCompiled
    if not policy.quiet and sys.stderr:
        print(_NOTICE, file=sys.stderr, flush=True)
    policy.quiet = True
