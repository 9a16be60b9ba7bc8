"""Error bars that allow for the errors of whole held-out sensors, or blocks of neighbours."""

from __future__ import annotations

from ..checks.held_out import BLOCK_ROWS, CHANCE, HeldOut
from ..checks.layout import layout_of
from ..kernels.composite import solution_kernels
from ..observations.measurements import Observations
from .task import Fitted


def widened(fitted: Fitted, data: Observations) -> tuple[Fitted, list[str]]:
    """`fitted`, with all variances raised by one factor if they fall short; and a note that says so.

    Readings of one sensor share errors, so the evidence counts them as more than they are. The factor makes
    the held-out errors as large as their deviations, in the mean square. It leaves the mean as it is.
    """
    kernel, some = solution_kernels(fitted.kernel)[0], data.at_most(BLOCK_ROWS)
    layout = layout_of(some, kernel)
    if layout.groups is None:
        return fitted, []
    excess, chance = HeldOut(fitted.model(data), some).excess(layout.groups)
    if not chance < CHANCE:
        return fitted, []
    kernel.variance = excess * kernel.variance
    note = (
        f"The noise and all error bars are widened {excess**0.5:.3g} times, to hold the errors of each "
        f"{layout.name} when it is held out. widen=False turns that off."
    )
    return fitted._replace(noise=excess * fitted.noise, covariance=excess * fitted.covariance), [note]
