"""Write the files that guard format 1: `python tests/data/stored/make.py`.

Once a format is released its files must load as they are. A new format adds files, and keeps these.
"""

from pathlib import Path

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import GammaPrior

from gpytorch_epgp import EPGPKernel, FieldGP, PDESystem, SEPGPKernel, SolutionMean, save, systems


def kernels():
    forced = PDESystem("u_t - 0.3*u_xx = sin(x)", coords="x t")
    string = systems.wave(1, conditions=["u = 0 at x = 0", "u_x = 0 at x = 1"])
    sound = PDESystem(["p_t + c**2*v_x = 0", "v_t + p_x = 0"], coords="x t", fields="p v", params={"c": 1.5})
    return {
        "closed_form": ScaleKernel(EPGPKernel(forced, scale_prior=GammaPrior(2.0, 1.0))),
        "walls": EPGPKernel(string, 8, learn_tails=True, outputs=["u", "u_t"], indexed=True),
        "charts": EPGPKernel(systems.heat(1), 6, charts="all", shift=True, learn_tails=True),
        "learned_vector": SEPGPKernel(sound, [3, 2], learn="c", param_constraints={"c": Interval(1.0, 3.0)}),
    }


def model_of(kernel):
    inner = getattr(kernel, "base_kernel", kernel)
    x, y = torch.rand(8, 2), torch.randn(8, inner.columns.rows_per_input)
    x = torch.cat([x, torch.arange(8).unsqueeze(-1) % 2], -1) if inner.columns.indexed else x
    y[2, 0] = torch.nan
    model = FieldGP(x, y, kernel, SolutionMean(inner))
    inner.initialize_from_data(x, y)
    model.noise, model.param_errors = 0.01, dict.fromkeys(inner.params.learned, 0.125)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return model.eval()


def main():
    folder, expected = Path(__file__).parent, {}
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    for name, kernel in kernels().items():
        model = model_of(kernel)
        save(model, folder / f"format1_{name}.pt")
        x = model.train_inputs[0][:4].clone()
        x[:, :2] = torch.rand(4, 2)
        with torch.no_grad():
            expected[name] = {"x": x, "mean": model(x).mean, "variance": model(x).variance.clone()}
    state = {"x": model.train_inputs[0], "y": model.train_targets, "state": dict(model.state_dict())}
    torch.save(state, folder / "format1_state_dict.pt")
    torch.save(expected, folder / "format1_expected.pt")


if __name__ == "__main__":
    main()
