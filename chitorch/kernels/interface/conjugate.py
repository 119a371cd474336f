"""Work that plain torch does well on the CPU, and on a GPU only in too many launches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from torch import Tensor

if TYPE_CHECKING:
    from chitorch.kernels.reference.compensated import Pair

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Conjugate:
    """Conjugate gradients for (H + shift) x = b, under way. The vectors are `[runs, size]`.

    Attributes:
        keep: 1 for a free unknown. For the others it is 0, and so are all three vectors.
        shift: `[runs, 1]`, as are the rest.
        energy: the residual's squared norm under the preconditioner.
        enough: the energy at which a run is done.
        going: whether the run has moved in the latest step.
    """

    solution: Tensor
    residual: Tensor
    direction: Tensor
    keep: Tensor
    shift: Tensor
    energy: Tensor
    enough: Tensor
    going: Tensor


class GPUKernels(Protocol):
    """None changes its arguments, and none waits for the host."""

    NAME: str

    def cg_step(self, state: Conjugate, product: Tensor) -> Conjugate:
        """Go to the minimum along the direction, given its `product` with H."""

    def cg_direction(self, state: Conjugate, improved: Tensor) -> Conjugate:
        """Take the next direction, given the preconditioned residual."""

    def block_operator(self, blocks: Tensor, sizes: Sequence[int]) -> Operator:
        """Multiplies each mode of a flat point by its own of `[modes, runs, rank, rank]`."""

    def normal_operator(self, blocks: Tensor, grams: Tensor, factors: Sequence[Tensor]) -> Operator:
        """Multiplies by a CP model's JᵀJ, with `blocks` on its diagonal, at a cost of rank²·Σn."""

    def weighted_operator(
        self, weights: Tensor, indices: Tensor | None, factors: Sequence[Tensor], l2: Tensor
    ) -> Operator:
        """Multiplies by a CP model's Jᵀ·weights·J, plus each mode's `l2`, entry by entry.

        The weights are those of the entries at `indices`, or else of all, in the shape of X.
        """

    def inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> "Pair":
        """The inner product of two CP models with factors `[runs or 1, rank, n]`, per run."""

    def listed_squares(
        self, indices: Tensor, values: Tensor, weights: Tensor | None, factors: Sequence[Tensor]
    ) -> tuple[Tensor, "Pair"]:
        """Over the listed entries, per run: Σ weight·(value − model)², and Σ model².

        With weights nobody needs the second, and it is zero.
        """
