"""The base class of discard rules."""

from chitorch.scheduling.table import Runs, RunTable


class Rule:
    """The rule that discards nothing, which is plain multistart. The others derive from it.

    Attributes:
        ends_flat_runs: whether the rule, and not the scheduler, says when a run has converged.
        needs_sketch: whether it compares the runs' models.
    """

    ends_flat_runs = False
    needs_sketch = False

    def __init__(self, segment: int, seed: int) -> None:
        self.segment, self.seed = segment, seed

    def judge(self, table: RunTable, runs: Runs) -> None:
        """End those of these open runs, given in order of priority, that should not go on."""

    def get_state(self) -> object:
        """Return what a checkpoint must keep of the rule, in JSON's types."""
        return None

    def set_state(self, state: object) -> None:
        """Restore what `get_state` returned."""
