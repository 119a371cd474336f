"""How long the search for matrix multiplication algorithms takes."""

import time
from typing import Any

from chitorch import matmul

_CASES = [  # shape, rank, seconds allowed, seeds
    ((2, 2, 2), 7, 10, 5),
    ((2, 2, 3), 11, 30, 5),
    ((2, 3, 3), 15, 120, 5),
    ((3, 3, 3), 23, 600, 5),
    ((2, 2, 4), 14, 60, 3),
    ((2, 3, 4), 20, 120, 1),
    ((3, 3, 4), 29, 120, 1),
]


def measure(device: str, quick: bool) -> list[dict[str, Any]]:
    rows = []
    for shape, rank, limit, seeds in _CASES[:1] if quick else _CASES:
        trials = [_trial(shape, rank, limit, seed, device) for seed in range(1 if quick else seeds)]
        rows.append({"shape": shape, "rank": rank, "limit": limit, "trials": trials})
    return rows


def _trial(
    shape: tuple[int, int, int], rank: int, limit: int, seed: int, device: str
) -> dict[str, Any]:
    began = time.perf_counter()
    try:
        found = matmul.search(*shape, rank, random_state=seed, time_limit=limit, device=device)
    except matmul.NotFoundError as error:
        return {"failure": str(error)}
    return {"seconds": time.perf_counter() - began, "additions": found.additions}
