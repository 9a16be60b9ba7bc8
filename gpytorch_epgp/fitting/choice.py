"""Which kernel `fit` trains for a system and its options."""

from __future__ import annotations

import contextlib
import copy
import difflib
import inspect
from collections.abc import Collection
from typing import Any

from gpytorch.kernels import Kernel

from ..bases.families import exceptional_ideals
from ..kernels import EPGPKernel, MeasureKernel, SEPGPKernel, SolutionKernel, SolutionMean
from ..kernels.composite import solution_kernels
from ..kernels.options import name_list, output_list
from ..pde import EquationError, PDESystem
from ..spectral.symmetry import ConditionError
from .kernel_fit import KernelFit
from .plans import needs_sources
from .region_fit import RegionFit
from .task import Tick

_FIT_OPTIONS = {
    "noise",
    "noise_std",
    "weights",
    "robust",
    "groups",
    "discrepancy",
    "widen",
    "tolerance",
    "seed",
    "progress",
}
_SPECTRUM_OPTIONS = {"num_frequencies", "families", "variance_prior", "variance_constraint"}
_MEASURE_OPTIONS = {*inspect.signature(SolutionKernel.__init__).parameters, "num_frequencies", "families"}
_SPARSE_OPTIONS = {"complex_frequencies", "frequency_prior"}
_REGION_OPTIONS = {
    "outputs",
    "indexed",
    "learn",
    "domain",
    "charts",
    "param_priors",
    "param_constraints",
} | _SPECTRUM_OPTIONS


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those for the kernel, with lists of names as plain ones. Those of the system are refused."""
    for name in options.keys() & inspect.signature(PDESystem.__init__).parameters.keys():
        raise TypeError(
            f"{name}= belongs to the system, and not to fit: write fit(PDESystem(..., {name}=...), x, y)."
        )
    lists: dict[str, Any] = {"outputs": output_list, "learn": name_list}
    return options | {
        name: read(options[name]) for name, read in lists.items() if options.get(name) is not None
    }


def choose_trainer(
    target: PDESystem | Kernel, options: dict[str, Any], tolerance: float | None, seed: int, tick: Tick
) -> KernelFit | RegionFit:
    """The training of a copy of a kernel, or of the kind that the system and its `options` call for."""
    if isinstance(target, Kernel):
        if options:
            raise TypeError(f"{sorted(options)} are arguments of the kernel. Pass them when you build it.")
        return KernelFit(_prepared(copy.deepcopy(target), seed))
    kinds = (SolutionKernel, MeasureKernel, EPGPKernel, SEPGPKernel)
    _check_names(options, {name for kind in kinds for name in inspect.signature(kind.__init__).parameters})
    if (kernel := _exact_kernel(target, options, seed)) is not None:
        return KernelFit(kernel, options)
    return region_fit(target, options, tolerance, seed, tick)


def _exact_kernel(target: PDESystem, options: dict[str, Any], seed: int) -> Kernel | None:
    """One that holds all solutions on the region and meets all conditions exactly, if there is one."""
    general = target.substitute(keep=name_list(options.get("learn")))
    if needs_sources(general) or (general.point_sources and general.conditions):
        return None
    if not general.has_only_walls and "walls" not in options:
        if not (relaxed := general.relaxed(None)).has_only_walls:
            return None
        options = options | {"walls": [(target.coords[wall.axis], wall.position) for wall in relaxed.walls]}
    try:
        kernel = _built(target, general, dict(options), seed)
    except ConditionError:
        if not target.conditions or not set(options) <= {*_REGION_OPTIONS, "walls"}:
            raise
        return None
    with contextlib.suppress(EquationError):
        SolutionMean(kernel)  # The walls may leave the right-hand side no solution in closed form.
        return _prepared(kernel, seed)
    return None


def region_fit(
    target: Any, options: dict[str, Any], tolerance: float | None, seed: int, tick: Tick
) -> RegionFit:
    if not isinstance(target, PDESystem):
        raise TypeError(f"Without measurements fit needs a PDESystem, not {type(target).__name__}.")
    if not (target.conditions or target.region or target.radius):
        raise ValueError("There is nothing to fit: pass measurements x and y, or give the system conditions.")
    _check_names(options, _REGION_OPTIONS)
    return RegionFit(target, options, tolerance, seed, tick)


def _check_names(options: Collection[str], known: Collection[str]) -> None:
    every = sorted({*known, *_FIT_OPTIONS} - {"self", "system", "options"})
    for name in options:
        if name not in every:
            is_noise = name.startswith(("sigma", "std", "err"))
            close = ["noise_std"] if is_noise else difflib.get_close_matches(name, every, 1, 0.5)
            hint = f"Did you mean {close[0]}=? " if close else ""
            raise TypeError(f"fit has no option {name!r} for this system. {hint}It takes {', '.join(every)}.")


def _built(system: PDESystem, general: PDESystem, options: dict[str, Any], seed: int) -> SolutionKernel:
    if _SPARSE_OPTIONS & set(options) or isinstance(options.get("num_frequencies"), list | tuple):
        return SEPGPKernel(system, seed=seed, **options)
    if set(options) <= _MEASURE_OPTIONS:
        if exceptional_ideals(general.relaxed(None) if "walls" in options else general):
            options.setdefault("families", ["Exponentials", "AtRest", "Exceptional"])
        return MeasureKernel(system, spread=None, **options)
    kernel = EPGPKernel(system, **options)
    if kernel.space.growth.two_sided and not (options.get("charts") or options.get("tie_branches")):
        options["charts"] = "all"  # No one chart suits all sides.
        kernel = EPGPKernel(system, **options)
    return kernel


def _prepared(kernel: Kernel, seed: int) -> Kernel:
    parts = solution_kernels(kernel)
    if kernel.batch_shape or parts[0].active_dims is not None:
        raise ValueError(
            "fit trains one kernel on all columns. For batch_shape or active_dims, write a GPyTorch loop."
        )
    for number, part in enumerate(parts):
        if isinstance(part, SEPGPKernel):
            part.reseed(seed * len(parts) + number)
    return kernel
