"""The kernel of a learned measure over all sheets and scales."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sympy as sp
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..bases.families import Exponentials, Extent, Family
from ..bases.feature_map import Basis, is_node_major
from ..bases.sampler import Lines, Pool, Sampler, sector_numbers
from ..geometry import open_sides
from ..observations.measurements import Observations
from ..pde import PDESystem
from ..spectral.density import CoefficientPrior, Density
from ..spectral.features import Modes
from ..spectral.frame import Context
from ..spectral.lengths import axis_powers, natural_lengths
from ..spectral.tensors import from_bits, resize_buffers, to_bits
from .base import SolutionKernel
from .draws import assign
from .hyperparameters import add_constrained, add_prior, set_constrained
from .measure_prior import MeasurePrior
from .options import frequency_count
from .placement import built_on_host

_REFERENCE_RADIUS = 4.0  # In radians per natural length: about one wavelength across the box.
_FEATURES_PER_ROW, _FEATURES = 8, (300, 2048)  # For training by gradients, which draws only once.
_RAW_UNIT = 0.125  # Many coefficients act on each variance, and Adam would move them all by its full step.
_DRAWING_NOISE = 1e-6  # The relative noise variance that such a draw is fine enough for.
_LAST_EXPONENT = 40.0  # A variance that has fallen by so many e-folds is none.
_NODE_BUFFERS = (
    "node_families",
    "node_groups",
    "node_bits",
    "exponent_bits",
    "growth_bits",
    "log_weight_bits",
    "excess_bits",
)


class MeasureKernel(SolutionKernel):
    r"""The kernel of a learned measure over all sheets and scales, which `fit` trains.

    $$k(x, x') = v \sum_m e^{s_m(\theta)}\, \phi_m(x) \phi_m(x')^T$$

    Here $\phi_m$ holds the real solutions at a frozen node, such as a point of a sheet. Its log variance
    $s_m$ is a smooth function of the node's exponent: a power law with a bump at each octave, terms in the
    direction, a tail that is exponential, Gaussian or between, and a margin around the box. The prior of the
    coefficients $\theta$ is registered. The kernel has low rank, and `features`.

    Args:
        system: The equations.
        num_frequencies: The most nodes per sheet, on average. Default: as many as the data can use.
        families: The kinds of basis functions, by name: subclasses of `bases.families.Family`.
        spread: Where the starting measure falls off, in radians per half of the domain. Without one, inputs
            are taken to lie between -1 and 1, and times between 0 and 1. With None there are no nodes until
            `initialize_from_data` or `load_state_dict`.
        variance_prior: A GPyTorch prior on `variance`.
        variance_constraint: A GPyTorch constraint on `variance`.
        **options: `outputs`, `indexed`, `learn`, `charts`, `tie_branches`, `domain` and the other arguments
            of `SolutionKernel`. `charts` is "all" unless you give it or tie the branches.

    Attributes:
        coefficients: theta, (*batch, sectors, K). The parameter behind it is `raw_coefficients`.
        variance: v, (*batch, 1).

    Example:
        >>> x = torch.rand(30, 2)
        >>> kernel = MeasureKernel(systems.heat(1)).initialize_from_data(x, x[:, 0].sin() * (-x[:, 1]).exp())
        >>> kernel(torch.rand(5, 2)).shape
        torch.Size([5, 5])
    """

    node_families: Tensor
    node_groups: Tensor  # Each node's sector. Stored states use this name.
    node_bits: Tensor
    exponent_bits: Tensor
    growth_bits: Tensor
    log_weight_bits: Tensor
    excess_bits: Tensor
    reference_bits: Tensor
    _output_weights: Tensor | None = None
    _output_attributes = (*SolutionKernel._output_attributes, "families")

    @built_on_host
    def __init__(
        self,
        system: PDESystem,
        num_frequencies: int | None = None,
        *,
        families: Sequence[str] = ("Exponentials", "AtRest"),
        spread: float | None = 2.0,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        **options: Any,
    ) -> None:
        options.setdefault("charts", None if options.get("tie_branches") else "all")
        super().__init__(system, **options)
        if num_frequencies is not None:
            num_frequencies = frequency_count(num_frequencies, "num_frequencies")
        if isinstance(families, str) or not set(families) <= set(Family.kinds):
            raise ValueError(f"families must be a list out of {sorted(Family.kinds)}, not {families!r}.")
        self.options |= {"num_frequencies": num_frequencies, "families": list(families)}
        families_found = [each for name in families for each in Family.kinds[name].of(self)]
        self.families: Any = nn.ModuleList(families_found)
        if not self.families:
            raise ValueError(f"The families {list(families)} hold no solution of this system.")
        add_constrained(self, "variance", (*self.batch_shape, 1), variance_constraint, variance_prior)
        set_constrained(self, "variance", 1.0, clamp=True)
        rows, columns = (
            2 + max(map(max, sector_numbers(families_found))),
            CoefficientPrior.size(len(system.coords)),
        )
        self.raw_coefficients = nn.Parameter(torch.zeros(*self.batch_shape, rows, columns))
        add_prior(self, "offsets", MeasurePrior(len(system.coords)))
        for name in _NODE_BUFFERS:
            self.register_buffer(name, torch.zeros(0, dtype=torch.long))
        self.register_buffer("reference_bits", to_bits(_REFERENCE_RADIUS))
        self._rows, self._distinct = 100, 30  # Of the data, and of its best sampled coordinate.
        self._counts = [0] * len(families_found)
        if spread is not None:
            if not 0 < spread < math.inf:
                raise ValueError(f"spread must be a positive number or None, not {spread!r}.")
            if self.options["domain"] is None and not self.general_system.conditions:
                self._assume_unit_box()
            self.set_spread(spread)

    def _assume_unit_box(self) -> None:
        """Growing solutions are scaled to the box. Without one they would be huge at any data."""
        box = self.space.frame.box
        box[0], box[1] = -1.0, 1.0
        if (time := self.system.names.time) is not None:
            box[0, time] = 0.0

    @property
    def offsets(self) -> Tensor:
        """The coefficients less their prior mean, as a shared row and then one for each sector."""
        return _RAW_UNIT * self.raw_coefficients.double()

    @offsets.setter
    def offsets(self, value: Tensor) -> None:
        assign(self, "raw_coefficients", value / _RAW_UNIT)

    @property
    def coefficients(self) -> Tensor:
        """(*batch, sectors, K), as `spectral.density` defines them."""
        raw = self.offsets
        return CoefficientPrior(len(self.system.coords), raw).coefficients(raw)

    @property
    def excess_variances(self) -> Tensor | None:
        """By how much (F,) each feature's variance may exceed the learned one, as a share of it."""
        if not self.excess_bits.numel():
            return None
        by_node = self.columns.rows_per_input > 1 and is_node_major(self.dictionary(), self.columns)
        shares = [from_bits(self.excess_bits)[span].expand(each.width, -1) for each, _, span in self.drawn()]
        shares = [(each.T if by_node else each).flatten() for each in shares]
        return nn.functional.pad(torch.cat(shares), (0, self.num_constants))

    def set_excess(self, shares: Tensor) -> None:
        """Set `excess_variances`, one for each node."""
        self.excess_bits = to_bits(shares)

    def scale_variances(self, log_factors: Tensor) -> None:
        """Multiply the variance of each node by a factor of its own, until the next draw."""
        self.log_weight_bits = to_bits(from_bits(self.log_weight_bits) + log_factors)

    def density(self) -> Density:
        """The log variances of the nodes, as a function of the coefficients."""
        exponents, reference = (
            torch.view_as_complex(from_bits(self.exponent_bits)),
            from_bits(self.reference_bits),
        )
        return Density(
            exponents,
            from_bits(self.growth_bits),
            self.node_groups,
            from_bits(self.log_weight_bits),
            reference,
        )

    def drawn(self) -> list[tuple[Family, Tensor, slice]]:
        """Each family that has nodes, those nodes, and where they stand among all."""
        if not any(self._counts):
            raise ValueError("This kernel has no nodes yet. Call initialize_from_data, or load a state.")
        ends, nodes = list(itertools.accumulate(self._counts)), from_bits(self.node_bits)
        spans = zip(self.families, map(slice, [0, *ends], ends), strict=False)
        return [(each, nodes[span, : each.dimension], span) for each, span in spans if span.stop > span.start]

    def bases(self, context: Context) -> list[Basis]:
        return [family.basis(nodes, amplitudes, context) for family, nodes, amplitudes in self._terms()]

    def dictionary(self, blocks: slice = slice(None)) -> list[Basis]:
        """Each family's solutions at unit variance, and then any constants; or only these `blocks`."""
        context = self.space.frame.context(self.params.stacked())
        return [make(context) for make in self._blocks()[blocks]]

    @property
    def dictionary_size(self) -> int:
        """The number of features in the `dictionary`."""
        return sum(family.width * len(nodes) for family, nodes, _ in self.drawn()) + self.num_constants

    def _blocks(self) -> list[Callable[[Context], Basis]]:
        blocks: list[Callable[[Context], Basis]] = [
            partial(family.basis, nodes, nodes.new_ones(len(nodes))) for family, nodes, _ in self.drawn()
        ]
        return blocks + [self.constant_basis] * bool(self.num_constants)

    def modes(self, context: Context) -> list[Modes]:
        """The exponentials among the kernel's solutions."""
        return [
            each.modes(nodes, sizes, context)
            for each, nodes, sizes in self._terms()
            if isinstance(each, Exponentials)
        ]

    def _terms(self) -> list[tuple[Any, Tensor, Tensor]]:
        drawn = self.drawn()
        amplitudes = (self.density()(self.coefficients) / 2).exp() * self.variance.sqrt()
        return [(family, nodes, amplitudes[..., span]) for family, nodes, span in drawn]

    def adopt_units(self, data: Observations) -> Tensor:
        sizes = super().adopt_units(data)
        _, outputs, _, is_read = self.typical_sizes(data)
        sees_fields = self.outputs == self.system.fields and bool(is_read.all())
        self._output_weights = None if sees_fields else is_read / outputs
        return sizes

    def _adopt_box(self, data: Observations) -> None:
        super()._adopt_box(data)
        self.adopt_lengths()
        self._rows = len(data.values)
        self._distinct = max(30, *(len(column.unique()) for column in data.at_most(4000).coordinates.T))

    def adopt_lengths(self) -> None:
        """Measure the box in the lengths that the equations see alike."""
        lengths, unit = self._lengths(), self.space.frame.unit
        unit.copy_(torch.where(lengths > 0, lengths, unit))

    def set_spread(self, spread: float) -> None:
        if self.raw_coefficients.requires_grad or not any(self._counts):
            most = min(max(_FEATURES_PER_ROW * self._rows, _FEATURES[0]), _FEATURES[1])
            self.draw(self.sampler(spread), most, self._rows, _DRAWING_NOISE)

    @torch.no_grad()
    def sampler(self, spread: float, seed: int = 0, power: float | None = None) -> Sampler:
        """Reset to a measure that falls as exp(-(radius / spread)^power), and return a source of nodes."""
        # The highest radius is twice Nyquist's limit along the best sampled axis, or else the measure's end.
        radius = math.pi * self._distinct if power is None else spread * _LAST_EXPONENT ** (1 / power)
        is_open = torch.as_tensor(open_sides(self.general_system), device=self.raw_variance.device)
        is_open = torch.where(self.space.frame.is_mirrored, is_open.any(0), is_open)
        box = self.space.frame.box
        weights = None if self._output_weights is None else self._output_weights.to(box)
        context = self.first_context()
        extent = Extent(box, self._lengths(), axis_powers(self.sheets), radius, is_open, weights, context)
        sampler = Sampler(self.families, extent, context, seed)
        least = sampler.pilot.exponents.abs().square().sum(-1).min().sqrt()
        from_bits(self.reference_bits).copy_(least.clamp_min(_REFERENCE_RADIUS))
        self.offsets = self.starting_offsets(spread, power)
        if self.raw_variance.requires_grad:
            set_constrained(self, "variance", 1.0, clamp=True)
        sampler.normalise(self._log_variances)
        return sampler

    @torch.no_grad()
    def draw(
        self,
        sampler: Sampler,
        most_features: float,
        rows: int,
        noise: float,
        oversampling: float = 1.0,
        lines: Sequence[Lines] = (),
    ) -> Tensor:
        """Draw nodes for the present measure, as many as `rows` measurements of variance `noise` can use.

        Returns which of the nodes (M,) are `lines`.
        """
        if self.options["num_frequencies"]:
            most_features = self.options["num_frequencies"] * len(self.sheets) * float(sampler.widths.mean())
        variance = float(self.variance.flatten()[0])
        pool = sampler.draw(self._log_variances, most_features, rows, noise / variance, oversampling)
        pool = sampler.with_lines(pool, lines, self._log_variances) if lines else pool
        self.node_families, self.node_groups, self.excess_bits = (
            pool.families,
            pool.sectors,
            pool.sectors[:0].clone(),
        )
        self.node_bits, self.log_weight_bits = to_bits(pool.nodes), to_bits(pool.log_weights)
        self._counts = pool.families.bincount(minlength=len(self.families)).tolist()
        self.growth_bits = to_bits(pool.growths)
        self.exponent_bits = to_bits(torch.view_as_real(pool.exponents))
        return pool.cells == 0

    def starting_offsets(self, spread: float, power: float | None) -> Tensor:
        offsets = torch.zeros_like(self.offsets)
        offsets[..., 0, :] = CoefficientPrior(len(self.system.coords), offsets).start(
            spread, _REFERENCE_RADIUS, power
        )
        return offsets

    def _log_variances(self, pool: Pool) -> Tensor:
        density = Density(
            pool.exponents, pool.growths, pool.sectors, pool.log_weights, from_bits(self.reference_bits)
        )
        return density(self.coefficients[(0,) * len(self.batch_shape)])

    def _lengths(self) -> Tensor:
        frame, names = self.space.frame, map(sp.Symbol, self.params.symbolic)
        values = dict(zip(names, self.first_context().params.tolist(), strict=True))
        return natural_lengths(self.sheets, (frame.box[1] - frame.box[0]) / 2, frame.unit, values)

    def with_outputs(self, outputs: str | Sequence[str], indexed: bool = False) -> MeasureKernel:
        twin = super().with_outputs(outputs, indexed)
        twin._output_weights = None
        twin.families.to(self.raw_variance).load_state_dict(self.families.state_dict())
        return twin

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        resize_buffers(self, _NODE_BUFFERS, state_dict, prefix)
        super().before_loading(state_dict, prefix)

    def after_loading(self) -> None:
        self._counts = self.node_families.bincount(minlength=len(self.families)).tolist()
