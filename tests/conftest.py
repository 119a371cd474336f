import gc
import os
import re
import sys
from contextlib import contextmanager

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers share the cores. The tests of threads ask for more themselves.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


# Most tests in these start a process or take seconds. Elsewhere, a slow test has the mark itself.
SLOW_FILES = {
    "clustering",
    "commands",
    "concurrency",
    "dask",
    "docs",
    "matmul",
    "plot",
    "rooms",
    "types",
}


def pytest_itemcollected(item):
    if item.path.stem.removeprefix("test_") in SLOW_FILES:
        item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of torch, pandas and scikit-learn


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(scope="session", autouse=True)
def fallbacks():
    """The message and the cause of each fall back from the compiled kernels to torch.

    They are noted before any filter can ignore their warning. One is left out if it is expected, by
    a `pytest.warns(RuntimeWarning)` that matches it. In a child process, the warning is an error.
    """
    from chitorch import errors, kernels  # only now that the numbers of threads are set

    noted, warns = [], pytest.warns

    def noting(message, category):
        noted.append((message, sys.exception()))
        errors.warn(message, category)

    @contextmanager
    def expecting(category=Warning, *, match=None):
        first = len(noted)
        with warns(category, match=match) as caught:
            yield caught
        if category is RuntimeWarning and (found := noted[first:]):
            noted[first:] = [pair for pair in found if not re.search(match or "", pair[0])]
            kernels.backend.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("chitorch.kernels.guard.warn", noting)
        patch.setattr(pytest, "warns", expecting)
        patch.setenv("PYTHONWARNINGS", "error:the LLVM kernels cannot be used", prepend=",")
        yield noted


@pytest.fixture(autouse=True)
def _no_fallback(fallbacks):
    """Fails a test that has fallen back to torch, and gives the next the compiled kernels again."""
    from chitorch import kernels

    yield
    if fallbacks:
        message, cause = fallbacks[0]
        fallbacks.clear()
        kernels.backend.cache_clear()
        raise AssertionError(message) from cause


@pytest.fixture
def checked_kernels(monkeypatch):
    """Makes the CPU kernels check every index, and raise `IndexError` at one out of bounds."""
    monkeypatch.setattr("chitorch.kernels.cpu.launch.check_indices", True)


@pytest.fixture(params=["AVX2", "AVX512"])
def cpu_capability(request, monkeypatch):
    """Makes the choice between BLAS and the compiled product as on each kind of processor."""
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: request.param)
    return request.param


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def small_blocks(monkeypatch):
    """Returns a function after whose call even tiny data comes in blocks, of so many entries."""

    def switch_on(entries=400):
        for name in ("WHOLE", "_FEWEST", "_USUAL", "_MOST"):
            monkeypatch.setattr(f"chitorch.data.boxes.{name}", entries)

    return switch_on
