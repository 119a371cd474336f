"""A spike in a factor where the data is barely observed is named, and its remedy works."""

import re

import dask.array
import numpy as np
import pytest
import torch
from helpers import planted

import chitorch

QUICK = {"random_state": 0, "n_init": 2}
EMISSION, EXCITATION = np.arange(250, 551.0, 5), np.arange(240, 451.0, 10)
SCATTER = (EMISSION[:, None] <= EXCITATION + 10) | (abs(EMISSION[:, None] - 2 * EXCITATION) <= 10)


def bells(x, centres, widths):
    return np.exp(-0.5 * ((x[:, None] - centres) / widths) ** 2)


SPECTRA = bells(EMISSION, [340, 420, 480], [20, 30, 30])


def fluorescence(seed, noise=0.01):
    random = np.random.default_rng(seed)
    factors = random.random((20, 3)), SPECTRA, bells(EXCITATION, [290, 320, 350], 25)
    X = np.einsum("ir,jr,kr->ijk", *factors)
    return np.where(SCATTER, np.nan, X + random.normal(0, noise, X.shape))


def misfit(result):
    found = result.factors[1] / result.factors[1].max(0)
    return abs(found[:, np.argsort(found.argmax(0))] - SPECTRA).max()


@pytest.mark.parametrize("seed, unit", [(5, 1), (10, 1e-6), (12, 1e6)])
def test_a_spike_is_named_and_the_named_l2_gives_the_planted_spectra(seed, unit):
    X = unit * fluorescence(seed)
    with pytest.warns(chitorch.DegeneracyWarning, match="spike in row . of mode 1") as caught:
        spiked = chitorch.ncp(X, 3, **QUICK)
    found = re.search(r"Component (\d) [a-z ]+ (\d) of mode 1.*l2=(.+)", str(caught[0].message))
    column = spiked.factors[1][:, int(found[1])]
    assert column[int(found[2])] > 0.5 * column[10:].max()
    cured = chitorch.ncp(X, 3, l2=float(found[3]), **QUICK)
    assert misfit(cured) < 0.15 and cured.relative_error < 1.01 * spiked.relative_error


@pytest.mark.filterwarnings("ignore::chitorch.ConvergenceWarning")
@pytest.mark.parametrize("form", ["sparse", "dask", "signed"])
def test_a_spike_is_found_in_every_kind_of_data(form):
    X = fluorescence(12)
    with pytest.warns(chitorch.DegeneracyWarning):
        start = chitorch.ncp(X, 3, **QUICK)
    mask = torch.from_numpy(~np.isnan(X)).to_sparse() if form == "sparse" else None
    fit = chitorch.cp if form == "signed" else chitorch.ncp
    X = dask.array.from_array(X) if form == "dask" else X
    with pytest.warns(chitorch.DegeneracyWarning, match="spike in row"):
        fit(X, 3, mask=mask, init=start, n_init=1, max_iter=2)


@pytest.mark.parametrize("seen", [0.2, 0.8])
def test_gaps_at_random_are_silent(seen):
    X = planted((20, 18, 16), 3, noise=0.1)
    mask = np.random.default_rng(0).random(X.shape) < seen
    assert chitorch.ncp(X, 3, mask=mask, **QUICK).relative_error < 0.2


def test_a_tall_row_of_little_weight_is_silent_if_its_entries_determine_it():
    X = planted((40, 30), 1, noise=0.01)
    X[0] *= 100
    weights = np.broadcast_to(1 / (X**2).mean(1, keepdims=True), X.shape)
    assert chitorch.nmf(X, 1, mask=weights, **QUICK).factors[0].argmax() == 0
