"""Checks that conditions hold, and that no solution is lost to them."""

import itertools

import sympy as sp
import torch

from tests.contract import Derivatives, apply_operator


def build(kind, system, **options):
    return kind(system, domain=[(0, 1)] * len(system.coords), **options)


def assert_conditions(system, function):
    size = len(system.coords)
    inside = Derivatives(function, torch.rand(12, size))
    for wall in system.walls:
        x = torch.rand(12, size)
        x[:, wall.axis] = wall.position
        residuals, _ = apply_operator(wall.operator, system, Derivatives(function, x))
        assert (residuals.abs().amax(1) <= 1e-10 * apply_operator(wall.operator, system, inside)[1]).all()
    for name, period in system.periodic.items():
        x = torch.rand(12, size)
        step = period * torch.eye(size)[system.coords.index(name)]
        assert (function(x + step) - function(x)).abs().max() < 1e-10 * function(x).abs().max()


def misfit(kernel, solution):
    """The relative error, at new points, of a least-squares fit of the kernel's features."""
    x = torch.rand(400, len(kernel.system.coords))
    for name, period in kernel.system.periodic.items():
        x[:, kernel.system.coords.index(name)] *= period
    y = torch.stack(solution(*x.T), -1).reshape(-1, 1)
    features = kernel.features(x).detach()
    split = 3 * len(y) // 4
    weights = torch.linalg.lstsq(features[:split], y[:split], rcond=1e-13, driver="gelsd").solution
    return ((features @ weights - y)[split:].norm() / y[split:].norm()).item()


def powers_to(size, order):
    return [p for p in itertools.product(range(order + 1), repeat=size) if sum(p) <= order]


def corner_jets(system, order):
    """The dimension of the Taylor polynomials that the equations and conditions allow, by linear algebra."""
    system, size = system.substitute(), len(system.coords)
    columns = list(itertools.product(powers_to(size, order + 3), range(len(system.fields))))
    columns.sort(key=lambda column: -sum(column[0]))
    place = {column: index for index, column in enumerate(columns)}
    rows = []
    for matrix, normal in [(system.matrix, None), *((wall.operator, wall.axis) for wall in system.walls)]:
        for row in matrix.tolist():
            terms = [
                (p, k, c) for k, e in enumerate(row) for p, c in sp.Poly(e, *system.frequencies).terms() if c
            ]
            for step in powers_to(size, order + 3 - max((sum(p) for p, _, _ in terms), default=99)):
                if normal is None or not step[normal]:
                    rows.append(
                        {
                            place[tuple(map(sum, zip(p, step, strict=True))), k]: sp.QQ(c.p, c.q)
                            for p, k, c in terms
                        }
                    )
    pivots = sp.polys.matrices.DomainMatrix(dict(enumerate(rows)), (len(rows), len(columns)), sp.QQ).rref()[1]
    return sum(sum(powers) <= order and index not in pivots for index, (powers, _) in enumerate(columns))


def spanned_jets(kernel, order, count):
    size = len(kernel.system.coords)
    corner = torch.zeros(count, size)
    for wall in kernel.system.walls:
        corner[:, wall.axis] = wall.position
    weights = torch.randn(count, kernel.features(corner[:1]).shape[-1], 1)
    derivatives = Derivatives(lambda x: kernel.features(x).unflatten(0, (count, -1)) @ weights, corner)
    jets = [derivatives(k, p).detach() for k in range(kernel.num_outputs) for p in powers_to(size, order)]
    return int(torch.linalg.matrix_rank(torch.stack(jets), rtol=1e-9))
