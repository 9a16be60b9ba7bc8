"""The standard methods for MEG and for radar. Each gives the mean and the variance of held-out readings."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..problems.instruments import HEAD_CENTRE, Survey
from .standards import Prediction

_INNER_DEGREES, _OUTER_DEGREES = range(1, 9), range(1, 4)  # Those of signal space separation.
_STEP = 1e-5  # Of the central differences that give a potential's gradient, in metres.


def by_evidence(
    survey: Survey, covariance: Callable[[Tensor], Tensor], starts: list[list[float]]
) -> Prediction:
    """The GP whose `covariance` of all sensors, a function of some logarithms, has the most evidence.

    Each kind of sensor has its own noise. Readings are in units of their kind's size.
    """
    kinds = torch.from_numpy(np.unique(survey.sensors.kinds, return_inverse=True)[1])
    test, count = torch.from_numpy(survey.is_test), int(kinds.max()) + 1
    sizes = torch.stack([survey.y[~test & (kinds == k)].square().mean().sqrt() for k in range(count)])[kinds]
    y, best = (survey.y / sizes)[~test, None], [math.inf, torch.zeros(0)]

    def matrix(logs: Tensor) -> Tensor:
        signal = covariance(logs[count + 1 :]) / sizes.outer(sizes)
        return logs[count].exp() * signal / signal.diagonal().mean() + logs[:count].exp()[kinds].diag()

    for start in starts:
        logs = y.new_tensor([-2.0] * count + [0.0, *start]).requires_grad_()
        optimiser = torch.optim.LBFGS([logs], max_iter=40, line_search_fn="strong_wolfe")

        def closure(logs: Tensor = logs) -> Tensor:
            logs.grad = None
            factor = torch.linalg.cholesky(matrix(logs)[~test][:, ~test])
            loss = (
                torch.linalg.solve_triangular(factor, y, upper=False).square().mean() / 2
                + factor.diagonal().log().mean()
            )
            loss.backward()
            best[:] = min(best, [float(loss.detach()), logs.detach().clone()], key=lambda pair: pair[0])
            return loss

        with torch.enable_grad(), contextlib.suppress(torch.linalg.LinAlgError):
            optimiser.step(closure)
    whole = matrix(best[1])
    gain = torch.linalg.solve(whole[~test][:, ~test], whole[~test][:, test]).T
    variance = whole.diagonal()[test] - (gain * whole[test][:, ~test]).sum(1)
    return (gain @ y)[:, 0] * sizes[test], variance * sizes[test].square()


def spherical_harmonics(survey: Survey) -> Prediction:
    """Inner and outer multipoles about the head's centre, with a ridge that falls by degree."""
    points = survey.sensors.points - survey.y.new_tensor(HEAD_CENTRE)
    steps = (
        _STEP * survey.sensors.weights / survey.sensors.weights.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    )
    ends = torch.stack([points + steps, points - steps], 2).flatten(1, 2) / points.norm(dim=-1).mean()
    weights = (survey.sensors.weights.norm(dim=-1, keepdim=True) * steps.new_tensor([1, -1])).flatten(
        1
    ) / _STEP
    radii = ends.norm(dim=-1)
    cosines = torch.einsum("iqk,jpk->iqjp", ends / radii[..., None], ends / radii[..., None])
    legendre, inner, outer = [torch.ones_like(cosines), cosines], [], []
    for degree in _INNER_DEGREES:  # The addition theorem sums over the orders.
        for powers, found in ((radii ** (-degree - 1), inner), (radii**degree, outer)):
            found.append(torch.einsum("iq,iqjp,jp->ij", weights * powers, legendre[-1], weights * powers))
        legendre = [
            legendre[-1],
            ((2 * degree + 1) * cosines * legendre[-1] - degree * legendre[-2]) / (degree + 1),
        ]
    blocks = torch.stack([*inner, *outer[: len(_OUTER_DEGREES)]])

    def covariance(logs: Tensor) -> Tensor:
        degrees = [logs.new_tensor(list(each)) for each in (_INNER_DEGREES, _OUTER_DEGREES)]
        return torch.tensordot(
            torch.cat([logs[0] * degrees[0], logs[1] + logs[2] * degrees[1]]).exp(), blocks, 1
        )

    return by_evidence(survey, covariance, [[-1.0, 0.0, -1.0], [-0.3, -3.0, -1.0]])


def optimal_interpolation(survey: Survey) -> Prediction:
    """Independent components with an exponential correlation, and a constant current."""
    x, directions = survey.sensors.points[:, 0], survey.sensors.weights[:, 0]
    distances, alignment = torch.cdist(x, x), directions @ directions.T
    length = math.log(float(distances.mean()))

    def covariance(logs: Tensor) -> Tensor:
        return alignment * ((-distances / logs[0].exp()).exp() + logs[1].exp())

    return by_evidence(survey, covariance, [[length, 0.0], [length - 2, 0.0]])


def matern_of_sensors(survey: Survey) -> Prediction:
    """Independent components, with Matérn's kernel of smoothness 3/2 and a length for each coordinate."""
    points, weights = survey.sensors.points.flatten(0, 1), survey.sensors.weights
    gaps = ((points[:, None] - points) / points.std(0)).square()
    alignment = torch.einsum("iqk,jpk->iqjp", weights, weights)

    def covariance(logs: Tensor) -> Tensor:
        distances = (3 * gaps @ (-2 * logs).exp()).clamp_min(1e-14).sqrt()
        return (alignment * ((1 + distances) * (-distances).exp()).view_as(alignment)).sum((1, 3))

    return by_evidence(survey, covariance, [[start] * points.shape[1] for start in (-1.5, 0.0)])
