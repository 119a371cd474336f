"""Writing a search to a file, and checking that a later call may resume it."""

import hashlib
import json
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from chitorch.engine import schema
from chitorch.engine.search import Search
from chitorch.errors import FormatError
from chitorch.options import Settings
from chitorch.problems import Problem
from chitorch.result import archive

_IDENTIFYING = ("n_init", "discard", "batch_size", "solver", "target", "segment")
"""The options that must be the same to resume. Budgets, `tol` and the device may change."""

_PAUSE_FACTOR = 10
"""After a write, wait this many times its duration before the next."""


class Checkpoint:
    """The checkpoint file of one search.

    A call that makes several searches keeps them in one file, each under the name of its `part`.
    `next_write` is the `time.monotonic()` from which another write is worth its cost.
    `notes` are what the call chose for itself, and must choose again when it resumes.
    """

    def __init__(
        self, path: Path, part: str, problem: Problem, options: Settings, given: Iterable[object]
    ) -> None:
        self.path, self._part, self._seed, self.next_write = path, part, options.random_state, 0.0
        self._others: tuple[archive.Header, archive.Arrays] = {}, {}
        self._identity = {name: getattr(options, name) for name in _IDENTIFYING}
        self._identity |= {"dtype": str(problem.result_dtype), "problem": _fingerprint(given)}
        self.notes: archive.Header = {"dispersion": options.dispersion, "shape": problem.shape}
        if part:  # the parts share only the data
            self._identity["data"] = problem.data_digest

    def read(self) -> schema.Snapshot | None:
        """Return the stored search, or None if there is none yet. Refuse that of another call."""
        if not self.path.exists():
            return None
        with archive.read(self.path, "checkpoint") as (header, arrays):
            if ("parts" in header) != bool(self._part):
                raise self._mismatch(["another of chitorch's functions"])
            if self._part:
                own, parts = f"{self._part}/", header["parts"]
                self._others = parts, {k: a for k, a in arrays.items() if not k.startswith(own)}
                # Replicates follow a fit that was checked here, and may leave out some entries.
                digests = [part["identity"]["data"] for part in parts.values()]
                if "replicates" not in self._part and self._identity["data"] not in digests:
                    raise self._mismatch(["other data"])
                if self._part not in parts:
                    return None
                header, arrays = header | parts[self._part], archive.folder(arrays, own)
            self._check(header["identity"] | {"random_state": header["seed"]})
            return schema.decode(header, arrays)

    def write(self, search: Search) -> None:
        """Store the search, and keep the file's other parts as they are."""
        began = time.monotonic()
        header, arrays = schema.encode(search)
        header |= {"identity": self._identity, **self.notes}
        if self._part:
            header = {"parts": self._others[0] | {self._part: header}}
            arrays = self._others[1] | {f"{self._part}/{key}": a for key, a in arrays.items()}
        archive.write(self.path, "checkpoint", header, arrays)
        self.next_write = time.monotonic() + _PAUSE_FACTOR * (time.monotonic() - began)

    def _check(self, stored: dict[str, object]) -> None:
        """Raise an error that names each way in which the stored search differs from this one."""
        given = self._identity | ({} if self._seed is None else {"random_state": self._seed})
        differences = [
            "other data, or another model, rank, loss, init, mask or penalty"
            if name == "problem"
            else f"{name}={stored[name]!r}, not {value!r}"
            for name, value in given.items()
            if stored[name] != value
        ]
        if differences:
            if "replicates" in self._part:  # whose options are not the user's own
                differences = ["another n_replicates, resample, seed, or other option"]
            raise self._mismatch(differences)

    def _mismatch(self, differences: list[str]) -> FormatError:
        return FormatError(
            f"checkpoint {self.path} is of another search, with {'; '.join(differences)}. It is "
            "left untouched: repeat that call, or name another file"
        )


def stored_header(path: Path | None, part: str) -> archive.Header:
    """Return the header of the search `part` in a checkpoint, or an empty one if it has none."""
    if not (path and path.exists()):
        return {}
    with archive.read(path, "checkpoint") as (header, _):
        return dict(header.get("parts", {}).get(part, {}) if part else header)


def _fingerprint(given: Iterable[object]) -> str:
    """Return a digest of the arrays and plain values that define a problem."""
    digest = hashlib.blake2b(digest_size=16)
    for part in given:
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(part).encode())
    return digest.hexdigest()
