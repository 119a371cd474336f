import importlib.util

import pytest
import torch
from pretend import Card

import chitorch.kernels


@pytest.fixture(autouse=True)
def _the_cuda_build(request):
    """These checks fail, rather than skip, in an environment that cannot make them."""
    if request.node.get_closest_marker("cuda_build"):
        assert torch.version.cuda, "needs the CUDA build of torch: run scripts/test-cuda"
        assert importlib.util.find_spec("triton"), "needs Triton: run scripts/test-cuda"


@pytest.fixture
def card(monkeypatch):
    """A pretend card, beside a CPU that compiles nothing."""
    monkeypatch.delitem(chitorch.kernels._COMPILERS, "cpu")
    with Card() as card:
        yield card
