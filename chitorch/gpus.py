"""The test whether a GPU can be used, and the warnings when the CPU is used instead."""

import os
from functools import cache

import torch

from chitorch.errors import warn

CPU = torch.device("cpu")


def why_unusable(gpu: torch.device) -> str | None:
    """Return why this GPU cannot be used, or None if a tiny product runs on it.

    torch also lists a GPU that its build has no code for, and a parent's GPU in a forked child.
    """
    if not torch.cuda.is_available():
        return "this torch " + ("finds no GPU" if torch.version.cuda else "is a build without CUDA")
    if (gpu.index or 0) >= (count := torch.cuda.device_count()):
        return f"there are {count} GPUs"
    try:
        ones = torch.ones(2, 2, device=gpu)
        (ones @ ones).cpu()
    except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return None


def unless(reason: str | None, gpu: torch.device) -> torch.device:
    """Return the GPU, or the CPU if there is a `reason`. Each reason warns once in a process."""
    if reason is None:
        return gpu
    _warn_once(f"{gpu} is not used, and the work is done on the CPU: {reason}", os.getpid())
    return CPU


def warn_of_full(gpu: torch.device) -> None:
    """Warn that the work moves to the CPU because this GPU is out of memory."""
    warn(f"{gpu} has run out of memory, so the work is finished on the CPU", RuntimeWarning)


@cache
def _warn_once(message: str, process: int) -> None:
    warn(f"{message}. device='cpu' does the same without this warning", RuntimeWarning)
