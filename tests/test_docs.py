import doctest
import importlib
import pkgutil
import re

import nbclient
import nbformat
import pytest
from helpers import ROOT, python

import chitorch
from chitorch.options import OPTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(chitorch.__path__, "chitorch.")]
    names = [name for name in names if not name.startswith("chitorch.kernels.cuda")]  # Triton
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 20
    assert not sum(result.failed for result in results)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)


def test_the_manual_builds_without_warnings_and_has_every_public_name(tmp_path):
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    reference = (tmp_path / "api" / "index.html").read_text("utf-8")
    for module in (chitorch, chitorch.plot, chitorch.matmul, chitorch.estimators):
        for name in module.__all__:
            assert f'id="{module.__name__}.{name}"' in reference


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()


def test_the_table_of_options_is_their_definition():
    rows = [
        line
        for line in (ROOT / "docs" / "options.md").read_text("utf-8").splitlines()
        if line.startswith("| `")
    ]
    assert rows == [f"| `{name}` | `{o.default!r}` | {o.text} |" for name, o in OPTIONS.items()]
