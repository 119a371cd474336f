"""The self-check's cases: a call for every solver, loss and kind of data, with f in NumPy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse
import scipy.special
import tensorly
import torch

import chitorch

Fit = Callable[..., chitorch.Result]


def noisy(shape: tuple[int, ...], rank: int) -> tuple[tensorly.cp_tensor.CPTensor, np.ndarray]:
    """Return a model with well separated components, and its tensor with noise."""
    generator = np.random.default_rng(0)
    model = tensorly.cp_tensor.CPTensor(
        (np.ones(rank), [generator.random((n, rank)) ** 3 for n in shape])
    )
    X = tensorly.cp_to_tensor(model)
    return model, X + 0.1 * X.std() * generator.standard_normal(shape)


def _objective(X: np.ndarray, result: chitorch.Result, l1: float = 0) -> float:
    penalty = l1 * sum(np.abs(factor).sum() for factor in result.factors)
    return float(np.nansum((X - result.reconstruct()) ** 2) + penalty)


def _kl(X: np.ndarray, result: chitorch.Result) -> float:
    return float(np.nansum(scipy.special.kl_div(X, result.reconstruct())))


def _itakura_saito(X: np.ndarray, result: chitorch.Result) -> float:
    ratio = X / result.reconstruct()
    return float(np.nansum(ratio - np.log(ratio) - 1))


def _huber(X: np.ndarray, result: chitorch.Result, delta: float) -> float:
    return float(2 * scipy.special.huber(delta, X - result.reconstruct()).sum())


def cases() -> Iterator[tuple[str, Fit, Callable[[chitorch.Result], float]]]:
    """Yield each case's name, its call, and a function that computes its objective in NumPy."""
    (known, matrix), (model, cube) = noisy((40, 30), 3), noisy((12, 10, 8), 3)
    gappy = np.where(np.random.default_rng(1).random(cube.shape) < 0.3, np.nan, cube)
    thin, square = matrix * (matrix > 0.2), matrix.T @ matrix
    sparse = scipy.sparse.csr_array(thin)
    for solver in ("anls", "gcd", "lm"):
        for function, X in ((chitorch.nmf, matrix), (chitorch.cp, cube), (chitorch.symnmf, square)):
            call = partial(function, X, 2, solver=solver)
            yield f"{function.__name__}, {solver}", call, partial(_objective, X)
    yield "ncp, missing entries", partial(chitorch.ncp, gappy, 3), partial(_objective, gappy)
    yield "nmf, sparse", partial(chitorch.nmf, sparse, 2), partial(_objective, thin)
    yield "ncp, factored", partial(chitorch.ncp, model, 2), partial(_objective, model.to_tensor())
    yield "nmf, l1", partial(chitorch.nmf, matrix, 3, l1=0.05), partial(_objective, matrix, l1=0.05)
    counts = np.random.default_rng(2).poisson(20 * matrix.clip(0)).astype(float)
    for name, given in (("nmf, kl", counts), ("nmf, kl, sparse", scipy.sparse.csr_array(counts))):
        yield name, partial(chitorch.nmf, given, 3, loss="kl"), partial(_kl, counts)
    positive = np.abs(gappy) + 0.1
    call = partial(chitorch.ncp, positive, 1, loss="itakura-saito")
    yield "ncp, itakura-saito", call, partial(_itakura_saito, positive)
    call = partial(chitorch.cp, cube, 3, loss="huber", delta=0.02)
    yield "cp, huber", call, partial(_huber, cube, delta=0.02)
    call = partial(chitorch.nmf, matrix, 3, fixed={0: known.factors[0][:, :2]})
    yield "nmf, known components", call, partial(_objective, matrix)
    yield (
        "least_squares",
        partial(chitorch.least_squares, _decay, 2),
        lambda result: float(_decay(result.x.cpu().double()).square().sum()),
    )


def _decay(x: torch.Tensor) -> torch.Tensor:
    times = torch.linspace(0, 2, 20, dtype=x.dtype, device=x.device)
    return x[0] * torch.exp(-x[1] * times) - 1 / (1 + times)
