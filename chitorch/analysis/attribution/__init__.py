"""Attribution: which components of a known catalogue each sample holds, and how much of each."""

from chitorch.analysis.attribution.attribute import attribute
from chitorch.analysis.attribution.result import Attribution, decode_attribution

__all__ = ["Attribution", "attribute", "decode_attribution"]
