"""Every atom that solve_sdp reads, in random problems, against CVXPY's own route."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from support import slow_except

import hjdist
from benchmarks.sdp_atoms import AFFINE_FORMS, CONVEX, C, P, R
from benchmarks.sdp_problems import fading
from hjdist._sdp.affine_atoms import AFFINE_RULES
from hjdist._sdp.convex_atoms import EPIGRAPH_RULES

three_seeds = pytest.mark.parametrize("seed", slow_except(range(3), 0))
ATTRIBUTES = [
    *({name: True} for name in ("nonneg", "nonpos", "pos", "complex", "imag", "symmetric", "hermitian", "PSD", "NSD")),
    {"complex": True, "PSD": True},
    {"bounds": [-0.2, abs(R)]},
    {"bounds": [None, 0.1]},
]


def agrees_with_cvxpy(problem):
    """The problem must have one solution, and one set of duals."""
    value = hjdist.solve_sdp(problem)
    assert (problem.status, problem.value) == ("optimal", value)
    assert problem.solver_stats.solver_name != "cvxpy"
    assert value == pytest.approx(problem.objective.value, rel=1e-9)
    ours = found(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.SCS, eps=1e-10, max_iters=50_000)
    assert value == pytest.approx(problem.value, rel=1e-6, abs=1e-7)
    for mine, theirs in zip(ours, found(problem), strict=True):
        assert np.size(mine) == np.size(theirs)
        np.testing.assert_allclose(np.ravel(mine), np.ravel(theirs), atol=1e-3 * (1 + abs(np.array(theirs)).max()))


def found(problem):
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return [each.value for each in problem.variables() + duals]


def distance(rng, variable):
    """It makes the solution unique."""
    target = fading(rng, *variable.shape)
    return cp.sum_squares(variable - (target if variable.is_complex() else target.real))


def convex_problem(name, rng):
    x, M = cp.Variable(4), cp.Variable((3, 2))
    Z, H = cp.Variable((3, 2), complex=True), cp.Variable((3, 3), hermitian=True)
    atom = CONVEX[name](x, M, Z, H)
    # CVXPY fails on a concave norm in a problem that has anything complex.
    is_real = name == "concave norms"
    nearness = sum(distance(rng, each) for each in ((x - 1,) if is_real else (x - 1, M, Z, H - np.eye(3))))
    return atom, nearness, [x >= 0.2] if is_real else [x >= 0.2, H >> 0.2 * np.eye(3)]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", AFFINE_FORMS)
@three_seeds
def test_affine_atoms(name, is_complex, seed):
    rng = np.random.default_rng(seed)
    X = cp.Variable((3, 3), complex=is_complex)
    form = AFFINE_FORMS[name](X)
    weights = [fading(rng, *form.shape) / form.size**0.5 for _ in range(3)]
    first, second, third = (cp.sum(cp.multiply(each, form)) for each in weights)
    agrees_with_cvxpy(
        cp.Problem(cp.Maximize(cp.real(first) - distance(rng, X)), [cp.real(second) == 0.3, cp.imag(third) >= 0.5])
    )


@pytest.mark.parametrize("name", CONVEX)
@three_seeds
def test_convex_atoms_in_the_objective_and_in_a_constraint(name, seed):
    atom, nearness, domain = convex_problem(name, np.random.default_rng(seed))
    agrees_with_cvxpy(cp.Problem(cp.Minimize(atom + nearness), domain))
    agrees_with_cvxpy(cp.Problem(cp.Maximize(-nearness), [atom <= atom.value + 0.05, *domain]))


def test_those_cases_hold_every_atom_that_is_read():
    def kinds(expression):
        return {type(expression)}.union(*map(kinds, expression.args))

    trees = [form(cp.Variable((3, 3), complex=True)) for form in AFFINE_FORMS.values()]
    trees += [convex_problem(name, np.random.default_rng(0))[0] for name in CONVEX]
    missing = {kind.__name__ for kind in {*AFFINE_RULES, *EPIGRAPH_RULES}.difference(*map(kinds, trees))}
    assert {name for name in missing if not name.endswith("_wrap")} == {"conv"}  # the old name of convolve


@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda attributes: "-".join(attributes))
@three_seeds
def test_variables(attributes, seed):
    X = cp.Variable((3, 3), **attributes)
    agrees_with_cvxpy(cp.Problem(cp.Minimize(distance(np.random.default_rng(seed), X))))


CONSTRAINTS = {
    "equalities": lambda X, x: [X[0] == C[0] if X.is_complex() else X[0] == R[0], x[0] == 0.3, cp.Zero(x[1] - x[2])],
    "inequalities": lambda X, x: [cp.real(X) <= R, cp.NonNeg(x - 0.5), cp.real(X[0, 0]) >= x[1] - 3],
    "a plain square variable": lambda X, x: [X >> 0],
    "matrix inequalities": lambda X, x: [X << P.real / 9, cp.bmat([[x[0], X[0, 1]], [X[2, 2], x[1]]]) >> np.eye(2)],
    "second-order cones": lambda X, x: [cp.SOC(x[0], cp.real(X[0])), cp.SOC(x[1:], cp.real(X[1:]), axis=1)],
    "second-order columns": lambda X, x: [cp.SOC(x, cp.real(X[:2]))],
    "power cones": lambda X, x: [cp.PowCone3D(x, cp.real(X[0]), cp.real(X[1]) - 1, [0.4, 0.5, 0.4])],
    "exponential cones": lambda X, x: [cp.ExpCone(cp.real(X[:2, :2]), np.ones((2, 2)), cp.real(X[1:, 1:]) + x[0])],
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", CONSTRAINTS)
@three_seeds
def test_constraints_and_their_duals(name, is_complex, seed):
    rng = np.random.default_rng(seed)
    X, x = cp.Variable((3, 3), complex=is_complex), cp.Variable(3)
    # CVXPY fails on cp.real in a problem with nothing complex in it.
    objective = distance(rng, X) + distance(rng, x) + cp.real(cp.Constant(1j))
    agrees_with_cvxpy(cp.Problem(cp.Minimize(objective), CONSTRAINTS[name](X, x)))


def test_parameters_are_read_afresh():
    W, channel, power = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), hermitian=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(channel @ W))), [W >> 0, cp.real(cp.trace(W)) <= power**2])
    with pytest.raises(cp.error.ParameterError):
        hjdist.solve_sdp(problem)
    for channel.value, power.value in ((P, 2.0), (P @ P, 0.5)):
        assert hjdist.solve_sdp(problem) == pytest.approx(power.value**2 * np.linalg.eigvalsh(channel.value)[-1])


STACK = np.random.default_rng(0).normal(size=(2, 3, 3))
OF_A_STACK = {
    "products": lambda T: (cp.sum(cp.abs(T @ R)) + cp.sum(cp.abs(STACK @ T[0])) + cp.sum(cp.abs(R @ T)), []),
    "blocks": lambda T: (0, [T + cp.transpose(T, (0, 2, 1)) >> 0]),
    "a declared stack": lambda T: (cp.sum_squares(T - cp.Variable((2, 3, 3), PSD=True)), []),
    "geometric means": lambda T: (
        -cp.geo_mean(T[0] + 3, range(9)) - cp.sum(cp.geo_mean(T[1] + 3, [1, 2, 3], axis=0)),
        [],
    ),
    "a sparse variable": lambda T: (cp.sum_squares(T[0] - cp.Variable((3, 3), sparsity=[(0, 1), (1, 2)])), []),
}


@pytest.mark.filterwarnings("ignore:Reading from a sparse", "ignore:.*backend", "ignore:geo_mean")
@pytest.mark.parametrize("name", OF_A_STACK)
def test_stacks_of_matrices_and_other_rare_forms(name):
    T = cp.Variable(STACK.shape)
    term, constraints = OF_A_STACK[name](T)
    agrees_with_cvxpy(cp.Problem(cp.Minimize(term + cp.sum_squares(T - STACK)), constraints))
