"""The factor match score of two models, and the consensus clustering of a search."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.host_factors import axes_of, factors_of, split_weights
from chitorch.api import slices
from chitorch.api.factors import mode_number
from chitorch.errors import warn
from chitorch.result import Matrix, Result, Run, Status
from chitorch.result.values import starts_of

_NEGLIGIBLE = 0.025  # a change in the cophenetic correlation, and in the mean entry of the matrix


def match_score(a: object, b: object, *, weights: bool = True) -> float:
    """Return the factor match score of two models: 1 if they are the same, 0 if unrelated.

    Components are paired so as to maximise the sum of their scores. A pair's score is the product
    of the cosines between its columns, or 0 if that is negative. So the order of the components,
    the way their scale is shared among the modes, and signs that flip in pairs do not matter.
    Zero components are ignored, and one that finds no partner scores 0.

    Args:
        a: a `Result`, one of its `runs`, a tensorly `CPTensor`, or a list of factors. Of a
            PARAFAC2 model, ours or tensorly's, all slices' profiles together count as mode 1.
        b: another, of the same shape and of any rank.
        weights: also multiply each pair's score by the ratio of the smaller norm to the larger.

    See Also:
        `bootstrap`: how well each component is matched in fits to resampled data.

    References:
        Acar, Dunlavy, Kolda and Mørup (2011). Scalable tensor factorizations for incomplete
        data. Chemometrics and Intelligent Laboratory Systems 106(1).

    Examples:
        >>> import chitorch, numpy
        >>> A, B = numpy.eye(3)[:, :2], numpy.array([[1.0, 0], [1, 2]])
        >>> shuffled = (None, [-2 * A[:, ::-1], B[:, ::-1] / -2])
        >>> round(chitorch.match_score((None, [A, B]), shuffled), 9)
        1.0
    """
    from scipy.optimize import linear_sum_assignment  # SciPy's larger parts are slow to import

    if slices.is_model(a) or slices.is_model(b):
        models = _with_profiles("a", a, None), _with_profiles("b", b, getattr(a, "axes", None))
    else:
        models = factors_of("a", a), factors_of("b", b, axes_of("a", a), "a")
    (u, left), (v, right) = map(split_weights, models)
    shapes = [tuple(len(factor) for factor in factors) for factors in (left, right)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a and b must be models of the same shape, not {shapes[0]} and {shapes[1]}"
        )
    scores = np.prod([x.T @ y for x, y in zip(left, right, strict=True)], axis=0)
    scores, u, v = scores[u > 0][:, v > 0].clip(0, 1), u[u > 0], v[v > 0]
    if not len(u) and not len(v):
        return 1.0
    if weights:
        scores *= np.minimum.outer(u, v) / np.maximum.outer(u, v)
    return float(scores[linear_sum_assignment(scores, maximize=True)].sum() / max(scores.shape))


def _with_profiles(name: str, model: object, axes: Any) -> list[Matrix]:
    """Return A, the stacked profiles and C of a PARAFAC2 model, whose B is not unique.

    A sign may be in an amount or in its profile, and is put in the latter.
    """
    A, _, C, *profiles = slices.parts_of(name, model, axes)
    signed = [own * np.sign(amounts) for own, amounts in zip(profiles, A, strict=True)]
    return [np.abs(A), np.vstack(signed), C]


class Consensus(NamedTuple):
    """How consistently the runs of a search cluster the rows of one mode.

    Attributes:
        matrix: `[n, n]`, the fraction of runs that put two rows in the same cluster.
        cophenetic: the correlation between 1 − `matrix` and the distances in its average-linkage
            tree. It is 1 when all runs agree.

    See Also:
        `consensus`: makes one, and has an example.
    """

    matrix: NDArray[np.float64]
    cophenetic: float


def consensus(result: Result, mode: int = 0) -> Consensus:
    """Return how often the finished runs of a search put each pair of rows in one cluster.

    In each run, a row belongs to the component in which it is largest, the other modes having
    unit columns. A row of zeros belongs to none, and is left out of `cophenetic`. A duplicate
    counts as the run that it duplicates. Discarded runs do not count, so search with
    `discard="none"` to see the poorer minima too. It warns if the runs that do not count would
    have changed the answer, as they stood, or if there was nothing to disagree on.

    Args:
        result: the result of a factorization.
        mode: the mode whose rows are clustered. 0 is the rows of X, and 1 its columns.

    Returns:
        The `[n, n]` consensus matrix and its cophenetic correlation.

    See Also:
        `chitorch.plot.consensus`: draws the matrix.

    References:
        Brunet, Tamayo, Golub and Mesirov (2004). Metagenes and molecular pattern discovery
        using matrix factorization. PNAS 101(12).

    Examples:
        >>> import chitorch, numpy
        >>> X = numpy.kron(numpy.eye(2), numpy.ones((4, 3))) + 0.1 * numpy.eye(8, 6)
        >>> result = chitorch.nmf(X, 2, n_init=4, discard="none", random_state=0)
        >>> chitorch.consensus(result).matrix[0].tolist()
        [1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0]
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    factors = factors_of("result", result)
    mode = mode_number("mode", mode, len(factors))
    if result.profiles and mode == 1:
        raise ValueError("mode 1 of parafac2 has no rows that the slices share: use mode 0 or 2")
    counts = Counter(end for end in map(result.original, starts_of(result)) if end.finished)
    if not counts:
        raise ValueError(f"result has no run that was finished: {_how_to_finish_runs(result)}")
    n, placed = len(factors[mode]), np.flatnonzero(factors[mode].any(1))
    found = _consensus_of(counts, mode, placed)
    if caveat := _caveat(result, counts, found, mode, placed):
        warn(f"this consensus may overstate the agreement: {caveat}", UserWarning)
    if len(placed) == n:
        return found
    matrix = np.eye(n)
    matrix[np.ix_(placed, placed)] = found.matrix
    return Consensus(matrix, found.cophenetic)


def _caveat(
    result: Result, counts: Counter[Run], found: Consensus, mode: int, rows: NDArray[np.intp]
) -> str | None:
    """Return a reason why `found` may overstate the agreement, or None."""
    starts = Counter(run for run in starts_of(result) if run.status != Status.DIVERGED)
    if len(starts) == 1:
        return "there was one start, which agrees with itself. Raise n_init"
    if found.matrix.min(initial=1) == 1:
        return "every run puts all rows in one cluster"
    firsts = [run.history[0] if run.n_iter else run.objective for run in starts]
    if np.allclose(firsts, firsts[0], rtol=1e-6, atol=0):
        return "all starts were the same after one iteration. Leave out init, or vary it"
    if counts == starts:
        return None
    everyone = _consensus_of(starts, mode, rows)
    shifts = everyone.cophenetic - found.cophenetic, np.abs(everyone.matrix - found.matrix).mean()
    if counts.total() > 1 and np.abs(shifts).max() <= _NEGLIGIBLE:
        return None
    return (
        f"only {len(counts)} of {len(starts_of(result))} runs were finished, and the others may "
        f"cluster the rows differently. To hear them all, {_how_to_finish_runs(result)}"
    )


def _how_to_finish_runs(result: Result) -> str:
    """Return advice on the options with which more runs would finish."""
    statuses = {run.status for run in starts_of(result)}
    if Status.TARGET in statuses:
        return "search with discard='none' and target=0"
    if Status.STOPPED in statuses:
        return "search with discard='none', and without time_limit or max_total_iter"
    return "search with discard='none'"


def _consensus_of(counts: Counter[Run], mode: int, rows: NDArray[np.intp]) -> Consensus:
    """Return the consensus on `rows` of the runs, each weighted by its count."""
    from scipy.cluster.hierarchy import cophenet
    from scipy.spatial.distance import squareform

    matrix: Any = 0
    for run, count in counts.items():
        norms, factors = split_weights(factors_of("result", run))
        cluster = np.abs(factors[mode][rows] * norms).argmax(1)
        matrix += count * (cluster[:, None] == cluster)
    matrix = matrix / counts.total()
    distances = squareform(1 - matrix, checks=False)
    if not len(distances) or np.ptp(distances) == 0:
        return Consensus(matrix, 1.0)
    return Consensus(matrix, float(cophenet(average_linkage(matrix), distances)[0]))


def average_linkage(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the average-linkage tree of a consensus matrix, in SciPy's form."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    return np.asarray(linkage(squareform(1 - matrix, checks=False), "average"))
