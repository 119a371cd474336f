"""A cache on disk for Numba's code, which never makes a call fail."""

import os
from contextlib import suppress
from typing import Any

from numba.core import caching


class _OptionalCache(caching.FunctionCache):
    """Numba's cache on disk, in which a damaged file or a full disk only means compiling again."""

    def load_overload(self, *args: object) -> Any:
        with suppress(Exception):
            return super().load_overload(*args)
        return None

    def save_overload(self, *args: object) -> None:
        try:
            super().save_overload(*args)
        except Exception:
            # The index is damaged, or now names a file that may hold older code.
            with suppress(OSError):
                os.remove(self._cache_file._index_path)


def cache_on_disk(dispatcher: Any) -> None:
    """Keep a function's compiled code on disk, as far as that is possible."""
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _OptionalCache(dispatcher.py_func)
