"""Reading and writing the files of chitorch: a zip of .npy arrays with a JSON header."""

import json
import os
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.errors import FormatError
from chitorch.result.unpack import Members, Oversized

VERSION = 4

Arrays = dict[str, NDArray[Any]]
Header = dict[str, Any]


def write(
    path: str | os.PathLike[str], kind: str, header: Mapping[str, Any], arrays: Arrays
) -> None:
    """Write a file of this kind, atomically: a crash leaves the old file or the new one."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    manifest = {name: _checksum(array) for name, array in arrays.items()}
    text = json.dumps(
        {"format": f"chitorch {kind}", "version": VERSION, **header, "manifest": manifest}
    )
    contents: dict[str, Any] = {"header": np.array(text), **arrays}
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def read(path: str | os.PathLike[str], kind: str, *others: str) -> Iterator[tuple[Header, Arrays]]:
    """Yield the header and arrays of a file of one of these kinds.

    If the `with` block fails on a missing or malformed part, that becomes a `FormatError`.
    """
    with open(Path(path).expanduser(), "rb") as file, _as_format_error(path, kind):
        members = Members(file)
        header = json.loads(members.array("header").item())
        found, version = header["format"], header["version"]
        if found not in [f"chitorch {name}" for name in (kind, *others)]:
            raise FormatError(f"{path} is not a chitorch {kind}: its format is {found!r:.80}")
        if version > VERSION:
            raise FormatError(
                f"{path} has format version {version}, which is newer than this chitorch reads "
                f"({VERSION}): upgrade chitorch"
            )
        manifest = header.pop("manifest", {})  # versions 1 and 2 have none
        names = manifest or members.names
        arrays = {name: members.array(name) for name in names if name != "header"}
        for name, checksum in manifest.items():
            if _checksum(arrays[name]) != checksum:
                raise ValueError(f"{name} is not the array that was saved")
    with _as_format_error(path, kind):
        yield header, arrays


def folder(arrays: Arrays, prefix: str) -> Arrays:
    """Return the arrays whose names begin with `prefix`, with the prefix removed."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def _checksum(array: NDArray[Any]) -> int:
    """Return the CRC-32 of an array's type, shape and entries."""
    array = np.asarray(array)
    form = zlib.crc32(f"{array.dtype.str}{array.shape}".encode())
    return zlib.crc32(array.ravel().view(np.uint8).data, form)


@contextmanager
def _as_format_error(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    """Turn whatever a parser or a decoder raises into a `FormatError` that names the file."""
    try:
        yield
    except (FormatError, MemoryError):  # sizes are checked, so the memory is really short
        raise
    except Oversized as error:
        raise FormatError(
            f"{path} is refused: {error}. If you trust it, zip it again without compression"
        ) from error
    except Exception as error:
        raise FormatError(
            f"{path} is not a chitorch {kind}, or is truncated or damaged ({error!r:.200})"
        ) from error
