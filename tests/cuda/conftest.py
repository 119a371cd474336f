import importlib.util

import pytest
import torch
from pretend import GPU

import chitorch.kernels
from chitorch.kernels import reference


@pytest.fixture(autouse=True)
def _the_cuda_build(request):
    """These checks fail, rather than skip, in an environment that cannot make them."""
    if request.node.get_closest_marker("cuda_build"):
        assert torch.version.cuda, "needs the CUDA build of torch: run scripts/test-cuda"
        assert importlib.util.find_spec("triton"), "needs Triton: run scripts/test-cuda"


@pytest.fixture
def gpu(monkeypatch):
    """A pretend GPU, beside a CPU that compiles nothing."""
    monkeypatch.delitem(chitorch.kernels._COMPILERS, "cpu")
    with GPU() as gpu:
        yield gpu


@pytest.fixture
def plain_triton(monkeypatch):
    """Puts the reference in place of Triton's kernels, and gives what it took out."""
    from chitorch.kernels import cuda

    taken = {name: f for name, f in vars(cuda).items() if callable(f) and hasattr(reference, name)}
    for name in taken:
        monkeypatch.setattr(cuda, name, getattr(reference, name))
    return taken
