"""Upper bounds on the bytes that the data takes on a GPU, in all the forms that a search needs."""

from typing import NamedTuple

import torch

from chitorch.data import Blocks, Data, Dense, Factored, Masked, Sparse, dense

_BLOCKS_AT_ONCE = 5  # in float64: one as it came, scaled, the last one, and two of errors
_BOTH = 4 + 8  # an entry in float32 and in float64
_PAIRS = 16 * 8  # the temporaries of a product with twice the digits
_LARGEST_CHUNK = 2**25


class GPUBytes(NamedTuple):
    """The bytes that a problem's data takes on a GPU.

    Attributes:
        shared: what does not depend on the number of runs.
        resampling: what is added to that while replicates are made.
        per_run: each run's block of a residual.
        per_copy: the entries of each run that has its own copy of them.
        chunk_per_run: each run's part of the chunks in which data without a dense form is summed.
    """

    shared: float = 0
    resampling: float = 0
    per_run: float = 0
    per_copy: float = 0
    chunk_per_run: float = 0

    def chunks(self, runs: int) -> float:
        """Return the bytes of the chunks that this many runs share."""
        return min(runs * self.chunk_per_run, _PAIRS * _LARGEST_CHUNK)


def estimate(data: Data, dtype: torch.dtype, rank: int, entrywise: bool) -> GPUBytes:
    """Return the bounds for a search that begins in `dtype`, under an `entrywise` loss or not."""
    if isinstance(data, Blocks) and not data.remote:  # which a GPU gets whole only if it has room
        data = next(data.boxed_blocks())[1]
    stored, by_rows = _stored(data), _by_rows(data) if entrywise else 0
    block, chunk = 2 * 8 * min(data.cost, dense.LEAST_ON_GPU), 0.0
    if isinstance(data, Sparse | Factored):
        rank = max(rank, len(data.factors[0]) if isinstance(data, Factored) else 0)
        block, chunk = 0, _PAIRS * rank * max(stored, rank * max(data.shape))
    shared = _held(data, dtype == torch.float32) + by_rows
    return GPUBytes(shared, 3 * _BOTH * stored, block, _BOTH * stored + 2 * by_rows, chunk)


def _held(data: Data, single: bool) -> float:
    """Return the bytes of the data itself, which is mostly in float32 if `single`."""
    if isinstance(data, Masked):
        return sum(_held(part, single) for part in {data.values, data.weights, data.weighted})
    if isinstance(data, Dense):
        block = max(min(data.cost, dense.LEAST_ON_GPU), data.cost / dense.BLOCKS_ON_GPU)
        each = _BOTH if data.cost <= dense.COPY_LIMIT else 4 if single else 8
        return each * data.cost + _BLOCKS_AT_ONCE * 8 * block
    if isinstance(data, Sparse):  # the coordinates, and the entries sorted for each mode
        return 4 * (len(data.shape) + 1) * (8 + _BOTH) * data.stored_count
    return 2 * _BOTH * data.cost if isinstance(data, Factored) else 0


def _by_rows(data: Data) -> float:
    """Return the bytes of the copy that an entrywise loss has for each mode, with its indices."""
    if not _stored(data):
        return 0
    modes, sparse = len(data.shape), isinstance(data, Sparse)
    places = sum(data.stored_count / (1 if sparse else n) for n in data.shape)
    return (modes + 1) * _BOTH * _stored(data) + 3 * 4 * modes * places


def _stored(data: Data) -> float:
    """Return the number of values and weights that are in memory."""
    if not isinstance(data, Dense | Masked | Sparse):
        return 0
    return data.stored_count * (1 if data.weights is None else 2)
