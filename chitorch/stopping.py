"""Stopping a search within a round, which on large data can take minutes.

Long work calls `check` between its steps. The search's watcher then shows the progress, and raises
`TimeUp` once the time is over. Ctrl-C raises `KeyboardInterrupt` anywhere. A solver whose
`Steps` meet either returns what it has done, and the search stops after recording that.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")


class TimeUp(BaseException):
    """The search has reached its `time_limit`. Like Ctrl-C, it is no error of the work it ends."""


@dataclass
class Watch:
    """The watcher of a search.

    Attributes:
        look: is called with how many steps of a pass are done, and their number. It may raise.
        caught: what has stopped a segment whose work was kept.
    """

    look: Callable[[int, int], None]
    caught: BaseException | None = None


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watched_by(watch: Watch | None) -> Iterator[None]:
    """Let this watcher, or none, see the work within the block."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def check(done: int = 0, total: int = 1) -> None:
    """Give the watcher its turn, unless it has stopped the work already."""
    if (watch := _watch.get()) and not watch.caught:
        watch.look(done, total)


@dataclass
class Steps:
    """A context for the steps of a loop. If the search is stopped after one or more, it just ends.

    Attributes:
        interruptible: if not, the steps are not watched, and Ctrl-C is passed on.
        done: the number of finished steps.
    """

    interruptible: bool
    done: int = 0

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield an item for each step, and give the watcher its turn between the steps."""
        for item in items:
            if self.done and self.interruptible:
                check()
            yield item
            self.done += 1

    def __enter__(self) -> "Steps":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        watch, is_stop = _watch.get(), isinstance(error, KeyboardInterrupt | TimeUp)
        if not (error and is_stop and watch and self.interruptible and self.done) or watch.caught:
            return False
        watch.caught = error.with_traceback(None)
        return True


def is_stopped() -> bool:
    """Return whether `Steps` have been stopped, so that no further work should begin."""
    return bool((watch := _watch.get()) and watch.caught)
