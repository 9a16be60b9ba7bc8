"""Pictures of a model on a slice, of its frequencies, and of its checks. Needs the `plot` extra.

Each function returns a matplotlib object, and none shows or saves it.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as missing:
    raise ImportError(
        "gpytorch_epgp.plot needs matplotlib. Install the package with its plot extra "
        '(pip install ".[plot]" in a checkout), or run pip install matplotlib.'
    ) from missing

from .checks import diagnostics
from .fields import animate, error, mean, uncertainty, vectors
from .spectrum import frequencies

__all__ = ["animate", "diagnostics", "error", "frequencies", "mean", "uncertainty", "vectors"]
