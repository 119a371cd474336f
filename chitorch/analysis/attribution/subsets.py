"""The search for each sample's subset, and the uncertainty that the neighbouring subsets show.

A subset's cost is its loss plus the prices of its components. A neighbour drops one component,
adds one, or does both. All neighbours are screened with the quadratic model of the loss, that is
by Wald and score statistics (Lawless and Singhal 1978), and only the best few are refitted.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from chitorch.analysis.attribution.fitting import Batch, refit, slots_of

_TRIED = 5  # neighbours that must fail before a sample's search ends
_SLACK = 1.0  # a neighbour is refitted if the screen puts its cost at most this much higher
_LAST_SLACK = 3.0  # the same in the last pass, whose neighbours give the evidence
_RIDGE = 1e-12


class Choice(NamedTuple):
    """The chosen amounts and their uncertainty, each `[samples, components]`.

    Attributes:
        evidence: the probability that the sample holds the component.
        mean: of the amount if it does; `spread` is the standard deviation.
    """

    amounts: Tensor
    evidence: Tensor
    mean: Tensor
    spread: Tensor


class Neighbours:
    """The quadratic model's view of every neighbour of each sample's subset.

    The tables are `[samples, dropped, added]`. A dropped component is given by its slot, an added
    one by its number, and the last place of either axis stands for none.

    Attributes:
        change: the table of the changes in cost.
        added: the table of the added component's amounts; `information` is 1 / their variance.
        inverse: `[samples, slots, slots]`, the covariance of the held amounts.
        overlap: `[samples, slots, components]`, how much of each held amount a unit of another
            component replaces.
    """

    def __init__(self, batch: Batch, amounts: Tensor, prices: Tensor) -> None:
        held, self._one_count = amounts > 0, batch.one_count()
        self.amounts, (slots, real) = amounts, slots_of(held)
        self.slots, real = pad(slots, (0, 1)), pad(real, (0, 1))
        self.real, self.own = real, amounts.gather(1, self.slots) * real
        slope, curvature = batch.derivatives(amounts)
        columns = batch.components[self.slots] * curvature[:, None]
        cross = columns @ batch.components.T * real[..., None]
        hessian = cross.gather(2, self.slots[:, None].expand(-1, real.shape[1], -1)) * real[:, None]
        diagonal = hessian.diagonal(0, 1, 2)
        diagonal += _RIDGE * diagonal + (diagonal == 0)
        self.inverse = torch.linalg.inv_ex(hessian).inverse
        self.variance = self.inverse.diagonal(0, 1, 2)
        self.overlap = self.inverse @ cross

        alone = curvature @ batch.components.square().T
        beside = (alone - (cross * self.overlap).sum(1)).maximum(_RIDGE * alone + 1e-300)
        pull = self.own / self.variance
        self.information = beside[:, None] + self.overlap.square() / self.variance[..., None]
        descent = self.overlap * pull[..., None] - (slope @ batch.components.T)[:, None]
        self.added = descent.clamp(min=0) / self.information
        self._descent = descent
        addition = prices.masked_fill(held | ~batch.allowed, math.inf)[:, None]
        drop = (self.own * pull / 2 - prices.gather(1, self.slots)).masked_fill(~real, math.inf)
        drop[:, -1] = 0
        self.change = drop[..., None] + pad(addition - self.added * descent / 2, (0, 1))
        self.change[:, -1, -1] = math.inf
        if batch.positive:  # counts cannot be left without any component
            self.change[real.sum(1) == 1, :, -1] = math.inf

    def start(self, rows: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return the predicted amounts and the subsets, for moves that index the flat table."""
        count = self.amounts.shape[1]
        dropped, added = moves // (count + 1), moves % (count + 1)
        adds, added = added < count, added.clamp(max=count - 1)
        amount = self.added[rows, dropped, added] * adds
        own = self.own[rows] - self.overlap[rows, :, added] * amount[:, None]
        left = own.gather(1, dropped[:, None]) / self.variance[rows, dropped, None]
        own = (own - self.inverse[rows, dropped] * left).maximum(self.own[rows] / 20)
        own = own.scatter(1, dropped[:, None], 0) * self.real[rows]
        start = self.amounts.new_zeros(len(rows), count).scatter_add(1, self.slots[rows], own)
        start.scatter_add_(1, added[:, None], amount[:, None])
        return start, start > 0

    def choice(self) -> Choice:
        """Return the uncertainty of a subset that no neighbour improves.

        A neighbour's posterior odds are exp(−change). A held amount varies within the subset, and
        by what each doubtful addition or drop would do to it (Buckland, Burnham and Augustin 1997).
        """
        odds = (-self.change.clamp(min=0)).exp()
        # Only positive amounts count, so a component that the data would subtract is less likely.
        against = (self._descent * self.information.rsqrt()).clamp(-5, 0)
        odds[:, :, :-1] *= torch.erfc(-against / math.sqrt(2))
        drops, swaps, adds = odds[:, :, -1], odds[:, :, :-1], odds[:, -1:, :-1]
        kept = 1 / (1 + drops + (swaps / (1 + adds)).sum(2))
        entering = swaps / (1 + odds.sum(2, True) - swaps)
        entering[:, -1:] = adds
        total = entering.sum(1)
        evidence, shares = total / (1 + total), entering / (total[:, None] + 1e-300)
        mean = (shares * self.added).sum(1)
        variance = (shares * (1 / self.information + (self.added - mean[:, None]).square())).sum(1)
        # The quadratic model lacks an added component's own Poisson noise, and so rules it out
        # where the fit is near zero. But n counts leave a posterior of mean and variance n + 1.
        mean = mean + self._one_count
        variance = variance + mean * self._one_count
        variance = variance.minimum(self.own.sum(1, True).square() + mean.square())

        shifts = self.inverse * (self.own / self.variance)[:, None]
        shifts.diagonal(0, 1, 2).zero_()
        own = self.variance + (shifts.square() * (1 - kept)[:, None]).sum(2)
        own += (self.overlap.square() * (evidence * (mean.square() + variance))[:, None]).sum(2)

        def merged(of_held: Tensor, of_others: Tensor) -> Tensor:
            placed = torch.zeros_like(mean).scatter_add(1, self.slots, of_held.where(self.real, 0))
            return placed.where(self.amounts > 0, of_others)

        spread = merged(own, variance).sqrt()
        return Choice(self.amounts, merged(kept, evidence), merged(self.own, mean), spread)


def choose(batch: Batch, start: Tensor, prices: Tensor, last: bool) -> Choice:
    """Move each sample from `start` to cheaper neighbours, until none is found.

    The `last` pass fits more precisely, and refits more of the neighbours.
    """
    tol, slack = (1e-5, _LAST_SLACK) if last else (1e-2, _SLACK)
    amounts, value = refit(batch, start, start > 0, tol)
    cost = value + (prices * (amounts > 0)).sum(1)
    chosen = Choice(*amounts.new_zeros(4, *amounts.shape))
    rows = torch.arange(len(start), device=start.device)
    while len(rows):
        near = Neighbours(batch[rows], amounts[rows], prices[rows])
        table = near.change.flatten(1)
        screened, moves = table.topk(min(_TRIED, table.shape[1]), 1, largest=False)
        moved = torch.zeros_like(rows, dtype=torch.bool)
        for ranks in (slice(1), slice(1, None)):  # the first nearly always succeeds, if any does
            local, rank = ((screened[:, ranks] < slack) & ~moved[:, None]).nonzero().T
            if not len(local):
                continue
            move, at = moves[:, ranks][local, rank], rows[local]
            trial, subset = near.start(local, move)
            goal = cost[at] - (prices[at] * subset).sum(1)
            trial, value = refit(batch[at], trial, subset, goal=goal)
            new = value + (prices[at] * (trial > 0)).sum(1)
            same = ((trial > 0) == subset).all(1)  # or else the refit has reached another subset
            table[local, move] = (new - cost[at]).where(same, slack).maximum(table[local, move])
            best = cost.scatter_reduce(0, at, new, "amin")[at]
            wins = (new == best) & (new < cost[at] - 1e-3 - 1e-9 * new.abs())
            amounts[at[wins]], cost[at[wins]], moved[local[wins]] = trial[wins], new[wins], True
        if not moved.all():
            for whole, part in zip(chosen, near.choice(), strict=True):
                whole[rows] = part
        rows = rows[moved]
    return chosen
