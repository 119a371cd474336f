"""`attribute`: passes that choose every sample's subset, and then learn the noise and prices."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch import losses
from chitorch.analysis.attribution.fitting import Batch, plain_fit
from chitorch.analysis.attribution.noise import Noise
from chitorch.analysis.attribution.prices import FIRST_PRICE, least_evidence, prices_of, prior_of
from chitorch.analysis.attribution.result import Attribution
from chitorch.analysis.attribution.samples import Samples, product, read
from chitorch.analysis.attribution.subsets import choose
from chitorch.checks import Integer, Real
from chitorch.engine.progress import Bar
from chitorch.kernels.interface.entries import Terms
from chitorch.losses.huber import Huber
from chitorch.options import LossName, parse
from chitorch.result import Matrix

_PASSES = 4  # the plain fit, a choice at one price, and two at learnt prices; one more with groups
_BATCH_ENTRIES = {"cpu": 2**17, "cuda": 2**21}  # samples times channels and components


def attribute(
    X: Any,
    catalogue: Any,
    *,
    allowed: Any = None,
    groups: Any = None,
    mode: Integer | str | None = None,
    loss: LossName = "negative-binomial",
    dispersion: Real | None = None,
    delta: Real | None = None,
    mask: Any = None,
    layer: str | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Attribution:
    """Find which components of a catalogue each sample holds, and how much of each.

    The model is X ≈ amounts @ catalogue.T with nonnegative amounts. A plain fit gives every sample
    a little of most components. Here a component is held only if it raises the sample's likelihood
    by more than a price, and all other amounts are exactly zero. Under a loss for counts, a
    sample's fit has the same total as the sample. Nothing is random.

    Args:
        X: `[samples, channels]`, dense or sparse, or one sample. NaN means missing.
        catalogue: `[channels, components]`, on any scale. Labelled channels are aligned with X's.
        allowed: the components that a sample may hold: `[samples, components]` booleans, one list
            of names for all samples, or a dict with such a list for each group. The names of an
            unlabelled catalogue are its column numbers.
        groups: a label for each sample. A component that is common in a group costs its members
            less, and a rare one more. Each large enough group has its own dispersion.
        mode: the mode of X that lists the samples, by number or name. By default it is 0, unless
            labels or lengths show that it is 1.
        loss: as for `nmf`. Under a loss that is not for counts, each sample's noise is estimated.
        dispersion: α, where a count with the mean m has the variance m + m²/α. `None` estimates it.
        delta: for `loss="huber"`, the residual beyond which the loss is linear.
        mask: true where X is observed, or nonnegative weights, in the shape of X.
        layer: if X is an `AnnData`, the layer to use in place of its `X`.
        device: where to compute; by default where X is, or on a GPU if there is one.
        progress: whether to show a progress bar; by default if the call takes a while.

    Returns:
        The amounts, with their evidence and intervals, and each sample's fit.

    See Also:
        `nmf`: finds the components too, or with `fixed` makes the plain fit.

    Examples:
        >>> import chitorch, numpy
        >>> catalogue = numpy.array([[8, 1, 1, 0], [0, 1, 1, 8], [1, 4, 4, 1]]).T / 10
        >>> chitorch.attribute([[400, 70, 70, 160]], catalogue).amounts.round()
        array([[500., 200.,   0.]])
    """
    given = {"dispersion": dispersion, "delta": delta, "device": device, "progress": progress}
    options = parse("attribute", given | {"loss": loss, "mask": mask, "layer": layer})
    kind = losses.from_options(options)
    terms = (kind if isinstance(kind, losses.Entrywise) else Huber(math.inf)).terms
    samples = read(X, catalogue, allowed, groups, mode, kind, options)

    count, passes = len(samples.allowed), _PASSES + (groups is not None)
    most = max(_BATCH_ENTRIES.get(samples.device.type, 2**17) // sum(samples.components.shape), 64)
    batches = np.array_split(np.arange(count), -(-count // most))
    noise = Noise(samples, kind, terms.parameter, batches)
    found: list[Matrix] = [np.zeros(samples.allowed.shape) for _ in range(4)]
    amounts, evidence, mean, spread = found
    prices = np.full(amounts.shape, FIRST_PRICE)
    with Bar(options.progress, count * passes, "attribute", "fit") as bar:
        for done in range(passes):
            last = done == passes - 1
            if done > 1:
                prices = prices_of(evidence, mean, spread, samples.allowed, samples.groups)
            for rows in batches:
                batch = _batch(samples, rows, terms, kind, noise)
                if done:
                    start, price = (batch.x.new_tensor(array[rows]) for array in (amounts, prices))
                    parts = list(choose(batch, start, price, last))
                else:
                    parts = [plain_fit(batch)]
                if last and kind.for_counts:
                    parts[0] = batch.with_observed_total(parts[0])
                for whole, part in zip(found, parts, strict=False):
                    whole[rows] = part.cpu().numpy()
                bar.update(done * count + int(rows[-1]) + 1, f"pass {done + 1} of {passes}")
            noise.update(amounts, last)
            prior = prior_of(evidence, samples.allowed, samples.groups) * samples.allowed
            np.maximum(evidence, least_evidence(amounts, spread, prior), out=evidence)

    _fill_in_unfitted(samples, batches, kind, evidence, mean, spread)
    for array in (amounts, mean, spread):
        array /= samples.sizes
    arrays = {"amounts": amounts, "evidence": evidence, "mean": mean, "spread": spread}
    arrays |= {name: getattr(noise, name) for name in ("cosine", "misfit", "unexplained", "empty")}
    if kind.option == "dispersion":
        arrays["dispersion"] = noise.parameter
    return Attribution(kind.name, samples.axes, arrays | {"sizes": samples.sizes})


def _fill_in_unfitted(
    samples: Samples,
    batches: list[NDArray[np.intp]],
    loss: losses.Loss,
    evidence: Matrix,
    mean: Matrix,
    spread: Matrix,
) -> None:
    """Give the prior as evidence to allowed components that the search had no data for.

    If none of a component's channels is observed, any amount is possible. If the sample has no
    counts, the amount is exponential with a mean of one count.
    """
    prior = prior_of(evidence, samples.allowed, samples.groups)
    for rows in batches:
        observed = product(samples.rows(rows)[1], np.abs(samples.components.T))
        unfitted = samples.allowed[rows] & (spread[rows] == 0) & (loss.for_counts | (observed == 0))
        at, seen = (rows[unfitted.nonzero()[0]], unfitted.nonzero()[1]), observed[unfitted]
        evidence[at] = prior[at]
        mean[at] = spread[at] = np.divide(1, seen, np.full_like(seen, np.inf), where=seen > 0)


def _batch(
    samples: Samples, rows: NDArray[np.intp], terms: Terms, loss: losses.Loss, noise: Noise
) -> Batch:
    """Return these samples on the device.

    Under a positive loss, the channels in which every allowed component is zero are left out, since
    they would make the loss infinite. They still count in the sample's misfit.
    """
    (x, weights), allowed = samples.rows(rows), samples.allowed[rows]
    if loss.positive:
        weights = weights * (product(allowed, samples.components) > 0)
        x = x * (weights > 0)
    allowed = allowed & (product(weights, np.abs(samples.components.T)) > 0)
    allowed &= (weights * x).any(1, keepdims=True)
    own = x, weights, allowed, noise.parameter[rows, None], noise.scale[rows, None]
    components, *rest = (torch.from_numpy(a).to(samples.device) for a in (samples.components, *own))
    return Batch(components, terms, loss.positive, loss.for_counts, *rest)
