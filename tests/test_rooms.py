import ast
import graphlib

import pytest
from helpers import ROOT, python

ROOMS = [
    {"__init__", "selfcheck", "plot", "estimators", "matmul"},
    {"analysis"},
    {"drawing"},
    {"api"},
    {"engine"},
    {"scheduling"},
    {"moves"},
    {"solvers"},
    {"problems"},
    {"models"},
    {"constraints"},
    {"losses"},
    {"data"},
    {"kernels"},
    {"options", "gpus", "checks", "result", "errors", "extras", "system", "stopping"},
]
LEVEL = {room: level for level, rooms in enumerate(ROOMS) for room in rooms}
PACKAGE = ROOT / "chitorch"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            package, other, *_ = [*name.split("."), "__init__"]
            if package == "chitorch":
                assert LEVEL.get(other, 0) >= LEVEL[room], f"{path} imports {name}"


def import_circle(package):
    """Return modules that import each other in a circle, by any import statement, or None."""
    paths = {
        path.relative_to(package.parent).with_suffix("").parts: path
        for path in package.rglob("*.py")
    }
    paths = {parts[:-1] if parts[-1] == "__init__" else parts: p for parts, p in paths.items()}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for name in imports(path):
            parts = tuple(name.split("."))
            chain = [parts[:n] for n in range(1, len(parts) + 1) if parts[:n] in paths]
            # The packages on the way are run too, but the importer's own have already begun.
            graph[module] |= {*chain[-1:], *(p for p in chain if p != module[: len(p)])}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return [".".join(module) for module in reversed(error.args[1])]
    return None


def test_no_modules_import_each_other_in_a_circle():
    assert import_circle(PACKAGE) is None


@pytest.mark.parametrize(
    ("source", "is_circle"),
    [
        ("from p.b import thing", True),
        ("if TYPE_CHECKING:\n    import p.b", True),
        ("def f():\n    from p import b", True),
        ("from p import thing", True),
        ("from p.inner.leaf import thing", True),
        ("from p import c", False),
    ],
)
def test_every_kind_of_circle_is_found(tmp_path, source, is_circle):
    (tmp_path / "p" / "inner").mkdir(parents=True)
    files = dict.fromkeys(["__init__", "b", "inner/__init__"], "from p.a import thing")
    for name, text in (files | {"a": source, "c": "", "inner/leaf": ""}).items():
        (tmp_path / "p" / f"{name}.py").write_text(text)
    assert bool(import_circle(tmp_path / "p")) == is_circle


def test_kernels_has_few_flat_files():
    assert len(list((PACKAGE / "kernels").glob("*.py"))) <= 8


def test_the_scheduler_knows_nothing_of_tensors():
    names = [name for path in (PACKAGE / "scheduling").glob("*.py") for name in imports(path)]
    assert not [name for name in names if name.startswith(("torch", "chitorch.solvers"))]


def test_one_file_leans_on_numbas_internals():
    inner = "numba.core", "numba.extending"
    users = {p.name for p in PACKAGE.rglob("*.py") if any(n.startswith(inner) for n in imports(p))}
    assert users == {"cache.py"}


def test_import_compiles_nothing_and_loads_no_extra(tmp_path):
    code = (
        "import sys, chitorch; extras = 'sklearn', 'matplotlib', 'dask', 'pandas', 'llvmlite';"
        "print([name for name in extras if name in sys.modules])"
    )
    assert python("-c", code, NUMBA_CACHE_DIR=tmp_path).stdout.strip() == "[]"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("module", "use", "extra"),
    [
        ("sklearn", "chitorch.estimators", "sklearn"),
        ("matplotlib", "chitorch.plot.race(chitorch.load('files/result-1.npz'))", "plot"),
    ],
)
def test_a_missing_extra_is_named(module, use, extra):
    done = python(
        "-c", f"import sys; sys.modules[{module!r}] = None; import chitorch; {use}", check=False
    )
    assert f"chitorch[{extra}]" in done.stderr.splitlines()[-1]
