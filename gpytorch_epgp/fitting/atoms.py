"""A few solutions with free frequencies, fitted to data by variable projection (Golub and Pereyra, 1973)."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.curvature import marginal_covariance
from ..linalg.dense import identity
from ..linalg.least_squares import SOLVING_CONDITION
from ..linalg.ridge import Ridge
from .atom_basis import DIFFERENCE, AtomBasis
from .newton import LONGEST_RAW_STEP
from .parameters import CURVATURE_NOISE
from .task import LEAST_NOISE, NUMERICAL_FAILURES, Tick

_LONGEST_STEP = 1.5  # In radians per half of the box: beyond it a wave is no longer near its tangent.
_EXACT = 1e-19  # Below this relative noise variance, a sum of atoms is the field itself.
_LEAST_GAIN = 0.02  # A step that removes less than this share of the misfit is the last.


@dataclass(frozen=True)
class Atoms:
    """Frequencies by sheet, a variance for each atom and then each constant, and the noise variance."""

    frequencies: dict[int, Tensor]
    variances: Tensor
    noise: float

    @property
    def count(self) -> int:
        return sum(len(raw) for raw in self.frequencies.values())

    def by_sheet(self, values: Tensor) -> dict[int, Tensor]:
        """The first `count` of `values`, split as the frequencies are."""
        parts = values[: self.count].split([len(raw) for raw in self.frequencies.values()])
        return dict(zip(self.frequencies, parts, strict=True))

    def only(self, kept: Tensor) -> Atoms:
        """The atoms where `kept` (count,) is true."""
        frequencies = {n: self.frequencies[n][mask] for n, mask in self.by_sheet(kept).items() if mask.any()}
        variances = torch.cat([self.variances[: self.count][kept], self.variances[self.count :]])
        return Atoms(frequencies, variances, self.noise)


class AtomFit:
    """The ridge regression of the data on `atoms`. `blocks` are their neighbourhoods, if those are known."""

    def __init__(self, basis: AtomBasis, atoms: Atoms, blocks: list[Tensor] | None = None) -> None:
        self.basis, self.atoms = basis, atoms
        self.blocks = blocks or [basis.neighbourhood(*each) for each in atoms.frequencies.items()]
        self.design = torch.cat([*(block[:, 0].flatten(1) for block in self.blocks), basis.constants], 1)
        widths = [block.shape[3] for block in self.blocks for _ in range(block.shape[2])]
        widths += [1] * basis.constants.shape[1]
        self.owner = torch.repeat_interleave(torch.tensor(widths, device=basis.y.device))
        variances, noise = atoms.variances[self.owner], basis.y.new_full((1,), atoms.noise)
        self.ridge = Ridge(self.design, basis.y, variances, noise, max_condition=SOLVING_CONDITION)
        self.weights = self.ridge.weights * self.ridge.deviations
        self.num_frequencies = sum((block.shape[1] - 1) * block.shape[2] for block in self.blocks)

    @cached_property
    def linearised(self) -> tuple[Tensor, Tensor]:
        """The Gauss-Newton matrix and the descent in the frequencies and then the parameters.

        The weights are projected out, in Kaufman's approximation.
        """
        slopes, start = [self.design[:, :0]], 0
        for block in self.blocks:
            weights = self.weights[start : (start := start + block[0, 0].numel())].view_as(block[0, 0])
            values = (block * weights).sum(-1)
            slopes.append(((values[:, 1:] - values[:, :1]) / DIFFERENCE).flatten(1))
        misses = self.design @ self.weights - self.basis.y
        slopes += [(self._misses_on(each) - misses)[:, None] / DIFFERENCE for each in self.basis.neighbours]
        jacobian = torch.cat(slopes, 1)
        whitened = self.ridge.whiten(jacobian)
        descent = jacobian.T @ self.ridge.residual * self.ridge.scale
        slope, curvature = torch.nn.functional.pad(self.basis.prior_derivatives, (self.num_frequencies, 0))
        return whitened.T @ whitened + curvature.diag(), descent - slope

    def _misses_on(self, basis: AtomBasis) -> Tensor:
        """By how much (rows,) the same atoms and weights miss the data, at the parameters of `basis`."""
        columns = [basis.columns(*each).flatten(1) for each in self.atoms.frequencies.items()]
        return torch.cat([*columns, basis.constants], 1) @ self.weights - basis.y

    @property
    def frequency_precision(self) -> Tensor:
        """That of the free frequencies, if the parameters are known."""
        return self.linearised[0][: self.num_frequencies, : self.num_frequencies]

    def parameter_covariance(self) -> Tensor:
        """That of the raw parameters, with the frequencies free to follow them."""
        precision = self.linearised[0] * min(self.atoms.noise / CURVATURE_NOISE, 1)
        return marginal_covariance(precision, list(range(self.num_frequencies, self.num_unknowns)))

    @property
    def num_unknowns(self) -> int:
        """Those that do not act linearly."""
        return self.num_frequencies + len(self.basis.parameters)

    @property
    def misfit(self) -> float:
        """The chi-squared of the data, of the weights and of the parameters."""
        return self.ridge.misfit - 2 * self.basis.log_prior

    def by_frequency(self, values: Tensor) -> dict[int, Tensor]:
        """A vector over the free frequencies, in the shape of the atoms' and zero for discrete ones."""
        found, start = {}, 0
        for number, raw in self.atoms.frequencies.items():
            free, found[number] = self.basis.free[number], torch.zeros_like(raw)
            own = values[start : (start := start + len(free) * len(raw))]
            found[number][:, free] = own.view(-1, len(raw)).T
        return found

    def per_atom(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.atoms.variances)).index_add(0, self.owner, values)

    @cached_property
    def freedom(self) -> Tensor:
        """How many weights of each atom the data determines."""
        return self.per_atom(self.ridge.resolution).clamp_min(1e-6)

    @property
    def is_exact(self) -> bool:
        return self.atoms.noise < _EXACT

    @property
    def spare_rows(self) -> float:
        return len(self.design) - float(self.freedom.sum()) - self.num_unknowns

    def reweighted(self) -> Atoms:
        """MacKay's update of the variances and the noise."""
        variances = (self.per_atom(self.weights.square()) / self.freedom).clamp(1e-30, 1e8)
        noise = self.atoms.noise * float(self.ridge.residual.square().sum()) / max(self.spare_rows, 1.0)
        noise = max(noise, self.basis.least_noise, LEAST_NOISE / 100)
        return replace(self.atoms, variances=variances, noise=noise)

    def significance(self) -> Tensor:
        """The rise in chi-squared (count,) if an atom were left out and the others' weights refitted."""
        found, start = [], 0
        for block in self.blocks:
            span = slice(start, start := start + block[0, 0].numel())
            root = self.ridge.weight_root[span].unflatten(0, block.shape[2:])
            weights = self.ridge.weights[span].view(*block.shape[2:], 1)
            found.append((weights * torch.linalg.solve_ex(root @ root.mT, weights).result).sum((1, 2)))
        return torch.cat(found).nan_to_num(0, 0, 0)

    def blurred(self, kept: Tensor | None = None) -> Atoms:
        """Each atom, or each `kept` one, as a cluster as wide as its frequency is uncertain."""
        precision = self.frequency_precision + identity(self.num_frequencies, self.design)
        deviations = self.by_frequency(torch.linalg.pinv(precision, hermitian=True).diagonal().sqrt())
        atoms, frequencies, variances = self.atoms, {}, []
        if kept is not None:
            deviations = replace(atoms, frequencies=deviations).only(kept).frequencies
            atoms = atoms.only(kept)
        for number, variance in atoms.by_sheet(atoms.variances).items():
            raw, axes = atoms.frequencies[number], self.basis.free[number]
            steps = identity(raw.shape[1], raw)[axes] * math.sqrt(2 * len(axes))
            steps = torch.cat([steps, -steps]) if axes else raw.new_zeros(1, raw.shape[1])
            frequencies[number] = (raw + steps.unsqueeze(1) * deviations[number]).flatten(0, 1)
            variances.append(variance.repeat(len(steps)) / len(steps))
        return Atoms(frequencies, torch.cat([*variances, atoms.variances[atoms.count :]]), atoms.noise)

    @cached_property
    def loss(self) -> float:
        """The negative log evidence with the frequencies integrated out, in Laplace's approximation."""
        atoms, value = self.atoms, self.ridge.loss
        if self.num_frequencies:
            every = torch.cat([raw.flatten() for raw in atoms.frequencies.values()])
            spectrum = torch.linalg.eigvalsh(self.frequency_precision).clamp_min(0)
            value += float((every.square().mean().clamp_min(1) * spectrum).log1p().add(1).sum()) / 2
        # Each atom also chose a sheet, a variance and any discrete frequencies; their order does not matter.
        for number, raw in atoms.frequencies.items():
            highest = (raw * self.basis.units[number]).abs().amax(0).tolist()
            pairs = zip(highest, self.basis.sheets[number].lattices, strict=True)
            value += len(raw) * sum(math.log(2 + w / lattice.spacing) for w, lattice in pairs if lattice)
        return value + atoms.count * (1.5 + math.log(len(self.basis.sheets))) - math.lgamma(atoms.count + 1)


def refine(fit: AtomFit, steps: int, tick: Tick) -> AtomFit:
    """Levenberg-Marquardt on the frequencies and the parameters, in turn with MacKay's update."""
    damping, gain = 1e-3, 1.0
    for step in range(steps + 1):
        fit = AtomFit(fit.basis, fit.reweighted(), fit.blocks)
        if step == steps or gain < _LEAST_GAIN or not fit.num_unknowns:
            break
        tick()
        (curvature, descent), gain = fit.linearised, 0.0
        for _ in range(4):
            diagonal = damping * (curvature.diagonal() + 1e-3 * curvature.diagonal().median()) + 1
            change = torch.linalg.solve_ex(curvature + diagonal.diag(), descent).result.nan_to_num(0, 0, 0)
            changes = fit.by_frequency(change.clamp(-_LONGEST_STEP, _LONGEST_STEP))
            moved = {number: raw + changes[number] for number, raw in fit.atoms.frequencies.items()}
            raw_change = change[fit.num_frequencies :].clamp(-LONGEST_RAW_STEP, LONGEST_RAW_STEP)
            with contextlib.suppress(*NUMERICAL_FAILURES):
                trial = AtomFit(fit.basis.moved(raw_change), replace(fit.atoms, frequencies=moved))
                if trial.misfit < fit.misfit:
                    fit, gain, damping = trial, (fit.misfit - trial.misfit) / fit.ridge.misfit, damping / 8
                    break
            damping = max(damping * 20, 1e-5)
    return fit
