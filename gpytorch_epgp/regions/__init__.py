"""Where equations hold: boxes, balls, ellipses, polygons and slits, and `a - b`, `a | b` and `a & b`."""

from .base import Region
from .polygon import Polygon
from .shapes import Ball, Box, Ellipse
from .slit import Slit

__all__ = ["Ball", "Box", "Ellipse", "Polygon", "Region", "Slit"]
