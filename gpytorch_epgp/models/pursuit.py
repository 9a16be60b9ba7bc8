"""Finding a field's frequencies one by one: matching pursuit, with all refined after each pick."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels import SEPGPKernel
from ..kernels.hyperparameters import set_constrained
from ..spectral.measures import lattice_nodes, unit_cube_nodes
from .atoms import AtomBasis, AtomFit, Atoms, refine
from .evidence import LEAST_NOISE, Evidence
from .optimise import Tick

_DICTIONARY_ENTRIES = 6e6
_DICTIONARY_ATOMS = 3000
# A field that needs more atoms than this is better served by a smooth measure.
_MOST_ATOMS = 48
# Below this relative noise variance, a sum of atoms is the field itself.
_EXACT = 1e-19


class Pursuit:
    """A growing set of atoms, and the best one met so far.

    Args:
        basis: The data and the sheets.
        limits: The most atoms on each sheet.
        offset: The constant of the mean that was taken off the data, if constants solve the system.
        tick: Called once per step.

    Attributes:
        best: The fit with the least `loss`.
    """

    def __init__(self, basis: AtomBasis, limits: Sequence[int], offset: Tensor | None, tick: Tick) -> None:
        self.basis, self.limits, self.offset, self.tick = basis, limits, offset, tick
        self.most = min(sum(limits), _MOST_ATOMS)
        self.dictionary = [self._candidates(number) for number in range(len(basis.sheets))]
        self.columns = [
            basis.columns(n, raw).nan_to_num(0, 0, 0).permute(2, 1, 0).contiguous()
            for n, raw in enumerate(self.dictionary)
        ]
        self.grams = [columns @ columns.mT for columns in self.columns]
        power = float(basis.y.square().mean()) or 1.0
        self.fit = AtomFit(basis, Atoms({}, basis.y.new_full(basis.constants.shape[1:], 1e4 * power), power))
        self.fit = self.fit.reweighted()
        self.best: AtomFit | None = None
        self.loss, self.history = math.inf, [(0, self.fit.loss(basis.y.new_zeros(0, 0)))]
        self.curvature = basis.y.new_zeros(0, 0)

    @property
    def is_exact(self) -> bool:
        return self.best is not None and self.best.atoms.noise < _EXACT

    @property
    def is_trustworthy(self) -> bool:
        """Whether the data determines the best fit's frequencies, and the search cannot have fitted noise."""
        if self.best is None or not (self.is_exact or self.best.spare_rows() >= 0.75 * len(self.basis.y)):
            return False
        frequencies = self.best.atoms.frequencies.items()
        is_aliased = any((raw.abs() > self.basis.nyquist(number)).any() for number, raw in frequencies)
        if is_aliased or not self.best.is_overdetermined():
            return False
        sizes = self.curvature.diagonal()
        moving = sizes > 1e-20 * len(self.basis.y)
        scaled = (self.curvature / (sizes * sizes.unsqueeze(-1)).sqrt())[moving][:, moving]
        return int(moving.sum()) == self.best.num_frequencies() and bool(
            (torch.linalg.eigvalsh(scaled) > 1e-11).all()
        )

    @torch.no_grad()
    def run(self, rounds: int, rival: float = math.inf) -> None:
        """Add atoms for `rounds` rounds, or until the data is explained or `rival` is out of reach."""
        for _ in range(rounds):
            if self.is_exact or not self._is_promising(rival):
                return
            atoms = self._extended(max(1, self.fit.atoms.count // 4))
            if atoms is None:
                return
            self._settle(atoms, 12)

    @torch.no_grad()
    def adopt(self, kernel: SEPGPKernel) -> None:
        """Start again from as many of the weightiest points of `kernel` as the data can determine."""
        variances = kernel.variance.detach()
        frequencies = {
            kernel.sheets.index(sheet): kernel.raw_frequencies.detach()[span, : sheet.dimension]
            for sheet, span in kernel.slots()
        }
        constants = variances.new_full(self.basis.constants.shape[1:], 1e-4)
        count = int((len(self.basis.y) - self._least_spare) / self._unknowns_per_atom)
        kept = torch.zeros_like(variances, dtype=torch.bool)
        kept[variances.argsort(descending=True)[: min(count, 24)]] = True
        if kept.any():
            self._settle(Atoms(frequencies, torch.cat([variances, constants]), 1e-2).only(kept), 30)

    def _settle(self, atoms: Atoms, steps: int) -> None:
        self.fit, curvature = self._pruned(*refine(AtomFit(self.basis, atoms), steps, self.tick))
        loss = self.fit.loss(curvature)
        self.history.append((self.fit.atoms.count, loss))
        if loss < self.loss and self.fit.atoms.count and self.fit.spare_rows() >= self._least_spare:
            self.best, self.loss, self.curvature = self.fit, loss, curvature

    @property
    def _least_spare(self) -> float:
        return max(2.0, 0.1 * len(self.basis.y))

    @property
    def _unknowns_per_atom(self) -> int:
        pairs = zip(self.columns, self.basis.sheets, strict=True)
        return max(columns.shape[1] + sheet.lattices.count(None) for columns, sheet in pairs)

    def _room(self) -> float:
        """How many more atoms the data can determine."""
        determined = (self.fit.spare_rows() - self._least_spare) / self._unknowns_per_atom
        return min(determined, self.most - self.fit.atoms.count)

    def _is_promising(self, rival: float) -> bool:
        if len(self.history) < 5:
            return True
        (earlier_count, earlier), (count, loss) = self.history[-4], self.history[-1]
        rate = (earlier - loss) / max(count - earlier_count, 1)
        # The last few atoms of an exact fit gain far more than the rate says, so hope is generous.
        return rate > 0.5 and loss - 2 * rate * self._room() < rival

    def _pruned(self, fit: AtomFit, curvature: Tensor) -> tuple[AtomFit, Tensor]:
        """Drop atoms that explain no more than noise would."""
        for _ in range(3):
            significance = fit.significance()
            weak = significance < 1.5 * fit.freedom()[: fit.atoms.count] + 2
            if not weak.any() or fit.atoms.count < 2:
                break
            # Twins hide each other's significance, so only the weaker half goes at a time.
            kept = torch.ones_like(weak)
            kept[significance.masked_fill(~weak, math.inf).argsort()[: max(1, int(weak.sum()) // 2)]] = False
            fit, curvature = refine(AtomFit(self.basis, fit.atoms.only(kept)), 2, self.tick)
        return fit, curvature

    def _candidates(self, number: int) -> Tensor:
        """Raw frequencies at every scale that this many points might resolve."""
        basis, sheet = self.basis, self.basis.sheets[number]
        unit, size = sheet.frequency_unit(basis.context.unit), sheet.dimension
        if not size:
            return unit.new_zeros(1, 0)
        entries = len(basis.y) * 2 * sheet.table.rank
        count = int(min(_DICTIONARY_ATOMS, _DICTIONARY_ENTRIES / entries) / len(basis.sheets))
        count = max(32, min(count, 400 if size == 1 else count))
        lattices, limit = (
            [lattice for lattice in sheet.lattices if lattice is not None],
            basis.nyquist(number),
        )
        if len(lattices) == size:
            scale = count * unit.new_tensor([each.spacing for each in lattices])
            raw = lattice_nodes(lattices, scale, count) / unit
            return raw[(raw.abs() <= limit.maximum(raw[0].abs())).all(1)]
        cube = unit_cube_nodes(count, size + 1).to(unit.device)
        directions = torch.special.ndtri(cube[:, 1:])
        reach = max(8.0, 1.5 * len(basis.x) ** (1 / size))
        # Denser at low frequency, where fields have most of their power.
        radii = 0.2 + reach * cube[:, :1] ** (1.5 / size)
        return (
            (limit / reach).clamp_max(1)
            * radii
            * directions
            / directions.norm(dim=1, keepdim=True).clamp_min(1e-9)
        )

    def _extended(self, count: int) -> Atoms | None:
        """The atoms, with the `count` candidates that explain most of the residual, in turn, added."""
        fit = self.fit
        span, residual = fit.orthogonal[: len(fit.residual)], fit.residual
        grams = [gram - _gram(columns @ span) for gram, columns in zip(self.grams, self.columns, strict=True)]
        picks: dict[int, list[tuple[Tensor, float]]] = {}
        for _ in range(min(count, int(self._room()))):
            scores = [self._gains(n, gram, residual, len(picks.get(n, ()))) for n, gram in enumerate(grams)]
            number = max(range(len(scores)), key=lambda n: float(scores[n].max()))
            gain, index = scores[number].max(0)
            if not gain > 0:
                break
            atom = self.columns[number][index].T
            picks.setdefault(number, []).append(
                (self.dictionary[number][index], float(gain / atom.square().sum()))
            )
            left, values, _ = torch.linalg.svd(atom - span @ (span.T @ atom), full_matrices=False)
            added = left[:, values > 1e-6 * atom.norm()]
            span, residual = torch.cat([span, added], 1), residual - added @ (added.T @ residual)
            grams = [gram - _gram(columns @ added) for gram, columns in zip(grams, self.columns, strict=True)]
        if not picks:
            return None
        atoms = fit.atoms
        sizes = [*(len(raw) for raw in atoms.frequencies.values()), len(atoms.variances) - atoms.count]
        *own, constants = atoms.variances.split(sizes)
        frequencies, variances = dict(atoms.frequencies), dict(zip(atoms.frequencies, own, strict=True))
        for number, chosen in picks.items():
            raw, power = (
                torch.stack([raw for raw, _ in chosen]),
                constants.new_tensor([10 * v for _, v in chosen]),
            )
            frequencies[number] = torch.cat([frequencies.get(number, raw[:0]), raw])
            variances[number] = torch.cat([variances.get(number, power[:0]), power])
        # A constant that looked useless may be wanted now.
        constants = constants.clamp_min(atoms.noise)
        return Atoms(frequencies, torch.cat([*variances.values(), constants]), atoms.noise)

    def _gains(self, number: int, gram: Tensor, residual: Tensor, picked: int) -> Tensor:
        if picked + len(self.fit.atoms.frequencies.get(number, ())) >= self.limits[number]:
            return residual.new_zeros(1)
        overlap = (self.columns[number] @ residual).unsqueeze(-1)
        # Without this ridge, a near copy of a present atom would win with a huge weight.
        ridge = 1e-4 * self.grams[number].diagonal(dim1=1, dim2=2).mean(1) + 1e-12
        matrix = gram + ridge[:, None, None] * torch.eye(gram.shape[1]).to(gram)
        return (overlap * torch.linalg.solve_ex(matrix, overlap).result).sum((1, 2)).nan_to_num(0, 0, 0)

    @torch.no_grad()
    def install(self, evidence: Evidence, kernel: SEPGPKernel, resize: bool, blur: bool = False) -> None:
        """Put the best atoms into `kernel`, its mean and its noise. Points left over get no weight."""
        assert self.best is not None
        atoms = self.best.blurred(self.curvature) if blur else self.best.atoms
        if resize:
            kernel.resize([len(atoms.frequencies.get(number, ())) for number in range(len(kernel.sheets))])
        variance = torch.full_like(kernel.variance, 1e-6 * atoms.noise / len(self.basis.y))
        starts = {kernel.sheets.index(sheet): span.start for sheet, span in kernel.slots()}
        own = atoms.variances[: atoms.count].split([len(raw) for raw in atoms.frequencies.values()])
        for (number, raw), values in zip(atoms.frequencies.items(), own, strict=True):
            span = slice(starts[number], starts[number] + len(raw))
            kernel.raw_frequencies[span, : raw.shape[1]], variance[span] = raw, values
        set_constrained(kernel, "variance", variance, clamp=True)
        if self.offset is not None:
            weights = self.best.weights[-len(self.basis.constant_sizes) :]
            evidence.mean.place_constant(self.offset + weights / self.basis.constant_sizes)
        evidence.floor = LEAST_NOISE
        evidence.set_noise(atoms.noise)
        evidence.log_ratios.zero_()


def _gram(overlaps: Tensor) -> Tensor:
    return overlaps @ overlaps.mT
