import json
import shutil
import subprocess

import pytest
from helpers import ROOT, python

from chitorch import selfcheck
from chitorch.problems import CP

SCRIPTS = ROOT / "scripts"


def test_demo(tmp_path):
    done = python(SCRIPTS / "demo.py", cwd=tmp_path)
    assert "Best fit: f = 454358.13" in done.stdout and "discarded" in done.stdout
    assert "16/16" in done.stderr
    assert (tmp_path / "output" / "demo.png").stat().st_size > 10_000


def test_reproduce_quick(tmp_path):
    python("-m", "paper", "--quick", "--output", tmp_path, cwd=SCRIPTS)
    rows = json.loads((tmp_path / "results.json").read_text())
    assert [(row["table"], row["reached"]) for row in rows] == [(n, True) for n in range(1, 5)]
    assert len(list(tmp_path.glob("figure-*.png"))) == 4


def test_benchmark_quick(tmp_path):
    python("-m", "benchmarks", "--quick", "--output", tmp_path, cwd=SCRIPTS)
    results = json.loads((tmp_path / "results.json").read_text())
    for row in results["peers"]:
        assert all(row["default"]["f"] <= 1.0001 * peer["f"] for peer in row["peers"].values())
    assert "worse f" not in (tmp_path / "report.md").read_text("utf-8")
    assert len(list(tmp_path.glob("*.png"))) == 3
    costs = results["scaling"]["round"]
    assert costs["reply bytes, 8 runs"] == 8 * 8 * (1 + 36)  # as docs/scale.md says
    cells = {row["job"]: row for row in results["cells"]}
    assert cells["squared"]["f ratio"] < 1.01 and cells["stream"]["f ratio"] < 1.01
    for loss in ("squared", "kl"):
        from_file = cells[f"million-backed-{loss}"]["f"]
        assert from_file == pytest.approx(cells[f"million-{loss}"]["f"], rel=0.01)


def test_benchmark_of_cells_counts_memory_and_reuses_its_files(tmp_path):
    command = ["-m", "benchmarks", "--only", "cells", "--jobs", "backed-kl", "--output", tmp_path]
    stored = []
    for mode in ([], ["--quick"]):
        python(*command, *mode, "--cells", 200, "--cells-rank", 2, cwd=SCRIPTS)
        stored.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*")})
        (row,) = json.loads((tmp_path / "results.json").read_text())["cells"]
        assert (row["cells"], row["rank"]) == (200, 2)
        assert row["X, MB"] == pytest.approx(200 * 2000 * 0.12 * 8 / 1e6, rel=0.2)
        assert all(0 <= size < 200 for size in row["extra MB"])
    assert stored[0] and stored[0] == stored[1]


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs the repository's history")
def test_benchmark_against_a_revision(tmp_path):
    options = ["--only", "release", "--revision", "HEAD", "--quick", "--output", tmp_path]
    python("-m", "benchmarks", *options, cwd=SCRIPTS)
    (row,) = json.loads((tmp_path / "results.json").read_text())["release"]
    assert row["now"][1] == pytest.approx(row["before"][1], rel=0.01)


def test_selfcheck_passes_and_can_fail(capsys, monkeypatch):
    assert selfcheck.main(["--device", "cpu"]) == 0
    assert "kernel    llvm" in capsys.readouterr().out
    misfit = CP.misfit
    monkeypatch.setattr(CP, "misfit", lambda *arguments: 1.001 * misfit(*arguments))
    monkeypatch.setattr(selfcheck.checks, "cases", lambda: [next(selfcheck.cases.cases())])
    assert selfcheck.main(["--device", "cpu"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository with the package's files as they are now."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(
        ROOT / "chitorch", folder / "chitorch", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    return folder


def test_a_wheel_runs_outside_the_checkout_and_its_kernels_are_reused(source, tmp_path):
    """pip makes the same wheel from a folder and from git, so one run stands for all three."""
    wheels = []
    for place, origin in enumerate((source, f"git+{source.as_uri()}")):
        python("-m", "pip", "wheel", "--no-deps", "-w", tmp_path / str(place), origin)
        wheels += (tmp_path / str(place)).glob("*.whl")
    assert wheels[0].read_bytes() == wheels[1].read_bytes()
    python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", wheels[0])
    assert (tmp_path / "site" / "chitorch" / "py.typed").exists()

    code = "import chitorch; result = chitorch.nmf([[1, 2], [2, 3]], 1, device='cpu');"
    code += "print(chitorch.__file__, result.converged)"
    variables = {"PYTHONPATH": tmp_path / "site", "NUMBA_CACHE_DIR": tmp_path / "cache"}
    stored = []
    for _ in range(2):
        printed = python("-c", code, cwd=tmp_path, **variables).stdout
        assert f"{tmp_path / 'site' / 'chitorch' / '__init__.py'} True" in printed
        stored.append({path: path.stat().st_mtime_ns for path in tmp_path.rglob("cache/*/*.o")})
    assert stored[0] and stored[0] == stored[1]
