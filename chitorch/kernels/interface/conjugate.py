"""The state of conjugate gradients, and the kernels that are compiled only for a GPU.

Plain torch does this work well on the CPU, but on a GPU it takes too many launches.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from chitorch.kernels.interface.pair import Pair

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Conjugate:
    """The state of preconditioned conjugate gradients (Hestenes and Stiefel 1952).

    They solve (H + shift) x = b. The vectors are `[runs, size]`.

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
    """The kernels of `lm` and of exact residuals. None works in place or waits for the host."""

    NAME: str

    def cg_step(self, state: Conjugate, product: Tensor) -> Conjugate:
        """Move to the minimum along the direction, given its `product` with H."""

    def cg_direction(self, state: Conjugate, improved: Tensor) -> Conjugate:
        """Choose the next direction, given the preconditioned residual."""

    def block_operator(self, blocks: Tensor, sizes: Sequence[int]) -> Operator:
        """Return the product with `[modes, runs, rank, rank]` blocks, one for each mode."""

    def normal_operator(self, blocks: Tensor, grams: Tensor, factors: Sequence[Tensor]) -> Operator:
        """Return the product with a CP model's JᵀJ, which has `blocks` on its diagonal.

        It uses the Gram matrices, and costs rank²·Σn (Sorber, Van Barel and De Lathauwer 2013).
        """

    def weighted_operator(
        self, weights: Tensor, indices: Tensor | None, factors: Sequence[Tensor], l2: Tensor
    ) -> Operator:
        """Return the product with a CP model's Jᵀ·weights·J, plus each mode's `l2`.

        The weights are those of the entries at `indices`, or else of all, in the shape of X.
        """

    def inner(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Pair:
        """Return each run's inner product of two CP models, of factors `[runs or 1, rank, n]`."""

    def listed_squares(
        self, indices: Tensor, values: Tensor, weights: Tensor | None, factors: Sequence[Tensor]
    ) -> tuple[Tensor, Pair]:
        """Return each run's Σ weight·(value − model)² and Σ model² over the listed entries.

        With weights the second is not needed, and is zero.
        """
