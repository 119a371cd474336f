"""Factor real data from many starts, and save a picture of the factors."""

import argparse
from pathlib import Path

from benchmarks.datasets import shipped
from matplotlib.figure import Figure

import chitorch


def describe(title: str, result: chitorch.Result) -> None:
    print(f"\n{title}\n start  iterations            f  what became of it")
    for run in result.runs:
        fate = run.status if run.duplicate_of is None else f"duplicate of {run.duplicate_of}"
        mark = ", best" * (run.index == result.best_index)
        print(f"{run.index:6}{run.n_iter:12}{run.objective:13.8g}  {fate}{mark}")
    print(
        f"Best fit: f = {result.objective:.8g}, relative error {result.relative_error:.4f}, "
        f"reached by {result.n_reached} of {len(result.runs)} starts in {result.elapsed:.2f} s\n",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser("scripts/demo", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/demo.png"))
    parser.add_argument("--device", help="cpu, cuda or cuda:N; by default CUDA if present")
    given = parser.parse_args()
    options = {"n_init": 16, "random_state": 0, "progress": True, "device": given.device}

    print("The very first run also compiles the kernels, which later runs reuse.", flush=True)
    digits = chitorch.nmf(shipped("digits"), 16, **options)
    describe("Handwritten digits, 1797×64, NMF at rank 16", digits)
    pines = chitorch.ncp(shipped("Pines slice"), 8, **options)
    describe("Indian Pines, 49×49×100, nonnegative CP at rank 8", pines)

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[4, 3])  # type: ignore[misc]
    axes = upper.subplot_mosaic("ab") | lower.subplot_mosaic("cde")
    chitorch.plot.factors(digits, axes["a"], modes=[1], image_shape={1: (8, 8)})
    chitorch.plot.race(digits, axes["b"])
    chitorch.plot.factors(pines, [axes[name] for name in "cde"])
    titles = "Digits: the 16 parts", "Digits: the race", "Pines: rows", "columns", "spectra"
    for ax, title in zip(axes.values(), titles, strict=True):
        ax.set_title(title)
    given.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.output, dpi=100)
    print(f"The factors are drawn in {given.output}")


if __name__ == "__main__":
    main()
