"""Planted problems, and the objective and its gradient computed without chitorch."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorly

ROOT = Path(__file__).parent.parent

unconverged = pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
degenerate = pytest.mark.filterwarnings("ignore::chitorch.DegeneracyWarning")


def full(factors):
    return tensorly.cp_to_tensor((None, [np.asarray(factor, float) for factor in factors]))


def random_factors(shape, rank, seed=0, signed=False):
    generator = np.random.default_rng([seed, 99])
    return [generator.random((n, rank)) - 0.5 * signed for n in shape]


def planted(shape, rank, seed=0, noise=0.0, signed=False):
    """`noise` is relative to the norm of the signal."""
    X = full(random_factors(shape, rank, seed, signed))
    error = np.random.default_rng([seed, 98]).standard_normal(shape)
    return X + noise * np.linalg.norm(X) / np.linalg.norm(error) * error


def counts(rows, columns, rank, seed=0):
    """Poisson counts about skewed factors, about half of them zeros."""
    generator = np.random.default_rng([seed, 97])
    programs = generator.dirichlet([0.3] * columns, rank)
    return generator.poisson(generator.gamma(0.7, columns / 2, (rows, rank)) @ programs).astype(
        float
    )


def for_model(name, noise=0.1, seed=0):
    """Data on which the function of this name has one clear minimum at rank 2."""
    if name == "symnmf":
        W = random_factors([12], 2, seed)[0] ** 3
        error = np.random.default_rng(seed).random((12, 12))
        return W @ W.T + noise * (error + error.T) / 5
    shape = (12, 9) if name == "nmf" else (8, 7, 6)
    X = full([factor**3 for factor in random_factors(shape, 2, seed)])
    return X + noise * X.mean() * np.random.default_rng(seed).random(shape)


def objective(X, factors, mask=1.0, l1=0.0, l2=0.0):
    l1, l2 = (np.broadcast_to(weight, len(factors)) for weight in (l1, l2))
    paid = sum(
        a * np.abs(f).sum() + b * np.square(f).sum()
        for f, a, b in zip(factors, l1, l2, strict=True)
    )
    return np.sum(mask * np.where(mask, X - full(factors), 0) ** 2) + paid


def gradients(X, factors, mask=1.0):
    error = mask * np.where(mask, full(factors) - X, 0)
    mttkrp = tensorly.tenalg.unfolding_dot_khatri_rao
    return [2 * mttkrp(error, (None, factors), mode) for mode in range(len(factors))]


def violation(factor, gradient, nonnegative=True, l1=0.0):
    """How far the first-order conditions are from holding."""
    at_zero = np.maximum(-gradient - l1 if nonnegative else np.abs(gradient) - l1, 0)
    return np.where(factor == 0, at_zero, np.abs(gradient + l1 * np.sign(factor))).max()


def assert_stationary(X, factors, nonnegative=True, mask=1.0, tolerance=1e-5):
    scales = gradients(X, factors, mask), gradients(0 * np.nan_to_num(X), factors, mask)
    signs = np.broadcast_to(nonnegative, len(factors))
    for factor, gradient, size, sign in zip(factors, *scales, signs, strict=True):
        assert not sign or factor.min() >= 0
        assert violation(factor, gradient, sign) <= tolerance * np.abs(size).max()


def assert_same(a, b, tolerance=0.0):
    assert a.objective == pytest.approx(b.objective, rel=tolerance, abs=0)
    for x, y in zip(a.factors, b.factors, strict=True):
        np.testing.assert_allclose(x, y, rtol=0, atol=tolerance**0.5 * float(abs(y).max()))


def python(*arguments, check=True, cwd=ROOT / "tests", **variables):
    """Run a new interpreter, with these further environment variables."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {name: str(value) for name, value in variables.items()},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
