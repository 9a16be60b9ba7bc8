"""Models of the log variances of a dictionary's nodes, which the Newton steps learn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..kernels import MeasureKernel
from ..kernels.hyperparameters import log_prior
from ..kernels.parameters import log_prior_derivatives
from ..linalg.dense import identity
from ..spectral.density import CoefficientPrior

_DIFFERENCE = 1e-6


class Jacobian(NamedTuple):
    """The derivatives of the log variances in the coefficients: `block_diag(*blocks) @ mixing`.

    Each block serves some consecutive nodes. Its first column is ones: it scales all their variances.
    """

    blocks: list[Tensor]
    mixing: Tensor

    def repeated(self, widths: Tensor) -> Jacobian:
        """With a row for each feature, where the nodes have `widths` of them."""
        pairs = zip(self.blocks, self._split(widths), strict=True)
        return Jacobian([block.repeat_interleave(own, 0) for block, own in pairs], self.mixing)

    def left(self, weights: Tensor, matrix: Tensor | None = None) -> Tensor:
        """`weights @ J`; or with a matrix, `matrix @ diag(weights) @ J`."""
        pairs = zip(self.blocks, self._split(weights), strict=True)
        parts = [own.unsqueeze(-1) * block for block, own in pairs]
        if matrix is None:
            return torch.cat([part.sum(0) for part in parts]) @ self.mixing
        products = [own @ part for part, own in zip(parts, self._split(matrix), strict=True)]
        return torch.cat(products, -1) @ self.mixing

    def gram(self, weights: Tensor) -> Tensor:
        """`J^T diag(weights) J`."""
        pairs = zip(self.blocks, self._split(weights), strict=True)
        return (
            self.mixing.T @ torch.block_diag(*(block.T * own @ block for block, own in pairs)) @ self.mixing
        )

    def uncertainty(self, covariance: Tensor) -> Tensor:
        """The variance of each log variance, if the coefficients have this `covariance`."""
        pairs = zip(self.blocks, self.mixing.split([block.shape[1] for block in self.blocks]), strict=True)
        return torch.cat([(block @ (own @ covariance @ own.T) * block).sum(1) for block, own in pairs])

    def _split(self, values: Tensor) -> Sequence[Tensor]:
        """The last axis by block. Features beyond the nodes' have fixed variances."""
        sizes = [len(block) for block in self.blocks]
        return values[..., : sum(sizes)].split(sizes, -1)


class Variances(Protocol):
    """The log variances of some nodes, as a function of K coefficients that have a prior.

    Attributes:
        scales: The squared scale (K,) of each coefficient's prior.
        level: The change (K,) that multiplies every variance by e.
    """

    scales: Tensor
    level: Tensor

    def coefficients(self) -> Tensor: ...

    def assign(self, coefficients: Tensor) -> None: ...

    def log_variances(self) -> Tensor: ...

    def jacobian(self) -> Jacobian: ...

    def penalty(self) -> float:
        """The negative log prior."""

    def prior_derivatives(self) -> tuple[Tensor, Tensor]:
        """The gradient (K,) of `penalty`, and a positive curvature (K,)."""


class Spectrum:
    """The `Variances` of a kernel's exponentials: the shared row of its `offsets`, and the `sectors`' own.

    By default these are the sectors that have nodes. The others stay as they are, and so do the variances of
    the nodes that are marked in `is_line`.
    """

    def __init__(
        self, kernel: MeasureKernel, sectors: Tensor | None = None, is_line: Tensor | None = None
    ) -> None:
        self.kernel, self.density = kernel, kernel.density()
        self.is_line = torch.zeros_like(kernel.node_groups, dtype=torch.bool) if is_line is None else is_line
        self._first = self.density(kernel.coefficients)
        self.prior = CoefficientPrior(len(kernel.system.coords), kernel.offsets)
        self.sectors = self.density.sectors.unique() if sectors is None else sectors
        self.rows = torch.cat([self.sectors.new_zeros(1), 1 + self.sectors])
        self.scales = self.prior.variances(len(self.rows)).flatten()
        axes = identity(len(self.scales), self.scales)
        self.level = axes[0]
        runs, lengths = self.density.sectors.unique_consecutive(return_counts=True)
        by_row = axes.view(len(self.rows), -1, len(axes))
        self._lengths = lengths.tolist()
        own = torch.tensordot((runs.unsqueeze(-1) == self.sectors).to(axes), by_row[1:], 1)
        self._mixing = (by_row[0] + own).flatten(0, 1)

    def coefficients(self) -> Tensor:
        return self.kernel.offsets[self.rows].flatten()

    def assign(self, coefficients: Tensor) -> None:
        self.kernel.offsets = self.kernel.offsets.index_copy(
            0, self.rows, coefficients.view(len(self.rows), -1)
        )

    def log_variances(self) -> Tensor:
        smooth = self.density(self.prior.coefficients(self.kernel.offsets))
        return torch.where(self.is_line, self._first, smooth)

    def settle(self) -> None:
        """Have the kernel give its lines their variances too."""
        self.kernel.scale_variances(self.log_variances() - self.kernel.density()(self.kernel.coefficients))

    def jacobian(self) -> Jacobian:
        own = self.density.jacobian(self.prior.coefficients(self.kernel.offsets))
        own[self.is_line] = 0
        return Jacobian(list(own.split(self._lengths)), self._mixing)

    def penalty(self) -> float:
        return float(self.prior.penalty(self.kernel.offsets))

    def prior_derivatives(self) -> tuple[Tensor, Tensor]:
        precision = self.prior.precision(self.kernel.offsets[self.rows]).flatten()
        return precision * self.coefficients(), precision


class Fixed:
    """`Variances` that are not learned. Their one coefficient is idle."""

    def __init__(self, log_variances: Tensor) -> None:
        self._log_variances = log_variances
        self.scales, self.level = log_variances.new_ones(1), log_variances.new_zeros(1)

    def coefficients(self) -> Tensor:
        return self.level.clone()

    def assign(self, coefficients: Tensor) -> None:
        """Nothing depends on it."""

    def log_variances(self) -> Tensor:
        return self._log_variances

    def jacobian(self) -> Jacobian:
        return Jacobian([torch.ones_like(self._log_variances).unsqueeze(-1)], self.level.diag())

    def penalty(self) -> float:
        return 0.0

    def prior_derivatives(self) -> tuple[Tensor, Tensor]:
        return self.level, self.scales


class Joined:
    """The `Variances` of several parts of a dictionary, one after the other."""

    def __init__(self, parts: Sequence[Variances]) -> None:
        self.parts = parts
        self.scales = torch.cat([part.scales for part in parts])
        self.level = torch.cat([part.level for part in parts])

    def coefficients(self) -> Tensor:
        return torch.cat([part.coefficients() for part in self.parts])

    def assign(self, coefficients: Tensor) -> None:
        sizes = [len(part.scales) for part in self.parts]
        for part, own in zip(self.parts, coefficients.split(sizes), strict=True):
            part.assign(own)

    def log_variances(self) -> Tensor:
        return torch.cat([part.log_variances() for part in self.parts])

    def jacobian(self) -> Jacobian:
        jacobians = [part.jacobian() for part in self.parts]
        blocks = [block for each in jacobians for block in each.blocks]
        return Jacobian(blocks, torch.block_diag(*(each.mixing for each in jacobians)))

    def penalty(self) -> float:
        return sum(part.penalty() for part in self.parts)

    def prior_derivatives(self) -> tuple[Tensor, Tensor]:
        gradients, curvatures = zip(*(part.prior_derivatives() for part in self.parts), strict=True)
        return torch.cat(gradients), torch.cat(curvatures)


class Normalised:
    """`Variances` that add up to the kernel's `variance`, so that its prior, constraint or frozen value acts.

    The raw variance is the last coefficient.
    """

    def __init__(self, shape: Variances, kernel: MeasureKernel) -> None:
        self.shape, self.kernel, self.raw = shape, kernel, kernel.raw_variance
        self.scales = torch.cat([shape.scales, shape.scales[:1]])
        self.level = torch.zeros_like(self.scales)  # The prior is not free to grow.

    @staticmethod
    def is_needed(kernel: MeasureKernel) -> bool:
        """Whether the user has said anything about the kernel's variance."""
        constraint = kernel.raw_variance_constraint
        is_bounded = bool(constraint.lower_bound > 0) or bool(constraint.upper_bound.isfinite())
        return is_bounded or hasattr(kernel, "variance_prior") or not kernel.raw_variance.requires_grad

    def coefficients(self) -> Tensor:
        return torch.cat([self.shape.coefficients(), self.raw.double()])

    def assign(self, coefficients: Tensor) -> None:
        self.shape.assign(coefficients[:-1])
        if self.raw.requires_grad:
            self.raw.copy_(coefficients[-1:])

    def settle(self) -> None:
        """Have the coefficients of the shape add up to one by themselves, as the kernel needs them."""
        total = self.shape.log_variances().logsumexp(0)
        self.shape.assign(self.shape.coefficients() - total * self.shape.level)

    def log_variances(self) -> Tensor:
        return self.shape.log_variances().log_softmax(0) + self.kernel.variance.log()

    def jacobian(self) -> Jacobian:
        own, transform = self.shape.jacobian(), self.kernel.raw_variance_constraint.transform
        slope = (transform(self.raw + _DIFFERENCE) / transform(self.raw)).log() / _DIFFERENCE
        common = torch.cat([-own.left(self.shape.log_variances().softmax(0)), slope * self.raw.requires_grad])
        is_first = torch.cat([identity(block.shape[1], block)[0] for block in own.blocks])
        return Jacobian(own.blocks, torch.nn.functional.pad(own.mixing, (0, 1)) + is_first.outer(common))

    def penalty(self) -> float:
        return self.shape.penalty() - self._log_prior()

    def prior_derivatives(self) -> tuple[Tensor, Tensor]:
        gradient, curvature = self.shape.prior_derivatives()
        own = log_prior_derivatives(self._log_prior, [self.raw], self.scales) * self.raw.requires_grad
        return torch.cat([gradient, own[0]]), torch.cat([curvature, own[1] + 1 / self.scales[-1]])

    def _log_prior(self) -> float:
        prior = getattr(self.kernel, "variance_prior", None)
        return 0.0 if prior is None else float(log_prior("variance_prior", prior, self.kernel.variance))
