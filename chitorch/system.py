"""Readers of Linux's files on the machine and the container. Elsewhere they find nothing."""

from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")


def read(path: Path) -> str:
    """Return the file's text, or an empty string if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def cgroups(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the cgroup folders that limit this process, each with whether it is of version 2."""
    for line in read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            root, own = CGROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from ((root / part, not controllers) for part in (own, *own.parents))
