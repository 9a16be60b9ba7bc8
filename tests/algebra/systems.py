"""Operator matrices for the solver's tests: the corpus, physics with parameters, and random systems."""

import json
import random
import re
from pathlib import Path

import sympy

CORPUS = json.loads((Path(__file__).parents[1] / "data" / "pde_corpus.json").read_text())
x, y, z, t = sympy.symbols("x y z t")


def operator(case):
    """A corpus case's matrix and frequencies, read without the package's parser."""
    frequencies = tuple(sympy.Symbol(name) for name in case["coords"].split())
    fields = case["fields"].split()
    unknowns = sympy.symbols(f"field:{len(fields)}")

    def spell(match):
        name, _, along = match.group().partition("_")
        return "(" + "*".join([str(unknowns[fields.index(name)]), *along]) + ")"

    sides = [re.sub(r"[A-Za-z]\w*", spell, equation).split("=") for equation in case["equations"]]
    residuals = sympy.Matrix([sympy.sympify(left) - sympy.sympify(right) for left, right in sides])
    return residuals.jacobian(unknowns), frequencies


GRAD = sympy.Matrix([x, y, z])
CURL = sympy.Matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]])
LAPLACIAN = x**2 + y**2 + z**2
ONE = sympy.eye(3)


def blocks(rows):
    return sympy.Matrix.vstack(*(sympy.Matrix.hstack(*map(sympy.Matrix, row)) for row in rows))


def maxwell(eps=1, mu=1, sigma=0):
    zero = sympy.zeros(1, 3)
    return blocks([[GRAD.T, zero], [zero, GRAD.T], [CURL, mu * t * ONE], [-(eps * t + sigma) * ONE, CURL]])


def elastodynamics(lam, mu, rho):
    return (mu * LAPLACIAN - rho * t**2) * ONE + (lam + mu) * GRAD * GRAD.T


def stokes(nu, rho=0):
    return blocks([[(nu * LAPLACIAN - rho * t) * ONE, -GRAD], [GRAD.T, [0]]])


def thermoelasticity(lam, mu, rho, gamma, kappa, eta):
    return blocks(
        [[elastodynamics(lam, mu, rho), -gamma * GRAD], [eta * t * GRAD.T, [t - kappa * LAPLACIAN]]]
    )


def real_form(matrix):
    matrix = sympy.Matrix(matrix).expand()
    real, imaginary = matrix.subs(sympy.I, 0), matrix.applyfunc(lambda entry: entry.coeff(sympy.I))
    return blocks([[real, -imaginary], [imaginary, real]])


def dirac(mass):
    from sympy.physics.matrices import mgamma

    slash = sum((mgamma(i) * d for i, d in enumerate((t, x, y, z))), sympy.zeros(4))
    return real_form(sympy.I * slash - mass * sympy.eye(4))


KINDS = ("ode", "scalar", "ideal", "monomial", "product", "matrix", "mixed", "first_order", "parametric")


def random_system(kind, seed):
    """A small sparse system, built so that repeated, mixed and embedded components are common."""
    draw = random.Random(f"{kind} {seed}")
    frequencies = (t,) if kind == "ode" else (x, y, z)[: draw.randint(2, 3)]

    def monomial(degree):
        return sympy.prod(draw.choices(frequencies, k=degree), sympy.S.One)

    def polynomial(degree, terms=2):
        degrees = [degree] + [draw.randint(0, degree) for _ in range(terms - 1)]
        return sum(draw.choice([-2, -1, 1, 1, 2, 3]) * monomial(d) for d in degrees)

    def sparse(height, width, degree):
        entries = [polynomial(draw.randint(0, degree), draw.randint(1, 2)) for _ in range(height * width)]
        return sympy.Matrix(height, width, [entry if draw.random() < 0.75 else 0 for entry in entries])

    pool = [polynomial(draw.randint(1, 2), draw.randint(1, 3)) for _ in range(3)]
    if kind == "parametric":
        pool = [
            f + sympy.Symbol(name) * monomial(draw.randint(0, 1)) for f, name in zip(pool, "aab", strict=True)
        ]
    width = draw.randint(2, 3)
    height = width + draw.randint(-1, 1)
    if kind == "ode":
        matrix = sparse(height, 2, 2) * sympy.diag(pool[0], pool[0] * pool[1]) * sparse(2, width, 1)
    elif kind == "scalar":
        matrix = sympy.Matrix([sympy.prod(draw.choices(pool, k=3))])
    elif kind == "ideal":
        matrix = sympy.Matrix([polynomial(draw.randint(2, 3), 3) for _ in range(draw.randint(2, 3))])
    elif kind == "monomial":
        matrix = sympy.Matrix(
            [monomial(3) - draw.randint(0, 1) * monomial(draw.randint(2, 3)) for _ in range(3)]
        )
    elif kind == "product" or (kind == "parametric" and seed % 2):
        matrix = sympy.Matrix([sympy.prod(draw.choices(pool, k=2)) for _ in range(draw.randint(2, 3))])
    elif kind == "matrix":
        matrix = sparse(height, width, 2)
    elif kind == "first_order":
        matrix = sympy.Matrix(height + 1, width, lambda *_: draw.randint(-1, 1) * monomial(1))
    else:
        matrix = sympy.diag(*draw.choices([*pool, 1], k=height)) * sparse(height, width, 1)
    return matrix.expand(), frequencies


def heavy_system():
    """Five dense sextics in six coordinates: far beyond either backend."""
    draw, frequencies = random.Random(0), sympy.symbols("q:6")
    rows = [
        sum(draw.randint(1, 99) * sympy.prod(draw.choices((*frequencies, 1), k=6)) for _ in range(30))
        for _ in range(5)
    ]
    return sympy.Matrix(rows), frequencies
