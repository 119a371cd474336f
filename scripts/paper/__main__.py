"""Regenerate Tables 1–4 and Figures 1–4 of the paper, from seeds."""

import argparse
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from tables import table

from paper import figures, scores
from paper.methods import METHODS
from paper.problems import PUBLISHED, problems

_TITLES = {1: "NMF", 2: "symmetric NMF", 3: "nonnegative CP", 4: "matrix products"}
_QUICK = ("20×10 (5, 3)", "C1, n = 10", "10×5×15 (5, 5)", "TF3 (18)")
_CLAIMS = (((10, 5, 15), 5, 3), ((10, 20, 30), 8, 4), ((40, 30), 10, 5))


def _cell(found: dict[str, Any], limit: float, published: str | None) -> str:
    lerr = found["lerr"]
    text = "+" if lerr >= scores.FULL else f"{lerr:.1f}" + "ᴸ" * (lerr >= limit)
    text = f"**{text}**" + "ᴰ" * found["degenerate"] + (f" ({published})" if published else "")
    seconds = float(f"{found['seconds']:.2g}")
    return f"{text}<br>{found['iterations']}<br>{seconds:g} s"


def tables(rows: list[dict[str, Any]], claims: list[dict[str, str]]) -> str:
    sections = []
    for number, title in _TITLES.items():
        lines = []
        for row in (row for row in rows if row["table"] == number):
            published = dict(zip(METHODS, PUBLISHED[row["name"]].split(), strict=False))
            lines.append(
                [row["name"], *(_cell(row[m], row["limit"], published.get(m)) for m in METHODS)]
            )
        sections.append(f"### Table {number}: {title}\n\n{table(['problem', *METHODS], lines)}")
    claim = table(list(claims[0]), [list(line.values()) for line in claims])
    return "\n\n".join([*sections, f"### AD against MS\n\n{claim}\n"])


def main() -> int:
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row a table, and small budgets")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    chosen = [problem for problem in problems() if not given.quick or problem.name in _QUICK]
    evaluations, starts, instances = (300, 2, 1) if given.quick else (10_000, 10, 10)
    sizes = [20, 40] if given.quick else [50, 100, 200, 500, 1000, 2000]

    workers = 1 if given.quick else torch.get_num_threads()
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), scores.prepare) as pool:
        pending = [pool.submit(scores.row, problem, evaluations, starts) for problem in chosen]
        timings = {
            method: pool.submit(scores.times_by_size, method, sizes, evaluations)
            for method in ("NM", "MS2", "AD2", "default")
        }
        kinds = _CLAIMS[-1:] if given.quick else _CLAIMS
        claims = [pool.submit(scores.main_claim, instances, *kind) for kind in kinds]
        histories = pool.submit(figures.histories)
        rows = []
        for task in pending:
            rows.append(row := task.result())
            print(f"{row['name']}: {sum(row[m]['seconds'] for m in METHODS):.0f} s", flush=True)
            (given.output / "results.json").write_text(json.dumps(rows, indent=1))

    text = tables(rows, [claim.result() for claim in claims])
    (given.output / "tables.md").write_text(text, encoding="utf-8")
    drawn = (
        histories.result(),
        figures.point_sets(),
        figures.accuracy_against_time(rows),
        figures.time_against_size({method: task.result() for method, task in timings.items()}),
    )
    for number, figure in enumerate(drawn, 1):
        figure.savefig(given.output / f"figure-{number}.png", dpi=100)

    # TF3 has no exact fit at rank 16, so there is no minimum to reach.
    missed = [row["name"] for row in rows if not row["reached"] and row["name"] != "TF3 (16)"]
    print(f"\n{text}\nWritten to {given.output}.")
    print(
        f"The default missed the paper's AD2 on: {missed}"
        if missed
        else "The default reached the paper's AD2 on every row that has a minimum."
    )
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
