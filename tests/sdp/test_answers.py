"""What solve_sdp answers: in any units, on awkward problems, and on those that have no optimum."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import slow_except

import hjdist
from benchmarks.sdp import certified_error
from benchmarks.sdp_problems import IN_WATTS, PROBLEMS, fading, hermitian, inner, least_power, outer
from benchmarks.sdp_steps import SPARSE, STEPS
from benchmarks.sdp_styles import STYLES, steering
from examples import alternating

seeds = st.integers(0, 2**32 - 1)
several = settings(max_examples=10)


def solved(problem, status="optimal"):
    value = hjdist.solve_sdp(problem)
    assert problem.status == status
    assert problem.solver_stats.solver_name != "cvxpy"
    return value


def by_cvxpy(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(problem.objective, problem.constraints).solve(solver=cp.CLARABEL)


def in_units(problem, factor):
    """The problem with each variable, each constraint and the objective times its own `factor()`, and that last."""
    replaced = {id(each): cp.Variable(each.shape, **each.attributes) / factor() for each in problem.variables()}
    constraints = []
    for constraint in problem.constraints:
        unit = factor()
        constraints.append(type(constraint)(*(unit * side.tree_copy(replaced) for side in constraint.args)))
    unit = factor()
    return cp.Problem(type(problem.objective)(unit * problem.objective.expr.tree_copy(replaced)), constraints), unit


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_twelve_problems_meet_the_conditions_of_optimality(name):
    problem = PROBLEMS[name](np.random.default_rng(1))
    solved(problem, "infeasible" if "infeasible" in name else "optimal")
    assert certified_error(problem) < 1e-6


@pytest.mark.parametrize("name", [name for name in {**PROBLEMS, **STYLES} if "100" not in name])
@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_units_do_not_matter(name, seed):
    rng = np.random.default_rng(seed)
    problem = {**PROBLEMS, **STYLES}[name](rng)
    value = hjdist.solve_sdp(problem)
    scaled, unit = in_units(problem, lambda: 10.0 ** rng.choice([-13, 13, rng.uniform(-13, 13)]))
    assert problem.status in ("optimal", "infeasible")
    assert solved(scaled, problem.status) / unit == pytest.approx(value, rel=1e-6, abs=0)


def test_powers_in_watts():
    natural = solved(least_power(np.random.default_rng(2), 8, 4))
    assert solved(IN_WATTS(np.random.default_rng(2))) == pytest.approx(1e-4 * natural, rel=1e-7)
    assert 1e-4 * natural == pytest.approx(1.2446e-3, rel=1e-4)


@several
@given(seeds, st.sampled_from([1.0, 1e-13, 1e13]), st.sampled_from([1.0, 1e-5]))
def test_infeasible_only_past_the_limit_and_with_a_ray(seed, unit, room):
    rng = np.random.default_rng(seed)
    link, W = fading(rng, 4), hermitian(4)
    most = unit * np.vdot(link, link).real
    budget = cp.real(cp.trace(W)) <= unit
    objective = cp.Minimize(inner(outer(fading(rng, 4)) + np.eye(4), W))
    solved(cp.Problem(objective, [W >> 0, budget, inner(outer(link), W) >= most / (1 + room)]))
    target = inner(outer(link), W) >= most * (1 + room)
    assert solved(cp.Problem(objective, [W >> 0, budget, target]), "infeasible") == np.inf
    assert W.value is None
    assert target.dual_value * most * (1 + room) > budget.dual_value * unit
    assert np.linalg.eigvalsh(budget.dual_value * np.eye(4) - target.dual_value * outer(link))[0] > -1e-7 / unit


@several
@given(seeds, st.sampled_from([1.0, 1e-13, 1e13]))
def test_unbounded(seed, unit):
    bob, eve = unit * fading(np.random.default_rng(seed), 2, 4)
    W = hermitian(4)
    constraints = [W >> 0, inner(outer(eve), W) <= 1]
    assert solved(cp.Problem(cp.Maximize(inner(outer(bob), W)), constraints), "unbounded") == np.inf
    assert solved(cp.Problem(cp.Minimize(-inner(outer(bob), W)), constraints), "unbounded") == -np.inf
    assert W.value is None


def odd_problems():
    x, y, W = cp.Variable(), cp.Variable(), hermitian(3)
    return {
        "equalities that contradict": (cp.Minimize(x), [x + y == 1, 2 * x + 2 * y == 3, x >= 0], "infeasible"),
        "a complex trace": (cp.Minimize(0), [W >> 0, cp.trace(W) == 1 + 1j], "infeasible"),
        "a false constant": (cp.Minimize(x), [x >= 0, 0 * x >= 1], "infeasible"),
        "a ray and no feasible point": (cp.Minimize(y), [x >= 1, x <= 0], "infeasible"),
        "a logarithm's domain": (cp.Maximize(cp.log(x)), [x <= -1], "infeasible"),
        "a variable in no constraint": (cp.Minimize(x + y), [x >= 1], "unbounded"),
        "no constraint": (cp.Minimize(x), [], "unbounded"),
        "only an equality": (cp.Minimize(x), [x + y == 1], "unbounded"),
        "a single point": (cp.Minimize(x), [x + y == 1, x - y == 0], "optimal"),
        "an optimum of 0": (cp.Minimize(cp.real(cp.trace(W))), [W >> 0], "optimal"),
        "an infinite limit": (cp.Minimize(x), [x >= 2, x <= np.inf], "optimal"),
    }


@pytest.mark.parametrize("name", odd_problems())
def test_odd_problems(name):
    objective, constraints, status = odd_problems()[name]
    problem = cp.Problem(objective, constraints)
    assert solved(problem, status) == pytest.approx(by_cvxpy(problem), abs=1e-7)


@several
@given(seeds, st.integers(1, 3))
def test_rank_deficient_data(seed, rank):
    """Most directions of W appear nowhere, so the optimal ones are unbounded and the dual has no interior."""
    rng = np.random.default_rng(seed)
    basis, cost, links = fading(rng, 5, rank), fading(rng, rank, rank), fading(rng, 3, rank)

    def problem_in(Y, W):
        targets = [inner(outer(link), Y) >= 1 for link in links]
        return cp.Problem(cp.Minimize(inner(cost @ cost.conj().T + np.eye(rank), Y)), [W >> 0, *targets])

    W, Y = hermitian(5), hermitian(rank)
    assert solved(problem_in(basis.conj().T @ W @ basis, W)) == pytest.approx(solved(problem_in(Y, Y)), rel=1e-6)


@several
@given(seeds)
def test_redundant_constraints(seed):
    rng = np.random.default_rng(seed)
    V, links = hermitian(5), fading(rng, 5, 2)
    objective, needed = cp.Maximize(inner(links @ links.conj().T, V)), [V >> 0, cp.diag(V) == 1]
    weights = rng.normal(size=5)
    spare = [V >> 0, V == V.H, cp.trace(V) == 5, weights @ cp.diag(V) == weights.sum(), cp.real(V[0, 0]) <= 1]
    problem = cp.Problem(objective, needed + spare + needed)
    assert solved(problem) == pytest.approx(by_cvxpy(cp.Problem(objective, needed)), rel=1e-6)


@several
@given(seeds, st.integers(1, 3))
def test_no_interior(seed, eves):
    """Zero-forcing, whose optimum is known. A violation of ε is worth √ε here."""
    links = fading(np.random.default_rng(seed), 1 + eves, 5)
    W = hermitian(5)
    nulls = [inner(outer(link), W) == 0 for link in links[1:]]
    problem = cp.Problem(cp.Maximize(inner(outer(links[0]), W)), [W >> 0, cp.real(cp.trace(W)) <= 1, *nulls])
    heard = links[0] - links[1:].T @ np.linalg.lstsq(links[1:].T, links[0])[0]
    assert solved(problem) == pytest.approx(np.vdot(heard, heard).real, rel=1e-7)
    assert abs(W.value @ links[1]).max() < 1e-14
    psd, budget, *_ = (each.dual_value for each in problem.constraints)
    priced = sum(null.dual_value.real * outer(link) for null, link in zip(nulls, links[1:], strict=True))
    np.testing.assert_allclose(psd, budget * np.eye(5) + priced - outer(links[0]), atol=1e-6)
    assert np.linalg.eigvalsh(psd)[0] > -1e-5 * budget


@several
@given(seeds, st.booleans())
def test_several_matrices_without_interior(seed, is_complex):
    """One constraint confines both beams, and another, which is indefinite, confines neither."""
    links = fading(np.random.default_rng(seed), 3, 4)
    first, second, eve = links if is_complex else links.real
    basis = np.linalg.svd(eve[:, None])[0][:, 1:]

    def problem_in(A, B, *constraints):
        balance = inner(outer(first) - outer(second), A) == 0
        targets = [inner(outer(first), A) >= 1, inner(outer(second), B) >= 2]
        return cp.Problem(cp.Minimize(cp.real(cp.trace(A + B))), [balance, *targets, *constraints])

    form = {"hermitian" if is_complex else "symmetric": True}
    A, B, Y, Z = (cp.Variable((order, order), **form) for order in (4, 4, 3, 3))
    confined = problem_in(basis @ Y @ basis.conj().T, basis @ Z @ basis.conj().T, Y >> 0, Z >> 0)
    null = inner(outer(eve), A + 3 * B) <= 0
    assert solved(problem_in(A, B, A >> 0, B >> 0, null)) == pytest.approx(solved(confined), rel=1e-7)
    solved(problem_in(A, B, A >> 0, B >> 0, null, inner(outer(eve), B) >= 1), "infeasible")


@pytest.mark.parametrize("name", [*STEPS, *slow_except([name for name in SPARSE if "256" not in name])])
def test_steps_are_solved_without_a_fallback(name):
    problem = {**STEPS, **SPARSE}[name](np.random.default_rng(0))
    value = solved(problem)
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) < 1e-5
    assert value == pytest.approx(problem.objective.value, rel=1e-9)


def test_a_limit_on_a_sum_of_matrices():
    wanted, other = (outer(steering(6, degrees)) for degrees in (0.0, 12.0))
    first, second, total = (hermitian(6) for _ in range(3))

    def problem_in(R, *constraints):
        sidelobe = inner(other, R) <= 0.01 * inner(wanted, R)
        return cp.Problem(cp.Maximize(inner(wanted, R)), [*constraints, cp.real(cp.trace(R)) <= 1, sidelobe])

    expected = by_cvxpy(problem_in(total, total >> 0))
    assert solved(problem_in(first + second, first >> 0, second >> 0)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("is_read_by_cvxpy", [False, True])
def test_rounding_in_a_complex_equality_is_no_constraint(is_read_by_cvxpy):
    link, W, D = fading(np.random.default_rng(0), 4), hermitian(4), cp.Variable((2, 2), diag=True)
    harmless = cp.dotsort(cp.diag(D), [1, 2]) <= 1 if is_read_by_cvxpy else D >> 0
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(W))), [W >> 0, harmless, cp.trace(outer(link) @ W) == 1])
    assert hjdist.solve_sdp(problem) == pytest.approx(1 / np.vdot(link, link).real, rel=1e-7)
    assert (problem.status, problem.solver_stats.solver_name == "cvxpy") == ("optimal", is_read_by_cvxpy)


@pytest.mark.parametrize("term", [cp.sum_squares, cp.norm, cp.norm1, cp.sum, lambda v: np.ones(0) @ v])
def test_empty_parts_count_as_nothing(term):
    x, nothing, unused = cp.Variable(3), cp.Variable(0), cp.Variable(2)
    objective = cp.sum_squares(x - 1) + term(x[3:]) + term(nothing) + term(unused[2:])
    assert solved(cp.Problem(cp.Minimize(objective), [x <= 0.5, x[3:] >= 1])) == pytest.approx(0.75)
    assert (nothing.value.shape, unused.value.shape) == ((0,), (2,))


@pytest.mark.filterwarnings("ignore:the answer to this problem")
@pytest.mark.parametrize("decibels", [0, 40, 60, 80, 100, 110])  # from 120 dB, the 1 is lost in the terms' rounding
def test_a_small_difference_of_large_terms_is_right_or_called_inaccurate(decibels):
    """The expanded form of 1 + ‖A (w − w0)‖², as in a step of WMMSE."""
    rng = np.random.default_rng(0)
    A, best, w = 10 ** (decibels / 20) * fading(rng, 4, 6), fading(rng, 6), cp.Variable(6, complex=True)
    heard = A @ best
    cost = cp.sum_squares(A @ w) - 2 * cp.real(heard.conj() @ A @ w) + np.vdot(heard, heard).real + 1
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(w) <= 2 * np.linalg.norm(best)])
    value = hjdist.solve_sdp(problem)
    assert problem.status == "optimal" or decibels > 60
    assert problem.status == ("optimal" if problem.solver_stats.extra_stats["error"] <= 1e-6 else "optimal_inaccurate")
    assert value == pytest.approx(1, rel=1e-6) or problem.status == "optimal_inaccurate"


@pytest.mark.parametrize("level", [10, 30, 60])
def test_a_huge_exponential_is_not_called_infeasible(level):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.log(x) >= level])
    assert solved(problem) == pytest.approx(np.exp(level), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_alternating_example_never_lowers_its_rate(seed):
    """In one of these draws a user is switched off, so its coefficients fall towards 0."""
    rates = alternating.optimise(alternating.channels(np.random.default_rng(seed)), solved)
    assert np.diff(rates).min() > -1e-6
    assert rates[-1] > rates[0] + 0.5


def zero_valued(rng):
    x, W, A = cp.Variable(5), hermitian(4), rng.normal(size=(3, 5))
    b, cost = A @ rng.uniform(size=5), rng.uniform(1, 2, 5)
    return {
        "a residual": cp.Problem(cp.Minimize(cp.norm(A @ x - b))),
        "its square": cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0]),
        "its 1-norm": cp.Problem(cp.Minimize(cp.norm1(A @ x - b))),
        "a constant that cancels": cp.Problem(cp.Minimize(cost @ x - cost.sum()), [x >= 1]),
        "terms that cancel": cp.Problem(cp.Minimize(x[0] - x[1]), [x[0] >= x[1], x >= 1, x <= 2]),
        "a leak": cp.Problem(cp.Minimize(inner(outer(fading(rng, 4)), W)), [W >> 0, cp.diag(W) == 1]),
        "a hinge": cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - A @ x))), [cp.norm(x) <= 100]),
        "a logarithm": cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [x <= 1]),
        "an unused rate": cp.Problem(cp.Maximize(cp.sum(cp.log1p(x)) - 2 * cost @ x), [x >= 0]),
    }


@pytest.mark.parametrize("name", zero_valued(np.random.default_rng(0)))
def test_a_value_of_zero_is_optimal(name):
    assert solved(zero_valued(np.random.default_rng(0))[name]) == pytest.approx(0, abs=1e-11)
