"""Every atom that solve_sdp reads, in random problems, against CVXPY's own route."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from support import slow_except

import hjdist
from benchmarks.sdp_problems import fading
from hjdist._sdp.affine_atoms import AFFINE_RULES
from hjdist._sdp.convex_atoms import EPIGRAPH_RULES

three_seeds = pytest.mark.parametrize("seed", slow_except(range(3), 0))
C = fading(np.random.default_rng(0), 3, 3)
R = C.real
P = C @ C.conj().T + np.eye(3)

# Of a 3×3 matrix, real or complex.
AFFINE_FORMS = {
    "sum and negation": lambda X: X - 2 * X.T + (-X[0, 0]) + C[0],
    "products": lambda X: C @ X @ C.T[:, :2],
    "products with vectors": lambda X: cp.hstack([C[0] @ X, X @ C[1], C[0] @ X @ C[2], X[0] @ C[1]]),
    "sparse product": lambda X: sparse.csr_array(np.triu(R)) @ X @ sparse.csc_array(np.tril(R)),
    "long product": lambda X: C @ np.ones((3, 40)) @ (np.tile(C, (14, 1))[:40] @ X @ np.tile(C, 14)),
    "elementwise": lambda X: cp.multiply(C, X) / (2 + R) + cp.multiply(X[:, :1], R[:1]),
    "parts": lambda X: cp.vstack([cp.real(C @ X), cp.imag(C @ X), cp.conj(C @ X), (C @ X).H]),
    "traces": lambda X: cp.hstack([cp.trace(X), cp.trace(C @ X), cp.trace(C @ X @ C), cp.vdot(C, X)]),
    "sums": lambda X: cp.sum(X, axis=0) + 2 * cp.sum(X, axis=1) + cp.sum(X) + cp.sum(X, axis=1, keepdims=True).T[0],
    "indices": lambda X: cp.hstack([X[::-1, 1], X[[0, 2], [1, 1]], X[R > 0], X[2, 1]]),
    "shapes": lambda X: cp.reshape(X[:2], (3, 2), order="F") + 2 * cp.reshape(X[1:], (3, 2), order="C"),
    "diagonals": lambda X: cp.diag(cp.diag(X)) + cp.diag(cp.diag(X, 1), -1) + cp.sum(cp.upper_tri(X)),
    "bmat": lambda X: cp.bmat([[X, X[:, :1]], [C[:1], 2 * X[:1, :1]]]),
    "concatenate": lambda X: cp.concatenate([X, cp.broadcast_to(X[0], (2, 3))], axis=0),
    "kron": lambda X: cp.kron(C[:2], X) + cp.kron(X, R[1:]),
    "running": lambda X: cp.cumsum(X, axis=1)[:2] + cp.diff(X, axis=0),
    "convolve": lambda X: cp.convolve(R[0], X[0]),
    "outer": lambda X: cp.outer(R[0], X[1]),
    "partial trace": lambda X: cp.partial_trace(cp.kron(R[:2, :2], X), (2, 3), 0),
    "wrap": lambda X: cp.hermitian_wrap(X + X.H),
}
# Convex functions of a positive x of 4 entries, a real M and a complex Z of 3×2, and a positive definite Hermitian H.
CONVEX = {
    "abs": lambda x, M, Z, H: cp.sum(cp.abs(M)) + cp.sum(cp.abs(Z)),
    "norm 1": lambda x, M, Z, H: cp.norm(M, 1) + cp.norm1(Z) + cp.norm(M, 1, axis=1)[1],
    "norm inf": lambda x, M, Z, H: cp.norm(x, "inf") + cp.norm_inf(Z) + cp.norm_inf(M, axis=0)[1],
    "norm 2": lambda x, M, Z, H: cp.norm(x[:3]) + cp.norm(Z, "fro") + cp.norm(M, 2, axis=1)[2] + cp.norm(Z, axis=0)[1],
    "other norms": lambda x, M, Z, H: cp.pnorm(M, 3) + cp.pnorm(Z, 1.5),
    "concave norms": lambda x, M, Z, H: -cp.pnorm(x, 0.5) / 9 - cp.harmonic_mean(x),
    "squares": lambda x, M, Z, H: cp.sum_squares(Z) + cp.sum(cp.square(M)) + cp.sum_squares(M, axis=0)[1],
    "square of a norm": lambda x, M, Z, H: cp.norm(Z[:, 0]) ** 2 + cp.square(cp.abs(Z[0, 1])),
    "quad_over_lin": lambda x, M, Z, H: cp.quad_over_lin(Z, x[0]) + cp.quad_over_lin(M[0, 0], cp.sqrt(x[1])),
    "quad_form": lambda x, M, Z, H: cp.real(cp.quad_form(Z[:, 0], P)) - cp.quad_form(M[:, 0], -P.real),
    "roots": lambda x, M, Z, H: cp.sum(cp.inv_pos(x) - cp.sqrt(x)),
    "powers": lambda x, M, Z, H: x[0] ** 3 + x[1] ** -2.5 - x[2] ** 0.3 + x[3] ** (4 / 3) + M[0, 0] ** 4 + x[0] ** 1,
    "exact powers": lambda x, M, Z, H: cp.power(x[0], 2.2, approx=False) + cp.pnorm(x, 3, approx=False),
    "geo_mean": lambda x, M, Z, H: -cp.geo_mean(x[:3]) - cp.geo_mean(x, [1, 2, 3, 1], approx=False),
    "inv_prod": lambda x, M, Z, H: cp.inv_prod(x[:2]),
    "extremes": lambda x, M, Z, H: cp.max(M) - cp.min(x) + cp.max(M, axis=0)[1] - cp.min(M, axis=1)[2],
    "elementwise extremes": lambda x, M, Z, H: cp.sum(cp.maximum(M, x[0], 0.3) + cp.neg(M)) - cp.minimum(x[1], x[2]),
    "huber": lambda x, M, Z, H: cp.sum(cp.huber(M, 0.4)),
    "sum_largest": lambda x, M, Z, H: cp.sum_largest(M, 2) - cp.sum_smallest(x, 3),
    "eigenvalues": lambda x, M, Z, H: cp.lambda_max(H) - cp.lambda_min(M[:2] + M[:2].T) + cp.lambda_max(M[1:]),
    "lambda_sum_largest": lambda x, M, Z, H: cp.lambda_sum_largest(H + P, 2),
    "singular values": lambda x, M, Z, H: cp.sigma_max(Z) + cp.normNuc(M) + cp.norm(Z.T, "nuc") + cp.norm(M, 2),
    "matrix_frac": lambda x, M, Z, H: cp.matrix_frac(M, cp.real(H)) + cp.real(cp.matrix_frac(Z[:, 0], H)),
    "tr_inv": lambda x, M, Z, H: cp.tr_inv(cp.real(H)),
    "log": lambda x, M, Z, H: -cp.sum(cp.log(x) + cp.log1p(x)) + cp.sum(cp.exp(M)),
    "entropies": lambda x, M, Z, H: cp.sum(cp.rel_entr(x, x[0]) - cp.entr(x)) + cp.kl_div(x[1], x[2]),
    "soft maxima": lambda x, M, Z, H: cp.log_sum_exp(M) + cp.log_sum_exp(M, axis=0)[0] + cp.sum(cp.logistic(x)),
    "log_det": lambda x, M, Z, H: -cp.log_det(H) - cp.log_det(cp.real(H)[:2, :2]),
}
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
