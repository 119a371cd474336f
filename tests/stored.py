"""The calls whose checkpoints are kept in `files/`. Their data is the same on any machine."""

import numpy as np
import pandas as pd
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
