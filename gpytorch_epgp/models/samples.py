"""Samples of a Gaussian process as functions, which can be evaluated and differentiated anywhere."""

from __future__ import annotations

import copy
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.variational import VariationalStrategy
from linear_operator import to_dense
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from ..bases.feature_map import STREAMING_SIZE, Basis, is_node_major
from ..bases.sums import weighted_sum
from ..internals import is_transformed, memoised
from ..kernels import EPGPKernel, SensorKernel, SolutionKernel, SolutionMean
from ..kernels.composite import scaled_terms
from ..kernels.options import positive_count
from ..linalg import ExactPredictionStrategy, LowRankOperator, as_exact
from ..linalg.prediction import lazy_kernels
from ..linalg.weighted import summed_rows
from ..observations.reading import output_names
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_reading import sensor_rows
from ..observations.sensors import Sensors
from ..observations.tables import PointReader
from ..spectral.lattice import lattice_of
from .maps import MANY_POINTS


class FunctionSamples(nn.Module):
    """The functions f(x) = m(x) + Phi(x) w + k(x, Z) a that `sample_prior` and `sample_posterior` return.

    Inputs are those of the kernel, (..., N, columns). Values are (num_samples, ..., N, outputs), without the
    first axis if `num_samples` was None, and without the last for a scalar kernel. They are in float64.
    For `Sensors` they are (num_samples, N), with a last axis of two parts if those are complex.
    """

    weights: Tensor
    centres: Tensor | None
    coefficients: Tensor | None
    centre_columns: SensorColumns | None = None  # If Z are sensors.

    def __init__(
        self, kernel: Kernel, mean: nn.Module, num_samples: int | None, num_frequencies: int
    ) -> None:
        super().__init__()
        self.kernel, self.mean, self.num_samples = kernel, mean, num_samples
        self.count = 1 if num_samples is None else positive_count(num_samples, "num_samples")
        self.num_frequencies = positive_count(num_frequencies, "num_frequencies")
        terms = [term for _, term in scaled_terms(kernel)]
        self.is_finite = not any(term.has_closed_form for term in terms)
        self.rows_per_input = terms[0].columns.rows_per_input
        for name in ("weights", "centres", "coefficients"):
            self.register_buffer(name, None)

    def forward(self, x: Any) -> Tensor:
        if isinstance(x, Sensors):
            return self._read_by(x)
        x = scaled_terms(self.kernel)[0][1].points(x)
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.dtype == torch.float32:
            scaled_terms(self.kernel)[0][1].checked(x)
        x = x if x.is_complex() else x.to(self.weights)
        values = self.centred(x).movedim(-1, 0)
        if self.rows_per_input > 1:
            values = values.unflatten(-1, (x.shape[-2], self.rows_per_input))
        values = values + self.mean(x)
        return values[0] if self.num_samples is None else values

    def _read_by(self, sensors: Sensors) -> Tensor:
        kernel = scaled_terms(self.kernel)[0][1]
        names = output_names(kernel.system, kernel.outputs)
        x, columns = sensor_rows(sensors, PointReader(kernel.system), names, kernel.columns)
        values = columns.readings(self.forward, x.to(self.weights))
        return values if columns.parts == 1 else values.unflatten(-1, (-1, 2))

    def centred_at_centres(self, centres: Tensor) -> Tensor:
        """`centred`, as the inputs that the samples are conditioned on read them."""
        if self.centre_columns is None:
            return self.centred(centres)
        points, weights = self.centre_columns.terms(centres)
        return to_dense(summed_rows(self.centred(points), weights))

    def _with_centres(self, x: Tensor) -> Tensor:
        """k(x, Z)."""
        assert self.centres is not None
        if (columns := self.centre_columns) is None:
            return as_exact(self.kernel(x, self.centres)).to_dense()
        return columns.covariance(self.kernel, columns.at_points(x), self.centres).to_dense()

    def centred(self, x: Tensor) -> Tensor:
        """The samples less their mean: (..., rows, samples)."""
        if (summed := self._on_grid(x)) is not None:
            return summed
        # Pieces too small to be streamed can be differentiated to any order.
        width = self.weights.shape[-2] + (0 if self.coefficients is None else 4 * self.coefficients.shape[-2])
        pieces = []
        for piece in x.split(max(1, STREAMING_SIZE // (width * self.rows_per_input)), -2):
            values = self.features(piece) @ self.weights
            if self.coefficients is not None:
                values = values + self._with_centres(piece) @ self.coefficients
            pieces.append(values)
        return torch.cat(pieces, -2)

    def _on_grid(self, x: Tensor) -> Tensor | None:
        """`centred` by the quick way, if the inputs are a large grid of points that needs no gradient."""
        kernel = self.kernel
        if not isinstance(kernel, SolutionKernel) or not self.is_finite or self.coefficients is not None:
            return None
        if kernel.columns.indexed or kernel.active_dims is not None or x.requires_grad or is_transformed():
            return None
        if x.dim() != 2 or self.weights.dim() != 2 or len(x) < MANY_POINTS:
            return None
        if (lattice := lattice_of(kernel.checked(x))) is None:
            return None
        bases = self.bases(kernel)
        by_node = is_node_major(bases, kernel.columns)
        return weighted_sum(bases, self.weights, by_node, x, lattice).flatten(0, 1)

    def features(self, x: Tensor) -> Tensor:
        """Phi (..., rows, F): the kernel's own root, or else a quadrature of its measure."""
        if self.is_finite:
            return to_dense(as_exact(self.kernel(x)).root)  # type: ignore[attr-defined]
        blocks = [
            to_dense(term.root(term.checked(x), self.bases(term))) * c.sqrt()[..., None, None]
            for c, term in scaled_terms(self.kernel)
        ]
        batch = torch.broadcast_shapes(*(block.shape[:-1] for block in blocks))
        return torch.cat([block.expand(*batch, -1) for block in blocks], -1)

    def bases(self, term: SolutionKernel) -> list[Basis]:
        context = term.context()
        if not isinstance(term, EPGPKernel):
            return term.bases(context) + term.constants(context)
        modes = term.modes(context, self.num_frequencies)
        return [Basis.of(each, context.origin) for each in modes] + term.constants(context)


def sample_prior(
    kernel: Kernel,
    num_samples: int | None = None,
    *,
    mean: Mean | None = None,
    num_frequencies: int = 1024,
    generator: torch.Generator | int | None = None,
) -> FunctionSamples:
    """Draw functions f(x) = m(x) + Phi(x) w, with w standard normal. Each solves the system exactly.

    Args:
        kernel: An `EPGPKernel` or `SEPGPKernel`, alone, in a `ScaleKernel` or in a sum. It is copied.
        num_samples: How many. Default: one, without an axis of samples.
        mean: m. Default: the particular solution, which is zero without a right-hand side.
        num_frequencies: The quadrature points per sheet that stand for a closed form.
        generator: A generator or a seed. Default: torch's global random state.

    Returns:
        A function from (..., N, columns) to (num_samples, ..., N, outputs); see `FunctionSamples`.

    Example:
        >>> sample_prior(EPGPKernel(systems.heat(1)), 3)(torch.rand(5, 2)).shape
        torch.Size([3, 5])
    """
    first = scaled_terms(kernel)[0][1]
    mean = SolutionMean(first, constant=False).to(first.raw_variance.device) if mean is None else mean
    with torch.inference_mode(False), torch.no_grad():
        kernel, mean = _frozen(nn.ModuleList([kernel, mean]))
        samples = FunctionSamples(kernel, mean, num_samples, num_frequencies)
        _draw_weights(samples, kernel.batch_shape, _generator(generator))
    return samples


def sample_posterior(
    model: ExactGP | ApproximateGP,
    num_samples: int | None = None,
    *,
    num_frequencies: int = 1024,
    generator: torch.Generator | int | None = None,
) -> FunctionSamples:
    """Draw functions from a model's posterior, without noise. Each solves the system if the mean module does.

    An exact model with a finite kernel is sampled exactly, through its weights. Otherwise a prior sample f is
    updated with the exact kernel by Matheron's rule, f(x) + k(x, X) (K + noise)^-1 (y - f(X) - e), with e a
    draw of the noise. Later changes to the model do not reach the samples.

    Args:
        model: An `ExactGP`, or an `ApproximateGP` with a `VariationalStrategy`. Its kernel is an `EPGPKernel`
            or `SEPGPKernel`, alone, in a `ScaleKernel` or in a sum.
        num_samples: How many. Default: one, without an axis of samples.
        num_frequencies: The quadrature points per sheet of the prior sample of a closed form.
        generator: A generator or a seed. Default: torch's global random state.

    Returns:
        A function from (..., N, columns) to (num_samples, ..., N, outputs); see `FunctionSamples`.

    Example:
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1)))
        >>> sample_posterior(model, 3)(torch.rand(5, 2)).shape
        torch.Size([3, 5])
    """
    with torch.inference_mode(False), torch.no_grad(), lazy_kernels():
        _conditioning_points(model)
        model = _frozen(model)
        points = _conditioning_points(model)
        prior = model.forward(points)
        covariance = prior.lazy_covariance_matrix
        if not hasattr(covariance, "kernel") or not _are_inputs_of(covariance, points):
            raise TypeError(
                "The model's forward must hand its inputs to one kernel, and return that covariance."
            )
        kernel, columns = covariance.kernel, None
        if isinstance(kernel, SensorKernel):
            kernel, columns = kernel.base_kernel, kernel.columns
        samples = FunctionSamples(kernel, _PriorMean(model, columns), num_samples, num_frequencies)
        samples.centre_columns = columns
        condition = _condition_exact if isinstance(model, ExactGP) else _condition_variational
        condition(samples, model, prior, points, _generator(generator))
    return samples


def check_untransformed(model: Any) -> None:
    """Refuse a BoTorch model whose Gaussian process lives in other units than the equations."""
    for name in ("input_transform", "outcome_transform"):
        if getattr(model, name, None) is not None:
            raise ValueError(f"The model's {name} takes it out of the equations' units. Pass {name}=None.")


class _PriorMean(nn.Module):
    """That of a model at points. With `columns`, the model itself takes sensors."""

    columns: SensorColumns | None = None

    def __init__(self, model: nn.Module, columns: SensorColumns | None) -> None:
        super().__init__()
        self.model, self.columns = model, columns

    def forward(self, x: Tensor) -> Tensor:
        with lazy_kernels():
            if self.columns is None:
                return self.model.forward(x).mean
            mean = self.model.forward(self.columns.at_points(x)).mean
            return mean.unflatten(-1, (x.shape[-2], -1)).squeeze(-1)


def _conditioning_points(model: Any) -> Tensor:
    check_untransformed(model)
    if isinstance(model, ApproximateGP) and type(model.variational_strategy) is VariationalStrategy:
        return model.variational_strategy.inducing_points.detach()
    if not isinstance(model, ExactGP):
        raise TypeError(
            "sample_posterior needs an ExactGP, or an ApproximateGP with a plain VariationalStrategy, "
            f"not this {type(model).__name__}. For a kernel, use sample_prior."
        )
    if model.train_inputs is None or model.train_targets is None or len(model.train_inputs) != 1:
        raise ValueError(
            "The model needs training data, with the inputs in one tensor. Else use sample_prior."
        )
    return model.train_inputs[0]


def _are_inputs_of(covariance: Any, points: Tensor) -> bool:
    columns = covariance.kernel.active_dims
    points = points if columns is None else points.index_select(-1, columns)
    return covariance.x1.shape[-2:] == points.shape[-2:] and bool((covariance.x1 == points).all())


def _condition_exact(
    samples: FunctionSamples, model: ExactGP, prior: MultivariateNormal, points: Tensor, generator: Any
) -> None:
    strategy = ExactPredictionStrategy.from_model(model)
    nothing = LowRankOperator(prior.loc.new_zeros(*prior.loc.shape, 1))
    noise = as_exact(model.likelihood(type(prior)(prior.mean, nothing), [points]).lazy_covariance_matrix)
    signal, variances = noise._split()
    is_diagonal = variances is not None and signal is nothing
    is_low_rank = samples.is_finite and isinstance(signal, LowRankOperator)
    if is_low_rank and variances is not None and bool((variances > 0).all()):
        centre, root = strategy.weight_posterior()
        width = _num_features(samples)  # Any others are those of the readings' errors.
        centre, root = centre[..., :width], root[..., :width, :]
        samples.weights = centre.unsqueeze(-1) + root @ _normal(
            (*centre.shape[:-1], root.shape[-1]), samples.count, centre, generator
        )
        return
    misfit = strategy.train_labels - prior.loc
    shape = torch.broadcast_shapes(misfit.shape, noise.shape[:-1])
    _draw_weights(samples, shape[:-1], generator)
    errors = _normal(shape, samples.count, misfit, generator)
    if is_diagonal:
        errors = noise.diagonal().sqrt().unsqueeze(-1) * errors
    else:
        errors = noise.root_decomposition().root @ errors
    samples.coefficients = strategy.solve(misfit.unsqueeze(-1) - samples.centred_at_centres(points) - errors)
    samples.centres = points


def _condition_variational(
    samples: FunctionSamples, model: ApproximateGP, prior: MultivariateNormal, points: Tensor, generator: Any
) -> None:
    """The strategy's jitter acts as noise on the inducing values, which it stores whitened."""
    strategy = model.variational_strategy
    lower = psd_safe_cholesky(prior.lazy_covariance_matrix.add_jitter(strategy.jitter_val).to_dense())
    belief = strategy.variational_distribution
    shape = torch.broadcast_shapes(belief.mean.shape, lower.shape[:-1])
    whitened = belief.mean.unsqueeze(-1)
    if isinstance(belief, MultivariateNormal):
        root = as_exact(belief.lazy_covariance_matrix).root_decomposition().root
        whitened = whitened + root @ _normal(shape, samples.count, lower, generator)
    _draw_weights(samples, shape[:-1], generator)
    drawn = samples.centred_at_centres(points) + strategy.jitter_val**0.5 * _normal(
        shape, samples.count, lower, generator
    )
    gap = whitened - torch.linalg.solve_triangular(lower, drawn, upper=False)
    samples.coefficients, samples.centres = torch.linalg.solve_triangular(lower.mT, gap, upper=True), points


def _num_features(samples: FunctionSamples) -> int:
    terms = scaled_terms(samples.kernel)
    return sum(basis.width * basis.size for _, term in terms for basis in samples.bases(term))


def _draw_weights(samples: FunctionSamples, batch_shape: torch.Size, generator: Any) -> None:
    like = scaled_terms(samples.kernel)[0][1].raw_variance
    samples.weights = _normal((*batch_shape, _num_features(samples)), samples.count, like, generator)


def _generator(generator: torch.Generator | int | None) -> torch.Generator | None:
    return torch.Generator().manual_seed(generator) if isinstance(generator, int) else generator


def _normal(shape: tuple[int, ...], count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    return torch.randn(*shape, count, generator=generator, dtype=like.dtype, device=device).to(like.device)


def _frozen(module: Any) -> Any:
    """A copy in float64 and eval mode, without gradients."""
    # A variational strategy caches tensors of the autograd graph, which cannot be copied.
    caches = (memoised(each) for each in module.modules())
    twin = copy.deepcopy(module, {id(cache): {} for cache in caches if cache is not None})
    for mine, theirs in zip(twin.modules(), module.modules(), strict=True):
        if isinstance(mine, VariationalStrategy):  # The default depends on the dtype.
            mine.jitter_val = theirs.jitter_val
    return twin.double().eval().requires_grad_(False)
