"""Shared by the tests of `fit`."""

import torch

from gpytorch_epgp import PDESystem


def system_of(problem, conditions=None, **params):
    return PDESystem(
        problem.equations, problem.coords, problem.fields, problem.params | params, conditions=conditions
    )


def rmse(model, x, y):
    with torch.no_grad():
        return (model(x).mean - y).square().mean().sqrt().item()


def held_out_rmse(model, problem, count=1500):
    rows = torch.randperm(len(problem.x_test))[:count]
    return rmse(model, problem.x_test[rows], problem.y_test[rows])


def heat_pulse(x, kappa=0.1):
    width = 0.1 + 4 * kappa * x[:, 1]
    return torch.exp(-((x[:, 0] - 0.4) ** 2) / width) / width.sqrt()


def covered(posterior, truth):
    """The share of `truth` inside the 95% intervals."""
    return ((posterior.mean - truth).abs() < 1.96 * posterior.stddev).double().mean().item()
