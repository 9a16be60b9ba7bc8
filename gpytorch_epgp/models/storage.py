"""Saving a fitted model as plain data, and loading it without running any code from the file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.means import ZeroMean
from torch import Tensor

from ..checks.report import Report
from ..kernels import SolutionMean
from ..kernels.composite import solution_kernels
from ..linalg import as_exact
from ..observations.measurements import Observations
from ..observations.reading_errors import ReadingErrors
from ..observations.sensor_columns import SensorColumns
from ..observations.sensor_offsets import SensorOffsets
from .batch_model import BatchModel
from .batch_storage import build_batch, describe_batch, has_same_members
from .description import build_constraint, build_kernel, cannot_save, describe_constraint, describe_kernel
from .field_gp import FieldGP
from .files import plain, read, write

# Format 2 adds MeasureKernel, constants, rest_time, param_steps, errors and report to format 1. Format 3 adds
# regions, any conditions, RegionKernel, SourceKernel, complex data and a noise for each measurement.
# Format 4 adds multipoles, the particular solution's origin, excess variances on regions, and copied rows.
# Format 5 adds sensors, totals among the conditions, dates, the sign of outgoing waves, notes on tables,
# and batches. Format 6 adds a discrepancy with centres, and offsets of sensors by their places.
# Format 7 adds materials, slits, ellipses, unions, point sources, radial equations and ResponseKernel.
FORMAT = 7
_KINDS = {FieldGP: "gpytorch_epgp.FieldGP", BatchModel: "gpytorch_epgp.BatchModel"}
_PROBE_POINTS = 6


def save(model: FieldGP | BatchModel, path: str | os.PathLike[str]) -> None:
    """Write a model, with its equations and its training data, to one file.

    The file holds tensors, numbers and text alone. It replaces `path` only once it is complete.

    Args:
        model: A `FieldGP`, such as `fit` returns. Its kernel is one of this package's, or is built
            from those by `ScaleKernel`, sums and products. Or what `fit_batch` returns.
        path: The file.

    Raises:
        ValueError: If the file could not hold all of the model, such as a stock kernel or a custom prior.

    Example:
        >>> save(fit(systems.heat(1), x, y), "heat.pt")  # doctest: +SKIP
        >>> model = load("heat.pt")  # doctest: +SKIP
    """
    if type(model) not in (FieldGP, BatchModel):
        raise TypeError(
            f"save(model, path) needs a FieldGP or a BatchModel, not {type(model).__name__}. For a model of "
            "your own, store model.state_dict()."
        )
    content = describe_batch(model) if isinstance(model, BatchModel) else _checked_description(model)
    write({"kind": _KINDS[type(model)], "format": FORMAT, **content}, path)


def _checked_description(model: FieldGP) -> dict[str, Any]:
    content = _describe(model)
    try:
        twin = _build(content)
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        raise cannot_save(f"this model, which was changed after it was built ({error})") from error
    if differences := _structure(model) ^ _structure(twin):
        raise cannot_save(f"these parts of the model: {', '.join(sorted(differences))}")
    if not _has_same_prior(twin, content):
        raise cannot_save("this model: rebuilt from its options and its state, it has another prior")
    return content


def load(path: str | os.PathLike[str], *, run_backend: bool = False) -> Any:
    """Read a model that `save` wrote. It is in eval mode and on the CPU, and predicts as the saved one did.

    It starts no program. SymPy solves the equations again, also where Macaulay2 did, unless `run_backend`.

    Raises:
        ValueError: If the file is not from `save`, is damaged, or has a newer format.
    """
    content = read(Path(path))
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int) or content.get("kind") not in _KINDS.values() or version < 1:
        raise ValueError(f"{path} was not written by gpytorch_epgp.save. For a state_dict, use torch.load.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this version reads up to {FORMAT}. Upgrade gpytorch_epgp."
        )
    has_program = False
    try:
        has_program = not run_backend and _use_sympy(content["kernel"])
        is_batch = content["kind"] == _KINDS[BatchModel]
        model: Any = build_batch(content) if is_batch else _build(content)
        is_same = has_same_members(model, content) if is_batch else _has_same_prior(model, content)
    except (LookupError, RuntimeError, TypeError, ValueError, AttributeError) as error:
        if has_program:
            raise _needs_program(path) from error
        raise ValueError(f"{path} is damaged: it describes no model ({error!r}). Save it again.") from error
    if has_program and not is_same:
        raise _needs_program(path)
    if not is_same:
        raise ValueError(
            f"The model in {path} does not give the values that were saved with it. The file was changed, or "
            "this installation solves its equations differently. Fit the model again."
        )
    return model


def _use_sympy(kernel: dict[str, Any]) -> bool:
    """Make SymPy the backend throughout a kernel's description. Says whether it named Macaulay2."""
    parts = [kernel["kernel"]] if "kernel" in kernel else kernel.get("kernels", ())
    changed = [_use_sympy(part) for part in parts]
    if is_named := "system" in kernel and kernel["system"]["backend"] == "macaulay2":
        kernel["system"]["backend"] = "sympy"
    return is_named or any(changed)


def _needs_program(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(
        f"The model in {path} was solved by Macaulay2, and SymPy does not give the same. To let that program "
        "start, call load(path, run_backend=True)."
    )


def _describe(model: FieldGP) -> dict[str, Any]:
    mean, kernels = model.mean_module, solution_kernels(model.covar_module)
    if model.covar_module.batch_shape or model.train_inputs[0].dim() > 2:
        raise cannot_save("a batch of models")
    if type(mean) is not ZeroMean and (type(mean) is not SolutionMean or mean.kernel not in kernels):
        raise cannot_save(f"the mean {type(mean).__name__}; it knows the SolutionMean of the model's kernel")
    return {
        "kernel": describe_kernel(model.covar_module),
        "mean": None
        if type(mean) is ZeroMean
        else {"kernel": kernels.index(mean.kernel), "constant": mean.constants is not None},
        "noise_constraints": {
            name: describe_constraint(module)
            for name, module in model.likelihood.named_modules()
            if isinstance(module, Interval)
        },
        "sensors": [list(model.columns.kinds), model.columns.parts]
        if isinstance(model.columns, SensorColumns)
        else None,
        "x": plain(model.train_inputs[0]),
        "y": plain(model.train_targets),
        "state": {name: plain(value) for name, value in model.state_dict().items()},
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "param_errors": {str(name): float(error) for name, error in model.param_errors.items()},
        "param_steps": None if model.param_steps is None else plain(model.param_steps),
        "errors": None if model.errors is None else model.errors.arguments(),
        "report": None if model.report is None else model.report.to_plain(),
        "fit_options": model.fit_options,
        "is_complex": model.is_complex,
        "probe": _probe(model),
    }


def _build(content: dict[str, Any]) -> FieldGP:
    with torch.inference_mode(False):
        kernel, described = build_kernel(content["kernel"]), content["mean"]
        mean = ZeroMean()
        if described is not None:
            mean = SolutionMean(solution_kernels(kernel)[described["kernel"]], described["constant"])
        columns, arguments = solution_kernels(kernel)[0].columns, content.get("errors")
        columns = SensorColumns.of(columns, *content["sensors"]) if content.get("sensors") else columns
        kind = SensorOffsets if "likelihood.errors.place_bits" in content["state"] else ReadingErrors
        errors = None if arguments is None else kind(columns, *arguments)
        model = FieldGP(
            Observations.of(content["x"].double(), content["y"], columns, may_be_empty=True),
            None,
            kernel,
            mean,
            errors,
            content["state"].get("likelihood.noise_scales"),
        )
        for name, constraint in content["noise_constraints"].items():
            owner, _, attribute = name.rpartition(".")
            model.likelihood.get_submodule(owner).add_module(attribute, build_constraint(constraint))
        model.to(content["x"].dtype).load_state_dict(dict(content["state"]))
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in content["frozen"])
        model.param_errors = dict(content["param_errors"])
        model.param_steps, model.fit_options = content.get("param_steps"), content.get("fit_options")
        model.is_complex = bool(content.get("is_complex"))
        model.report = Report.from_plain(content["report"]) if content.get("report") else None
    return model.eval()


def _structure(model: FieldGP) -> set[str]:
    """The names of all priors and parameters, and the kinds of the likelihood's parts."""
    parts = (module for module in model.likelihood.modules() if not isinstance(module, torch.nn.Softplus))
    names = {entry[0] for entry in (*model.named_priors(), *model.named_parameters())}
    return names | {type(module).__name__ for module in parts}


@torch.no_grad()
def _probe(model: FieldGP) -> list[Tensor]:
    """The prior mean and covariance at a few inputs. The state means nothing without the same multipliers."""
    x = model.train_inputs[0]
    prior = model.forward(x[:: max(1, len(x) // _PROBE_POINTS)][:_PROBE_POINTS])
    return [plain(prior.loc), plain(as_exact(prior.lazy_covariance_matrix).to_dense())]


def _has_same_prior(model: FieldGP, content: dict[str, Any]) -> bool:
    (mean, covariance), (saved_mean, saved_covariance) = _probe(model), content["probe"]
    tolerance = torch.finfo(mean.dtype).eps ** 0.4
    # Each output has its own unit, and on a wall it may vanish.
    deviations = saved_covariance.diagonal().abs().sqrt()
    deviations = deviations + tolerance * deviations.max()
    if solution_kernels(model.covar_module)[0].is_conditioned:
        deviations = deviations + 1e-2 * saved_mean.abs().max()  # What conditions leave may be all rounding.
    return bool(
        ((covariance - saved_covariance).abs() <= tolerance * deviations.outer(deviations)).all()
        and ((mean - saved_mean).abs() <= tolerance * (saved_mean.abs().max() + deviations)).all()
    )
