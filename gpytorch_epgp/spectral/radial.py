"""Partial derivatives of the closed-form kernels that depend on space only through the distance r.

With D = (1/r) d/dr, a partial derivative of a radial function is a sum of monomials times D^n f. Formulas
for D^n f cancel near r = 0, so a series takes over there. Autograd sees neither branch: the gradient of a
partial derivative is computed as the partial derivatives one order higher.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from . import bessel

_Orders = tuple[tuple[int, ...], ...]
# The key (n, m) stands for D^n (d/dt)^m f.
_Table = dict[tuple[int, int], Tensor]
_Evaluator = Callable[[Tensor, _Orders], list[Tensor]]


def wave_derivatives(delta: Tensor, orders: Sequence[Sequence[int]]) -> Tensor:
    """Partial derivatives of the unit-scale kernel of the 3-D wave equation.

    The kernel is E[cos(w.x) cos(|w| t)] = (g(r + t) + g(r - t)) / (2r), for w ~ N(0, I) and
    g(s) = s exp(-s^2/2). The result is differentiable to any order everywhere, r = 0 included.

    Args:
        delta: Differences (x, y, z, t) of the inputs, ``... x 4``.
        orders: For each derivative, how often to differentiate along x, y, z and t.

    Returns:
        The derivatives, ``... x len(orders)``.

    Example:
        >>> wave_derivatives(torch.zeros(4), [(0, 0, 0, 0), (0, 0, 0, 2)]).round()
        tensor([ 1., -3.])
    """
    if delta.shape[-1:] != (4,):
        raise ValueError(f"delta needs the 4 columns x, y, z, t, but has shape {tuple(delta.shape)}.")
    return _derivatives(_wave, delta, orders)


def sphere_derivatives(delta: Tensor, orders: Sequence[Sequence[int]]) -> Tensor:
    """Partial derivatives of the isotropic Helmholtz kernel of unit wavenumber.

    The kernel is the mean of cos(w.delta) over unit vectors w: J0(r) in two dimensions and sin(r)/r in
    three. The result is differentiable to any order everywhere, r = 0 included.

    Args:
        delta: Differences of the inputs, ``... x 2`` or ``... x 3``.
        orders: For each derivative, how often to differentiate along each coordinate.

    Returns:
        The derivatives, ``... x len(orders)``.

    Example:
        >>> sphere_derivatives(torch.zeros(2), [(0, 0), (2, 0)])
        tensor([ 1.0000, -0.5000])
    """
    if delta.shape[-1:] not in ((2,), (3,)):
        raise ValueError(f"delta needs 2 or 3 columns, but has shape {tuple(delta.shape)}.")
    return _derivatives(_sphere, delta, orders)


def _derivatives(evaluate: _Evaluator, delta: Tensor, orders: Sequence[Sequence[int]]) -> Tensor:
    if delta.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"delta must be float32 or float64, got {delta.dtype}.")
    dim = int(delta.shape[-1])
    checked = tuple(tuple(map(operator.index, order)) for order in orders)
    for order in checked:
        if len(order) != dim or min(order) < 0:
            raise ValueError(f"Each order needs {dim} non-negative integers, one per column; got {order}.")
    if not checked:
        return delta[..., :0]
    if torch.jit.is_tracing() and not torch.is_grad_enabled():  # A trace with Python in it cannot be saved.
        values = torch.stack(evaluate(delta.reshape(-1, dim).T, checked))
    else:
        values = _Partials.apply(delta.reshape(-1, dim).T, _Wanted(evaluate, checked))
    return values.T.reshape(*delta.shape[:-1], len(checked))


@dataclass(frozen=True)
class _Wanted:
    evaluate: _Evaluator
    orders: _Orders


class _Partials(torch.autograd.Function):
    """Maps ``dim x n`` points to ``len(orders) x n`` derivatives, saving nothing but the points."""

    @staticmethod
    def forward(points: Tensor, wanted: _Wanted) -> Tensor:
        result = points.new_empty(len(wanted.orders), points.shape[1])
        if not points.is_meta:
            size = _chunk_size(points)
            for chunk, out in zip(points.split(size, 1), result.split(size, 1), strict=True):
                for row, values in zip(out, wanted.evaluate(chunk.contiguous(), wanted.orders), strict=True):
                    row.copy_(values)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        points, wanted = inputs
        higher, ctx.rows_by_axis = _one_order_higher(wanted.orders)
        ctx.higher = _Wanted(wanted.evaluate, higher)
        ctx.save_for_backward(points)
        ctx.save_for_forward(points)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        (points,) = ctx.saved_tensors
        size = _chunk_size(points)
        parts = []
        for chunk, weights in zip(points.split(size, 1), grad.split(size, 1), strict=True):
            values = _Partials.apply(chunk, ctx.higher).unbind()
            weights = weights.contiguous().unbind()
            parts.append(torch.stack([_dot(weights, [values[i] for i in rows]) for rows in ctx.rows_by_axis]))
        return torch.cat(parts, 1), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        values = _Partials.apply(ctx.saved_tensors[0], ctx.higher)
        return _dot([values[rows] for rows in ctx.rows_by_axis], tangent.unbind())

    @staticmethod
    def vmap(info: Any, in_dims: Any, points: Tensor, *args: Any) -> tuple[Tensor, int]:
        points = points.movedim(in_dims[0], 1)
        return _Partials.apply(points.flatten(1), *args).unflatten(1, points.shape[1:]), 1


def _chunk_size(points: Tensor) -> int:
    """Hundreds of elementwise passes follow, so on a CPU a chunk should stay in cache."""
    return 2**15 if points.is_cpu else 2**20


def _dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total = torch.addcmul(total, a, b)
    return total


@lru_cache(maxsize=256)
def _one_order_higher(orders: _Orders) -> tuple[_Orders, list[list[int]]]:
    """The distinct orders in the gradients of ``orders``, and for each axis where they are in that list."""
    rows: dict[tuple[int, ...], int] = {}
    rows_by_axis = [
        [rows.setdefault((*order[:i], order[i] + 1, *order[i + 1 :]), len(rows)) for order in orders]
        for i in range(len(orders[0]))
    ]
    return tuple(rows), rows_by_axis


@lru_cache(maxsize=4096)
def _chain_rule(order: tuple[int, ...]) -> list[tuple[float, tuple[int, ...], int]]:
    """Terms (c, powers, n) with d^order f = sum of c x^powers D^n f."""
    terms = []
    for pairs in itertools.product(*(range(a // 2 + 1) for a in order)):
        axes = list(zip(order, pairs, strict=True))
        count = math.prod(math.perm(a, 2 * k) / (2**k * math.factorial(k)) for a, k in axes)
        terms.append((count, tuple(a - 2 * k for a, k in axes), sum(order) - sum(pairs)))
    return terms


def _assemble(space: Tensor, scale: Tensor, table: _Table, orders: _Orders) -> list[Tensor]:
    """Applies the chain rule to a table of scale^n D^n f; far away scale = r, so that no power overflows."""
    dim = len(space)
    if not any(any(order[:dim]) for order in orders):
        return [table[0, sum(order)] for order in orders]
    inverse = 1 / scale
    direction = space * inverse
    monomials = {(0,) * dim: torch.ones_like(scale)}
    rescaled: dict[tuple[int, int, int], Tensor] = {}
    results = []
    for order in orders:
        total, m = torch.zeros_like(scale), sum(order[dim:])
        for count, powers, n in _chain_rule(order[:dim]):
            excess = n - sum(powers)
            if (n, m, excess) not in rescaled:
                rescaled[n, m, excess] = table[n, m] * inverse**excess if excess else table[n, m]
            total.addcmul_(_monomial(direction, powers, monomials), rescaled[n, m, excess], value=count)
        results.append(total)
    return results


def _monomial(x: Tensor, powers: tuple[int, ...], known: dict[tuple[int, ...], Tensor]) -> Tensor:
    if powers not in known:
        i = powers.index(max(powers))
        known[powers] = _monomial(x, (*powers[:i], powers[i] - 1, *powers[i + 1 :]), known) * x[i]
    return known[powers]


def _piecewise(mask: Tensor, inside: Callable, outside: Callable, *args: Tensor) -> list[Tensor]:
    """Evaluates the commoner branch everywhere, then overwrites the points that belong to the other."""
    if torch.jit.is_tracing() or not mask.is_cpu:  # Here it is better to do both than to ask the mask.
        return [a.where(mask, b) for a, b in zip(inside(*args), outside(*args), strict=True)]
    if 2 * mask.sum() > len(mask):
        mask, inside, outside = ~mask, outside, inside
    values = outside(*args)
    (index,) = mask.nonzero(as_tuple=True)
    if len(index):
        for row, patch in zip(values, inside(*(arg.index_select(0, index) for arg in args)), strict=True):
            row.index_copy_(0, index, patch)
    return values


def _sphere(points: Tensor, orders: _Orders) -> list[Tensor]:
    dim, highest = len(points), max(map(sum, orders))
    r = _dot(points.unbind(), points.unbind()).sqrt()
    near = r < bessel.far_radius(highest)
    values = _piecewise(
        near,
        lambda r: bessel.near_derivatives(r, dim, highest),
        lambda r: bessel.far_derivatives(r, dim, highest),
        r,
    )
    return _assemble(points, r.masked_fill(near, 1), {(n, 0): v for n, v in enumerate(values)}, orders)


def _wave(points: Tensor, orders: _Orders) -> list[Tensor]:
    space, t = points[:3], points[3]
    r = _dot(space.unbind(), space.unbind()).sqrt()
    keys = sorted({(n, order[3]) for order in orders for _, _, n in _chain_rule(order[:3])})
    # Where the series and the formula lose equally many digits.
    radius = min(max(0.1, keys[-1][0] / 4), 1 + keys[-1][0] / 8)
    near = r < radius
    values = _piecewise(
        near, lambda r, t: _wave_series(r, t, keys, radius), lambda r, t: _wave_formula(r, t, keys), r, t
    )
    return _assemble(space, r.masked_fill(near, 1), dict(zip(keys, values, strict=True)), orders)


def _hermite(s: Tensor, highest: int) -> list[Tensor]:
    """He_p(s) exp(-s^2/2) / sqrt(p!) for p = 0, ..., highest; none exceeds 1 in size."""
    values = [torch.exp(-0.5 * s * s)]
    values.append(s * values[0])
    for p in range(1, highest):
        values.append((values[-2] * -math.sqrt(p / (p + 1))).addcmul_(s, values[-1], value=(p + 1) ** -0.5))
    return values


def _wave_formula(r: Tensor, t: Tensor, keys: list[tuple[int, int]]) -> list[Tensor]:
    """r^n D^n (d/dt)^m of the kernel; r^n D^n (h/r) has the coefficients of a Bessel polynomial."""
    highest = max(n + m for n, m in keys) + 1
    ahead, behind, inverse = _hermite(r + t, highest), _hermite(r - t, highest), 1 / r
    needed = {(j + m + 1, m % 2) for n, m in keys for j in range(n + 1)}
    numerators = {(p, odd): behind[p].add(ahead[p], alpha=(-1) ** odd) for p, odd in needed}
    values = []
    for n, m in keys:
        total = torch.zeros_like(r)
        for j in range(n + 1):
            count = math.factorial(2 * n - j) / (math.factorial(j) * math.factorial(n - j) * 2 ** (n - j))
            weight = (-1) ** n * count * math.sqrt(math.factorial(j + m + 1)) / 2
            total.add_(numerators[j + m + 1, m % 2], alpha=weight).mul_(inverse)
        values.append(total)
    return values


def _wave_series(r: Tensor, t: Tensor, keys: list[tuple[int, int]], radius: float) -> list[Tensor]:
    """D^n (d/dt)^m of the kernel: the sum over k of g^(2k+2n+m+1)(t) r^2k / (2^k k! (2k+2n+1)!!)."""
    series = [_series_terms(n, m, radius) for n, m in keys]
    hermite = _hermite(t, max(terms[-1][0] for terms in series))
    ratio = (r / radius).square()
    values = []
    for terms in series:
        total = torch.zeros_like(r)
        for p, weight in reversed(terms):
            total.mul_(ratio).add_(hermite[p], alpha=weight)
        values.append(total)
    return values


@lru_cache(maxsize=4096)
def _series_terms(n: int, m: int, radius: float) -> list[tuple[int, float]]:
    """For each power of (r / radius)^2, down to round-off: the Hermite index and the weight."""
    p = 2 * n + m + 2
    weight = (-1) ** (m + 1) * math.sqrt(math.factorial(p)) / math.prod(range(1, 2 * n + 2, 2))
    terms = [(p, weight)]
    while abs(weight) > 1e-16 * abs(terms[0][1]):
        k = len(terms)
        weight *= radius**2 * math.sqrt((p + 1) * (p + 2)) / (2 * k * (2 * k + 2 * n + 1))
        p += 2
        terms.append((p, weight))
    return terms
