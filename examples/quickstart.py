"""Learn a temperature field and its diffusivity from 60 noisy, scattered readings."""

import matplotlib.pyplot as plt
import torch

from gpytorch_epgp import PDESystem, fit, plot


def truth(points: torch.Tensor) -> torch.Tensor:
    """A solution of the heat equation with the diffusivity 0.1."""
    x, t = points.T
    return (3 * x).sin() * (-0.1 * 3**2 * t).exp() + 0.5 * (7 * x).cos() * (-0.1 * 7**2 * t).exp()


torch.manual_seed(0)
x, x_new = torch.rand(60, 2), torch.rand(500, 2)  # the columns are x and t
y = truth(x) + 0.01 * torch.randn(60)

heat = PDESystem("u_t = kappa*u_xx", coords="x t", fields="u", params={"kappa": 0.5})  # a wrong start
model = fit(heat, x, y, learn=["kappa"])

error = (model(x_new).mean - truth(x_new)).square().mean().sqrt()
print(f"RMS error at new points: {error:.4f} (noise 0.01)")
print(f"kappa = {model.params['kappa']:.4f} +/- {model.param_errors['kappa']:.4f} (truth 0.1)")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.4), layout="tight")
plot.mean(model, ax=axes[0]).plot(*x.T, "w.")
plot.uncertainty(model, ax=axes[1])
plot.error(model, truth, ax=axes[2])
figure.savefig("quickstart.png")
