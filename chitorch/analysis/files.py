"""`load`, which reads every kind of file that a `save` method writes."""

import os
from collections.abc import Callable
from typing import Any

from chitorch.analysis.attribution import decode_attribution
from chitorch.analysis.bootstrap_result import decode_bootstrap
from chitorch.result import Result, archive
from chitorch.result.values import decode_result

# The reader for each kind that is passed to `archive.write`.
_DECODERS: dict[str, Callable[[archive.Header, archive.Arrays], Any]] = {
    "result": decode_result,
    "bootstrap": decode_bootstrap,
    "attribution": decode_attribution,
}


def load(path: str | os.PathLike[str]) -> Result | Any:
    """Read the `Result`, `Bootstrap` or `Attribution` that its `save` method wrote.

    Files of every earlier release can be read. They hold no pickles, so reading runs no code.

    Args:
        path: the file.

    Returns:
        An object of the class that was saved. Tensors come back on the CPU.

    Raises:
        FormatError: if the file is damaged, is not chitorch's, is from a newer chitorch, or would
            unpack to more than 256 MiB plus 20 times its size.

    Examples:
        >>> import chitorch, numpy, tempfile
        >>> result = chitorch.nmf(numpy.diag([2.0, 1]), 1, random_state=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.npz")
        ...     chitorch.load(f"{folder}/result.npz").objective == result.objective
        True
    """
    with archive.read(path, *_DECODERS) as (header, arrays):
        return _DECODERS[header["format"].removeprefix("chitorch ")](header, arrays)
