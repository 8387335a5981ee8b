"""A structure is analysed once, and that changes no answer."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.random import default_rng
from scipy import sparse

import hjdist
from benchmarks.sdp_problems import PROBLEMS, hermitian, inner, outer
from benchmarks.sdp_steps import BUILT_ONCE, STEPS
from hjdist._sdp import canonicalize, structure_cache
from hjdist._sdp.structure_cache import STRUCTURES

BUILDERS = [*(STEPS[name] for name in STEPS if "flight" not in name), PROBLEMS["robust noise"]]


def bits(problem):
    hjdist.solve_sdp(problem)
    duals = [each.dual_value for each in problem.constraints]
    return [np.asarray(each).tobytes() for each in (problem.value, *(v.value for v in problem.variables()), *duals)]


def bits_of(seed):
    return bits(BUILDERS[seed % len(BUILDERS)](default_rng(seed)))


@pytest.mark.slow
def test_the_same_bits_first_and_after_a_hundred_others():
    firsts = []
    for seed in range(len(BUILDERS)):
        STRUCTURES.clear()
        firsts.append(bits_of(seed))
    STRUCTURES.clear()
    for seed in range(100, 200):
        bits_of(seed)
    assert [bits_of(seed) for seed in range(len(BUILDERS))] == firsts


@pytest.mark.slow
def test_threads_share_a_cache_that_keeps_its_bound(monkeypatch):
    alone = [bits_of(seed) for seed in range(24)]
    monkeypatch.setattr(structure_cache, "MOST_BYTES", 10**6)
    STRUCTURES.clear()
    problems = [BUILDERS[seed % len(BUILDERS)](default_rng(seed)) for seed in range(24)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(bits, problems)) == alone
    assert 0 < STRUCTURES.bytes <= 10**6


@pytest.mark.parametrize("name", BUILT_ONCE)
def test_new_numbers_need_no_new_reading(name, monkeypatch):
    problem, renew = BUILT_ONCE[name]()
    renew(default_rng(0))
    hjdist.solve_sdp(problem)
    monkeypatch.delattr(canonicalize, "_Reader")
    renew(default_rng(1))
    value = hjdist.solve_sdp(problem)
    assert problem.status == "optimal"
    assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def sparse_row(entries):
    return sparse.csr_array(np.array([entries], float))


# Each is a function of x with two settings, which look alike but for one number.
LOOKALIKES = {
    "a zero": (lambda x, c: cp.norm(cp.multiply(c, x) - 1), [1, 0, 2], [1, 3, 2]),
    "an index": (lambda x, i: cp.abs(x[i] - 2), 0, 1),
    "a list of indices": (lambda x, i: cp.norm(x[i]), [0, 1], [0, 2]),
    "an exponent": (lambda x, p: cp.sum(cp.power(x, p)), 2, 3),
    "a norm": (lambda x, p: cp.pnorm(x, p), 2, 3),
    "a count": (lambda x, k: cp.sum_largest(x, k), 1, 2),
    "a threshold": (lambda x, M: cp.sum(cp.huber(x, M)), np.array([0.1]), np.array([0.7])),
    "weights": (lambda x, w: -cp.geo_mean(x, w), [1, 2, 3], [3, 2, 2]),
    "a weight of 0": (lambda x, w: -cp.geo_mean(x, w), [1, 0, 2], [1, 2, 0]),
    "a rank": (lambda x, e: cp.quad_form(x, np.ones((3, 3)) + e * np.eye(3)), 0, 1),
    "a bound": (lambda x, b: cp.norm(x - cp.Variable(3, bounds=[None, b])), 0.1, 0.5),
    "a sparse pattern": (lambda x, row: cp.norm(sparse_row(row) @ x), [1, 0, 2], [0, 1, 2]),
    "an axis": (lambda x, axis: cp.sum(cp.vstack([x, 2 * x, x]), axis=axis)[0], 0, 1),
    "an infinite limit": (lambda x, limit: cp.maximum(x[0], limit), 2.0, -np.inf),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_what_depends_on_a_number_is_not_taken_from_the_problem_before(name):
    term, *settings = LOOKALIKES[name]
    for setting in settings:
        x = cp.Variable(3)
        problem = cp.Problem(cp.Minimize(term(x, setting) + cp.sum_squares(x - [1, 2, 4])))
        value = hjdist.solve_sdp(problem)
        assert (problem.status, problem.solver_stats.extra_stats["reason"]) == ("optimal", "")
        assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, sign: sign * cp.norm(x),
        lambda x, sign: cp.norm(x) / sign,
        lambda x, sign: cp.square(cp.norm(x) + sign),
        lambda x, sign: np.array([1, sign]) @ cp.abs(x),
        lambda x, sign: cp.quad_form(x, sign * 1e-13 * np.eye(2)),
        lambda x, sign: cp.Parameter(value=1.0, nonneg=sign > 0) * cp.norm(x),
    ],
)
def test_convexity_is_judged_again_when_a_sign_changes(term):
    x = cp.Variable(2)
    hjdist.solve_sdp(cp.Problem(cp.Minimize(term(x, 1.0)), [x >= 1, x <= 2]))
    with pytest.raises(cp.error.DCPError):
        hjdist.solve_sdp(cp.Problem(cp.Minimize(term(x, -1.0)), [x >= 1, x <= 2]))


def test_a_face_is_looked_for_in_each_problem():
    link = np.array([1, 1j + 1])
    for form, expected in ((outer(link), 1 / 3), (outer(link) - 2.9 * np.eye(2), 1.0)):
        W = hermitian(2)
        constraints = [W >> 0, cp.real(cp.trace(W)) <= 1, inner(form, W) <= 0]
        assert hjdist.solve_sdp(cp.Problem(cp.Maximize(cp.real(W[1, 1])), constraints)) == pytest.approx(expected)
