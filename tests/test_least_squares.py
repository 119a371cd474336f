import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import chitorch

TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)
VALUES = 2 * torch.exp(-0.7 * TIMES) + 0.05 * torch.sin(9 * TIMES)
A, B = (torch.tensor(np.random.default_rng(0).standard_normal(shape)) for shape in ((20, 6), 20))
FEW = {"n_init": 3, "random_state": 0}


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


def test_a_parameter_that_is_rightly_zero_has_converged_from_a_tiny_start():
    expected, _ = scipy.optimize.nnls(A, B)
    init = np.where(expected == 0, 1e-15, expected / 1e4)
    assert chitorch.least_squares(lambda x: A @ x - B, 6, True, init=init, n_init=1).converged


def test_no_blind_start_is_too_small_to_move():
    options = {"n_init": 60, "random_state": 0, "discard": "none"}
    result = chitorch.least_squares(lambda x: A @ x - B, 6, **options)
    assert result.n_reached == len(result.runs)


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

    result = chitorch.least_squares(partly_defined, 1, init=[0.1], random_state=0, discard="none")
    assert {run.status for run in result.runs} == {"diverged", "converged"}
    assert float(result.x) == pytest.approx(0.75)
    assert not any(np.isnan([run.objective, *run.history]).any() for run in result.runs)
    with pytest.raises(chitorch.DivergenceError, match="all 10 starts"):
        chitorch.least_squares(lambda x: torch.log(-1 - x**2), 2)


def numpy_decay(x):
    return np.polyval([x[0]], 0) * np.exp(-np.outer(TIMES, x[1:]) @ [1]) - VALUES.numpy()


@pytest.mark.parametrize("residual", [decay, numpy_decay])
def test_standard_errors_are_those_of_curve_fit_and_are_saved(residual, tmp_path):
    x, covariance = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), TIMES.numpy(), VALUES
    )
    chitorch.least_squares(residual, 2, n_init=3, random_state=0).save(tmp_path / "r")
    result = chitorch.load(tmp_path / "r")
    assert type(result.x) is type(result.standard_errors) is type(residual(result.x))
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(result.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [
        ([-np.inf, 0.9], np.inf),
        (-1, [1.5, np.inf]),
        ([2.5, 0], [2.5, 5]),
        scipy.optimize.Bounds([0.8, 0.8], [1.7, 1.7]),
    ],
    ids=str,
)
def test_bounds_agree_with_scipy_and_are_never_crossed(bounds):
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else np.broadcast_arrays(*bounds)

    def within(x):
        assert ((lower <= x.numpy()) & (x.numpy() <= upper)).all()
        return decay(x)

    result = chitorch.least_squares(within, 2, bounds=bounds, n_init=3, random_state=0)
    expected = scipy.optimize.least_squares(
        numpy_decay,
        np.clip([1, 1], lower, upper),
        bounds=(lower, upper + 1e-12),
        xtol=1e-14,
        ftol=1e-14,
    )
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-5)


def test_starts_fill_a_box_by_its_decades():
    runs = chitorch.least_squares(decay, 2, bounds=([1e-6, 2], [1, 3]), n_init=200, target=1e9).runs
    starts = np.array([run.x.numpy() for run in runs])
    assert -4 < np.median(np.log10(starts[:, 0])) < -2 and 2.3 < np.median(starts[:, 1]) < 2.7


@pytest.mark.parametrize(("height", "time"), [(100, 1), (1e9, 1e3), (1e-9, 1e-6), (-3e4, 1e-2)])
def test_no_unit_matters(height, time):
    def residual(x):
        return x[0] * torch.exp(-time * TIMES / x[1]) - height * torch.exp(-TIMES / 2)

    for options in ({"random_state": 1}, {"init": [height / 50, time / 3], "n_init": 1}):
        result = chitorch.least_squares(residual, 2, **options)
        np.testing.assert_allclose(result.x, [height, 2 * time], rtol=1e-9)


def test_a_peak_far_from_zero():
    dates = 1.7e9 + TIMES

    def peak(x):
        return torch.exp(-((dates - x[0]) ** 2) / x[1]) - torch.exp(-((TIMES - 2) ** 2))

    result = chitorch.least_squares(peak, 2, init=[1.7e9 + 1.5, 2], n_init=1)
    np.testing.assert_allclose(result.x, [1.7e9 + 2, 1], rtol=0, atol=1e-5)


@pytest.mark.parametrize("repeats", [1, 70], ids=["reverse mode", "forward mode"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_derivative_that_is_not_a_number(repeats, dtype):
    dose = torch.tensor([0, 0.1, 0.3, 1, 3, 10] * repeats, dtype=dtype)

    def hill(x):
        return x[0] / (1 + (x[1] / dose) ** x[2]) - 2 * dose**1.5 / (1.2**1.5 + dose**1.5)

    result = chitorch.least_squares(hill, 3, True, dtype=dtype, random_state=0)
    np.testing.assert_allclose(result.x, [2, 1.2, 1.5], rtol=1e-4)
    assert result.standard_errors.isfinite().all()
    root = chitorch.least_squares(lambda x: x.sqrt() - 2, 1, True, init=[0], n_init=1, dtype=dtype)
    assert float(root.x) == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize(
    ("residual", "init", "message", "cure"),
    [
        (
            lambda x: x[0] * torch.exp(-((TIMES - x[1]) ** 2)) - VALUES,
            [1, 90],
            r"depend on x\[0\], x\[1",
            (-9, 9),
        ),
        (lambda x: x[0] * torch.exp(-TIMES / x[1]) - 1 - TIMES, [1, 1], r"x\[1\]", (0.1, 99)),
        (lambda x: x[0] * TIMES / (x[1] + TIMES) - TIMES**1.2, [1, 1], r"x\[1\] went off", (0, 99)),
    ],
)
def test_a_flat_place_that_is_no_minimum_says_so(residual, init, message, cure):
    with pytest.warns(chitorch.ConvergenceWarning, match=f"{message}.*bounds"):
        result = chitorch.least_squares(residual, 2, True, init=init, n_init=1)
    assert (result.converged, result.runs[0].status) == (False, "stalled")
    assert chitorch.least_squares(residual, 2, bounds=cure, random_state=0).converged


def test_parameters_that_cannot_be_told_apart():
    def residual(x):
        return x[0] * x[2] * torch.exp(-x[1] * TIMES) - VALUES

    with pytest.warns(UserWarning, match=r"cannot tell the parameters x\[0\], x\[2\] apart"):
        result = chitorch.least_squares(residual, 3, init=[1, 1, 1], n_init=1)
    assert result.converged and result.standard_errors.isinf().tolist() == [True, False, True]
    held = chitorch.least_squares(residual, 3, bounds=([0, 0, 1], [9, 9, 1]), random_state=0)
    expected = chitorch.least_squares(decay, 2, random_state=0).standard_errors
    np.testing.assert_allclose(held.standard_errors, [*expected, 0], rtol=1e-5)


def test_masked_entries_are_no_observations():
    gaps = np.arange(len(TIMES)) % 5 > 0
    _, covariance = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), TIMES.numpy()[~gaps], VALUES[~gaps]
    )
    result = chitorch.least_squares(lambda x: np.ma.array(numpy_decay(x), mask=gaps), 2, **FEW)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)


def offset_decay(x, time=1.0):
    return x[0] * torch.exp(-time * TIMES / x[1]) + x[2] - (VALUES + 0.5)


@pytest.mark.parametrize(
    ("time", "bounds"), [(1e-10, None), (1, (-1e20, 1e20)), (1, (0, np.finfo(float).max))]
)
def test_a_tiny_parameter_and_bounds_that_stand_for_none(time, bounds):
    expected = scipy.optimize.least_squares(lambda x: offset_decay(torch.tensor(x)), [1, 1, 1]).x
    residual = partial(offset_decay, time=time)
    result = chitorch.least_squares(residual, 3, bounds=bounds, random_state=0)
    np.testing.assert_allclose(result.x, expected * [1, time, 1], rtol=1e-4)


def test_large_terms_that_cancel_have_not_converged():
    with pytest.warns(chitorch.ConvergenceWarning, match=r"x\[2\] went off"):
        result = chitorch.least_squares(offset_decay, 3, init=[-4e5, -1e6, 4e5], n_init=1)
    assert not result.converged


def test_a_threshold_has_no_slope_and_says_so():
    with pytest.warns(chitorch.ConvergenceWarning, match=r"does not depend on x\[1\]"):
        chitorch.least_squares(lambda x: x[0] * (x[1] > TIMES) - VALUES, 2, init=[1, 2], n_init=1)


@pytest.mark.filterwarnings("error:__array_wrap__")
@pytest.mark.parametrize(
    "residual",
    [
        lambda x: numpy_decay([x[0], math.sqrt(x[1] - 2) ** 2 - 1]),
        lambda x: x[0] * np.exp((3 - x[1]) * TIMES.numpy()) - VALUES.numpy(),
        lambda x: list(decay([x[0], x[1] - 3])),
        lambda x: numpy_decay([x[0], x[1] - 3]).tolist(),
    ],
    ids=["undefined near zero", "NumPy that passes tensors", "list of tensors", "list"],
)
def test_other_ways_to_write_a_residual(residual):
    expected = scipy.optimize.least_squares(numpy_decay, [1, 1]).x + np.array([0, 3])
    result = chitorch.least_squares(residual, 2, random_state=0)
    np.testing.assert_allclose(result.x, expected, rtol=1e-4)


def test_a_gap_in_the_data_is_named():
    with pytest.raises(chitorch.DivergenceError, match="first in entry 4"):
        chitorch.least_squares(lambda x: decay(x).index_fill(0, torch.tensor(4), np.nan), 2)


def test_bad_input():
    for call, message in (
        (lambda: chitorch.least_squares(3, 2), "residual must be a function"),
        (lambda: chitorch.least_squares(lambda x: "1.0", 2), "residual must return"),
        (lambda: chitorch.least_squares(decay, 0), "size"),
        (lambda: chitorch.least_squares(decay, 10**9), "size"),
        (lambda: chitorch.least_squares(decay, 2, solver="anls"), "solver"),
        (lambda: chitorch.least_squares(decay, 2, l1=1), "l1"),
        (lambda: chitorch.least_squares(decay, 2, init=[1, 2, 3]), "init"),
        (lambda: chitorch.least_squares(decay, 2, init=[1, 2], bounds=(0, 1)), r"init .* x\[1\]"),
        (lambda: chitorch.least_squares(decay, 2, bounds=([0, 2], 1)), r"no value for x\[1\]"),
        (lambda: chitorch.least_squares(decay, 2, bounds=(0, None)), "bounds has NaN or None"),
        (lambda: chitorch.least_squares(decay, 2, bounds=([0] * 3, 1)), "1 or 2 numbers"),
        (lambda: chitorch.least_squares(decay, 2, bounds=5), "pair"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.raises(ZeroDivisionError):
        chitorch.least_squares(lambda x: 1 / 0, 2)


def test_a_residual_may_check_its_own_domain():
    def density(x):
        return torch.distributions.Normal(x[0], x[1]).log_prob(TIMES)

    def asserting(x):
        assert (x > 0).all()
        return x - truth

    truth = torch.tensor([0.5, 0.7], dtype=torch.float64)
    for residual in (lambda x: density(x) - density(truth), asserting):
        np.testing.assert_allclose(chitorch.least_squares(residual, 2, **FEW).x, truth, 1e-6)


T, Y = TIMES.numpy(), VALUES.numpy()
GAPS = np.arange(len(T)) % 7 == 3


def plain(x):
    return x[0] * np.exp(-x[1] * T) - Y


def assert_fits_as_scipy(residual, reference, start, rtol=1e-4, **options):
    """Compare x and its standard errors with `curve_fit`'s on `reference`. Nothing may warn."""
    zeros = np.zeros(len(reference(np.array(start))))
    x, covariance = scipy.optimize.curve_fit(
        lambda _, *x: reference(np.array(x)), None, zeros, start
    )
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*(MaskedTensors|torch.jit.script)")
        result = chitorch.least_squares(residual, len(start), **FEW | options)
    assert result.converged
    np.testing.assert_allclose(result.x, x, rtol=rtol)
    np.testing.assert_allclose(result.standard_errors, np.diag(covariance) ** 0.5, rtol=10 * rtol)


def nullable(values):
    return pd.Series(values, dtype="Float64").mask(GAPS)


@pytest.mark.parametrize(
    "residual",
    [
        lambda x: x[0] * np.exp(-x[1] * T) - np.ma.array(Y + 99 * GAPS, mask=GAPS),
        lambda x: -(np.ma.array(Y + 99 * GAPS, mask=GAPS) - x[0] * np.exp(-x[1] * T)),
        lambda x: np.split(np.ma.array(plain(np.array(x)), mask=GAPS), [4]),
        lambda x: list(np.ma.array(plain(np.array(x)), mask=GAPS)),
        lambda x: x[0] * np.exp(-x[1] * T) - nullable(Y),
        lambda x: nullable(plain(np.array(x))).to_frame(),
        lambda x: nullable(plain(np.array(x))).tolist(),
        lambda x: torch.masked.masked_tensor(decay(x), torch.tensor(~GAPS)),
    ],
)
def test_missing_data_however_it_is_marked(residual):
    assert_fits_as_scipy(residual, lambda x: plain(x)[~GAPS], [2, 1], bounds=(0, 5), n_init=1)


@pytest.mark.parametrize("root", [np.ma.sqrt, np.emath.sqrt])
@pytest.mark.parametrize("options", [{"init": [2, 0.5]}, {"init": [2, 3], "bounds": (0, 4)}])
def test_no_fit_gains_by_leaving_the_domain(root, options):
    data = np.ma.array(2 * np.sqrt(T + 0.5) + Y / 50, mask=GAPS)
    assert_fits_as_scipy(
        lambda x: x[0] * root(T + 1 - x[1]) - data,
        lambda x: (x[0] * np.sqrt(T + 1 - x[1]) - data).compressed(),
        [2, 0.5],
        **options | {"n_init": 6},
    )


def test_data_that_is_unmasked_only_near_the_solution_is_fitted():
    def residual(x):
        return np.ma.array(plain(x), mask=GAPS & bool(abs(x[0] - 2) + abs(x[1] - 0.7) > 0.1))

    assert_fits_as_scipy(residual, plain, [2, 1], init=[1, 1], n_init=1)


def test_a_residual_without_fixed_data_is_refused():
    with pytest.raises(ValueError, match="every entry of the residual is masked"):
        chitorch.least_squares(lambda x: np.ma.masked_all(3), 2)
    with pytest.raises(TypeError, match="dropping data"):
        chitorch.least_squares(lambda x: np.ma.log(T - x[0]).compressed(), 1, **FEW)


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.parametrize("imaginary", [1j, 0j])
def test_complex_residuals(library, imaginary):
    data = 3 / (1 + (0.5 + imaginary) * T) + Y / 20 + imaginary * np.cos(7 * T) / 20

    def residual(x, convert=np.asarray):
        return x[0] / (1 + (x[1] + imaginary) * convert(T)) - convert(data)

    def parts(x):
        return residual(x).view(float) if imaginary else residual(x).real

    assert_fits_as_scipy(partial(residual, convert=library.asarray), parts, [3, 0.5], bounds=(0, 5))
    if not imaginary:  # then it is the real part that is always zero
        assert_fits_as_scipy(lambda x: 1j * residual(x, library.asarray), parts, [3, 0.5])


@pytest.mark.parametrize(
    ("residual", "rtol"),
    [
        (lambda x: plain(np.asarray(x, "f4").astype(float)), 1e-4),
        (lambda x: plain([x[0], float(np.float32(x[1]))]), 1e-4),
        (lambda x: (plain(np.asarray(x)) + Y).astype("f4") - Y, 1e-4),
        (lambda x: (plain(np.asarray(x)) + Y).astype("f2") - Y, 3e-3),
        (lambda x: plain(np.asarray(x, "f2").astype(float)), 3e-3),
        (lambda x: x[0] * torch.exp(-x[1] * TIMES.float()) - VALUES, 1e-4),
        (lambda x: decay(x.half().double()), 3e-3),
    ],
)
@pytest.mark.parametrize("options", [{"bounds": (0, 5)}, {"init": [1, 1], "n_init": 1}])
def test_low_precision_inside_the_residual(residual, rtol, options):
    assert_fits_as_scipy(residual, plain, [2, 1], rtol, **options)


def test_a_narrow_peak_in_float32():
    def peak(x, dtype=float):
        height, centre, width = np.asarray(x, dtype)
        return height * np.exp(-((((T + 500).astype(dtype) - centre) / width) ** 2)) - data

    data = 3 * np.exp(-((T - 2) ** 2)) + np.sin(9 * T) / 20
    assert_fits_as_scipy(partial(peak, dtype="f4"), peak, [3, 502, 1], 1e-3, init=[2, 501.5, 2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "residual",
    [
        torch.no_grad()(decay),
        lambda x: decay([x[0], x[1].detach()]),
        lambda x: 0.8 * decay(x) + 0.2 * decay(x).detach(),
    ],
)
def test_a_cut_gradient(residual, dtype):
    assert_fits_as_scipy(residual, plain, [2, 1], 1e-3, init=[1, 1], n_init=1, dtype=dtype)


def test_a_reused_buffer():
    array, tensor = np.empty(len(T)), torch.empty_like(TIMES)
    for residual in (
        lambda x: np.add(plain(x), 0, out=array),
        lambda x: torch.add(decay(x), 0, out=tensor),
        lambda x: tensor.copy_(decay(x)),
    ):
        assert_fits_as_scipy(residual, plain, [2, 1], init=[1, 1], n_init=1)


def test_the_warning_filters_are_left_alone():
    seen, filters = [], warnings.filters
    chitorch.least_squares(lambda x: seen.append(warnings.filters is filters) or plain(x), 2, **FEW)
    assert all(seen)
