"""A simulated atlas of cells × genes, which is made, stored and read in blocks of cells."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from benchmarks import datasets

_BLOCK = 1000  # cells
_CHUNK = 2**16  # entries, about what anndata chooses for a large matrix


def simulated(folder: Path | None, cache: Path, cells: int, loss: str) -> Path:
    """Return the .h5ad file of an atlas, and make it if the cache lacks it.

    A smaller atlas has the first cells of a larger one. For least squares, each gene is divided by
    its deviation.
    """
    fit = folder / "pbmc_programs.npz" if folder else None
    fit = fit if fit and fit.exists() else None
    counts = cache / f"{'pbmc' if fit else 'random'}-programs-{cells}.h5ad"
    if not counts.exists():
        draw = partial(_draw, *_programs(fit), cells)
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            _write(counts, pool.map(draw, range(0, cells, _BLOCK)))
    if loss != "squared":
        return counts
    if not (scaled := counts.with_stem(f"{counts.stem}-scaled")).exists():
        _write(scaled, _scaled(counts))
    return scaled


def pbmc(folder: Path | None, cache: Path) -> Path | None:
    """Return the real counts as an .h5ad file, if the folder has them."""
    if not (folder and (source := folder / "pbmc.npz").exists()):
        return None
    if not (path := cache / "pbmc.h5ad").exists():
        _write(path, [datasets.counts(source)[0]])
    return path


def _programs(fit: Path | None) -> tuple[Any, Any]:
    """Return usages and programs. The random ones are as skewed as those of blood cells."""
    if fit:
        with np.load(fit) as archive:
            return archive["usages"], archive["programs"]
    random = np.random.default_rng(0)
    programs = random.lognormal(0, 1.3, (2000, 1)) * random.gamma(0.4, size=(2000, 30))
    shares = random.dirichlet(0.6 / np.sqrt(np.arange(1, 31)), 4000)
    return random.lognormal(7, 0.6, (4000, 1)) * shares, programs / programs.sum(0)


def _draw(usages: Any, programs: Any, cells: int, first: int) -> Any:
    """Draw a block of counts. Each cell has a row of the usages, with noise on every entry."""
    random = np.random.default_rng([0, first])
    own = random.choice(usages, _BLOCK) * 0.3 * random.gamma(4, 1 / 4, (_BLOCK, usages.shape[1]))
    return scipy.sparse.csr_matrix(random.poisson(own[: cells - first] @ programs.T))


def _scaled(path: Path) -> Iterator[Any]:
    moments = sum(np.vstack([X.sum(0), X.power(2).sum(0)]) for _, X in _blocks(path))
    mean, mean_square = np.asarray(moments) / shape(path)[0]
    deviation = np.sqrt(np.maximum(mean_square - mean**2, 0))
    deviation[deviation == 0] = 1
    for _, X in _blocks(path):
        X.data /= deviation[X.indices]
        yield X


def _write(path: Path, blocks: Iterable[Any]) -> None:
    """Store the blocks as one uncompressed CSR matrix. The file gets its name once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, lengths = path.with_suffix(".draft"), [[0]]
    with h5py.File(draft, "w") as file:
        group = file.create_group("X")
        for name, dtype in (("data", "float32"), ("indices", "int32")):
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(_CHUNK,))
        for X in blocks:
            lengths.append(np.diff(X.indptr).tolist())
            for name, stored in group.items():
                stored.resize((len(stored) + X.nnz,))
                stored[len(stored) - X.nnz :] = getattr(X, name).astype(stored.dtype)
        indptr = np.concatenate(lengths).cumsum()
        group["indptr"] = indptr.astype("int32" if indptr[-1] < 2**31 else "int64")
        labels = anndata.AnnData(shape=(len(indptr) - 1, X.shape[1]))
        anndata.io.write_elem(file, "obs", labels.obs)
        anndata.io.write_elem(file, "var", labels.var)
        group.attrs["shape"] = labels.shape
        for node, kind in ((file, "anndata"), (group, "csr_matrix")):
            node.attrs.update({"encoding-type": kind, "encoding-version": "0.1.0"})
    draft.replace(path)


def shape(path: Path) -> tuple[int, int]:
    with h5py.File(path) as file:
        return tuple(file["X"].attrs["shape"].tolist())


def nbytes(path: Path) -> int:
    """Return the bytes of X's data, indices and indptr."""
    with h5py.File(path) as file:
        return sum(int(part.nbytes) for part in file["X"].values())


def read(path: Path, first: int = 0, count: int | None = None) -> Any:
    """Return `count` cells from `first` on, or all of them, as a CSR matrix."""
    with h5py.File(path) as file:
        X = file["X"]
        indptr = X["indptr"][first : None if count is None else first + count + 1]
        entries = slice(indptr[0], indptr[-1])
        parts = X["data"][entries], X["indices"][entries], indptr - indptr[0]
        return scipy.sparse.csr_matrix(parts, (len(indptr) - 1, X.attrs["shape"][1]))


def _blocks(path: Path) -> Iterator[tuple[slice, Any]]:
    for first in range(0, shape(path)[0], _BLOCK):
        yield slice(first, first + _BLOCK), read(path, first, _BLOCK).astype(float)


def objective(path: Path, loss: str, W: Any, H: Any) -> float:
    """Return f in float64, the same way for every library."""
    W, H = np.asarray(W, float), np.asarray(H, float)
    f = np.vdot(W.T @ W, H.T @ H) if loss == "squared" else W.sum(0) @ H.sum(0)
    for cells, X in _blocks(path):
        if loss == "squared":
            f += X.data @ X.data - 2 * np.vdot(X @ H, W[cells])
        else:
            model = (W[cells] @ H.T)[X.tocoo().row, X.indices]
            f += scipy.special.rel_entr(X.data, model).sum() - X.data.sum()
    return float(f)


def least_squared_error(path: Path, H: Any) -> float:
    """Return f for these components, with the best nonnegative W."""
    Q, R = np.linalg.qr(np.asarray(H, float))
    rows = (x for _, X in _blocks(path) for x in X @ Q)
    W = [scipy.optimize.nnls(R, x, maxiter=100 * len(R))[0] for x in rows]
    return objective(path, "squared", W, H)
