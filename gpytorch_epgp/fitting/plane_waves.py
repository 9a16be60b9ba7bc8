"""Few plane waves: as the rival of a learned measure, or in an `SEPGPKernel` that the user chose."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ..bases.families import AtRest, Exponentials
from ..bases.sampler import Lines
from ..kernels import MeasureKernel, SEPGPKernel, SolutionMean
from ..kernels.hyperparameters import set_constrained
from ..observations.measurements import Observations
from ..observations.profile import SCAN_ROWS
from .atom_basis import AtomBasis
from .atoms import AtomFit, refine
from .dictionary import Dictionary
from .given import EXPLORING_NOISE, WORKING_ROWS, converge, explore, finish
from .identifiability import agree_between_points, tells_branches_apart
from .objective import Objective
from .pursuit import NEARLY_EXACT, Pursuit, Rival
from .search import Search
from .task import LEAST_NOISE, Fitted, Task

_HANDICAP = 10.0  # Plane waves claim more certainty than a measure, so they must win by this many nats.
# A measure has found true noise if that is in this range, and it has no more freedom than this per row.
_NOISY, _MOST_FREEDOM = (1e-12, 0.1), 0.7
_STRONG = 1e-2  # Of the chi-squared that the strongest atom explains.
_LINE_KURTOSIS = 1.9  # A random field's spectrum has 2, a pulse's less, and one of lines more.
_REFINING_ROWS = 20_000  # Frequencies are refined on so many. The posterior of their weights uses all.
# Random restarts are tried on this few measurements, if the measure still loses this many nats on each.
_FEW_ROWS, _UNEXPLAINED = range(12, 101), 0.7
_RESTART_SPREADS, _RESTART_FREQUENCIES = (1.5, 2.5, 1.0), 48
_SHARED_OPTIONS = ("outputs", "indexed", "learn", "charts", "tie_branches", "rest_time", "domain")


def measure_or_plane_waves(kernel: MeasureKernel, mean: SolutionMean, task: Task) -> Fitted:
    """Learn the measure. Few plane waves replace it if their evidence is better, and the data can vouch."""
    measure = Search(Dictionary(kernel, mean, task))
    data, goal = measure.data, measure.point.loss - _HANDICAP
    best = _best_waves(measure, goal)
    if best is None:
        return measure.finish()
    wins_by_far = best.loss < goal - len(data.values)  # By more than bending to the sensors could gain.
    lines = _strong_lines(best, kernel) if wins_by_far and best.atoms.noise < NEARLY_EXACT else []
    if (best.is_exact or lines) and (sparse := _refined(best, measure)).loss == -math.inf:
        return sparse
    if lines:  # A smooth measure would contort itself to follow them, and waves alone would be too sure.
        best.basis.install_parameters(kernel)
        return Search(Dictionary(kernel, mean, task, lines)).finish()
    smooth, sparse = measure.finish(), _refined(best, measure)
    if not sparse.loss < smooth.loss - _HANDICAP:
        return smooth
    is_scattered = all(2 * len(column.unique()) > len(column) for column in data.coordinates.T)
    is_decisive = sparse.loss == -math.inf or is_scattered and wins_by_far
    return sparse if is_decisive or agree_between_points(sparse, smooth, data, task) else smooth


def _strong_lines(fit: AtomFit, kernel: MeasureKernel) -> list[Lines]:
    """The atoms of `fit` that stand out from a background of weak ones, if there is one."""
    significance = fit.significance()
    is_strong = significance > _STRONG * significance.max()
    if 2 * is_strong.sum() > len(is_strong):
        return []
    atoms, kind = fit.blurred(is_strong), AtRest if fit.basis.is_tied else Exponentials
    names = [each.sheet.describe() if type(each) is kind else "" for each in kernel.families]
    lines = []
    for number, variances in atoms.by_sheet(atoms.variances).items():
        sheet = fit.basis.sheets[number]
        nodes = sheet.allowed(atoms.frequencies[number] * fit.basis.units[number])
        if sheet.describe() in names:
            lines.append(Lines(names.index(sheet.describe()), nodes, variances))
    return lines


def _best_waves(measure: Search, goal: float) -> AtomFit | None:
    """The best plane waves for the rows that `measure` has seen, if their loss is below `goal`."""
    kernel, data = measure.kernel, measure.data
    freedom = float(measure.point.ridge.resolution.sum())
    is_noisy = freedom < _MOST_FREEDOM * len(data.values) and _NOISY[0] < measure.noise < _NOISY[1]
    is_smooth = is_noisy and measure.point.rows.kurtosis(measure.point.ridge) < _LINE_KURTOSIS
    has_waves = any(sheet.dimension for sheet in kernel.sheets)
    if is_smooth or not has_waves or not tells_branches_apart(kernel, data):
        return None
    rival = Rival(goal, measure.noise, freedom) if is_noisy else Rival(goal)
    pursuits = [_pursuit(measure, _basis(measure, measure, data))]
    pursuits[0].run(rival)
    if isinstance(measure.leading, AtRest) and not pursuits[0].is_exact:
        pursuits.append(_pursuit(measure, _basis(measure, _sparse(measure, is_tied=True), data)))
        pursuits[1].run(rival)
    pursuit = min(pursuits, key=_rank)
    is_dense = max(map(len, pursuit.basis.free)) < 2  # Along a line, the dictionary misses no frequency.
    if len(data.values) in _FEW_ROWS and goal > _UNEXPLAINED * len(data.values) and not is_dense:
        _restart_at_random(pursuit, measure)
    for each in pursuits:  # A measure's fixed nodes can hold the parameters far from those of a few lines.
        each.free_parameters(rival)
    pursuit = min(pursuits, key=_rank)
    return pursuit.best if (pursuit.loss < goal or pursuit.is_exact) and pursuit.is_trustworthy else None


def _rank(pursuit: Pursuit) -> tuple[bool, float]:
    return not pursuit.is_trustworthy, pursuit.loss


def train_frequencies(kernel: SEPGPKernel, mean: SolutionMean, task: Task) -> Fitted:
    """Train a given kernel: by pursuit if a few frequencies explain the data, and else by descent."""
    objective, floor = Objective(kernel, mean, task), EXPLORING_NOISE
    smooth = MeasureKernel(kernel.system, families=["Exponentials"], spread=None, **_shared_options(kernel))
    smooth.params = kernel.params  # The measure finds these too: its evidence has far fewer optima.
    measure = Search(Dictionary(smooth, task.task_for(smooth)[1], task))
    covariance = measure.finish().covariance if kernel.params.trainable() else None
    basis = _basis(measure, objective, task.data.at_most(WORKING_ROWS))
    pursuit = _pursuit(measure, basis, kernel.options["num_frequencies"])
    is_free = kernel.raw_frequencies.requires_grad and kernel.raw_variance.requires_grad
    if is_free:
        pursuit.run()
    if not pursuit.is_exact:
        kernel.scan_spread(objective.mean.residual(task.data.at_most(SCAN_ROWS)), task.sizes)
        explore(objective, task, 300)
        if is_free and len(task.data.values) <= SCAN_ROWS:
            pursuit.restart(_frequencies(kernel), kernel.variance)
    if pursuit.best is not None and pursuit.is_trustworthy and pursuit.best.atoms.noise < 1e-3 * floor:
        _install(pursuit.best, objective, blur=False, resize=False)
        floor = max(pursuit.best.atoms.noise, LEAST_NOISE)
    if not (pursuit.is_exact and pursuit.is_trustworthy):
        converge(objective, task, floor)
    return finish(objective, task, covariance)


def _shared_options(kernel: SEPGPKernel | MeasureKernel) -> dict[str, Any]:
    return {name: value for name, value in kernel.options.items() if name in _SHARED_OPTIONS}


def _sparse(measure: Search, is_tied: bool) -> Objective:
    """That of an `SEPGPKernel` with the measure's box, parameters, mean, and sheets or waves from rest."""
    smooth, options = measure.kernel, _shared_options(measure.kernel)
    if is_tied and isinstance(measure.leading, AtRest):
        options.update(charts=None, tie_branches=True, rest_time=measure.leading.rest_time(smooth.context()))
    kernel = SEPGPKernel(smooth.system, 1, seed=0, **options).to(measure.data.x)
    kernel.params = copy.deepcopy(smooth.params)
    kernel.space.frame.load_state_dict(smooth.space.frame.state_dict())
    return Objective(kernel, copy.deepcopy(measure.mean, {id(smooth): kernel}), measure.task)


def _basis(measure: Search, host: Search | Objective, data: Observations) -> AtomBasis:
    """Outputs are weighed as the measure found their noise, so that one variance serves for all."""
    sizes = measure.task.sizes * (measure.point.noise / measure.noise).sqrt()
    least_noise = 0 if measure.task.known_noise is None else measure.noise
    return AtomBasis(host.kernel, host.mean, data, sizes, least_noise)


def _pursuit(measure: Search, basis: AtomBasis, limits: list[int] | None = None) -> Pursuit:
    """One that picks from the measure's nodes."""
    names, dictionary = [sheet.describe() for sheet in basis.sheets], {}
    for family, nodes in measure.nodes.items():
        if isinstance(family, Exponentials) and family.sheet.describe() in names:
            number = names.index(family.sheet.describe())
            dictionary[number] = torch.cat(nodes) / basis.units[number]
    most = measure.kernel.options["num_frequencies"] or len(basis.y)
    limits = limits or [most if sheet.dimension else 1 for sheet in basis.sheets]
    return Pursuit(basis, dictionary, limits, measure.task.tick)


def _restart_at_random(pursuit: Pursuit, measure: Search) -> None:
    """With very few measurements the first picks are often wrong, so let random frequencies wander."""
    objective, task, sheets = _sparse(measure, pursuit.basis.is_tied), measure.task, pursuit.basis.sheets
    # Where some sheet holds plain waves, the evanescent ones only distract.
    chosen = [all(sheet.imaginary) or not any(all(each.imaginary) for each in sheets) for sheet in sheets]
    objective.kernel.resize([max(8, _RESTART_FREQUENCIES // sum(chosen)) * each for each in chosen])
    for seed, spread in enumerate(_RESTART_SPREADS, task.seed * len(_RESTART_SPREADS)):
        if not pursuit.is_exact:
            objective.kernel.reseed(seed)
            objective.kernel.set_spread(spread)
            explore(objective, task, 200)
            pursuit.restart(_frequencies(objective.kernel), objective.kernel.variance)


def _refined(fit: AtomFit, measure: Search) -> Fitted:
    """The atoms as a kernel, adjusted with the parameters to all the data. If exact, the loss is -inf."""
    objective, task = _sparse(measure, fit.basis.is_tied), measure.task
    kernel, rows = objective.kernel, len(task.data.values)
    fit.basis.install_parameters(kernel)
    basis = _basis(measure, objective, task.data.at_most(_REFINING_ROWS)).with_free_parameters()
    fit = refine(AtomFit(basis, fit.atoms), 12, task.tick)
    if not fit.is_exact and rows <= WORKING_ROWS:  # More rows may show more atoms.
        pursuit = _pursuit(measure, fit.basis)
        pursuit.settle(fit.atoms, 0)
        pursuit.run()
        fit = pursuit.best if pursuit.best is not None and pursuit.is_trustworthy else fit
    covariance = fit.parameter_covariance()
    noise = _install(fit, objective, blur=not fit.is_exact)
    loss = (
        -math.inf
        if fit.is_exact
        else fit.loss
        if rows == len(fit.design)
        else objective.evaluate(task.data)[0]
    )
    if task.known_noise is not None and not fit.is_exact and rows == len(fit.design):
        ratio = fit.atoms.noise / measure.noise  # The pursuit let its noise rise above the stated one.
        loss += rows * (ratio - 1 - math.log(ratio)) / 2
    task.add_constants(kernel, objective.mean)
    return Fitted(kernel, objective.mean, noise, loss, covariance)


def _frequencies(kernel: SEPGPKernel) -> dict[int, Tensor]:
    raw = kernel.raw_frequencies.detach().clone()
    return {kernel.sheets.index(sheet): raw[span, : sheet.dimension] for sheet, span in kernel.slots()}


def _install(fit: AtomFit, objective: Objective, blur: bool, resize: bool = True) -> Tensor:
    """Put the fit into the kernel and the mean, and return the noise. Spare points get no weight."""
    kernel, basis, atoms = objective.kernel, fit.basis, fit.blurred() if blur else fit.atoms
    basis.install_parameters(kernel)
    if resize:
        kernel.resize([len(atoms.frequencies.get(number, ())) for number in range(len(kernel.sheets))])
    variance = torch.full_like(kernel.variance, 1e-6 * atoms.noise / len(basis.y))
    starts = {kernel.sheets.index(sheet): span.start for sheet, span in kernel.slots()}
    for number, values in atoms.by_sheet(atoms.variances).items():
        raw, span = atoms.frequencies[number], slice(starts[number], starts[number] + len(values))
        kernel.raw_frequencies[span, : raw.shape[1]], variance[span] = raw, values
    set_constrained(kernel, "variance", variance, clamp=True)
    if count := len(basis.constant_sizes):
        objective.mean.place_constant(objective.mean.constant + fit.weights[-count:] / basis.constant_sizes)
    objective.floor = LEAST_NOISE
    objective.set_noise(atoms.noise)
    objective.log_ratios.copy_(2 * (basis.sizes / objective.sizes).log())
    known = objective.task.known_noise
    noise = atoms.noise * basis.sizes.square() if known is None else known
    return noise + LEAST_NOISE * objective.sizes.square()
