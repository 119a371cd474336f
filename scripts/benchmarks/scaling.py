"""Starts spread over Dask workers: the speed-up, and the bytes that a round moves."""

import time
from collections import defaultdict
from itertools import product
from typing import Any
from unittest import mock

import dask
import numpy as np
from distributed import Client, LocalCluster

import chitorch
from benchmarks.datasets import shipped

STARTS = 32
_SEARCHES: dict[str, dict[str, Any]] = {
    "default options": {},
    "no discarding, 100 iterations": {"discard": "none", "max_iter": 100},
}
# With a worker on every core, Dask's sampling profiler takes its time from them.
_QUIET = {"distributed.worker.profile.enabled": False}


def _cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )


def measure(device: str, quick: bool) -> dict[str, Any]:
    """Single-threaded workers on the Pines cube at rank 10: medians over seeds, taken in turns."""
    X = shipped("Pines slice" if quick else "Pines cube")
    searches = {"20 iterations": {"max_iter": 20}} if quick else _SEARCHES
    seeds = range(1 if quick else 3)
    trials: defaultdict[tuple[str, int], list[tuple[float, float]]] = defaultdict(list)
    found: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    for seed, workers in product(seeds, (1, 2)):
        with dask.config.set(_QUIET), _cluster(workers) as cluster, Client(cluster) as client:
            shared: dict[str, Any] = {"client": client, "device": device, "random_state": seed}
            chitorch.ncp(X, 10, n_init=2, max_iter=1, **shared)
            for name, options in searches.items():
                result = chitorch.ncp(X, 10, n_init=STARTS, **shared, **options)
                trials[name, workers].append((result.elapsed, result.objective))
            if (seed, workers) == (0, 2):
                found["round"] = _round_costs(client, device)
    for (name, workers), pairs in trials.items():
        seconds, f = np.median(pairs, 0).tolist()
        found[name][str(workers)] = {"seconds": seconds, "f": f, "trials": pairs}
    return found


def _round_costs(client: Client, device: str) -> dict[str, float]:
    """On a problem so small that a round is all overhead, with every run open throughout."""
    X, sizes, stamps = np.random.default_rng(0).random((12, 12, 12)), [], []
    gather = client.gather

    def weigh(futures: Any, **options: Any) -> Any:
        replies = gather(futures, **options)
        reports = [vars(reply) for reply in replies if hasattr(reply, "sketch")]
        sizes.append(sum(array.nbytes for report in reports for array in report.values()))
        return replies

    def count(state: chitorch.SearchState) -> bool:
        stamps.append((time.perf_counter(), len(state.advanced), sizes[-1], _loopback_bytes()))
        return state.round == 12

    with mock.patch.object(client, "gather", weigh):
        costs = {}
        for starts in (8, 256):
            stamps.clear()
            options: dict[str, Any] = {"n_init": starts, "segment": 1, "tol": 0, "random_state": 0}
            chitorch.ncp(X, 4, client=client, device=device, callback=count, **options)
            seconds, runs, replies, wire = np.array(stamps[1:10]).T
            assert (runs == starts).all()
            costs[f"reply bytes, {starts} runs"] = float(replies.mean())
            costs[f"wire bytes, {starts} runs"] = float(np.median(np.diff(wire)))
            costs[f"seconds, {starts} runs"] = float(np.median(np.diff(seconds)))
        return costs


def _loopback_bytes() -> int:
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return int(sum(nic.bytes_sent for name, nic in counters.items() if name.startswith("lo")))
