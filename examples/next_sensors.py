"""Where should the next sensors go? BoTorch places them so that the least variance is left.

A potential in the unit square comes from charges around it, which the model does not know. Some sensors are
there already. More are added, by BoTorch or at random, and each fit is compared with the true potential.
Needs the extra `botorch`.
"""

import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from torch import Tensor

from gpytorch_epgp import FieldGP, fit, systems
from gpytorch_epgp.botorch import as_botorch

FIRST_SENSORS, NEXT_SENSORS, CHARGES, NOISE = 12, 8, 6, 0.01
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def uniform(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64)


def grid(size: int) -> Tensor:
    centres = (torch.arange(size, dtype=torch.float64) + 0.5) / size
    return torch.cartesian_prod(centres, centres)


def best_places(model: FieldGP) -> Tensor:
    points = grid(12)
    # In units of the present deviation, since the optimiser stops early on small numbers.
    unit = model(points).variance.detach().mean().rsqrt().reshape(1)
    variance_left = qNegIntegratedPosteriorVariance(
        as_botorch(model), mc_points=points, posterior_transform=ScalarizedPosteriorTransform(unit)
    )
    return optimize_acqf(variance_left, BOUNDS, q=NEXT_SENSORS, num_restarts=4, raw_samples=64)[0]


def main(seed: int = 0, random_draws: int = 10) -> None:
    torch.manual_seed(seed)
    angles, charges = 2 * torch.pi * uniform(CHARGES), 2 * uniform(CHARGES) - 1
    positions = 0.5 + 0.9 * torch.stack([angles.cos(), angles.sin()], -1)

    def potential(x: Tensor) -> Tensor:
        return -torch.cdist(x, positions).log() @ charges

    def measure(x: Tensor) -> Tensor:
        return potential(x) + NOISE * torch.randn(len(x), dtype=torch.float64)

    x = uniform(FIRST_SENSORS, 2)
    y, everywhere = measure(x), grid(40)

    def fit_with(new: Tensor) -> FieldGP:
        return fit(systems.laplace(2), torch.cat([x, new]), torch.cat([y, measure(new)]), noise_std=NOISE)

    @torch.no_grad()
    def error(model: FieldGP) -> float:
        return float((model(everywhere).mean - potential(everywhere)).square().mean().sqrt())

    first = fit_with(x[:0])
    places = best_places(first)
    print("next sensors:", ", ".join(f"({a:.2f}, {b:.2f})" for a, b in places.tolist()))
    print(f"RMS error with the first {FIRST_SENSORS} sensors: {error(first):.4f}")
    print(f"with {NEXT_SENSORS} more, placed by BoTorch: {error(fit_with(places)):.4f}")
    errors = [error(fit_with(uniform(NEXT_SENSORS, 2))) for _ in range(random_draws)]
    print(
        f"with {NEXT_SENSORS} more, placed at random: {sum(errors) / len(errors):.4f} "
        f"(mean of {len(errors)} draws, from {min(errors):.4f} to {max(errors):.4f})"
    )


if __name__ == "__main__":
    main()
