"""The axes that every picture starts from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib import dates
from matplotlib.axes import Axes

from ..pde import PDESystem
from ..tables.dates import TimeAxis, nanoseconds


def labelled(ax: Axes | None, horizontal: str, vertical: str, *, title: str) -> Axes:
    """`ax`, or the axes of a new figure, with labels."""
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    ax.set(xlabel=horizontal, ylabel=vertical, title=title)
    for text in (ax.xaxis.label, ax.yaxis.label, ax.title):
        text.set_parse_math(False)  # An output may be LaTeX that matplotlib does not know.
    return ax


def colour_bar(ax: Axes, colours: Any, label: str) -> None:
    ax.figure.colorbar(colours, ax=ax).set_label(label, parse_math=False)


def on_axis(values: Any, name: str, system: PDESystem) -> Any:
    """The values of a coordinate as they are drawn: times as matplotlib's dates, if time zero is known."""
    if (axis := dated_axis(name, system)) is None:
        return values
    return dates.date2num(axis.date_at(0)) + values * (nanoseconds(axis.unit) / nanoseconds("day"))


def show_dates(ax: Axes, names: Sequence[str], system: PDESystem) -> None:
    """Label the axes of these coordinates with dates, where `on_axis` gave such."""
    for own, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        if (axis := dated_axis(name, system)) is not None:
            zone = axis.date_at(0).tzinfo
            locator = dates.AutoDateLocator(zone)
            own.set_major_locator(locator)
            own.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
            own.set_label_text(name if zone is None else f"{name} ({zone})")


def dated_axis(name: str, system: PDESystem) -> TimeAxis | None:
    """That of the coordinate `name`, if it is time and the date of its zero is known."""
    axis, column = system.time_axis, system.names.time
    return axis if axis and axis.zero and column is not None and name == system.coords[column] else None
