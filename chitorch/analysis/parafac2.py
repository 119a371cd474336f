"""The bootstrap and the cross-validation of a PARAFAC2 model. Each replicate is one search."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.analysis.deviance import capped_sums
from chitorch.analysis.holdout import Trial
from chitorch.analysis.matching import congruence, matched
from chitorch.analysis.model_options import REPLICATE_TOL
from chitorch.api import constraints
from chitorch.api.parafac2 import checked_options, fit
from chitorch.api.slices import Slices, parts_of, read
from chitorch.api.wrap import as_one_step
from chitorch.checks import Integer
from chitorch.engine.progress import Bar
from chitorch.errors import ConvergenceWarning, warn
from chitorch.options import Settings
from chitorch.result import Matrix, Result

_STARTS, _FOLDS = 4, 5
_FEW_SLICES = 6


class Study(NamedTuple):
    """The checked arguments of a call that fits PARAFAC2 many times.

    Attributes:
        options: those of a fit to the slices themselves. `each` are those of a replicate.
    """

    slices: Slices
    nonnegative: list[int]
    options: Settings
    each: Settings

    @staticmethod
    def of(function: str, X: object, given: Mapping[str, Any]) -> "Study":
        options = checked_options(function, given)
        if options.checkpoint:
            raise TypeError(f"{function} of parafac2 does not take 'checkpoint': leave it out")
        modes = constraints.of_modes(given.get("nonnegative", 0), None, None, 3)
        each = replace(options, init=None, target=None, n_moves=0, progress=False)
        defaults: dict[str, Any] = {"n_init": _STARTS, "tol": REPLICATE_TOL}
        each = replace(each, **{name: v for name, v in defaults.items() if name not in given})
        signs = [number for number, mode in enumerate(modes) if mode.nonnegative]
        return Study(read("X", X), signs, options, each)

    def fit(self, rank: Integer) -> Result:
        return fit(self.slices, rank, self.nonnegative, self.options)

    def replicate(self, matrices: list[torch.Tensor], rank: int, seed: int) -> Result:
        """Return the fit to other slices, from random starts."""
        slices = read("slices of a replicate", matrices)._replace(home=self.slices.home)
        with as_one_step():
            return fit(slices, rank, self.nonnegative, replace(self.each, random_state=seed))

    def refit(self, model: list[Matrix], seed: int) -> Result:
        """Return the fit to all the slices that keeps the B and C of `model`."""
        options = replace(self.each, n_init=1, random_state=seed)
        with as_one_step():
            return fit(self.slices, len(model[1]), self.nonnegative, options, refit=model)


def over_slices(study: Study, rank: Integer, count: int) -> Bootstrap:
    """Fit slices that are drawn with replacement, and refit all slices' amounts to each fit."""
    result, matrices = study.fit(rank), study.slices.matrices
    if len(matrices) < _FEW_SLICES:
        warn(f"{len(matrices)} slices are too few for a reliable bootstrap", UserWarning)
    best, seed = parts_of("result", result)[:3], result.random_state
    fits, unfinished = [], 0
    with Bar(study.options.progress, count, "bootstrap", "replicate") as bar:
        for number in range(count):
            generator = np.random.default_rng([number, 3, seed])
            drawn = [matrices[k] for k in generator.integers(len(matrices), size=len(matrices))]
            found = study.replicate(drawn, len(best[1]), int(generator.integers(2**62)))
            _, B, C = matched(parts_of("result", found)[:3], best, [2])
            if 2 not in study.nonnegative and len(study.nonnegative) < 2:
                signs = np.where((C * best[2]).sum(0) < 0, -1, 1)
                C, B = C * signs, B if 1 in study.nonnegative else B * np.outer(signs, signs)
            fits.append(parts_of("result", study.refit([best[0], B, C], seed))[:3])
            unfinished += not found.converged
            bar.update(number + 1, "")
    if unfinished > 0.1 * count:
        warn(f"{unfinished} replicates had not converged: raise max_iter", ConvergenceWarning)
    stacked = [np.stack(each) for each in zip(*fits, strict=True)]
    return Bootstrap(
        result=result,
        stability=np.mean([congruence(best, own, [2]).diagonal() for own in fits], axis=0),
        consensus=study.refit([np.median(each, 0) for each in stacked], seed),
        replicates=list(stacked),
        resample="rows",
        mode=0,
    )


def cross_validated(study: Study, rank: int) -> Trial:
    """Return how well fits of this rank predict a fifth of the entries, and how well they agree."""
    matrices, generator = study.slices.matrices, np.random.default_rng([0, 5])
    if any(X.is_sparse for X in matrices):
        raise ValueError("sweep_ranks of parafac2 hides entries, and so needs dense slices")
    folds = [  # every row and every column is dealt evenly
        torch.from_numpy(np.add.outer(*map(generator.permutation, X.shape)) % _FOLDS)
        for X in matrices
    ]
    values = np.vstack(matrices)
    slice_of = np.repeat(np.arange(len(matrices)), [len(X) for X in matrices])[:, None]
    fold_of, predicted, fits = np.vstack(folds), np.zeros_like(values), []
    for fold in range(_FOLDS):
        shown = [
            X.masked_fill(own == fold, torch.nan) for X, own in zip(matrices, folds, strict=True)
        ]
        A, B, C, *profiles = parts_of("result", study.replicate(shown, rank, fold))
        model = (np.vstack(profiles) * A[slice_of[:, 0]]) @ C.T
        predicted[fold_of == fold] = model[fold_of == fold]
        fits.append([A, B, C])
    # A row that has few entries left can be fitted by a wild profile, which must not decide.
    seen, blocks = ~np.isnan(values), fold_of * len(matrices) + slice_of
    x, count = values[seen], _FOLDS * len(matrices)
    errors = (x - predicted[seen].clip(x.min(), x.max())) ** 2
    losses = np.bincount(blocks[seen], errors, count).astype(float).reshape(_FOLDS, -1)
    capped = capped_sums(errors, x, blocks[seen], count).reshape(_FOLDS, -1)
    alike = np.ones((_FOLDS, _FOLDS, rank))
    for one, other in itertools.permutations(range(_FOLDS), 2):
        partner = matched(fits[other], fits[one], [0, 2])
        alike[one, other] = congruence(fits[one], partner, [0, 2]).diagonal()
    size = float(x @ x)
    least_stable = float(np.median(alike, axis=1).min(1).max())
    return Trial(
        losses, capped, (losses.sum() / size) ** 0.5, least_stable, np.zeros(1), 0, 0, size
    )
