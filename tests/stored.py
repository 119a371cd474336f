"""The calls whose checkpoints are kept in `files/`. Their data is the same on any machine."""

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import torch

import chitorch


def whole_numbers(*shape):
    return (np.arange(1, np.prod(shape) + 1) ** 2 % 101 % 17).reshape(shape).astype(float)


SMALL, WIDE = whole_numbers(9, 7), whole_numbers(400, 260)
EXACT = np.einsum("ir,jr,kr->ijk", whole_numbers(6, 4), whole_numbers(5, 4) + 3, SMALL[:, :4] + 5)

CALLS = {
    "float32": (chitorch.nmf, (WIDE, 4), {"n_init": 2}),
    "fading": (chitorch.cp, (chitorch.matmul.tensor(2, 2, 2), 7), {"n_init": 4}),
    "exact": (chitorch.ncp, (EXACT, 4), {"n_init": 2}),
    "polish": (chitorch.nmf, (SMALL, 3), {"n_init": 2}),
    "last": (chitorch.nmf, (SMALL, 3), {"n_init": 2, "tol": 1e-12}),
    "paper": (chitorch.nmf, (SMALL, 4), {"n_init": 5, "discard": "paper", "segment": 2}),
    "gaps": (chitorch.nmf, (SMALL, 2), {"n_init": 2, "mask": SMALL % 5, "l2": 0.5}),
    "symmetric": (chitorch.symnmf, (SMALL @ SMALL.T, 3), {"n_init": 2}),
    "general": (
        chitorch.least_squares,
        (lambda x: torch.cat([x * x - 2, x - 1]), 2),
        {"n_init": 2, "segment": 2},
    ),
}

COUNTS = pd.DataFrame(SMALL, pd.date_range("2020", periods=9, tz="Europe/Rome"), list("abcdefg"))
CALLS_2 = {
    "counts": (chitorch.nmf, (COUNTS, 2), {"n_init": 4, "loss": "kl", "segment": 2}),
    "bounds": (*CALLS["general"][:2], {"n_init": 4, "segment": 2, "bounds": (-1, 1.2)}),
    "replicates": (chitorch.bootstrap, (SMALL, 2, "nmf", 3), {"n_init": 4, "segment": 2}),
}

SLICES = [whole_numbers(n, 5) + np.arange(5) for n in (7, 9, 8)]
CALLS_3 = {
    "moves": (chitorch.nmf, (SMALL, 3), {"n_init": 2, "n_moves": 12}),
    "dispersion": (chitorch.nmf, (COUNTS, 2), {"n_init": 4, "loss": "negative-binomial"}),
    "shapes": (
        chitorch.nmf,
        (SMALL, 2),
        {"n_init": 4, "constraints": {0: "unimodal"}, "smooth": [0, 0.1]},
    ),
    "parafac2": (chitorch.parafac2, (SLICES, 2), {"n_init": 4, "nonnegative": [0, 2]}),
    "anchored": (chitorch.nmf, (whole_numbers(1030, 1020), 2), {"n_init": 2}),
    "replicates": CALLS_2["replicates"],
}

SCATTERED = whole_numbers(30, 22) * (whole_numbers(30, 22) % 4 == 1)


def with_unsorted_duplicates(X):
    """Return X in CSC of integers, with each entry cut in two and each column's rows descending."""
    plain = scipy.sparse.csc_array(X[::-1].astype(np.int64))
    values = np.stack([plain.data // 3, plain.data - plain.data // 3], 1).ravel()
    rows = (len(X) - 1 - plain.indices).repeat(2)
    return scipy.sparse.csc_array((values, rows, 2 * plain.indptr), X.shape)


CHUNKS, SHORT = da.from_array(SCATTERED, (16, 12)), {"n_init": 2, "segment": 3}
RELEASED_CALLS = {
    "csr": (chitorch.nmf, (scipy.sparse.csr_array(SCATTERED.astype(np.float32)), 3), SHORT),
    "csc-kl": (chitorch.nmf, (with_unsorted_duplicates(SCATTERED), 3), SHORT | {"loss": "kl"}),
    "dask": (chitorch.nmf, (CHUNKS, 2), SHORT),
    "dask-sparse": (chitorch.nmf, (CHUNKS.map_blocks(scipy.sparse.csr_array), 2), SHORT),
    "compression": (
        chitorch.nmf,
        (whole_numbers(1030, 1020).astype(np.float32), 2),
        SHORT | {"n_init": 3},
    ),
}
"""Each was stopped after its second round, with `random_state=7`, and also run to its end."""
