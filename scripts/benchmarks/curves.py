"""`least_squares` beside SciPy's, on NIST's reference problems (`nist.json` in the data folder)."""

import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from tables import table

import chitorch

BOX_STARTS = 64
_FUNCTIONS = ("exp", "cos", "sin", "arctan", "log")
_DECAY = {
    "model": "b1*exp(-b2*x)",
    "x": [0, 1, 2, 3],
    "y": [8, 4, 2, 1],
    "starts": [[5, 1]],
    "certified": [8, math.log(2)],
    "standard_errors": [0, 0],
    "f": 0,
}


@dataclass(frozen=True)
class Curve:
    """One problem, with each parameter counted in its `units` and the residual in `unit`."""

    given: dict[str, Any]
    units: np.ndarray
    unit: float = 1.0

    def residual(self, library: Any) -> Callable[[Any], Any]:
        names = {name: getattr(library, name) for name in _FUNCTIONS} | {"pi": math.pi}
        for name in {"x", "y", "z"} & set(self.given):
            names[name] = library.asarray(np.array(self.given[name], float))
        parameters = ", ".join(f"b{index + 1}" for index in range(len(self.units)))
        model = eval(
            f"lambda {parameters}: {self.given['model']} - y", names | {"__builtins__": {}}
        )
        units = library.asarray(self.units)
        return lambda b: model(*b) if self.unit == 1 else model(*(b * units)) / self.unit

    def reached(self, f: float) -> bool:
        """To 1e-6, or to what rounding the data to float64 leaves of f."""
        best, noise = self.given["f"], 1e-15 * float(np.linalg.norm(self.given["y"]))
        return bool(f * self.unit**2 <= best * (1 + 1e-6) + noise * (2 * best**0.5 + noise))

    def digits(self, x: Any, errors: Any) -> bool:
        pairs = (x, self.given["certified"]), (errors, self.given["standard_errors"])
        return all(np.allclose(np.asarray(a) * self.units, b, rtol=1e-4, atol=0) for a, b in pairs)

    def box(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """From 10 to 30 times each parameter to either side, so that it is not in the middle."""
        reach = np.random.default_rng(seed).uniform(10, 30, (2, len(self.units))) ** [[-1], [1]]
        lower, upper = np.sort(self.given["certified"] * reach / self.units, axis=0)
        return lower, upper


def curves(folder: Path | None, quick: bool) -> Iterator[Curve]:
    known = not quick and folder and (folder / "nist.json").exists()
    problems: dict[str, Any] = (
        json.loads((folder / "nist.json").read_text()) if known and folder else {"a decay": _DECAY}
    )
    for name, given in problems.items():
        yield Curve(given | {"name": name}, np.ones(len(given["certified"])))


def in_other_units(curve: Curve, seed: int) -> Curve:
    powers = np.random.default_rng([1, seed]).uniform(-9, 9, len(curve.units) + 1)
    return replace(curve, units=10 ** powers[1:], unit=float(10 ** powers[0]))


def _ours(curve: Curve, **options: Any) -> chitorch.Result:
    return chitorch.least_squares(
        curve.residual(torch), len(curve.units), device="cpu", progress=False, **options
    )


def _scipy(curve: Curve, starts: Any, **options: Any) -> tuple[float, Any, float]:
    """The lowest f, its fit, and the seconds for all the starts."""
    residual, fits, began = curve.residual(np), [], time.perf_counter()
    for start in starts:
        try:
            fits.append(scipy.optimize.least_squares(residual, start, **options))
        except ValueError:  # not finite
            continue
    best = min(fits, key=lambda fit: fit.cost, default=None)
    return 2 * best.cost if best else math.inf, best, time.perf_counter() - began


def _scipy_digits(curve: Curve, start: Any) -> bool:
    """Whether any of SciPy's settings gets four digits."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000, "x_scale": "jac"}
    for method in ("trf", "lm"):
        f, fit, _ = _scipy(curve, [start], method=method, jac="cs", **tight)
        if fit and curve.reached(f):
            norms = np.linalg.norm(fit.jac, axis=0)
            errors = np.linalg.norm(np.linalg.pinv(fit.jac / norms), axis=1) / norms
            if curve.digits(fit.x, errors * (f / (len(fit.fun) - len(fit.x))) ** 0.5):
                return True
    return False


def _trials(kind: str, curve: Curve, seed: int, peer: bool) -> Iterator[dict[str, Any]]:
    """Each trial's options for us, and its starts and options for SciPy."""
    settings: list[tuple[dict[str, Any], Any, dict[str, Any]]]
    if kind == "official starts":
        starts = np.array(curve.given["starts"]) / curve.units
        settings = [({"init": start, "n_init": 1}, [start], {}) for start in starts]
    elif kind == "no start":
        settings = [({}, np.random.default_rng(seed).random((10, len(curve.units))), {})]
    else:
        box: Any = {"bounds": curve.box(seed), "n_init": BOX_STARTS}
        drawn = _ours(curve, target=1e300, random_state=seed, **box).runs
        settings = [(box, [run.x.numpy() for run in drawn], {"bounds": box["bounds"]})]
    for ours, starts, theirs in settings:
        result = _ours(curve, random_state=seed, **ours)
        f, _, seconds = _scipy(curve, starts if peer else [], **theirs)
        row = {"name": curve.given["name"], "ours": curve.reached(result.objective)}
        row |= {"seconds": result.elapsed, "SciPy": curve.reached(f), "SciPy's seconds": seconds}
        if kind == "official starts":
            row["digits"] = curve.digits(result.x, result.standard_errors)
            row["SciPy's digits"] = peer and _scipy_digits(curve, starts[0])
        yield row | {"converged": result.converged}


def measure(folder: Path | None, quick: bool, peer: bool = True) -> dict[str, list[dict[str, Any]]]:
    problems = list(curves(folder, quick))
    _ours(problems[0], n_init=2)  # torch loads its derivatives off the clock
    scaled = [in_other_units(curve, seed) for seed, curve in enumerate(problems)]
    jobs = [("official starts", problems, peer), ("no start", problems, peer)]
    jobs += [
        ("a box", problems, peer),
        ("official starts", scaled, False),
        ("a box", scaled, False),
    ]
    return {
        kind + ", other units" * (some is scaled): [
            row for seed, curve in enumerate(some) for row in _trials(kind, curve, seed, with_peer)
        ]
        for kind, some, with_peer in jobs[: 3 if quick else None]
    }


def as_table(found: dict[str, list[dict[str, Any]]]) -> str:
    def cells(rows: list[dict[str, Any]]) -> list[str]:
        def total(name: str) -> float:
            return sum(row.get(name, 0) for row in rows)

        seconds, digits = total("SciPy's seconds"), total("SciPy's digits")
        return [
            f"{total('ours')} of {len(rows)} in {total('seconds'):.2g} s",
            f"{total('SciPy')} in {seconds:.2g} s" if total("SciPy") else "",
            f"{total('digits')} / {digits or '–'}" if "digits" in rows[0] else "",
            ", ".join(row["name"] for row in rows if not row["ours"]),
        ]

    header = ["from", "ours reach the certified f", "SciPy", "four digits, ours / SciPy's best"]
    return table([*header, "we miss"], ([name, *cells(rows)] for name, rows in found.items()))
