"""The model of symmetric NMF: a CP model with two modes whose factors are the same."""

from dataclasses import dataclass

from chitorch.models.cp import CPModel


@dataclass(frozen=True, eq=False)
class SymmetricModel(CPModel):
    """The model W Wᵀ, described as W Hᵀ with H tied to W.

    Attributes:
        schedule: the rule for the weight of the penalty by which the solver ties them.
    """

    schedule: str = "adaptive"

    def tied(self, mode: int) -> tuple[int, ...]:
        return 0, 1

    @property
    def variant(self) -> str:
        return self.schedule
