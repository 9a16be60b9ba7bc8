"""Random problems on regions, with exact solutions.

`TUNING` may guide the design of `fit`. `UNSEEN` is run only to report.
"""

from .case import KINDS
from .problem import NOISES, RegionProblem, region_problem, region_problems
from .tuning import TUNING
from .units import Units

__all__ = ["KINDS", "NOISES", "TUNING", "RegionProblem", "Units", "region_problem", "region_problems"]
