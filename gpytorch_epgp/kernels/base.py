"""What the EPGP and S-EPGP kernels share."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import sympy as sp
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import LinearOperator, to_dense
from torch import Tensor

from ..bases.constants import constant_basis, constant_solutions
from ..bases.feature_map import Basis, feature_root, in_single_precision
from ..bases.scales import Sizes, bounding_box, kind_responses, natural_sizes, output_squares
from ..geometry import Layout
from ..guards import checks_together, violated
from ..internals import LoadingHooks, is_transformed, view_base
from ..linalg import LowRankOperator, low_rank_product
from ..linalg.lazy import SafeJitter, SharedFeatures, SharedRows, as_lazy
from ..observations.arrays import as_tensor
from ..observations.columns import Columns, check_resolved
from ..observations.measurements import Observations
from ..observations.profile import SCAN_ROWS, Profile, best_spread, profile_of
from ..observations.reading import read_data
from ..observations.sensor_columns import SensorColumns
from ..observations.sensors import Sensors
from ..observations.tables import as_points
from ..observations.values import as_values
from ..pde import PDESystem
from ..pde.materials import Material
from ..pde.point_sources import place_parameters
from ..spectral.features import Modes, OutOfRangeError
from ..spectral.frame import Context
from ..spectral.sheet import Sheet
from ..spectral.space import SolutionSpace, check_generic
from ..spectral.symmetry import GENERAL_WAY, ConditionError
from ..spectral.tensors import from_bits, nonzero, to_bits
from ..tables.frames import table_of
from .batches import BatchedKernel
from .hyperparameters import constrained, set_constrained
from .inducing import ALLOWED_BEFORE_POLE, ALLOWED_GROWTH, restrained_covariance, starts_with_parameter
from .options import chart_axes, domain_box, name_list, output_list
from .parameters import PDEParameters
from .placement import built_on_host
from .strategy import ExactProductKernel, SolutionStrategy, SumKernel, factors, summands

Self = TypeVar("Self", bound="SolutionKernel")


class SolutionKernel(LoadingHooks, BatchedKernel):
    """A kernel whose samples solve `system`; the base class of this package's kernels.

    For inputs (..., N, n) and (..., M, n) the covariance is (..., N * o, M * o) with o outputs,
    interleaved as `MultitaskMultivariateNormal` expects. A right-hand side belongs in `SolutionMean`.

    Args:
        system: The equations, with any conditions.
        outputs: What is observed: linear differential expressions such as "u_x + 2*v". Default: the fields.
        indexed: Whether a last input column holds an index into `outputs`. The kernel is then scalar.
        learn: The parameters of the system to learn. They are in `kernel.params`.
        charts: Which coordinates' frequencies are free and imaginary, such as ["x", "t"] or ["x y"], or
            "all". Charts are summed. Default: the one in which solutions grow least.
        tie_branches: Whether to average over each fibre, as the paper does. Waves are then even in time.
        rest_time: The time about which they are even.
        domain: One (low, high) per coordinate. Solutions that grow are scaled to size one on this box.
            Default: the box of the data given to `initialize_from_data`, and until then the origin.
        walls: The planes whose conditions to build in, as pairs such as ("x", 0.0). All other conditions
            are then left to you. Default: all conditions, or an error if that cannot be done.
        param_priors: A GPyTorch prior for any learned parameter, by name.
        param_constraints: A GPyTorch constraint for any learned parameter, by name.
        batch_shape: The batch shape of all hyperparameters.
        active_dims: The input columns to use.

    Attributes:
        system: The system as given.
        params: The system's parameters by name, as tensors.
        num_outputs: The number of outputs.
    """

    holds_any_region = False
    has_exact_forward = True  # So `as_exact` may call it directly.
    # Further options for a kernel whose state will be replaced, so that it draws no random numbers.
    rebuilding_options: dict[str, Any] = {}

    @built_on_host
    def __init__(
        self,
        system: PDESystem,
        *,
        outputs: str | Sequence[str] | None = None,
        indexed: bool = False,
        learn: str | Sequence[str] | None = None,
        charts: str | Sequence[str | Sequence[str]] | None = None,
        tie_branches: bool = False,
        rest_time: float = 0.0,
        domain: Any = None,
        walls: Sequence[tuple[str, float]] | None = None,
        param_priors: Mapping[str, Prior] | None = None,
        param_constraints: Mapping[str, Interval] | None = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(system, PDESystem):
            raise TypeError(
                f"A kernel needs a PDESystem, not {type(system).__name__}. Wrap equations in PDESystem()."
            )
        super().__init__(batch_shape=torch.Size(batch_shape), active_dims=active_dims)
        if (system.has_pieces or system.radius is not None) and not self.holds_any_region:
            raise ValueError(
                f"A {type(self).__name__} by itself cannot hold materials, slits or a radial equation. Use "
                "fit(system, ...), whose model has as_prior()."
            )
        self.system = system
        self.general_system = _with_walls(system.substitute(keep=name_list(learn)), walls)
        check_generic(self.general_system)
        self.outputs = system.fields if outputs is None else tuple(output_list(outputs))
        if not self.outputs:
            raise ValueError("outputs is empty. Leave it out to observe the fields.")
        self.output_matrix = self.general_system.operator(list(self.outputs))
        self.columns = Columns(system.coords, self.output_matrix.rows, bool(indexed))
        self.params = PDEParameters(
            system.params,
            [name for name in self.general_system.params if name in name_list(learn)],
            self.batch_shape,
            param_priors or {},
            param_constraints or {},
            list(self.general_system.params),
            place_parameters(self.general_system.point_sources, system.names),
        )
        axes = chart_axes(charts, system.coords)
        self.space = SolutionSpace(
            self.general_system, self.output_matrix, axes, tie_branches, float(rest_time)
        )
        box = None if domain is None else domain_box(domain, system.coords).cpu()
        if box is not None:
            self.space.frame.set_box(box)
        # What rebuilds this kernel, as plain data. Subclasses add their own.
        self.options: dict[str, Any] = {
            "outputs": list(self.outputs),
            "indexed": bool(indexed),
            "learn": list(self.params.learned),
            "charts": [[system.coords[a] for a in chart] for chart in axes]
            if isinstance(axes, list)
            else axes,
            "tie_branches": bool(tie_branches),
            "rest_time": float(rest_time),
            "domain": None if box is None else box.T.tolist(),
        } | ({} if walls is None else {"walls": [[name, float(position)] for name, position in walls]})

    @property
    def num_outputs(self) -> int:
        return self.columns.num_outputs

    @property
    def dtype(self) -> torch.dtype:
        # GPyTorch asks the parameters, of which a draw may leave none.
        return self.raw_variance.dtype if next(self.parameters(), None) is None else super().dtype

    @property
    def sheets(self) -> list[Sheet]:
        """The families of solutions, one per variety, chart and branch. `sheet.describe()` names one."""
        return self.space.sheets

    @property
    def variance(self) -> Tensor:
        """The weights of the kernel's terms; see each kernel for the shape."""
        return constrained(self, "variance")

    @variance.setter
    def variance(self, value: Tensor | float) -> None:
        set_constrained(self, "variance", value)

    def context(self) -> Context:
        return self.space.frame.context(self.params.stacked())

    def first_context(self) -> Context:
        """That of the first kernel in a batch: one choice of nodes serves all."""
        params = self.params.stacked().detach()
        return self.space.frame.context(params[(0,) * (params.dim() - 1)])

    def modes(self, context: Context) -> list[Modes]:
        """The finitely many solutions whose features make up the kernel."""
        raise NotImplementedError

    @checks_together()
    def features(self, x: Tensor) -> Tensor:
        """The real features Phi (..., N * outputs, F) at `x` (..., N, columns): the kernel is Phi @ Phi.T."""
        context = self.context()
        return to_dense(
            self.root(self.checked(self.points(x)), self.bases(context) + self.constants(context))
        )

    def root(self, x: Tensor, bases: Sequence[Basis]) -> Tensor | LinearOperator:
        """The features of `bases` at checked inputs."""
        return feature_root(x, bases, self.columns, self._result_dtype(x), bool(self.batch_shape))

    def bases(self, context: Context) -> list[Basis]:
        return [Basis.of(modes, context.origin) for modes in self.modes(context)]

    def bases_with_mean(self, context: Context) -> list[Basis]:
        """`bases`, with the `conditioned_mean` as one more feature if there is one."""
        return self.bases(context)

    def constants(self, context: Context) -> list[Basis]:
        """The term that `add_constants` made, if any."""
        return [self.constant_basis(context)] if hasattr(self, "constant_bits") else []

    def constant_basis(self, context: Context) -> Basis:
        readings = self.constant_outputs(context.params.unbind(-1)).real
        return constant_basis(readings * from_bits(self.constant_bits).unsqueeze(-1))

    def centre_particular_solution(self) -> None:
        """Move `SolutionMean`'s particular solution to the middle of the box, along the axes that allow it.

        Far from its origin a polynomial is mostly a homogeneous solution, which the kernel must undo.
        """
        if (axes := self.general_system.shiftable_axes()) and self.general_system.has_source:
            middle = self.space.frame.box.mean(0)
            is_moved = middle.new_tensor([axis in axes for axis in range(len(middle))])
            self.register_buffer("particular_origin_bits", to_bits(middle * is_moved))

    @property
    def particular_origin(self) -> Tensor | float:
        return from_bits(self.particular_origin_bits) if hasattr(self, "particular_origin_bits") else 0.0

    @property
    def is_conditioned(self) -> bool:
        """Whether the weights are conditioned on boundary points, which gives them a mean."""
        return False

    def conditioned_mean(self, coordinates: Tensor, index: Tensor | None = None) -> Tensor:
        """The outputs (..., N, outputs) that this adds to the particular solution; one, with an `index`."""
        raise NotImplementedError

    def shaping_parameters(self) -> list[str]:
        """The learned ones that the kernel itself depends on. The others are only in its mean."""
        system = self.general_system
        matrices = [system.matrix, self.output_matrix, *(wall.operator for wall in system.walls)]
        used = {symbol.name for matrix in matrices for symbol in matrix.free_symbols}
        return [name for name in self.params.learned if name.rpartition(".")[2] in used]

    def by_material(self, function: Callable[[Tensor, Tensor, Material | None], Tensor], x: Tensor) -> Tensor:
        """`function(x, params, material)` (..., N, outputs), with the parameters that hold at each point."""
        return function(x, self.params.stacked(), None)

    def follow_step(self, number: int) -> None:
        """Adapt to parameters that have just taken this one of a model's `param_steps`."""

    def reach_of_conditions(self) -> Layout | None:
        """The region, and the window in which conditions were imposed at points, if any were."""
        return None

    def add_constants(self, deviations: Tensor) -> None:
        """Add the constant solutions of `SolutionMean`, so that error bars allow for not knowing them."""
        self.constant_outputs: Any = constant_solutions(self.general_system, self.output_matrix)
        self.register_buffer("constant_bits", to_bits(deviations))
        self.to(self.raw_variance.device)

    @property
    def num_constants(self) -> int:
        return len(getattr(self, "constant_bits", ()))

    def points(self, x: Any) -> Tensor:
        """`x` as a tensor. The columns of a table go by name, unless `active_dims` numbers them."""
        if torch.is_tensor(x):
            return x
        if isinstance(x, Sensors):
            raise TypeError("A kernel takes points. For Sensors, wrap it in a SensorKernel.")
        is_numbered = self.active_dims is not None
        x = as_tensor(x, "x") if is_numbered else as_points(x, self.system, self.columns.indexed)
        return x.to(self.raw_variance.device)

    def checked(self, x: Tensor) -> Tensor:
        """The active columns of `x`, or an error that says what is wrong with them."""
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        x = x if self.active_dims is None else x.index_select(-1, self.active_dims)
        self.columns.check(x)
        return self._floating(x)

    def _floating(self, x: Tensor) -> Tensor:
        if x.is_floating_point():
            if x.dtype != torch.float64:
                check_resolved(self.space.frame.box, x.dtype)
            return x
        converted = x.to(self.raw_variance.dtype)
        if violated(converted.double() == x.double()):
            raise ValueError(
                f"{converted.dtype} cannot hold these whole numbers. Call .double() on the model."
            )
        return converted

    @checks_together()
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("A PDE couples its coordinates, so last_dim_is_batch is not supported.")
        self.columns.check(x1)
        if are_same(x1, x2):
            x1 = self._floating(x1)
            return self._covariance(x1, x1, diag)
        self.columns.check(x2)
        if diag and x1.shape[-2] != x2.shape[-2]:
            raise ValueError(f"diag=True pairs the inputs, but there are {x1.shape[-2]} and {x2.shape[-2]}.")
        return self._covariance(self._floating(x1), self._floating(x2), diag)

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor | LinearOperator:
        context = self.context()
        return self._low_rank(x1, x2, diag, self.bases(context) + self.constants(context))

    def _low_rank(
        self, x1: Tensor, x2: Tensor, diag: bool, bases: Sequence[Basis]
    ) -> Tensor | LinearOperator:
        if self._is_in_training_step and self._result_dtype(x1) == torch.float32:
            bases = [in_single_precision(each) for each in bases]
        left = self.root(x1, bases)
        if x1 is x2:
            return LowRankOperator(left).diagonal() if diag else LowRankOperator(left)
        right = feature_root(x2, bases, self.columns, left.dtype, bool(self.batch_shape))
        return (to_dense(left) * to_dense(right)).sum(-1) if diag else low_rank_product(left, right)

    @checks_together()
    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        x1, x2 = self.points(x1), None if x2 is None else self.points(x2)
        for x in (x1,) if x2 is None or x2 is x1 else (x1, x2):
            self.checked(x)  # Evaluation is lazy, and a mistake should be reported where it is made.
        x1 = x1.unsqueeze(-1) if x1.dim() == 1 else x1
        if diag and x2 is not None and x2.dim() > x1.dim():
            x1 = x1.expand(*torch.broadcast_shapes(x2.shape[:-2], x1.shape[:-2]), *x1.shape[-2:])
        if diag and x1.dim() - 2 < len(self.batch_shape):
            # GPyTorch would take a batch of as many diagonals as points for a full matrix.
            x1 = x1.expand(*torch.broadcast_shapes(self.batch_shape, x1.shape[:-2]), *x1.shape[-2:])
        covariance = super().__call__(x1, x2, diag=diag, **params)
        if self._is_in_training_step:
            return as_lazy(SharedRows if self.has_closed_form else SharedFeatures, covariance)
        return as_lazy(SafeJitter, covariance) if self._result_dtype(x1) == torch.float32 else covariance

    def inducing_covariance(
        self, evaluate: Callable[[], LinearOperator], x: Tensor, count: int
    ) -> LinearOperator:
        """`evaluate()`, that of the first `count` of `x`. If they are learned, strays are turned back."""
        if not starts_with_parameter(x, count) or self.columns.rows_per_input != 1:
            return evaluate()
        allowance = ALLOWED_BEFORE_POLE if self.has_closed_form else ALLOWED_GROWTH
        return restrained_covariance(evaluate, x, count, self.space.frame.box, allowance)

    @property
    def _is_in_training_step(self) -> bool:
        return self.training and torch.is_grad_enabled()

    @property
    def has_closed_form(self) -> bool:
        """Whether it is an exact integral. If not, the kernel has finite rank, and `features`."""
        return False

    def named_sub_kernels(self) -> Iterator[tuple[str, Kernel]]:
        """It has none. GPyTorch would search all its modules for them whenever `batch_shape` is read."""
        return iter(())

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.columns.rows_per_input

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        return SolutionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def __add__(self, other: Kernel) -> Kernel:
        return SumKernel(self, *summands(other))

    def __mul__(self, other: Kernel) -> Kernel:
        return ExactProductKernel(self, *factors(other))

    def _result_dtype(self, x: Tensor) -> torch.dtype:
        return torch.promote_types(x.dtype, self.raw_variance.dtype)

    def initialize_from_data(self: Self, x: Any, y: Any) -> Self:
        """Set the box, the units, the frequencies and the variances to suit measurements.

        Args:
            x: Inputs (N, columns), in the equation's own units; or `Sensors`.
            y: Targets (N,) or (N, outputs), less any mean. NaN is a missing value.

        Returns:
            The kernel itself.
        """
        is_plain = self.active_dims is not None or (table_of(x) is None and not isinstance(x, Sensors))
        if not is_plain:
            return self.initialize_from(
                read_data(self.system, x, y, self.outputs, self.columns.indexed).measured
            )
        x, y = self.points(x).to(self.raw_variance.device), as_values(y, self.outputs)
        if x.dim() > 2 or y.dim() > 2:  # One initialisation serves a whole batch.
            y = y.unsqueeze(-1) if self.columns.rows_per_input == 1 and y.shape[-1] == x.shape[-2] else y
            batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
            x, y = (t.expand(*batch, *t.shape[-2:]).flatten(0, -2) for t in (x, y))
        x = x if self.active_dims is None else x.index_select(-1, self.active_dims)
        return self.initialize_from(Observations.of(x, y, self.columns))

    def initialize_from(self: Self, data: Observations) -> Self:
        """`initialize_from_data`, for measurements that have been read."""
        data = data.to(self.raw_variance.device)
        self.scan_spread(data.at_most(SCAN_ROWS), self.adopt_units(data))
        return self

    @torch.no_grad()
    def adopt_units(self, data: Observations) -> Tensor:
        """Set the box and the field sizes from `data`, and return a typical size of each output."""
        data = data.at_most(data.y.numel())
        with self._frozen_values_kept():
            self._adopt_box(data)
        sizes = self.typical_sizes(data)
        self.space.frame.field_scale.copy_(sizes.fields)
        return sizes.readings

    def typical_sizes(self, data: Observations) -> Sizes:
        """Those that `data` suggest, on the present box."""
        squares, responses = data.per_output(data.values.square()), None
        measured = squares
        if isinstance(data.columns, SensorColumns):
            responses = kind_responses(data, self.space.frame.unit)
            natural = self.natural_sizes(torch.full_like(responses[0], math.nan))[1]
            measured = output_squares(squares, responses, natural)
        if self.system.names.is_complex and self.outputs == self.system.fields:  # Both parts share one prior.
            measured = measured.view(-1, 2).nanmean(1).repeat_interleave(2)
        fields, outputs = self.natural_sizes(measured.sqrt())
        if responses is None:
            return Sizes(fields, outputs, outputs, ~squares.isnan())
        readings = torch.where(squares > 0, squares, nonzero(responses @ outputs.square())).sqrt()
        return Sizes(fields, outputs, readings, responses.any(0))

    def natural_sizes(self, measured: Tensor) -> tuple[Tensor, Tensor]:
        """Typical sizes of the fields and of the outputs, given the outputs' RMS, or NaN where unknown."""
        symbols = [*self.system.frequencies, *map(sp.Symbol, self.params.symbolic)]
        return natural_sizes(
            self.general_system.matrix, self.output_matrix, symbols, self.sheets, self.context(), measured
        )

    def _adopt_box(self, data: Observations) -> None:
        if self.options["domain"] is None:
            self.space.frame.set_box(bounding_box(data.all_coordinates, self.system.walls))
        self.params.adopt_box(self.space.frame.box)

    @torch.no_grad()
    def scan_spread(self, data: Observations, sizes: Tensor) -> Profile:
        """Spread the frequencies as widely as the evidence prefers, and scale the variances to the data."""

        def profile_at(spread: float) -> Profile:
            with self._frozen_values_kept():
                self.set_spread(spread)
            return self.profile(data, sizes)

        spread, best = best_spread(profile_at, any(sheet.dimension for sheet in self.sheets))
        with self._frozen_values_kept():
            self.set_spread(spread)
            set_constrained(self, "variance", self.variance * best.amplitude, clamp=True)
        return best

    @torch.no_grad()
    def profile(self, data: Observations, sizes: Tensor, least_noise: float = 1e-10) -> Profile:
        """The evidence of `data` at the best overall amplitude and noise; of the first kernel in a batch."""
        try:
            covariance = data.covariance(self.forward).to_dense()
        except OutOfRangeError:
            return Profile(math.inf, 1.0, 1.0)
        return profile_of(covariance.reshape(-1, *covariance.shape[-2:])[0], data, sizes, least_noise)

    @contextmanager
    def _frozen_values_kept(self) -> Iterator[None]:
        """A hyperparameter that the user has frozen keeps its value, in the user's units."""
        names = [n for n in ("scale", "shift", "frequencies", "variance") if hasattr(self, f"raw_{n}")]
        values = {n: getattr(self, n).clone() for n in names if not getattr(self, f"raw_{n}").requires_grad}
        yield
        for name, value in values.items():
            setattr(self, name, value)

    def set_spread(self, spread: float) -> None:
        """Reset to frequencies of about `spread` radians per half of the box, and balanced variances."""
        raise NotImplementedError

    def with_outputs(self: Self, outputs: str | Sequence[str], indexed: bool = False) -> Self:
        """A copy, with the same hyperparameters, that observes other `outputs` of the same fields."""
        twin = copy.deepcopy(self)
        twin.active_dims = None
        if tuple(output_list(outputs)) == self.outputs and bool(indexed) == self.columns.indexed:
            return twin
        options: dict[str, Any] = self.options | {"outputs": outputs, "indexed": indexed}
        fresh = type(self)(self.system, **options, **self.rebuilding_options, batch_shape=self.batch_shape)
        fresh = fresh.to(self.raw_variance.device)
        fresh.space.frame = twin.space.frame
        for name in self._output_attributes:
            setattr(twin, name, getattr(fresh, name))
        if hasattr(twin, "constant_bits"):
            twin.add_constants(from_bits(twin.constant_bits))
        return twin

    def before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        if prefix + "constant_bits" in state_dict:
            self.add_constants(from_bits(state_dict[prefix + "constant_bits"]))
        elif hasattr(self, "constant_bits") and prefix + "raw_variance" in state_dict:
            del self.constant_bits, self.constant_outputs
        if (origin := state_dict.get(prefix + "particular_origin_bits")) is not None:
            self.register_buffer("particular_origin_bits", origin.to(self.raw_variance.device, copy=True))
        elif hasattr(self, "particular_origin_bits") and prefix + "raw_variance" in state_dict:
            del self.particular_origin_bits

    _output_attributes: tuple[str, ...] = ("outputs", "output_matrix", "columns", "space", "options")


def _with_walls(system: PDESystem, walls: Sequence[tuple[str, float]] | None) -> PDESystem:
    if walls is None:
        if not system.has_only_walls:
            built_in = {flat.number for flat in system.built_in if flat.is_whole}
            texts = [each.text for k, each in enumerate(system.conditions) if k not in built_in]
            raise ConditionError(
                f"A kernel by itself meets only homogeneous conditions on flat walls, and not {texts[0]!r}. "
                f"{GENERAL_WAY}"
            )
        return system
    planes = [
        (system.coords.index(name), float(position)) for name, position in walls if name in system.coords
    ]
    if len((relaxed := system.relaxed(planes)).walls) < len(walls):
        known = [(system.coords[wall.axis], wall.position) for wall in system.relaxed(None).walls]
        raise ValueError(f"walls must be among the planes with conditions that can be exact, {known}.")
    return relaxed


def are_same(x1: Tensor, x2: Tensor) -> bool:
    """Whether `x1` can stand in for `x2`, also in gradients."""
    if x1 is x2:
        return True
    if x1.shape != x2.shape or x1.is_meta or is_transformed():
        return False
    if x1.requires_grad or x2.requires_grad:
        is_same_view = x1.data_ptr() == x2.data_ptr() and x1.stride() == x2.stride()
        base = view_base(x1)
        return is_same_view and base is not None and base is view_base(x2) and base.requires_grad
    return torch.equal(x1, x2)
