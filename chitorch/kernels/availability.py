"""The choice between the CPU and a GPU on which Triton may not work."""

from functools import cache

import torch

from chitorch import gpus
from chitorch.errors import is_out_of_memory
from chitorch.kernels import backend
from chitorch.kernels.interface.momentum import initial_momentum


def for_factorizing(device: torch.device) -> torch.device:
    """Return the default `device`, or the CPU with a warning if that is likely to be faster."""
    return gpus.unless(reason_to_avoid_gpu(device), device) if device.type == "cuda" else device


def reason_to_avoid_gpu(device: torch.device) -> str | None:
    """Return why the CPU is a better default than this GPU, or None.

    Without Triton an iteration takes thousands of launches, each of which costs the host more
    than the CPU's kernels need for the same work.
    """
    try:
        cause = _why_no_triton(device)
    except (MemoryError, RuntimeError):  # a full GPU says nothing about Triton, and may pass
        return None
    if cause is None and backend(device).NAME == "torch":
        cause = "one of its kernels has failed"
    return cause and (
        f"Triton cannot be used ({cause}), and without it a GPU is likely to be slower than the "
        "CPU. Triton needs Linux and a C compiler; device='cuda' uses the GPU as it is"
    )


@cache
def _why_no_triton(device: torch.device) -> str | None:
    """Launch a tiny kernel, and return the error if there is one.

    An import is no proof: Triton also needs a C compiler, Python's headers and a recent GPU.
    """
    try:
        from chitorch.kernels import cuda

        momentum = initial_momentum(1, device)
        cuda.adapt(momentum, momentum.new_zeros(1))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return f"{type(error).__name__}: {str(error).strip()[:200]}"
    return None
