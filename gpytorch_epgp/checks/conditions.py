"""The checks of a model against its conditions, at boundary points that they choose themselves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import categories
from ..geometry import Layout, Sites
from ..geometry.probing import probe_sites
from ..geometry.regularity import COARSE
from ..kernels import RegionKernel, SolutionMean
from ..observations.conditions import condition_rows, equation_orders, needed_outputs
from .report import Check, Finding

_ALLOWED_MISFITS, _NOISE_SHARE = (3e-4, 1e-2), 0.3
_OPEN = 1e-2  # A deviation of this share of the field's size leaves it open.
_SMALL_PART = 1e-3  # A field's size is that of its variation, but at least this share of its values.
_PROBES = 200


def condition_findings(model: Any, tolerance: float | None) -> Iterator[Finding]:
    """Those of a `FieldGP`, if its kernel has met conditions at points."""
    if not isinstance(kernel := model.covar_module, RegionKernel):
        return
    field, system = _Field(model), kernel.general_system
    sites = probe_sites(Layout(system, kernel.layout.core, is_whole=True))
    allowed = 3 * tolerance if tolerance else _allowed_misfit(model)
    texts, are_met = [each.text for each in system.conditions], True
    for text in dict.fromkeys(texts):
        numbers = [number for number, each in enumerate(texts) if each == text]
        parts = [(number, own) for number in numbers for own in sites.get(number, ())]
        if parts:
            misfit = max(field.misfit(number, own) for number, own in parts)
            check = _sampled_check(text, misfit, sum(_num_points(own) for _, own in parts), allowed)
        elif set(numbers) <= {flat.number for flat in system.built_in}:
            check = Check("condition", f'"{text}" holds exactly.')
        elif numbers[0] >= system.num_stated:
            continue  # A later material has all of this one's border.
        else:
            advice = "Its place is too small to be sampled. Give it as measurements."
            check = Check("condition", f'"{text}" was not checked at any point.', advice)
        are_met &= check.passed
        yield check, categories.ConditionWarning
    if system.region and not system.region.is_convex and not _has_all_sources(kernel.layout):
        finding = "The region is not convex, and this system lacks the sources for its holes and notches."
        advice = (
            "Only fields that continue smoothly through them can be fitted. Fit convex pieces. If the "
            "material is isotropic, rounding has spoiled that: write the equations with independent "
            "constants, such as E and nu."
        )
        yield Check("sources", finding, advice), categories.MissingSourcesWarning
    if not model.train_targets.isfinite().any():
        yield _uniqueness_check(field, are_met, tolerance), categories.OpenFieldWarning


def _has_all_sources(layout: Layout) -> bool:
    """Quadrics of different shapes lack the sources that only their product has, such as a point force."""
    values = layout.system.names.point
    return all(len({each.metric.xreplace(values) for each in factors}) == 1 for factors in layout.quadrics)


def _allowed_misfit(model: Any) -> float:
    """A misfit far below the noise of the measurements does no harm."""
    shares = (model.noise.sqrt() / model.measured.spreads()).nan_to_num(math.inf)
    noise = float(shares.min()) if shares.isfinite().any() else 0.0
    return min(max(_NOISE_SHARE * noise, _ALLOWED_MISFITS[0]), _ALLOWED_MISFITS[1])


class _Field:
    """A model's posterior mean, with the outputs that its conditions need.

    Attributes:
        inside: Those outputs (probes, outputs) all over the region.
        size: That of the fields, as a multiple of their natural sizes.
    """

    def __init__(self, model: Any) -> None:
        self.system = model.covar_module.general_system
        self.kernel = model.covar_module.with_outputs(needed_outputs(self.system)).double()
        if model.train_targets.isfinite().any():
            self.kernel.shift_centre(model.weight_mean().double())
        self.mean = SolutionMean(self.kernel)
        self.probes = self.kernel.raw_variance.new_tensor(self.kernel.layout.interior(_PROBES))
        self.inside = self.at(self.probes)
        unknown = torch.full_like(self.inside[0], torch.nan)
        self.natural_sizes = self.kernel.natural_sizes(unknown)[1]
        self.size = self._size_of(self.inside, torch.ones_like(self.probes[:, 0]))

    def at(self, points: Tensor) -> Tensor:
        return self.mean(points).reshape(len(points), -1)

    def _size_of(self, outputs: Tensor, weights: Tensor) -> float:
        """That of the fields among `outputs`, less any constant."""
        count, weights = len(self.system.fields), weights / weights.sum()
        fields = outputs[:, :count] / self.natural_sizes[:count]
        centre = (self.inside[:, :count] / self.natural_sizes[:count]).mean(0)
        varying = weights @ (fields - centre).square() + (_SMALL_PART * centre).square()
        return float(varying.sqrt().max())

    def misfit(self, number: int, sites: Sites) -> float:
        """The root mean square of one condition at `sites`, as a share of the typical size of its terms."""
        condition, like = self.system.conditions[number], self.probes
        params = {name: float(value) for name, value in self.kernel.params.items()}
        rows = condition_rows(self.system, condition, sites, self.kernel.outputs, params, like)
        orders = equation_orders(rows, self.kernel.output_matrix, self.system.frequencies)
        outputs, misfits = self.at(rows.x), [0.0]
        at_sites = outputs if len(outputs) == len(sites.points) else self.at(like.new_tensor(sites.points))
        nearness = np.minimum(sites.scales / sites.scales.max() / COARSE, 1)
        for equation, order in enumerate(orders.tolist()):
            # Toward a corner derivatives may be infinite, and their misfits count for less.
            weights = like.new_tensor(sites.areas * nearness ** (2 * order))
            weights, own = weights / weights.sum(), rows.classes == equation
            sizes = self._sizes(at_sites, weights).expand_as(outputs)
            square = float(weights @ rows.less(outputs).values[own].square())
            scale = float(weights @ rows.sums(rows.terms(sizes).square())[own]) * sites.num_terms
            misfits.append(math.sqrt(square / max(scale, square)) if square else 0.0)
        return max(misfits)

    def _sizes(self, outputs: Tensor, weights: Tensor) -> Tensor:
        """That of each output: as the field's size suggests, or as a derivative is among `outputs`."""
        count = len(self.system.fields)
        sizes = self.natural_sizes * max(self.size, self._size_of(outputs, weights))
        sizes[count:] = sizes[count:].maximum((weights @ outputs[:, count:].square()).sqrt())
        return sizes


def _num_points(sites: Sites) -> int:
    return len(sites.areas) * (1 if sites.rule is None else len(sites.rule.weights))


def _sampled_check(text: str, misfit: float, count: int, allowed: float) -> Check:
    finding = f'"{text}" is missed by {misfit:.1e} of the field\'s size, at {count} fresh points.'
    advice = (
        "The field is no more accurate than that. Check that the conditions agree with each other and with "
        "the equations. Edges in three dimensions, sudden starts and fine detail converge slowly."
    )
    return Check("condition", finding, "" if misfit <= allowed else advice)


def _uniqueness_check(field: _Field, are_met: bool, tolerance: float | None) -> Check:
    """Conditions that are missed have their own warning, and their own wide error bars."""
    fields = field.system.fields
    deviations = field.kernel(field.probes, diag=True).reshape(len(field.probes), -1)[:, : len(fields)].sqrt()
    shares = deviations / field.natural_sizes[: len(fields)] / (field.size or 1.0)
    quartiles = shares.quantile(0.75, dim=0)
    names = [name for name, share in zip(fields, quartiles.tolist(), strict=True) if share > _OPEN]
    part = "A quarter of the region has error bars above" if names else "Most error bars are below"
    finding = f"{part} {float(quartiles.max()):.1e} of the field's size."
    advice = (
        f"The conditions leave {', '.join(names)} open there, so read the mean with its error bars. "
        "State a condition on every side and at the start, or give measurements."
    )
    if tolerance:
        advice += " If they are complete, lower tolerance=."
    return Check("uniqueness", finding, advice if names and are_met else "")
