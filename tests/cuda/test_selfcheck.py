"""The self-check on the pretend GPU, whose kernels are right, or not."""

import numpy as np
import pytest
import torch

import chitorch
from chitorch import selfcheck
from chitorch.kernels import Method, reference, trials
from chitorch.selfcheck import cases, checks, timing

pytestmark = pytest.mark.cuda_build


@pytest.fixture
def run(gpu, plain_triton, monkeypatch, capsys):
    """A short self-check, with only those trials of the update that `keep` is true of."""
    thorough = trials.thorough
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "pretend")
    monkeypatch.setattr(checks, "cases", lambda: [next(cases.cases())])
    monkeypatch.setattr(timing, "batching", lambda _: None)

    def run(*arguments, keep=lambda trial: trial.rank == 1):
        def few(*given):
            return [(name, t) for name, t in thorough(*given) if name == "update" and keep(t)]

        monkeypatch.setattr(trials, "thorough", few)
        return selfcheck.main(list(arguments)), capsys.readouterr().out

    return run


def test_the_benchmark_is_a_table(run, monkeypatch):
    X = np.random.default_rng(0).random((5, 4))
    monkeypatch.setattr(timing, "_jobs", lambda: [("tiny", lambda **o: chitorch.nmf(X, 1, **o))])
    status, text = run("--benchmark")
    header, _, row = (line.split(" | ") for line in text.splitlines() if line.startswith("|"))
    assert status == 0 and "all checks passed" in text and "kernel    triton" in text
    assert header[2] == "cuda:0, s" and len(row) == len(header) and row[4] == "1.000000 |"


def test_it_fails_on_a_kernel_that_is_wrong_past_the_first_tile_at_a_real_rank(run, monkeypatch):
    def wrong(block, *rest):
        reference.update(block, *rest)
        if block.point.shape[1] > 32:
            block.factor[:, :, 256:] = 0

    monkeypatch.setattr("chitorch.kernels.cuda.update", wrong)
    status, text = run(keep=lambda t: t.rank == 33 and t.method == Method.EXACT and not t.per_row)
    assert status == 1 and "differs from the reference" in text and "all checks" not in text


def test_it_fails_when_the_guard_has_put_the_reference_in(run, monkeypatch):
    monkeypatch.setattr(chitorch.kernels.backend(torch.device("cuda")), "NAME", "torch")
    status, text = run()
    assert status == 1 and "kernels were given up" in text
