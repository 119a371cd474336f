"""Print the requirements that follow from pyproject.toml, one a line: `cpu` or `oldest`."""

import sys
import tomllib
from pathlib import Path

_USER_EXTRAS = ("plot", "sklearn", "pandas", "dask")


def pins(kind: str) -> list[str]:
    declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    group = declared["dependency-groups"][kind]
    if kind != "oldest":
        return group
    core, extras = (declared["project"][key] for key in ("dependencies", "optional-dependencies"))
    bounds = core + [bound for extra in _USER_EXTRAS for bound in extras[extra]]
    return [bound.replace(">=", "==") for bound in bounds] + group


if __name__ == "__main__":
    print(*pins(sys.argv[1]), sep="\n")
