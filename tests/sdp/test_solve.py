"""solve_sdp trusts no solver, passes on to CVXPY what it cannot do, and refuses what nothing can solve."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import hjdist
from benchmarks.sdp import certified_error
from benchmarks.sdp_problems import hermitian, inner, least_power, surface
from benchmarks.sdp_styles import STYLES
from hjdist._sdp import affine_atoms, backends, hsd, presolve
from hjdist._sdp.program import INFEASIBLE, UNBOUNDED
from hjdist._sdp.structure_cache import STRUCTURES
from hjdist._util.errors import HjdistWarning

LIES = {
    "a point outside": lambda answer: answer._replace(x=answer.x * (1 - 1e-5)),
    "a point short of the optimum": lambda answer: answer._replace(x=answer.x * (1 + 1e-5)),
    "both, with no gap": lambda answer: answer._replace(x=answer.x * (1 + 1e-5), y=answer.y * (1 + 1e-5)),
    "infeasible": lambda answer: answer._replace(status=INFEASIBLE),
    "unbounded": lambda answer: answer._replace(status=UNBOUNDED, x=-answer.x),
    "NaN": lambda answer: answer._replace(x=answer.x * np.nan),
}


def small_problem():
    return least_power(np.random.default_rng(0), 3, 2)


def make_builtin_lie(monkeypatch, lie):
    answers = hsd.PrimalDualPair.answers
    monkeypatch.setattr(hsd.PrimalDualPair, "answers", lambda *given: map(lie, answers(*given)))


def make_all_lie(monkeypatch, lie):
    make_builtin_lie(monkeypatch, lie)
    answer = backends.RealProgram.answer
    monkeypatch.setattr(backends.RealProgram, "answer", lambda program, *_: lie(answer(program, "clarabel", {})))


@pytest.mark.parametrize("lie", LIES)
def test_a_wrong_answer_is_turned_down(lie, monkeypatch):
    right = hjdist.solve_sdp(small_problem())
    make_builtin_lie(monkeypatch, LIES[lie])
    problem = small_problem()
    assert hjdist.solve_sdp(problem) == pytest.approx(right, rel=2e-7)
    assert problem.status == "optimal"
    assert problem.solver_stats.solver_name != "builtin"


def test_a_misread_problem_goes_to_cvxpy(monkeypatch):
    right = hjdist.solve_sdp(small_problem())
    divide = affine_atoms.AFFINE_RULES[kind := type(cp.Variable() / 2)]
    monkeypatch.setitem(affine_atoms.AFFINE_RULES, kind, lambda *given: divide(*given[:2], given[2].times(1.01)))
    STRUCTURES.clear()
    problem = small_problem()
    with pytest.warns(HjdistWarning, match="could not be checked.*misread"):
        assert hjdist.solve_sdp(problem) == pytest.approx(right, rel=1e-5)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal_inaccurate", "cvxpy")


def test_a_rough_answer_is_called_inaccurate(monkeypatch):
    make_all_lie(monkeypatch, LIES["a point outside"])
    problem = small_problem()
    with pytest.warns(HjdistWarning, match="passed its check only to"):
        hjdist.solve_sdp(problem)
    assert problem.status == "optimal_inaccurate"


def test_no_answer_is_an_error_and_leaves_no_old_values(monkeypatch):
    hjdist.solve_sdp(problem := small_problem())
    make_all_lie(monkeypatch, lambda answer: answer._replace(x=2 * answer.x))
    with pytest.raises(cp.SolverError, match="no answer that is even roughly right"):
        hjdist.solve_sdp(problem)
    assert [problem.value, *(each.value for each in problem.variables())] == [None] * 3


def test_the_surveys_judge_sees_a_wrong_answer():
    hjdist.solve_sdp(problem := small_problem())
    for variable in problem.variables():
        variable.save_value(variable.value * (1 + 1e-5))
    assert certified_error(problem) > 1e-6


def test_an_unknown_atom_is_read_by_cvxpy_and_still_scaled_and_checked():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.dotsort(x, [1, 2, 3])), [1e-9 * x >= [1e-20, 3e-20, 2e-20]])
    assert hjdist.solve_sdp(problem) == pytest.approx(14e-11, rel=1e-7, abs=0)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "cvxpy")
    assert "dotsort" in problem.solver_stats.extra_stats["reason"]


def test_what_cannot_be_checked_is_not_called_optimal():
    x = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(x), [x >= 1.5])
    with pytest.warns(HjdistWarning, match="could not be checked"):
        assert hjdist.solve_sdp(problem) == 2
    assert problem.status == "optimal_inaccurate"


@pytest.mark.parametrize("name", ["relaxed phases", "detection", "beam pattern", "near covariance", "capacity"])
def test_other_styles_agree_with_scs(name):
    problem = STYLES[name](np.random.default_rng(0))
    value = hjdist.solve_sdp(problem)
    assert value == pytest.approx(problem.solve(solver=cp.SCS, eps=1e-9), rel=1e-6)


def test_a_problem_that_is_not_convex_gets_cvxpys_own_error():
    x, y = cp.Variable(2), cp.Variable()
    for problem in (
        cp.Problem(cp.Maximize(cp.norm(x)), [x <= 1]),
        cp.Problem(cp.Minimize(y * x[0]), [x >= 1]),
        cp.Problem(cp.Minimize(y), [cp.square(y) == 1]),
        cp.Problem(cp.Minimize(x[0] / y), [x >= 1]),
        cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1e-13, -1e-13]))), [x <= 1]),
    ):
        with pytest.raises(cp.error.DCPError, match="DCP rules"):
            hjdist.solve_sdp(problem)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_are_not_finite(bad):
    W, x, form = hermitian(2), cp.Variable(2), np.diag([1, bad])
    for problem in (
        cp.Problem(cp.Minimize(inner(form, W)), [W >> 0]),
        cp.Problem(cp.Minimize(0), [W >> form]),
        cp.Problem(cp.Minimize(cp.norm(x)), [x[0] >= bad]),
        cp.Problem(cp.Minimize(cp.norm(form @ x)), [x >= 1]),
    ):
        with pytest.raises(hjdist.HjdistError, match="NaN or an infinity"):
            hjdist.solve_sdp(problem)


def test_a_problem_that_would_exhaust_the_memory():
    W, x = hermitian(100_000), cp.Variable((500, 500))
    for problem in (
        cp.Problem(cp.Minimize(cp.real(W[0, 0])), [W >> 0]),
        cp.Problem(cp.Minimize(cp.trace(x)), [x >> 0, x + x.T << np.eye(500)]),
    ):
        with pytest.raises(hjdist.HjdistError, match=r"too large.*GB"):
            hjdist.solve_sdp(problem)


def test_something_else_than_a_problem():
    with pytest.raises(hjdist.HjdistError, match=r"takes a cvxpy\.Problem, not Maximize"):
        hjdist.solve_sdp(surface(np.random.default_rng(0), 2).objective)


@pytest.mark.parametrize("stage", ["variable_cones", "eliminate_equalities"])
def test_cvxpy_answers_where_presolve_fails(stage, monkeypatch):
    right = hjdist.solve_sdp(small_problem())
    monkeypatch.setattr(presolve, stage, lambda program: [][0])
    STRUCTURES.clear()
    with pytest.warns(HjdistWarning, match="could not be checked.*IndexError"):
        assert hjdist.solve_sdp(small_problem()) == pytest.approx(right, rel=1e-5)


def test_a_panic_of_clarabel_is_one_failed_attempt(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {"__module__": "pyo3_runtime"})

    monkeypatch.setattr(backends.clarabel, "DefaultSolver", panic)
    x = cp.Variable(8)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= 16])
    assert hjdist.solve_sdp(problem) == pytest.approx(8 * np.log(2))
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "builtin")
    with pytest.raises(cp.SolverError, match="PanicException"):
        hjdist.solve_sdp(cp.Problem(cp.Minimize(cp.Variable(pos=True) ** 2 + 1)), gp=True, solver=cp.CLARABEL)


def test_a_partial_optimum_is_read_and_checked():
    x, y = cp.Variable(), cp.Variable()
    distance = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - y)), [y >= 3]), opt_vars=[y])
    problem = cp.Problem(cp.Minimize(distance + cp.square(x)))
    assert (hjdist.solve_sdp(problem), problem.status) == (pytest.approx(2.75), "optimal")
    assert x.value == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("link", [1e-6 * np.array([1, 0.5, -1]), 1e-6 * np.array([1, 1j, -1])])
def test_a_tiny_quadratic_form_has_one_sign(link):
    w = cp.Variable(3, complex=np.iscomplexobj(link))
    gain = cp.real(cp.quad_form(w, np.outer(link, link.conj())))
    for problem in (
        cp.Problem(cp.Minimize(cp.sum_squares(w)), [gain >= 1e-13]),
        cp.Problem(cp.Minimize(cp.sum_squares(w)), [gain == 1e-13]),
        cp.Problem(cp.Maximize(gain), [cp.norm(w) <= 1]),
        cp.Problem(cp.Maximize(gain), [cp.norm(w) <= cp.Variable(boolean=True)]),
    ):
        with pytest.raises(cp.error.DCPError):
            hjdist.solve_sdp(problem)
