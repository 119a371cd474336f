from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from matplotlib.figure import Figure
from scipy.special import huber, kl_div

import chitorch
from chitorch import plot

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
X = RANDOM.poisson(1.5, (12, 9)).astype(float)
WEIGHTS = RANDOM.integers(0, 4, X.shape).astype(float)
LOSSES = {
    "squared": lambda x, m: (x - m) ** 2,
    "kl": kl_div,
    "huber": lambda x, m: 2 * huber(0.7, x - m),
}


@pytest.fixture(scope="module")
def result():
    return chitorch.nmf(X, 2, random_state=0)


def means(result, X, modes=2, **options):
    panels = plot.residuals(result, X, Figure().subplots(modes), **options)
    return [ax.lines[0].get_ydata() for ax in panels]


def assert_means(found, losses):
    for mode, own in enumerate(found):
        others = tuple(set(range(losses.ndim)) - {mode})
        np.testing.assert_allclose(own, np.nanmean(losses, others))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "form", [torch.tensor, scipy.sparse.csr_array, lambda X: dask.array.from_array(X, 5)]
)
def test_each_row_has_its_mean_loss(result, loss, form, monkeypatch):
    monkeypatch.setattr("chitorch.plot.row_losses._BLOCK", 25)
    fit = replace(result, loss=loss, delta=0.7 if loss == "huber" else None)
    losses = LOSSES[loss](X, result.reconstruct())
    assert_means(means(fit, form(X)), losses)
    if loss != "huber":  # whose weights scale the residual
        weighted = np.where(WEIGHTS > 0, WEIGHTS * losses, np.nan)
        assert_means(means(fit, form(X), mask=WEIGHTS), weighted)


def test_a_tensor_with_gaps(result):
    factors = [RANDOM.normal(size=(n, 2)) for n in (4, 5, 6)]
    cube, fit = RANDOM.normal(size=(4, 5, 6)), replace(result, factors=factors)
    cube[1, 2:, 3] = np.nan
    assert_means(means(fit, cube, 3), (cube - np.einsum("ir,jr,kr", *factors)) ** 2)
    assert np.max(np.concatenate(means(fit, fit.cp_tensor, 3))) < 1e-25


def test_labels_are_aligned_and_the_worst_is_named():
    frame = pd.DataFrame(X, [rf"$\row{i}$" for i in range(12)], list("abcdefghi"))
    fit = chitorch.nmf(frame, 2, random_state=0)
    frame.iloc[4] += 9
    assert_means(
        means(fit, frame.iloc[::-1, np.roll(range(9), 2)].T),
        ((frame - fit.reconstruct()) ** 2).to_numpy(),
    )
    rows, _ = plot.residuals(fit, frame, Figure().subplots(2))
    rows.figure.draw_without_rendering()
    assert rows.texts[0].get_text() == r"$\row4$"


def test_sparse_data_too_large_to_densify(result):
    n = 200_000
    fit = replace(result, factors=[np.full((n, 1), 0.5)] * 2)
    rows, _ = means(fit, 3 * scipy.sparse.eye_array(n, format="csr"))
    np.testing.assert_allclose(rows, (2.75**2 + (n - 1) / 16) / n)


def test_parafac2_has_its_slices_and_columns():
    slices = [X[:5], X[5:]]
    fit = chitorch.parafac2(slices, 1, n_init=1, random_state=0)
    losses = (X - np.vstack(fit.reconstruct())) ** 2
    of_slices, of_columns = means(fit, [slices[0], scipy.sparse.csr_array(slices[1])])
    np.testing.assert_allclose(of_slices, [losses[:5].mean(), losses[5:].mean()])
    np.testing.assert_allclose(of_columns, losses.mean(0))


def test_an_infinite_loss_is_marked_and_a_row_without_data_is_not(result):
    W, H = result.factors
    fit = replace(result, loss="kl", factors=[W * (np.arange(12) != 3)[:, None], H])
    rows, _ = plot.residuals(fit, X, Figure().subplots(2), mask=np.indices(X.shape)[0] != 5)
    rows.figure.draw_without_rendering()
    (marks,) = (line for line in rows.lines if line.get_label() == "infinite")
    assert marks.get_xdata().tolist() == [3] and np.isnan(rows.lines[0].get_ydata()[5])


def test_bad_input_is_named(result):
    with pytest.raises(ValueError, match=r"X has shape \(9, 12\)"):
        plot.residuals(result, X.T)
    with pytest.raises(ValueError, match="X has negative"):
        plot.residuals(replace(result, loss="kl"), -X)
    with pytest.raises(ValueError, match="mask must have"):
        plot.residuals(result, X, mask=WEIGHTS[1:])
    with pytest.raises(TypeError, match="result must be"):
        plot.residuals(X, result)


@pytest.mark.parametrize("noise", ["uniform", "normal"])
def test_noise_is_not_named_but_a_row_with_four_times_as_much_is(result, noise):
    random, fit = np.random.default_rng(0), replace(result, factors=[np.ones((12, 1))] * 2)
    for scale, named in [(1, [])] * 5 + [(4, ["5"])]:
        errors = getattr(random, noise)(*{"uniform": (-1, 1), "normal": (0, 1)}[noise], (12, 12))
        errors[5] *= scale
        rows, _ = plot.residuals(fit, 1 + errors, Figure().subplots(2))
        assert [text.get_text() for text in rows.texts] == named
