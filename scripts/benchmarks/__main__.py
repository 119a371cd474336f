"""Measure chitorch against its peers and against itself. Run it with nothing else running."""

import argparse
import importlib.metadata
import json
import math
import os
import platform
import re
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import threadpoolctl
import torch

from benchmarks import (
    algorithms,
    attribution,
    batching,
    cells,
    clustering,
    constraints,
    counts,
    curves,
    defaults,
    discarding,
    footprint,
    intervals,
    moves,
    overdispersion,
    parafac2,
    race,
    ranks,
    release,
    replicates,
    report,
    scaling,
    sharing,
    small,
    special_paths,
)
from benchmarks.count_peers import MOST_SECONDS
from benchmarks.datasets import from_folder

_PARTS: dict[str, Callable[..., Any]] = {
    "products": race.against_products,
    "memory": footprint.measure,
    "batching": batching.measure,
    "discarding": discarding.measure,
    "scaling": scaling.measure,
    "matmul": algorithms.measure,
    "clustering": clustering.measure,
    "ranks": ranks.measure,
    "intervals": intervals.measure,
    "sharing": sharing.measure,
    "small": small.measure,
    "paths": special_paths.measure,
    "constraints": constraints.measure,
}
_ALL = ["peers", "defaults", "counts", "overdispersion", "moves", "replicates", "curves", *_PARTS]
_ALL += ["attribution", "parafac2", "cells"]
_PACKAGES = "chitorch torch numpy scipy numba scikit-learn tensorly tensortools pyttb dask anndata"


def machine(device: str) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    blas = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "device": torch.cuda.get_device_name(device) if device.startswith("cuda") else device,
        "threads": torch.get_num_threads(),
        "torch BLAS": blas and blas[1],
        "peers' BLAS": sorted(
            {f"{p['internal_api']} {p['version']} {p.get('architecture', '')}" for p in pools}
        ),
        "python": platform.python_version(),
    } | {name: importlib.metadata.version(name) for name in _PACKAGES.split()}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    add = parser.add_argument
    add("data", nargs="?", type=Path, help="a folder of .npz files: sparse, or with an array X")
    add("--rank", type=int, default=5, help="for the folder's data sets (default 5)")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    add("--quick", action="store_true", help="small problems, to see that it works")
    add(
        "--only",
        nargs="+",
        choices=[*_ALL, "release"],
        default=_ALL,
        help="default: all but release",
    )
    add("--jobs", nargs="+", metavar="NAME", help="only these rows of the parts with named jobs")
    add("--patience", type=float, default=math.inf, help="a peer slower than this gets one seed")
    add("--peer-starts", type=int, default=1, help="in counts, parafac2: how many are timed")
    add(
        "--peer-limit",
        type=float,
        default=MOST_SECONDS,
        help="in counts: seconds for a peer's start. Under 300, ratios are lower bounds",
    )
    add("--cells", type=int, help=f"in cells: the size of the atlas (default {cells.CELLS})")
    add("--cells-rank", type=int, help=f"in cells: the rank for the atlas (default {cells.RANK})")
    add("--revision", default=release.LAST, help="in release: the git revision to compare with")
    add("--output", type=Path, default=Path("output/benchmark"))
    given = parser.parse_args()
    if given.data and not given.data.is_dir():
        parser.error(f"{given.data} is not a folder")
    if given.peer_starts < 1 or not given.peer_limit > 0:
        parser.error("--peer-starts and --peer-limit must be positive")
    if any(number is not None and number < 1 for number in (given.cells, given.cells_rank)):
        parser.error("--cells and --cells-rank must be positive")

    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(torch.get_num_threads(), user_api="blas")
    given.output.mkdir(parents=True, exist_ok=True)
    results: dict[str, Any] = {"machine": machine(given.device)}

    def keep(part: str, value: Any) -> None:
        results[part] = value
        (given.output / "results.json").write_text(json.dumps(results, indent=1))
        print(f"measured: {part}", flush=True)

    def keep_each(part: str, rows: Iterable[Any], table: Callable[[list[Any]], str]) -> None:
        for row in rows:
            keep(part, [*results.get(part, []), row])
            print(table([row]), flush=True)

    if "peers" in given.only:
        jobs = race.quick_jobs() if given.quick else race.jobs(from_folder(given.data), given.rank)
        for job in (job for job in jobs if not given.jobs or job.name in given.jobs):
            row = race.measure(job, given.device, range(1 if given.quick else 3), given.patience)
            keep("peers", [*results.get("peers", []), row])
    if "counts" in given.only:
        for task in counts.jobs(given.data, given.jobs, given.quick):
            row = counts.measure(task, given.device, given.peer_starts, given.peer_limit)
            keep("counts", [*results.get("counts", []), row])
    if "overdispersion" in given.only:
        keep("overdispersion", overdispersion.measure(given.data, given.device, given.quick))
    if "moves" in given.only:
        keep("moves", moves.measure(given.data, given.jobs, given.device, given.quick))
    if "replicates" in given.only:
        for row in replicates.measure(given.data, given.jobs, given.device, given.quick):
            keep("replicates", [*results.get("replicates", []), row])
    if "defaults" in given.only:
        for row in defaults.measure(given.data, given.jobs, given.device, given.quick):
            keep("defaults", [*results.get("defaults", []), row])
    if "attribution" in given.only:
        keep("attribution", attribution.measure(given.data, given.device, given.quick))
    if "parafac2" in given.only:
        rows = parafac2.measure(
            given.data, given.jobs, given.device, given.peer_starts, given.quick
        )
        keep("parafac2", list(rows))
    if "curves" in given.only:
        keep("curves", curves.measure(given.data, given.quick))
    common = given.data, given.jobs, given.device, given.quick
    if "cells" in given.only:
        rows = cells.measure(*common, given.output / "cells", given.cells, given.cells_rank)
        keep_each("cells", rows, cells.table)
    if "release" in given.only:
        keep_each("release", release.measure(*common, given.revision), release.table)
    parts: dict[str, Callable[..., Any]] = _PARTS | {
        "memory": partial(footprint.measure, words=given.jobs),
        "discarding": partial(discarding.measure, folder=given.data),
        "paths": partial(special_paths.measure, names=given.jobs),
    }
    for part in parts:
        if part in given.only:
            keep(part, parts[part](given.device, given.quick))
    print(report.write(results, given.output))


if __name__ == "__main__":
    main()
