"""The frequencies that a kernel has learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..kernels import EPGPKernel, SolutionKernel
from ..spectral.features import Modes, mode_features
from .canvas import labelled
from .slices import kernels_in, one_or_two_coords

_NODES = 256  # Per sheet, to stand for a closed form.
_PLACES = 512  # In the box, to average the variance over.
_LEAST_SHARE = 1e-4  # Of the largest. Smaller ones are invisible, and would only stretch the axes.
_LARGEST_AREA = 120.0


def frequencies(
    model_or_kernel: Any, coords: str | Sequence[str] | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the angular frequencies Im z of the kernel's solutions exp(<x, z>), and the weight of each.

    The weight is the share of the prior variance, summed over the outputs and averaged over the kernel's
    domain. It is the height of a stem for one coordinate, and the area of a dot for two. A real wave appears
    at z and at -z. An `SEPGPKernel` shows its learned points, and an `EPGPKernel` its quadrature points.

    Args:
        model_or_kernel: An `EPGPKernel` or `SEPGPKernel`, or a model that holds one.
        coords: One or two coordinates. Default: the first two along which solutions oscillate.
        ax: Where to draw. Default: a new figure.
        **style: For matplotlib's `vlines` or `scatter`.

    Returns:
        The axes.

    Example:
        >>> from gpytorch_epgp import plot
        >>> plot.frequencies(SEPGPKernel(systems.wave(2), 8), ["x", "t"]).get_ylabel()
        'angular frequency in t'
    """
    kernel, *others = kernels_in(model_or_kernel)
    if others:
        raise ValueError("This holds several kernels. Pass one of them, such as kernel.kernels[0].")
    points, weights = _spectrum(kernel)
    known = kernel.system.coords
    names = one_or_two_coords(coords, known, points.any(0))
    points, shares = _merged(points[:, [known.index(name) for name in names]], weights)
    labels = [*(f"angular frequency in {name}" for name in names), "share of the variance"]
    ax = labelled(ax, labels[0], labels[1], title=f"frequencies of the {type(kernel).__name__}")
    if len(names) == 1:
        ax.vlines(points[:, 0], 0, shares, **style)
        ax.set_ylim(bottom=0)
    else:
        waves = _of_waves(points, shares)
        # Many dots of like weight must be small to stay apart.
        areas = _LARGEST_AREA * np.minimum(shares / max(waves.max(), waves.sum() / 30), 1)
        ax.scatter(points[:, 0], points[:, 1], **({"s": areas, "alpha": 0.7, "linewidths": 0} | style))
    return ax


@torch.no_grad()
def _spectrum(kernel: SolutionKernel) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies (M, coordinates) with their conjugates and mirror images, and their variances (M,)."""
    context = kernel.context()
    found = kernel.modes(context, _NODES) if isinstance(kernel, EPGPKernel) else kernel.modes(context)
    points, weights = [], []
    for modes in found:
        own = modes.frequencies.flatten(0, 1)
        terms = modes.frequencies.shape[1]
        power = _variances(kernel, modes).repeat_interleave(terms) / terms
        axes = torch.arange(own.shape[-1], device=own.device)
        for flipped in (axes >= 0, *(axes == axis for axis in modes.layout.mirrored)):
            own, power = torch.cat([own, torch.where(flipped, -own, own)]), power.repeat(2) / 2
        points.append(own)
        weights.append(power)
    return torch.cat(points).cpu().numpy(), torch.cat(weights).cpu().numpy()


def _variances(kernel: SolutionKernel, modes: Modes) -> Tensor:
    """The mean square of each mode (M,). Amplitudes alone would count terms that vanish at walls."""
    context, (low, high) = kernel.context(), kernel.space.frame.box
    # Without a domain, take a unit length along the coordinates in which nothing grows or decays.
    spare = context.unit * low.new_tensor(modes.layout.imaginary)
    cube = SobolEngine(len(low), scramble=True, seed=0).draw(_PLACES, dtype=torch.float64).to(low)
    places = low + cube * torch.where(high > low, high - low, spare) - context.origin
    squares = [mode_features(piece, modes).square().sum((0, 1, 2)) for piece in places.split(32)]
    return torch.stack(squares).sum(0) / _PLACES


def _merged(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points that carry visible weight, and their shares of the total."""
    reach = np.abs(points).max(0)
    rounded = np.round(points / np.where(reach > 0, reach, 1), 10) + 0.0  # Adding zero turns -0 into 0.
    _, first, group = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(group.ravel(), weights) / weights.sum()
    visible = shares >= _LEAST_SHARE * _of_waves(points[first], shares).max()
    return points[first][visible], shares[visible]


def _of_waves(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The shares away from zero frequency, if any. A constant offset would dwarf them."""
    oscillates = points.any(-1) & (shares > 0)
    return shares[oscillates] if oscillates.any() else shares
