import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from benchmarks import problems
from benchmarks.baselines.residuals import Residuals
from benchmarks.problems import solutions

MEASURED = {"glacier", "gps", "horn", "magnet", "flight_lines", "indoor_walk", "room", "soap_film"}
# Name, options of the problem, options of its solution.
CASES = [
    (name, {}, {"k": 4.0} if name == "helmholtz_point_source" else {})
    for name in problems.__all__
    if name not in MEASURED | {"Problem"}
] + [
    ("heat_1d", {"initial": True}, {}),
    ("laplace_point_source", {"dim": 3}, {}),
    ("wave_pulse", {"dim": 3, "speed": 1.7}, {"speed": 1.7}),
    ("wave_table", {"speed": 0.6}, {"speed": 0.6}),
]


@pytest.mark.parametrize(("name", "options", "solution_options"), CASES)
def test_data_comes_from_a_solution_of_the_stated_equations(name, options, solution_options):
    torch.set_default_dtype(torch.float32)
    problem = getattr(problems, name)(20, 1, **options)
    solution = partial(getattr(solutions, name), **solution_options)
    fields = len(problem.fields.split())
    assert problem.x.shape == (20, len(problem.coords.split()))
    assert problem.y.shape == ((20,) if fields == 1 else (20, fields))
    assert {v.dtype for v in (problem.x, problem.y, problem.x_test, problem.y_test)} == {torch.float64}
    assert problem.y_test.isfinite().all()

    rows = torch.randperm(len(problem.x_test))[:40]
    x = problem.x_test[rows]
    assert_close(solution(*x.T), problem.y_test[rows], atol=1e-12, rtol=0)
    assert_close(solution(*problem.x.T), problem.y, atol=1e-12, rtol=0)
    residuals = Residuals(problem)
    assert residuals(lambda x: solution(*x.T), x).abs().max() < 1e-10
    stretch = torch.tensor([1.1, 1, 1, 1])[: x.shape[1]]
    assert residuals(lambda x: solution(*(x * stretch).T), x).abs().max() > 1e-3


def test_wave_table_starts_from_the_bump_between_neumann_walls():
    problem = problems.wave_table()
    assert len(problem.x_test) == 64 * 64 * 31
    start = problem.x_test[:, 2] == 0
    x, y, _ = problem.x_test[start].T
    bump = torch.exp(-10 * ((x - 0.35) ** 2 + (y - 0.25) ** 2))
    assert_close(problem.y_test[start], bump, atol=1e-13, rtol=0)
    walls = torch.tensor([[1, 0.3, 0.7], [0.2, -1, 1.9], [0.1, 0.4, 0]], requires_grad=True)
    (gradient,) = torch.autograd.grad(solutions.wave_table(*walls.T).sum(), walls)
    assert gradient.diagonal().abs().max() < 1e-12


def test_membrane_gives_three_frames_of_the_stated_initial_shape():
    problem = problems.membrane()
    assert_close(problem.x[:, 2].unique(), torch.tensor([0, 0.05, 0.1]))
    start = problem.x[:, 2] == 0
    x, y, _ = problem.x[start].T
    assert_close(problem.y[start], torch.sin(4 * math.pi * x) * y * (1 - y), atol=1e-8, rtol=0)


def test_seed_fixes_the_data_and_noise_touches_only_training_values():
    clean, noisy = (problems.stokes(3000, 5, noise) for noise in (0.0, 0.1))
    assert torch.equal(clean.x, noisy.x) and torch.equal(clean.y_test, noisy.y_test)
    assert not torch.equal(clean.x, problems.stokes(3000, 6).x)
    assert (noisy.y - clean.y).std() / clean.y_test.square().mean().sqrt() == pytest.approx(0.1, rel=0.05)


def test_more_points_than_the_grid_holds_are_refused():
    with pytest.raises(ValueError, match="between 1 and 101"):
        problems.heat_1d(102, initial=True)


def write_csv(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def test_glacier_split_and_units(tmp_path):
    rows = [(b, t, z, t + z) for b in (247, 248) for t in (0, 0.25, 1, 2) for z in (0.3, 0.5, 1, 2, 3)]
    write_csv(tmp_path / "glacier_temperature_heat.csv", "borehole,t_days,depth_m,temperature_degC", rows)
    problem = problems.glacier(tmp_path)
    assert problem.x.tolist() == [[0.5, 0], [3, 0], [0.5, 2], [3, 2]]
    assert problem.y_test.tolist() == [1, 2, 3, 4]
    raw = problems.glacier(tmp_path, unix_seconds=True, millimetres=True)
    assert raw.x[-1].tolist() == [3000, 1416268800]
    assert raw.params["kappa"] == pytest.approx(1.04, rel=0.01)


def test_horn_and_magnet_test_on_the_other_rows(tmp_path):
    header = "x_mm,y_mm,z_inferred_mm,re_s12_8200MHz"
    write_csv(tmp_path / "horn_nearfield_helmholtz.csv", header, [[i] * 4 for i in range(9)])
    horn = problems.horn(tmp_path, 4, 0)
    assert len(horn.y) == 4 and sorted(horn.y.tolist() + horn.y_test.tolist()) == list(range(9))
    assert horn.params["k"] == pytest.approx(0.17186, abs=1e-5)

    header = "x_m,y_m,z_m,Bx_T,By_T,Bz_T"
    write_csv(tmp_path / "mpi_magnet_curl_div_free.csv", header, [[i] * 3 + [-i] * 3 for i in range(3)])
    magnet = problems.magnet(tmp_path, held_out=1)
    assert magnet.x[:, 0].tolist() == [0, 2] and magnet.y_test.tolist() == [[-1, -1, -1]]
