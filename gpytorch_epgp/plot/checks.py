"""The picture behind a fit's checks."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..models import FieldGP
from .canvas import labelled, on_axis, show_dates
from .slices import one_or_two_coords

_COLOUR_RANGE = 4.0  # In deviations.


def diagnostics(model: FieldGP, coords: str | Sequence[str] | None = None) -> Figure:
    """Held-out predictions against the measurements, and their errors in space, with a row for each output.

    Errors are in units of their own deviations. A sound fit shows dots on the diagonal, and colours without
    a pattern. Outliers are ringed, and crosses mark those that the fit left out.

    Args:
        model: A model from `fit`.
        coords: One or two coordinates to place the errors by. Default: the first two in which points differ.

    Example:
        >>> from gpytorch_epgp import plot
        >>> x = torch.rand(40, 2)
        >>> model = fit(systems.heat(1), x, x[:, 0].sin() * (-x[:, 1]).exp() + 0.01 * torch.randn(40))
        >>> plot.diagnostics(model).axes[0].get_xlabel()
        'measured u'
    """
    report = getattr(model, "report", None)
    if report is None:
        raise ValueError("This model has no checks to show. They come with a model from `fit`.")
    if not len(report.rows):
        raise ValueError("This model has no measurements to hold out. Its checks are in model.summary().")
    known, rows = model.columns.coords, report.rows.cpu().numpy()
    everywhere = model.measured.coordinates.cpu().numpy()[:: model.columns.parts]
    points, left_out = everywhere[rows], everywhere[np.setdiff1d(report.outliers, rows).astype(int)]
    names = one_or_two_coords(coords, known, np.ptp(points, axis=0))
    outputs, measured, predicted, deviations = (
        each.cpu().numpy() for each in (report.outputs, report.measured, report.predicted, report.deviations)
    )
    scores, ringed = (measured - predicted) / deviations, np.isin(rows, report.outliers)
    present = np.unique(outputs)
    figure, axes = plt.subplots(
        len(present), 2, figsize=(9, 3.6 * len(present)), layout="constrained", squeeze=False
    )
    for output, (left, right) in zip(present, axes, strict=True):
        own, name = outputs == output, model.columns.names(model.outputs)[output]
        labelled(left, f"measured {name}", f"predicted {name}", title="held out, with 95% intervals")
        left.errorbar(measured[own], predicted[own], 1.96 * deviations[own], fmt=".", elinewidth=0.5)
        left.axline((measured[own][0],) * 2, slope=1, color="grey", linewidth=0.8)
        places = [*(on_axis(points[:, known.index(each)], each, model.system) for each in names), scores][:2]
        labelled(right, names[0], [*names, "error / deviation"][1], title=f"held-out errors of {name}")
        show_dates(right, names, model.system)
        style = {
            "cmap": "RdBu_r",
            "vmin": -_COLOUR_RANGE,
            "vmax": _COLOUR_RANGE,
            "edgecolors": "grey",
            "linewidths": 0.3,
        }
        figure.colorbar(
            right.scatter(places[0][own], places[1][own], c=scores[own], **style), label="error / deviation"
        )
        for ax, (across, up) in ((left, (measured, predicted)), (right, places)):
            ax.scatter(across[own & ringed], up[own & ringed], s=140, facecolors="none", edgecolors="black")
        if len(left_out):
            crosses = [on_axis(left_out[:, known.index(each)], each, model.system) for each in names]
            right.plot(*[*crosses, np.zeros(len(left_out))][:2], "kx", markersize=10)
    return figure
