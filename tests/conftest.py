import gc
import os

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


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
