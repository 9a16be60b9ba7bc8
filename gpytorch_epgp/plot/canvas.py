"""The axes that every picture starts from."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def labelled(ax: Axes | None, horizontal: str, vertical: str, *, title: str) -> Axes:
    """`ax`, or the axes of a new figure, with labels."""
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    ax.set(xlabel=horizontal, ylabel=vertical, title=title)
    return ax
