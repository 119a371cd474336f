"""The projected Newton update of one factor, for any loss, in plain torch."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from chitorch.kernels.interface.block import Block, negligible
from chitorch.kernels.interface.entries import (
    PADDING,
    ROUNDS,
    SHORT_STEPS,
    Entries,
    Terms,
    least_model,
)
from chitorch.kernels.reference.nnls import active_set

_CHUNK = {"cpu": 2**20, "cuda": 2**25}  # numbers in a temporary


def newton_update(
    block: Block, entries: Entries, loss: Terms, momentum: Tensor, change: Tensor
) -> None:
    """See `Backend.newton_update`."""
    point = block.point
    norms = torch.stack([point[:, :, part].square().sum(2) for part in entries.others]).prod(0)
    system, beyond = derivatives(loss, entries, point), partial(remainders, loss, entries, point)
    solved = newton_point(block, system)
    newton_step(block, system, solved, beyond, norms, momentum, change)
    if block.slopes is not None:
        parts = _parts(entries, point, 1)
        slopes = [p.observed(loss.derivatives(p.x, p.m, p.w, loss.parameter)[0]) for p in parts]
        block.slopes[:] = torch.cat([point[:, 0, :0], *slopes], 1) - float(entries.zeros_left_out)


def newton_point(block: Block, system: Tensor) -> Tensor:
    """Return the factor that minimises the quadratic model with these `derivatives`."""
    old, held = block.factor, block.held
    l1, l2 = block.penalty[:, :, :, None].unbind(1)
    gradient = system[:, -1] + 2 * l2 * old
    hessian = system[:, :-1] + torch.diag_embed(2 * l2[:, :, 0])[..., None]
    solved = old.clone()
    free = hessian[:, held:, held:], gradient[:, held:], l1[:, held:]
    solved[:, held:] = active_set(old[:, held:], *free, block.nonnegative, ROUNDS)
    return solved


def newton_step(
    block: Block,
    system: Tensor,
    solved: Tensor,
    remainders_of: Callable[[Tensor], Tensor],
    norms: Tensor,
    momentum: Tensor,
    change: Tensor,
) -> None:
    """Do `newton_update`, given its sums over the entries.

    Args:
        system: the `derivatives`.
        solved: their `newton_point`.
        remainders_of: returns the `remainders` of steps.
        norms: `[runs, rank]`, each component's squared norm in the other modes.
    """
    old, held = block.factor, block.held
    l1, l2 = block.penalty[:, :, :, None].unbind(1)
    gradient = system[:, -1] + 2 * l2 * old
    further = solved + momentum[:, 0, None, None].to(old.dtype) * (solved - old)
    past_zero = further < 0 if block.nonnegative else (solved == 0) & (l1 > 0)
    further[:, held:] = further.masked_fill(past_zero, 0)[:, held:]
    trials = torch.stack([further, *(old.lerp(solved, part) for part in SHORT_STEPS)])
    steps = trials - old
    linear = (steps * (gradient + l2 * steps) + l1 * (trials.abs() - old.abs())).sum(2)
    changes = linear + remainders_of(steps)
    new, gain = old, torch.zeros_like(changes[0])
    for trial, its_change in zip(trials.flip(0), changes.flip(0), strict=True):
        new = torch.where(its_change[:, None] <= 0, trial, new)
        gain = torch.where(its_change <= 0, its_change, gain)
    change += gain.sum(1, dtype=torch.float64)
    alive = norms[:, :, None] > negligible(old.dtype)
    revived = torch.where(alive, new, block.spare[:, :, block.rows])
    old[:, held:] = revived[:, held:]


def total(entries: Entries, loss: Terms, point: Tensor) -> Tensor:
    """See `Backend.total`."""
    return values(loss, entries, point).sum(1)


def values(loss: Terms, entries: Entries, point: Tensor) -> Tensor:
    """Return each row's loss, `[runs, n]` in float64."""
    own = point[:, :, entries.rows]
    sums, listed = own.new_zeros(2, len(own), 1, own.shape[2], dtype=torch.float64)
    for part in _parts(entries, point, 1):
        part.add(sums, part.observed(loss.value(part.x, part.m, part.w, loss.parameter)).double())
        if entries.zeros_left_out:
            part.add(listed, part.m.double())
    if entries.zeros_left_out:
        sums += ((own.double() * column_sums(entries, point)).sum(1, True) - listed).clamp(min=0)
    return sums[:, 0]


def derivatives(loss: Terms, entries: Entries, point: Tensor) -> Tensor:
    """See `Backend.derivatives`."""
    runs, rank, n = point[:, :, entries.rows].shape
    hessian, gradient = point.new_zeros(runs, rank * rank, n), point.new_zeros(runs, rank, n)
    for part in _parts(entries, point, rank):
        slope, curvature = loss.derivatives(part.x, part.m, part.w, loss.parameter)
        part.add(gradient, part.observed(slope) - float(entries.zeros_left_out), part.others)
        pairs = (part.others[:, :, None] * part.others[:, None]).flatten(1, 2)
        part.add(hessian, part.observed(curvature), pairs)
    if entries.zeros_left_out:
        gradient += column_sums(entries, point)
    return torch.cat([hessian, gradient], 1).view(runs, rank + 1, rank, n)


def remainders(loss: Terms, entries: Entries, point: Tensor, steps: Tensor) -> Tensor:
    """See `Backend.remainders`."""
    sums = torch.zeros_like(steps[:, :, :1])
    for part in _parts(entries, point, 1):
        for step, row_sums in zip(steps, sums, strict=True):
            found = loss.remainder(part.x, part.m, part.model(step), part.w, loss.parameter)
            part.add(row_sums, part.observed(found))
    return sums[:, :, 0]


def column_sums(entries: Entries, point: Tensor) -> Tensor:
    """Return the sum of each component over all the entries of a row, `[runs, rank, 1]`."""
    return torch.stack([point[:, :, rows].sum(2, True) for rows in entries.others]).prod(0)


class _Part:
    """A chunk of entries: `[runs, n, k]` if all rows share their places, or else `[runs, k]`."""

    def __init__(self, entries: Entries, point: Tensor, some: slice, rows: Tensor | None) -> None:
        def per_entry(array: Tensor) -> Tensor:
            array = array[:, :-PADDING]
            return (array.unflatten(1, (n, -1)) if rows is None else array)[..., some]

        own, self._rows = point[:, :, entries.rows], rows
        n, self._weighted = own.shape[2], entries.weights is not None
        gathered = [point.index_select(2, places[some]) for places in entries.places]
        self.others = gathered[0] if len(gathered) == 1 else torch.stack(gathered).prod(0)
        self.x, self.m = per_entry(entries.values), self.model(own) + least_model(point.dtype)
        self.w = point.new_ones(()) if entries.weights is None else per_entry(entries.weights)

    def model(self, own: Tensor) -> Tensor:
        if self._rows is None:
            return own.mT @ self.others
        return (own.index_select(2, self._rows) * self.others).sum(1)

    def observed(self, terms: Tensor) -> Tensor:
        return torch.where(self.w > 0, terms, 0) if self._weighted else terms

    def add(self, sums: Tensor, terms: Tensor, vectors: Tensor | None = None) -> None:
        """Add to `[runs, p, n]` each row's sum of terms, or of terms·`[runs, p, k]` vectors."""
        if self._rows is not None:
            terms = terms[:, None]
            sums.index_add_(2, self._rows, terms if vectors is None else terms * vectors)
        else:
            sums += terms.sum(2)[:, None] if vectors is None else vectors @ terms.mT


def _parts(entries: Entries, point: Tensor, copies: int) -> Iterator[_Part]:
    """Yield chunks so small that `copies` of their other factors fit in a temporary."""
    (runs, rank, _), n = point.shape, len(entries.starts) - 1
    count = entries.places.shape[1] - PADDING
    width = max(rank * copies, n if entries.shared else 1)
    step = max(1, _CHUNK.get(point.device.type, 2**20) // (runs * width))
    rows = None
    if not entries.shared:
        rows = torch.repeat_interleave(entries.starts.diff(), output_size=count)
    for first in range(0, count, step):
        some = slice(first, min(first + step, count))
        yield _Part(entries, point, some, None if rows is None else rows[some])
