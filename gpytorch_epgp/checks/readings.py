"""The checks of a model against its measurements."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy.special import bdtr, gammaincc
from torch import Tensor

from .. import categories
from ..kernels.composite import solution_kernels
from ..observations.measurements import Observations
from .extrapolation import RUNAWAY
from .held_out import BLOCK_ROWS, CHANCE, HeldOut, gross_values, spreads_of
from .noise_floor import noise_floor
from .plain_gp import affordable, gain_from_breaking_the_equations
from .report import Check, Finding
from .sampling import sampling_of

_LEAST_VALUES = 8  # With fewer, there is nothing to judge an output's held-out errors by.
_USELESS = 0.7  # A held-out error of this share of the data's deviation explains less than half its variance.
_LARGE_DISCREPANCY = 0.5  # Of the data's deviation. Beyond it, the equations no longer lead.
_LOW_COVERAGE = 0.8
_NEGLIGIBLE = 1e-4  # A misfit below this share of the data's deviation is not worth a warning.
_FINE_DETAIL = 1e-2  # Nor is one below this share, in outputs that the equations leave free.
_ROUNDING = 1e-7  # One below this share is rounding.
_NOISE_FACTOR = 1.5  # By how much the misfit may exceed a stated deviation.
_HIDDEN_FACTOR = 3.0  # The same for noise that the field itself has taken up.
_LARGE_PRIOR = 30.0  # Only a prior of this many times the data's size can hide a runaway field.
_TRIALS_PER_GROUP = 3  # The errors of one group move together, and count as no more than this.
_MIDPOINTS = 64  # The field's size is probed at so many places between the points.
_MISSED_CONDITION = 1e-2  # Of the data's deviation.
_GROSS_MISS = 1.0  # In the data's deviations.
GAIN_THAT_MATTERS = 1.1  # In the held-out error.
_LEAST_SPARE = 1e-3  # Where a model follows every reading, what it leaves is rounding.
READING_REMEDIES = "For offsets of sensors pass groups=, and for other smooth errors, discrepancy=True."
_NAMED_ROWS = 12
_NAMED_SHARE = 0.25  # Outliers bend the fit, so only those this large beside the worst can be named.


class ReadingChecks:
    """Those of a `FieldGP`. Each public method but `findings` is one check, or None where it does not apply.

    Args:
        stated: The noise variance of each output, if the user gave it.
        left_out: The rows that `robust=True` set aside.
        recent: So many of the last rows are new, and are checked before all others.
        was_variance: Whether the noise was given as `noise=`.

    Attributes:
        data: The measurements that are checked.
        errors, deviations: Those of their held-out predictions.
        misfits: What the model leaves of each output, as a deviation, with its freedom allowed for.
        suspects: The rows that `outliers` has named.
        has_heavy_tails: Whether some of them miss grossly, though the others' errors outweigh theirs.
    """

    def __init__(
        self,
        model: Any,
        stated: Tensor | None,
        left_out: Sequence[int] | None,
        recent: int,
        was_variance: bool,
    ) -> None:
        self.was_variance, self.names = was_variance, model.columns.names(model.outputs)
        self.model, self.stated, self.left_out, self.recent = model, stated, left_out, recent
        self.kernel, measured = solution_kernels(model.covar_module)[0], model.measured
        self.everything = measured.at_most(measured.y.numel())
        self.data = data = measured.at_most(BLOCK_ROWS, last=recent)
        groups = None if model.errors is None else model.errors.groups_of(data.numbers)
        residual = (data.y - model.reading_mean(data.x, groups).view_as(data.y)).flatten()[data.observed]

        self.spreads, self.held_out = spreads_of(model, self.everything), HeldOut(model, data)
        self.is_exact = self.everything.are_level() & (stated is None)
        by_value = None if model.errors is None else model.errors.group_numbers(data)
        self.num_groups = 0 if by_value is None else len(by_value.unique())
        self.has_groups = self.num_groups > 1
        self.errors, self.deviations = self.held_out.errors(by_value if self.has_groups else None)
        self.counts = data.outputs.bincount(minlength=len(self.spreads))
        self.rms = data.per_output(self.errors.square()).sqrt()

        # The model spreads its freedom over all the data, and not only over the part that is checked.
        leverages = (1 - self.held_out.spare_rows) * len(data.values) / len(self.everything.values)
        spare_rows = self.held_out.spare_rows if self.everything.y.numel() <= BLOCK_ROWS else 1 - leverages
        self.spare = data.per_output(spare_rows).nan_to_num(0) * self.counts
        squares = data.per_output((residual / data.scales).square()) * self.counts
        self.misfits = (squares / self.spare.clamp_min(_LEAST_SPARE)).sqrt().nan_to_num(0)
        self.suspects: list[int] = []
        self.has_heavy_tails = False

    def findings(self) -> list[Finding]:
        runs = (
            (self.walls, categories.BeyondWallWarning),
            (self.outliers, categories.OutlierWarning),
            (
                self.noise,
                categories.OverconfidenceWarning if self.stated is None else categories.StatedNoiseWarning,
            ),
            (self.pattern, categories.EquationMismatchWarning),
            (self.discrepancy, categories.EquationMismatchWarning),
            (self.held_out_error, categories.PoorPredictionWarning),
            (self.outputs, categories.IgnoredOutputWarning),
            (self.coverage, categories.OverconfidenceWarning),
            (self.gaps, categories.OverconfidenceWarning),
            (self.flatness, categories.ExtrapolationWarning),
            (self.runaway, categories.RunawayFieldWarning),
        )
        return [(check, category) for run, category in runs if (check := run()) is not None]

    def _named(self, values: Tensor, chosen: Tensor | None = None) -> str:
        """One figure for each measured output."""
        chosen = self.counts > 0 if chosen is None else chosen
        pairs = zip(self.names, values.tolist(), chosen.tolist(), strict=False)
        return ", ".join(
            f"{v:.3g}" + (f" for {name}" if len(values) > 1 else "") for name, v, keep in pairs if keep
        )

    def _remedies(self) -> str:
        fixed = [name for name in self.kernel.params if name not in self.kernel.params.learned]
        learning = f" To have a parameter found, pass learn={fixed}." if fixed else ""
        return (
            f"Check the equations, the units, and that the columns are {', '.join(self.data.columns.coords)}."
            f"{learning} A source inside the data breaks the equations too: cut it out with region=."
        )

    def walls(self) -> Check | None:
        system, points = self.kernel.system, self.everything.all_coordinates
        for axis in dict.fromkeys(wall.axis for wall in system.walls):
            places, column = [wall.position for wall in system.walls if wall.axis == axis], points[:, axis]
            margin = 1e-6 * float(column.max() - column.min())
            below, above = (
                int((column < min(places) - margin).sum()),
                int((column > max(places) + margin).sum()),
            )
            # One wall has the region on either side of it.
            if count := below + above if len(set(places)) > 1 else min(below, above):
                name = system.coords[axis]
                finding = (
                    f"{count} points lie beyond a wall: it is declared at {name} = "
                    f"{', '.join(f'{p:g}' for p in places)}, and the data reaches from "
                    f"{float(column.min()):.4g} to {float(column.max()):.4g}."
                )
                return Check(
                    "walls",
                    finding,
                    "The field there is a mirror image. Check the walls' positions and units.",
                )
        return Check("walls", "All data lies within them.") if system.walls else None

    def outliers(self) -> Check:
        if self.left_out is not None and not self.recent:
            listed = f"Left out: {row_list(self.left_out)}." if self.left_out else "None."
            return Check("outliers", listed)
        data, everything = self.data, self.everything
        misses = self.held_out.errors()[0].abs() / self.spreads[data.outputs]
        sizes = self.held_out.outliers(self.spreads) * misses
        found = data.points[sizes > _NAMED_SHARE * sizes.max()]
        is_gross = bool(sizes.max() > _GROSS_MISS)
        do_lead = bool(misses[misses > _GROSS_MISS].norm() > misses[misses <= _GROSS_MISS].norm())
        self.has_heavy_tails = is_gross and not do_lead
        if len(everything.values) > len(data.values) and (gross := gross_values(everything)).any():
            found, is_gross, do_lead = torch.cat([found, everything.points[gross]]), True, True
        self.suspects = (found // data.columns.parts).unique().tolist()
        if not self.suspects:
            return Check("outliers", "None.")
        finding = f"The other measurements contradict {row_list(self.suspects)}, counted from 0."
        if not is_gross:
            return Check("outliers", f"{finding} It is by little, and may be a sharp feature of the field.")
        if not do_lead:
            return Check("outliers", f"{finding} They make up less than half of the held-out error.")
        advice = "If these readings are right, the field has a source or an edge near them."
        return Check("outliers", finding, f"Set fill values to NaN, or pass robust=True. {advice}")

    def noise(self) -> Check | None:
        """A model must come as close to its own data as its noise says, and as the user's does."""
        used = self.model.noise.sqrt()
        stated = used if self.stated is None else self.stated.sqrt()
        squares = self.spare * (self.misfits / used).square()
        chances = torch.as_tensor(gammaincc(self.spare.cpu().numpy() / 2, squares.cpu().numpy() / 2)).to(used)
        reached = torch.where(chances < CHANCE, self.misfits.maximum(used), used)
        failed = (reached > _NOISE_FACTOR * stated + _ROUNDING * self.spreads) & (self.counts > 0)
        if self.stated is None:
            failed &= ~self.is_exact & (self.misfits > _NEGLIGIBLE * self.spreads)
            finding = (
                f"The model misses its own data by {self._named(self.misfits, failed)}, and allows for a "
                f"noise of {self._named(used, failed)}."
            )
            advice = "The error bars are too narrow. Call fit on all the data, or state the noise."
            return Check("noise", finding, advice) if failed.any() else None
        if not failed.any() and (floor := self._hidden_noise()) > _HIDDEN_FACTOR:
            finding = (
                f"The noise is stated as a deviation of {self._named(stated)}, but the data scatter by about "
                f"{self._named(floor * used)}, and the field was made rough to follow that."
            )
            return Check(
                "stated noise",
                finding,
                "Check the unit of the stated noise, or leave it out to have it learned.",
            )
        if not failed.any():
            finding = f"The misfit is {self._named(self.misfits)}, and {self._named(stated)} is stated."
            advice = (
                "noise= is a variance, and the misfit is about that number. For a deviation, pass noise_std=."
            )
            return Check("stated noise", finding, advice if self._took_deviation_for_variance(stated) else "")
        finding = (
            f"The noise is stated as a deviation of {self._named(stated, failed)}, but the fit can only "
            f"reach {self._named(reached, failed)}."
        )
        return Check(
            "stated noise",
            finding,
            f"noise= is a variance; leave it out to have it learned. {self._remedies()}",
        )

    def _hidden_noise(self) -> float:
        """The multiple of the model's noise that the data show, if held-out errors leave room for more."""
        has_room = (self.errors / self.held_out.noise).square().mean() > _HIDDEN_FACTOR**2
        return noise_floor(self.held_out.prior_root, self.held_out.values) if has_room else 1.0

    def _took_deviation_for_variance(self, stated: Tensor) -> bool:
        """Whether the misfit is far below the `stated` deviations, and near their squares."""
        is_near = (self.misfits / stated.square()).log().abs() < math.log(_NOISE_FACTOR**2)
        is_slip = is_near & (_NOISE_FACTOR * self.misfits < stated) & (self.spare >= _LEAST_VALUES)
        return self.was_variance and bool(is_slip[self.counts > 0].all())

    def pattern(self) -> Check | None:
        if self.spare.sum() < _LEAST_VALUES or not (self.misfits > _NEGLIGIBLE * self.spreads).any():
            return (
                Check("misfit", "Next to nothing is left over.")
                if self.counts.sum() >= _LEAST_VALUES
                else None
            )
        chance, axis = self.held_out.pattern(self.kernel.space.frame.unit)
        left = f"What is left over, a deviation of {self._named(self.misfits)},"
        if not (chance < CHANCE or self.has_heavy_tails):
            return Check("misfit", f"{left} looks like noise.")
        if (self.misfits <= _FINE_DETAIL * self.spreads).all() and self._are_free():
            return Check("misfit", f"{left} is finer detail than the fit holds. The equations allow it.")
        if chance < CHANCE:
            finding = f"{left} has a pattern that noise gives with a chance of {max(chance, 1e-99):.0g}."
            if axis is not None:
                finding += f" It is alike along {self.data.columns.coords[axis]}, as a sensor's offset is."
        else:
            finding = f"{left} has heavier tails than noise."
        if (gain := self._gain()) is not None:
            if gain <= GAIN_THAT_MATTERS:
                return Check(
                    "misfit", f"{finding} A field that may break the equations predicts hardly better."
                )
            finding += f" A field that may break the equations predicts {gain:.2g} times better."
        advice = READING_REMEDIES
        return Check(
            "misfit", f"The equations disagree with the data. {finding}", f"{self._remedies()} {advice}"
        )

    def _gain(self) -> float | None:
        """By how much the held-out error falls if the equations may be broken, where that can be told."""
        if (some := affordable(self.data, self.recent)) is None:
            return None
        held_out = self.held_out if some is self.data else HeldOut(self.model, some)
        return gain_from_breaking_the_equations(self.model, held_out, self.spreads)

    def _are_free(self) -> bool:
        """Whether no values of the measured outputs could contradict the equations."""
        measured = self.kernel.typical_sizes(self.data).is_read.nonzero().flatten().tolist()
        return self.kernel.general_system.leaves_free(self.kernel.output_matrix[measured, :])

    def discrepancy(self) -> Check | None:
        """A discrepancy can take up any misfit, and so would hide a wrong equation from the other checks."""
        if self.model.errors is None or not self.model.errors.has_discrepancy:
            return None
        sizes = self.model.errors.deviations("discrepancy")
        finding = (
            f"The discrepancy has a deviation of {self._named(sizes)}, and the data one of "
            f"{self._named(self.spreads)}."
        )
        if not (sizes > _LARGE_DISCREPANCY * self.spreads)[self.counts > 0].any():
            return Check("discrepancy", finding)
        advice = f"It is too large to be told from the field. Fit without it too. {self._remedies()}"
        return Check("discrepancy", finding, advice)

    def _is_useless(self) -> tuple[Tensor, Tensor]:
        """Which outputs have enough values to be judged, and which of those are not predicted."""
        judged = self.counts >= _LEAST_VALUES
        sizes = self.spreads
        if self.model.is_complex:  # An amplitude that is the same all around its source is no offset.
            sizes = sizes.fmax(self.data.per_output(self.data.values.square()).sqrt())
        return judged, judged & (self.rms > _USELESS * sizes)

    def held_out_error(self) -> Check:
        judged, useless = self._is_useless()
        finding = (
            f"With each {'group' if self.has_groups else 'measurement'} held out in turn, the error is "
            f"{self._named(self.rms)}; the data's deviation is {self._named(self.spreads)}."
        )
        if not judged.any() or not torch.equal(judged, useless):
            return Check("held-out error", finding)
        advice = f"The fit explains little. The points may be too few, or mostly noise. {self._remedies()}"
        return Check("held-out error", finding, advice)

    def outputs(self) -> Check | None:
        judged, useless = self._is_useless()
        if (self.counts > 0).sum() < 2:
            return None
        # Values that were meant as conditions count as ignored as soon as they are missed.
        is_missed = self.is_exact & (self.rms.minimum(self.misfits) > _MISSED_CONDITION * self.spreads)
        ignored = is_missed | (useless & (self.misfits > _USELESS * self.spreads) & (judged & ~useless).any())
        if not ignored.any():
            return Check("outputs", "All are fitted.")
        names = ", ".join(name for name, flag in zip(self.names, ignored.tolist(), strict=False) if flag)
        finding = (
            f"The output {names} is written off as noise: the fit misses by "
            f"{self._named(self.misfits, ignored)}, where a typical value is "
            f"{self._named(self.spreads, ignored)}."
        )
        return Check(
            "outputs", finding, "Check its unit, its sign and its column, or state its noise with noise=."
        )

    def _covered(self, errors: Tensor, deviations: Tensor) -> float:
        """The share of held-out `errors` inside their 95% intervals."""
        is_inside = errors.abs() <= 1.96 * deviations + _ROUNDING * self.spreads[self.data.outputs]
        return float(is_inside.double().mean())

    def coverage(self) -> Check:
        count, share = len(self.errors), self._covered(self.errors, self.deviations)
        trials = min(_TRIALS_PER_GROUP * self.num_groups, count) if self.has_groups else count
        finding = f"{share:.0%} of {count} held-out measurements lie inside their 95% intervals."
        if share >= _LOW_COVERAGE or bdtr(math.ceil(share * trials), trials, 0.95) > CHANCE:
            return Check("coverage", finding)
        return Check("coverage", finding, f"The error bars are too narrow. {self._remedies()}")

    def gaps(self) -> Check | None:
        """Between fixed sensors or lines, a reading has no close neighbour to be predicted from."""
        if self.has_groups or (sampling := sampling_of(self.data, self.kernel)).groups is None:
            return None
        errors, deviations = self.held_out.errors(sampling.groups)
        share = self._covered(errors, deviations)
        finding = (
            f"With each {sampling.name} held out in turn, the error is "
            f"{self._named(self.data.per_output(errors.square()).sqrt())}, and {share:.0%} of the "
            "measurements lie inside their 95% intervals."
        )
        scores = sampling.groups.bincount((errors / deviations).square()) / sampling.groups.bincount()
        middle = self.data.sites[sampling.groups == scores.argmax()].mean(0).tolist()
        time = self.kernel.system.names.time if sampling.name == "sensor" else None
        pairs = enumerate(zip(self.data.columns.coords, middle, strict=True))
        finding += (
            f" The worst is at {', '.join(f'{n} = {v:.4g}' for axis, (n, v) in pairs if axis != time)}."
        )
        if share >= _LOW_COVERAGE or not self.held_out.excess(sampling.groups)[1] < CHANCE:
            return Check("gaps", finding)
        advice = f"The error bars are too narrow. For offsets of sensors pass groups=. {self._remedies()}"
        return Check("gaps", finding, advice)

    def flatness(self) -> Check | None:
        """No held-out reading says how well the field is carried off a plane that holds them all."""
        low, high = self.everything.all_coordinates.aminmax(dim=0)
        names = [name for name, a, b in zip(self.data.columns.coords, low, high, strict=True) if a == b]
        if not names:
            return None
        finding = (
            f"All points have the same {' and '.join(names)}. Elsewhere the field and its error bars rest on "
            "the equations alone, which no check can test there."
        )
        return Check("reach", finding)

    def runaway(self) -> Check | None:
        if (
            self.held_out.prior_variances / self.spreads[self.data.outputs].square()
        ).mean() < _LARGE_PRIOR**2:
            return None
        x, system = self.data.midpoints(_MIDPOINTS, 0), self.kernel.system
        if system.region is not None and not system.region.is_convex:
            return None
        between = Observations(x, self.model.posterior_at(x).mean.reshape(len(x), -1), self.data.columns)
        fields = [self.model.mean_module.residual(each) for each in (between, self.data)]
        inside, seen = (float((each.values / self.spreads[each.outputs]).abs().max()) for each in fields)
        if not inside > RUNAWAY * max(seen, 1):
            return None
        return Check(
            "size of the field",
            f"Between the points the field reaches {inside / max(seen, 1):.2g} times its largest reading.",
            "No smooth solution passes through the data. The equations must hold in the whole convex hull of "
            "the points: declare any notch or hole with region=, or allow more noise.",
        )


def row_list(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - _NAMED_ROWS} more" if len(rows) > _NAMED_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_NAMED_ROWS]))}{more}"
