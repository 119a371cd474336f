"""Results and tables as text, and as HTML for notebooks."""

from collections import Counter
from html import escape
from typing import Any

from numpy.typing import NDArray

from chitorch.result.values import Result, Status

Table = dict[str, NDArray[Any]]


def as_text(result: Result) -> str:
    flags = ", not converged" * (not result.converged) + ", degenerate" * result.degenerate
    return (
        f"<Result of {title_of(result)}: objective {result.objective:.8g}, relative error "
        f"{result.relative_error:.4g}, reached by {result.n_reached} of {len(result.runs)} starts"
        f"{flags}>"
    )


def as_html(result: Result) -> str:
    counts = Counter(run.status for run in result.runs)
    rows = {
        "objective": f"{result.objective:.8g}",
        "relative error": f"{result.relative_error:.4g}",
        "time": f"{result.elapsed:.3g} s, {result.n_iter} iterations",
        "starts": ", ".join(f"{counts[status]} {status}" for status in Status if counts[status]),
        "reached the best minimum": f"{result.n_reached} of {len(result.runs)}",
    }
    if result.axes and any(axis.name for axis in result.axes):
        rows["modes"] = " × ".join(axis.name or "–" for axis in result.axes)
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{escape(value)}</td></tr>"
        for name, value in rows.items()
    )
    notes = "".join(f"<p>{note}</p>" for note in _advice(result))
    return as_block(title_of(result), f"<table>{body}</table>{notes}")


def as_block(title: str, html: str) -> str:
    """The classes keep MathJax (2 and 3) from typesetting a label such as $x$."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>{html}</div>'


def table_as_text(table: Table) -> str:
    rows = _cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def table_as_html(table: Table) -> str:
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in _cells(table))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _cells(table: Table) -> list[list[str]]:
    columns = [[f"{x:.4g}" if c.dtype == float else str(x) for x in c] for c in table.values()]
    return [list(table), *map(list, zip(*columns, strict=True))]


def title_of(result: Result) -> str:
    if result.factors is None:
        return f"{result.model}, {len(result.x)} unknowns"
    shape = "×".join(str(len(factor)) for factor in result.factors)
    loss = f", {result.loss} loss" * (result.loss != "squared")
    delta = f" (delta {result.delta:g})" if result.delta else ""
    return f"{result.model}, {shape}, rank {result.factors[0].shape[1]}{loss}{delta}"


def _advice(result: Result) -> list[str]:
    notes = []
    if result.runs[result.best_index].status == Status.MAX_ITER:
        notes.append("The best run has not converged: raise <code>max_iter</code>.")
    elif result.runs[result.best_index].status == Status.STALLED:
        notes.append(
            "The best run is not at a minimum: pass <code>bounds</code> or <code>init</code>."
        )
    elif not result.converged:
        notes.append(
            "The search was stopped before its best run had converged: let it go on, with a "
            "larger <code>time_limit</code> or <code>max_total_iter</code> if one was set."
        )
    if result.degenerate:
        notes.append("The fit is degenerate: components grow and cancel. Lower the rank.")
    if result.converged and result.n_reached == 1 and result.objective > result.target:
        notes.append(
            "Only one start reached this minimum, so a better one may exist: "
            "raise <code>n_init</code>."
        )
    return notes
