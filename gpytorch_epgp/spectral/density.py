r"""The learned measure: the log variance of each solution, as a smooth function of its exponent.

With the exponent z in natural lengths, its log radius rho and the direction n of its imaginary part,

    log v = log weight + level(rho, n) - exp(decay(rho, n)) * sum_i a_i |z_i|^2 / |z|^2 - margin * |Re z|_1.

`level` and `decay` are linear in the coefficients. The level is a power law with a bump at each octave. The
decay makes the tail exponential, Gaussian or anything near, with one scale a_i per axis. The margin is
about how far outside the box the field stays regular. Each sector of solutions has its own coefficients,
which their prior holds near those of the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Block(NamedTuple):
    """The prior of some coefficients: its mean, and the deviations of what sectors share and do not."""

    mean: float
    shared: float
    own: float


# Rounded from sweeps on the tuning families, on which the error changes little within a factor of 1.5.
BLOCKS = {
    "amplitude": Block(0.0, 4.0, 6.0),
    "slope": Block(1.0, 1.2, 0.6),
    "bumps": Block(0.0, 0.5, 0.5),
    "directions": Block(0.0, 0.4, 1.0),
    "decay": Block(-1.5, 2.0, 0.5),
    "power": Block(1.3, 0.4, 0.15),
    "decay directions": Block(0.0, 0.2, 0.5),
    "axes": Block(0.0, 0.7, 0.3),
    "margin": Block(0.0, 0.7, 1.3),
}
_FREEDOM = 3.0  # Of the t distributions.
_OCTAVES = range(-2, 7)  # Of the bumps, above the reference radius.
_LEAST_RADIUS = 0.3  # Below this, in radians per natural length, the density is flat.
_LOG_RANGE = 150.0  # Log variances and decays are held within this, far from overflow and denormals.


def _block_sizes(num_coords: int) -> dict[str, int]:
    pairs = math.comb(num_coords, 2)
    sizes = {"bumps": len(_OCTAVES), "directions": pairs + num_coords, "decay directions": pairs}
    return dict.fromkeys(BLOCKS, 1) | sizes | {"axes": num_coords}


class CoefficientPrior:
    """Each sector's coefficients are `mean + raw[0] + raw[1 + sector]`, for `raw` (1 + sectors, K).

    Each block of each row of `raw` has a Student's t distribution: it stays near zero unless the data
    insists, as it does for a narrow beam or for a sheet that is not there.
    """

    def __init__(self, num_coords: int, like: Tensor) -> None:
        self.sizes = _block_sizes(num_coords)
        rows = [BLOCKS[name] for name, size in self.sizes.items() for _ in range(size)]
        self.mean, self.shared, self.own = like.new_tensor(rows).T
        self.members = torch.block_diag(*(like.new_ones(size, 1) for size in self.sizes.values()))
        self.exponents = _FREEDOM + self.members.sum(0)

    @staticmethod
    def size(num_coords: int) -> int:
        return sum(_block_sizes(num_coords).values())

    def start(self, spread: float, reference: float, power: float | None = None) -> Tensor:
        """The shared row of `raw` for a measure that falls off beyond the radius `spread`."""
        power = BLOCKS["power"].mean if power is None else power
        values = {
            "decay": power * math.log(reference / spread),
            "power": power,
            "margin": -math.log(2 * spread),
        }
        rows = [values.get(name, BLOCKS[name].mean) for name, size in self.sizes.items() for _ in range(size)]
        return self.mean.new_tensor(rows) - self.mean

    def coefficients(self, raw: Tensor) -> Tensor:
        return self.mean + raw[..., :1, :] + raw[..., 1:, :]

    def variances(self, rows: int) -> Tensor:
        """The squared scales (rows, K) of `raw`."""
        return torch.stack([self.shared, *[self.own] * (rows - 1)]).square()

    def penalty(self, raw: Tensor) -> Tensor:
        """The negative log density (...), up to a constant."""
        squares = raw.square() / self.variances(raw.shape[-2]) @ self.members
        return (self.exponents * (squares / _FREEDOM).log1p()).sum((-2, -1)) / 2

    def draw(self, normal: Tensor) -> Tensor:
        """A sample of `raw`, from standard `normal` values of its shape and torch's random state."""
        widths = torch.distributions.Chi2(normal.new_tensor(_FREEDOM)).sample(
            (*normal.shape[:-1], len(self.sizes))
        )
        return normal * (self.variances(normal.shape[-2]) * _FREEDOM / (widths @ self.members.T)).sqrt()

    def precision(self, raw: Tensor) -> Tensor:
        """That of the Gaussian with the same gradient at `raw`, which bounds the penalty from above."""
        variances = self.variances(len(raw))
        return (
            self.exponents / (_FREEDOM + raw.square() / variances @ self.members) @ self.members.T / variances
        )


class Density:
    """The log variances of M fixed solutions, as a function of the coefficients (..., sectors, K).

    Args:
        exponents: z (M, n), complex, in radians per natural length, each raised to its `axis_powers`.
        growths: |Re z|_1 (M,), before `axis_powers` act.
        sectors: The sector (M,) of each solution.
        log_weights: The log (M,) of the volume that each one stands for.
        reference: The radius at which rho is zero.
    """

    def __init__(
        self, exponents: Tensor, growths: Tensor, sectors: Tensor, log_weights: Tensor, reference: Tensor
    ) -> None:
        self.sectors, self.log_weights, size = sectors, log_weights, exponents.shape[-1]
        squares = exponents.real.square() + exponents.imag.square() + _LEAST_RADIUS**2 / size
        total = squares.sum(-1, keepdim=True)
        rho, self.shares = total.log() / 2 - reference.log(), squares / total
        direction = exponents.imag * total.rsqrt()
        first, second = torch.triu_indices(size, size, 1, device=exponents.device)
        mixed, pure = 2 * direction[:, first] * direction[:, second], direction.square()
        distances = rho / math.log(2) - rho.new_tensor(_OCTAVES)
        bumps, ones = (-distances.square()).clamp_min(-50).exp(), torch.ones_like(rho)
        self.level = torch.cat([ones, rho, bumps, mixed, 2 * (pure - pure.mean(-1, keepdim=True))], -1)
        self.decay = torch.cat([ones, rho, mixed], -1)
        self.growth = 2 * growths

    def __call__(self, coefficients: Tensor) -> Tensor:
        """(..., M)."""
        return self._terms(coefficients)[0]

    def jacobian(self, coefficients: Tensor) -> Tensor:
        """The derivatives (M, K) of each log variance in the coefficients of its own sector."""
        _, by_axis, margin = self._terms(coefficients)
        decay = by_axis.sum(-1, keepdim=True)
        return torch.cat([self.level, -decay * self.decay, -by_axis, -margin.unsqueeze(-1)], -1)

    def _terms(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sizes = [self.level.shape[-1], self.decay.shape[-1], self.shares.shape[-1], 1]
        level, decay, axes, margin = coefficients.index_select(-2, self.sectors).split(sizes, -1)
        by_axis = ((self.decay * decay).sum(-1, keepdim=True) + axes).clamp_max(
            _LOG_RANGE
        ).exp() * self.shares
        margin = margin.squeeze(-1).exp() * self.growth
        log_variances = self.log_weights + (self.level * level).sum(-1) - by_axis.sum(-1) - margin
        return log_variances.clamp(-_LOG_RANGE, _LOG_RANGE), by_axis, margin
