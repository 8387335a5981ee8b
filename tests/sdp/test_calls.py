"""solve_sdp takes every call that problem.solve() takes."""

import cvxpy as cp
import numpy as np
import pytest

import hjdist
from benchmarks.sdp_problems import least_power
from hjdist._sdp import mosek_licence
from hjdist._util.errors import HjdistWarning

unchecked = pytest.warns(HjdistWarning, match="could not be checked")


def small_problem():
    return least_power(np.random.default_rng(0), 3, 2)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((cp.SCS, False, False), {}),
        ((), {"solver": cp.SCS, "eps": 1e-1, "max_iters": 2}),
        ((), {"solver": cp.MOSEK, "mosek_params": {"MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 0.1}}),
        ((), {"solver": "CVXOPT", "kktsolver": "robust", "warm_start": True}),
        ((), {"solver_path": [cp.SCS, (cp.CLARABEL, {"max_iter": 1})]}),
        ((), {"ignore_dpp": True, "canon_backend": "SCIPY", "qcp": True, "gp": False}),
    ],
)
def test_hints_change_no_answer_and_ask_for_no_licence(arguments, options, monkeypatch, capsys):
    monkeypatch.setattr(mosek_licence, "_licence_found", False)
    monkeypatch.setattr(mosek_licence, "_refused_at", -np.inf)
    monkeypatch.delattr(mosek_licence, "_finds_licence")
    problem = small_problem()
    assert hjdist.solve_sdp(problem, *arguments, **options) == hjdist.solve_sdp(small_problem())
    assert (problem.status, capsys.readouterr().out) == ("optimal", "")


def test_verbose_prints_the_route_and_its_progress(capsys):
    value = hjdist.solve_sdp(small_problem(), verbose=True)
    first, *attempts, last = capsys.readouterr().out.splitlines()
    assert "18 unknowns" in first
    assert "iterations: optimal" in attempts[-1]
    assert f"optimal, with the value {value}, by builtin" in last


def test_other_modes_go_to_cvxpy():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    area = cp.Problem(cp.Maximize(x * y), [x + y <= 4])
    for mode in ({"gp": True}, {"qcp": True}, {"gp": True, "solver": "NOT_INSTALLED", "its_option": 1}):
        with unchecked:
            assert hjdist.solve_sdp(area, **mode) == pytest.approx(4, rel=1e-3)
        assert (area.status, area.solver_stats.solver_name) == ("optimal_inaccurate", "cvxpy")
    with pytest.raises(cp.error.DGPError):
        hjdist.solve_sdp(cp.Problem(cp.Maximize(x - y), [x <= 1]), gp=True)
    assert x.value is None


@pytest.mark.skipif(mosek_licence.mosek_licensed(), reason="shows what happens without a MOSEK licence")
def test_integers_beside_a_norm_get_a_documented_error():
    w, on = cp.Variable(2), cp.Variable(2, boolean=True)
    with pytest.raises(cp.SolverError, match="Integer variables beside a norm"):
        hjdist.solve_sdp(cp.Problem(cp.Maximize(cp.sum(w)), [cp.norm(w) <= 1, w <= on]))
