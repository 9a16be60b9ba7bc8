"""Curves, colour maps, arrows and animations of a model on a slice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from torch import Tensor

from .canvas import colour_bar, labelled, show_dates
from .slices import At, Limits, Slice, kernels_in


def mean(
    model: Any,
    output: str | None = None,
    *,
    at: At = None,
    limits: Limits = None,
    resolution: int = 64,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the posterior mean: a curve with a band of two standard deviations, or a colour map.

    Args:
        model: A `FieldGP`, another GPyTorch model with an `EPGPKernel` or `SEPGPKernel`, or one function from
            `sample_prior` or `sample_posterior`.
        output: What to draw. For a `FieldGP` any linear differential expression, such as "u_x + 2*v"; else
            one of the kernel's outputs. Default: the model's only output.
        at: The coordinates to fix, such as {"t": 0.5}. One or two must stay free. Times may be dates.
        limits: The range of any free coordinate, such as {"x": (0, 1)}. Default: that of the region,
            the training inputs, or the inducing points.
        resolution: The number of points along each free coordinate.
        ax: Where to draw. Default: a new figure.
        **style: For matplotlib's `plot` or `pcolormesh`, such as `color=`, `cmap=` or `vmax=`.

    Returns:
        The axes.

    Example:
        >>> from gpytorch_epgp import plot
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1)))
        >>> plot.mean(model, "u_x", at={"t": 0.5}).get_title()
        'u_x at t = 0.5'
    """
    grid = Slice(model, at, limits, resolution)
    name = grid.one_output(output)
    if len(grid.ticks) == 2:
        return _draw(grid, grid.values([name])[0], name, name, ax, style)
    (centre,), deviations = grid.values([name], spread=True)
    ax = _draw(grid, centre, name, name, ax, style)
    if deviations is not None:
        line, reach = ax.lines[-1], 2 * deviations[0]
        ax.fill_between(
            line.get_xdata(), centre - reach, centre + reach, color=line.get_color(), alpha=0.25, linewidth=0
        )
    return ax


def uncertainty(
    model: Any,
    output: str | None = None,
    *,
    at: At = None,
    limits: Limits = None,
    resolution: int = 64,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the posterior standard deviation, without the noise. The arguments are those of `mean`.

    Example:
        >>> from gpytorch_epgp import plot
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.heat(1)))
        >>> plot.uncertainty(model).get_title()
        'uncertainty of u'
    """
    grid = Slice(model, at, limits, resolution)
    name = grid.one_output(output)
    _, deviations = grid.values([name], spread=True)
    if deviations is None:
        raise TypeError("A function sample has no uncertainty. Pass the model that it came from.")
    if len(grid.ticks) == 2:
        style = {"cmap": "magma"} | ({} if "norm" in style else {"vmin": 0.0}) | style
    return _draw(grid, deviations[0], f"uncertainty of {name}", "standard deviation", ax, style)


def error(
    model: Any,
    truth: Callable[[Tensor], Any],
    output: str | None = None,
    *,
    at: At = None,
    limits: Limits = None,
    resolution: int = 64,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the posterior mean less the truth. The other arguments are those of `mean`.

    `truth` takes a float64 tensor (N, coordinates) on the CPU, and gives the true `output`, (N,), as a tensor
    or an array.

    Example:
        >>> from gpytorch_epgp import plot
        >>> model = FieldGP(torch.rand(9, 2), torch.ones(9), EPGPKernel(systems.heat(1)))
        >>> plot.error(model, lambda x: torch.ones(len(x))).get_title()
        'error of u'
    """
    grid = Slice(model, at, limits, resolution)
    name, points = grid.one_output(output), grid.points()
    if not callable(truth):
        raise TypeError(f"truth must be a function of the points, not {type(truth).__name__}.")
    exact = torch.as_tensor(truth(points)).detach().cpu().numpy()
    if exact.shape not in ((len(points),), (len(points), 1)) or np.iscomplexobj(exact):
        raise ValueError(
            f"truth must give one real value of {name} at each of {len(points)} points, "
            f"but gave {exact.dtype} of the shape {exact.shape}."
        )
    gap = grid.values([name])[0] - exact.reshape(grid.shape)
    if len(grid.ticks) == 2:
        style = _colours(gap, style, signed=True)
    return _draw(grid, gap, f"error of {name}", "mean − truth", ax, style)


def vectors(
    model: Any,
    outputs: Sequence[str],
    *,
    at: At = None,
    limits: Limits = None,
    resolution: int = 18,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean of two outputs as arrows on a plane, coloured by their length.

    `outputs` are the components along the two free coordinates, in the system's order. `style` goes to
    matplotlib's `quiver`; with `color=` the arrows are plain. The other arguments are those of `mean`.

    Example:
        >>> from gpytorch_epgp import plot
        >>> flow = sample_prior(EPGPKernel(systems.divergence_free(2)))
        >>> plot.vectors(flow, ["u", "v"], limits={"x": (0, 3), "y": (0, 3)}).get_title()
        '(u, v)'
    """
    grid = Slice(model, at, limits, resolution)
    if isinstance(outputs, str) or len(outputs) != 2 or len(grid.ticks) != 2:
        raise ValueError(
            "Arrows need two outputs, such as ['u', 'v'], and two free coordinates, "
            f"not {outputs!r} and {list(grid.ticks)}."
        )
    components, name = grid.values(outputs), f"({', '.join(outputs)})"
    length = np.hypot(*components)
    longest = float(np.nanmax(length)) or 1.0
    step = min(ticks[1] - ticks[0] for ticks in grid.ticks.values())
    style = {
        "angles": "xy",
        "scale_units": "xy",
        "scale": longest / (1.3 * step),
        "pivot": "mid",
        "width": 0.007,
    } | style
    horizontal, vertical = grid.ticks
    ax = labelled(ax, horizontal, vertical, title=grid.title(name))
    if "color" in style:
        ax.quiver(*grid.ticks.values(), *components, **style)
    else:
        style = {"cmap": "viridis_r"} | ({} if "norm" in style else {"clim": (0.0, longest)}) | style
        ax.figure.colorbar(
            ax.quiver(*grid.ticks.values(), *components, length, **style), ax=ax, label="length"
        )
    grid.outline(ax)
    ax.set_aspect("equal")
    return ax


def animate(
    model: Any,
    output: str | None = None,
    *,
    over: str | None = None,
    frames: int = 30,
    at: At = None,
    limits: Limits = None,
    resolution: int = 48,
    ax: Axes | None = None,
    **style: Any,
) -> FuncAnimation:
    """Animate the posterior mean, with one scale for all frames. The other arguments are those of `mean`.

    `over` is the coordinate that advances, by default `t` or `time`. It takes `frames` even steps across its
    limits. Keep the result in a variable, and call its `save("wave.gif")` or `to_jshtml()`.

    Example:
        >>> from gpytorch_epgp import plot
        >>> model = FieldGP(torch.rand(9, 2), torch.rand(9), EPGPKernel(systems.wave(1)))
        >>> page = plot.animate(model, frames=3, limits={"t": (0, 2)}).to_jshtml()
    """
    grid, over = _moving_slice(model, over, at, limits, resolution)
    name, times = grid.one_output(output), grid.spaced(over, frames, "frames")
    points = grid.points().repeat(frames, 1, 1)
    points[..., grid.coords.index(over)] = torch.from_numpy(times).unsqueeze(-1)
    values = grid.values([name], points)[0]
    is_map = len(grid.ticks) == 2
    axes = _draw(grid, values[0], name, name, ax, _colours(values, style) if is_map else style)
    artist: Any = [c for c in axes.collections if isinstance(c, QuadMesh)][-1] if is_map else axes.lines[-1]
    if not is_map:
        axes.update_datalim([(artist.get_xdata()[0], end) for end in (np.nanmin(values), np.nanmax(values))])
        axes.autoscale_view()
    decimals = max(0, 1 - int(np.floor(np.log10(times[1] - times[0]))))

    def show_frame(frame: int) -> list[Any]:
        (artist.set_array if is_map else artist.set_ydata)(values[frame])
        grid.fixed[over] = round(times[frame], decimals)
        axes.set_title(grid.title(name))
        return [artist]

    show_frame(0)
    figure: Any = axes.figure.figure  # The root, if the axes are in a subfigure.
    return FuncAnimation(figure, show_frame, frames=frames, interval=100)


def _moving_slice(model: Any, over: str | None, at: At, limits: Limits, resolution: int) -> tuple[Slice, str]:
    coords = kernels_in(model)[0].system.coords
    over = over or next((name for name in ("t", "time") if name in coords), None)
    if over is None or over in (at or {}):
        raise ValueError(f"over= must name the coordinate that advances: one of {list(coords)}, not in at=.")
    return Slice(model, {**(at or {}), over: 0.0}, limits, resolution), over


def _colours(values: np.ndarray, style: dict[str, Any], signed: bool = False) -> dict[str, Any]:
    """White at zero for values of both signs, and else a sequential map. The user's choices win."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    cmap, reach = "viridis", max(-low, high)
    # A slight undershoot, as of a temperature near zero, does not make a field signed.
    if signed or min(-low, high) > 0.1 * reach:
        high = style.get("vmax", reach or 1.0)
        cmap, low = "RdBu_r", -high
    return {"cmap": cmap} | ({} if "norm" in style else {"vmin": low, "vmax": high}) | style


def _draw(
    grid: Slice, values: np.ndarray, title: str, label: str, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    names, ticks = list(grid.ticks), grid.shown()
    if len(names) == 1:
        ax = labelled(ax, names[0], label, title=grid.title(title))
        ax.plot(ticks[0], values, **style)
        show_dates(ax, names, grid.system)
        return ax
    ax = labelled(ax, names[0], names[1], title=grid.title(title))
    mesh = ax.pcolormesh(*ticks, values, **_colours(values, {"rasterized": True, **style}))
    grid.outline(ax)
    show_dates(ax, names, grid.system)
    colour_bar(ax, mesh, label)
    return ax
