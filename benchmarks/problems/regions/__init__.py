"""Random problems on regions, with exact solutions.

`TUNING` may guide the design of `fit`. `UNSEEN` is run only to report.
"""

from .case import KINDS
from .problem import NOISES, RegionProblem, region_problem, region_problems
from .tuning import TUNING
from .units import Units
from .unseen import UNSEEN

__all__ = [
    "KINDS",
    "NOISES",
    "TUNING",
    "UNSEEN",
    "RegionProblem",
    "Units",
    "region_problem",
    "region_problems",
]
