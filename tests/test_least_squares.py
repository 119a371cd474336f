import numpy as np
import pytest
import scipy.optimize
import torch

import chitorch

TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)
VALUES = 2 * torch.exp(-0.7 * TIMES) + 0.05 * torch.sin(9 * TIMES)
A, B = (torch.tensor(np.random.default_rng(0).standard_normal(shape)) for shape in ((20, 6), 20))


def decay(x):
    return x[0] * torch.exp(-x[1] * TIMES) - VALUES


def branching(x):
    return decay(x) if x[0] > 0 else 2 * decay(x)


def through_numpy(x):
    return torch.from_numpy(decay(x).detach().numpy())


def half_hidden(x):
    return x[0] * torch.exp(-x[1].item() * TIMES) - VALUES


@pytest.mark.parametrize("residual", [decay, branching, through_numpy, half_hidden])
def test_curve_fit_agrees_with_scipy(residual):
    expected = scipy.optimize.least_squares(
        lambda x: decay(torch.tensor(x)).numpy(), [1, 1], xtol=1e-14
    )
    result = chitorch.least_squares(residual, 2, n_init=3, random_state=0)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-5)
    assert result.objective == pytest.approx(float(decay(result.x).square().sum()), rel=1e-12)
    assert result.factors is None and result.converged


def test_all_starts_share_each_call():
    calls = []
    options = {"random_state": 0, "discard": "none", "n_init": 200}
    result = chitorch.least_squares(lambda x: calls.append(1) or decay(x), 2, **options)
    assert len(calls) < result.n_iter / 5


def test_nonnegative_agrees_with_nnls():
    result = chitorch.least_squares(lambda x: A @ x - B, 6, nonnegative=True, random_state=0)
    expected, _ = scipy.optimize.nnls(A, B)
    assert (expected == 0).any()
    np.testing.assert_allclose(result.x, expected, atol=1e-9)


def test_the_best_of_many_minima():
    def wave(x):
        return torch.cat([torch.sin(25 * (x - 0.6)), x - 0.6])

    result = chitorch.least_squares(wave, 1, n_init=40, random_state=0)
    assert float(result.x) == pytest.approx(0.6)
    assert max(run.objective for run in result.runs) > 0.01


def test_unknowns_of_very_different_scale():
    result = chitorch.least_squares(
        lambda x: torch.stack([1e6 * (x[0] - 1e-3), 1e-6 * x[1] - 1, 1 + 0 * x[0]]), 2
    )
    np.testing.assert_allclose(result.x, [1e-3, 1e6], rtol=1e-5)


def test_the_functions_own_tensors_set_the_dtype_and_get_no_gradient():
    layer = A.float().requires_grad_()
    result = chitorch.least_squares(lambda x: layer @ x - B.float(), 6, random_state=0)
    assert result.x.dtype == torch.float32 and not result.x.requires_grad and layer.grad is None
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize("init", [[3.0, 1.0], np.array([3, 1]), [torch.tensor([3.0, 1.0])]])
def test_own_start(init):
    result = chitorch.least_squares(decay, 2, init=init, n_init=1, target=1e9)
    assert result.x.tolist() == [3, 1]


def test_starts_that_meet_nan_diverge_alone():
    def partly_defined(x):
        return torch.cat([torch.sqrt(x - 0.5) - 0.5, 1 + 0 * x])

    result = chitorch.least_squares(partly_defined, 1, random_state=0, discard="none")
    assert {run.status for run in result.runs} == {"diverged", "converged"}
    assert float(result.x) == pytest.approx(0.75)
    assert not any(np.isnan([run.objective, *run.history]).any() for run in result.runs)
    with pytest.raises(chitorch.DivergenceError, match="all 10 starts"):
        chitorch.least_squares(lambda x: torch.log(-x), 2)


def test_bad_input():
    for call, message in (
        (lambda: chitorch.least_squares(3, 2), "residual must be a function"),
        (lambda: chitorch.least_squares(lambda x: [1.0], 2), "residual must return"),
        (lambda: chitorch.least_squares(decay, 0), "size"),
        (lambda: chitorch.least_squares(decay, 10**9), "size"),
        (lambda: chitorch.least_squares(decay, 2, solver="anls"), "solver"),
        (lambda: chitorch.least_squares(decay, 2, l1=1), "l1"),
        (lambda: chitorch.least_squares(decay, 2, init=[1, 2, 3]), "init"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.raises(ZeroDivisionError):
        chitorch.least_squares(lambda x: 1 / 0, 2)
