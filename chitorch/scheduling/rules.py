"""What a discard rule must offer, and the rule that discards nothing."""

from chitorch.scheduling.table import Runs, RunTable


class Rule:
    """Plain multistart (MS), and the base of the other rules.

    Attributes:
        ends_flat_runs: the rule itself says when a run has converged.
        needs_sketch: it compares the runs' models.
    """

    ends_flat_runs = False
    needs_sketch = False

    def __init__(self, segment: int, seed: int) -> None:
        self.segment = segment

    def judge(self, table: RunTable, runs: Runs) -> None:
        """End those of these open runs, given in order of priority, that should not go on."""

    @property
    def memory(self) -> object:
        """What a checkpoint must keep of the rule, in JSON's types."""
        return None

    def recall(self, memory: object) -> None:
        """Take back what `memory` gave."""
