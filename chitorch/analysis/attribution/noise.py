"""Estimating the noise of the samples, and finding those whose misfit it does not account for."""

import numpy as np
from numpy.typing import NDArray

from chitorch.analysis.attribution.samples import Samples, product
from chitorch.losses import Loss
from chitorch.losses.negative_binomial import estimate_dispersion
from chitorch.losses.residuals import Residuals
from chitorch.result import Matrix

_FEWEST_SAMPLES = 8  # from which a group's noise is estimated apart from the others'
_MOST_ENTRIES = 30_000  # that an estimate of the dispersion looks at
_FEWEST_DEGREES = 4  # of freedom, for a sample to have a scale of its own
_ROUNDING = 1e-6  # the least noise, relative to the sample
_LOW_DISPERSION, _HIGH_DISPERSION = 10.0, 30.0  # the usual range in catalogues of mutations
_CHANCE = 1e-4  # a flagged misfit is so unlikely
_LARGE, _NOTABLE, _POOR_COSINE = 3.0, 1.5, 0.95  # and is large, or notable with a poor cosine
_LEAST_COSINE = 0.9


class Noise:
    """Each sample's noise and fit, which `update` estimates from the latest amounts.

    Attributes:
        parameter: of the loss: α for counts, and δ otherwise.
        scale: what the loss is divided by to be a negative log-likelihood; 1 for counts.
        misfit: the variance of the residual over that which is expected.
        empty: the samples that are all zero or missing, which take no part in any estimate.
    """

    def __init__(
        self, samples: Samples, loss: Loss, parameter: float, batches: list[NDArray[np.intp]]
    ) -> None:
        self._samples, self._loss, count = samples, loss, len(samples.allowed)
        self.parameter, self.scale = np.full(count, parameter), np.ones(count)
        self.cosine, self.misfit = np.ones(count), np.zeros(count)
        self.unexplained = np.zeros(count, bool)
        self.empty = np.concatenate([~np.multiply(*samples.rows(r)).any(1) for r in batches])
        self._statistic, self._degrees, self._size = np.zeros((3, count))
        self._dispersion_alone = np.full(count, loss.parameter or np.inf)
        self._batches, self._groups = batches, [np.arange(count)]
        if samples.groups is not None:
            sizes = np.bincount(samples.groups)
            groups = np.split(np.argsort(samples.groups, kind="stable"), sizes.cumsum()[:-1])
            large = [rows for rows in groups if (~self.empty[rows]).sum() >= _FEWEST_SAMPLES]
            # The others keep the estimate from all samples, which comes first.
            self._groups = self._groups * (len(large) < len(groups)) + large
        if not loss.for_counts:  # the first fit goes as far as rounding allows
            self.update(np.zeros(samples.allowed.shape))
            self.scale *= _ROUNDING**2

    def update(self, amounts: Matrix, last: bool = False) -> None:
        """Estimate the noise around this fit, and flag the samples whose misfit exceeds it.

        After the `last` fit, the parameter stays the one that the fit has used.
        """
        from scipy.special import chdtrc

        if self._loss.needs_estimate and not last:
            for rows in self._groups:
                self._estimate_dispersion(rows, amounts)
        for rows in self._batches:
            self._measure(rows, amounts[rows])
        excess = self.misfit.copy()
        if not self._loss.for_counts:
            for rows in self._groups:
                excess[rows] = self._estimate_scale(rows)
        unlikely = chdtrc(self._degrees, self._degrees * excess) < _CHANCE
        limit = np.where(self.cosine < _POOR_COSINE, _NOTABLE, _LARGE)
        self.unexplained = unlikely & (excess > limit)
        if self._loss.positive:  # under another loss, a sample without a fit may be only noise
            self.unexplained |= self.cosine <= 0
        if not self._loss.for_counts and (~self.empty).sum() < 3:  # no others to compare with
            self.unexplained |= self.cosine < _LEAST_COSINE
        self.unexplained &= ~self.empty

    def _measure(self, rows: NDArray[np.intp], amounts: Matrix) -> None:
        """Record how well these samples are fitted, by Pearson's statistic."""
        x, weights = self._samples.rows(rows)
        model, held = product(amounts, self._samples.components), (amounts > 0).sum(1)
        seen, squares = weights > 0, np.square(x - model)
        size, length = (np.sqrt((weights * np.square(a)).sum(1)) for a in (x, model))
        overlap = (weights * x * model).sum(1)
        self.cosine[rows] = np.divide(overlap, size * length, np.zeros_like(size), where=length > 0)
        if self._loss.for_counts:
            # With 1 added to each variance, a single unlikely count cannot decide the statistic.
            alpha = self._dispersion_alone[rows, None]
            variance, left = model + model**2 / alpha, 1 - held / (seen.sum(1) + 1)
            share = weights / (variance + 1)
            expected = left * (share * variance).sum(1) + 0.5
            scatter = (share**2 * (variance + (2 + 6 / alpha) * variance**2)).sum(1) + 0.5
            self.misfit[rows] = (share * squares).sum(1) / expected
            self._degrees[rows] = 2 * expected**2 / scatter
            return
        if self._loss.positive:
            terms, inside = weights * squares / (np.maximum(model, 1e-10 * x) ** 2 + ~seen), seen
            self._size[rows] = weights.mean(1)
        else:
            limit = self.parameter[rows, None] ** 2
            terms = 2 * np.minimum(weights * squares, limit)
            inside = seen / np.maximum(weights * squares / limit, 1) ** 2  # a smooth count
            self._size[rows] = size**2 / np.maximum(seen.sum(1), 1)
        self._degrees[rows] = np.maximum(inside.sum(1) - held, 0.5)
        self._statistic[rows] = terms.sum(1) / self._degrees[rows]

    def _estimate_scale(self, rows: NDArray[np.intp]) -> Matrix:
        """Give each sample its own scale, or the group's if it has too few channels to spare.

        The noise's variance may be the same in all samples, or grow with them or their squares.
        The misfit is measured by the law that suits the group best. A sample is flagged only if
        its residual is too large under every law, so the least of the ratios is returned.
        """
        own, size = self._statistic[rows], self._size[rows]
        if not (filled := ~self.empty[rows]).any():
            return np.zeros_like(own)
        size = np.where(filled, size, 1)
        least, enough = _ROUNDING**2 * size, self._degrees[rows] >= _FEWEST_DEGREES
        self.scale[rows] = np.maximum(np.where(enough, own, own[filled].mean()), least)
        laws = size ** np.array([[0], [0.5], [1]])
        usual = np.median((own / laws)[:, filled], 1, keepdims=True)
        ratios = own / np.maximum(usual * laws, least)
        self.misfit[rows] = ratios[np.abs(np.log(ratios[:, filled] + 1e-300)).sum(1).argmin()]
        return np.asarray(ratios.min(0))

    def _estimate_dispersion(self, rows: NDArray[np.intp], amounts: Matrix) -> None:
        """Estimate one α for these samples, without the worst of those that fit badly.

        A component that the catalogue lacks lowers α, and so would hide itself. Samples are
        therefore flagged by the α that remains once the residual that they share is taken out.
        """
        if self.empty[rows].all():
            return
        median = np.median(self.misfit[rows][~self.empty[rows]])
        fair = ~self.unexplained[rows] | (self.misfit[rows] <= median)
        used = rows[fair & amounts[rows].any(1)]
        most = max(_MOST_ENTRIES // self._samples.components.shape[1], 4 * _FEWEST_SAMPLES)
        if not len(used):
            return
        if len(used) > most:  # spread over the sizes, so that the order of the rows does not matter
            ranked = used[np.argsort(amounts[used].sum(1))]
            used = ranked[np.linspace(0, len(used) - 1, most).astype(int)]
        x, weights = self._samples.rows(used)
        model = product(amounts[used], self._samples.components)
        seen, fitted = (weights > 0) & (model > 0), int(np.count_nonzero(amounts[used]))

        def dispersion(model: Matrix, fitted: int) -> float:
            leverage = min(fitted / seen.sum(), 0.9)
            return estimate_dispersion(Residuals(x[seen], model[seen], weights[seen], leverage))

        self.parameter[rows] = alpha = dispersion(model, fitted)
        alone = _LOW_DISPERSION
        if len(used) >= _FEWEST_SAMPLES and alpha < _HIGH_DISPERSION:
            share = weights / (1 + model / alpha)
            bias = ((share * x).sum(0) + 1) / ((share * model).sum(0) + 1)
            alone = min(dispersion(model * bias, fitted + len(bias)), _HIGH_DISPERSION)
        self._dispersion_alone[rows] = max(alpha, alone)
