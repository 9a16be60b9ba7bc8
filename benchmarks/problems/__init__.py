"""The data of every experiment, independent of the package under test.

A synthetic problem is a function of ``(num_points, seed, noise)``, where ``noise`` is the standard deviation
of the training noise as a fraction of the field's RMS over all its components.
"""

from .analytic import (
    biharmonic,
    damped_oscillator,
    elastodynamics_2d,
    heat_with_source,
    helmholtz_point_source,
    laplace_point_source,
    maxwell_dipole_pulse,
    stokes,
    wave_point_source,
    wave_pulse,
)
from .measured import flight_lines, glacier, gps, horn, indoor_walk, magnet, room, soap_film
from .paper import heat_1d, heat_face, laplace, maxwell_plane_waves, membrane, wave_table
from .problem import Problem

__all__ = [
    "Problem",
    "biharmonic",
    "damped_oscillator",
    "elastodynamics_2d",
    "flight_lines",
    "glacier",
    "gps",
    "heat_1d",
    "heat_face",
    "heat_with_source",
    "helmholtz_point_source",
    "horn",
    "indoor_walk",
    "laplace",
    "laplace_point_source",
    "magnet",
    "maxwell_dipole_pulse",
    "maxwell_plane_waves",
    "membrane",
    "room",
    "soap_film",
    "stokes",
    "wave_point_source",
    "wave_pulse",
    "wave_table",
]
