"""Saved models come back as they were, or are refused."""

import copy
import runpy
from pathlib import Path

import pytest
import torch
from gpytorch import constraints, priors
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean

from gpytorch_epgp import EPGPKernel, FieldGP, SEPGPKernel, SolutionMean, fit, load, save, systems
from tests.compat.cases import FLOW, HEAT, KERNELS, close, evidence, exact_model, outputs_of, shuffle, truth

STORED = Path(__file__).parents[1] / "data" / "stored"


def model_of(kernel):
    x = torch.rand(9, 2)
    return shuffle(FieldGP(x, truth(x, outputs_of(kernel)), kernel)).eval()


def round_trip(model, path):
    state = torch.get_rng_state()
    save(model, path)
    twin = load(path)
    assert torch.equal(torch.get_rng_state(), state) and not twin.training
    x = model.train_inputs[0].flip(0)
    assert torch.equal(twin(x).mean, model(x).mean) and torch.equal(twin(x).variance, model(x).variance)
    assert [p.requires_grad for p in twin.parameters()] == [p.requires_grad for p in model.parameters()]
    return twin


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


@pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
@pytest.mark.parametrize("default", [torch.float32, torch.float64])
def test_kernels_and_their_combinations(make, default, path):
    torch.set_default_dtype(default)
    for kernel in (make(), make() + ScaleKernel(make()), ScaleKernel(make()) + make() * make()):
        round_trip(model_of(kernel), path)
    round_trip(model_of(make()).float(), path)


def test_a_fit_in_awkward_units(path):
    x = torch.rand(25, 2)
    y = 300 + truth(x)
    x = x * torch.tensor([1e-3, 1e3]) + torch.tensor([0, 1.7e9])
    model = fit(systems.heat(1, kappa=2e-10), x, y, learn="kappa", progress=False)
    torch.set_default_dtype(torch.float32)
    twin = round_trip(model, path)
    assert twin.param_errors == model.param_errors and "kappa" in twin.param_errors
    assert torch.equal(twin.predict(x, "u_t").mean, model.predict(x, "u_t").mean)


def test_states_move_between_fits_with_different_numbers_of_points(path):
    x = torch.rand(30, 2)
    first, second = (fit(SEPGPKernel(FLOW, count), x, truth(x, 2), progress=False) for count in (3, 5))
    second(x)
    second.load_state_dict(first.state_dict())
    assert torch.equal(second(x).mean, first(x).mean)
    round_trip(second, path)


@pytest.mark.parametrize(
    ("prior", "constraint"),
    [
        (lambda: priors.NormalPrior(1.1, 0.7), lambda: constraints.Interval(0.1, 3.3)),
        (lambda: priors.LogNormalPrior(0.1, 0.7), lambda: constraints.GreaterThan(0.1)),
        (lambda: priors.HalfNormalPrior(1.3), lambda: constraints.Positive()),
        (lambda: priors.HalfCauchyPrior(1.3), lambda: constraints.GreaterThan(0.1, transform=torch.exp)),
        (lambda: priors.HorseshoePrior(1.3), lambda: constraints.Positive()),
        (lambda: priors.GammaPrior(2.1, 0.7), lambda: constraints.Positive()),
        (lambda: priors.UniformPrior(0.01, 9.1), lambda: constraints.LessThan(9.1)),
        (lambda: priors.SmoothedBoxPrior(0.01, 9.1, 0.1), lambda: constraints.Positive()),
    ],
)
def test_priors_and_constraints(prior, constraint, path):
    shared = {
        "learn": "kappa",
        "param_priors": {"kappa": prior()},
        "param_constraints": {"kappa": constraint()},
    }
    kernel = EPGPKernel(HEAT, scale_prior=prior(), variance_constraint=constraint(), **shared)
    kernel = kernel + SEPGPKernel(HEAT, 2, frequency_prior=priors.NormalPrior(0, 2), variance_prior=prior())
    x = torch.rand(9, 2)
    model = FieldGP(x, truth(x), ScaleKernel(kernel, outputscale_prior=prior()))
    model.likelihood.noise_covar.register_constraint("raw_noise", constraints.Interval(0.01, 0.3))
    model.covar_module.raw_outputscale.requires_grad_(False)
    model = copy.deepcopy(model).eval()
    torch.set_default_dtype(torch.float32)
    assert torch.equal(evidence(round_trip(model, path)), evidence(model))


def test_what_would_be_lost_is_refused_and_the_old_file_stays(path):
    class Custom(EPGPKernel):
        pass

    save(model_of(EPGPKernel(HEAT)), path)
    before = path.read_bytes()
    squared = constraints.Positive(transform=torch.square, inv_transform=torch.sqrt)
    changed = [model_of(EPGPKernel(HEAT)) for _ in range(4)]
    changed[0].likelihood.register_prior("noise_prior", priors.GammaPrior(1, 1), "noise")
    changed[1].covar_module.register_prior("scale_prior", priors.GammaPrior(1, 1), lambda k: 1 / k.scale)
    changed[2].mean_module = ConstantMean()
    changed[3].register_parameter("extra", torch.nn.Parameter(torch.zeros(1)))
    shared = EPGPKernel(HEAT)
    kernels = [
        EPGPKernel(HEAT) + RBFKernel(),
        shared + shared,
        Custom(HEAT),
        EPGPKernel(HEAT, scale_constraint=squared),
        EPGPKernel(HEAT, scale_prior=priors.NormalPrior(0, 1, transform=torch.log)),
        EPGPKernel(HEAT, batch_shape=[2]),
    ]
    for model in [*changed, *map(model_of, kernels)]:
        with pytest.raises(ValueError, match="save cannot describe"):
            save(model, path)
    with pytest.raises(TypeError, match="needs a FieldGP"):
        save(exact_model(shared), path)
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError("No space left")

    path.write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(model_of(EPGPKernel(HEAT)), path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_foreign_damaged_and_newer_files(path):
    model = model_of(EPGPKernel(HEAT))
    with pytest.raises(FileNotFoundError):
        load(path)
    save(model, path)
    good, content = path.read_bytes(), torch.load(path, weights_only=True)
    targets = model.train_targets.numpy().tobytes()
    for data in (b"", b"x,y\n1,2\n", good[: len(good) // 2], good.replace(targets, targets[::-1])):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
    for other, cause in [
        (model, "never loaded"),
        (model.state_dict(), "not written by"),
        (torch.zeros(3), "not written by"),
        (content | {"format": 8}, "format 8.*Upgrade"),
        (content | {"state": {}}, "damaged"),
        (content | {"kernel": content["kernel"] | {"type": "Other"}}, "damaged"),
        (content | {"probe": [content["probe"][0], 2 * content["probe"][1]]}, "Fit the model again"),
    ]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=cause):
            load(path)


def check_stored(model, name):
    expected = torch.load(STORED / "format1_expected.pt", weights_only=True)[name]
    close(model(expected["x"]).mean, expected["mean"], 1e-8)
    close(model(expected["x"]).variance, expected["variance"], 1e-8)


@pytest.mark.parametrize("name", ["closed_form", "walls", "charts", "learned_vector"])
def test_stored_files_of_format_1(name):
    check_stored(load(STORED / f"format1_{name}.pt"), name)


def test_a_stored_state_dict():
    stored = torch.load(STORED / "format1_state_dict.pt", weights_only=True)
    kernel = runpy.run_path(str(STORED / "make.py"))["kernels"]()["learned_vector"]
    model = FieldGP(stored["x"], stored["y"], kernel, SolutionMean(kernel)).eval()
    model.load_state_dict(stored["state"])
    check_stored(model, "learned_vector")


MAKER = runpy.run_path(str(STORED / "make_fits.py"))
FITS = MAKER["problems"]()


RECORDS = {
    (version, name): record
    for version in range(1, 8)
    for file in sorted(STORED.glob(f"format{version}_fits*.pt"))
    for name, record in torch.load(file).items()
}


@pytest.mark.parametrize(("version", "name"), RECORDS)
def test_a_stored_fit_opens_as_a_file_a_pickle_and_a_state(version, name):
    record, (system, options, _) = RECORDS[version, name], FITS[name]
    refitted = fit(system, MAKER["inputs"](name, record["x"]), record["y"], seed=1, **options)
    refitted(record["new"])
    refitted.load_state_dict(record["state"])
    pickled = torch.load(STORED / f"format{version}_fit_{name}.pickle", weights_only=False)
    for model in (load(STORED / f"format{version}_fit_{name}.pt"), pickled, refitted):
        close(model(record["new"]).mean, record["mean"], 1e-7)
        close(model(record["new"]).variance, record["variance"], 1e-6)
        if model is not refitted:
            close(model.predict(record["new"], "u_x").variance, record["slope_variance"], 1e-5)
        close(torch.as_tensor(model.predict_mean(record["new"])), record["mean"], 1e-7)
        assert model.sample_functions(2)(record["new"]).shape == (2, 4)


def test_a_pickle_with_priors_and_a_product_that_had_predicted(path):
    record = torch.load(STORED / "format1_own_model.pickle", weights_only=False)
    save(record["model"], path)
    for model in (record["model"], load(path)):
        close(model(record["new"]).mean, record["mean"], 1e-8)
        close(model(record["new"]).variance, record["variance"], 1e-8)
    first = record["model"].covar_module.kernels[0]
    first.params.sample_from_prior("kappa_prior")
    assert first.params["kappa"] != 0.3
