"""`Result`, which every search returns, and its summary as text and HTML."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, cast

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.extras import require
from chitorch.result import archive, file
from chitorch.result.display import (
    Table,
    as_block,
    pairs_as_html,
    parameter_table,
    table_as_html,
    table_as_text,
)
from chitorch.result.labels import Axis
from chitorch.result.run import Array, Run, Status
from chitorch.result.run import SearchState as SearchState  # older pickles look for it here
from chitorch.result.write_back import write_back

if TYPE_CHECKING:
    from pandas import DataFrame
    from tensorly.cp_tensor import CPTensor
    from tensorly.parafac2_tensor import Parafac2Tensor

Floats: TypeAlias = NDArray[np.floating]
Matrix: TypeAlias = NDArray[np.float64]

SAME_MINIMUM = 1e-5
"""Finished runs whose objectives agree to this fraction count as having found the same minimum."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Generic[Array]):
    """The best fit that a search found from many starts, with the record of every run.

    It is a `Result[Tensor]` for torch input and for `least_squares`, and else holds NumPy arrays.

    Attributes:
        model: the name of the function that made it.
        factors: one `[n_mode, rank]` array per mode. They carry the scale, and the largest
            component comes first. `[W, W]` for `symnmf`, and `None` for `least_squares`.
            For `parafac2` they are A, which carries the scale, B and C.
        profiles: for `parafac2`, each slice's `[height, rank]` profiles, otherwise `None`.
        x: the solution of `least_squares`, otherwise `None`.
        objective: f, the function that was minimised, at these factors, with any penalties.
        relative_error: ‖X − model‖ / ‖X‖ over the observed entries, with their weights. For
            `least_squares`, the residual's norm over its lowest norm at a start.
        converged: whether the best run converged or reached the target.
        degenerate: whether its components grow without bound and cancel.
        runs: every run: the `n_init` starts in their order, and then any moves.
        best_index: the index of the best run in `runs`.
        random_state: the seed, which repeats the search when passed back.
        target: the value of f at which the search would stop, or did.
        elapsed: the seconds that the call took.
        axes: the labels of each mode, if X had any.
        components: the names of the components, if a fixed factor's columns gave them any.
        loss: what `objective` sums: `"squared"`, `"kl"`, `"negative-binomial"`, `"itakura-saito"`
            or `"huber"`.
        delta: the threshold of Huber's loss, otherwise `None`.
        dispersion: the α of the negative binomial loss, given or estimated, otherwise `None`.
        overdispersion: for whole counts under `loss="kl"`, their variance about the model over
            what Poisson's law allows, otherwise `None`. A rank that is too low raises it too.
        covariance: `[size, size]`, the covariance of `x` as in SciPy's `curve_fit`:
            (JᵀJ)⁻¹·f / (residuals − parameters). It is infinite for parameters that the data
            does not determine, and `None` for a factorization.

    See Also:
        `Run`: one start. `load`: read a saved result. `chitorch.plot`: draw one.

    Examples:
        >>> import chitorch, numpy
        >>> X = numpy.outer([1.0, 2, 3], [1.0, 2])
        >>> result = chitorch.nmf(X, 1, n_init=4, random_state=0)
        >>> [factor.shape for factor in result.factors], len(result.runs)
        ([(3, 1), (2, 1)], 4)
        >>> numpy.allclose(result.reconstruct(), X)
        True
    """

    model: str
    factors: list[Array]
    x: Array
    objective: float
    relative_error: float
    converged: bool
    degenerate: bool
    runs: tuple[Run[Array], ...]
    best_index: int
    random_state: int
    target: float
    elapsed: float
    axes: tuple[Axis, ...] | None
    components: Axis | None = None
    loss: str = "squared"
    delta: float | None = None
    dispersion: float | None = None
    overdispersion: float | None = None
    covariance: Array = None  # type: ignore[assignment]
    profiles: list[Array] = None  # type: ignore[assignment]
    # A new field needs a default, which older files and pickles get, and its name in file.py.

    @property
    def standard_errors(self) -> Array:
        """The standard errors of `x`: the square roots of the diagonal of `covariance`."""
        covariance: Any = self.covariance
        errors: Any = None if covariance is None else covariance.diagonal() ** 0.5
        return errors

    @property
    def n_iter(self) -> int:
        """The number of iterations of all runs together."""
        return sum(run.n_iter for run in self.runs)

    @property
    def n_reached(self) -> int:
        """The number of starts that reached the best minimum.

        These are the best run, finished runs whose f is within 1e-5 (relative) of its own, and
        duplicates of them. A discarded or stopped run has reached nothing. Only the `n_init` starts
        count, since moves are not independent, so it is 0 if a move has found a lower minimum.
        """
        level = max(self.objective * (1 + SAME_MINIMUM), self.target)
        ends = map(self.original, starts_of(self))
        return sum(
            run.index == self.best_index or (run.finished and run.objective <= level)
            for run in ends
        )

    def original(self, run: Run[Array]) -> Run[Array]:
        """Return the run that `run` is a duplicate of, or `run` itself if it is no duplicate.

        A chain of duplicates is followed to its end.
        """
        while run.duplicate_of is not None and run.index != self.best_index:
            run = self.runs[run.duplicate_of]
        return run

    @property
    def cp_tensor(self) -> "CPTensor":
        """The same model as a tensorly `CPTensor`: unit columns, with weights.

        Its arrays are those of tensorly's backend at the time of asking, since tensorly's functions
        take no others.
        """
        import tensorly  # slow to import, and most calls never need it

        if self.profiles:
            raise AttributeError("a PARAFAC2 model is no CP model: use parafac2_tensor")
        factors = self._factors("cp_tensor")
        norms = [factor.double().norm(dim=0) for factor in factors]
        weights = torch.stack(norms).prod(0).to(factors[0].dtype)
        parts = [weights] + [
            (factor / torch.where(norm > 0, norm, 1)).to(factor.dtype)
            for factor, norm in zip(factors, norms, strict=True)
        ]
        if tensorly.get_backend() != "pytorch":
            parts = [tensorly.tensor(part.cpu().numpy()) for part in parts]
        return tensorly.cp_tensor.CPTensor((parts[0], parts[1:]))

    @property
    def parafac2_tensor(self) -> "Parafac2Tensor":
        """The model of `parafac2` as tensorly's `Parafac2Tensor`, in the arrays of its backend."""
        import tensorly
        from tensorly.parafac2_tensor import Parafac2Tensor

        if not self.profiles:
            raise AttributeError(f"parafac2_tensor is for parafac2, not for {self.model}")
        A, B, C = self._factors("parafac2_tensor")
        parts = [torch.ones_like(A[0]), A, B, C]
        for own in map(torch.as_tensor, self.profiles):  # Pₖ is the polar factor of Pₖ·B·Bᵀ
            left, _, right = torch.linalg.svd(own.double() @ B.double().T, full_matrices=False)
            parts.append((left @ right).to(B.dtype))
        if tensorly.get_backend() != "pytorch":
            parts = [tensorly.tensor(part.cpu().numpy()) for part in parts]
        return Parafac2Tensor((parts[0], parts[1:4], parts[4:]))

    @property
    def labelled_factors(self) -> list["DataFrame"]:
        """The factors as DataFrames, with X's labels on the rows and a column per component."""
        pandas = require("pandas", "pandas", "labelled_factors")
        frames = [pandas.DataFrame(f.cpu().numpy()) for f in self._factors("labelled_factors")]
        for frame, axis in zip(frames, self.axes or (), strict=False):
            frame.index = axis.index
        for frame in frames:
            columns = self.components.index if self.components else frame.columns
            frame.columns = columns.rename("component") if columns.names == [None] else columns
        return frames

    def write_to(self, adata: object, key: str = "nmf") -> None:
        """Store the factors in an `AnnData`, aligned by label, in a form that it can save.

        Args:
            adata: all of its cells must have been fitted. Its genes that were not get zeros, and
                fitted cells and genes that it lacks are left out.
            key: the cells' factor becomes `obsm["X_" + key]`, and the genes' `varm[key]`. They are
                `labelled_factors`, with the names of the columns as text.
        """
        write_back(self.labelled_factors, self.axes is not None, adata, key)

    def reconstruct(self) -> Array:
        """Return the fitted model as a dense array of X's shape, or for `parafac2` as a list."""
        if self.profiles:
            factors: Any = self.factors
            A, _, C = factors
            return cast(Array, [own * a @ C.T for own, a in zip(self.profiles, A, strict=True)])
        first, *middle, last = factors = self._factors("reconstruct()")
        for factor in middle:
            first = (first[:, None] * factor).flatten(0, 1)
        full = (first @ last.T).reshape([len(factor) for factor in factors])
        return cast(Array, full if isinstance(self.factors[0], torch.Tensor) else full.numpy())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with every run, to a file that `chitorch.load` reads.

        Args:
            path: the file, which is replaced atomically. No suffix is added.
        """
        archive.write(path, "result", *encode_result(self))

    def __repr__(self) -> str:
        flags = ", not converged" * (not self.converged) + ", degenerate" * self.degenerate
        if self.overdispersion is not None:
            flags += f", variance {self.overdispersion:.3g} times Poisson's"
        error = f", relative error {self.relative_error:.4g}" * (self.x is None)
        line = (
            f"<Result of {title_of(self)}: objective {self.objective:.8g}{error}, "
            f"reached by {_reached(self)}{flags}>"
        )
        return line if self.x is None else f"{line}\n{table_as_text(self._parameters())}"

    def _repr_html_(self) -> str:
        counts = Counter(run.status for run in starts_of(self))
        rows = {
            "objective": f"{self.objective:.8g}",
            "relative error": f"{self.relative_error:.4g}",
            "time": f"{self.elapsed:.3g} s, {self.n_iter} iterations",
            "starts": ", ".join(f"{counts[end]} {end}" for end in Status if counts[end]),
            "reached the best minimum": _reached(self),
        }
        if self.x is not None:  # it is relative to the start, and says nothing of the fit
            del rows["relative error"]
        if self.overdispersion is not None:
            rows["variance of the counts"] = f"{self.overdispersion:.3g} times Poisson's"
        if self.axes and any(axis.name for axis in self.axes):
            rows["modes"] = " × ".join(axis.name or "–" for axis in self.axes)
        notes = "".join(f"<p>{note}</p>" for note in _advice(self))
        parameters = "" if self.x is None else table_as_html(self._parameters())
        return as_block(title_of(self), pairs_as_html(rows) + parameters + notes)

    def _parameters(self) -> Table:
        x, errors = cast(Any, (self.x, self.standard_errors))
        return parameter_table(x.tolist(), None if errors is None else errors.tolist())

    def _factors(self, purpose: str) -> list[torch.Tensor]:
        """Return the factors as tensors, or raise an error that names `purpose`."""
        if self.factors is None:
            raise AttributeError(f"{purpose} is for factorizations; least_squares gives x")
        return [f if isinstance(f, torch.Tensor) else torch.from_numpy(f) for f in self.factors]


def starts_of(result: Result) -> list[Run]:
    """Return the runs that are independent evidence: the `n_init` starts, without the moves."""
    return [run for run in result.runs if run.move is None]


def _reached(result: Result) -> str:
    """Return who reached the best minimum, such as "3 of 10 starts"."""
    starts = len(starts_of(result))
    text = f"{result.n_reached} of {starts} starts"
    if not (moves := len(result.runs) - starts):
        return text
    return text + (
        f"; {moves} moves found none lower"
        if result.n_reached
        else f", but by one of {moves} moves"
    )


def encode_result(result: Result) -> tuple[archive.Header, archive.Arrays]:
    """Return the header and the arrays that stand for a result in a file."""
    return file.encode({field.name: getattr(result, field.name) for field in fields(result)})


def decode_result(header: archive.Header, arrays: archive.Arrays) -> Result:
    """Return the result that `encode_result` wrote."""
    return Result(**file.decode(header, arrays))


def title_of(result: Result) -> str:
    """Return a short description of the model, such as "nmf, 60×40, rank 5"."""
    if result.factors is None:
        return f"{result.model}, {len(result.x)} unknowns"
    shape = "×".join(str(len(factor)) for factor in result.factors)
    if result.profiles:
        heights = sorted({len(own) for own in result.profiles})
        rows = f"({heights[0]} to {heights[-1]})" if len(heights) > 1 else heights[0]
        shape = f"{len(result.profiles)}×{rows}×{len(result.factors[2])}"
    loss = f", {result.loss} loss" * (result.loss != "squared")
    parameters = {"delta": result.delta, "dispersion": result.dispersion}
    loss += "".join(f" ({name} {value:g})" for name, value in parameters.items() if value)
    return f"{result.model}, {shape}, rank {result.factors[0].shape[1]}{loss}"


def _advice(result: Result) -> Iterator[str]:
    """Yield a sentence of HTML for each reason to distrust the result."""
    status = result.runs[result.best_index].status
    if status == Status.MAX_ITER:
        yield "The best run has not converged: raise <code>max_iter</code>."
    elif status == Status.STALLED:
        yield "The best run is not at a minimum: pass <code>bounds</code> or <code>init</code>."
    elif not result.converged:
        yield (
            "The search was stopped before its best run had converged: let it go on, with a "
            "larger <code>time_limit</code> or <code>max_total_iter</code> if one was set."
        )
    if result.degenerate:
        yield "The fit is degenerate: components grow and cancel. Lower the rank."
    alone = result.n_reached == 1 and not result.runs[-1].move
    if result.converged and alone and result.objective > result.target:
        moves = "pass <code>n_moves</code>, such as 200, or " * (result.factors is not None)
        yield (
            "Only one start reached this minimum, so a better one may exist: "
            f"{moves}raise <code>n_init</code>."
        )
