"""Finding a field's frequencies one by one: orthogonal matching pursuit, with all refined after each pick."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.dense import identity
from .atom_basis import AtomBasis
from .atoms import AtomFit, Atoms, refine
from .identifiability import is_identified
from .task import Tick

_MOST_ATOMS = 48  # A field that needs more is better served by a smooth measure.
NEARLY_EXACT = 1e-6  # From here, few waves are exact after one more round. Smooth fields only creep on.
_SPARE_SHARE = 0.1  # Of the rows, which even an exact fit must leave over to confirm it.
_NOISY_SPARE_SHARE = 0.75  # With fewer to spare, the search may have fitted noise.
_FIRST_ATOMS = 6  # Tried whatever they gain: of several equal waves, the first explain little.
_FEWER = 0.8  # In noise, atoms must have fewer unknowns than this share of the rival's.
_STEPS, _NOISY_STEPS = 12, 3  # Of refinement, after each pick.
_TWIN_RIDGE = 1e-4  # Without it, a near copy of a present atom would win with a huge weight.


class Rival(NamedTuple):
    """Another model of the same data: the loss to beat; its noise and degrees of freedom, if it is noisy."""

    loss: float = math.inf
    noise: float | None = None
    freedom: float = math.inf


class _Candidates(NamedTuple):
    """Raw frequencies (M, d) on one sheet, their columns (M, f, rows), and each one's Gram matrix."""

    frequencies: Tensor
    columns: Tensor
    grams: Tensor

    @classmethod
    def at(cls, basis: AtomBasis, number: int, raw: Tensor) -> _Candidates:
        columns = basis.columns(number, raw).permute(1, 2, 0).contiguous()
        return cls(raw, columns, columns @ columns.mT)

    def gains(self, grams: Tensor, residual: Tensor) -> Tensor:
        """What each would explain of the `residual`, if these `grams` are left of its own."""
        overlap = (self.columns @ residual).unsqueeze(-1)
        ridge = _TWIN_RIDGE * self.grams.diagonal(dim1=1, dim2=2).mean(1) + 1e-12
        matrix = grams + ridge[:, None, None] * identity(grams.shape[1], grams)
        return (overlap * torch.linalg.solve_ex(matrix, overlap).result).sum((1, 2)).nan_to_num(0, 0, 0)


class Pursuit:
    """A growing set of atoms, and the `best` one met so far.

    Args:
        basis: The data and the sheets.
        dictionary: The raw frequencies to pick from, by sheet.
        limits: The most atoms on each sheet.
        tick: Called once per step.
    """

    def __init__(
        self, basis: AtomBasis, dictionary: dict[int, Tensor], limits: Sequence[int], tick: Tick
    ) -> None:
        self.limits, self.tick = limits, tick
        allowed = {n: raw[basis.below_nyquist(n, raw)] for n, raw in dictionary.items() if limits[n]}
        self.dictionary = {n: raw for n, raw in allowed.items() if len(raw)}
        self._adopt(basis)
        unknowns = (len(each.grams[0]) + len(basis.free[n]) for n, each in self.candidates.items())
        self.unknowns = max(unknowns, default=math.inf)
        self.usable_rows = len(basis.y) - max(2.0, _SPARE_SHARE * len(basis.y))
        self.power = float(basis.y.square().mean()) or 1.0
        self.fit: AtomFit | None = None
        self.best: AtomFit | None = None

    def _adopt(self, basis: AtomBasis) -> None:
        """Pick from the dictionary's columns at the parameters of `basis`."""
        self.basis = basis
        self.candidates = {n: _Candidates.at(basis, n, raw) for n, raw in self.dictionary.items()}

    def _candidates_beside(self, atoms: Atoms) -> dict[int, _Candidates]:
        """The dictionary's, and the reverse of each atom: a wave that stands is two that run."""
        found = dict(self.candidates)
        for number, raw in atoms.frequencies.items():
            if number in found and self.basis.free[number]:
                reverse = _Candidates.at(self.basis, number, self.basis.reversed(number, raw))
                found[number] = _Candidates(*map(torch.cat, zip(found[number], reverse, strict=True)))
        return found

    @property
    def loss(self) -> float:
        return math.inf if self.best is None else self.best.loss

    @property
    def is_exact(self) -> bool:
        return self.best is not None and self.best.is_exact

    @property
    def is_trustworthy(self) -> bool:
        """Whether the data could have refuted the best fit."""
        if self.best is None:
            return False
        has_spare = self.is_exact or self.best.spare_rows >= _NOISY_SPARE_SHARE * len(self.basis.y)
        return has_spare and is_identified(self.best)

    def run(self, rival: Rival | None = None) -> None:
        """Add atoms until the data is explained, more atoms stop paying, or `rival` is out of reach."""
        history = [(0, math.inf) if self.fit is None else (self.fit.atoms.count, self.fit.loss)]
        (goal, noise, freedom), rows = rival or Rival(), len(self.basis.y)
        most = int(min(_FEWER * freedom / self.unknowns + 1, _MOST_ATOMS))
        while not self.is_exact and (atoms := self._extended(most if self.loss > goal else _MOST_ATOMS)):
            is_last = self.fit is not None and self.fit.atoms.noise < NEARLY_EXACT and self.loss > goal
            fit = self.settle(atoms, _NOISY_STEPS if noise and self.loss > goal else _STEPS)
            count, (earlier_count, earlier) = fit.atoms.count, history[max(0, len(history) - 2)]
            history.append((count, fit.loss))
            # The last few atoms of an exact fit gain far more than the rate says, so hope is generous.
            rate = (earlier - fit.loss) / max(count - earlier_count, 1)
            hope = fit.loss - 2 * rate * self._room() if count >= _FIRST_ATOMS else -math.inf
            if noise:  # More atoms cost more, and at best bring the noise down to the rival's.
                hope = max(hope, fit.loss + rows / 2 * min(0.0, math.log(noise / fit.atoms.noise)))
            is_stuck = (count <= earlier_count or rate < 0.5) and (len(history) > 3 or self.loss < goal)
            if is_last or is_stuck or hope > min(goal, self.loss + 1):
                return

    def free_parameters(self, rival: Rival | None = None) -> None:
        """Go on from the best atoms, with the equation's learned parameters following them."""
        if self.best is not None and (basis := self.basis.with_free_parameters()).parameters:
            self.basis = basis
            self.settle(self.best.atoms, _STEPS)
            self.run(rival)

    def settle(self, atoms: Atoms, steps: int) -> AtomFit:
        """Refine `atoms`, drop aliases and those that explain no more than noise, and go on from there."""
        fit = refine(AtomFit(self.basis, atoms), steps, self.tick)
        while True:
            allowed = [self.basis.below_nyquist(*each) for each in fit.atoms.frequencies.items()]
            significance = fit.significance() * torch.cat(allowed)
            weak = significance < 1.5 * fit.freedom[: fit.atoms.count] + 2
            if not weak.any() or fit.atoms.count < 2:
                break
            # Twins hide each other's significance, so only the weaker half goes at a time.
            kept = torch.ones_like(weak)
            kept[significance.masked_fill(~weak, math.inf).argsort()[: max(1, int(weak.sum()) // 2)]] = False
            fit = refine(AtomFit(fit.basis, fit.atoms.only(kept)), 2, self.tick)
        if fit.basis is not self.basis:
            self._adopt(fit.basis)
        if fit.loss < self.loss and len(self.basis.y) - fit.spare_rows <= self.usable_rows:
            self.best = fit
        self.fit = fit
        return fit

    def restart(self, frequencies: dict[int, Tensor], variances: Tensor) -> None:
        """Start again from as many of the weightiest of these atoms as the data can determine."""
        constants = variances.new_full(self.basis.constants.shape[1:], 1e-4)
        count = min(int((self.usable_rows - len(constants)) / self.unknowns), _MOST_ATOMS // 2)
        kept = variances.argsort(descending=True).argsort() < count
        if kept.any():
            self.settle(Atoms(frequencies, torch.cat([variances, constants]), 1e-2).only(kept), 30)

    def _room(self) -> int:
        """How many more atoms the data can determine."""
        count = 0 if self.fit is None else self.fit.atoms.count
        determined = int((self.usable_rows - self.basis.constants.shape[1]) / self.unknowns)
        return min(determined, sum(self.limits), _MOST_ATOMS) - count

    def _extended(self, most: int) -> Atoms | None:
        """The atoms, and half as many again: the candidates that explain most of the residual, in turn."""
        constants, fit = self.basis.constants, self.fit
        nothing = Atoms({}, constants.new_full(constants.shape[1:], self.power), self.power)
        atoms, design = (fit.atoms, fit.design * fit.ridge.deviations) if fit else (nothing, constants)
        added = _orthonormal(design, atoms.noise * 1e-2)
        frequencies, variances = dict(atoms.frequencies), atoms.by_sheet(atoms.variances)
        span, residual, candidates = added[:, :0], self.basis.y, self._candidates_beside(atoms)
        grams = {n: each.grams for n, each in candidates.items()}
        for _ in range(min(max(1, atoms.count // 2), self._room(), most - atoms.count)):
            span, residual = torch.cat([span, added], 1), residual - added @ (added.T @ residual)
            overlaps = {n: each.columns @ added for n, each in candidates.items()}
            grams = {n: gram - overlaps[n] @ overlaps[n].mT for n, gram in grams.items()}
            is_open = {n: len(frequencies.get(n, ())) < self.limits[n] for n in grams}
            gains = {n: candidates[n].gains(grams[n], residual) for n in grams if is_open[n]}
            if not gains:
                break
            number = max(gains, key=lambda n: float(gains[n].max()))
            gain, index = gains[number].max(0, keepdim=True)
            atom, raw = candidates[number].columns[index[0]].T, candidates[number].frequencies[index]
            frequencies[number] = torch.cat([frequencies.get(number, raw[:0]), raw])
            power = (10 * gain / atom.square().sum()).nan_to_num(0).clamp_min(1e-30)
            variances[number] = torch.cat([variances.get(number, gain[:0]), power])
            added = _orthonormal(atom - span @ (span.T @ atom), 1e-12 * float(atom.square().sum()))
        # A constant that looked useless may be wanted now.
        constants = atoms.variances[atoms.count :].clamp_min(atoms.noise)
        extended = Atoms(frequencies, torch.cat([*variances.values(), constants]), atoms.noise)
        return extended if extended.count > atoms.count else None


def _orthonormal(columns: Tensor, least_square: float) -> Tensor:
    left, values, _ = torch.linalg.svd(columns, full_matrices=False)
    return left[:, values.square() > least_square]
