"""Tables as plain text, and as HTML for notebooks."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

Table = dict[str, NDArray[Any]]

_MOST_PARAMETERS = 20


def as_block(title: str, html: str) -> str:
    """Return `html` under a bold title.

    The CSS classes keep MathJax (2 and 3) from typesetting a label such as $x$.
    """
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>{html}</div>'


def pairs_as_html(pairs: dict[str, str]) -> str:
    """Return an HTML table with a row for each name and its value."""
    left = 'style="text-align: left"'
    rows = (f"<th {left}>{name}</th><td {left}>{escape(text)}</td>" for name, text in pairs.items())
    return _html_table(rows)


def table_as_text(table: Table) -> str:
    """Return the columns as right-aligned text under their names."""
    rows = _cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def table_as_html(table: Table) -> str:
    """Return the columns as an HTML table under their names."""
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in _cells(table))
    return _html_table(rows)


def parameter_table(x: Sequence[float], errors: Sequence[float] | None) -> Table:
    """Return a curve fit's parameters and their standard errors as text, or the first of many."""
    shown = range(min(len(x), _MOST_PARAMETERS))
    columns = {"parameter": [f"x[{i}]" for i in shown], "value": [f"{x[i]:.6g}" for i in shown]}
    if errors is not None:
        columns["value"] = [_to_its_error(x[i], errors[i]) for i in shown]
        columns["standard error"] = [f"{errors[i]:.3g}" for i in shown]
    if more := len(x) - len(shown):
        for name, column in columns.items():
            column.append(f"{more} more" if name == "parameter" else "…")
    return {name: np.array(column) for name, column in columns.items()}


def _to_its_error(value: float, error: float) -> str:
    """Return a value with six digits, or with up to twelve if its error is smaller than those."""
    ratio = abs(value) / error if error > 0 else 0
    digits = math.ceil(math.log10(ratio)) + 2 if 1 < ratio < math.inf else 0
    return f"{value:.{min(max(digits, 6), 12)}g}"


def _html_table(rows: Iterable[str]) -> str:
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _cells(table: Table) -> list[list[str]]:
    """Return the table as rows of text, with the names of the columns first."""
    columns = [[f"{x:.4g}" if c.dtype == float else str(x) for x in c] for c in table.values()]
    return [list(table), *map(list, zip(*columns, strict=True))]
