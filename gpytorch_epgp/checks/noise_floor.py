"""Noise that a field was made rough to follow, because the user stated too little of it."""

from __future__ import annotations

import torch
from torch import Tensor

_ROWS = 400
_POWERS = (1.0, 1.5, 2.0, 3.0, 5.0, 10.0)  # Of the prior's spectrum: each is a smoother prior.
_AMPLITUDES, _FLOORS = 41, 25  # Steps of the search.
_EVIDENCE = 6.0  # The nats by which a higher floor must win.


def noise_floor(root: Tensor, values: Tensor) -> float:
    """The noise that `values` (N,) show, in units of their stated deviations; one if they do not refute that.

    `root` (N, k) is that of their prior. Along its roughest directions noise has a level floor, while a field
    keeps falling. So the spectrum is fitted by a power of the prior's own, with and without a higher floor.
    """
    step = -(-len(values) // _ROWS)
    root, values = root[::step], values[::step]
    root = torch.linalg.qr(root.T, "r").R.T if root.shape[1] > len(root) else root
    vectors, deviations, _ = torch.linalg.svd(root)
    squares = (vectors.T @ values).square()
    spectrum = torch.nn.functional.pad(
        2 * deviations.clamp_min(1e-100).log(), (0, len(root) - len(deviations)), value=-460
    )
    if (top := float(squares.mean().log())) <= 0:
        return 1.0
    floors = torch.linspace(0, top, _FLOORS).to(values)
    # Each prior is placed by the direction at which it crosses the floor.
    crossings = spectrum.quantile(torch.linspace(0, 1, _AMPLITUDES).to(values))
    crossings = torch.cat([crossings, spectrum.min() - torch.arange(1, 12).to(values) * 2])
    shapes = (values.new_tensor(_POWERS)[:, None, None] * (spectrum - crossings[:, None])).flatten(0, 1)
    shapes = torch.logaddexp(shapes, shapes.new_zeros(()))
    losses = (
        shapes.sum(1)[:, None] + len(values) * floors + ((-shapes).exp() @ squares)[:, None] / floors.exp()
    ).amin(0) / 2
    return float((floors[losses.argmin()] / 2).exp()) if losses[0] - losses.min() > _EVIDENCE else 1.0
