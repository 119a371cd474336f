"""A search in a file. The format is described in docs/files.md."""

import hashlib
import json
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from chitorch.engine.bench import Batch
from chitorch.engine.ladder import Ladder
from chitorch.engine.outcome import Log
from chitorch.errors import FormatError
from chitorch.options import Options
from chitorch.problems import Problem
from chitorch.result import archive
from chitorch.scheduling import Race
from chitorch.solvers import Stage

_DECISIVE = ("n_init", "discard", "batch_size", "solver", "target", "segment")
"""The options that make it another search. When it ends, and where it runs, may change."""

_REST = 10
"""After a write, wait this many times its duration before the next."""


@dataclass(frozen=True)
class Snapshot:
    """All that a search needs to go on."""

    seed: int
    tol: float
    target: float
    stages: dict[str, Stage]
    rule: Any
    race: Race
    ladder: Ladder
    log: Log
    batches: list[Batch]


class Checkpoint:
    def __init__(
        self, path: Path, problem: Problem, options: Options, given: Iterable[Any]
    ) -> None:
        self.path, self._seed, self._next = path, options.random_state, 0.0
        self._identity = {name: getattr(options, name) for name in _DECISIVE}
        self._identity |= {"dtype": str(problem.result_dtype), "problem": _fingerprint(given)}

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def read(self) -> Snapshot | None:
        """The stored search, or None if there is no file yet."""
        if not self.path.exists():
            return None
        with archive.read(self.path, "checkpoint") as (header, arrays):
            self._check(header)

            def part(name: str) -> archive.Arrays:
                items = ((key.partition("/"), array) for key, array in arrays.items())
                return {field: array for (owner, _, field), array in items if owner == name}

            batches = []
            for stage in header["stages"]:
                if state := {name: torch.from_numpy(array) for name, array in part(stage).items()}:
                    batches.append(Batch(state.pop("runs").tolist(), stage, state))
            stages = {name: Stage(*stage) for name, stage in header["stages"].items()}
            records = Race(**part("race")), Ladder(**part("ladder")), Log.of(part("log"))
            settings = header["seed"], header["identity"]["tol"], header["target"], stages
            return Snapshot(*settings, header["rule"], *records, batches)

    def write(self, snapshot: Snapshot, began: float) -> None:
        """`began` is when the gathering of the snapshot started."""
        parts = {name: getattr(snapshot, name).arrays() for name in ("race", "ladder", "log")}
        for stage in snapshot.stages:
            if batches := [batch for batch in snapshot.batches if batch.stage == stage]:
                states = [batch.state | {"runs": torch.tensor(batch.runs)} for batch in batches]
                parts[stage] = {
                    name: torch.cat([s[name] for s in states]).numpy() for name in states[0]
                }
        header = {name: getattr(snapshot, name) for name in ("seed", "target", "stages", "rule")}
        arrays = {f"{owner}/{name}": a for owner, part in parts.items() for name, a in part.items()}
        header["identity"] = self._identity | {"tol": snapshot.tol}
        archive.write(self.path, "checkpoint", header, arrays)
        self._next = time.monotonic() + _REST * (time.monotonic() - began)

    def _check(self, header: dict[str, Any]) -> None:
        stored = header["identity"] | {"random_state": header["seed"]}
        given = self._identity | ({} if self._seed is None else {"random_state": self._seed})
        differences = [
            "other data, or another model, rank, init, mask or penalty"
            if name == "problem"
            else f"{name}={stored[name]!r}, not {value!r}"
            for name, value in given.items()
            if stored[name] != value
        ]
        if differences:
            raise FormatError(
                f"checkpoint {self.path} is of another search, with {'; '.join(differences)}. It "
                "is left untouched: repeat that call, or name another file"
            )


def _fingerprint(given: Iterable[Any]) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for part in given:
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(part).encode())
    return digest.hexdigest()
