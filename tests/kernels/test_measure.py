"""`MeasureKernel` and its parts: lengths, density, sampler, regression and families."""

import math
import pickle

import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood

from gpytorch_epgp import MeasureKernel, PDESystem, SolutionMean, fit, load, pde_residual, save, systems
from gpytorch_epgp.bases.families import Family, Nodes
from gpytorch_epgp.bases.feature_map import Basis
from gpytorch_epgp.fitting.regression import Model, regression
from gpytorch_epgp.observations.measurements import Observations
from gpytorch_epgp.observations.rows import Rows
from gpytorch_epgp.spectral.density import CoefficientPrior
from gpytorch_epgp.spectral.lengths import axis_powers, natural_lengths
from tests.compat.cases import Exact, close, shuffle, train, truth
from tests.contract import assert_contract

HEAT = systems.heat(1, kappa=0.3)


@pytest.mark.parametrize(
    "system",
    [HEAT, systems.wave(2), systems.helmholtz(2, k=3), systems.stokes(), systems.damped_oscillator()],
    ids=["heat", "wave", "helmholtz", "stokes", "oscillator"],
)
def test_the_kernel_is_sound_and_complete(system):
    assert_contract(MeasureKernel(system, domain=[(-1, 1)] * len(system.coords)))


@pytest.mark.parametrize(
    ("system", "half_widths", "lengths", "powers"),
    [
        (systems.laplace(3), [4, 5, 0], [5, 5, 5], [1, 1, 1]),
        (systems.wave(2, c=10), [1, 2, 3], [30, 30, 3], [1, 1, 1]),
        (systems.heat(2), [1, 2, 0], [2, 2, 0], [1, 1, 0.5]),
        (systems.divergence_free(2), [1, 7], [1, 7], [1, 1]),
    ],
)
def test_natural_lengths(system, half_widths, lengths, powers):
    sheets, half_widths = MeasureKernel(system).sheets, torch.tensor(half_widths).double()
    assert natural_lengths(sheets, half_widths, 0 * half_widths + 9, {}).tolist() == pytest.approx(lengths)
    assert axis_powers(sheets) == powers


def test_derivatives_of_the_density_and_of_its_prior():
    kernel = shuffle(MeasureKernel(systems.laplace(3), 6, domain=[(0, 1)] * 3))
    density, coefficients = kernel.density(), kernel.coefficients.detach()
    expected = torch.autograd.functional.jacobian(density, coefficients)
    close(density.jacobian(coefficients), expected[torch.arange(len(expected)), density.sectors])
    raw = kernel.raw_coefficients
    prior = CoefficientPrior(3, raw)
    close(prior.precision(raw) * raw, torch.autograd.grad(prior.penalty(raw), raw)[0])


def test_nodes_stand_for_the_same_integral_however_they_are_drawn():
    kernel, x = MeasureKernel(systems.wave(2), domain=[(0, 1)] * 3), torch.rand(20, 3)
    sampler, matrices = kernel.sampler(2.0), []
    for most, rows, noise in [(2000, 100, 1e-2), (6000, 2000, 1e-10)]:
        kernel.draw(sampler, most, rows, noise, oversampling=10)
        matrices.append(kernel(x).to_dense().detach())
    close(*matrices, 0.1)


@pytest.mark.parametrize("noise", [1e-2, 1e-12])
def test_compressed_rows_have_the_evidence_of_all_rows(noise):
    kernel, x = MeasureKernel(systems.divergence_free(2), 12), torch.rand(900, 2)
    y = (kernel.features(x).detach() @ torch.randn(kernel.features(x).shape[1])).reshape(-1, 2)
    y, noises = y + math.sqrt(noise) * torch.randn_like(y), torch.tensor([noise, 3 * noise])
    y[::7, 0] = math.nan
    data = Observations.of(x, y, kernel.columns)
    with torch.no_grad():
        model = Model(kernel, SolutionMean(kernel, False), lambda: Rows.measured(data, torch.ones(2)))
        rows = regression(model, [], 2, noise)
        ridge = rows.solve(kernel.density()(kernel.coefficients).exp(), noises, 1e10)
        covariance = kernel(x).evaluate_kernel().select_rows(data.observed).add_diagonal(noises[data.outputs])
        total = sum(covariance.inv_quad_logdet(data.values[:, None], logdet=True))
    assert len(rows.values) < 100
    expected = (total + len(data.values) * math.log(2 * math.pi)) / 2
    assert ridge.loss + rows.compressed_loss(noises) == pytest.approx(expected.item(), abs=1e-2)


@pytest.mark.parametrize("points", [10, 200])
def test_error_bars_are_the_error_of_the_mean_under_the_larger_variances(points):
    kernel, x, new = MeasureKernel(HEAT, 12), torch.rand(points, 2), torch.rand(6, 2)
    kernel.set_excess(3 * torch.rand(len(kernel.node_groups)))
    model = Exact(x, truth(x), kernel, 1e-2).eval()
    with torch.no_grad():
        seen, unseen = kernel.features(x), kernel.features(new)
        gain = unseen @ seen.T @ torch.linalg.inv(seen @ seen.T + 1e-2 * torch.eye(points))
        missed = unseen - gain @ seen
        expected = missed * (1 + kernel.excess_variances) @ missed.T + 1e-2 * gain @ gain.T
        close(model(new).mean, gain @ truth(x), 1e-7)
        close(model(new).covariance_matrix, expected, 1e-6)
        root = unseen @ model.prediction_strategy.weight_posterior()[1]
        close(root @ root.T, expected, 1e-6)


def test_it_trains_in_a_model_of_ones_own():
    x, new = torch.rand(40, 2), 0.1 + 0.8 * torch.rand(30, 2)
    y, likelihood = truth(x) + 0.01 * torch.randn(40), GaussianLikelihood()
    likelihood.noise = 1e-3
    model = train(Exact(x, y, MeasureKernel(HEAT).initialize_from_data(x, y), likelihood=likelihood), 15)
    assert (model(new).mean - truth(new)).abs().max() < 0.02


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="Exponentials"):
        MeasureKernel(HEAT, families=["Waves"])
    with pytest.raises(ValueError, match="hold no solution"):
        MeasureKernel(HEAT, families=["AtRest"])
    with pytest.raises(ValueError, match="spread"):
        MeasureKernel(HEAT, spread=-1)
    with pytest.raises(ValueError, match="initialize_from_data"):
        MeasureKernel(HEAT, spread=None).features(torch.rand(3, 2))


def poles_at(x, index, poles, amplitudes, orders):
    """The real and imaginary part of depth / (x + iy - pole), or of its derivative in x."""
    depths, offsets = -poles[:, 1], torch.complex(*(x.unsqueeze(-2) - poles).unbind(-1)).unsqueeze(-2)
    values = amplitudes * depths * (-1 / offsets) ** orders.unsqueeze(-1) / offsets
    values = values if index is None else values[torch.arange(len(x)), index].unsqueeze(-2)
    return torch.stack([values.real, values.imag], -2)


class BuriedPoles(Family):
    """A family that the package does not have: harmonic functions with a pole below y = 0."""

    dimension, width = 2, 2

    @classmethod
    def of(cls, kernel):
        family = cls()
        family.orders = torch.tensor([float(name == "u_x") for name in kernel.outputs])
        return [family]

    def nodes(self, cube, extent):
        depths = 2 * 0.01 ** cube[:, 0]
        return Nodes(torch.stack([3 * cube[:, 1] - 1, -depths], 1), depths**-2, 10 / depths)

    def exponents(self, nodes, context):
        return torch.stack([1j / nodes[:, 1], 0j / nodes[:, 1]], 1)

    def basis(self, nodes, amplitudes, context):
        return Basis(poles_at, (nodes, amplitudes, self.orders), 2, len(nodes))


def test_a_new_family_gets_fitting_prediction_samples_and_storage(tmp_path):
    def field(x):
        return ((x[:, 0] - 0.4) ** 2 + (x[:, 1] + 0.3) ** 2).log()

    x, new = torch.rand(60, 2), 0.2 + 0.6 * torch.rand(20, 2)
    laplace = PDESystem("u_xx + u_yy = 0", coords="x y")
    model = fit(MeasureKernel(laplace, families=["BuriedPoles"]), x, field(x))
    close(model(new).mean, field(new), 1e-5)
    close(model.predict(new, "u_x").mean, 2 * (new[:, 0] - 0.4) / field(new).exp(), 1e-4)
    samples = model.sample_functions(3, generator=0)
    close(samples(new)[0], field(new), 1e-4)
    assert pde_residual(samples, new, laplace).relative < 1e-8
    save(model, tmp_path / "model.pt")
    for twin in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(new).mean, model(new).mean)
