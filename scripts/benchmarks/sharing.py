"""Default calls on a shared machine: beside a second process of ours, and beside a busy loop."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import tables

import chitorch
from benchmarks.datasets import shipped

CALLS, RANK, REPEATS = 8, 16, 5
_MOST_SECONDS = 60  # no repeat begins that is likely to end later

# Each prints a line when it is ready, and ends by itself if this process dies.
_TWIN = """
import sys, warnings
sys.path.insert(0, {scripts!r})
from benchmarks.sharing import calls
warnings.simplefilter("ignore")
print(calls({device!r}, count=1), flush=True)
for _ in sys.stdin:
    print(calls({device!r}), flush=True)
"""
_BUSY = """
import os, sys, threading
threading.Thread(target=lambda: (sys.stdin.read(), os._exit(0))).start()
print(0, flush=True)
while True:
    pass
"""


def calls(device: str, count: int = CALLS, rank: int = RANK, rows: int | None = None) -> float:
    """The seconds of so many default calls on the digits."""
    X, began = shipped("digits")[:rows], time.perf_counter()
    for seed in range(count):
        chitorch.nmf(X, rank, random_state=seed, device=device, progress=False)
    return time.perf_counter() - began


def measure(device: str, quick: bool) -> dict[str, list[float]]:
    """Each repeat's seconds. `quick` has no second process, whose imports alone take seconds."""
    if quick:
        few = partial(calls, device, count=1, rank=3, rows=100)
        few()
        return {"alone": [few()], "beside a busy loop": [_beside_a_busy_loop(few)]}
    deadline, work = time.perf_counter() + _MOST_SECONDS, partial(calls, device)
    found: dict[str, list[float]] = {"alone": [], "two processes": [], "beside a busy loop": []}
    work(count=1)
    with _process(_TWIN.format(scripts=str(Path(__file__).parents[1]), device=device)) as twin:
        for _ in range(REPEATS):
            found["alone"].append(work())
            print(file=twin.stdin, flush=True)
            found["two processes"].append(max(work(), _reply(twin)))
            found["beside a busy loop"].append(_beside_a_busy_loop(work))
            if time.perf_counter() + sum(map(median, found.values())) > deadline:
                break
    return found


def _beside_a_busy_loop(work: Callable[[], float]) -> float:
    with _process(_BUSY):
        return work()


@contextmanager
def _process(code: str) -> Iterator[subprocess.Popen[str]]:
    command, pipe = [sys.executable, "-c", code], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        try:
            _reply(process)
            yield process
        finally:
            process.kill()


def _reply(process: subprocess.Popen[str]) -> float:
    if not (process.stdout and (line := process.stdout.readline())):
        raise RuntimeError("the other process ended without a reply")
    return float(line)


def table(found: dict[str, Any]) -> str:
    """The ratios are to the median alone. Of two processes, the slower counts."""
    alone = median(found["alone"])
    rows = (
        [name, len(s), f"{median(s):.3g}", f"{median(s) / alone:.2f}×", f"{max(s) / alone:.2f}×"]
        for name, s in found.items()
    )
    return tables.table(["default calls", "repeats", "median, s", "median", "worst"], rows)
