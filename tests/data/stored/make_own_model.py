"""Pickle a model that has priors and a product and has predicted: `python make_own_model.py`.

`format1_own_model.pickle` was written so by 60f21af. An existing file is never written again.
"""

from pathlib import Path

import torch
from gpytorch.priors import LogNormalPrior

from gpytorch_epgp import EPGPKernel, FieldGP, PDESystem, SEPGPKernel, SolutionMean
from gpytorch_epgp.models.storage import FORMAT


def main() -> None:
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    heated = PDESystem("u_t = kappa*u_xx + sin(x)", coords="x t", params={"kappa": 0.3})
    priors = {"param_priors": {"kappa": LogNormalPrior(-1.0, 0.3)}, "scale_prior": LogNormalPrior(0.0, 0.3)}
    first, x, new = EPGPKernel(heated, learn=["kappa"], **priors), torch.rand(12, 2), torch.rand(4, 2)
    model = FieldGP(x, x[:, 0].sin(), first * SEPGPKernel(heated, 3), SolutionMean(first)).eval()
    with torch.no_grad():
        record = {"model": model, "new": new, "mean": model(new).mean, "variance": model(new).variance}
    with (Path(__file__).parent / f"format{FORMAT}_own_model.pickle").open("xb") as file:
        torch.save(record, file)


if __name__ == "__main__":
    main()
