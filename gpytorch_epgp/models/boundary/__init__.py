"""Fitting on a region: meeting the conditions at boundary points, and then the measurements."""
