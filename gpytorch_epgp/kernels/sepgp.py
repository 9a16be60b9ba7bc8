"""The S-EPGP kernel: learned points on each variety."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..pde import PDESystem
from ..spectral.features import Modes
from ..spectral.frame import Context
from ..spectral.measures import lattice_nodes
from ..spectral.sheet import Sheet
from .base import SolutionKernel
from .draws import assign
from .hyperparameters import add_constrained, add_prior, broadcast_value, set_constrained
from .options import frequency_count
from .placement import built_on_host

_WIDEST = 16.0  # Before any data, the spreads of the points differ by up to this factor.
# In e-folds and in radians per unit. A point that would grow or turn faster stays at the lowest spread.
_TAME_GROWTH, _TAME_TURNING = 4.0, 3 * _WIDEST


class SEPGPKernel(SolutionKernel):
    r"""The kernel of finitely many learned points on the system's varieties.

    $$k(x, x') = \operatorname{Re} \sum_m v_m\, Q_m(x) Q_m(x')^H
    e^{\langle x, z_m \rangle + \langle x', \bar z_m \rangle - 2 H(\operatorname{Re} z_m)}$$

    Here `z_m` is the point of a sheet (a variety, chart and branch) above the learned free frequencies, the
    columns of `Q_m` are the multipliers at `z_m` made orthonormal, and `H` is the supporting function of the
    domain. Learned frequencies fit a few plane waves to rounding error, but tend to be overconfident on other
    fields: there, prefer `EPGPKernel`.

    Args:
        system: The equations.
        num_frequencies: The number of points on each sheet, or a list with one number per sheet. A sheet
            without free frequencies has one point.
        complex_frequencies: Whether free frequencies have a learned real part too.
        frequency_prior: A GPyTorch prior on `frequencies`.
        variance_prior: A GPyTorch prior on `variance`.
        variance_constraint: A GPyTorch constraint on `variance`.
        seed: Seeds the starting frequencies. Default: torch's global random state.
        **options: `outputs`, `indexed`, `learn`, `charts`, `tie_branches`, `domain` and the other arguments
            of `SolutionKernel`.

    Attributes:
        frequencies: The imaginary parts of the free frequencies, (*batch, M, d), sheet after sheet. Discrete
            frequencies, between walls, are not learned.
        rates: Their real parts, or None.
        variance: v, (*batch, M).

    Example:
        >>> kernel = SEPGPKernel(systems.maxwell(), num_frequencies=16)
        >>> kernel.features(torch.rand(5, 4)).shape
        torch.Size([30, 64])
    """

    rebuilding_options = {"seed": 0}

    @built_on_host
    def __init__(
        self,
        system: PDESystem,
        num_frequencies: int | Sequence[int] = 64,
        complex_frequencies: bool = False,
        *,
        frequency_prior: Prior | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        if isinstance(num_frequencies, list | tuple):
            counts = [frequency_count(count, "num_frequencies", least=0) for count in num_frequencies]
            if len(counts) != len(self.sheets) or not any(counts):
                raise ValueError(
                    f"num_frequencies needs a count for each of {len(self.sheets)} sheets, not all zero."
                )
        else:
            counts = [frequency_count(num_frequencies, "num_frequencies")] * len(self.sheets)
        self.has_rates = bool(complex_frequencies)
        self.options["complex_frequencies"] = self.has_rates
        add_constrained(self, "variance", (0,), variance_constraint, variance_prior)
        self.resize(
            [n if sheet.dimension else min(n, 1) for n, sheet in zip(counts, self.sheets, strict=True)]
        )
        add_prior(self, "frequencies", frequency_prior)
        self.reseed(seed)
        self.set_spread(1.0 if self.options["domain"] is None else 2.0)
        self._cover_finer_scales()

    def resize(self, counts: Sequence[int]) -> None:
        """Make room for `counts` points on the sheets. Their hyperparameters are all new, and zero."""
        self.options["num_frequencies"] = [int(count) for count in counts]
        # In the state too, which would otherwise not say which sheet a point lies on.
        self.register_buffer("counts", torch.tensor(list(counts), device=self.raw_variance.device))
        shape = (*self.batch_shape, sum(counts))
        width = max(1, *(sheet.dimension for sheet in self.sheets))
        is_free = any(None in sheet.lattices for sheet, _ in self.slots())
        self.raw_variance: Tensor = nn.Parameter(self.raw_variance.new_zeros(shape))
        for name in ("raw_frequencies", "raw_rates")[: 1 + self.has_rates]:
            self.register_parameter(name, nn.Parameter(self.raw_variance.new_zeros(*shape, width), is_free))

    def slots(self) -> list[tuple[Sheet, slice]]:
        """Each sheet that has points, and where they stand along the axis M."""
        ends = list(itertools.accumulate(self.options["num_frequencies"], initial=0))
        spans = zip(self.sheets, itertools.pairwise(ends), strict=True)
        return [(sheet, slice(start, end)) for sheet, (start, end) in spans if end > start]

    @property
    def frequencies(self) -> Tensor:
        return self.raw_frequencies.double() * self._frequency_units()

    @frequencies.setter
    def frequencies(self, value: Any) -> None:
        value = broadcast_value("frequencies", value, self.raw_frequencies)
        assign(self, "raw_frequencies", value / self._frequency_units())

    @property
    def rates(self) -> Tensor | None:
        return self.raw_rates.double() * self._frequency_units() if self.has_rates else None

    def modes(self, context: Context) -> list[Modes]:
        amplitudes, found = self.variance.sqrt(), []
        for sheet, span in self.slots():
            unit = sheet.frequency_unit(context.unit)
            frequencies = sheet.allowed(self.raw_frequencies[..., span, : sheet.dimension] * unit)
            rates = None
            if self.has_rates:
                is_continuous = unit.new_tensor([lattice is None for lattice in sheet.lattices])
                rates = self.raw_rates[..., span, : sheet.dimension] * unit * is_continuous
            found.append(sheet.modes(frequencies, amplitudes[..., span], context, rates=rates))
        return found

    def reseed(self, seed: int | None = None) -> None:
        """Take a new draw for `set_spread` to scale; without a seed, from torch's global generator."""
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        self._seed = int(torch.randint(2**31, (), device="cpu", generator=generator))

    @torch.no_grad()
    def set_spread(self, spread: float) -> None:
        # The same draw at every spread lets a scan compare spreads alone.
        generator = torch.Generator().manual_seed(self._seed)
        draw = torch.randn(self.raw_frequencies.shape, generator=generator, dtype=torch.float64, device="cpu")
        self.raw_frequencies.copy_(spread * draw)
        for sheet, span in self.slots():
            lattices = [lattice for lattice in sheet.lattices if lattice is not None]
            if lattices and len(lattices) == sheet.dimension:
                unit, count = sheet.frequency_unit(self.space.frame.unit), span.stop - span.start
                lowest = lattice_nodes(
                    lattices, count * unit.new_tensor([each.spacing for each in lattices]), count
                )
                self.raw_frequencies[..., span.start : span.start + len(lowest), : sheet.dimension] = (
                    lowest / unit
                )
        if self.has_rates:
            self.raw_rates.zero_()
        set_constrained(self, "variance", 1 / self.raw_variance.shape[-1], clamp=True)

    @torch.no_grad()
    def _cover_finer_scales(self) -> None:
        """Move some points to higher frequencies, which training by small steps would be slow to reach."""
        context, factors = self.first_context(), torch.ones_like(self.variance)
        for sheet, span in self.slots():
            if None not in sheet.lattices:
                continue
            raw, unit = self.raw_frequencies[..., span, : sheet.dimension], sheet.frequency_unit(context.unit)
            own = _WIDEST ** torch.linspace(0, 1, span.stop - span.start).to(unit).square()
            exponents = sheet.points(1j * sheet.allowed(raw * own.unsqueeze(-1) * unit), context.params)
            exponents = exponents * context.unit
            is_tame = (exponents.real.abs() < _TAME_GROWTH) & (exponents.imag.abs() < _TAME_TURNING)
            factors[..., span] = torch.where(is_tame.flatten(-2).all(-1), own, 1.0)
            raw *= factors[..., span, None]
        set_constrained(self, "variance", 1 / factors / (1 / factors).sum(-1, keepdim=True), clamp=True)

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        stored = state_dict.get(prefix + "counts")
        if stored is not None and not stored.is_meta and stored.tolist() != self.options["num_frequencies"]:
            if len(stored) != len(self.sheets):
                raise RuntimeError(
                    f"The state has points on {len(stored)} sheets, but this kernel has {len(self.sheets)}. "
                    "Build it with the same system, charts and tie_branches."
                )
            self.resize(stored.tolist())
        super().before_loading(state_dict, prefix)

    def _frequency_units(self) -> Tensor:
        units = self.raw_frequencies.new_ones(self.raw_frequencies.shape[-2:], dtype=torch.float64)
        for sheet, span in self.slots():
            units[span, : sheet.dimension] = sheet.frequency_unit(self.space.frame.unit)
        return units
