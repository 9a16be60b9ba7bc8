"""The solver against the corpus's recorded components and jets."""

import pickle

import pytest
import sympy

from gpytorch_epgp.algebra import decompose
from tests.algebra.oracles import reduced_basis, signature, solution_jets, solves, spanned_jets
from tests.algebra.systems import CORPUS, operator

pytestmark = pytest.mark.parametrize("case", CORPUS, ids=lambda case: case["name"])


def test_components_are_the_recorded_ones(case):
    matrix, frequencies = operator(case)
    components = decompose(matrix, frequencies)
    recorded = {
        (
            reduced_basis(sympy.sympify(c["ideal"]), frequencies),
            c["dimension"],
            c["degree"],
            c["multiplicity"],
        )
        for c in case["components"]
    }
    assert signature(components) == recorded
    assert [c.dimension for c in components] == sorted(
        (c["dimension"] for c in case["components"]), reverse=True
    )
    assert all(len(c.multipliers) == c.multiplicity for c in components)
    assert pickle.loads(pickle.dumps(components)) == components


def test_multipliers_are_sound_and_complete(case):
    matrix, frequencies = operator(case)
    components = decompose(matrix, frequencies)
    assert all(solves(matrix, c) for c in components)
    assert [spanned_jets(components, order) for order in range(5)] == case["jets"]
    assert spanned_jets(components, 3, "generators") == case["jets"][3]


def test_oracle_for_other_systems_reproduces_the_jets(case):
    assert solution_jets(*operator(case), 4) == case["jets"][4]
