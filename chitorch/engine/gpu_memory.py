"""Upper bounds on the bytes that the data takes on a GPU, in all the forms that a search needs."""

import torch

from chitorch.data import Data, Dense, Factored, Masked, Sparse, dense
from chitorch.engine.runner import Job
from chitorch.problems import CP

_BLOCKS_AT_ONCE = 5  # in float64: one as it came, scaled, the last one, and two of errors
_BOTH = 4 + 8  # an entry in float32 and in float64
_PAIRS = 16 * 8  # the temporaries of a product with twice the digits
_LARGEST_CHUNK = 2**25


def shared(job: Job) -> float:
    """What does not depend on the number of runs."""
    if (problem := job.problem.factorization) is None:
        return 0
    data, single = problem.data, job.solvers[0].dtype == torch.float32
    total = _held(data, single) + _by_rows(problem)
    if job.replicates and job.replicates.resamples:  # the squares, or the means, as they are made
        total += 3 * _BOTH * _stored(data)
    if problem.direct:  # one run's JᵀJ, toward an exact fit
        total += 8 * (
            problem.workspace(linearized=True) + 2 * data.cost * (data.weights is not None)
        )
    return total


def blocks_of_run(job: Job) -> float:
    """What each run adds to its solver's own: its part of a residual, and its replicate."""
    if (problem := job.problem.factorization) is None:
        return 0
    data = problem.data
    total = 0 if isinstance(data, Sparse | Factored) else 2 * 8 * min(data.cost, dense.LEAST_ON_GPU)
    if job.replicates and job.replicates.holds_copies(problem):
        total += _BOTH * _stored(data) + 2 * _by_rows(problem)
    return total


def chunks(job: Job, runs: int) -> float:
    """Data without a dense form is summed in chunks, which all the runs share."""
    problem = job.problem.factorization
    if problem is None or not isinstance(data := problem.data, Sparse | Factored):
        return 0
    rank = max(problem.model.rank, len(data.factors[0]) if isinstance(data, Factored) else 0)
    return _PAIRS * min(runs * rank * max(_stored(data), rank * max(data.shape)), _LARGEST_CHUNK)


def _held(data: Data, single: bool) -> float:
    if isinstance(data, Masked):
        return sum(_held(part, single) for part in {data.values, data.weights, data.weighted})
    if isinstance(data, Dense):
        block = max(min(data.cost, dense.LEAST_ON_GPU), data.cost / dense.BLOCKS_ON_GPU)
        each = _BOTH if data.cost <= dense.COPY_LIMIT else 4 if single else 8
        return each * data.cost + _BLOCKS_AT_ONCE * 8 * block
    if isinstance(data, Sparse):  # the coordinates, and the entries sorted for each mode
        return 4 * (len(data.shape) + 1) * (8 + _BOTH) * data.stored_count
    return 2 * _BOTH * data.cost if isinstance(data, Factored) else 0


def _by_rows(problem: CP) -> float:
    """A loss that visits each entry has a copy for each mode, with the entries' places."""
    data = problem.data
    if not (problem.entrywise and _stored(data)):
        return 0
    modes, sparse = len(data.shape), isinstance(data, Sparse)
    places = sum(data.stored_count / (1 if sparse else n) for n in data.shape)
    return (modes + 1) * _BOTH * _stored(data) + 3 * 4 * modes * places


def _stored(data: Data) -> float:
    """The values and weights that are in memory."""
    if not isinstance(data, Dense | Masked | Sparse):
        return 0
    return data.stored_count * (1 if data.weights is None else 2)
