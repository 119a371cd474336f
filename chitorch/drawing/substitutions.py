"""Recognising the 96 channels of single-base substitutions from their labels."""

import itertools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

TYPES = "C>A", "C>G", "C>T", "T>A", "T>C", "T>G"
CHANNELS = [(left, kind, right) for kind in TYPES for left in "ACGT" for right in "ACGT"]
"""The channels in their standard order: the base before, the substitution, and the base after."""

# The orders in which labels give the bases: left, old, new and right. A[C>T]G is "lonr",
# ACG>ATG is "lorlnr", ACGT is "lorn", "C>T ACG" is "onlor", and "CT A.G" is "onlr".
_SPELLINGS = "lonr", "lorn", "onlr", "lron", "lorlnr", "onlor", "loron"
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
_FEWEST = 64  # channels, since users drop those without counts


def channel_numbers(labels: NDArray[Any]) -> NDArray[np.intp] | None:
    """Return each label's place in `CHANNELS`, or None if these are no substitution channels.

    Case and punctuation do not matter. A spelling must fit all labels, which tells ACGT for
    A[C>T]G from ACGT for A[C>G]T.
    """
    if not _FEWEST <= len(labels) <= len(CHANNELS):
        return None
    texts = (" ".join(map(str, own)) if isinstance(own, tuple) else str(own) for own in labels)
    bases = [re.sub("TO|[^ACGT]", "", text.upper()) for text in texts]
    readings = []
    for spelling in _SPELLINGS:
        numbers = list(map(_numbers_by_bases(spelling).get, bases))
        if None not in numbers and len(set(numbers)) == len(numbers):
            readings.append(np.array(numbers))
    return readings[0] if len(readings) == 1 else None


def _numbers_by_bases(spelling: str) -> dict[str, int]:
    """Return the number of each channel by its bases in this spelling, on either strand."""
    numbers = {}
    for (number, (left, kind, right)), flipped in itertools.product(enumerate(CHANNELS), (0, 1)):
        own = left + kind[0] + kind[2] + right
        if flipped:
            own = (right + own[1:3] + left).translate(_OTHER_STRAND)
        numbers["".join(own["lonr".index(part)] for part in spelling)] = number
    return numbers
