"""The progress bar."""

import importlib.util
import sys
import time
from typing import Any

_DELAY = 1.5  # seconds before a bar that was not asked for appears


class Bar:
    """A tqdm bar that, with `show=None`, appears only for a person who has been waiting."""

    def __init__(self, show: bool | None, total: int | None, title: str, unit: str) -> None:
        wanted = show or (show is None and (_in_notebook() or _in_terminal()))
        self._due = time.monotonic() + (0 if show else _DELAY) if wanted else None
        self._settings = {"total": total, "desc": title, "unit": unit, "leave": bool(show)}
        self._bar: Any = None

    def update(self, done: int, note: str) -> None:
        if self._bar is None:
            if self._due is None or time.monotonic() < self._due:
                return
            self._bar = _tqdm()(initial=done, miniters=0, **self._settings)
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
