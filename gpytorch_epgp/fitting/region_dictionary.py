"""The solutions that a search draws on a region: exponentials and sources, with conditions at points."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from ..bases.feature_map import feature_table
from ..kernels import RegionKernel, SolutionMean
from ..linalg.dense import identity
from ..linalg.posteriors import WeightPosterior
from ..models.predictors import parameter_steps
from ..observations.profile import profile_evidence
from ..observations.rows import Rows
from ..spectral.tensors import from_bits
from .collocation import Collocation, root_mean_square
from .dictionary import Dictionary, widening
from .discretisation import FRESH_SHARE, Discretisation
from .evidence import Given
from .newton import Optimum
from .parameters import PARAMETER_NOISE, PARAMETER_ROWS, scan_parameters
from .refinement import Problem, Progress
from .regression import Model
from .source_variances import Key, SourceVariances
from .task import Request
from .variances import Joined, Spectrum, Variances

_TOLERANCE = 1e-5  # Of the field's size, where that is cheap.
_NOISE_SHARE = 0.2  # Of the tolerance: the least deviation of a condition's row.
_FIRST_NOISE = 1e-2  # With less, a coarse dictionary's own limits would seem to leave nothing open.
_MOST_ROUNDS = 10
_BAND_SHARE = 1 / 3  # A learned measure falls off slowly, so it starts at this share of a sharp band's end.
_WAVES_BESIDE_SOURCES = 400
_SCAN_WORK = 3e10  # Multiplications.


class RegionDictionary(Dictionary):
    """The dictionary of `grid`, which has met the conditions alone, for the measurements of `request`.

    Args:
        kernel: That of `grid`, with the outputs that were measured.
        tolerance: The misfit of the conditions to reach, or None to weigh it against the work.
    """

    kernel: RegionKernel

    def __init__(
        self, grid: Discretisation, kernel: RegionKernel, request: Request, tolerance: float | None
    ) -> None:
        self.grid, self.progress = grid, Progress(tolerance, _TOLERANCE)
        self.least_noise = (_NOISE_SHARE * (tolerance or _TOLERANCE)) ** 2
        self.noise, self.num_given, self.rounds = _FIRST_NOISE**2, grid.num_waves if grid.grows_band else 0, 0
        self.source_values: dict[Key, float] = {}
        _share_parameters(grid.kernel, kernel)
        task, mean = request.task_for(kernel, has_constant=bool(kernel.num_constants))
        self.boundary_mean = SolutionMean(grid.kernel, constant=mean.constants is not None).to(task.data.x)
        self.boundary_mean.load_state_dict(mean.state_dict())
        super().__init__(kernel, mean, task)
        self._adopt_size_of_conditions()

    def add_constants(self) -> None:
        self.grid.kernel.space.frame.field_scale.copy_(self.kernel.space.frame.field_scale)
        self.grid.add_constants(is_measured=True)

    def _adopt_size_of_conditions(self) -> None:
        """The field is at least as large as the conditions say, even if the measurements vary less."""
        self._place()
        if (size := root_mean_square(self.conditions.targets)) > 1:
            self.kernel.space.frame.field_scale.mul_(size)
            self.add_constants()
            self._place()

    def spread_for(self, points: int) -> float:
        return max(super().spread_for(points), _BAND_SHARE * self.grid.spread)

    def reset(self, spread: float) -> None:
        self.source_values = {}
        if self.kernel.options["has_exponentials"]:
            self.sampler = self.grid.kernel.sampler(spread, self.task.seed)

    def find_parameters(self, spread: float) -> None:
        """The dictionary stays as it is, and so the conditions hold only loosely."""
        size = self.kernel.dictionary_size
        evaluations = _SCAN_WORK / (2 * (len(self.conditions) + size) * size**2)
        scan_parameters(self.kernel.params, self._rough_loss, self.task.tick, evaluations)

    def _rough_loss(self) -> float:
        data, kernel = self.task.data.at_most(PARAMETER_ROWS), self.kernel
        conditions = Collocation(self.grid.kernel, self.boundary_mean, self.conditions.sites)
        solution = Problem(conditions, kernel.default_variances()).solve(_FIRST_NOISE)
        rows = Rows.measured(self.mean.residual(data), self.task.sizes)
        features = rows.of(feature_table(kernel.dictionary(), rows.x, rows.columns))
        root = solution.ridge.times_root(features * solution.ridge.deviations)
        return profile_evidence(
            root @ root.T, rows.values - features @ solution.weights, PARAMETER_NOISE
        ).loss

    def draw(self, most_features: float, rows: int, noise: float) -> Variances:
        grid, parts = self.grid, list[Variances]()
        if self.kernel.options["has_exponentials"]:
            self._draw_exponentials(most_features, rows, noise)
        self._place()
        if self.kernel.drawn():
            parts.append(Spectrum(self.kernel))
        if grid.placements:
            parts.append(self._source_variances())
        if len(self.conditions):
            model = Model(grid.kernel, self.boundary_mean, self.conditions.rows, self.task.errors, True)
            self.given = Given(model, self.least_noise, self.noise, self.kernel.default_variances().sqrt())
        return self.constrained(Joined(parts))

    def _draw_exponentials(self, most_features: float, rows: int, noise: float) -> None:
        grid, oversampling = self.grid, 1.0
        if len(self.conditions) and grid.grows_band:  # They must meet the conditions too.
            rows, noise = rows + self.num_given, min(noise, self.least_noise)
            most_features, oversampling = math.inf, 2 * grid.oversampling
        if grid.kernel.sources and not grid.grows_band:
            most_features = min(most_features, _WAVES_BESIDE_SOURCES + rows)
        room = grid.most_features * (2 / 3 if grid.kernel.sources else 1)
        grid.kernel.draw(self.sampler, min(most_features, room), rows, noise, oversampling)

    def _place(self) -> None:
        """Put the sources and the boundary points, and show the measured outputs the same dictionary."""
        self.grid.place()
        self.kernel.load_state_dict(self.grid.kernel.state_dict())
        self.conditions = Collocation(self.grid.kernel, self.boundary_mean, self.grid.sites())

    def _source_variances(self) -> SourceVariances:
        is_first, kernel = not self.source_values, self.kernel
        variances = SourceVariances(self.grid.placements, self.grid.mesh, self.source_values, self.task.sizes)
        if is_first:
            rows, start = Rows.measured(self.task.data.at_most(500), self.task.sizes), len(kernel.drawn())
            powers = [
                rows.of(feature_table([basis], rows.x, rows.columns))
                .square()
                .mean(0)
                .view(basis.size, -1)
                .sum(1)
                for basis in kernel.dictionary(slice(start, start + len(self.grid.placements)))
            ]
            variances.start_visible(torch.cat(powers))
        return variances

    def refine(self, optimum: Optimum) -> None:
        """Refine where the measured field misses the conditions at fresh points."""
        super().refine(optimum)
        if self.given is None:
            return
        grid, point = self.grid, optimum.point
        weights = point.weights[: self.kernel.dictionary_size]
        fresh = Collocation(grid.kernel, self.boundary_mean, grid.sites(FRESH_SHARE))
        own = (
            Collocation(grid.kernel, self.boundary_mean, self.conditions.sites)
            if optimum.parameters.numel()
            else self.conditions
        )
        self.misfit = fresh.misfit(weights)
        self.rounds, self.num_given = self.rounds + 1, max(self.num_given, point.num_given)
        self.noise = min(max(float(point.noise[-1]), self.misfit**2), _FIRST_NOISE**2)
        self.is_settled = self.progress.is_over(self.misfit, grid) or self.rounds >= _MOST_ROUNDS
        if not self.is_settled:
            is_finer = grid.refine(fresh, weights, own.misfit(weights))
            self.is_settled = not (is_finer or grid.grows_band or optimum.gain > 3)

    def finish(self, optimum: Optimum, most_features: float) -> SolutionMean:
        """Condition the kernel, and hand it the mean's constant."""
        kernel, size = self.kernel, self.kernel.dictionary_size
        evidence, point = optimum.evidence, optimum.point
        uncertainty = evidence.variances.jacobian().uncertainty(optimum.coefficient_covariance())
        excess = widening(uncertainty).repeat_interleave(point.rows.widths)
        moved = self._moved_weights(optimum)
        centre, root = torch.zeros_like(point.weights), identity(len(point.weights), excess)
        if (count := point.num_given) > 0:
            features = point.rows.features[:count] * point.ridge.deviations
            given = WeightPosterior(features, point.noise[-1:], point.rows.values[:count], None, None, None)
            centre, root = given.mean, given.root()
        deviations = point.ridge.deviations[:size]
        root = deviations.unsqueeze(-1) * root[:size, :size] / kernel.variance.sqrt()
        constant = self._constant_weights()
        kernel.set_solution(centre[:size] * deviations + constant, root, moved + constant)
        kernel.set_excess(nn.functional.pad(excess, (0, kernel.num_constants)))
        return SolutionMean(kernel).to(excess)

    def _constant_weights(self) -> Tensor:
        """The mean's constant, as weights (F,) of the dictionary."""
        weights = self.task.sizes.new_zeros(self.kernel.dictionary_size)
        if self.mean.constants is not None:
            weights[-self.kernel.num_constants :] = self.mean.constant / from_bits(self.kernel.constant_bits)
        return weights

    def _moved_weights(self, optimum: Optimum) -> Tensor:
        """Those (steps, F) of the field, where the equation's parameters are a deviation off."""
        evidence, point = optimum.evidence, optimum.point
        steps, found = (
            parameter_steps(optimum.parameter_covariance()),
            [point.weights[:0].outer(point.weights)],
        )
        for step in [*steps.T, *-steps.T]:
            moved = evidence.at(point.vector + nn.functional.pad(step, (len(point.vector) - len(step), 0)))
            found.append((moved or point).weights[None])
        evidence.assign(point.vector)
        return torch.cat(found)[:, : self.kernel.dictionary_size]


def _share_parameters(source: RegionKernel, twin: RegionKernel) -> None:
    twin.params = source.params
    for name, parameter in source.named_parameters():
        owner, _, attribute = name.rpartition(".")
        setattr(twin.get_submodule(owner), attribute, parameter)
