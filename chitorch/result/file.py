"""The fields of a `Result` as the header and arrays of a file. See docs/files.md."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from chitorch.errors import warn
from chitorch.result.archive import Arrays, Header
from chitorch.result.codec import AxisEncoder, decode_axis
from chitorch.result.labels import Axis
from chitorch.result.run import Run, Status, point_fields

# The fields of `Result` that go into the header. One that a file lacks gets its default.
_SCALARS = (
    "model",
    "objective",
    "relative_error",
    "converged",
    "degenerate",
    "best_index",
    "random_state",
    "target",
    "elapsed",
    "loss",
    "delta",
    "dispersion",
    "overdispersion",
)
# The fields of `Result` that are an array or None.
_ARRAYS = ("covariance",)
# The fields of `Run` that make an array with an entry per run: the type, and what stands for None.
_RUN_COLUMNS: dict[str, tuple[type, object]] = {
    "objective": (float, None),
    "status": (Status, None),
    "duplicate_of": (int, -1),
    "n_iter": (int, None),
    "move": (str, ""),
    "parent": (int, -1),
}


def encode(fields: Mapping[str, Any]) -> tuple[Header, Arrays]:
    """Return the header and arrays for a result's fields. Warn of labels that cannot be kept."""
    runs, axes = fields["runs"], fields["axes"]
    kept = [run for run in runs if run.factors or run.x is not None]
    points = [[*(run.factors or [run.x]), *(run.profiles or ())] for run in kept]
    header = {name: fields[name] for name in _SCALARS} | {
        "torch": isinstance(points[0][0], torch.Tensor),
        "modes": len(points[0]),
        "axes": axes and [axis.name for axis in axes],
    }
    arrays: Arrays = {
        "kept": np.array([run.index for run in kept]),
        "history": np.concatenate([run.history for run in runs]),
        "n_rounds": np.array([len(run.rounds) for run in runs]),
        "rounds": np.concatenate([run.rounds for run in runs]),
    }
    for name, (_, none) in _RUN_COLUMNS.items():
        values = (getattr(run, name) for run in runs)
        arrays[name] = np.array([none if value is None else value for value in values])
    for mode, factors in enumerate(zip(*points, strict=True)):
        arrays[f"point_{mode}"] = np.stack([to_numpy(factor) for factor in factors])
    arrays |= {name: to_numpy(fields[name]) for name in _ARRAYS if fields[name] is not None}
    encoder = AxisEncoder(arrays)
    header["labels"] = [encoder.axis(axis) for axis in axes or ()]
    if components := fields["components"]:
        header["components"] = [components.name, encoder.axis(components)]
    if encoder.unsupported:
        warn(
            f"the labels hold objects of type {', '.join(sorted(encoder.unsupported))}, which "
            "cannot be saved without pickle: such labels come back as text, such time zones as "
            "UTC, and such frequencies not at all",
            UserWarning,
        )
    return header, arrays


def decode(header: Header, arrays: Arrays) -> dict[str, Any]:
    """Return the fields that `encode` was given, from a file of any version."""
    convert = torch.from_numpy if header["torch"] else np.asarray
    histories = np.split(arrays["history"], np.cumsum(arrays["n_iter"]))
    rounds = np.split(arrays["rounds"], np.cumsum(arrays["n_rounds"]))
    named = header.get("components")
    labels: dict[str, Any] = {
        "axes": _axes(header, arrays) or None,
        "components": named and decode_axis(named[0], named[1], arrays),
    }
    runs = []
    count, modes = len(arrays["n_iter"]), range(header["modes"])
    rows = {int(index): row for row, index in enumerate(arrays.get("kept", range(count)))}
    for index in range(count):
        point = [convert(arrays[f"point_{mode}"][rows[index]]) for mode in modes if index in rows]
        own = point_fields(header["model"], point) | labels
        for name, (kind, none) in _RUN_COLUMNS.items():
            if name in arrays:
                value = arrays[name][index].item()
                own[name] = None if value == none else kind(value)
        runs.append(Run(index=index, history=histories[index], rounds=rounds[index], **own))
    best = runs[header["best_index"]]
    fields = {"runs": tuple(runs), "factors": best.factors, "x": best.x, "profiles": best.profiles}
    fields |= labels | {name: convert(arrays[name]) for name in _ARRAYS if name in arrays}
    return fields | {name: header[name] for name in _SCALARS if name in header}


def to_numpy(array: Any) -> NDArray[Any]:
    """Return a NumPy array, or a tensor on any device, as a NumPy array."""
    return torch.as_tensor(array, device="cpu").numpy()


def float64_arrays(arrays: Iterable[Any]) -> list[NDArray[np.float64]]:
    """Return arrays or tensors as NumPy arrays in float64, which may share their memory."""
    return [to_numpy(array).astype(float, copy=False) for array in arrays]


def _axes(header: Header, arrays: Arrays) -> tuple[Axis, ...]:
    names = header["axes"] or ()
    if header["version"] == 1:
        return tuple(Axis(name, arrays[f"labels_{mode}"]) for mode, name in enumerate(names))
    return tuple(decode_axis(*axis, arrays) for axis in zip(names, header["labels"], strict=True))
