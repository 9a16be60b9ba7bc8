"""From a region and its conditions to the places of sources and of boundary points. NumPy alone."""

from .layout import Layout, open_sides
from .mesh import Mesh, Poles
from .sampling import PointDensity, Sites, sample_sites
from .window import core_box

__all__ = ["PointDensity", "Layout", "Mesh", "Poles", "Sites", "core_box", "open_sides", "sample_sites"]
