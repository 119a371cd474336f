"""Checkpoints of sparse, chunked and compressed data, as a release has written them."""

import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, assert_same
from stored import RELEASED_CALLS

import chitorch

FILES = ROOT / "tests" / "files"


@pytest.mark.filterwarnings("ignore:the counts are overdispersed")
@pytest.mark.parametrize("name", RELEASED_CALLS)
def test_a_released_checkpoint_goes_on_from_its_stored_work(tmp_path, name):
    (function, arguments, options), states = RELEASED_CALLS[name], []
    path = shutil.copy(FILES / f"checkpoint-3-{name}.npz", tmp_path)
    with np.load(path) as stored:
        ages, stages = stored["runs/n_iter"], json.loads(str(stored["header"]))["stages"]
        histories = np.split(stored["runs/history"], np.cumsum(ages + 1)[:-1])
        in_compression = {stages[at]["name"] == "compression" for at in stored["runs/stage"]}
    assert in_compression == {name == "compression"}

    resumed = function(*arguments, checkpoint=path, callback=states.append, **options)
    finished = chitorch.load(FILES / f"result-3-{name}.npz")
    assert states[0].round == 3 and states[0].n_iter > ages.sum()
    for run in states[0].advanced:
        found, before, age = resumed.runs[run].history, histories[run], ages[run]
        np.testing.assert_allclose(found[:age], before[1:], rtol=1e-5)
        # A run that had begun anew would be back at the value after its first iteration.
        assert found[age] <= before[-1] * (1 + 1e-5) < before[1] * (1 - 1e-3)
    assert resumed.converged and resumed.random_state == finished.random_state == 7
    assert_same(resumed, finished, tolerance=1e-5)
