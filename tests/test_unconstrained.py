import numpy as np
import pytest
import tensorly
import torch
from helpers import assert_stationary, degenerate, objective, planted, random_factors, unconverged

import chitorch
from chitorch.constraints import UNCONSTRAINED
from chitorch.data import dense_or_masked
from chitorch.problems import CP, Symmetric, factorization
from chitorch.solvers.lm import LevenbergMarquardt


def problem_of(X, rank, **more):
    data = dense_or_masked(torch.tensor(X))
    return CP.of(
        data, data.survey(), rank, [UNCONSTRAINED] * X.ndim, result_dtype=torch.float64, **more
    )


def test_a_matrix_gets_its_truncated_svd():
    X = np.random.default_rng(0).standard_normal((20, 15))
    tail = np.square(np.linalg.svd(X, compute_uv=False)[3:]).sum()
    result = chitorch.cp(X, 3, random_state=0)
    assert result.objective == pytest.approx(tail, rel=1e-9)


@pytest.mark.parametrize("solver", ["auto", "gcd", "lm"])
@pytest.mark.parametrize("modes", [[], [0, 2], [-2]])
def test_chosen_modes_are_nonnegative(solver, modes):
    signs = [m in modes or m - 3 in modes for m in range(3)]
    factors = [
        np.maximum(f**2 - 0.1, 0) if sign else f - 0.5
        for f, sign in zip(random_factors((9, 8, 7), 2), signs, strict=True)
    ]
    X = tensorly.cp_to_tensor((None, factors)) + 0.01 * planted((9, 8, 7), 9, signed=True)
    result = chitorch.cp(X, 2, nonnegative=modes, solver=solver, tol=1e-12, random_state=0)
    assert_stationary(X, result.factors, signs)


@pytest.mark.parametrize(("rank", "known"), [(4, 13344.63), (6, 10367.72)])
def test_covid_reaches_the_best_known_value(rank, known):
    X = tensorly.datasets.load_covid19_serology().tensor
    assert chitorch.cp(X, rank, n_init=32, random_state=0).objective <= known


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("kind", ["plain", "four modes", "ridge", "gaps", "symmetric"])
def test_the_normal_equations_match_autograd(kind, direct, monkeypatch):
    monkeypatch.setattr(factorization, "DIRECT_LIMIT", 1000 * direct)
    X = planted({"four modes": (3, 2, 4, 2), "symmetric": (4, 4)}.get(kind, (4, 3, 5)), 3)
    X = X + X.T if kind == "symmetric" else X
    if kind == "gaps":
        X[0, 1] = np.nan
    pair = problem_of(X, 2, l2=[0.3] * 3 if kind == "ridge" else ())
    problem = Symmetric.of(pair, "adaptive") if kind == "symmetric" else pair
    point = problem.starts(0, [0])

    def residual(x):
        factors = [x[0]] * 2 if kind == "symmetric" else [f[0] for f in pair.model.factors(x)]
        operands = [item for mode, f in enumerate(factors) for item in (f, [9, mode])]
        error = (torch.einsum(*operands, list(range(X.ndim))) - torch.tensor(X) / pair.scale)[
            ~np.isnan(X)
        ]
        return torch.cat([error, (pair.penalty.l2[0] if pair.penalty else 0) ** 0.5 * x.flatten()])

    J = torch.autograd.functional.jacobian(residual, point).flatten(1)
    model = problem.linearize(point)
    columns = [model.times(column[None])[0] for column in torch.eye(J.shape[1]).double()]
    torch.testing.assert_close(torch.stack(columns), J.T @ J)
    torch.testing.assert_close(model.gradient[0], J.T @ residual(point))


@pytest.mark.slow
@pytest.mark.parametrize("function", [chitorch.cp, chitorch.ncp])
def test_conjugate_gradients_solve_a_large_problem(function):
    X = planted((150, 140, 20), 4, signed=function is chitorch.cp)
    assert function(X, 4, solver="lm", n_init=2, random_state=0).relative_error < 1e-8


def test_a_failed_factorization_harms_no_other_run(monkeypatch):
    problem = problem_of(planted((5, 4, 3), 2), 2)
    solver = LevenbergMarquardt(problem)
    start = solver.start(problem.starts(0, range(3)))
    healthy, _ = solver.advance(start, 3)
    cholesky = torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda A: cholesky(A * torch.tensor([1, -1, 1]).view(3, 1, 1))
    )
    state, changes = solver.advance(start, 3)
    torch.testing.assert_close(state["point"][::2], healthy["point"][::2])
    assert torch.equal(state["point"][1], start["point"][1])
    assert state["damping"][1] > 10 * start["damping"][1]
    assert not changes[1].any() and state["promise"][1] > 0  # so the run is not taken for flat


@unconverged
@pytest.mark.parametrize("solver", ["auto", "anls", "lm"])
def test_a_border_tensor_is_degenerate(solver):
    a, b = np.eye(2)
    X = sum(np.einsum("i,j,k", *vectors) for vectors in ((a, a, b), (a, b, a), (b, a, a)))
    with pytest.warns(chitorch.DegeneracyWarning, match="Try a lower rank"):
        assert chitorch.cp(X, 2, solver=solver, max_iter=300, random_state=0).degenerate
    assert not chitorch.cp(X, 2, solver=solver, l2=1e-2, random_state=0).degenerate
    assert not chitorch.cp(X, 3, solver=solver, random_state=0).degenerate


@unconverged
@degenerate
@pytest.mark.parametrize(("rank", "exact"), [(16, False), (17, True)])
def test_the_triangular_product(rank, exact):
    T = chitorch.matmul.tensor(3, 3, 3, triangular=True)
    result = chitorch.cp(T, rank, random_state=0)
    assert result.degenerate != exact
    assert (objective(T, result.factors) < 1e-14) == exact


def test_close_but_bounded_components_are_not_degenerate():
    factors = [0.3 * f + f[:, :1] for f in random_factors((10, 9, 8), 3)]
    X = tensorly.cp_to_tensor((None, factors))
    assert not chitorch.cp(
        X + 1e-4 * planted(X.shape, 9, signed=True), 3, random_state=0
    ).degenerate
