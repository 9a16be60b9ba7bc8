"""Learn a temperature field and its diffusivity from 60 noisy, scattered readings."""

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

from gpytorch_epgp import PDESystem, fit, plot


def truth(points: ArrayLike) -> np.ndarray:
    """A solution of the heat equation with the diffusivity 0.1."""
    x, t = np.asarray(points).T
    return np.sin(3 * x) * np.exp(-0.1 * 3**2 * t) + 0.5 * np.cos(7 * x) * np.exp(-0.1 * 7**2 * t)


rng = np.random.default_rng(0)
x, x_new = rng.uniform(size=(60, 2)), rng.uniform(size=(500, 2))  # the columns are x and t
y = truth(x) + rng.normal(0, 0.01, 60)

heat = PDESystem("u_t = kappa*u_xx", coords="x t", params={"kappa": 0.3})  # a wrong start
model = fit(heat, x, y, learn=["kappa"])

mean, std = model.mean_and_std(x_new)
print(f"RMS error at new points: {np.sqrt(np.mean((mean - truth(x_new)) ** 2)):.4f} (noise 0.01)")
print(f"kappa = {model.params['kappa']:.4f} +/- {model.param_errors['kappa']:.4f} (truth 0.1)")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.4), layout="tight")
plot.mean(model, ax=axes[0]).plot(*x.T, "w.")
plot.uncertainty(model, ax=axes[1])
plot.error(model, truth, ax=axes[2])
figure.savefig("quickstart.png")
