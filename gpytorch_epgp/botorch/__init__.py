"""A fitted field as a BoTorch model. Needs the `botorch` extra.

Importing this package also registers the kernels with BoTorch's pathwise samplers.
"""

try:
    import botorch  # noqa: F401
except ImportError as missing:
    raise ImportError(
        "gpytorch_epgp.botorch needs BoTorch. Install the package with its botorch extra "
        '(pip install ".[botorch]" in a checkout), or run pip install botorch.'
    ) from missing

from . import paths  # noqa: F401
from .model import FieldModel, as_botorch

__all__ = ["FieldModel", "as_botorch"]
