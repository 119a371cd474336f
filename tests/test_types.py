import re

from helpers import ROOT, python

PROGRAM = """
from pathlib import Path
from typing import assert_type

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import NDArray

import chitorch

X = np.ones((4, 3))
W, H = chitorch.nmf(X, 3).factors
assert_type(W, NDArray[np.floating])
assert_type(chitorch.ncp([[1, 2]], np.int64(1)).reconstruct(), NDArray[np.floating])
assert_type(chitorch.cp(torch.ones(2, 2), 1, nonnegative=[0]).factors[0], torch.Tensor)
assert_type(chitorch.symnmf(torch.eye(2), 1, l1=None).runs[0].factors[0], torch.Tensor)
assert_type(chitorch.least_squares(torch.sin, 2, init=[0, 1]).x, torch.Tensor)

shared: chitorch.Options = {"discard": "paper", "tol": np.float32(1e-4), "target": None}
result: chitorch.Result = chitorch.nmf(X, 2, **shared)
assert_type(chitorch.plot.race(result), Axes)
chitorch.nmf(X, 2, random_state=np.random.default_rng(), n_init=np.int32(3), dtype=np.float32)
chitorch.nmf(X, 2, random_state=torch.Generator(), dtype=torch.float64, checkpoint=Path("a"))
chitorch.nmf(X, 2, dtype="f4", l1=[0, 0.1], l2=np.ones(2), fixed={1: H}, mask=X > 0, init=result)
chitorch.nmf(X, 2, callback=lambda state: state.round > 3, device="cpu", checkpoint="a")
chitorch.sweep_ranks(X, range(1, 4), "cp", nonnegative=True, l2=0.1)
chitorch.matmul.search(2, 2, 2, 7, time_limit=None)

chitorch.nmf(X, 2, max_iters=3)  # wrong
chitorch.nmf(X, 2, n_init=2.5)  # wrong
chitorch.nmf(X, 2, n_init=None)  # wrong
chitorch.ncp(X, 2, discard="all")  # wrong
chitorch.cp(X, 2, callback=lambda state: state.rounds)  # wrong
chitorch.symnmf(X, 2, fixed={0: W})  # wrong
chitorch.least_squares(torch.sin, 2, l1=0.1)  # wrong
chitorch.sweep_ranks(X, [1, 2], init=[W, H])  # wrong
chitorch.matmul.search(2, 2, 2, 7, tol=0)  # wrong
W.cuda()  # wrong
"""


def test_mypy_finds_the_wrong_calls_and_no_others(tmp_path):
    (path := tmp_path / "program.py").write_text(PROGRAM)
    settings = "--config-file", ROOT / "pyproject.toml", "--cache-dir", ROOT / ".mypy_cache"
    report = python("-m", "mypy", *settings, path, check=False, MYPYPATH=ROOT).stdout
    found = {int(number) for number in re.findall(r"program\.py:(\d+): error", report)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, report
