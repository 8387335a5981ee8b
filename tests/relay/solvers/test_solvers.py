"""The choice of solver, the retry ladder, and as much of the MOSEK path as the machine's licence allows."""

import functools
import math
import subprocess
import sys

import cvxpy as cp
import mosek
import numpy as np
import pytest
from support import EXPECTED, full_problem, reference_case, slow_except

from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import solve_batch
from hjdist._sdp import backends, mosek_licence, solver_choice
from hjdist._sdp.mosek_licence import mosek_licensed
from hjdist._sdp.solver_choice import LADDERS, SolveFailed, choose_solver, solve_cvxpy
from hjdist._util.errors import HjdistError

licensed = pytest.mark.skipif(not mosek_licensed(), reason="needs a MOSEK licence")
unlicensed = pytest.mark.skipif(mosek_licensed(), reason="shows what happens without a MOSEK licence")
PERFECT = ["optimal", "structured", "zero-forcing", "isotropic", "no-jamming"]
ROBUST = ["robust-sdr", "robust-eqv", "robust-no-jamming", "robust-exact"]
MOSEK_SETTINGS = [settings for name, settings in LADDERS["mosek"] if name == "mosek"]


def least_eigenvalue_problem():
    """Its optimum is 1."""
    matrix = cp.Variable((2, 2), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(np.array([[2, 1], [1, 2]]) @ matrix)), [cp.trace(matrix) == 1])


def two_antenna_cell(problem, solver):
    channels, scenario = reference_case("robust-two-antennas")
    return full_problem(problem, channels[0], scenario, solver).cell(2.0)


@functools.cache
def by_clarabel(problem):
    return two_antenna_cell(problem, "clarabel")


@pytest.mark.parametrize(
    ("method", "perfect_csi", "with_licence", "without"),
    [
        ("full", True, "builtin", "builtin"),
        ("full", False, "builtin", "builtin"),
        ("reduced", True, "clarabel", "clarabel"),
        ("reduced", False, "builtin", "builtin"),
        ("closed-form", True, "clarabel", "clarabel"),
    ],
)
def test_auto_does_not_depend_on_a_licence(monkeypatch, method, perfect_csi, with_licence, without):
    for licence, expected in ((True, with_licence), (False, without)):
        monkeypatch.setattr(solver_choice, "mosek_licensed", lambda licence=licence: licence)
        assert choose_solver("auto", method, perfect_csi) == expected
        assert choose_solver("scs", method, perfect_csi) == "scs"


def test_asking_for_mosek_without_a_licence_says_how_to_supply_one(monkeypatch):
    monkeypatch.setattr(solver_choice, "mosek_licensed", lambda: False)
    with pytest.raises(HjdistError, match=r"MOSEKLM_LICENSE_FILE.*~/mosek/mosek\.lic"):
        choose_solver("mosek", "reduced", True)


def test_mosek_that_is_not_installed_is_not_licensed(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    monkeypatch.setattr(mosek_licence, "_refused_at", -math.inf)
    monkeypatch.setattr(mosek_licence, "_licence_found", False)
    assert not mosek_licensed()


def test_a_refusal_is_remembered_for_a_while_and_busy_tokens_are_a_licence(monkeypatch):
    codes = [mosek.rescode.err_missing_license_file, mosek.rescode.err_license_server, mosek.rescode.err_license_max]

    def refuse(*_):
        raise mosek.Error(codes.pop(0), "refused")

    monkeypatch.setattr(mosek_licence, "_licence_found", False)
    monkeypatch.setattr(mosek_licence, "_refused_at", -math.inf)
    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    assert ([mosek_licensed() for _ in range(3)], len(codes)) == ([False] * 3, 2)
    monkeypatch.setattr(mosek_licence, "_REFUSAL_SECONDS", 0)
    assert [mosek_licensed() for _ in range(3)] == [False, True, True]


def test_a_solve_waits_for_a_token_and_only_another_error_falls_back(monkeypatch):
    codes = [*[mosek.rescode.err_license_max] * 5, *[mosek.rescode.err_license_server] * 2]

    def refuse(task):
        assert task.getintparam(mosek.iparam.cache_license) == mosek.onoffkey.off
        raise mosek.Error(codes.pop(0), "refused")

    monkeypatch.setattr(mosek.Task, "optimize", refuse)
    assert (solve_cvxpy(least_eigenvalue_problem(), "mosek"), codes) == ("clarabel", [])


def test_choosing_for_a_reduced_problem_loads_no_solver():
    code = (
        "import sys; from hjdist._sdp.solver_choice import choose_solver; choose_solver('auto', 'reduced', True); "
        "sys.exit('cvxpy' in sys.modules or 'mosek' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


@pytest.mark.parametrize("solver", ["clarabel", "scs", pytest.param("mosek", marks=licensed)])
def test_every_attempt_of_a_ladder_can_solve(monkeypatch, solver):
    for attempt in LADDERS[solver]:
        monkeypatch.setitem(LADDERS, solver, (attempt,))
        problem = least_eigenvalue_problem()
        assert solve_cvxpy(problem, solver) == attempt[0]
        assert problem.value == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("first", "second"), [("clarabel", "scs"), ("scs", "clarabel")])
def test_a_solver_that_stops_early_is_passed_over(monkeypatch, first, second):
    limit = {"max_iter": 1} if first == "clarabel" else {"max_iters": 1}
    monkeypatch.setitem(LADDERS, first, ((first, LADDERS[first][0][1] | limit), LADDERS[second][0]))
    problem = least_eigenvalue_problem()
    assert solve_cvxpy(problem, first) == second
    assert problem.value == pytest.approx(1, abs=1e-6)


def test_an_infeasible_problem_raises():
    x = cp.Variable()
    with pytest.raises(SolveFailed, match="clarabel: infeasible; scs: infeasible"):
        solve_cvxpy(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), "clarabel")


@pytest.mark.parametrize("settings", MOSEK_SETTINGS)
def test_mosek_knows_our_parameters(settings):
    with mosek.Task() as task:
        for name, value in settings["mosek_params"].items():
            task.putparam(name, str(value))
        assert task.getintparam(mosek.iparam.num_threads) == 1
        with pytest.raises(mosek.Error):
            task.putparam("MSK_DPAR_INTPNT_CO_TOL_MISSPELT", "1")


@pytest.mark.parametrize("problem", slow_except(PERFECT + ROBUST, "optimal", "zero-forcing", "robust-no-jamming"))
def test_each_problem_reaches_mosek_as_a_task_that_reads_back(monkeypatch, tmp_path, problem):
    file, cones = tmp_path / "cell.task", []

    def solve_and_keep_cones(stated, solver, settings):
        cones[:] = [constraint.shape[0] for constraint in stated.constraints if isinstance(constraint, cp.PSD)]
        assert stated.get_problem_data(cp.MOSEK)[0]
        return solver_choice.try_solver(stated, solver, settings)

    monkeypatch.setattr(backends, "try_solver", solve_and_keep_cones)
    saving = ("mosek", MOSEK_SETTINGS[0] | {"save_file": str(file)})
    monkeypatch.setitem(LADDERS, "mosek", (saving, *LADDERS["clarabel"]))
    two_antenna_cell(problem, "mosek")
    with mosek.Task() as task:
        task.readdata(str(file))
        assert cones
        assert sorted(task.getdimbarvarj(j) for j in range(task.getnumbarvar())) == sorted(cones)
        assert task.getintparam(mosek.iparam.num_threads) == 1


@unlicensed
def test_a_licence_lost_during_a_run_falls_back_and_says_so():
    assert two_antenna_cell("robust-sdr", "mosek") == by_clarabel("robust-sdr")


@pytest.mark.parametrize("solver", ["builtin", "scs", pytest.param("mosek", marks=licensed)])
@pytest.mark.parametrize("problem", slow_except(PERFECT + ROBUST, "optimal", "zero-forcing", "robust-no-jamming"))
def test_another_solver_agrees_with_clarabel(problem, solver):
    value, expected = two_antenna_cell(problem, solver), by_clarabel(problem)
    assert value.solver == solver
    assert value.gamma_b == pytest.approx(expected.gamma_b, rel=1e-5)
    assert value.slope == pytest.approx(expected.slope, abs=1e-3 * expected.gamma_b)


@licensed
def test_mosek_designs_reach_the_reference_rates():
    channels, scenario = reference_case("paper-nt3")
    for scheme, designed in solve_batch(
        PERFECT, channels[:2], scenario, Options(method="full", solver="mosek")
    ).items():
        assert set(designed.solver) == {"mosek"}
        assert designed.rate == pytest.approx(EXPECTED["paper-nt3"]["rate"][scheme][:2], abs=1e-6)
