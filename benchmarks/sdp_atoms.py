"""An expression for every atom that solve_sdp reads."""

from collections.abc import Callable
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse

from benchmarks.sdp_problems import fading

cp: Any = cvxpy  # its annotations allow fewer arguments than its atoms take
C = fading(np.random.default_rng(0), 3, 3)
R = C.real
P = C @ C.conj().T + np.eye(3)

# Of a 3×3 matrix, real or complex.
AFFINE_FORMS: dict[str, Callable[..., Any]] = {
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
CONVEX: dict[str, Callable[..., Any]] = {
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
    "huber": lambda x, M, Z, H: cp.sum(cp.huber(M, 0.4)) + cp.huber(x[0]),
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
