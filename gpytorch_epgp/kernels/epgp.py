"""The EPGP kernel: a Gaussian measure on each variety."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from linear_operator import LinearOperator
from torch import Tensor, nn

from ..bases.feature_map import STREAMING_SIZE
from ..internals import is_transformed
from ..linalg import ExactDenseOperator, StreamedDense
from ..pde import PDESystem
from ..spectral.features import Modes
from ..spectral.frame import Context
from ..spectral.quadrature import Quadrature, default_count
from ..spectral.tensors import nonzero
from .base import SolutionKernel
from .draws import assign
from .hyperparameters import add_constrained, add_prior, broadcast_value, constrained, set_constrained
from .integrals import Integrals
from .options import frequency_count
from .placement import built_on_host


class EPGPKernel(SolutionKernel):
    r"""The kernel of a Gaussian measure on the system's varieties.

    $$k(x, x') = \operatorname{Re} \sum_{b, g} v_{bg}\, E_w\big[D_g(x, z_b) D_g(x', z_b)^H
    e^{\langle x, z_b \rangle + \langle x', \bar z_b \rangle - 2 H(\operatorname{Re} z_b)}\big],
    \quad w \sim N(\text{shift}_b, \operatorname{diag}\,\text{scale}_b^2)$$

    Here `b` runs over the sheets (varieties, charts and branches), `z_b` is the point above the free
    frequencies `iw`, `D_g` are the multipliers, and `H` is the supporting function of the domain. The
    integral is in closed form for Gaussian moments, the 3-D light cone and spheres, and otherwise a sum over
    frozen points. Use `SEPGPKernel` for fields that are a few plane waves.

    Args:
        system: The equations.
        num_frequencies: Frozen points per sheet. Giving it rules out the closed form, so that the kernel
            has low rank. Between walls it limits the discrete frequencies.
        scale: The starting deviation of the frequencies, an inverse length.
        shift: True, or a starting value, to learn the mean of the frequencies.
        learn_tails: Whether to learn how the measure falls off, as exp(-a ((1 + r^2)^q - 1) / 2q)
            at r deviations, from the Gaussian a = q = 1. It rules out the closed form.
        scale_prior: A GPyTorch prior on `scale`.
        scale_constraint: A GPyTorch constraint on `scale`.
        shift_prior: A GPyTorch prior on `shift`.
        variance_prior: A GPyTorch prior on `variance`.
        variance_constraint: A GPyTorch constraint on `variance`.
        **options: `outputs`, `indexed`, `learn`, `charts`, `tie_branches`, `domain` and the other arguments
            of `SolutionKernel`.

    Attributes:
        scale: (*batch, sheets, free frequencies).
        shift: The same shape, or None.
        variance: v, (*batch, sheets, multipliers).

    Example:
        >>> kernel = EPGPKernel(systems.heat(1), scale=2.0)
        >>> kernel(torch.rand(5, 2)).shape
        torch.Size([5, 5])
    """

    _output_attributes = (*SolutionKernel._output_attributes, "integrals")

    @built_on_host
    def __init__(
        self,
        system: PDESystem,
        num_frequencies: int | None = None,
        *,
        scale: Any = None,
        shift: Any = False,
        learn_tails: bool = False,
        scale_prior: Prior | None = None,
        scale_constraint: Interval | None = None,
        shift_prior: Prior | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        self.has_shift = shift is not False and shift is not None
        if shift_prior is not None and not self.has_shift:
            raise ValueError("shift_prior needs a shift to act on. Pass shift=True.")
        self.integrals = None
        self.has_tails = bool(learn_tails)
        if num_frequencies is not None:
            num_frequencies = frequency_count(num_frequencies, "num_frequencies")
        elif not self.has_tails:
            round_measures = not self.has_shift and self.options["charts"] is None
            self.integrals = Integrals.of(self.space, self.columns, self.params.learned, round_measures)
        self.options |= {
            "num_frequencies": num_frequencies,
            "shift": self.has_shift,
            "learn_tails": self.has_tails,
        }
        if self.integrals is not None:
            self.space.keep(self.integrals.sheets)
        self.quadratures = nn.ModuleList(
            Quadrature(sheet, num_frequencies or default_count(sheet), symmetric=not self.has_shift)
            for sheet in (self.sheets if self.integrals is None else [])
        )

        shape = (*self.batch_shape, len(self.sheets))
        generators = max(sheet.table.num_generators for sheet in self.sheets)
        add_constrained(self, "variance", (*shape, generators), variance_constraint, variance_prior)
        set_constrained(self, "variance", 1.0, clamp=True)
        shape = (*shape, max(1, *(sheet.dimension for sheet in self.sheets)))
        add_constrained(self, "scale", shape, scale_constraint, scale_prior)
        set_constrained(
            self, "scale", self._lattice_scale().clamp_min(1.0) if scale is None else scale, scale is None
        )
        measures = self.integrals.forms if self.integrals is not None else []
        if not any(form.uses_scale for form in measures) and (
            measures or not any(s.dimension for s in self.sheets)
        ):
            self.raw_scale.requires_grad_(False)
        if self.has_tails:
            self.register_parameter("raw_tails", nn.Parameter(torch.zeros(*shape[:-1], 2)))
        if self.has_shift:
            self.register_parameter("raw_shift", nn.Parameter(torch.zeros(shape)))
            add_prior(self, "shift", shift_prior)
            self.shift = 0.0 if shift is True else shift

    @property
    def has_closed_form(self) -> bool:
        return self.integrals is not None

    @property
    def scale(self) -> Tensor:
        return constrained(self, "scale")

    @scale.setter
    def scale(self, value: Any) -> None:
        set_constrained(self, "scale", value)

    @property
    def shift(self) -> Tensor | None:
        return self.raw_shift.double() * self._frequency_units() if self.has_shift else None

    @shift.setter
    def shift(self, value: Any) -> None:
        if not self.has_shift:
            raise ValueError("This kernel has no shift. Build it with shift=True.")
        assign(self, "raw_shift", broadcast_value("shift", value, self.raw_shift) / self._frequency_units())

    def modes(self, context: Context, count: int | None = None) -> list[Modes]:
        """The frozen solutions. A closed form has none, and is approximated with `count` per sheet."""
        if self.integrals is not None and count is None:
            raise ValueError(
                "This kernel has a closed form, of infinite rank. Pass num_frequencies= to get features."
            )
        scale, shift, deviations = self.scale, self.shift, self.variance.sqrt()
        found = []
        for k, sheet in enumerate(self.sheets):
            own_scale = scale[..., k, : sheet.dimension]
            own_shift = None if shift is None else shift[..., k, : sheet.dimension]
            if self.integrals is None or count is None:
                tails = self.raw_tails[..., k, :].double().exp() if self.has_tails else None
                nodes = self.quadratures[k](own_scale, own_shift, tails)
            else:
                nodes = self.integrals.forms[k].quadrature(count, own_scale, context)
                nodes = nodes or Quadrature(sheet, count, shift is None).to(scale.device)(
                    own_scale, own_shift
                )
            weights = deviations[..., k, : sheet.table.num_generators]
            found.append(sheet.modes(nodes[0], (nodes[1] / 2).exp(), context, weights=weights))
        return found

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor | LinearOperator:
        if self.integrals is None:
            return super()._covariance(x1, x2, diag)
        context = self.context()
        integral, constants = self._integral(x1, x2, diag, context), self.constants(context)
        return integral + self._low_rank(x1, x2, diag, constants) if constants else integral

    def _integral(self, x1: Tensor, x2: Tensor, diag: bool, context: Context) -> Tensor | LinearOperator:
        assert self.integrals is not None
        dtype, scale, shift, rows = (
            self._result_dtype(x1),
            self.scale,
            self.shift,
            self.columns.rows_per_input,
        )
        x1, x2 = (x1.to(dtype),) * 2 if x1 is x2 else (x1.to(dtype), x2.to(dtype))
        tensors = (scale, scale[..., :0] if shift is None else shift, self.variance, *context)
        is_batched = bool(self.batch_shape) or x1.dim() > 2 or x2.dim() > 2
        can_stream = not (diag or is_batched or is_transformed())
        if can_stream and len(x1) * len(x2) * rows**2 > STREAMING_SIZE // 4:
            return StreamedDense(x1, x2, *tensors, evaluate=self.integrals, num_outputs=rows)
        covariance = self.integrals(x1, x2, diag, *tensors)
        return covariance if diag else ExactDenseOperator(covariance)

    @torch.no_grad()
    def set_spread(self, spread: float) -> None:
        set_constrained(
            self, "scale", (spread * self._frequency_units()).maximum(self._lattice_scale() / 4), True
        )
        if self.has_shift:
            self.shift = 0.0
        if self.has_tails:
            self.raw_tails.zero_()
        context, scale = self.context(), self.scale
        variance = torch.ones_like(self.variance)
        for k, sheet in enumerate(self.sheets):
            rule = Quadrature(sheet, 24, symmetric=False).to(scale.device)
            frequencies, log_weights = rule(scale[..., k, : sheet.dimension], None)
            table = sheet.table(sheet.points(1j * frequencies, context.params)[..., :1, :], context)
            power = (table.abs().square() * sheet.table.metric(context)).sum((-4, -3, -2)).nan_to_num(0, 0)
            power = (power * log_weights.exp().unsqueeze(-1)).sum(-2)
            variance[..., k, : power.shape[-1]] = 1 / nonzero(power)
        set_constrained(self, "variance", variance, clamp=True)

    def _frequency_units(self) -> Tensor:
        """(sheets, free frequencies), with ones where a sheet has fewer."""
        unit, width = self.space.frame.unit, self.raw_scale.shape[-1]
        rows = [sheet.frequency_unit(unit) for sheet in self.sheets]
        return torch.stack([nn.functional.pad(row, (0, width - len(row)), value=1.0) for row in rows])

    def _lattice_scale(self) -> Tensor:
        """A scale that takes in the first few discrete frequencies; zero for continuous ones."""
        scale = self.raw_scale.new_zeros(self.raw_scale.shape[-2:], dtype=torch.float64)
        for k, sheet in enumerate(self.sheets):
            for axis, lattice in enumerate(sheet.lattices):
                scale[k, axis] = 0.0 if lattice is None else 2 * lattice.spacing
        return scale
