"""Draw the pictures of docs/gallery.md, by running the code on that page."""

import argparse
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"
PICTURE_OR_CODE = re.compile(r"\(images/(gallery-[\w-]+\.png)\)|^```python\n(.*?)^```", re.S | re.M)
WIDTH = 1200  # pixels, which stay sharp on a page of 800


def save(figure: Figure, path: Path) -> None:
    """Write the figure with a palette of 256 colours, which makes the file a third as large."""
    figure.savefig(drawn := io.BytesIO(), dpi=WIDTH / figure.get_figwidth())
    picture = Image.open(drawn).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def main() -> None:
    parser = argparse.ArgumentParser("scripts/gallery", description=__doc__)
    parser.add_argument("--output", type=Path, default=DOCS / "images", help="a folder")
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    names: dict[str, object] = {}
    path = None
    for picture, code in PICTURE_OR_CODE.findall((DOCS / "gallery.md").read_text("utf-8")):
        if picture:  # the next block of code draws it
            path = folder / picture
            continue
        exec(code, names)
        if path:
            save(plt.gcf(), path)
            print(f"{path}: {path.stat().st_size // 1000} kB", flush=True)
        plt.close("all")
        path = None


if __name__ == "__main__":
    main()
