"""What Linux tells of the machine and the container. Elsewhere its files are simply empty."""

from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")


def read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def cgroups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders whose limits bind this process, each with whether it is of version 2."""
    for line in read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            root, own = CGROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from ((root / part, not controllers) for part in (own, *own.parents))
