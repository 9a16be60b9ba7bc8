"""Where equations hold: boxes, balls and polygons, and their differences `a - b`."""

from .base import Region
from .polygon import Polygon
from .shapes import Ball, Box

__all__ = ["Ball", "Box", "Polygon", "Region"]
