"""PlacedBatch Ctrl-C back for the moment in which the records disagree with the states."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Handler(threading.local):
    """Python's own handler, but one that can wait. Only the main thread's is ever called."""

    installed = holding = pressed = False

    def __call__(self, *_: object) -> None:
        if not self.holding:
            raise KeyboardInterrupt
        self.pressed = True


_handler = _Handler()


@contextmanager
def handling_interrupts() -> Iterator[None]:
    """Around many `uninterrupted` blocks, so that each need not change the handler itself."""
    able = not _handler.installed and threading.current_thread() is threading.main_thread()
    if not able or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, _handler)
        _handler.installed = True
        yield
    finally:
        _handler.installed = False
        if signal.getsignal(signal.SIGINT) is _handler:  # unless a callback has set its own
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Raise a `KeyboardInterrupt` that arrives during the block only after it."""
    if _handler.holding:
        yield
        return
    with handling_interrupts():
        _handler.pressed, _handler.holding = False, True
        try:
            yield
        finally:
            _handler.holding = False
    if _handler.pressed:
        raise KeyboardInterrupt
