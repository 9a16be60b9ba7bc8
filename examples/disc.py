"""Mixed conditions on a curved boundary: Laplace's equation on the unit disc.

The value is stated on the upper half of the circle, and the normal derivative on the lower half. Both come
from the potential of two charges off the disc, so the error is known.
"""

import numpy as np

from gpytorch_epgp import fit, systems
from gpytorch_epgp.regions import Ball

POTENTIAL = "(log((x - 1.8)^2 + (y - 1)^2) - log((x + 1)^2 + (y + 2)^2)/2)"


def main() -> None:
    disc = Ball(x=0, y=0, radius=1)
    conditions = [f"u = {POTENTIAL} on boundary for y > 0", f"u_n = {POTENTIAL}_n on boundary for y < 0"]
    model = fit(systems.laplace(2, region=disc, conditions=conditions))
    print(model.summary())

    points = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    points = points[disc.contains(points)]
    x, y = points.T
    exact = np.log((x - 1.8) ** 2 + (y - 1) ** 2) - np.log((x + 1) ** 2 + (y + 2) ** 2) / 2
    print(f"largest error: {np.abs(model.mean_and_std(points)[0] - exact).max():.1e}")


if __name__ == "__main__":
    main()
