"""The drawn numbers, read back from the artists, are the model's at the drawn places."""

import gpytorch
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from PIL import Image

from gpytorch_epgp import EPGPKernel, FieldGP, plot, sample_prior, systems


def make(system, **options):
    kernel = EPGPKernel(system, 24, **options)
    x = torch.rand(12, len(system.coords)) * torch.arange(1, len(system.coords) + 1)
    model = FieldGP(x, torch.randn(12, kernel.num_outputs), kernel)
    model.noise = 0.01
    return model.eval().requires_grad_(False)


def cells(ax):
    """The centres (N, 2) and values (N,) of a colour map."""
    corners = np.asarray(ax.collections[0].get_coordinates())
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres.reshape(-1, 2), np.asarray(ax.collections[0].get_array()).ravel()


def test_mean_map_spans_the_data_and_labels_its_axes():
    model = make(systems.wave(2))
    ax = plot.mean(model, at={"y": 0.3}, resolution=40)  # More points than are evaluated at once.
    places, values = cells(ax)
    assert_allclose(values, model(np.insert(places, 1, 0.3, 1)).mean, atol=1e-9)
    assert_allclose([places.min(0), places.max(0)], torch.stack(model.train_inputs[0][:, ::2].aminmax(dim=0)))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "t", "u at y = 0.3")


def test_curve_of_an_expression_has_a_band_of_two_deviations():
    model = make(systems.wave(1))
    ax = plot.mean(model, "u_x - 2*u", at={"x": 0.4}, limits={"t": (1, 3)}, resolution=7)
    times, values = ax.lines[0].get_data()
    posterior = model.predict(np.stack([np.full(7, 0.4), times], -1), "u_x - 2*u")
    assert_allclose(times, np.linspace(1, 3, 7))
    assert_allclose(values, posterior.mean)
    outline = ax.collections[0].get_paths()[0].vertices
    for time, centre, deviation in zip(times, posterior.mean, posterior.stddev, strict=True):
        edges = outline[outline[:, 0] == time, 1]
        assert_allclose([edges.min(), edges.max()], [centre - 2 * deviation, centre + 2 * deviation])


def test_uncertainty_picks_the_named_output():
    model = make(systems.divergence_free(2))
    ax = plot.uncertainty(model, "v", resolution=5)
    places, values = cells(ax)
    assert_allclose(values, model(places).stddev[:, 1])
    assert ax.collections[0].get_clim()[0] == 0


def test_error_is_signed_and_white_at_zero():
    model = make(systems.wave(1))
    ax = plot.error(model, lambda p: 50 + p[:, 0].numpy(), resolution=5)
    places, values = cells(ax)
    assert_allclose(values, model(places).mean.numpy() - 50 - places[:, 0])
    assert_allclose(ax.collections[0].get_clim(), [values.min(), -values.min()])


def test_given_axes_and_style_are_used():
    _, ax = pyplot.subplots()
    assert plot.mean(make(systems.wave(1)), ax=ax, resolution=4, cmap="gray", vmin=-7, vmax=9) is ax
    assert (ax.collections[0].get_cmap().name, ax.collections[0].get_clim()) == ("gray", (-7, 9))


def test_arrows_are_the_components():
    model = make(systems.divergence_free(3))
    arrows = plot.vectors(model, ["u", "w"], at={"y": 1.0}, resolution=4).collections[0]
    expected = model(np.stack([arrows.X, np.ones(16), arrows.Y], -1)).mean[:, ::2]
    assert_allclose(np.stack([arrows.U, arrows.V], -1), expected)
    assert_allclose(arrows.get_array(), expected.norm(dim=1))


@pytest.mark.parametrize("dim", [1, 2])
def test_animation_shows_each_time_on_one_scale(dim, tmp_path):
    model, (_, ax) = make(systems.wave(dim)), pyplot.subplots(dpi=30)
    movie = plot.animate(model, frames=3, limits={"t": (0, 2)}, resolution=5, ax=ax)
    seen = {}

    def record(*_):
        places, values = cells(ax) if dim == 2 else ax.lines[0].get_data()
        seen[ax.get_title()] = places.reshape(-1, dim), values.copy()

    movie.save(tmp_path / "movie.gif", writer="pillow", progress_callback=record)

    low, high = ax.collections[0].get_clim() if dim == 2 else ax.get_ylim()
    for time in range(3):
        places, values = seen[f"u at t = {time}"]
        assert_allclose(values, model(np.insert(places, dim, time, 1)).mean, atol=1e-9)
        assert low <= values.min() and values.max() <= high
    with Image.open(tmp_path / "movie.gif") as gif:
        assert gif.n_frames == 3


def test_one_real_part_of_a_complex_field():
    model = make(systems.schrodinger(1))
    places, values = cells(plot.mean(model, "im(psi)", resolution=3))
    assert_allclose(values, model(places).mean[:, 1])
    with pytest.raises(ValueError, match="real part"):
        plot.mean(model, "psi")


def test_function_sample():
    sample, box = sample_prior(EPGPKernel(systems.wave(1), 8)), {"x": (0, 1), "t": (0, 1)}
    places, values = cells(plot.mean(sample, limits=box, resolution=4))
    assert_allclose(values, sample(places))
    assert not plot.mean(sample, at={"t": 0}, limits=box).collections
    with pytest.raises(TypeError, match="no uncertainty"):
        plot.uncertainty(sample, limits=box)
    with pytest.raises(ValueError, match="no data to set the range"):
        plot.mean(sample)
    with pytest.raises(ValueError, match="one at a time"):
        plot.mean(sample_prior(EPGPKernel(systems.wave(1), 8), 2), limits=box)


class StockGP(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(EPGPKernel(systems.heat(1)))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))


def test_own_exact_model_is_drawn_as_its_posterior():
    model = StockGP(torch.rand(8, 2), torch.randn(8))
    places, values = cells(plot.uncertainty(model, resolution=4))
    assert model.training
    assert_allclose(values, model.eval()(torch.tensor(places)).stddev.detach())


class SparseGP(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        belief = gpytorch.variational.CholeskyVariationalDistribution(len(points), mean_init_std=1.0)
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, belief))
        self.kernel = EPGPKernel(systems.divergence_free(2), indexed=True)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))


def test_indexed_variational_model_stays_in_training_mode():
    model = SparseGP(torch.cat([torch.rand(6, 2), torch.arange(6)[:, None] % 2], -1))
    places, values = cells(plot.mean(model, "v", resolution=4))
    assert model.training
    assert_allclose(values, model.eval()(torch.tensor(np.insert(places, 2, 1, 1))).mean.detach(), atol=1e-9)
    with pytest.raises(ValueError, match="outputs="):
        plot.mean(model, "v_x")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: plot.mean(m), "one or two free"),
        (lambda m: plot.mean(m, at={"z": 0}), "'z' is not a coordinate"),
        (lambda m: plot.mean(m, at={"t": float("nan")}), "finite number"),
        (lambda m: plot.mean(m, at={"t": 0}, limits={"x": (1, 1)}), "low < high"),
        (lambda m: plot.mean(m, at={"t": 0}, limits={"x": 1}), "a pair"),
        (lambda m: plot.mean(m, at={"t": 0}, resolution=1), "at least 2"),
        (lambda m: plot.mean(m, "w", at={"t": 0}), "w"),
        (lambda m: plot.mean(make(systems.curl_free(2))), "Name the output"),
        (lambda m: plot.error(m, lambda p: p, at={"t": 0}), "one real value"),
        (lambda m: plot.vectors(m, "u", at={"t": 0}), "two outputs"),
        (lambda m: plot.animate(m, at={"t": 0}), "over="),
        (lambda m: plot.animate(make(systems.laplace(2))), "over="),
        (lambda m: plot.mean(m.covar_module), "sample_prior"),
        (lambda m: plot.mean(m.likelihood), "EPGPKernel"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(make(systems.wave(2)))
    assert not pyplot.get_fignums()
