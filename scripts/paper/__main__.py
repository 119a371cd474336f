"""Regenerate Tables 1–4 and Figures 1–4 of the paper, from seeds."""

import argparse
import json
import math
import sys
import warnings
from pathlib import Path
from statistics import median
from typing import Any

import threadpoolctl
from tables import table

from paper import figures
from paper.methods import METHODS, run
from paper.problems import EPS, PUBLISHED, Problem, problems, product

_TITLES = {1: "NMF", 2: "symmetric NMF", 3: "nonnegative CP", 4: "matrix products"}
_QUICK = ("20×10 (5, 3)", "C1, n = 10", "10×5×15 (5, 5)", "TF3 (18)")
_FULL = -math.log10(EPS)


def measure(problem: Problem, evaluations: int, starts: int) -> dict[str, Any]:
    row: dict[str, Any] = {"table": problem.table, "name": problem.name, "limit": problem.limit}
    for method in METHODS:
        trial = run(problem, method, evaluations, starts)
        row[method] = {
            "lerr": problem.lerr(trial.factors),
            "iterations": trial.iterations,
            "seconds": trial.seconds,
            "degenerate": bool(trial.result and trial.result.degenerate),
        }
    goal = PUBLISHED[problem.name].split()[-1]
    row["reached"] = row["default"]["lerr"] >= min(
        _FULL if goal == "+" else float(goal), row["limit"]
    )
    print(f"{problem.name}: {sum(row[m]['seconds'] for m in METHODS):.0f} s", flush=True)
    return row


def _cell(found: dict[str, Any], limit: float, published: str | None) -> str:
    lerr = found["lerr"]
    text = "+" if lerr >= _FULL else f"{lerr:.1f}" + "ᴸ" * (lerr >= limit)
    text = f"**{text}**" + "ᴰ" * found["degenerate"] + (f" ({published})" if published else "")
    return f"{text}<br>{found['iterations']}<br>{found['seconds']:.2g} s"


def tables(rows: list[dict[str, Any]]) -> list[str]:
    sections = []
    for number, title in _TITLES.items():
        lines = []
        for row in (row for row in rows if row["table"] == number):
            published = dict(zip(METHODS, PUBLISHED[row["name"]].split(), strict=False))
            lines.append(
                [row["name"], *(_cell(row[m], row["limit"], published.get(m)) for m in METHODS)]
            )
        sections.append(f"### Table {number}: {title}\n\n{table(['problem', *METHODS], lines)}")
    return sections


def main_claim(instances: int) -> str:
    """Does AD reach MS's accuracy in fewer iterations? Five starts at ε₂, as in Figure 1."""
    lines = []
    for shape, made, rank in (((10, 5, 15), 5, 3), ((10, 20, 30), 8, 4), ((40, 30), 10, 5)):
        some = [product(shape, made, rank, seed) for seed in range(1, instances + 1)]
        pairs = [[run(problem, method, starts=5) for method in ("MS2", "AD2")] for problem in some]
        lerrs = [
            [p.lerr(trial.factors) for trial in pair] for p, pair in zip(some, pairs, strict=True)
        ]
        lines.append(
            [
                some[0].name,
                *(f"{median(pair[i].iterations for pair in pairs):.0f}" for i in (0, 1)),
                *(f"{median(pair[i] for pair in lerrs):.1f}" for i in (0, 1)),
                f"{sum(ad.iterations < ms.iterations for ms, ad in pairs)} of {instances}",
                f"{sum(ad >= ms - 1 for ms, ad in lerrs)} of {instances}",
            ]
        )
    header = ["problem", "MS2 iterations", "AD2 iterations", "MS2 lerr", "AD2 lerr"]
    return "### AD against MS\n\n" + table([*header, "AD has fewer", "AD within one digit"], lines)


def main() -> int:
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row a table, and small budgets")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    given = parser.parse_args()
    quick, evaluations = given.quick, 300 if given.quick else 10_000
    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(1, user_api="blas")  # SciPy's small products lose by threads
    given.output.mkdir(parents=True, exist_ok=True)

    chosen = [problem for problem in problems() if not quick or problem.name in _QUICK]
    for method in ("AD1", "default"):  # compiles
        run(chosen[0], method)
    rows = [measure(problem, evaluations, 2 if quick else 10) for problem in chosen]
    text = "\n\n".join([*tables(rows), main_claim(1 if quick else 10)]) + "\n"
    (given.output / "tables.md").write_text(text, encoding="utf-8")
    (given.output / "results.json").write_text(json.dumps(rows, indent=1))
    sizes = [20, 40] if quick else [50, 100, 200, 500, 1000, 2000]
    drawn = figures.histories(), figures.point_sets(), figures.accuracy_against_time(rows)
    for number, figure in enumerate([*drawn, figures.time_against_size(sizes, evaluations)], 1):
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
