"""Refusals by size, and the time limit."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sympy
from sympy import Matrix

from gpytorch_epgp.algebra import SolverLimitError, decompose
from gpytorch_epgp.algebra.limits import run_within
from tests.algebra.systems import heavy_system, t, x, y, z


@pytest.mark.parametrize(
    ("matrix", "frequencies", "cause"),
    [
        (Matrix([[(x + y) ** 10**9]]), (x, y), "order"),
        (Matrix([[x]]), (x, *sympy.symbols("q:16")), "coordinates"),
        (x * sympy.ones(1, 65), (x,), "fields"),
        (x * sympy.ones(257, 1), (x,), "equations"),
        (Matrix([[(x + y + z + t + 1) ** 30]]), (x, y, z, t), "terms"),
    ],
)
def test_size_limits(matrix, frequencies, cause):
    with pytest.raises(SolverLimitError, match=f'{cause}.*backend="macaulay2"'):
        decompose(matrix, frequencies)


@pytest.mark.parametrize("backend", ["sympy", "macaulay2"])
def test_high_powers_of_a_parameter(backend):
    with pytest.raises(SolverLimitError, match="every backend"):
        decompose(Matrix([[x + ((y + 1) ** 10**9 + 1) ** 10**9]]), (x,), backend=backend)


def test_the_highest_order_is_accepted():
    assert decompose(Matrix([[x**32]]), (x,))[0].multiplicity == 32


def test_time_limit_on_and_off_the_main_thread():
    def solve():
        with pytest.raises(SolverLimitError, match='0.1 s.*backend="macaulay2"'):
            decompose(*heavy_system(), time_limit=0.1)
        return decompose(Matrix([[x - 11]]), (x,))[0].ideal

    assert solve() == (x - 11,)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve).result() == (x - 11,)


def test_time_limit_stops_code_that_never_looks_at_it():
    def stubborn():
        while True:
            try:  # noqa: SIM105
                sum(range(1000))
            except Exception:
                pass

    with pytest.raises(SolverLimitError):
        run_within(0.05, stubborn, "")


def test_no_interrupt_escapes_when_work_ends_at_the_limit():
    outcomes = set()
    for count in range(0, 300_000, 2_000):
        try:
            outcomes.add(run_within(0.002, lambda count=count: len([i for i in range(count) if i < 0]), ""))
        except SolverLimitError:
            outcomes.add("stopped")
    assert outcomes <= {0, "stopped"}
    for thread in threading.enumerate():
        if thread.name == "solver time limit":
            thread.join(5)
            assert not thread.is_alive()


@pytest.mark.parametrize("limit", [0, -1, float("nan"), "5", True])
def test_bad_time_limit(limit):
    with pytest.raises(ValueError, match="positive number of seconds"):
        decompose(Matrix([[x]]), (x,), time_limit=limit)
