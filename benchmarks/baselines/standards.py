"""Each field's own standard method. All return the mean and variance of new measurements at `x_test`."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..problems import Problem

Prediction = tuple[Tensor, Tensor]
_NOISE_RATIOS = torch.logspace(-6, 1, 57, dtype=torch.float64)


def _best_gp(
    problem: Problem, y: Tensor, kernels: Sequence[Callable[[Tensor, Tensor], Tensor]]
) -> Prediction:
    """The GP of most evidence among `kernels`, noise ratios and amplitudes. The columns of `y` share it."""
    best = (math.inf,)
    for kernel in kernels:
        values, vectors = torch.linalg.eigh(kernel(problem.x, problem.x))
        spectra = values.clamp_min(0) + _NOISE_RATIOS.unsqueeze(-1)
        powers = ((vectors.T @ y).square().mean(1) / spectra).mean(1)
        loss, k = (powers.log() + spectra.log().mean(1)).min(0)
        if loss < best[0]:
            best = (loss, kernel, vectors / spectra[k].sqrt(), powers[k], _NOISE_RATIOS[k])
    _, kernel, root, power, ratio = best
    cross, point = kernel(problem.x_test, problem.x) @ root, problem.x[:1]
    variance = power * (kernel(point, point)[0, 0] + ratio - cross.square().sum(1, keepdim=True))
    shape = problem.y_test.shape
    return (cross @ (root.T @ y)).reshape(shape), variance.expand(-1, y.shape[1]).reshape(shape)


def vector_rbf(problem: Problem, is_curl_free: bool) -> Prediction:
    """The curl-free or divergence-free RBF kernel, plus a constant field."""
    dim, offset = problem.x.shape[1], problem.y.mean(0)

    def kernel_of(length: float) -> Callable[[Tensor, Tensor], Tensor]:
        def kernel(first: Tensor, second: Tensor) -> Tensor:
            r = (first.unsqueeze(1) - second) / length
            squares, outer = r.square().sum(-1)[..., None, None], r.unsqueeze(-1) * r.unsqueeze(-2)
            identity = torch.eye(dim).to(r)
            blocks = identity - outer if is_curl_free else outer + (dim - 1 - squares) * identity
            return (blocks * (-squares / 2).exp() + identity).transpose(1, 2).flatten(2).flatten(0, 1)

        return kernel

    width = float((problem.x.amax(0) - problem.x.amin(0)).max())
    kernels = [kernel_of(width * 2 ** (-step / 4)) for step in range(8, 34)]
    mean, variance = _best_gp(problem, (problem.y - offset).reshape(-1, 1), kernels)
    return mean + offset, variance


def sinc_gp(problem: Problem) -> Prediction:
    """The kernel of a diffuse sound field, sin(kr) / kr."""
    k = problem.params["k"]
    return _best_gp(
        problem, problem.y, [lambda first, second: torch.sinc(k * torch.cdist(first, second) / math.pi)]
    )


def equivalent_sources(problem: Problem, lines: Tensor) -> Prediction:
    """harmonica's method, with the depth and the damping cross-validated by line. It has no error bars."""
    import harmonica

    def predict(rows: Tensor, x: Tensor, depth: float, damping: float) -> Tensor:
        offset, sources = problem.y[rows].mean(), harmonica.EquivalentSources(depth=depth, damping=damping)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sources.fit(tuple(problem.x[rows].numpy().T), (problem.y[rows] - offset).numpy())
        return torch.from_numpy(sources.predict(tuple(x.numpy().T))) + offset

    def held_out_error(settings: tuple[float, float]) -> float:
        folds = (lines.unique(return_inverse=True)[1] % 4 == fold for fold in range(4))
        return sum(
            float((predict(~out, problem.x[out], *settings) - problem.y[out]).square().sum()) for out in folds
        )

    settings = min(itertools.product((500, 1000, 2000, 4000), (0.1, 1, 10, 100)), key=held_out_error)
    mean = predict(lines.isfinite(), problem.x_test, *settings)
    return mean, torch.full_like(mean, math.nan)
