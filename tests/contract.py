"""The two checks that say a kernel is right, by autograd alone: sound and complete."""

import itertools
import json
import math
from pathlib import Path

import sympy as sp
import torch

from gpytorch_epgp import PDESystem
from tests.algebra.oracles import solution_jets

CORPUS = json.loads((Path(__file__).parent / "data" / "pde_corpus.json").read_text())


def corpus_system(case):
    return PDESystem(case["equations"], coords=case["coords"], fields=case["fields"])


class Derivatives:
    """Partial derivatives of `function` (N, outputs) at `x` (N, n). Rows depend on their own point only."""

    def __init__(self, function, x, order=math.inf):
        self.x, self.order = x.detach().requires_grad_(), order
        values = function(self.x).reshape(len(x), -1)
        self.known = {(output, ()): column for output, column in enumerate(values.unbind(1))}
        self.num_outputs = values.shape[1]

    def __call__(self, output, powers):
        return self._along(output, tuple(axis for axis, power in enumerate(powers) for _ in range(power)))

    def _along(self, output, axes):
        if (output, axes) not in self.known:
            lower = self._along(output, axes[:-1])
            gradient = torch.zeros_like(self.x)
            if lower.requires_grad:
                (gradient,) = torch.autograd.grad(
                    lower.sum(),
                    self.x,
                    retain_graph=True,
                    create_graph=len(axes) < self.order,
                    materialize_grads=True,
                )
            for axis, column in enumerate(gradient.unbind(1)):
                self.known[output, (*axes[:-1], axis)] = column
        return self.known[output, axes]


def apply_operator(matrix, system, derivatives, params=None):
    """Each row of `matrix` applied (rows, N), and the largest of its terms (rows,)."""
    values = {sp.Symbol(name): float(value) for name, value in (params or system.params).items()}
    sums, sizes = [], []
    for row in matrix.xreplace(values).tolist():
        terms = [
            float(coefficient) * derivatives(field, powers).detach()
            for field, entry in enumerate(row)
            for powers, coefficient in sp.Poly(entry, *system.frequencies).terms()
        ]
        sums.append(sum(terms))
        sizes.append(torch.stack(terms).abs().max())
    return torch.stack(sums), torch.stack(sizes)


def relative_residual(system, function, x, params=None):
    """The largest residual, relative to the equation's largest term, or to the field if it has just one."""
    derivatives = Derivatives(function, x)
    residuals, sizes = apply_operator(system.matrix, system, derivatives, params)
    field = max(derivatives(k, ()).abs().max() for k in range(derivatives.num_outputs)).item()
    assert field > 0
    return (residuals.abs().amax(1) / sizes.clamp_min(1e-3 * field)).max().item()


def random_column(kernel, centres):
    """A random combination of the kernel's columns at `centres`."""
    weights = torch.randn(len(centres) * kernel.num_outputs)
    return lambda x: kernel(x, centres).to_dense() @ weights


def jet_dimension(kernel, order, count):
    """The rank of the Taylor coefficients at the origin of `count` random combinations of columns."""
    size = len(kernel.system.coords)
    centres = torch.rand(count, size) * 2 - 1
    for axis, name in enumerate(kernel.system.coords):
        centres[:, axis] = centres[:, axis].abs() if name == "t" else centres[:, axis]
    weights = torch.randn(count, kernel.num_outputs, 1)

    def columns(x):
        blocks = kernel(x.unsqueeze(1), centres.unsqueeze(1)).to_dense()
        return (blocks @ weights).squeeze(-1)

    derivatives = Derivatives(columns, torch.zeros(count, size), order)
    orders = [p for p in itertools.product(range(order + 1), repeat=size) if sum(p) <= order]
    jets = torch.stack([derivatives(k, p).detach() for k in range(kernel.num_outputs) for p in orders])
    jets = jets / jets.norm(dim=0)
    spectrum = torch.linalg.svdvals(jets)
    return int((spectrum > 1e-11 * spectrum[0]).sum())


def exact_jets(system, order):
    """The dimension of the solutions' Taylor polynomials, from a Groebner basis of the operator matrix."""
    return solution_jets(sp.Matrix(system.substitute().matrix), system.frequencies, order)


def in_units(kernel, origin, lengths, sizes=1.0):
    """A view of `kernel` as a function of (x - origin) / lengths, with outputs divided by `sizes`."""
    origin, lengths = torch.as_tensor(origin), torch.as_tensor(lengths)
    sizes = torch.as_tensor(sizes).expand(kernel.num_outputs)

    def scaled(x1, x2):
        blocks = kernel(origin + lengths * x1, origin + lengths * x2).to_dense()
        return blocks / sizes.repeat(x1.shape[-2]).unsqueeze(-1) / sizes.repeat(x2.shape[-2])

    scaled.num_outputs, scaled.system = kernel.num_outputs, kernel.system
    return scaled


def assert_sound(kernel, system=None):
    """`system` is the one to hold on the unit box, if not the kernel's own."""
    system = system or kernel.system
    x, centres = torch.rand(2, 6, len(system.coords))
    assert relative_residual(system, random_column(kernel, centres), x) < 1e-9


def assert_contract(kernel, system=None, order=3):
    system = system or kernel.system
    assert_sound(kernel, system)
    expected = exact_jets(system, order)
    assert jet_dimension(kernel, order, expected + 20) == expected
