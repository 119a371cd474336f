"""The benchmark's results as tables and plots."""

from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tables import table

from benchmarks import attribution, cells, curves, defaults, release, sharing, small, special_paths

_SAME_F = 1 + 1e-4


def write(results: dict[str, Any], folder: Path) -> str:
    sections = [f"## {part}\n\n{_TABLES[part](value)}" for part, value in results.items()]
    text = "\n\n".join(sections) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    for part, draw in (
        ("peers", _draw_peers),
        ("batching", _draw_batching),
        ("defaults", defaults.draw),
    ):
        if part in results:
            draw(results[part]).savefig(folder / f"{part}.png", dpi=110)
    return text


def _listing(values: dict[str, Any]) -> str:
    rows = ((name, f"{v:.4g}" if isinstance(v, float) else v) for name, v in values.items())
    return table(["", "value"], rows)


def _records(rows: list[dict[str, Any]]) -> str:
    return table(list(rows[0]), [list(row.values()) for row in rows])


def _ratio(ours: dict[str, float], theirs: dict[str, float]) -> str:
    """A time counts only for an answer that is as good."""
    ratio = f"{theirs['seconds'] / ours['seconds']:.1f}×"
    return ratio if ours["f"] <= theirs["f"] * _SAME_F + 1e-9 else f"({ratio}, worse f)"


def _peers(rows: list[dict[str, Any]]) -> str:
    header = ["job", "peer", "peer, s", "ours, s", "speed-up", 'with `"none"`']
    header += ["µs per start and iteration, peer / ours", "one start", "our f / peer's − 1"]
    return table(
        header,
        [
            [
                row["job"],
                name + " (one seed)" * (peer["seeds"] == 1),
                f"{peer['seconds']:.3g}",
                f"{row['default']['seconds']:.3g}",
                _ratio(row["default"], peer),
                _ratio(row["none"], peer),
                f"{1e6 * peer['per_iteration']:.0f} / {1e6 * row['none']['per_iteration']:.0f}",
                f"{peer['single_seconds'] / row['single']['seconds']:.1f}×",
                f"{row['default']['f'] / peer['f'] - 1:.0e}",
            ]
            for row in rows
            for name, peer in row["peers"].items()
        ],
    )


def _memory(jobs: dict[str, Any]) -> str:
    rows = ([job, f"{s:.2g}", round(peak), round(own)] for job, (s, peak, own) in jobs.items())
    return table(["job", "seconds", "peak MB of the process", "of which X and the search"], rows)


def _batching(rows: list[dict[str, Any]]) -> str:
    header = ["problem", "starts", "rule", *(f"batch {size}" for size in rows[0]["batches"])]
    lines = []
    for row in rows:
        batches = row["batches"]
        texts = [f"{b['seconds']:.3g} s, {b['iterations']}, {b['f']:.7g}" for b in batches.values()]
        ratio = batches["1"]["seconds"] / batches["all"]["seconds"]
        lines.append([row["problem"], row["n_init"], row["discard"], *texts, f"{ratio:.1f}×"])
    return table([*header, "all against 1"], lines)


def _discarding(halves: dict[str, list[dict[str, Any]]]) -> str:
    def verdict(some: list[dict[str, Any]], rule: str) -> str:
        scores = [row[rule] for row in some]
        saved = np.exp(mean(np.log(s["all_iterations"] / s["iterations"]) for s in scores))
        return f"{100 * mean(s['kept'] for s in scores):.1f} %, {saved:.1f}×"

    tables = []
    for half, rows in halves.items():
        timed = [f"equal time: {rule}" for rule in rows[0]["equal_time"]]
        lines = [
            [row["problem"], verdict([row], "trend"), verdict([row], "paper")]
            + [f"{value:.0e}" if value > 0 else "0" for value in row["equal_time"].values()]
            for row in rows
        ]
        lines.append(
            ["**all**", verdict(rows, "trend"), verdict(rows, "paper"), *[""] * len(timed)]
        )
        header = [f"{half} problem", "trend: kept, saved", "paper: kept, saved", *timed]
        tables.append(table(header, lines))
    return "\n\n".join(tables)


def _counts(rows: list[dict[str, Any]]) -> str:
    answers = [
        [
            f"{row['job']}, {form}",
            f"{own['seconds']:.3g}",
            f"{own['f']:.2f}",
            f"{row['goal']}, {'met' if own['f'] <= row['goal'] else 'MISSED'}"
            if row["goal"]
            else "",
            "" if own["cosine"] is None else f"{own['cosine']:.3f}",
            f"{own['over arithmetic']:.1f}×",
            f"{row['peak MB']:.0f}" if "peak MB" in row else "",
        ]
        for row in rows
        for form, own in row["ours"].items()
    ]
    header = ["job", "ours, s", "f", "goal", "least cosine", "iteration / arithmetic", "peak MB"]
    races = [_count_race(row, name) for row in rows for name in row["peers"]]
    columns = ["job", "peer", "peer, s", "its f", "updates", "stopped by", "speed-up"]
    tables = [table(header, answers), table(columns, races)]
    if replays := [row["discarding"] for row in rows if "discarding" in row]:
        tables.append(_discarding({"KL": replays}))
    return "\n\n".join(tables)


def _count_race(row: dict[str, Any], name: str) -> list[object]:
    peer = row["peers"][name]
    timed, wanted = peer["starts"]
    ratios = ", ".join(
        "≥ " * peer["cut short"] + _ratio(own, peer) + f" {form}" * (len(row["ours"]) > 1)
        for form, own in row["ours"].items()
    )
    return [
        row["job"],
        name,
        f"{peer['seconds']:.3g}" + f" (scaled from {timed} of {wanted} starts)" * (timed != wanted),
        f"{peer['f']:.2f}",
        peer["updates"],
        ", ".join(peer["ends"]),
        "" if peer["failed"] else ratios,
    ]


def _replicates(rows: list[dict[str, Any]]) -> str:
    races = [
        [
            row["job"],
            row["answer"],
            f"{row['seconds']:.3g}",
            name,
            f"{seconds:.4g}",
            f"{seconds / row['seconds']:.1f}×",
        ]
        for row in rows
        for name, seconds in row["peers"].items()
    ]
    tables = [table(["job", "our answer", "ours, s", "peer", "peer, s", "speed-up"], races)]
    if peaks := [(n, round(peak)) for row in rows for n, peak in row.get("peak MB", {}).items()]:
        tables.append(table(["replicates", "peak MB of the process"], peaks))
    return "\n\n".join(tables)


def _scaling(found: dict[str, Any]) -> str:
    lines = [
        [name, *(f"{run['seconds']:.3g}" for run in runs.values()), _ratio(runs["2"], runs["1"])]
        for name, runs in found.items()
        if name != "round"
    ]
    header = ["search", "one worker, s", "two workers, s", "speed-up"]
    return f"{table(header, lines)}\n\n{_listing(found['round'])}"


def _matmul(rows: list[dict[str, Any]]) -> str:
    return table(
        ["product", "rank", "limit, s", "seconds (additions), by seed"],
        [
            [
                "⟨{},{},{}⟩".format(*row["shape"]),
                row["rank"],
                row["limit"],
                ", ".join(
                    t.get("failure") or f"{t['seconds']:.1f} ({t['additions']})"
                    for t in row["trials"]
                ),
            ]
            for row in rows
        ],
    )


def _clustering(found: dict[str, Any]) -> str:
    lines = []
    for row in found["scores"]:
        ours, theirs = row["ours"], row["theirs"]
        best = max(theirs, key=theirs.get)
        scores = [f"{score:z.2f}" for score in (ours, theirs[best], theirs["gamma=1"])]
        scores.append(f"{theirs['n_neighbors=10']:.2f}")
        lines.append(
            [row["data"], *scores, f"`{best}`", f"{round(ours, 2) - round(theirs[best], 2):+.2f}"]
        )
    header = ["data", "ours", "their best", "`gamma=1`", "`n_neighbors=10`"]
    scores_table = table([*header, "best setting", "ours − best"], lines)
    rows = (
        [name, f"{s:.2g}", round(peak), f"{ari:.2f}"]
        for name, (s, peak, ari) in found["large"].items()
    )
    return f"{scores_table}\n\n{table(['100 000 points', 'seconds', 'peak MB', 'index'], rows)}"


_TABLES: dict[str, Any] = {
    "machine": _listing,
    "defaults": defaults.table,
    "cells": cells.table,
    "release": release.table,
    "sharing": sharing.table,
    "small": small.table,
    "paths": special_paths.table,
    "peers": _peers,
    "counts": _counts,
    "overdispersion": _records,
    "parafac2": _records,
    "moves": lambda parts: "\n\n".join(_records(rows) for rows in parts if rows),
    "replicates": _replicates,
    "attribution": attribution.as_table,
    "curves": curves.as_table,
    "products": _listing,
    "memory": _memory,
    "batching": _batching,
    "discarding": _discarding,
    "scaling": _scaling,
    "matmul": _matmul,
    "clustering": _clustering,
    "ranks": _listing,
    "intervals": _listing,
    "constraints": _records,
}


def _draw_peers(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(8.5, 1.2 + 0.36 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for place, row in enumerate(rows):
        name, peer = min(row["peers"].items(), key=lambda item: item[1]["seconds"])
        times = row["default"]["seconds"], peer["seconds"]
        ax.plot(times, [place] * 2, color="#bbbbbb", zorder=1)
        ax.scatter(times[0], place, color="#d55e00", label=None if place else "chitorch")
        ax.scatter(times[1], place, color="#0072b2", label=None if place else "fastest peer")
        middle: dict[str, Any] = {"ha": "center", "va": "bottom", "fontsize": 9}
        ax.text(np.sqrt(np.prod(times)), place - 0.04, _ratio(row["default"], peer), **middle)
        ax.annotate(name, (times[1], place), (7, -3), textcoords="offset points", fontsize=8)
    ax.set_yticks(range(len(rows)), [row["job"] for row in rows], parse_math=False)
    ax.set(xscale="log", xlabel="seconds for the best of 16 starts", ylim=(len(rows) - 0.5, -0.8))
    ax.set_xlim(right=12 * ax.get_xlim()[1])
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _draw_batching(rows: list[dict[str, Any]]) -> Figure:
    shown = {row["problem"]: row for row in rows if row["n_init"] in (8, 32, 64)}
    figure = Figure(figsize=(3.2 * len(shown), 3.3), layout="constrained")
    for ax, row in zip(np.ravel(figure.subplots(1, len(shown))), shown.values(), strict=True):
        lowest = min(batch["f"] for batch in row["batches"].values())
        for size, batch in row["batches"].items():
            seconds, values = np.transpose(batch["trace"])
            ax.step(seconds, np.maximum(values / lowest - 1, 1e-7), where="post", label=size)
        ax.set(xscale="log", yscale="log", xlabel="seconds")
        ax.tick_params(which="minor", labelbottom=False)
        ax.set_title(f"{row['problem']}\n{row['n_init']} starts, {row['discard']}", fontsize=9)
    figure.axes[0].set_ylabel("best f / final f − 1")
    lines = figure.axes[0].lines
    figure.legend(handles=lines, title="batch_size", loc="outside right center", frameon=False)
    return figure
