import pytest
import torch

from gpytorch_epgp import PDESystem, PoorPredictionWarning, fit_batch, systems

pytestmark = pytest.mark.filterwarnings("error::gpytorch_epgp.FitWarning")


def test_a_complex_spectrum_matches_the_sinc_kernel_by_cholesky():
    x, new, k = torch.rand(40, 3), torch.rand(6, 3), torch.linspace(1, 5, 9)
    y = torch.exp(1j * k[:, None] * x[:, 0]) + 0.01 * torch.randn(9, 40, dtype=torch.complex128)
    y[3, :5] = torch.nan
    model = fit_batch(systems.helmholtz(3), x, y, params={"k": k})
    mean, std = model.mean_and_std(new)
    for member, rows in ((0, slice(None)), (3, slice(5, None))):
        own, cross = (torch.sinc(k[member] * torch.cdist(z, x[rows]) / torch.pi) for z in (x[rows], new))
        matrix = own + model.ratios[member] * torch.eye(len(own))
        expected = (cross + 0j) @ torch.linalg.solve(matrix + 0j, y[member, rows])
        assert torch.allclose(torch.from_numpy(mean[member]), expected, atol=1e-5)
    assert (abs(mean - torch.exp(1j * k[:, None] * new[:, 0]).numpy()) < 4 * std).all()
    assert 0.5 < (model.noise.sqrt() / (0.01 / 2**0.5)).median() < 2


def test_frames_of_a_flow_with_their_own_scales_and_offsets():
    def flow(x):
        k, (a, b) = torch.tensor([1.0, 3.0, 6.0])[:, None], x.T
        return torch.stack([(k * a).sin() * (k * b).cos() + 100 * k, -(k * a).cos() * (k * b).sin()], -1)

    x, new = torch.rand(60, 2), 0.2 + 0.6 * torch.rand(20, 2)
    model = fit_batch(systems.divergence_free(2), x, flow(x) + 1e-3 * torch.randn(3, 60, 2))
    assert (model.predict(new).mean - flow(new)).abs().max() < 0.02 and model.spreads[0] < model.spreads[2]


def test_a_right_hand_side_follows_each_members_parameter():
    x, a = torch.rand(9, 1), torch.tensor([1.0, 2.0, 5.0])
    model = fit_batch(
        PDESystem("u_x + u = a", params={"a": 1}), x, a[:, None] + (-x.T).exp(), params={"a": a}
    )
    assert torch.allclose(model.predict([[0.0]]).mean[:, 0], a + 1, atol=1e-5)


def test_bad_input_and_useless_members():
    system, x = systems.helmholtz(2), torch.rand(30, 2)
    with pytest.warns(PoorPredictionWarning, match="1 of the 2 members"):
        fit_batch(system, x, torch.stack([x[:, 0].cos(), torch.randn(30)]))
    for y, params, message in [
        (torch.ones(2, 29), None, "30 points"),
        (torch.ones(2, 30), {"k": [1.0]}, "each of the 2"),
        (torch.ones(2, 30), {"k": [1.0, -1.0]}, "one sign"),
        (torch.ones(2, 30), {"c": [1.0, 2.0]}, "not a parameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_batch(system, x, y, params=params)


def test_too_many_points_are_refused_before_their_matrix_is_made():
    with pytest.raises(ValueError, match="at most 6500 values .* 20000. Call fit"):
        fit_batch(systems.laplace(2), torch.rand(20_000, 2), torch.rand(2, 20_000))
