"""Storing a matrix factorization in an `AnnData`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from chitorch.extras import is_instance

if TYPE_CHECKING:
    from pandas import DataFrame, Index


def write_back(frames: Sequence["DataFrame"], labelled: bool, adata: Any, key: str) -> None:
    """Put the cells' factor in `obsm` and the genes' in `varm`, or raise and change nothing.

    The columns are named by text, since anndata can save no other names.
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}")
    if not isinstance(key, str):
        raise TypeError(f"key must be a string, not {key!r}")
    if adata.is_view and adata.isbacked:
        raise ValueError(
            "adata is a view of a backed AnnData, which cannot be written to. In the whole one, "
            "set obsm['X_nmf'] = result.labelled_factors[0].reindex(whole.obs_names).to_numpy()"
        )
    shape = tuple(map(len, frames))
    if len(shape) != 2 or (not labelled and shape != adata.shape):
        raise ValueError(f"adata has shape {adata.shape}, but the fitted X had {shape}")
    cells, genes = (
        _aligned(frame, names, what) if labelled else frame.set_axis(names)
        for frame, names, what in zip(
            frames, (adata.obs_names, adata.var_names), ("obs_names", "var_names"), strict=True
        )
    )
    if len(unfitted := cells.index[cells.isna().any(axis=1)]):
        raise ValueError(
            f"{len(unfitted)} of adata's cells were not fitted, such as {unfitted[0]!r}: leave "
            "them out, or fit them with nmf(adata, rank, fixed={1: programs})"
        )
    columns = [str(name) for name in cells.columns]
    adata.obsm[f"X_{key}"] = cells.set_axis(columns, axis=1)
    adata.varm[key] = genes.fillna(0).set_axis(columns, axis=1)


def _aligned(frame: "DataFrame", names: "Index", what: str) -> "DataFrame":
    """Return the rows in the order of `names`, with NaN for those that the frame lacks."""
    frame = frame.set_axis([str(label) for label in frame.index])
    if list(frame.index) == list(names):
        return frame.set_axis(names)
    if not (frame.index.is_unique and names.is_unique):
        raise ValueError(f"the fit cannot be aligned with adata's {what}, since labels repeat")
    if not names.isin(frame.index).any():
        raise ValueError(
            f"none of adata's {what} is among the fit's labels, such as {frame.index[0]!r}"
        )
    return frame.reindex(names)
