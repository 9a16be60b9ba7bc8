"""Problems that DeepXDE, PINNacle, B-EPGP and linpde-gp have published.

They keep their sources' order, and begin with D, P, B and L. F are two well-known failures of PINNs.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import cos, cosh, exp, ndarray, pi, sin, sinh
from scipy.special import j0

from gpytorch_epgp import PDESystem, systems
from gpytorch_epgp.regions import Ball, Box, Polygon, Region

from . import series
from .series import Field


@dataclass(frozen=True)
class Posed:
    """A system, its solution, and any measurements and options for `fit`.

    Attributes:
        truth: The solution as a function of the coordinates; or the true parameters, by name.
        shown: The box in which the error is measured. Default: the region's.
        published: The best relative error that a peer gives.
        accuracy: That of `truth`, which coverage allows for.
    """

    system: PDESystem
    truth: Field | dict[str, float]
    shown: Sequence[tuple[float, float]] | None = None
    data: tuple[ndarray, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    output: str | None = None
    published: float | None = None
    accuracy: float = 1e-12


PEERS: dict[str, Callable[[], Posed]] = {}


def peer(pose: Callable[[], Posed]) -> Callable[[], Posed]:
    PEERS[pose.__name__.upper()] = pose
    return pose


def _system(equations: str, region: Region, *conditions: str, fields: str = "u", **options: Any) -> PDESystem:
    return PDESystem(equations, region.coords, fields, conditions=conditions, region=region, **options)


def _without(
    whole: Region, discs: Sequence[tuple[float, float, float]], name: Field = lambda r: None
) -> Region:
    return functools.reduce(
        operator.sub, (Ball(x=a, y=b, radius=r, name=name(r)) for a, b, r in discs), whole
    )


def _elements() -> Any:
    from ..baselines import elements  # scikit-fem is needed only for these references.

    return elements


def _bump(sharpness: float, *centre: float) -> str:
    return f"exp(-{sharpness}*({' + '.join(f'({x} - {c})^2' for x, c in zip('xyz', centre, strict=False))}))"


LINE, UNIT, SQUARE = Box(x=(-1, 1)), Box(x=(0, 1), y=(0, 1)), Box(x=(-1, 1), y=(-1, 1))
L_SHAPE, STRIP = SQUARE - UNIT, Box(x=(-1, 1), t=(0, 1))
ZERO, REST, WAVE = "u = 0 on boundary", "u_t = 0 at t = 0", "u_tt = Δu"
MODES = (1, 2, 3, 4, 8)
FOUR_DISCS = [(a, b, 0.1) for a in (-0.3, 0.3) for b in (-0.3, 0.3)]
UNEVEN_DISCS = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
PIPES = [(a, b, 1) for a, b in [*itertools.product((-4, 4), (-9, -3, 3, 9)), (0, 0), (0, -6), (0, 6)]]
PIPES += [(a, b, 0.4) for a, b in itertools.product((-3.2, 3.2), (-6, 0, 6))]
FIVE = [f"x{k}" for k in range(1, 6)]


@peer
def d1() -> Posed:
    system = _system("u' = v; v' = -u", Box(t=(0, 10)), "u = 0 at t = 0", "v = 1 at t = 0", fields="u v")
    return Posed(system, lambda t: np.stack([sin(t), cos(t)], -1))


@peer
def d2() -> Posed:
    system = _system("u'' - 10*u' + 9*u = 5*t", Box(t=(0, 0.25)), "u = -1 at t = 0", "u' = 2 at t = 0")
    return Posed(system, lambda t: 50 / 81 + 5 * t / 9 - 2 * exp(t) + 31 * exp(9 * t) / 81)


@peer
def d3() -> Posed:
    return Posed(_system("-u'' = pi^2*sin(pi*x)", LINE, ZERO), lambda x: sin(pi * x))


@peer
def d4() -> Posed:
    equation = "-u'' = " + " + ".join(f"{k}*sin({k}*x)" for k in MODES)
    system = _system(equation, Box(x=(0, pi)), "u = 0 at x = 0", "u = pi at x = pi")
    return Posed(system, lambda x: x + sum(sin(k * x) / k for k in MODES))


@peer
def d5() -> Posed:
    return Posed(_system("u'' = 2", LINE, "u = 0 at x = -1", "u' = 4 at x = 1"), lambda x: (x + 1) ** 2)


@peer
def d6() -> Posed:
    return Posed(_system("u'' = 2", LINE, "u = 0 at x = -1", "u' = u at x = 1"), lambda x: (x + 1) ** 2)


@peer
def d7() -> Posed:
    return Posed(
        _system("-u'' = pi^2*sin(pi*x)", LINE, "u = 0 at x = -1", periodic={"x": 2}), lambda x: sin(pi * x)
    )


@peer
def d8() -> Posed:
    system = _system("-u'' = 4*pi^2*sin(2*pi*x) + 250*pi^2*sin(50*pi*x)", Box(x=(0, 1)), ZERO)
    return Posed(system, lambda x: sin(2 * pi * x) + 0.1 * sin(50 * pi * x))


@peer
def d9() -> Posed:
    system = _system("u_xxxx = -1", Box(x=(0, 1)), "u = u_x = 0 at x = 0", "u_xx = u_xxx = 0 at x = 1")
    return Posed(system, lambda x: -(x**4) / 24 + x**3 / 6 - x**2 / 4)


@peer
def d10() -> Posed:
    truth = _elements().dirichlet(_elements().graded_l_shape(6), lambda x, y: 0, lambda x, y: 1, order=4)
    return Posed(_system("-Δu = 1", L_SHAPE, ZERO), truth, accuracy=1e-7)


@peer
def d11() -> Posed:
    return Posed(
        _system("Δu = 0", Ball(x=0, y=0, radius=1), "u = cos(atan2(y, x)) on boundary"), lambda x, y: x
    )


@peer
def d12() -> Posed:
    system = _system("-Δu - 16*pi^2*u = 16*pi^2*sin(4*pi*x)*sin(4*pi*y)", UNIT, ZERO)
    return Posed(system, lambda x, y: sin(4 * pi * x) * sin(4 * pi * y))


@peer
def d13() -> Posed:
    region, u = Box(x=(-0.5, 0.5), y=(-0.5, 0.5)) - Ball(x=0, y=0, radius=0.25), "(sin(2*pi*x)*sin(2*pi*y))"
    system = _system(f"-Δu - 4*pi^2*u = 4*pi^2*{u}", region, "u = 0 on outside", f"u_n = {u}_n on holes")
    return Posed(system, lambda x, y: sin(2 * pi * x) * sin(2 * pi * y))


@peer
def d14() -> Posed:
    region, box = Box(x=(-pi, pi), y=(-pi, pi)) - Ball(x=0, y=0, radius=pi / 4), (-pi, pi, -pi, pi)
    system = _system("Δu + 4*u = 0", region, "(u + exp(2*i*x))_n = 0 on holes", "u_n = 2*i*u on outside")
    return Posed(
        system,
        _elements().absorbed_scattering(_elements().holed_plate(box, [(0, 0, pi / 4)], 0.6, 2), box, 2),
        accuracy=1e-6,
    )


@peer
def d15() -> Posed:
    first = "2*u_xx + u_yy/2 + 1.5*v_xy = -8.5*pi^2*cos(2*pi*x)*sin(pi*y) + 6*pi*y^3*cos(pi*x)"
    second = "2*v_yy + v_xx/2 + 1.5*u_xy = (24*y^2 - pi^2*y^4/2)*sin(pi*x) - 3*pi^2*sin(2*pi*x)*cos(pi*y)"
    sides = [
        "u = v = 0 at y = 0",
        "v = 2*u_x + v_y = 0 at x = 0, 1",
        "u = u_x + 2*v_y - 8*sin(pi*x) = 0 at y = 1",
    ]
    system = _system(f"{first}; {second}", UNIT, *sides, fields="u v")
    return Posed(system, lambda x, y: np.stack([cos(2 * pi * x) * sin(pi * y), y**4 * sin(pi * x)], -1))


@peer
def d16() -> Posed:
    system = _system("u_t = 0.4*u_xx", Box(x=(0, 1), t=(0, 1)), ZERO, "u = sin(pi*x) at t = 0")
    return Posed(system, lambda x, t: exp(-0.4 * pi**2 * t) * sin(pi * x))


@peer
def d17() -> Posed:
    system = _system("u_t - u_xx = (pi^2 - 1)*exp(-t)*sin(pi*x)", STRIP, ZERO, "u = sin(pi*x) at t = 0")
    return Posed(system, lambda x, t: exp(-t) * sin(pi * x))


@peer
def d18() -> Posed:
    source, start = (
        " + ".join(f"{f.format(k)}*sin({k}*x)" for k in MODES) for f in ("({0} - 1/{0})", "1/{0}")
    )
    system = _system(
        f"u_t - u_xx = exp(-t)*({source})", Box(x=(-pi, pi), t=(0, 1)), ZERO, f"u = {start} at t = 0"
    )
    return Posed(system, lambda x, t: exp(-t) * sum(sin(k * x) / k for k in MODES))


@peer
def d19() -> Posed:
    system = _system(
        "u_tt = 100*u_xx", Box(x=(0, 1), t=(0, 1)), ZERO, REST, "u = sin(pi*x) + sin(2*pi*x) at t = 0"
    )
    return Posed(system, lambda x, t: sin(pi * x) * cos(10 * pi * t) + sin(2 * pi * x) * cos(20 * pi * t))


@peer
def d21() -> Posed:
    """Differentiated once."""
    system = _system(
        "u'' + u = (1 - 4*pi^2)*sin(2*pi*x)", Box(x=(0, 1)), "u = 0 at x = 0", "u' = 2*pi at x = 0"
    )
    return Posed(system, lambda x: sin(2 * pi * x))


@peer
def d22() -> Posed:
    """Differentiated once."""
    system = _system("u'' + 2*u' = 0", Box(x=(0, 5)), "u = 1 at x = 0", "u' + u = 0 at x = 0")
    return Posed(system, lambda x: exp(-x) * cosh(x))


@peer
def d23() -> Posed:
    equation, x = "u_t - C*u_xx = (pi^2 - 1)*exp(-t)*sin(pi*x)", np.linspace(-1, 1, 10)
    system = _system(equation, STRIP, ZERO, "u = sin(pi*x) at t = 0", params={"C": 2})
    return Posed(system, {"C": 1}, None, (np.stack([x, 1 + 0 * x], 1), exp(-1) * sin(pi * x)), {"learn": "C"})


@peer
def d24() -> Posed:
    system, x = _system("u'' = q", LINE, fields="u q"), np.linspace(-1, 1, 100)
    return Posed(system, lambda x: -(pi**2) * sin(pi * x), None, (x, sin(pi * x)), {"outputs": "u"}, "q")


@peer
def d25() -> Posed:
    system = _system("-nu/0.4*u'' + 0.001*u/K = 1", Box(x=(0, 1)), ZERO, params={"nu": 0.1, "K": 0.1})
    x = np.arange(1, 6) / 6
    return Posed(
        system, {"nu": 1e-3, "K": 1e-3}, None, (x, 1 - cosh(20 * x - 10) / cosh(10)), {"learn": "nu K"}
    )


@peer
def p1() -> Posed:
    region, box = _without(Box(x=(-0.5, 0.5), y=(-0.5, 0.5)), FOUR_DISCS), (-0.5, 0.5, -0.5, 0.5)
    mesh = _elements().holed_plate(box, FOUR_DISCS, 0.05, 2)
    truth = _elements().dirichlet(mesh, lambda *x: _elements().on_box(x, box), order=4)
    return Posed(
        _system("Δu = 0", region, "u = 1 on outside", "u = 0 on holes"),
        truth,
        published=1.23e-2,
        accuracy=1e-7,
    )


@peer
def p2() -> Posed:
    fem, box, region = _elements(), (-1, 1, -1, 1), _without(SQUARE, UNEVEN_DISCS)
    equation = "-Δu + 64*u = 10*(17 + x^2 + y^2)*sin(pi*x)*sin(4*pi*y)"
    truth = fem.dirichlet(
        fem.holed_plate(box, UNEVEN_DISCS, 0.08, 2), lambda *x: 1 - 0.8 * fem.on_box(x, box), _p2, 64, 4
    )
    return Posed(
        _system(equation, region, "u = 0.2 on outside", "u = 1 on holes"),
        truth,
        published=1.43e-2,
        accuracy=1e-6,
    )


def _p2(x: ndarray, y: ndarray) -> ndarray:
    return 10 * (17 + x**2 + y**2) * sin(pi * x) * sin(4 * pi * y)


@peer
def p3() -> Posed:
    region, start = Box(x=(0, 1), y=(0, 1), t=(0, 5)), "u = sin(20*pi*x)*sin(pi*y) at t = 0"
    system = _system("u_t = u_xx/(500*pi)^2 + u_yy/pi^2", region, ZERO, start)
    return Posed(system, lambda x, y, t: sin(20 * pi * x) * sin(pi * y) * exp(-1.0016 * t), published=6.21e-2)


@peer
def p4() -> Posed:
    region = _without(Box(x=(-8, 8), y=(-12, 12), t=(0, 3)), PIPES, lambda r: "large" if r == 1 else "small")
    sides = ["u_n = 5 - u on large", "u_n = 1 - u on small", "u_n = 0.1 - u on outside", "u = 0 at t = 0"]
    truth = _elements().warming_plate(
        _elements().holed_plate((-8, 8, -12, 12), PIPES, 0.5, 1), _ambient, 3, 150
    )
    return Posed(_system("u_t = Δu", region, *sides), truth, published=2.39e-2)


def _ambient(x: ndarray, y: ndarray) -> ndarray:
    return 0.1 + sum((4.9 if r == 1 else 0.9) * (np.hypot(x - a, y - b) < 1.1 * r) for a, b, r in PIPES)


@peer
def p5() -> Posed:
    system = _system(
        "u_tt = 4*u_xx", Box(x=(0, 1), t=(0, 1)), ZERO, REST, "u = sin(pi*x) + sin(4*pi*x)/2 at t = 0"
    )
    truth = lambda x, t: sin(pi * x) * cos(2 * pi * t) + sin(4 * pi * x) * cos(8 * pi * t) / 2  # noqa: E731
    return Posed(system, truth, published=9.79e-2)


@peer
def p6() -> Posed:
    """With sin and sinh exchanged, since the published formula does not solve the equation."""
    values = "u = (sinh(pi*x)*sin(pi*y) + sin(3*pi*x)*sinh(2*pi*y))*cos(pi*t)"
    system = _system(
        "u_tt = u_xx + 2*u_yy",
        Box(x=(0, 1), y=(0, 1), t=(0, 100)),
        f"{values} on boundary",
        f"{values} at t = 0",
    )
    truth = lambda x, y, t: (sinh(pi * x) * sin(pi * y) + sin(3 * pi * x) * sinh(2 * pi * y)) * cos(pi * t)  # noqa: E731
    return Posed(system, truth, published=0.982)


@peer
def p7() -> Posed:
    u = " + ".join(f"sin(pi*{x}/2)" for x in FIVE)
    system = _system(f"-Δu = pi^2/4*({u})", Box(**dict.fromkeys(FIVE, (0, 1))), f"u = {u} on boundary")
    return Posed(system, lambda *x: sin(pi * np.array(x) / 2).sum(0), published=4.67e-4)


@peer
def p8() -> Posed:
    square, ball = f"({' + '.join(f'{x}^2' for x in FIVE)})", Ball(radius=1, **dict.fromkeys(FIVE, 0))
    sides = [
        f"f = -{square}/5*exp({square}/2 + t) inside",
        "u_n = exp(1/2 + t) on boundary",
        f"u = exp({square}/2) at t = 0",
    ]
    system = PDESystem("u_t - Δu/5 = f", [*FIVE, "t"], "u f", conditions=sides, region=ball)
    shown = [(-1, 1)] * 5 + [(0, 1)]
    truth = lambda *x: exp(np.square(x[:5]).sum(0) / 2 + x[5])  # noqa: E731
    return Posed(system, truth, shown, (), {"domain": {"t": (0, 1)}}, "u", 1.19e-4)


@peer
def p9() -> Posed:
    return Posed(_system("-u'' = sin(x)", Box(x=(0, 2 * pi)), ZERO), sin)


@peer
def p10() -> Posed:
    system = _system("Δu + u = (1 - 32*pi^2)*sin(4*pi*x)*sin(4*pi*y)", UNIT, ZERO)
    return Posed(system, lambda x, y: sin(4 * pi * x) * sin(4 * pi * y))


@peer
def b1() -> Posed:
    start = [
        f"u = {_bump(5, 3)} + {_bump(10, 1)} + {_bump(10, -1)} at t = 0",
        f"u_t = ({_bump(5, 3)})_x at t = 0",
    ]
    system = _system(WAVE, Box(x=(0, None), t=(0, 8)), "u_x = 0 at x = 0", *start)
    pulses = lambda s: exp(-5 * (s - 3) ** 2) + (exp(-10 * (s - 1) ** 2) + exp(-10 * (s + 1) ** 2)) / 2  # noqa: E731
    return Posed(system, lambda x, t: pulses(t + x) + pulses(t - x), [(0, 4), (0, 8)])


@peer
def b2() -> Posed:
    """The published RMSE, 3.6e-3, is 2.9e-3 of the field."""
    side, region = np.linspace(0.01, 0.5, 100), Box(x=(0.01, 0.5), y=(0.01, 0.5))
    x = np.array([point for point in itertools.product(side, side) if {*point} & {0.01, 0.5}])
    truth = lambda x, y: np.log(np.hypot(x, y))  # noqa: E731
    return Posed(systems.laplace(2, region=region), truth, None, (x, truth(*x.T)), published=2.9e-3)


def _quadrant(end: float) -> Region:
    return Box(x=(0, None), y=(0, None), t=(0, end))


@peer
def b3() -> Posed:
    system = _system("u_t = Δu", _quadrant(4), "u_n = 0 on boundary", f"u = 5*{_bump(5, 1, 1)} at t = 0")
    return Posed(system, series.heat_images(5, 5, 1), [(0, 4)] * 3)


@peer
def b4() -> Posed:
    system = _system("u_t = Δu", _quadrant(1), ZERO, f"u = 10*{_bump(10, 1, 1)} at t = 0")
    return Posed(system, series.heat_images(10, 10, -1), [(0, 4), (0, 4), (0, 1)])


@peer
def b5() -> Posed:
    system = _system("u_t = Δu", Box(x=None, y=None, t=(0, 1)), f"u = 10*{_bump(10, 1, 1)} at t = 0")
    return Posed(system, series.heat_images(10, 10, 0), [(0, 3), (0, 3), (0, 1)])


@peer
def b6() -> Posed:
    """Judged where the data on [0, 8]^2 determines the field: its corner at y = 4 has until t = 4."""
    start = " + ".join(f"10*J0(10*sqrt((x - {a})^2 + (y - 2)^2))" for a in (2, -2))
    system = _system(
        WAVE, Box(x=(0, 8), y=(-4, 8), t=(0, 4)), "u_x = 0 at x = 0", REST, f"u = {start} at t = 0"
    )
    truth = lambda x, y, t: 10 * sum(j0(10 * np.hypot(x - a, y - 2)) for a in (2, -2)) * cos(10 * t)  # noqa: E731
    return Posed(system, truth, [(0, 4)] * 3)


@peer
def b7() -> Posed:
    """Judged at the last time."""
    system = systems.wave(
        2, region=Ball(x=0, y=0, radius=2), conditions=[ZERO, REST, f"u = {_bump(10, 0, 0)} at t = 0"]
    )
    return Posed(
        system, series.pulse_in_drum(2, 0, 1), [(-2, 2), (-2, 2), (12, 12)], (), {"domain": {"t": (0, 12)}}
    )


@peer
def b8() -> Posed:
    sides = ["u_n = 0 on boundary", REST, f"u = {_bump(10, 3, 3)} at t = 0"]
    return Posed(_system(WAVE, Box(x=(0, 4), y=(0, 4), t=(0, 12)), *sides), series.pulse_in_square(3, cos))


@peer
def b9() -> Posed:
    """The wedge is closed at y = 8, from where no echo returns in time."""
    sides = ["u_n = 0 on boundary", REST, f"u = {_bump(10, 1, 3)} at t = 0"]
    system = systems.wave(2, region=Polygon([(0, 0), (8, 8), (0, 8)]), conditions=sides)
    images = [(a * p, b * q) for p, q in ((1, 3), (3, 1)) for a in (1, -1) for b in (1, -1)]
    return Posed(
        system, series.released_pulses(images), [(0, 4), (0, 4), (0, 8)], (), {"domain": {"t": (0, 8)}}
    )


@peer
def b10() -> Posed:
    """Judged where the data on [-5, 5]^2 determines the field throughout."""
    g = "(exp(-5*(x - 1)^2) + exp(-5*(y - 1)^2))"
    system = _system(
        WAVE, Box(x=(-5, 5), y=(-5, 5), t=(0, 4)), f"u = {g} at t = 0", f"u_t = {g}_x + {g}_y at t = 0"
    )
    truth = lambda x, y, t: exp(-5 * (x + t - 1) ** 2) + exp(-5 * (y + t - 1) ** 2)  # noqa: E731
    return Posed(system, truth, [(-1, 1), (-1, 1), (0, 4)])


@peer
def b11() -> Posed:
    sides = ["u = (x + y)/2 on boundary", REST, f"u = (x + y)/2 + 10*{_bump(10, 2, 2)} at t = 0"]
    system, pulse = _system(WAVE, Box(x=(0, 4), y=(0, 4), t=(0, 12)), *sides), series.pulse_in_square(2, sin)
    return Posed(system, lambda x, y, t: (x + y) / 2 + 10 * pulse(x, y, t))


@peer
def b12() -> Posed:
    """Just one of its 25 points sees the pulse, so no method can find it."""
    x = np.array([(a, b, 0.0) for a, b in itertools.product(np.linspace(0, 8, 5), repeat=2)])
    truth = series.released_pulses(list(itertools.product((2, -2), repeat=2)))
    return Posed(
        _system(WAVE, _quadrant(4), "u_n = 0 on boundary", REST), truth, [(0, 4)] * 3, (x, truth(*x.T))
    )


@peer
def b13() -> Posed:
    region = Box(x=(0, 4), y=(0, 4), t=(0, 4)) - (Box() - Ball(x=0, y=0, radius=4, name="arc"))
    sides = ["u_x = 0 at x = 0", "u_y = 0 at y = 0", "u = 0 on arc", REST, f"u = {_bump(10, 1, 1)} at t = 0"]
    return Posed(_system(WAVE, region, *sides), series.pulse_in_drum(4, 1, 4))


@peer
def b14() -> Posed:
    """Walls far enough away that no echo returns in time stand for the open sides."""
    region = Box(x=(-1.6, 3.6), y=(0, 3.6), z=(0, 3.6), t=(0, 2))
    start = " + ".join(_bump(5, 1, b, c) for b, c in ((1, 1), (-1, 1), (1, -1)))
    system = _system(WAVE, region, "u_n = 0 on boundary", REST, f"u = {start} at t = 0")
    return Posed(system, series.pulses_in_space, [(0, 2)] * 4)


@peer
def l1() -> Posed:
    return Posed(_system("-u'' = 2", LINE, "u = 0 at x = -1", "u = 1 at x = 1"), lambda x: 1.5 + x / 2 - x**2)


@peer
def l2() -> Posed:
    return Posed(_system("-Δu = 2", SQUARE, ZERO), series.torsion)


@peer
def l3() -> Posed:
    system = _system("u_t = 0.1*u_xx", Box(x=(-1, 1), t=(0, 5)), ZERO, "u = cos(pi*x/2) at t = 0")
    return Posed(system, lambda x, t: cos(pi * x / 2) * exp(-0.025 * pi**2 * t))


@peer
def l4() -> Posed:
    truth = series.twice_integrated(lambda x: 3 * (x < -0.3) + 2 * (x > 0.1), -1, 1, -0.5, 3)
    sides = [
        "f = 3*step(-0.3 - x) + 2*step(x - 0.1) inside",
        "u = -0.5 at x = -1",
        f"u = {truth(1.0)} at x = 1",
    ]
    return Posed(_system("-u'' = f", LINE, *sides, fields="u f"), truth, output="u")


@peer
def l5() -> Posed:
    x, u = np.linspace(-1, 1, 12), lambda x: exp(-((x - 0.4) ** 2) / 0.18)
    truth = lambda x: (1 / 0.09 - (x - 0.4) ** 2 / 0.09**2) * u(x)  # noqa: E731
    return Posed(_system("-u'' = f", LINE, fields="u f"), truth, None, (x, u(x)), {"outputs": "u"}, "f")


WIDTH, HEIGHT, THICKNESS = 16.28, 9.19, 0.37
CORES = [(1.95, 2.5, 0.9), (4.8, 2.5, 0.75), (7.65, 2.5, 1.0)]


def _profile(
    name: str, plateaus: Sequence[tuple[float, float, float]], ramp: float, side: float
) -> tuple[str, Field]:
    """Plateaus (start, width, height) with ramps outside them, of integral one: as text and as a function."""

    def shape(x: ndarray) -> ndarray:
        return sum(h * np.clip((w / 2 + ramp - abs(x - a - w / 2)) / ramp, 0, 1) for a, w, h in plateaus)

    area = shape((np.arange(100_000) + 0.5) / 100_000 * side).mean() * side
    terms = (
        f"{h}*max(0, min(1, ({w / 2 + ramp} - abs({name} - {a + w / 2}))/{ramp}))" for a, w, h in plateaus
    )
    return f"({' + '.join(terms)})/{area}", lambda x: shape(x) / area


@peer
def l6() -> Posed:
    """The sensors read the true values, and are given their stated noise."""
    (a, shape), flux = _profile("x", CORES, 0.35 / 3, WIDTH), 95 / (WIDTH * HEIGHT + 2 * HEIGHT * THICKNESS)
    truth = series.twice_integrated(
        lambda x: (95 * shape(x) / HEIGHT - flux) / THICKNESS / 15.6, 0, WIDTH, 60, flux / 15.6
    )
    sides = [f"f = (95*{a}/{HEIGHT} - {flux})/{THICKNESS} inside", f"-15.6*u_n = {flux} on boundary"]
    x = np.array([3.2, 6.05, 8.9])
    return Posed(
        _system("-15.6*u'' = f", Box(x=(0, WIDTH)), *sides, fields="u f"),
        truth,
        None,
        (x, truth(x)),
        _SENSORS,
        "u",
    )


_SENSORS = {"outputs": "u", "noise": 0.25}
_FLUX = 95 / (WIDTH * HEIGHT + 2 * (WIDTH + HEIGHT) * THICKNESS)


@peer
def l7() -> Posed:
    """The sensors read the true values, and are given their stated noise."""
    (a, b), truth = _die()
    sides = [f"f = (95*{a}*{b} - {_FLUX})/{THICKNESS} inside", f"-15.6*u_n = {_FLUX} on boundary"]
    x = np.array(list(itertools.product((3.2, 6.05, 8.9), (0.225 * HEIGHT, 0.775 * HEIGHT))))
    system = _system("-15.6*Δu = f", Box(x=(0, WIDTH), y=(0, HEIGHT)), *sides, fields="u f")
    return Posed(system, truth, None, (x, truth(*x.T)), _SENSORS, "u")


def _die() -> tuple[tuple[str, str], Field]:
    rows = [(start * HEIGHT, 0.45 * HEIGHT, 1.0) for start in (0, 0.55)]
    (a, along), (b, across) = _profile("x", CORES, 0.35 / 3, WIDTH), _profile("y", rows, HEIGHT / 30, HEIGHT)
    cores = series.insulated_plate(along, across, (WIDTH, HEIGHT))
    cooling = lambda x, y: _FLUX * (x * (WIDTH - x) / WIDTH + y * (HEIGHT - y) / HEIGHT)  # noqa: E731
    return (a, b), lambda x, y: 60 + (95 / THICKNESS * cores(x, y) + cooling(x, y)) / 15.6


@peer
def f1() -> Posed:
    """The published error is JAX-PI's for its advection case, whose speed was not checked."""
    system = _system(
        "u_t + 30*u_x = 0", Box(x=(0, 2 * pi), t=(0, 1)), "u = sin(x) at t = 0", periodic={"x": "2*pi"}
    )
    return Posed(system, lambda x, t: sin(x - 30 * t), published=6.88e-4)


@peer
def f2() -> Posed:
    system = _system("Δu + u = (1 - 17*pi^2)*sin(pi*x)*sin(4*pi*y)", SQUARE, ZERO)
    return Posed(system, lambda x, y: sin(pi * x) * sin(4 * pi * y))
