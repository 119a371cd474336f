"""A `Result` as a file. The format is described in docs/files.md."""

import os

import numpy as np
import torch

from chitorch.errors import warn
from chitorch.result import archive
from chitorch.result.codec import Encoder, decode
from chitorch.result.labels import Axis
from chitorch.result.values import Result, Run, Status, point_fields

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
)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    archive.write(path, "result", *encode_result(result))


def encode_result(result: Result) -> tuple[archive.Header, archive.Arrays]:
    runs = result.runs
    points = [[run.x] if run.factors is None else run.factors for run in runs]
    header = {name: getattr(result, name) for name in _SCALARS} | {
        "torch": isinstance(points[0][0], torch.Tensor),
        "modes": len(points[0]),
        "axes": result.axes and [axis.name for axis in result.axes],
    }
    arrays: archive.Arrays = {
        "objective": np.array([run.objective for run in runs]),
        "status": np.array([run.status.value for run in runs]),
        "duplicate_of": np.array([-1 if r.duplicate_of is None else r.duplicate_of for r in runs]),
        "n_iter": np.array([run.n_iter for run in runs]),
        "history": np.concatenate([run.history for run in runs]),
        "n_rounds": np.array([len(run.rounds) for run in runs]),
        "rounds": np.concatenate([run.rounds for run in runs]),
    }
    for mode, factors in enumerate(zip(*points, strict=True)):
        arrays[f"point_{mode}"] = np.stack(
            [torch.as_tensor(f, device="cpu").numpy() for f in factors]
        )
    if result.covariance is not None:
        arrays["covariance"] = torch.as_tensor(result.covariance, device="cpu").numpy()
    encoder = Encoder(arrays)
    header["labels"] = [encoder.axis(axis) for axis in result.axes or ()]
    if components := result.components:
        header["components"] = [components.name, encoder.axis(components)]
    if encoder.foreign:
        warn(
            f"the labels hold objects of type {', '.join(sorted(encoder.foreign))}, which cannot "
            "be saved without pickle: such labels come back as text, such time zones as UTC, and "
            "such frequencies not at all",
            UserWarning,
        )
    return header, arrays


def decode_result(header: archive.Header, arrays: archive.Arrays) -> Result:
    convert = torch.from_numpy if header["torch"] else np.asarray
    histories = np.split(arrays["history"], np.cumsum(arrays["n_iter"]))
    rounds = np.split(arrays["rounds"], np.cumsum(arrays["n_rounds"]))
    names = header.get("components")
    axes = _axes(header, arrays) or None
    components = names and decode(names[0], names[1], arrays)
    runs = []
    for index, twin in enumerate(arrays["duplicate_of"].tolist()):
        point = [convert(arrays[f"point_{mode}"][index]) for mode in range(header["modes"])]
        run = Run(
            index=index,
            objective=float(arrays["objective"][index]),
            n_iter=len(histories[index]),
            status=Status(str(arrays["status"][index])),
            history=histories[index],
            rounds=rounds[index],
            duplicate_of=None if twin < 0 else twin,
            **point_fields(header["model"], point),
            axes=axes,
            components=components,
        )
        runs.append(run)
    best = runs[header["best_index"]]
    shared = {name: getattr(best, name) for name in ("factors", "x", "axes", "components")}
    if "covariance" in arrays:
        shared["covariance"] = convert(arrays["covariance"])
    header = {"loss": "squared", "delta": None} | header  # version 1 had no other
    return Result(runs=tuple(runs), **shared, **{name: header[name] for name in _SCALARS})


def _axes(header: archive.Header, arrays: archive.Arrays) -> tuple[Axis, ...]:
    names = header["axes"] or ()
    if header["version"] == 1:
        return tuple(Axis(name, arrays[f"labels_{mode}"]) for mode, name in enumerate(names))
    return tuple(decode(*axis, arrays) for axis in zip(names, header["labels"], strict=True))
