"""Reading and writing the files of chitorch: a zip of .npy arrays with a JSON header."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chitorch.errors import FormatError

VERSION = 3

Arrays = dict[str, NDArray[Any]]
Header = dict[str, Any]


def write(
    path: str | os.PathLike[str], kind: str, header: Mapping[str, Any], arrays: Arrays
) -> None:
    """Write a file of this kind, atomically: a crash leaves the old file or the new one."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    text = json.dumps({"format": f"chitorch {kind}", "version": VERSION, **header})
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
    formats = [f"chitorch {name}" for name in (kind, *others)]
    unreadable = f"{path} is not a chitorch {kind}, or is truncated or damaged"
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                found, version = header["format"], int(header["version"])
                if found in formats and version <= VERSION:
                    arrays = {name: archive[name] for name in archive.files if name != "header"}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, *_MALFORMED) as error:
            raise FormatError(f"{unreadable} ({error})") from error
    if found not in formats:
        raise FormatError(f"{path} is not a chitorch {kind}: its format is {found!r}")
    if version > VERSION:
        raise FormatError(
            f"{path} has format version {version}, which is newer than this chitorch reads "
            f"({VERSION}): upgrade chitorch"
        )
    try:
        yield header, arrays
    except FormatError:
        raise
    except _MALFORMED as error:
        raise FormatError(f"{unreadable} ({error!r})") from error


def folder(arrays: Arrays, prefix: str) -> Arrays:
    """Return the arrays whose names begin with `prefix`, with the prefix removed."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


_MALFORMED = (KeyError, IndexError, TypeError, ValueError, ArithmeticError, NotImplementedError)
