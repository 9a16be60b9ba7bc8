"""The solutions that a search draws on a region: exponentials and sources, with conditions at points."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from ..bases.feature_map import row_features
from ..kernels import RegionKernel, SolutionMean
from ..linalg.dense import identity
from ..linalg.posteriors import WeightPosterior
from ..models.predictors import parameter_steps
from ..observations.profile import profile_evidence
from ..observations.rows import Rows
from ..spectral.tensors import from_bits
from .boundary_problem import Problem
from .collocation import Collocation, root_mean_square
from .dictionary import Dictionary, averaging, averaging_share, widening
from .evidence import Given, Point
from .newton import Optimum
from .parameters import PARAMETER_NOISE, PARAMETER_ROWS, scan_parameters
from .refinement import Progress, Refinement
from .regression import Model
from .source_variances import Key, SourceVariances
from .task import Request
from .variances import Joined, Normalised, Spectrum, Variances

# The deviation of a condition's row starts at the first of these, and is at least the second. With less, a
# coarse dictionary's own limits would seem to leave nothing open. Each round may lower it by the third.
_FIRST_NOISE, _FIRST_LEAST_NOISE, _TIGHTENING = 1.0, 0.03, 30.0
# Conditions should hold to the first share of the measurements' noise, or in a large dictionary the second.
_NOISE_SHARES = (0.01, 0.1)
_TOLERANCES = (1e-9, 1e-4, 3e-3)  # The range of the first of those, and the end of the second.
_MOST_ROUNDS = 10
_SETTLED = 20.0  # A round that gains more nats, or one for each row, is followed by another.
_FEATURES, _PER_ROW = 800, 4  # Measurements alone call for no larger a dictionary.
_WAVES_BESIDE_SOURCES = 400  # And one more for each row.
_LEAST_UNIT = 1e-3
_OUTER_BAND, _RESOLVED = 0.9, 0.5  # A band widens if its last tenth has so many degrees of freedom.
_SCAN_NOISE, _SCAN_WORK = 1e-2, 3e10  # The latter in multiplications.


class RegionDictionary(Dictionary):
    """The dictionary of a `refinement`, which has met the conditions alone, for a `request`.

    Args:
        kernel: That of the refinement, with the outputs that were measured.
        tolerance: The misfit of the conditions to reach, or None to weigh it against the work.

    Attributes:
        has_band: Whether the exponentials must meet the conditions too. They then fill a band evenly, and
            are not drawn from the learned measure.
        size: That of the field by its conditions, as a multiple of that by its measurements; or 1.
        unit: The share of the field's size in which the conditions' noise is counted.
        noise, least_noise: The first and the least deviation of a condition's row, in the next round.
    """

    kernel: RegionKernel

    def __init__(
        self, refinement: Refinement, kernel: RegionKernel, request: Request, tolerance: float | None
    ) -> None:
        self.grid = grid = refinement.grid
        self.progress, self.rounds = Progress(tolerance), 0
        self.change_band: Callable[[], None] | None = None  # For the next draw.
        self.reachable = 0.0 if refinement.is_met else 2 * refinement.misfit
        self.has_band = grid.grows_band and refinement.has_rows
        if self.has_band:
            grid.widen(min(2 * len(request.data.x), grid.most_features / 3))
        self.source_values: dict[Key, float] = {}
        share_parameters(grid.kernel, kernel)
        task, mean = request.task_for(kernel, has_constant=bool(kernel.num_constants))
        self.boundary_mean = SolutionMean(grid.kernel, constant=mean.constants is not None).to(task.data.x)
        self.boundary_mean.load_state_dict(mean.state_dict())
        super().__init__(kernel, mean, task)
        self._adopt_size_of_conditions()
        self.unit, self.loss = self._uncancelled_share(), math.inf
        self.noise, self.least_noise = _FIRST_NOISE * self.unit, _FIRST_LEAST_NOISE * self.unit
        if self.has_band and refinement.misfit > 1e-10:
            self.noise = self.least_noise = min(10 * refinement.misfit * self.unit, self.least_noise)

    def _uncancelled_share(self) -> float:
        """Where the field cancels most of the particular solution, conditions are judged by what remains."""
        data = self.task.data
        sizes = self.task.sizes[data.outputs]
        whole = root_mean_square(data.values / sizes)
        homogeneous = root_mean_square(self.mean.residual(data).values / sizes) or 1.0
        return min(max(whole / homogeneous, _LEAST_UNIT), 1.0)

    def add_constants(self) -> None:
        self.grid.kernel.space.frame.field_scale.copy_(self.kernel.space.frame.field_scale)
        self.grid.add_constants(self.task.constant_size)

    def _adopt_size_of_conditions(self) -> None:
        """The field is at least as large as the conditions say, even if the measurements vary less."""
        self._place()
        self.size = max(root_mean_square(self.conditions.targets / self.conditions.emphasis), 1.0)
        if self.size > 1:
            self.kernel.space.frame.field_scale.mul_(self.size)
            self.add_constants()
            self._place()

    def reset(self, spread: float) -> None:
        self.source_values = {}
        if self.has_band:
            self.grid.kernel.offsets = self.grid.band_offsets()
        elif self.kernel.options["has_exponentials"]:
            self.sampler = self.grid.kernel.sampler(spread, self.task.seed)

    def find_parameters(self, spread: float) -> None:
        """The dictionary stays as it is, and so the conditions hold only loosely."""
        size = self.kernel.dictionary_size
        evaluations = _SCAN_WORK / (2 * (len(self.conditions) + size) * size**2)
        scan_parameters(self.kernel.params, self._rough_loss, self.task.tick, evaluations)

    def _rough_loss(self) -> float:
        data, kernel = self.task.data.at_most(PARAMETER_ROWS), self.kernel
        conditions = Collocation(self.grid.kernel, self.boundary_mean, self.conditions.sites)
        solution = Problem(conditions, kernel.default_variances()).solve(_SCAN_NOISE)
        rows = Rows.measured(self.mean.residual(data), self.task.sizes)
        features = row_features(kernel.dictionary(), rows)
        root = solution.times_root(features)
        residual = rows.values - features @ solution.weights
        return profile_evidence(root @ root.T, residual, PARAMETER_NOISE).loss

    def draw(self, most_features: float, rows: int, noise: float) -> Variances:
        grid, parts = self.grid, list[Variances]()
        if self.change_band is not None:
            learned = grid.kernel.offsets - grid.band_offsets()
            self.change_band()
            grid.kernel.offsets, self.change_band = learned + grid.band_offsets(), None
        if self.kernel.options["has_exponentials"] and not self.has_band:
            if grid.kernel.sources and not grid.grows_band:
                most_features = min(most_features, _WAVES_BESIDE_SOURCES + rows)
            room = grid.most_features * (2 / 3 if grid.kernel.sources else 1)
            grid.kernel.draw(self.sampler, min(most_features, room), rows, noise)
        self._place()
        if self.kernel.drawn():
            parts.append(Spectrum(self.kernel))
        if grid.placements:
            parts.append(self._source_variances())
        if len(self.conditions):
            model = Model(grid.kernel, self.boundary_mean, self.conditions.rows, self.task.errors)
            deviations = self.kernel.default_variances().sqrt()
            noises, matrix = (self.least_noise**2, self.noise**2), self.conditions.matrix
            self.given = Given(model, *noises, deviations, len(matrix), matrix)
        return self.constrained(Joined(parts))

    def _place(self) -> None:
        """Put the sources and the boundary points, and show the measured outputs the same dictionary."""
        self.grid.place()
        self.kernel.load_state_dict(self.grid.kernel.state_dict())
        self.conditions = Collocation(self.grid.kernel, self.boundary_mean, self.grid.sites())

    def _source_variances(self) -> SourceVariances:
        is_first = not self.source_values
        variances = SourceVariances(self.grid.placements, self.grid.mesh, self.source_values, self.task.sizes)
        if is_first:
            variances.start_visible(self._source_powers())
        return variances

    def _source_powers(self) -> Tensor:
        """The mean square of each source at the measurements."""
        rows = Rows.measured(self.task.data.at_most(500), self.task.sizes)
        start, powers = len(self.kernel.drawn()), []
        for basis in self.kernel.dictionary(slice(start, start + len(self.grid.placements))):
            squares = row_features([basis], rows).square()
            powers.append(squares.mean(0).view(basis.size, -1).sum(1))
        return torch.cat(powers)

    def refine(self, optimum: Optimum) -> None:
        """Grow where the measurements can see finer detail, or where their field misses the conditions."""
        super().refine(optimum)
        self.rounds += 1
        owners = self.grid.mesh.owners()
        is_unsettled = self.given is not None and self._tighten(optimum)
        # A mesh that has just changed has other numbers for the sources' cells.
        if self.grid.mesh.owners() == owners and optimum.point.loss < self.loss:
            is_unsettled |= self._resolve(optimum.point)
        self.loss = optimum.point.loss
        self.is_settled = self.rounds >= _MOST_ROUNDS or not is_unsettled

    def _resolve(self, point: Point) -> bool:
        """Split the cells whose sources the measurements determine. Says whether there were any."""
        grid, rows = self.grid, int(point.rows.counts[: len(self.task.sizes)].sum())
        if not grid.placements or grid.room == 1 or self.kernel.dictionary_size > _FEATURES + _PER_ROW * rows:
            return False
        return grid.refine_resolved(point.rows.by_node(point.resolution)[len(self.kernel.node_groups) :])

    def _tighten(self, optimum: Optimum) -> bool:
        """Prepare to hold the field closer to the conditions. Says whether that is worth another round."""
        grid, point = self.grid, optimum.point
        weights = point.weights[: self.kernel.dictionary_size]
        fresh = Collocation(grid.kernel, self.boundary_mean, grid.fresh_sites())
        misfit = fresh.misfit(weights)
        wanted = self.progress.target(1.5 * self.kernel.dictionary_size, *self._tolerances(point))
        target = self.unit * max(wanted, self.reachable)

        is_over = self.progress.is_over(misfit, target, grid)
        is_tight = self.least_noise <= _TIGHTENING * target
        is_narrow = self.has_band and grid.room > 1
        is_narrow = is_narrow and self._outer_freedom(point, point.resolution, _OUTER_BAND) > _RESOLVED
        # The dictionary limits the fit if the evidence wants the conditions loose, or they are missed.
        is_coarse = point.noise[-1] > (2 * self.least_noise) ** 2 or 3 * misfit > self.least_noise
        should_grow = is_narrow or (is_coarse and not is_over)
        has_grown = should_grow and self._grow(fresh, weights, optimum)

        is_gaining = self.loss - point.loss > min(_SETTLED, len(self.task.data.values))
        is_moving = is_gaining or not (is_tight or is_coarse)
        self.noise = min(math.sqrt(float(point.noise[-1])) / 3, _FIRST_NOISE)
        self.least_noise = max(min(self.least_noise, misfit) / _TIGHTENING, target / 3)
        return bool(has_grown or is_moving)

    def _tolerances(self, point: Point) -> tuple[float, float]:
        """The misfit to reach with a small dictionary, and with a large one."""
        measured = self.task.data.outputs.unique()
        noise = math.sqrt(float(point.noise[measured].min())) / self.size / self.unit
        least = min(max(_NOISE_SHARES[0] * noise, _TOLERANCES[0]), _TOLERANCES[1])
        return least, min(max(_NOISE_SHARES[1] * noise, _TOLERANCES[1]), _TOLERANCES[2])

    def _outer_freedom(self, point: Point, resolution: Tensor, inner_share: float) -> float:
        """The sum of `resolution` (F,) over the exponentials beyond this share of the band."""
        radii = from_bits(self.kernel.exponent_bits).flatten(1).norm(dim=1)
        freedom = point.rows.by_node(resolution)[: len(radii)]
        return float(freedom[radii > radii.quantile(inner_share)].sum())

    def _grow(self, fresh: Collocation, weights: Tensor, optimum: Optimum) -> bool:
        grid, point, own = self.grid, optimum.point, self.conditions
        if optimum.evidence.params.trainable():
            own = Collocation(grid.kernel, self.boundary_mean, own.sites)
        if self.has_band and self._outer_freedom(point, point.ridge.resolution, 0.5) < _RESOLVED:
            self.change_band = grid.concentrate
        elif self.has_band and grid.room > 1:
            self.change_band = partial(grid.widen, min(grid.room, 2.0) * grid.num_waves)
        return grid.refine(fresh, weights, own.misfit(weights)) or self.change_band is not None

    def finish(self, optimum: Optimum, covariance: Tensor, most_features: float) -> SolutionMean:
        """Condition the kernel, and hand it the mean's constant."""
        kernel, size = self.kernel, self.kernel.dictionary_size
        evidence, point = optimum.evidence, optimum.point
        uncertainty = evidence.variances.jacobian().uncertainty(optimum.coefficient_covariance())
        excess = widening(uncertainty).repeat_interleave(point.rows.widths)
        deviations = self._averaged_deviations(optimum, uncertainty)
        moved = self._moved_weights(optimum, covariance)
        centre, root = torch.zeros_like(point.weights), identity(len(point.weights), excess)
        if (count := point.num_given) > 0:
            features = point.rows.features[:count] * deviations
            given = WeightPosterior(features, point.noise[-1:], point.rows.values[:count], None, None, None)
            centre, root = given.mean, given.root()
        deviations = deviations[:size]
        root = deviations.unsqueeze(-1) * root[:size, :size] / kernel.variance.sqrt()
        constant = self._constant_weights()
        kernel.set_solution(centre[:size] * deviations + constant, root, moved + constant)
        kernel.set_excess(nn.functional.pad(excess, (0, kernel.num_constants)))
        return SolutionMean(kernel).to(excess)

    def _averaged_deviations(self, optimum: Optimum, uncertainty: Tensor) -> Tensor:
        """Those (F,) of the features to predict with, for this `uncertainty` of the log variances."""
        variances = optimum.evidence.variances
        learned = variances.log_variances()
        averaged = learned + averaging_share(optimum, uncertainty) * averaging(uncertainty)
        if isinstance(variances, Normalised):
            averaged = averaged.log_softmax(0) + learned.logsumexp(0)
        return optimum.point.rows.by_feature(averaged.exp()).sqrt()

    def _constant_weights(self) -> Tensor:
        """The mean's constant, as weights (F,) of the dictionary."""
        weights = self.task.sizes.new_zeros(self.kernel.dictionary_size)
        if self.mean.constants is not None:
            constant = self.mean.constant.repeat(self.grid.layout.partition.count)
            weights[-self.kernel.num_constants :] = constant / from_bits(self.kernel.constant_bits)
        return weights

    def _moved_weights(self, optimum: Optimum, covariance: Tensor) -> Tensor:
        """Those (steps, F) of the field, where the equation's parameters are a deviation off."""
        evidence, point = optimum.evidence, optimum.point
        steps = parameter_steps(covariance)
        found = [point.weights.new_zeros(0, len(point.weights))]
        for step in [*steps.T, *-steps.T]:
            moved = evidence.at(point.vector + nn.functional.pad(step, (len(point.vector) - len(step), 0)))
            found.append((moved or point).weights[None])
        evidence.assign(point.vector)
        return torch.cat(found)[:, : self.kernel.dictionary_size]


def share_parameters(source: RegionKernel, twin: RegionKernel) -> None:
    twin.params = source.params
    for name, parameter in source.named_parameters():
        owner, _, attribute = name.rpartition(".")
        setattr(twin.get_submodule(owner), attribute, parameter)
