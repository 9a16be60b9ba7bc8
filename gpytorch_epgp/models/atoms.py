"""A few solutions with free frequencies, fitted to data by variable projection."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..kernels import SEPGPKernel
from ..kernels.inputs import Observations
from ..spectral.features import mode_features
from .evidence import LEAST_NOISE
from .optimise import Tick


class AtomBasis:
    """The columns that single frequencies give on the measured rows, with each output scaled to size one.

    Frequencies are raw, as `SEPGPKernel` stores them: (M, d) for each sheet.
    """

    def __init__(
        self, kernel: SEPGPKernel, data: Observations, sizes: Tensor, constants: Tensor | None
    ) -> None:
        self.sheets, self.context = kernel.sheets, kernel.context()
        self.context = self.context._replace(params=self.context.params.detach())
        coordinates, self.index = data.columns.split(data.x)
        self.x, self.scale = coordinates - self.context.origin, 1 / sizes[data.outputs]
        self.rows = slice(None) if data.observed.all() else data.observed
        self.y = data.values * self.scale
        points = self.x.repeat_interleave(data.columns.rows_per_input, 0)[self.rows]
        self.sites = torch.cat([points, data.outputs.unsqueeze(-1)], 1)
        self.constants = self.y.new_zeros(len(self.y), 0)
        if constants is not None:
            self.constants = constants.T[data.outputs] * self.scale.unsqueeze(-1)
        self.constant_sizes = self.constants.square().mean(0).sqrt().clamp_min(1e-300)
        self.constants = self.constants / self.constant_sizes

    def nyquist(self, number: int) -> Tensor:
        """The raw frequencies (d,) above which a grid of inputs confuses waves; huge for scattered inputs."""
        limits = []
        for axis in self.sheets[number].chart.axes:
            gaps = (
                self.x[:0, 0] if axis is None else (self.x[:, axis] / self.context.unit[axis]).unique().diff()
            )
            gaps = gaps[gaps > 1e-6]
            limits.append(math.pi / float(gaps.min()) if len(gaps) else math.inf)
        return self.x.new_tensor(limits)

    def columns(self, number: int, raw: Tensor) -> Tensor:
        """(rows, f, M) on sheet `number`."""
        sheet = self.sheets[number]
        frequencies = sheet.allowed(raw * sheet.frequency_unit(self.context.unit))
        modes = sheet.modes(frequencies, raw.new_ones(len(raw)), self.context)
        return mode_features(self.x, modes, self.index).flatten(0, 1)[self.rows] * self.scale[:, None, None]

    def slopes(self, number: int, raw: Tensor, weights: Tensor) -> Tensor:
        """The derivatives (rows, M, d) of each atom, with its `weights` (f, M), in its own frequencies."""
        slopes = raw.new_zeros(len(self.y), *raw.shape)
        for axis, lattice in enumerate(self.sheets[number].lattices):
            if lattice is None:
                with forward_ad.dual_level():
                    tangent = torch.zeros_like(raw).index_fill(1, torch.tensor(axis, device=raw.device), 1.0)
                    change = forward_ad.unpack_dual(
                        self.columns(number, forward_ad.make_dual(raw, tangent))
                    ).tangent
                if change is not None:
                    slopes[..., axis] = (change * weights).sum(1)
        return slopes


@dataclass(frozen=True)
class Atoms:
    """Frequencies by sheet, a variance for each atom and then each constant, and the noise variance."""

    frequencies: dict[int, Tensor]
    variances: Tensor
    noise: float

    @property
    def count(self) -> int:
        return sum(len(raw) for raw in self.frequencies.values())

    def only(self, kept: Tensor) -> Atoms:
        """The atoms where `kept` (count,) is true."""
        masks = kept.split([len(raw) for raw in self.frequencies.values()])
        pairs = zip(self.frequencies.items(), masks, strict=True)
        variances = torch.cat([self.variances[: self.count][kept], self.variances[self.count :]])
        return Atoms(
            {number: raw[mask] for (number, raw), mask in pairs if mask.any()}, variances, self.noise
        )

    def moved(self, step: Tensor) -> Atoms:
        steps = step.split([raw.numel() for raw in self.frequencies.values()])
        pairs = zip(self.frequencies.items(), steps, strict=True)
        return replace(self, frequencies={number: raw + each.view_as(raw) for (number, raw), each in pairs})


class AtomFit:
    """The ridge regression of the data on `atoms`, by QR so that it stays accurate down to rounding."""

    def __init__(self, basis: AtomBasis, atoms: Atoms, blocks: list[Tensor] | None = None) -> None:
        self.basis, self.atoms = basis, atoms
        self.blocks = blocks or [basis.columns(number, raw) for number, raw in atoms.frequencies.items()]
        design = torch.cat([*(block.flatten(1) for block in self.blocks), basis.constants], 1)
        numbers = torch.arange(len(atoms.variances), device=design.device)
        spans = numbers.split([*(block.shape[2] for block in self.blocks), basis.constants.shape[1]])
        widths = [*(block.shape[1] for block in self.blocks), 1]
        self.owner = torch.cat([span.repeat(width) for span, width in zip(spans, widths, strict=True)])
        self.ridge = (atoms.noise / atoms.variances[self.owner]).sqrt()
        self.orthogonal, self.upper = torch.linalg.qr(torch.cat([design, self.ridge.diag()]))
        projection = self.orthogonal[: len(design)].T @ basis.y
        self.weights = torch.linalg.solve_triangular(
            self.upper, projection.unsqueeze(-1), upper=True
        ).squeeze(-1)
        self.residual = basis.y - design @ self.weights
        self.misfit = float(self.residual.square().sum() + (self.ridge * self.weights).square().sum())
        self.misfit = self.misfit if math.isfinite(self.misfit) else math.inf

    def linearised(self) -> tuple[Tensor, Tensor]:
        """The Gauss-Newton matrix and gradient in the frequencies, the weights projected out (Kaufman)."""
        parts = self.weights[: len(self.weights) - self.basis.constants.shape[1]]
        weights = parts.split([block[0].numel() for block in self.blocks])
        triples = zip(self.atoms.frequencies.items(), weights, self.blocks, strict=True)
        slopes = [self.basis.slopes(n, raw, w.view_as(block[0])).flatten(1) for (n, raw), w, block in triples]
        jacobian = torch.cat([self.residual.new_zeros(len(self.residual), 0), *slopes], 1).nan_to_num(0, 0, 0)
        inside = self.orthogonal[: len(jacobian)].T @ jacobian
        projected = torch.nn.functional.pad(jacobian, (0, 0, 0, len(inside))) - self.orthogonal @ inside
        return projected.T @ projected, jacobian.T @ self.residual

    def per_atom(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.atoms.variances)).index_add(0, self.owner, values)

    def freedom(self) -> Tensor:
        """How many weights of each atom the data determines."""
        return self.per_atom(1 - self.orthogonal[len(self.residual) :].square().sum(1)).clamp_min(1e-6)

    def num_frequencies(self) -> int:
        sheets = self.basis.sheets
        return sum(
            len(raw) * sheets[number].lattices.count(None) for number, raw in self.atoms.frequencies.items()
        )

    def spare_rows(self) -> float:
        return len(self.residual) - float(self.freedom().sum()) - self.num_frequencies()

    def is_overdetermined(self) -> bool:
        """Whether atoms that share a frequency along one axis have fewer unknowns than the data can show.

        A few fixed sensors, for one, are fitted exactly by waves from almost any directions, however long
        they record: at one frequency in time, each tells only an amplitude and a phase.
        """
        basis, points, unknowns = self.basis, [], []
        for (number, raw), block in zip(self.atoms.frequencies.items(), self.blocks, strict=True):
            sheet = basis.sheets[number]
            free = 1j * sheet.allowed(raw * sheet.frequency_unit(basis.context.unit))
            points.append(sheet.points(free, basis.context.params)[:, 0].abs() * basis.context.unit)
            unknowns += [block.shape[1] + max(sheet.lattices.count(None) - 1, 0)] * len(raw)
        for axis, sizes in enumerate(torch.cat(points).T if basis.x.shape[1] > 1 else ()):
            lines = len(basis.sites.index_fill(1, torch.tensor(axis, device=sizes.device), 0).unique(dim=0))
            sharing = (sizes - sizes.unsqueeze(-1)).abs() < 1e-2
            if (sharing * sizes.new_tensor(unknowns)).sum(1).max() >= 2 * lines and lines < len(basis.y):
                return False
        return True

    def reweighted(self) -> AtomFit:
        """MacKay's update of the variances and the noise."""
        variances = (self.per_atom(self.weights.square()) / self.freedom()).clamp(1e-30, 1e8)
        noise = max(float(self.residual.square().sum()) / max(self.spare_rows(), 1.0), LEAST_NOISE * 1e-2)
        return AtomFit(self.basis, replace(self.atoms, variances=variances, noise=noise), self.blocks)

    def significance(self) -> Tensor:
        """The rise in chi-squared (count,) if an atom were left out and the others' weights refitted."""
        inverse = self.orthogonal[len(self.residual) :] / self.ridge.unsqueeze(-1)
        found, start = [self.residual.new_zeros(0)], 0
        for block in self.blocks:
            span = slice(start, start := start + block[0].numel())
            rows = inverse[span].unflatten(0, block.shape[1:]).transpose(0, 1)
            weights = self.weights[span].view_as(block[0]).T.unsqueeze(-1)
            solved = torch.linalg.solve_ex(rows @ rows.mT, weights).result
            found.append((weights * solved).sum((1, 2)).nan_to_num(0, 0, 0) / self.atoms.noise)
        return torch.cat(found)

    def blurred(self, curvature: Tensor) -> Atoms:
        """Each atom as a cluster as wide as its frequency is uncertain, so that error bars allow for that."""
        atoms = self.atoms
        precision = curvature / atoms.noise + torch.eye(len(curvature)).to(curvature)
        deviations = torch.linalg.pinv(precision, hermitian=True).diagonal().sqrt()
        deviations = deviations.split([raw.numel() for raw in atoms.frequencies.values()])
        own = atoms.variances[: atoms.count].split([len(raw) for raw in atoms.frequencies.values()])
        frequencies, variances = {}, []
        for (number, raw), deviation, variance in zip(
            atoms.frequencies.items(), deviations, own, strict=True
        ):
            axes = [
                axis for axis, lattice in enumerate(self.basis.sheets[number].lattices) if lattice is None
            ]
            steps = torch.eye(raw.shape[1]).to(raw)[axes] * math.sqrt(2 * len(axes))
            steps = torch.cat([steps, -steps]) if axes else raw.new_zeros(1, raw.shape[1])
            frequencies[number] = (raw + steps.unsqueeze(1) * deviation.view_as(raw)).flatten(0, 1)
            variances.append(variance.repeat(len(steps)) / len(steps))
        return Atoms(frequencies, torch.cat([*variances, atoms.variances[atoms.count :]]), atoms.noise)

    def loss(self, curvature: Tensor) -> float:
        """The negative log evidence with the frequencies integrated out, in Laplace's approximation."""
        atoms, rows = self.atoms, len(self.residual)
        value = (rows * math.log(2 * math.pi * atoms.noise) + self.misfit / atoms.noise) / 2
        value += float((self.upper.diagonal().abs() / self.ridge).log().sum())
        if len(curvature):
            spread = max(
                1.0, float(torch.cat([raw.flatten() for raw in atoms.frequencies.values()]).square().mean())
            )
            spectrum = torch.linalg.eigvalsh(curvature).clamp_min(0)
            value += float((spread * spectrum / atoms.noise).log1p().sum() + len(curvature)) / 2
        # Each atom also chose a sheet, a variance and any discrete frequencies; their order does not matter.
        for number, raw in atoms.frequencies.items():
            sheet = self.basis.sheets[number]
            frequencies = (raw * sheet.frequency_unit(self.basis.context.unit)).abs().amax(0).tolist()
            pairs = zip(frequencies, sheet.lattices, strict=True)
            value += len(raw) * sum(math.log(2 + w / lattice.spacing) for w, lattice in pairs if lattice)
        return value + atoms.count * (1.5 + math.log(len(self.basis.sheets))) - math.lgamma(atoms.count + 1)


def refine(fit: AtomFit, steps: int, tick: Tick) -> tuple[AtomFit, Tensor]:
    """Levenberg-Marquardt on the frequencies. Returns the fit and its last Gauss-Newton matrix."""
    damping, fit = 1e-3, fit.reweighted()
    for _ in range(steps):
        curvature, gradient = fit.linearised()
        tick()
        before = fit.misfit
        if not gradient.any():
            break
        for _ in range(6):
            diagonal = (
                damping * (curvature.diagonal() + 1e-3 * curvature.diagonal().median()) + fit.atoms.noise
            )
            step = torch.linalg.solve_ex(curvature + diagonal.diag(), gradient).result.nan_to_num(0, 0, 0)
            trial = AtomFit(fit.basis, fit.atoms.moved(step.clamp(-1.5, 1.5)))
            if trial.misfit < fit.misfit:
                fit, damping = trial, damping / 8
                break
            damping = max(damping * 8, 1e-6)
        gain = 1 - fit.misfit / before if before else 0.0
        fit = fit.reweighted()
        if gain < 0.02:
            break
    return fit, curvature
