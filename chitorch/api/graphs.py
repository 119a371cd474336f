"""`similarity`: from points to the similarity matrix that `symnmf` clusters."""

from typing import Any

import torch
from torch import Tensor

from chitorch.api import arrays
from chitorch.api.labels import Labelled
from chitorch.checks import positive_number
from chitorch.engine.runner import quiet_torch

_NEIGHBOUR = 7  # whose distance sets the default σ, as in Zelnik-Manor and Perona (2004)


def similarity(points: Any, sigma: float | None = None) -> Any:
    """Return the normalised Gaussian similarity matrix of points, for clustering by `symnmf`.

    With e_ij = exp(−‖p_i − p_j‖² / σ²), e_ii = 0 and d the row sums of e, the entries are e_ij /
    √(d_i d_j). They are formed from logarithms, so a far-away point gives no NaN.

    Args:
        points: `[n, features]`, dense or sparse, with n ≥ 2.
        sigma: the width σ. `None` is twice the median distance from a point to its seventh
            nearest neighbour (a nearer one if n < 70), not counting copies of the point.

    Returns:
        A dense symmetric `[n, n]` array, or a tensor if `points` is one.

    See also:
        `symnmf` factorizes this matrix. `chitorch.estimators.SymNMFClustering` goes from points
        to cluster labels in one step.

    References:
        - Ng, Jordan and Weiss (2002), "On spectral clustering: analysis and an algorithm".

    Examples:
        >>> import chitorch
        >>> chitorch.similarity([[0.0], [1.0]]).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    if sigma is not None:
        positive_number("sigma", sigma)
    home = points.device if isinstance(points, Tensor) else None
    with quiet_torch():
        points = Labelled.of("points", points).values
        distance, dtype = (_sparse_distance if arrays.is_sparse(points) else _distance)(points)
        log = distance.div_(sigma or _default_sigma(distance)).square_().clamp_(max=1e300).neg_()
        half_degree = log.fill_diagonal_(-torch.inf).logsumexp(1) / 2
        matrix = log.sub_(half_degree[:, None] + half_degree).exp_().to(dtype)
    return matrix.to(home) if home else matrix.cpu().numpy()


def _distance(points: Any) -> tuple[Tensor, torch.dtype]:
    """Return the float64 Euclidean distances between dense points, and the points' dtype."""
    given = arrays.dense("points", points)
    _check(tuple(given.shape), given)
    return _between_rows(given.double()), given.dtype


def _sparse_distance(points: Any) -> tuple[Tensor, torch.dtype]:
    """Return the float64 Euclidean distances between sparse points, and the points' dtype.

    The form ‖p‖² + ‖q‖² − 2⟨p, q⟩ keeps the points sparse, but cancels where they share an offset.
    Only a column that is mostly nonzero can hold one, so those columns are subtracted directly.
    """
    import scipy.sparse  # which is slow to import

    indices, values = arrays.coordinates("points", points)
    _check(tuple(points.shape), values)
    rows, columns = indices.cpu()
    _, columns, counts = columns.unique(return_inverse=True, return_counts=True)
    n = points.shape[0]
    entries = values.cpu().double().numpy(), (rows.numpy(), columns.numpy())
    used = scipy.sparse.csr_array(entries, shape=(n, len(counts)))
    full = counts.numpy() > n / 2
    rest = used[:, ~full]
    gram = torch.from_numpy((rest @ rest.T).toarray())
    squares = (gram.diagonal()[:, None] + gram.diagonal()).sub_(gram, alpha=2).clamp_(min=0)
    direct = _between_rows(torch.from_numpy(used[:, full].toarray()))
    return direct.hypot_(squares.sqrt_()), values.dtype


def _between_rows(points: Tensor) -> Tensor:
    """Return the distances between rows, from their differences so that nothing cancels."""
    return torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")


def _check(shape: tuple[int, ...], values: Tensor) -> None:
    if len(shape) != 2 or shape[0] < 2 or not shape[1]:
        raise ValueError(f"points must be [n, features] with n ≥ 2, not of shape {shape}")
    if not values.isfinite().all():
        raise ValueError("points has NaN or infinite entries")


def _default_sigma(distance: Tensor) -> float:
    """Return twice the median distance to the seventh neighbour, or 1 if that is zero."""
    neighbour = max(1, min(_NEIGHBOUR, len(distance) // 10))
    nearest = distance.masked_fill(distance == 0, torch.inf).topk(neighbour, largest=False).values
    radii = nearest.nan_to_num(posinf=0).amax(1)
    return 2 * float(radii.median()) or 1.0
