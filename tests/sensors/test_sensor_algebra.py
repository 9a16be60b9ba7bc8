"""Sensors against dense algebra on their points, for every kind of kernel."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import MultitaskKernel, RBFKernel, ScaleKernel

from gpytorch_epgp import (
    EPGPKernel,
    FieldGP,
    MeasureKernel,
    PDESystem,
    SensorKernel,
    SensorMean,
    Sensors,
    SEPGPKernel,
    SolutionMean,
    SourceKernel,
    fit,
    sample_posterior,
    systems,
)
from gpytorch_epgp.bases import feature_map
from gpytorch_epgp.kernels import epgp
from gpytorch_epgp.linalg import chunks
from gpytorch_epgp.regions import Ball, Box

FLOW = systems.divergence_free(2)
AROUND = systems.magnetostatic(2, region=Box(x=(0, 1), y=(0, 1)) - Ball(x=0, y=0, radius=1e-3))
FORCED = PDESystem("u_x + v_y = sin(x)", "x y", "u v")


def conditioned():
    region = Ball(x=0.5, y=0.5, radius=0.8)
    system = PDESystem("Δu = 1", "x y", "u", region=region, conditions="u = 0 on boundary for x < 0")
    x = torch.rand(12, 2)
    y = torch.stack([x[:, 0] ** 2 / 2, x[:, 0]], 1)
    return fit(system, x, y, outputs=["u", "u_x"], noise_std=0.1).as_prior()[1]


KERNELS = {
    "closed form": lambda: EPGPKernel(FORCED, scale=2.0),
    "frozen": lambda: EPGPKernel(FLOW, 40, scale=2.0),
    "sparse": lambda: SEPGPKernel(FLOW, 12),
    "measure": lambda: MeasureKernel(FLOW, 60),
    "sources": lambda: SourceKernel(AROUND, 40),
    "region": conditioned,
    "sum": lambda: ScaleKernel(EPGPKernel(FLOW)) + SEPGPKernel(FLOW, 4),
}
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_epgp.FitWarning")


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]()


def random_sensors(count, nodes):
    """Sensors, their points, and the matrix that gives their readings from the outputs there."""
    points, weights = 0.1 + 0.8 * torch.rand(count, nodes, 2), torch.randn(count, nodes, 2)
    return Sensors(points, weights), points.flatten(0, 1), torch.block_diag(*weights.flatten(1))


def dense_posterior(model, known, y, wanted):
    """`known` and `wanted` are each points and a matrix."""
    points, matrix = torch.cat([known[0], wanted[0]]), torch.block_diag(known[1], wanted[1])
    mean = matrix @ model.mean_module(points).flatten()
    covariance, count = matrix @ model.covar_module(points).to_dense() @ matrix.T, len(y)
    gain = torch.linalg.solve(
        covariance[:count, :count] + 0.01 * torch.eye(count), covariance[:count, count:]
    ).T
    return mean[count:] + gain @ (y - mean[:count]), covariance[count:, count:] - gain @ covariance[
        :count, count:
    ]


def model_of(kernel, x, y):
    model = FieldGP(x, y, kernel).eval()
    model.noise = 0.01
    if hasattr(kernel, "set_excess"):
        kernel.set_excess(y[:0].flatten())
    return model


def assert_same(posterior, expected):
    torch.testing.assert_close(posterior.mean.flatten(), expected[0], atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(posterior.covariance_matrix, expected[1], atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(posterior.variance.flatten(), expected[1].diagonal(), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_sensors_and_points_as_data_and_as_questions(kernel, is_streamed, monkeypatch):
    if is_streamed:
        monkeypatch.setattr(feature_map, "STREAMING_SIZE", 8)
        monkeypatch.setattr(epgp, "STREAMING_SIZE", 8)
        monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 2000)
    (sensors, *known), (others, *wanted) = random_sensors(10, 3), random_sensors(4, 2)
    points, y = 0.1 + 0.8 * torch.rand(5, 2), torch.randn(10)
    at_points = points, torch.eye(10)
    by_sensors, by_points = model_of(kernel, sensors, y), model_of(kernel, points, y.view(5, 2))
    for model, data in ((by_sensors, known), (by_points, at_points)):
        for question, matrices in ((others, wanted), (points.flip(1), (points.flip(1), torch.eye(10)))):
            expected = dense_posterior(model, data, y, matrices)
            assert_same(model(question), expected)
            assert_same(model.predict(question, model.outputs), expected)


def test_means_and_integrals_along_a_line(kernel):
    (sensors, *known), y = random_sensors(10, 3), torch.randn(10)
    model, count = model_of(kernel, sensors, y), 2001
    line = torch.stack([torch.linspace(0.2, 0.7, count), torch.full((count,), 0.4)], 1)[::10]
    simpson = torch.tensor([1.0, *[4.0, 2.0] * 99, 4.0, 1.0]) / 600
    mean, variance = dense_posterior(
        model, known, y, (line, torch.kron(simpson, torch.tensor([1.0, 2.0]))[None])
    )
    first, second = model.outputs
    for scale, found in (
        (1, model.mean_and_std(Sensors.mean_along(line[:1], line[-1:], [1, 2], num_points=30))),
        (0.5, model.mean_and_std(Sensors.integral_along(line[:1], line[-1:], [1, 2], num_points=30))),
        (0.5, model.integral(f"{first} + 2*{second} at y = 0.4 for 0.2 < x < 0.7")),
    ):
        assert found[0] == pytest.approx(scale * mean.item(), rel=1e-5, abs=1e-7)
        assert found[1] == pytest.approx(scale * variance.sqrt().item(), rel=1e-3)


def test_samples_follow_the_posterior(kernel):
    (sensors, *_), (others, *_) = random_sensors(10, 3), random_sensors(3, 2)
    model = model_of(kernel, sensors, torch.randn(10))
    samples, posterior = sample_posterior(model, 1500, generator=0)(others), model(others)
    assert ((samples.mean(0) - posterior.mean).abs() < 0.12 * posterior.stddev).all()
    assert ((samples.std(0) / posterior.stddev - 1).abs() < 0.12).all()


def test_a_stock_kernel_with_batches_and_gradients():
    base = MultitaskKernel(RBFKernel(), 2)
    kernel, (first, points, matrix), (second, others, other_matrix) = (
        SensorKernel(base, 2),
        random_sensors(4, 3),
        random_sensors(5, 1),
    )
    expected = matrix @ base(points, others).to_dense() @ other_matrix.T
    torch.testing.assert_close(kernel(first, second).to_dense(), expected)
    x = torch.stack([first.to_tensor(), 2 * first.to_tensor()])
    torch.testing.assert_close(kernel(x, diag=True)[1], kernel(x[1]).to_dense().diagonal())
    for own in (kernel, SensorKernel(SEPGPKernel(FLOW, 3))):
        assert torch.autograd.gradcheck(
            lambda x, own=own: own(x).to_dense(), x[0, :2].clone().requires_grad_()
        )


class Own(gpytorch.models.GP):
    def build(self, base):
        self.kernel = SensorKernel(base)
        self.mean = SensorMean(SolutionMean(base), self.kernel)
        return self

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


class Exact(Own, gpytorch.models.ExactGP):
    pass


class Sparse(Own, gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        belief = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, belief))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("frequencies", [None, 64])
def test_a_users_own_model_finds_a_flow_from_lines_of_sight(is_sparse, frequencies):
    def flow(x):
        return torch.stack([x[:, 0].sin() * x[:, 1].cos(), -x[:, 0].cos() * x[:, 1].sin()], 1)

    points, sight = 2 * torch.rand(80, 2), torch.randn(80, 2)
    sensors, y = Sensors(points, sight), (flow(points) * sight).sum(1) + 0.01 * torch.randn(80)
    x, base = sensors.to_tensor(), EPGPKernel(FLOW, frequencies).initialize_from_data(sensors, y)
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.02
    model = (Sparse(x[:25]) if is_sparse else Exact(x, y, likelihood)).build(base)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood
    objective = (
        gpytorch.mlls.VariationalELBO(likelihood, model, 80) if is_sparse else evidence(likelihood, model)
    )
    optimiser = torch.optim.Adam(objective.parameters(), 0.05)
    for _ in range(80 if is_sparse else 5):
        optimiser.zero_grad()
        (-objective(model(x), y)).backward()
        optimiser.step()
    new = 0.3 + 1.4 * torch.rand(20, 2)
    assert (model.eval()(Sensors(new, [0.0, 1.0]).to_tensor()).mean - flow(new)[:, 1]).abs().max() < 0.15
    assert (sample_posterior(model, 50)(new).mean(0) - flow(new)).abs().max() < 0.2


def test_the_rule_for_a_disc_is_exact_for_polynomials():
    centre, normal = torch.tensor([[1.0, 2.0, 3.0]]), torch.tensor([[1.0, 2.0, 2.0]])
    disc = Sensors.mean_over_disc(centre, normal, 0.5)
    offsets = disc.points[0] - centre
    assert (offsets @ normal[0]).abs().max() < 1e-14
    torch.testing.assert_close(disc.weights[0].sum(0), normal[0] / 3)
    torch.testing.assert_close(
        disc.weights[0].norm(dim=1) @ offsets.norm(dim=1) ** 6, torch.tensor(0.5**6 / 4)
    )
