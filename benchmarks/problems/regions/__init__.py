"""Random problems on regions, with exact solutions.

`TUNING` may guide the design of `fit`. `UNSEEN` is run only to report.
"""

from . import tuning, unseen
from .case import KINDS
from .problem import NOISES, RegionProblem, region_problem, region_problems
from .tuning_pieces import TUNING_PIECES
from .units import Units
from .unseen_pieces import UNSEEN_PIECES

TUNING = tuning.TUNING + TUNING_PIECES
UNSEEN = unseen.UNSEEN + UNSEEN_PIECES

__all__ = [
    "KINDS",
    "NOISES",
    "TUNING",
    "TUNING_PIECES",
    "UNSEEN",
    "UNSEEN_PIECES",
    "RegionProblem",
    "Units",
    "region_problem",
    "region_problems",
]
