"""Tables as plain text, and as HTML for notebooks."""

from collections.abc import Iterable
from html import escape
from typing import Any

from numpy.typing import NDArray

Table = dict[str, NDArray[Any]]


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


def _html_table(rows: Iterable[str]) -> str:
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _cells(table: Table) -> list[list[str]]:
    """Return the table as rows of text, with the names of the columns first."""
    columns = [[f"{x:.4g}" if c.dtype == float else str(x) for x in c] for c in table.values()]
    return [list(table), *map(list, zip(*columns, strict=True))]
