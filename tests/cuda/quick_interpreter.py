"""A plugin for the tests in `interpreted`."""

import pytest
from triton.runtime.interpreter import InterpretedFunction


@pytest.fixture(autouse=True, scope="module")
def _quick_calls():
    """The interpreter patches all of Triton anew for each nested call: most of its time."""
    first_call, seen = InterpretedFunction.__call__, set()

    def call(self, *arguments, **constants):
        if self in seen:
            return self.rewrite()(*arguments, **constants)
        seen.add(self)
        return first_call(self, *arguments, **constants)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InterpretedFunction, "__call__", call)
        yield
