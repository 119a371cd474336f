"""Deferring Ctrl-C while the scheduler's records and the runs' states are being updated."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Handler(threading.local):
    """A SIGINT handler that raises `KeyboardInterrupt`, or only notes it while `deferring`."""

    installed = deferring = pressed = False

    def __call__(self, *_: object) -> None:
        if not self.deferring:
            raise KeyboardInterrupt
        self.pressed = True


_handler = _Handler()


@contextmanager
def handling_interrupts() -> Iterator[None]:
    """Install the handler once for many `uninterrupted` blocks, which makes each cheaper.

    It does nothing outside the main thread, or if the user has a handler of their own.
    """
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
    if _handler.deferring:
        yield
        return
    with handling_interrupts():
        _handler.pressed, _handler.deferring = False, True
        try:
            yield
        finally:
            _handler.deferring = False
    if _handler.pressed:
        raise KeyboardInterrupt
