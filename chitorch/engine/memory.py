"""Estimates of the free memory, and of how many runs fit in it."""

import math
import os
from pathlib import Path

import torch

from chitorch import system
from chitorch.engine.runner import Job
from chitorch.errors import TooLargeError
from chitorch.problems import Problem

_SHARE = 0.5  # of the free memory, since the estimates leave out the allocator's waste
_LEAST_LEFT = 0.2  # of a GPU, by the data: its estimate is a bound, and a batch can still halve
_RECORD_BYTES = 4096  # of a run on the host, apart from its point: history, sketch, objects
_ALWAYS_FREE = 2**20  # on the host: Python itself takes memory in pieces of this size


def free_bytes(device: torch.device) -> float:
    """Return what torch can still allocate on a GPU, or what the host's limits leave."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(_system_free(), _container_free())


def free_for(need: float, device: torch.device) -> float:
    """Return `free_bytes`, or a lower bound on it if `need` is tiny.

    Asking the system would cost a small fit as much as a round does.
    """
    plenty = device.type == "cpu" and need <= _SHARE * _ALWAYS_FREE
    return _ALWAYS_FREE if plenty else free_bytes(device)


def run_bytes(job: Job) -> int:
    """Return the memory that one run needs while it advances."""
    return max(solver.footprint(job.problem) for solver in job.solvers)


def peak_bytes(job: Job, runs: int) -> float:
    """Return a bound on the GPU memory of a whole search with this many runs at once."""
    shared, per_run = _data_bytes(job, runs)
    return shared + runs * (run_bytes(job) + per_run) / _SHARE


def _data_bytes(job: Job, runs: int = 0) -> tuple[float, float]:
    """Return what the data takes on a GPU: for this many runs together, and further for each."""
    data, replicates = job.problem.gpu_bytes(job.solvers[0].dtype), job.replicates
    resampling = data.resampling if replicates and replicates.resamples else 0
    copy = data.per_copy if replicates and replicates.holds_copies(job.problem) else 0
    return data.shared + resampling + data.chunks(runs), data.per_run + copy


def capacity(job: Job, device: torch.device, free: float | None = None) -> int:
    """Return how many runs can advance together, or raise an error if not even one can."""
    free, need = free_bytes(device) if free is None else free, float(run_bytes(job))
    if need > free:
        raise too_large(job, device, free)
    if device.type != "cpu":
        shared, per_run = _data_bytes(job)
        free, need = max(free - shared, _LEAST_LEFT * free), need + per_run
    fitting = max(1, int(_SHARE * free // need))
    return min(fitting, job.replicates.width(job.problem, device)) if job.replicates else fitting


def too_large(job: Job, device: torch.device, free: float | None = None) -> TooLargeError:
    """Return the error for a problem of which one run does not fit in memory."""
    free = free_bytes(device) if free is None else free
    advice = job.problem.how_to_shrink + "; or use device='cpu'" * (device.type != "cpu")
    return TooLargeError(
        f"one run needs about {_readable(run_bytes(job))} of memory, and {_readable(free)} is free "
        f"on {device}: {advice}"
    )


def data_too_large(job: Job, device: torch.device, free: float) -> TooLargeError:
    """Return the error for an X that does not fit on the device."""
    return TooLargeError(
        f"X does not fit in the {_readable(free)} of memory free on {device}, and the search may "
        f"need {_readable(peak_bytes(job, 1))}: pass it as a Dask array, or use device='cpu'"
    )


def check_records(problem: Problem, n_runs: int) -> None:
    """Refuse a search if the host cannot hold the states and solutions of all its runs."""
    each = 16 * math.prod(problem.shape) + _RECORD_BYTES
    if n_runs * each > (free := free_for(n_runs * each, torch.device("cpu"))):
        raise TooLargeError(
            f"n_init={n_runs} runs of this rank and size need about {_readable(n_runs * each)} of "
            f"memory for their results, and {_readable(free)} is free: lower n_init or the rank"
        )


def check_unknowns(size: int) -> None:
    """Refuse a general problem whose JᵀJ cannot fit, before its function is ever called."""
    if (need := 8 * size * size) > (free := free_bytes(torch.device("cpu"))):
        raise TooLargeError(
            f"size={size} needs more than {_readable(need)} of memory for one run, and "
            f"{_readable(free)} is free"
        )


def _system_free() -> float:
    """Return the bytes that the operating system has available."""
    available = _field(Path("/proc/meminfo"), "MemAvailable:")
    if available is not None:
        return 1024 * available
    try:  # macOS tells only the total
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, ValueError):  # Windows: guess, and halve the batch if that was wrong
        return 2.0**35


def _container_free() -> float:
    """Return the tightest cgroup limit on this process, less what cannot be reclaimed."""
    free = math.inf
    for folder, unified in system.cgroups("memory"):
        names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        names = ("memory.max", "memory.current", "inactive_file") if unified else names
        if (limit := system.read(folder / names[0]).strip()).isdigit():
            cache = _field(folder / "memory.stat", names[2]) or 0
            free = min(free, int(limit) - int(system.read(folder / names[1]) or 0) + cache)
    return free


def _field(path: Path, name: str) -> int | None:
    """Return the number after `name` in a file of lines "name number", if it is there."""
    rows = (line.split() for line in system.read(path).splitlines())
    return next((int(row[1]) for row in rows if row[0] == name), None)


def _readable(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**power:.3g} {'MGTP'[power - 2]}B"
