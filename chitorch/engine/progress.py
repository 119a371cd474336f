"""The progress bar."""

import importlib.util
import sys
import time
from typing import Any

_DELAY = 1.5  # seconds before a bar that was not asked for appears


class Bar:
    """A tqdm progress bar. With `show=None` it appears after a delay, in a terminal or notebook."""

    def __init__(self, show: bool | None, total: int | None, title: str, unit: str) -> None:
        wanted = show or (show is None and (_in_notebook() or _in_terminal()))
        self._show_at = time.monotonic() + (0 if show else _DELAY) if wanted else None
        self._settings = {"total": total, "desc": title, "unit": unit, "leave": bool(show)}
        self._bar: Any = None

    def update(self, done: int, note: str, total: int | None = None) -> None:
        """Show that `done` units are finished, out of a new `total` if that has changed."""
        if self._bar is None:
            if self._show_at is None or time.monotonic() < self._show_at:
                return
            self._bar = _tqdm()(initial=done, miniters=0, **self._settings)
        self._bar.total = total or self._bar.total
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _in_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _tqdm() -> Any:
    widgets = _in_notebook() and importlib.util.find_spec("ipywidgets")
    return importlib.import_module("tqdm.notebook" if widgets else "tqdm").tqdm
