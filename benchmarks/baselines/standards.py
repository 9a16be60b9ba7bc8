"""Each field's own standard method. All return the mean and variance of new measurements at `x_test`."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..problems import Problem
from ..problems.measured import CRACK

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


def equivalent_sources(problem: Problem, lines: Tensor, unit: float = 1.0) -> Prediction:
    """harmonica's method, with the depth and the damping cross-validated by line. It has no error bars.

    Depths are tried from 500 to 4000 times the `unit`.
    """
    import harmonica

    def predict(rows: Tensor, x: Tensor, depth: float, damping: float) -> Tensor:
        offset, sources = (
            problem.y[rows].mean(),
            harmonica.EquivalentSources(depth=unit * depth, damping=damping),
        )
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
    return _without_error_bars(predict(lines.isfinite(), problem.x_test, *settings))


def _without_error_bars(mean: Any) -> Prediction:
    mean = torch.as_tensor(mean)
    return mean, torch.full_like(mean, math.nan)


def elastic_spline(problem: Problem) -> Prediction:
    """verde's `VectorSpline2D` on a linear trend, with its settings cross-validated on squares."""
    import verde

    def predict(rows: Tensor, x: Tensor, distance: float, damping: float) -> Tensor:
        trend = verde.Vector([verde.Trend(1), verde.Trend(1)])
        chain = verde.Chain([("trend", trend), ("spline", verde.VectorSpline2D(0.5, distance, damping))])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            chain.fit(tuple(problem.x[rows].numpy().T), tuple(problem.y[rows].numpy().T))
        return torch.from_numpy(np.stack(chain.predict(tuple(x.numpy().T)), 1))

    def held_out_error(settings: tuple[float, float]) -> float:
        folds = ((problem.x / 25).floor().unique(dim=0, return_inverse=True)[1] % 4 == k for k in range(4))
        return sum(
            float((predict(~out, problem.x[out], *settings) - problem.y[out]).square().sum()) for out in folds
        )

    settings = min(itertools.product((2, 10, 40), (1e-3, 1e-2, 0.1, 1)), key=held_out_error)
    return _without_error_bars(predict(problem.x[:, 0].isfinite(), problem.x_test, *settings))


def heat_between_sensors(problem: Problem) -> Prediction:
    """The heat equation between the sensors around each test depth, from a spline of the first readings."""
    x, y, wanted = problem.x.numpy(), problem.y.numpy(), problem.x_test.numpy()
    depths, times = np.unique(x[:, 0]), np.unique(x[:, 1])
    records = np.stack([np.interp(times, x[x[:, 0] == each, 1], y[x[:, 0] == each]) for each in depths], 1)
    mean, modes = np.zeros(len(wanted)), np.arange(1, 200)
    for depth in np.unique(wanted[:, 0]):
        below = np.searchsorted(depths, depth)
        ends, length = records[:, below - 1 : below + 1], depths[below] - depths[below - 1]
        # The field is the straight line between the ends, and a sine series that their changes drive.
        shares = (np.arange(400) + 0.5) / 400
        start = CubicSpline(depths, records[0], bc_type="natural")(depths[below - 1] + length * shares)
        series = [
            2 * np.sin(np.pi * np.outer(modes, shares)) @ (start - np.interp(shares, [0, 1], ends[0])) / 400
        ]
        rates = problem.params["kappa"] * (np.pi * modes / length) ** 2
        for step, (upper, lower) in zip(np.diff(times), np.diff(ends, axis=0), strict=True):
            drive = 2 / (np.pi * modes) * (upper - (-1.0) ** modes * lower) / step
            series.append(series[-1] * np.exp(-rates * step) + drive * np.expm1(-rates * step) / rates)
        share, own = (depth - depths[below - 1]) / length, wanted[:, 0] == depth
        record = ends @ [1 - share, share] + np.stack(series) @ np.sin(np.pi * modes * share)
        mean[own] = np.interp(wanted[own, 1], times, record)
    return _without_error_bars(mean)


def angular_spectrum(problem: Problem) -> Prediction:
    """A plane's field, padded with zeros to four times its width, carried outwards as exp(-i kz z)."""
    side = math.isqrt(len(problem.x))
    field, step = (
        torch.view_as_complex(problem.y.contiguous()).view(side, side),
        float(problem.x[1, 0] - problem.x[0, 0]),
    )
    squares = (2 * math.pi * torch.fft.fftfreq(4 * side, step, dtype=torch.float64)).square()
    rates = (squares + squares[:, None] - problem.params["k"] ** 2 + 0j).sqrt()
    distances = problem.x_test[:: side**2, 2] - problem.x[0, 2]
    carried = torch.fft.ifft2(
        torch.fft.fft2(field, (4 * side,) * 2) * (-rates * distances[:, None, None]).exp()
    )
    return _without_error_bars(torch.view_as_real(carried[:, :side, :side].flatten()))


def harmonic_polynomial(problem: Problem, degree: int = 4) -> Prediction:
    """The gradient of one, by least squares."""
    centre, radius = problem.x.mean(0), float(problem.x.std())
    turns = torch.arange(2 * degree + 1).to(centre) * 2 * math.pi / (2 * degree + 1)
    null = torch.stack(
        [1j * turns.cos(), 1j * turns.sin(), torch.ones_like(turns) + 0j], 1
    )  # Whittaker's form.

    def design(x: Tensor) -> Tensor:
        forms = ((x - centre) / radius + 0j) @ null.T
        gradients = torch.stack([forms[:, None] ** power * null.T for power in range(degree)], -1)
        return torch.view_as_real(gradients).flatten(2).flatten(0, 1)

    weights = torch.linalg.pinv(design(problem.x), rtol=1e-10) @ problem.y.flatten()
    return _without_error_bars((design(problem.x_test) @ weights).view(-1, 3))


def williams_series(problem: Problem) -> Prediction:
    """That of a straight crack from the tip, with its orders chosen by the leave-one-out error."""
    kappa = (3 - problem.params["nu"]) / (1 + problem.params["nu"])

    def design(x: Tensor, orders: range) -> Tensor:
        z = -torch.view_as_complex((x - x.new_tensor(CRACK[0])).contiguous())[:, None] / 500
        # Points between the real crack and the straight one keep to their own face.
        is_above = x[:, 1] > torch.from_numpy(np.interp(x[:, 0], *np.array(CRACK, dtype=float).T))
        angles = z.angle() + 2 * math.pi * (z.real < 0) * ((z.imag < 0) & ~is_above[:, None]).double()
        angles = angles - 2 * math.pi * (z.real < 0) * ((z.imag > 0) & is_above[:, None]).double()
        n = x.new_tensor(list(orders))
        own, back, skew = ((1j * k * angles).exp() * z.abs() ** (n / 2) for k in (n / 2, -n / 2, 2 - n / 2))
        # Muskhelishvili's potentials are a z^(n/2), and -(a n/2 + (-1)^n conj(a)) z^(n/2), for free faces.
        columns = [
            kappa * a * own - n / 2 * a.conjugate() * skew + (n / 2 * a.conjugate() + (-1) ** n * a) * back
            for a in (1 + 0j, 1j)
        ]
        return torch.view_as_real(torch.cat(columns, 1)).mT.flatten(0, 1)

    def held_out_error(orders: range) -> float:
        matrix, y = design(problem.x, orders), problem.y.flatten()
        hat = matrix @ torch.linalg.pinv(matrix, rtol=1e-12)
        return float(((y - hat @ y) / (1 - hat.diagonal())).square().mean())

    orders = min((range(-low, high) for low in (0, 1, 3) for high in (4, 8, 12, 20)), key=held_out_error)
    weights = torch.linalg.pinv(design(problem.x, orders), rtol=1e-12) @ problem.y.flatten()
    return _without_error_bars((design(problem.x_test, orders) @ weights).view(-1, 2))
