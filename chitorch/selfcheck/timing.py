"""The self-check's timings: batched against sequential starts, and a device against the CPU."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
import torch

import chitorch
from chitorch.selfcheck.cases import Fit, noisy

_SAME_FIT = 1e-2  # the devices solve their subproblems in different ways, and stop at different f


def batching(device: torch.device) -> None:
    """Print the time of one NMF with its starts in a batch, and one by one."""
    fit = partial(chitorch.nmf, noisy((300, 200), 8)[1], 8, n_init=64, discard="none", max_iter=50)
    fit = partial(fit, device=device, dtype="float64" if device.type == "cpu" else None)
    batched, sequential = _warm(fit).elapsed, _warm(partial(fit, batch_size=1)).elapsed
    print("NMF of 300×200 at rank 8, 64 starts, up to 50 iterations each")
    print(f"  batched {batched:.3f} s, sequential {sequential:.3f} s: {sequential / batched:.1f}×")


def against_cpu(device: torch.device) -> int:
    """Print a Markdown table, and return for how many jobs the device's fit is worse."""
    on_gpu, worse = device.type != "cpu", 0
    print("\nWhole calls with 32 starts and default options, without the time to compile:\n")
    header = ["job", "CPU, s", *[f"{device}, s", "speed-up", "f ÷ the CPU's"] * on_gpu]
    print(_row(header), _row(["---"] * len(header)), sep="\n")
    for name, fit in _jobs():
        host = _warm(partial(fit, n_init=32, device="cpu"))
        cells = [name, f"{host.elapsed:.2f}"]
        if on_gpu:
            gpu = _warm(partial(fit, n_init=32, device=device))
            ratio = gpu.objective / host.objective
            cells += f"{gpu.elapsed:.2f}", f"{host.elapsed / gpu.elapsed:.1f}×", f"{ratio:.6f}"
            worse += not ratio <= 1 + _SAME_FIT
        print(_row(cells), flush=True)
    print()
    return worse


def _jobs() -> Iterator[tuple[str, Fit]]:
    generator = np.random.default_rng(0)
    yield "nmf, 300×200, rank 8", partial(chitorch.nmf, noisy((300, 200), 8)[1], 8)
    large = noisy((5000, 2000), 16)[1]
    yield "nmf, 5000×2000, rank 16", partial(chitorch.nmf, large, 16)
    sparse = scipy.sparse.csr_array(large * (large > np.quantile(large, 0.95)))
    yield "nmf, its largest 5 % as sparse, rank 16", partial(chitorch.nmf, sparse, 16)
    cube = noisy((100, 100, 100), 10)[1]
    yield "cp, 100×100×100, rank 10", partial(chitorch.cp, cube, 10)
    gappy = np.where(generator.random(cube.shape) < 0.3, np.nan, cube)
    yield "ncp, the same with 30 % missing", partial(chitorch.ncp, gappy, 10)
    counts = generator.poisson(20 * noisy((96, 1000), 10)[0].to_tensor())
    yield "nmf, kl, 96×1000 counts, rank 10", partial(chitorch.nmf, counts, 10, loss="kl")


def _warm(fit: Fit) -> chitorch.Result:
    """Return the result of the second of two equal calls, which finds every kernel compiled."""
    fit(random_state=0)
    return fit(random_state=0)


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
