"""Draw the manual's pictures from the code in its pages: `python docs/pictures.py`."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from gpytorch_epgp import plot

DOCS = Path(__file__).parent
CASES = ("temperature", "sound", "magnetic", "plate", "wall", "pumping")


def blocks(page: str) -> list[str]:
    text = (DOCS / f"{page}.md").read_text("utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def front(names: dict[str, Any]) -> Figure:
    """The readings, the field and its error bar, from the names that the first example defines."""
    x, t, u, model = (names[name] for name in ("x", "t", "u", "model"))
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), sharex=True, sharey=True, layout="constrained")
    figure.get_layout_engine().set(wspace=0.06)
    colours = {"cmap": "RdBu_r", "vmin": -1.1, "vmax": 1.1}
    square = {"limits": {"x": (0, 1), "t": (0, 1)}, "resolution": 160}
    axes[0].scatter(x, t, c=u, s=50, edgecolors="0.4", linewidths=0.5, **colours)
    axes[0].set(xlabel="x", ylabel="t", title=f"{len(u)} noisy readings")
    plot.mean(model, ax=axes[1], **square, **colours).set(ylabel="", title="The fitted field")
    plot.uncertainty(model, ax=axes[2], **square).set(ylabel="", title="Its error bar")
    axes[2].plot(x, t, "w.", markersize=3)
    axes[2].set(xlim=(0, 1), ylim=(0, 1))
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which takes a fraction of the space."""
    figure.set_dpi(100)
    figure.canvas.draw()
    image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def main() -> None:
    plt.switch_backend("Agg")
    names: dict[str, Any] = {}
    exec(blocks("index")[0], names)
    save(front(names), DOCS / "pictures" / "front.png")
    for case in CASES:
        exec("\n".join(blocks(case)), {})
        save(plt.gcf(), DOCS / "pictures" / f"{case}.png")


if __name__ == "__main__":
    main()
