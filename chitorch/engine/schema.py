"""The layout of a checkpoint, which docs/files.md describes.

The names in a file never change. The table's columns and the entries of a solver's state are stored
under their names in the code, so one that is renamed there must be mapped back here.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from chitorch.engine.chains import Chains
from chitorch.engine.outcome import Winners
from chitorch.engine.runner import Batch
from chitorch.engine.search import Search
from chitorch.engine.stages import STAGES, Stage
from chitorch.result import Status
from chitorch.result.archive import Arrays, Header, folder
from chitorch.scheduling import Log, Runs, RunTable
from chitorch.scheduling.histories import Histories
from chitorch.scheduling.table import CODE, COLUMNS, OPEN, Floats
from chitorch.solvers import SolverSpec
from chitorch.solvers.fading import Fade

_RENAMED = {"age": "n_iter", "best": "objective"}
_COLUMNS = {_RENAMED.get(name, name): name for name in COLUMNS if name != "status"}
"""For each array of the file's `runs/`, the column of the table that it holds."""

_RETIRED = {"accelerated": ("previous", "streak", "gain"), "anchored": ("previous", "streak")}
"""What these solvers' states had until version 3, for an extrapolation that they no longer make."""

_STATUSES_1 = "converged", "target", "discarded", "duplicate", "diverged", "max_iter", "stopped"


class Snapshot(NamedTuple):
    """The contents of a checkpoint: all that is needed to resume a search."""

    seed: int
    tol: float
    target: float
    rule: object
    table: RunTable
    log: Log
    stages: list[Stage]
    stage_index: Runs
    batches: list[Batch]
    winners: Winners | None
    chains: Chains | None
    measurements: Floats


def encode(search: Search) -> tuple[Header, Arrays]:
    """Return the header and the arrays that store a search."""
    scheduler, plan, executor = search
    table, batches = scheduler.table, executor.export()
    stage_names = {kind: name for name, kind in STAGES.items()}
    header = {
        "seed": executor.job.seed,
        "tol": plan.options.tol,
        "starts": table.starts,
        "first": table.first,
        "target": scheduler.target,
        "rule": scheduler.rule.get_state(),
        "stages": [
            {
                "name": stage_names[type(s)],
                "solver": _text(s.solver),
                "due": [*s.next_check.items()],
            }
            for s in plan.stages
        ],
        "states": [_text(batch.solver) for batch in batches],
    }
    arrays = {f"runs/{name}": getattr(table, column) for name, column in _COLUMNS.items()}
    arrays["runs/history"] = np.concatenate([*map(table.history_of, range(len(table.age)))])
    statuses = [str(table.status_of(run) or "open") for run in range(len(table.age))]
    arrays |= {"runs/status": np.array(statuses), "runs/stage": plan.stage_index}
    arrays["runs/measured"] = executor.measurements()
    for place, batch in enumerate(batches):
        arrays[f"state/{place}/runs"] = np.array(batch.runs)
        arrays |= {f"state/{place}/{k}": t.numpy() for k, t in batch.state.items()}
    if (winners := executor.winners) and winners.factors:
        arrays["winners/known"] = winners.known
        arrays |= {f"winners/{mode}": stacked for mode, stacked in enumerate(winners.factors)}
    return header, arrays | {"segments": scheduler.log.rows}


def decode(header: Header, arrays: Arrays) -> Snapshot:
    """Return the search that a file of any version holds."""
    if header["version"] == 1:
        header, arrays = _from_version_1(header, arrays)
    codes = [OPEN if name == "open" else CODE[Status(name)] for name in arrays["runs/status"]]
    ages, values = arrays["runs/n_iter"], arrays["runs/history"]
    arrays = {"runs/released": np.zeros(len(ages), bool)} | arrays  # which older versions lack
    history = Histories(values if values.ndim == 2 else np.split(values, np.cumsum(ages + 1)[:-1]))
    columns: dict[str, Any] = {column: arrays[f"runs/{name}"] for name, column in _COLUMNS.items()}
    columns |= {"status": np.array(codes, np.int8), "history": history}
    table = RunTable(starts=header["starts"], first=header.get("first", 0), **columns)
    stages = [STAGES[s["name"]](_solver(s["solver"]), dict(s["due"])) for s in header["stages"]]
    batches = []
    for place, solver in enumerate(header["states"]):
        part = folder(arrays, f"state/{place}/")
        runs = part.pop("runs").tolist()
        unused = _RETIRED.get(solver[0], ())
        state = {k: torch.from_numpy(array) for k, array in part.items() if k not in unused}
        batches.append(Batch(runs, _solver(solver), state))
    settings = header["seed"], header["tol"], header["target"], header["rule"]
    kept = folder(arrays, "winners/")
    winners = Winners(kept.pop("known"), [kept[str(m)] for m in range(len(kept))]) if kept else None
    log, chains = Log(arrays["segments"]), header.get("chains") and Chains(**header["chains"])
    places, measured = arrays["runs/stage"], arrays.get("runs/measured")
    measured = np.full((len(ages), 3), np.nan) if measured is None else measured
    return Snapshot(*settings, table, log, stages, places, batches, winners, chains, measured)


def _text(solver: SolverSpec) -> list[object]:
    """Return a solver's description in JSON's types."""
    fade = solver.fade and [solver.fade.first, solver.fade.rate, solver.fade.length]
    dtype = str(solver.dtype).removeprefix("torch.")
    return [solver.method, dtype, fade or [], solver.damping, solver.terms, solver.rows]


def _solver(text: list[Any]) -> SolverSpec:
    """Return the solver that `_text` described."""
    method, dtype, fade, damping, *terms = text  # version 1 has no terms, and 2 and 3 no rows
    precision = {"float32": torch.float32, "float64": torch.float64}[dtype]
    method = "anls" if method == "accelerated" else method
    return SolverSpec(method, precision, Fade(*fade) if fade else None, damping, *terms)


def _from_version_1(header: Header, old: Arrays) -> tuple[Header, Arrays]:
    """Convert a checkpoint of version 1 to the present layout.

    Version 1 had no stage for polishing, but a mark on a run of the stage "main" or "last".
    """
    renamed = {"age": "n_iter", "best": "objective", "reopened": "solver_since"}
    renamed |= {"twin": "duplicate_of"}
    statuses = [*_STATUSES_1, "open"]
    arrays = {f"runs/{renamed.get(name, name)}": a for name, a in folder(old, "race/").items()}
    arrays |= {"runs/status": np.array(statuses)[old["race/status"]], "segments": old["log/rows"]}

    until, solvers = old["ladder/polish_until"], header["stages"]
    stage = np.where((until > 0) & (old["ladder/stage"] == "main"), "polish", old["ladder/stage"])
    due = {name: until * (stage == name) for name in ("polish", "last")}
    due["exact"] = old["ladder/next_try"]
    names = {"coarse": "coarse", "main": "main", "exact": "exact fit"}
    names |= {"polish": "polish", "last": "last digits"}
    kept = [name for name in names if name in solvers or name == "polish"]
    arrays["runs/stage"] = np.array([kept.index(name) for name in stage])
    # A general residual has another solver now, which starts anew from each run's best point.
    general = "main/point" in old and old["main/point"].ndim == 2
    present = {"main": ["trust region", *solvers["main"][1:]]} if general else solvers
    stages = [
        {
            "name": names[name],
            "solver": present.get(name, present["main"]),
            "due": [(run, int(age)) for run, age in enumerate(due.get(name, ())) if age],
        }
        for name in kept
    ]
    filled = [name for name in solvers if f"{name}/runs" in old]
    for place, name in enumerate(filled):
        for entry, array in folder(old, f"{name}/").items():
            arrays[f"state/{place}/{'momentum' if entry == 'pace' else entry}"] = array
    changes = {"stages": stages, "states": [solvers[name] for name in filled]}
    return header | changes | {"tol": header["identity"]["tol"], "starts": len(until)}, arrays
