"""`fit` for systems with sources or sampled conditions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import categories
from ..checks.report import Check, Finding
from ..geometry import core_box
from ..geometry.window import plane_positions, time_axis
from ..kernels import RegionKernel
from ..kernels.options import domain_box, name_list
from ..models.predictors import parameter_steps
from ..observations.columns import Columns
from ..pde import PDESystem
from .measurements import Measured
from .plans import region_kernels
from .refinement import MOST_FEATURES, Refinement, Round
from .solution import Solution
from .task import Fitted, Task

_MOST_WITH_DATA = 2400  # Features. Learning factors them many times.
_GOOD_ENOUGH = 1e-5  # A dictionary with this misfit needs no rival.
_WARNED_MISFIT = 3e-4
_OPEN = 1e-2  # A deviation of this share of the field's size leaves it open.
_NO_MISFIT, _COARSE_NOISE = 1e-11, 1e-5
_SKETCH = 64  # Random columns that stand for the error of a field that is determined.
_MISFIT_GAIN, _AMPLIFIED = 2.0, 0.1  # The error inside, and that of weakly seen solutions, per misfit.
_BEFORE, _AFTER = 0.1, 0.3  # Conditions hold for these shares of the measurements' duration beyond them.


class RegionFit:
    """The fit of `system`, for the kernel `options` that the user gave.

    Attributes:
        findings: The checks of the last fit's conditions, each with its class of warning.
    """

    def __init__(
        self,
        system: PDESystem,
        options: dict[str, Any],
        tolerance: float | None,
        seed: int,
        tick: Callable[[], object],
    ) -> None:
        self.system, self.options = system, dict(options)
        self.tolerance, self.seed, self.tick = tolerance, seed, tick
        self.outputs = self.options.pop("outputs", None) or system.fields
        self.indexed = self.options.pop("indexed", False)
        domain = self.options.pop("domain", None)
        self.domain = (
            None if domain is None else domain_box(domain, system.coords, partial=True).cpu().numpy()
        )
        self.general = system.substitute(keep=name_list(options.get("learn")))
        self.columns = Columns(system.coords, self.general.operator(self.outputs).rows, bool(self.indexed))
        self.findings: list[Finding] = []

    def alone(self, device: torch.device) -> RegionKernel:
        """The kernel that the conditions give without any measurements."""
        refinement, found = self._refined(None, device, {})
        kernel, solution = refinement.kernel, found.solution
        generator = torch.Generator().manual_seed(self.seed)
        normal = torch.randn(
            2, len(solution.weights), _SKETCH, generator=generator, dtype=torch.float64, device="cpu"
        )
        normal = normal.to(solution.weights) / math.sqrt(_SKETCH)
        prior = kernel.labels()[1].sqrt().unsqueeze(-1)
        fields = kernel.dictionary_at(refinement.probes)[:, : len(self.system.fields)] * prior.T
        misfit = max(found.misfit, 1e-13) * found.reference
        # Where there was nothing to fit, the dictionary is too coarse to meet the conditions any closer.
        loose = (
            solution.with_noise(_COARSE_NOISE * found.amplitude) if found.misfit < _NO_MISFIT else solution
        )
        shares = (fields @ loose.root(normal[0])).norm(dim=-1) / fields.norm(dim=-1) / found.amplitude
        is_open = shares.nan_to_num(0).max() > max(0.1 * _OPEN, 3 * misfit / found.amplitude)
        solution = (_tamed(found) if loose is solution else loose) if is_open else solution
        gain = max(1.0, _AMPLIFIED * misfit * math.sqrt(len(found.rows.targets)) / solution.noise)
        root = solution.root() * solution.strain if is_open else solution.root(normal[0]) * gain
        root = torch.cat([root, _MISFIT_GAIN * misfit * normal[1]], 1)
        self.findings = [*self._checks(kernel, found, solution), self._open_check(shares)]
        kernel = self._observing(kernel)
        kernel.set_solution(solution.weights * prior[:, 0], root * prior, prior[:0])
        return kernel

    def trained(self, task: Task) -> Fitted:
        """The prior that the conditions leave, with the measurements' spectrum, noise and parameters."""
        points, raws = task.data.at_most(5000).coordinates.cpu().numpy(), dict[str, Tensor]()
        corners = torch.stack(task.data.coordinates.aminmax(dim=0)).cpu().numpy()
        if (time := time_axis(self.general)) is not None:
            margins = np.array([-_BEFORE * (not plane_positions(self.general, time)), _AFTER])
            corners[:, time] += margins * (corners[1, time] - corners[0, time])
        while True:  # Parameters are first found roughly, and then again with a dictionary made for them.
            refinement, found = self._refined(np.vstack([points, corners]), task.data.x.device, raws)
            measured = Measured(refinement, found, self._observing(refinement.kernel), task)
            is_rough = not raws and bool(measured.kernel.params.trainable())
            if is_rough:
                measured.scan_parameters()
            covariance, raws = measured.learn_parameters(), measured.kernel.params.trainable()
            if not is_rough:
                break
        kernel, solution = measured.kernel, measured.solution(measured.rows())
        moved = [measured.prior[:0].outer(measured.prior)]
        steps = parameter_steps(covariance)
        for step in [*steps.T, *-steps.T]:
            for raw, change in zip(raws.values(), step, strict=True):
                raw += change
            moved.append(measured.field_weights()[None])
            for raw, change in zip(raws.values(), step, strict=True):
                raw -= change
        found = refinement.checked_again(measured.found) if raws else measured.found
        self.findings = list(self._checks(kernel, found, solution))
        measured.settle_errors()
        prior = measured.prior.unsqueeze(-1)
        kernel.set_solution(solution.weights * prior[:, 0], solution.root() * prior, torch.cat(moved))
        noise = measured.bands.noise * task.sizes.square()
        return Fitted(kernel, measured.mean, noise, math.nan, covariance, task.errors)

    def _refined(
        self, points: np.ndarray | None, device: torch.device, raws: dict[str, Tensor]
    ) -> tuple[Refinement, Round]:
        """The best of the dictionaries that suit the region, at these raw parameters."""
        wanted = [each for each in (points, self.domain) if each is not None]
        core, tried = core_box(self.general, np.vstack(wanted) if wanted else None), []
        most = MOST_FEATURES if points is None else _MOST_WITH_DATA
        for kernel in region_kernels(self.system, self.general, core, self.options):
            kernel.to(device, torch.float64)
            for name, value in raws.items():
                kernel.params.raw(name).copy_(value)
            refinement = Refinement(kernel, points, self.tolerance, most, self.seed, self.tick)
            tried.append((refinement, refinement.run()))
            if tried[-1][1].misfit <= (self.tolerance or _GOOD_ENOUGH):
                break
        return min(tried, key=lambda pair: pair[1].misfit)

    def _observing(self, kernel: RegionKernel) -> RegionKernel:
        is_same = list(kernel.outputs) == list(self.outputs) and not self.indexed
        return (
            kernel
            if is_same and not kernel.params.learned
            else kernel.with_outputs(self.outputs, self.indexed)
        )

    def _checks(self, kernel: RegionKernel, found: Round, solution: Solution) -> Iterator[Finding]:
        squares, fresh = found.residual(solution.weights).square(), found.fresh
        texts = [each.text for each in self.system.conditions]
        for text in dict.fromkeys(texts):
            numbers = [k for k, each in enumerate(texts) if each == text]
            own = torch.isin(fresh.numbers, fresh.numbers.new_tensor(numbers))
            if not own.any():
                is_exact = set(numbers) <= {flat.number for flat in kernel.general_system.built_in}
                finding = f'"{text}" ' + ("holds exactly." if is_exact else "was not checked at any point.")
                advice = "" if is_exact else "Its place is too small to be sampled. Give it as measurements."
                yield Check("condition", finding, advice), categories.ConditionWarning
                continue
            misfit = float((squares[own].sum() / fresh.shares[own].sum()).sqrt())
            finding = (
                f'"{text}" is missed by {misfit:.1e} of the field\'s size, at {int(own.sum())} fresh points.'
            )
            advice = (
                "The field is no more accurate than that. Check that the conditions agree with each other "
                "and with the equations. Edges in three dimensions, sudden starts and fine detail converge "
                "slowly."
            )
            is_met = misfit <= (3 * self.tolerance if self.tolerance else _WARNED_MISFIT)
            yield Check("condition", finding, "" if is_met else advice), categories.ConditionWarning
        if self.system.region and not self.system.region.is_convex and not all(kernel.layout.quadrics):
            finding = (
                "The region is not convex, and this system has no sources to put in its holes and notches."
            )
            advice = "Only fields that continue smoothly through them can be fitted. Fit convex pieces."
            yield Check("sources", finding, advice), categories.MissingSourcesWarning

    def _open_check(self, shares: Tensor) -> Finding:
        """`shares` (points, fields) are deviations, as shares of the field's size."""
        quartiles = shares.nan_to_num(0).quantile(0.75, dim=0)
        names = [
            name for name, share in zip(self.system.fields, quartiles.tolist(), strict=True) if share > _OPEN
        ]
        part = "A quarter of the region has error bars above" if names else "Most error bars are below"
        finding = f"{part} {float(quartiles.max()):.1e} of the field's size."
        advice = (
            f"The conditions leave {', '.join(names)} open there, so read the mean with its error bars. "
            "State a condition on every side and at the start, or give measurements."
        )
        return Check("uniqueness", finding, advice if names else ""), categories.OpenFieldWarning


def _tamed(found: Round) -> Solution:
    """The solution with the largest ridge that costs little. A smaller one makes the field wild."""
    best = found.solution
    for share in (1e-1, 1e-2, 1e-3, 1e-4):
        if (noise := share * best.misfit) < 3 * best.noise:
            break
        if (solution := best.with_noise(noise)).misfit < 2 * best.misfit:
            return solution
    return best
