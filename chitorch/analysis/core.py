"""The core consistency diagnostic (Bro and Kiers 2003)."""

from typing import Any

import numpy as np
import torch

from chitorch.analysis.models import factors_of
from chitorch.api import inputs
from chitorch.data import Data, Dense, Masked
from chitorch.engine.bench import quiet_torch
from chitorch.options import Options
from chitorch.problems.cp import Matrix
from chitorch.result.values import outer_sum


def core_consistency(result: Any, X: Any) -> float:
    """CORCONDIA: 100 if X holds nothing but the model's own components, and lower if they interact.

    It fits a full Tucker core to X with the model's factors, and measures its distance from the
    diagonal of ones. Above 90 suggests a sound model; near or below 0, too many components.

    Args:
        result: a `Result`, or a tensorly `CPTensor`. The weights go into the first mode.
        X: the data. Entries that are NaN are filled from the model.
    """
    factors = factors_of("result", result)
    alive = np.all([factor.any(0) for factor in factors], axis=0)
    if not alive.any():
        raise ValueError("result has only zero components")
    factors, rank = [factor[:, alive] for factor in factors], int(alive.sum())
    with quiet_torch():
        data = inputs.read("X", X, Options()).data.on(torch.device("cpu"), torch.float64)
        if data.shape != (shape := tuple(len(factor) for factor in factors)):
            raise ValueError(f"X must have the model's shape {shape}, not {data.shape}")
        core = _core(_filled(data, factors), [torch.from_numpy(np.linalg.pinv(f)) for f in factors])
    core[(torch.arange(rank),) * core.dim()] -= 1
    return 100 * (1 - float(core.square().sum()) / rank)


def _filled(data: Data, factors: list[Matrix]) -> Data:
    if data.weights is None:
        return data
    if not isinstance(data, Masked):
        raise ValueError("X has NaN and is a Dask array, which core_consistency cannot fill")
    model = outer_sum([torch.from_numpy(factor) for factor in factors])
    return Dense(data.values.array.where(data.weights.array > 0, model).contiguous())


def _core(data: Data, inverses: list[torch.Tensor]) -> torch.Tensor:
    """X times each `[rank, n]` inverse, as one MTTKRP over all combinations of their rows."""
    rank, others = len(inverses[0]), len(inverses) - 1
    combinations = torch.from_numpy(np.indices([rank] * others).reshape(others, -1))
    rows = [inverse[index][None] for inverse, index in zip(inverses[1:], combinations, strict=True)]
    unused = rows[0].new_zeros(1, rank**others, data.shape[0])
    return (inverses[0] @ data.plan([unused, *rows], [0])[0]()[0].T).view([rank] * len(inverses))
