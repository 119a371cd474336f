"""A `Bootstrap` as a file, and `load` for either kind. The format is in docs/files.md."""

import os
from typing import Any

from chitorch.analysis.bootstrap_result import Bootstrap
from chitorch.result import Result, archive
from chitorch.result.file import decode_result, encode_result

_FITS = ("result", "consensus")


def save(found: Bootstrap, path: str | os.PathLike[str]) -> None:
    header: archive.Header = {"resample": found.resample, "mode": found.mode}
    arrays = {f"replicates_{mode}": array for mode, array in enumerate(found.replicates)}
    for name in _FITS:
        header[name], own = encode_result(getattr(found, name))
        arrays |= {f"{name}/{key}": array for key, array in own.items()}
    archive.write(path, "bootstrap", header, arrays | {"stability": found.stability})


def load(path: str | os.PathLike[str]) -> Result | Any:
    """Read the `Result` or `Bootstrap` that `save` wrote. Tensors come back on the CPU.

    Raises:
        FormatError: if the file is truncated, foreign, or from a newer chitorch.
    """
    with archive.read(path, "result", "bootstrap") as (header, arrays):
        if header["format"] == "chitorch result":
            return decode_result(header, arrays)
        fits = {
            name: decode_result(header | header[name], archive.folder(arrays, f"{name}/"))
            for name in _FITS
        }
        return Bootstrap(
            result=fits["result"],
            consensus=fits["consensus"],
            stability=arrays["stability"],
            replicates=[arrays[f"replicates_{mode}"] for mode in range(header["result"]["modes"])],
            resample=header["resample"],
            mode=header["mode"],
        )
