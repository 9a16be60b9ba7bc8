"""Finite elements: scikit-fem's give the peers' references, and NGSolve's of high order are the baseline.

NGSolve is optional, so the functions that need it import it.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import skfem
from numpy import ndarray
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree
from skfem.models.poisson import laplace, mass

Box = tuple[float, float, float, float]  # The least and the largest x, then y.
Disc = tuple[float, float, float]
Field = Callable[..., ndarray]


def holed_plate(box: Box, discs: Sequence[Disc], size: float, refinements: int) -> skfem.MeshTri2:
    """Triangles of about `size`, and finer at small holes, each halved `refinements` times."""
    x, y = (np.linspace(a, b, math.ceil((b - a) / size) + 1) for a, b in (box[:2], box[2:]))
    points = np.array(list(itertools.product(x, y)))
    is_edge = np.isin(points[:, 0], box[:2]) | np.isin(points[:, 1], box[2:])
    points = points[is_edge | (_gaps(points, discs).min(0, initial=math.inf) > 0.6 * size)]
    for a, b, radius in discs:
        angles = np.linspace(0, 2 * math.pi, max(12, math.ceil(10 * radius / size)), endpoint=False)
        points = np.vstack([points, np.stack([a + radius * np.cos(angles), b + radius * np.sin(angles)], 1)])
    triangles = Delaunay(points).simplices
    triangles = triangles[_gaps(points[triangles].mean(1), discs).min(0, initial=math.inf) > 0]
    mesh = skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
    for _ in range(refinements):
        mesh = mesh.refined()
        _snap(mesh.doflocs, mesh.boundary_nodes(), box, discs)
    curved = skfem.MeshTri2.from_mesh(mesh)
    _snap(curved.doflocs, curved.dofs.get_facet_dofs(curved.boundary_facets()).flatten(), box, discs)
    return curved


def graded_l_shape(refinements: int) -> skfem.MeshTri:
    """[-1, 1]^2 without (0, 1]^2, graded toward the notch so that quadratic elements keep their order."""
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    return skfem.MeshTri(mesh.p * np.abs(mesh.p).max(0) ** 1.5, mesh.t)


def _gaps(points: ndarray, discs: Sequence[Disc]) -> ndarray:
    return np.array([np.hypot(*(points - (a, b)).T) - r for a, b, r in discs]).reshape(-1, len(points))


def _snap(locations: ndarray, boundary: ndarray, box: Box, discs: Sequence[Disc]) -> None:
    inner = boundary[~on_box(locations[:, boundary], box)]
    if len(inner):
        nearest = np.array(discs)[np.abs(_gaps(locations[:, inner].T, discs)).argmin(0)].T
        offsets = locations[:, inner] - nearest[:2]
        locations[:, inner] = nearest[:2] + offsets * nearest[2] / np.hypot(*offsets)


def on_box(x: ndarray, box: Box) -> ndarray:
    return np.any([np.abs(x[k // 2] - end) < 1e-9 for k, end in enumerate(box)], axis=0)


def interpolant(basis: skfem.Basis, values: ndarray) -> Field:
    """The finite-element function (N,) or (N, components) at points, also in curved triangles."""
    centres = KDTree(basis.mesh.p[:, basis.mesh.t].mean(1).T)

    def field(x: ndarray, y: ndarray) -> ndarray:
        points = np.stack([x, y])
        corners = basis.mesh.p[:, basis.mesh.t[:, near := centres.query(points.T, min(40, centres.n))[1]]]
        edges = np.moveaxis(corners[:, 1:] - corners[:, :1], (0, 1), (-2, -1))
        local = np.linalg.solve(edges, np.moveaxis(points[..., None] - corners[:, 0], 0, -1)[..., None])[
            ..., 0
        ]
        cells = near[np.arange(len(x)), np.minimum(local.min(-1), 1 - local.sum(-1)).argmax(1)]
        reference = np.full((2, len(x), 1), 1 / 3)
        for _ in range(6):  # The library's own inverse refuses points a hair outside their triangle.
            gap = points[..., None] - basis.mapping.F(reference, cells)
            reference = reference + np.einsum("ijkl,jkl->ikl", basis.mapping.invDF(reference, cells), gap)
        shapes = (
            np.asarray(basis.elem.gbasis(basis.mapping, reference, k, cells)[0]) for k in range(basis.Nbfun)
        )
        return sum(s[..., 0] * values[basis.element_dofs[k, cells]] for k, s in enumerate(shapes)).T

    return field


def dirichlet(
    mesh: skfem.Mesh, boundary: Field, source: Field | None = None, screening: float = 0, order: int = 2
) -> Field:
    """The solution of -Δu + screening u = source, with the values `boundary`."""
    basis = skfem.Basis(mesh, _element(order))
    matrix, load = laplace.assemble(basis), basis.zeros()
    matrix = matrix + screening * mass.assemble(basis) if screening else matrix
    if source is not None:
        load = skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(basis)
    values = boundary(*basis.doflocs) + basis.zeros()
    return interpolant(basis, skfem.solve(*skfem.condense(matrix, load, x=values, D=basis.get_dofs())))


def _element(order: int) -> skfem.Element:
    return {2: skfem.ElementTriP2, 4: skfem.ElementTriP4}[order]()


def absorbed_scattering(mesh: skfem.Mesh, box: Box, k: float) -> Field:
    """The wave that sound-hard holes scatter from exp(ikx), with ∂u/∂n = iku on the box."""
    basis = skfem.Basis(mesh, _element(4))
    outer, inner = (
        basis.boundary(mesh.facets_satisfying(lambda x, flag=flag: on_box(x, box) == flag, True))
        for flag in (1, 0)
    )
    matrix = laplace.assemble(basis) - k**2 * mass.assemble(basis) - 1j * k * mass.assemble(outer)
    load = skfem.LinearForm(lambda v, w: -1j * k * w.n[0] * np.exp(1j * k * w.x[0]) * v, dtype=complex)
    return interpolant(basis, skfem.solve(matrix, load.assemble(inner)))


def warming_plate(mesh: skfem.Mesh, ambient: Field, end: float, steps: int) -> Field:
    """u_t = Δu from zero, with ∂u/∂n = ambient - u. BDF2 in time, and linear between the steps."""
    basis, step = skfem.Basis(mesh, _element(2)), end / steps
    edge, weights = basis.boundary(), mass.assemble(basis) / step
    matrix = laplace.assemble(basis) + mass.assemble(edge)
    load = skfem.LinearForm(lambda v, w: ambient(*w.x) * v).assemble(edge)
    states = [basis.zeros(), splu((weights + matrix).tocsc()).solve(load)]
    later = splu((1.5 * weights + matrix).tocsc())
    while len(states) <= steps:
        states.append(later.solve(load + weights @ (2 * states[-1] - 0.5 * states[-2])))

    def field(x: ndarray, y: ndarray, t: ndarray) -> ndarray:
        before, found = np.minimum(t // step, steps - 1).astype(int), np.zeros(len(t))
        for k in np.unique(before):
            own = before == k
            first, second = (interpolant(basis, states[j])(x[own], y[own]) for j in (k, k + 1))
            found[own] = first + (t[own] / step - k) * (second - first)
        return found

    return field


class Resolution(NamedTuple):
    """NGSolve's polynomial order and mesh.

    Attributes:
        size: That of the largest triangles.
        per_radius: The triangles along one radius's length of a hole's rim.
        layers: Those of the geometric grading toward a notch.
    """

    order: int
    size: float
    per_radius: float = 1
    layers: int = 0


def high_order_holes(box: Box, discs: Sequence[Disc], resolution: Resolution) -> Field:
    """The harmonic function that is 1 on the box and 0 on the holes."""
    import ngsolve as ng

    space = ng.H1(_curved_mesh(box, discs, resolution), order=resolution.order, dirichlet="outside|holes")
    (u, v), solution = space.TnT(), ng.GridFunction(space)
    solution.Set(1, definedon=space.mesh.Boundaries("outside"))
    return _condensed_solve(solution, ng.grad(u) * ng.grad(v) * ng.dx)


def high_order_l_shape(resolution: Resolution) -> Field:
    """-Δu = 1 on [-1, 1]^2 without (0, 1]^2, with u = 0 on the boundary."""
    import ngsolve as ng

    space = ng.H1(_graded_mesh(resolution), order=resolution.order, dirichlet="outside")
    u, v = space.TnT()
    return _condensed_solve(ng.GridFunction(space), ng.grad(u) * ng.grad(v) * ng.dx, v * ng.dx)


def high_order_plate(
    box: Box,
    hole: Disc,
    moduli: tuple[float, float],
    moved: Callable[[Any, Any], Any],
    resolution: Resolution,
) -> Field:
    """The displacements of a plate with a free hole. On the box, u + iv is `moved` of z and its conjugate."""
    import ngsolve as ng

    space = ng.VectorH1(_curved_mesh(box, [hole], resolution), order=resolution.order, dirichlet="outside")
    (u, v), solution, (lam, mu) = space.TnT(), ng.GridFunction(space), moduli
    edge = moved(ng.x + 1j * ng.y, ng.x - 1j * ng.y)
    solution.Set(ng.CF((edge.real, edge.imag)), definedon=space.mesh.Boundaries("outside"))
    strain = ng.Sym(ng.Grad(u))
    stress = 2 * mu * strain + lam * ng.Trace(strain) * ng.Id(2)
    return _condensed_solve(solution, ng.InnerProduct(stress, ng.Grad(v)).Compile() * ng.dx)


def _curved_mesh(box: Box, discs: Sequence[Disc], resolution: Resolution) -> Any:
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle(box[::2], box[1::2], bc="outside")
    for a, b, radius in discs:
        geometry.AddCircle((a, b), radius, leftdomain=0, rightdomain=1, bc="holes")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=resolution.size, curvaturesafety=resolution.per_radius))
    mesh.Curve(resolution.order)
    return mesh


def _graded_mesh(resolution: Resolution) -> Any:
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    corners = [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]
    # The convex corners are singular too, but only as r² log r: they get a share of the layers.
    points = [geometry.AppendPoint(*each, hpref=1 if each == (0, 0) else 0.2) for each in corners]
    for start, end in itertools.pairwise([*points, points[0]]):
        geometry.Append(["line", start, end], bc="outside")
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=resolution.size))
    mesh.RefineHP(resolution.layers, factor=0.2)
    return mesh


def _condensed_solve(solution: Any, form: Any, load: Any = None) -> Field:
    """Complete a `solution` that holds its boundary values. Only the unknowns on edges are factorised."""
    import ngsolve as ng

    space = solution.space
    system = ng.BilinearForm(form, symmetric=True, condense=True).Assemble()
    right = (ng.LinearForm(space) if load is None else ng.LinearForm(load)).Assemble().vec
    right.data += system.harmonic_extension_trans * right
    inverse = system.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    solution.vec.data += inverse * (right - system.mat * solution.vec).Evaluate()
    solution.vec.data += system.harmonic_extension * solution.vec
    solution.vec.data += system.inner_solve * right
    return lambda x, y: solution(space.mesh(x, y)).squeeze()
