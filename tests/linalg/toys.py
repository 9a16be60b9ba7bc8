"""Small kernels of every structure, a model around them, and dense references."""

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_dense

from gpytorch_epgp import linalg

KINDS = ["features", "wide", "mixed", "streamed", "streamed_mixed", "dense", "streamed_dense", "dense_field"]


def waves(x, frequencies):
    phase = x @ frequencies.mT
    return torch.stack([phase.cos(), phase.sin()], -1) / frequencies.shape[-2] ** 0.5


def scalar_features(x, frequencies):
    return waves(x, frequencies).flatten(-2)


def field_features(x, frequencies, mixing):
    return linalg.MixedFeatures(waves(x, frequencies), mixing)


def gaussian(x1, x2, diag, scales, coupling):
    if diag:
        values = (-((x1 - x2) * scales).square().sum(-1)).exp()
        return (values.unsqueeze(-1) * (coupling @ coupling.mT).diagonal()).flatten(-2)
    values = (-((x1.unsqueeze(-2) - x2.unsqueeze(-3)) * scales).square().sum(-1)).exp()
    if len(coupling) == 1:
        return values * coupling.square()
    blocks = values[..., :, None, :, None] * (coupling @ coupling.mT)[:, None, :]
    return blocks.flatten(-2).flatten(-3, -2)


class Toy(gpytorch.kernels.Kernel):
    def __init__(self, kind, size=None):
        super().__init__()
        self.kind = kind
        self.outputs = 3 if kind.endswith(("mixed", "field")) else 1
        size = size or (60 if kind == "wide" else 5)
        if "dense" in kind:
            values = [torch.rand(2) + 1, torch.eye(self.outputs) + 0.2 * torch.randn(self.outputs, 1)]
        else:
            values = [2 * torch.randn(size, 2)] + [torch.randn(size, 2, 3, 2) / 2] * (self.outputs > 1)
        self.values = torch.nn.ParameterList(values)

    def num_outputs_per_input(self, x1, x2):
        return self.outputs

    def prediction_strategy(self, *args):
        return linalg.ExactPredictionStrategy(*args)

    def root(self, x):
        evaluate = scalar_features if self.outputs == 1 else field_features
        if not self.kind.startswith("streamed") or x.dim() > 2:
            return evaluate(x, *self.values)
        width = 2 * len(self.values[0])
        return linalg.StreamedFeatures(
            x, *self.values, evaluate=evaluate, num_outputs=self.outputs, num_features=width
        )

    def forward(self, x1, x2, diag=False, **params):
        if "dense" not in self.kind:
            left = self.root(x1)
            same = torch.equal(x1, x2)
            result = linalg.LowRankOperator(left) if same else linalg.low_rank_product(left, self.root(x2))
        elif self.kind == "dense" or x1.dim() > 2:
            result = linalg.ExactDenseOperator(gaussian(x1, x2, False, *self.values))
        else:
            result = linalg.StreamedDense(x1, x2, *self.values, evaluate=gaussian, num_outputs=self.outputs)
        return result.diagonal() if diag else result


def matrix(kernel, x1, x2):
    """The kernel matrix from plain tensors alone."""
    if isinstance(kernel, gpytorch.kernels.ScaleKernel):
        return kernel.outputscale[..., None, None] * matrix(kernel.base_kernel, x1, x2)
    if isinstance(kernel, gpytorch.kernels.AdditiveKernel):
        return sum(matrix(part, x1, x2) for part in kernel.kernels)
    if isinstance(kernel, gpytorch.kernels.ProductKernel):
        return matrix(kernel.kernels[0], x1, x2) * matrix(kernel.kernels[1], x1, x2)
    if not isinstance(kernel, Toy):
        return to_dense(kernel(x1, x2))
    if "dense" in kernel.kind:
        return gaussian(x1, x2, False, *kernel.values)
    roots = [waves(x, kernel.values[0]) for x in (x1, x2)]
    if kernel.outputs > 1:
        roots = [torch.einsum("...imb,mbok->...iomk", r, kernel.values[1]).flatten(-4, -3) for r in roots]
    return roots[0].flatten(-2) @ roots[1].flatten(-2).mT


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood):
        super().__init__(x, y, likelihood)
        self.kernel = kernel
        self.offset = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        covariance = self.kernel(x)
        outputs = self.kernel.num_outputs_per_input(x, x)
        if outputs == 1:
            return MultivariateNormal(self.offset.expand(covariance.shape[:-1]), covariance)
        mean = self.offset.expand(*covariance.batch_shape, x.shape[-2], outputs)
        return MultitaskMultivariateNormal(mean, covariance)


def make_model(kernel, points=30, noise=1e-2, batch=(), likelihood=None):
    """A model whose targets are a draw from its own prior."""
    kernel = Toy(kernel) if isinstance(kernel, str) else kernel
    x = torch.rand(*batch, points, 2)
    outputs = kernel.num_outputs_per_input(x, x)
    positive = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
    if likelihood is None and outputs == 1:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive)
        likelihood.noise = noise
    elif likelihood is None:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(outputs, noise_constraint=positive)
        likelihood.noise = torch.tensor(noise / 2)
        likelihood.task_noises = noise * torch.linspace(0.5, 2, outputs)
    with torch.no_grad():
        columns = matrix(kernel, x, x[..., :4, :])
        y = columns @ torch.randn(columns.shape[-1]) + 0.3
        y = y + noise**0.5 * torch.randn_like(y)
    return Model(x, y if outputs == 1 else y.unflatten(-1, (points, outputs)), kernel, likelihood)


def dense_training(model):
    """The Cholesky factor, the centred targets and the mask of the observed rows."""
    x = model.train_inputs[0]
    prior = model.forward(x)
    noise = model.likelihood._shaped_noise_covar(prior.mean.shape).to_dense()
    values = model.train_targets.flatten(-len(prior.event_shape)) - model.offset
    seen = ~values.isnan().reshape(-1, values.shape[-1])[0]
    noisy = (matrix(model.kernel, x, x) + noise)[..., seen, :][..., seen]
    return torch.linalg.cholesky(noisy), values[..., seen, None], seen


def dense_mll(model):
    lower, values, _ = dense_training(model)
    quad = torch.linalg.solve_triangular(lower, values, upper=False).square().mean((-2, -1))
    return -quad / 2 - lower.diagonal(dim1=-2, dim2=-1).log().mean(-1) - 0.9189385332046727


def dense_posterior(model, x):
    lower, values, seen = dense_training(model)
    cross = matrix(model.kernel, x, model.train_inputs[0])[..., seen]
    half = torch.linalg.solve_triangular(lower, cross.mT, upper=False)
    mean = model.offset + (cross @ torch.cholesky_solve(values, lower)).squeeze(-1)
    return mean, matrix(model.kernel, x, x) - half.mT @ half


def mll(model):
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    # GPyTorch's defaults, which importing BoTorch changes for the whole process.
    with gpytorch.settings.fast_computations(True, True, True):
        return objective(model.train()(*model.train_inputs), model.train_targets)


def gradient(value, model):
    parts = torch.autograd.grad(value.sum(), list(model.parameters()), materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def assert_close(actual, expected, tolerance=1e-9):
    """Equal shapes, and equal values relative to the largest."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def assert_predicts(model, x, tolerance=1e-8):
    posterior = model(x)
    mean, covariance = dense_posterior(model, x)
    assert_close(posterior.loc, mean, tolerance)
    assert_close(posterior.covariance_matrix, covariance.expand(*mean.shape, -1), tolerance)
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).expand(mean.shape)
    assert_close(posterior.lazy_covariance_matrix.diagonal(), diagonal, tolerance)
