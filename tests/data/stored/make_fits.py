"""Write what `fit` returns in the installed version's format: `python tests/data/stored/make_fits.py`.

Each model is stored in three ways. A problem that has files, in any format, is never written again.
"""

from pathlib import Path

import torch

from gpytorch_epgp import PDESystem, Sensors, fit, save, systems
from gpytorch_epgp.models.storage import FORMAT
from gpytorch_epgp.regions import Ball, Box


def problems():
    """The system, the options and a solution of each."""
    string = systems.wave(1, conditions=["u = 0 at x = 0, 1"])
    readings = {"groups": [k % 3 for k in range(30)], "discrepancy": True, "robust": True}
    cooled = systems.heat(
        1, kappa=0.1, region=Box(x=(0, 1), t=(0, 1)), conditions="u_n + 2*u = 2 on boundary"
    )
    hole = Ball(x=0.5, y=0.5, radius=0.05)
    uneven = {"noise_std": [1e-3, 3e-3] * 15}
    charged = systems.laplace(2, region=Box() - hole, conditions="integral(u_n) = 0 on holes")
    foam = {Box(x=(0.5, 1), name="foam"): {"k": 4}}
    layered = PDESystem("u_t = (k*u_x)_x", "x t", "u", {"k": 1}, region=Box(x=(0, 1)), materials=foam)
    coarse = {"tolerance": 0.1}  # It keeps the files small.
    level = ["u = 1 at t = 0", "u_n + 1e4*u = 0 at x = 0"]
    quenched = systems.heat(1, kappa=0.1, region=Box(x=(0, None), t=(0, 1)), conditions=level)
    return {
        "plume": (systems.heat(1, kappa=0.2), {"learn": ["kappa"]}, plume),
        "charge": (systems.laplace(2), {}, lambda x, y: ((x - 0.3) ** 2 + (y - 1.2) ** 2).log()),
        "plucked": (string, {}, lambda x, t: sum((x + s * t).mul(torch.pi).sin() ** 7 for s in (1, -1))),
        "wave": (PDESystem("u_tt = u_xx - u", coords="x t"), {}, lambda x, t: (3 * x - 10**0.5 * t).sin()),
        "readings": (systems.heat(1, kappa=0.1), readings, plume),  # From format 2 on.
        "cooled": (cooled, uneven, cooling),  # From format 3 on.
        "dipole": (systems.laplace(2, region=Box() - hole), {}, dipole),
        "loaded": (
            PDESystem("Δu = 4", "x y", region=Box() - hole),
            {},
            loaded,
        ),  # Format 4.
        "sensed": (charged, {}, dipole),  # Format 5, read by the sensors of `inputs`.
        "bent": (systems.laplace(2), {"discrepancy": True}, lambda x, y: x * y + 0.1 * x**4),  # Format 6.
        "biased": (systems.heat(1, kappa=0.1), {}, biased),  # Format 6, at the fixed sensors of `inputs`.
        "layered": (layered, coarse, lambda x, t: x.clamp(max=0.5) + x.clamp(min=0.5) / 4),  # Format 7.
        "pumped": (PDESystem("Δu = delta(x - 0.5, y - 0.5)", "x y"), {}, pumped),
        "round": (PDESystem("u_t = u_xx + u_x/x", "x t"), coarse, lambda x, t: x**2 + 4 * t),
        "quenched": (quenched, {}, lambda x, t: (x / (0.4 * t).sqrt()).erf()),
    }


def pumped(x, y):
    return x + torch.hypot(x - 0.5, y - 0.5).log() / (2 * torch.pi)


def inputs(name, x):
    """What was measured at the points `x`."""
    if name == "biased":
        return torch.stack([(5 * x[:, 0]).floor() / 4, x[:, 1]], 1)
    return Sensors(x, 1.0, kinds=["near", "far"] * 15) if name == "sensed" else x


def biased(x, t):
    sensor = (5 * x).floor()
    return (0.75 * sensor).sin() * (-0.9 * t).exp() + 0.1 * (sensor == 2)


def cooling(x, t):
    return 1 + (1.72067 * (x - 0.5)).cos() * (-0.1 * 1.72067**2 * t).exp()


def dipole(x, y):
    return (x - 0.5) / ((x - 0.5) ** 2 + (y - 0.5) ** 2) / 10


def loaded(x, y):
    return x**2 + y**2 + dipole(x, y)


def plume(x, t):
    return torch.exp(-((x - 0.4) ** 2) / (0.02 + 0.4 * t)) / (0.02 + 0.4 * t).sqrt()


def main():
    folder, records = Path(__file__).parent, {}
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    for name, (system, options, field) in problems().items():
        if any(folder.glob(f"format*_fit_{name}.pt")):
            continue
        x, new = torch.rand(80 if name == "biased" else 30, 2), torch.rand(4, 2)
        y = field(*x.T) + 1e-3 * torch.randn(len(x))
        model = fit(system, inputs(name, x), y, **options)
        save(model, folder / f"format{FORMAT}_fit_{name}.pt")
        torch.save(model, folder / f"format{FORMAT}_fit_{name}.pickle")
        with torch.no_grad():
            found = {"mean": model(new).mean, "variance": model(new).variance.clone()}
            found["slope_variance"] = model.predict(new, "u_x").variance.clone()
        records[name] = {"x": x, "y": y, "new": new, "state": dict(model.state_dict()), **found}
    if records:
        torch.save(records, folder / f"format{FORMAT}_fits_{'_'.join(records)}.pt")


if __name__ == "__main__":
    main()
