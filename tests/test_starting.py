"""A process with nothing compiled."""

import pytest
from helpers import python

SESSION = """
import os, pathlib, sys
import numpy as np
import chitorch

assert "scipy.sparse" not in sys.modules
import scipy.sparse
from chitorch.kernels import compile_policy

def compiled():
    return any(pathlib.Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nbc"))

def fit(X, seed=0, **options):
    return chitorch.nmf(X, 1, device="cpu", n_init=2, random_state=seed, **options)

X = np.outer([1.0, 2, 3], [4, 5, 6, 7])
gaps, sparse = np.where(X == 10, np.nan, X), scipy.sparse.csr_array(X)
for given in (X, X.astype(np.float32), gaps, sparse):
    for loss in ("squared", "kl"):
        np.testing.assert_allclose(fit(given, loss=loss).reconstruct(), X, rtol=1e-4)
X += np.eye(3, 4)
first = fit(X)
assert not compiled()

compile_policy._seconds_left = 0.005  # as after many such calls
print("small calls are over", file=sys.stderr)
later = fit(X, seed=1)
assert compiled()
np.testing.assert_allclose(later.objective, np.square(np.linalg.svd(X)[1][1:]).sum())
for one, other in zip(first.runs + later.runs, fit(X).runs + fit(X, seed=1).runs, strict=True):
    np.testing.assert_array_equal(one.history, other.history)
"""


@pytest.mark.slow
def test_small_calls_compile_only_once_that_pays_and_repeat_their_bits(tmp_path):
    done = python("-c", SESSION, NUMBA_CACHE_DIR=tmp_path, CHITORCH_COMPILE="")
    before, notice = done.stderr.splitlines()
    assert before == "small calls are over"
    assert "is compiling" in notice
