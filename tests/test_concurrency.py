import os

import pytest
from helpers import python

PRELUDE = """
import numpy, torch, chitorch
X = numpy.random.default_rng(0).random((600, 120))
def fit(seed):
    return chitorch.nmf(X, 6, n_init=4, random_state=seed, device="cpu").objective
def check(found):
    numpy.testing.assert_allclose(list(found), [fit(0), fit(1)], rtol=1e-9)
"""


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_two_threads_at_once(layer):
    code = """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(2) as pool:
    check(pool.map(fit, range(2)))
"""
    python("-c", PRELUDE + code, OMP_NUM_THREADS=2, NUMBA_THREADING_LAYER=layer)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_workers_forked_after_the_threads_have_run():
    code = """
import multiprocessing
fit(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    check(pool.map_async(fit, range(2)).get(200))
"""
    python("-c", PRELUDE + code, OMP_NUM_THREADS=2)


def test_joblib_workers():
    code = "import joblib; check(joblib.Parallel(2)(joblib.delayed(fit)(s) for s in range(2)))"
    python("-c", PRELUDE + code)


def test_the_first_call_keeps_torchs_thread_count():
    code = "torch.set_num_threads(1); fit(0); assert torch.get_num_threads() == 1"
    python("-c", PRELUDE + code, OMP_NUM_THREADS=2, NUMBA_NUM_THREADS=2)
