"""More problems of the field, each in another of the styles that published CVXPY code uses."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.sdp_problems import fading, hermitian, inner, outer
from hjdist._util.arrays import Array


def steering(antennas: int, degrees: Array | float) -> Array:
    return np.exp(1j * np.pi * np.multiply.outer(np.sin(np.radians(degrees)), np.arange(antennas)))


def cone_precoder(rng: Generator, antennas: int = 8, users: int = 4) -> cp.Problem:
    """Least power in watts with vectors for beams, and the phase of each signal fixed."""
    H, W = 1e-5 * fading(rng, users, antennas), cp.Variable((antennas, users), complex=True)
    constraints = []
    for k in range(users):
        others = cp.hstack([*(H[k] @ W[:, j] for j in range(users) if j != k), 1e-6])
        constraints += [cp.imag(H[k] @ W[:, k]) == 0, cp.real(H[k] @ W[:, k]) >= 3 * cp.norm(others)]
    return cp.Problem(cp.Minimize(cp.norm(W, "fro") ** 2), constraints)


def weighted_errors(rng: Generator, antennas: int = 8, users: int = 4) -> cp.Problem:
    """The beams' step of the weighted minimum mean square error method, with a budget for each antenna."""
    H, W = fading(rng, users, antennas), cp.Variable((antennas, users), complex=True)
    form = H.conj().T @ H
    cost = sum(cp.quad_form(W[:, k], form, assume_PSD=True) - 2 * cp.real(H[k] @ W[:, k]) for k in range(users))
    return cp.Problem(cp.Minimize(cost), [cp.sum_squares(W[n]) <= 0.02 for n in range(antennas)])


def relaxed_phases(rng: Generator, elements: int = 40, users: int = 3) -> cp.Problem:
    """Reflection coefficients within the unit disc, one constraint each."""
    phases, links = cp.Variable(elements, complex=True), fading(rng, users, elements)
    return cp.Problem(cp.Maximize(cp.min(cp.real(links @ phases))), [cp.abs(phases[n]) <= 1 for n in range(elements)])


def fair_surface(rng: Generator, elements: int = 30, users: int = 4) -> cp.Problem:
    """Max-min gain in watts, with a free level and a matrix that only a constraint makes Hermitian."""
    V, level = cp.Variable((elements, elements), complex=True), cp.Variable()
    constraints = [V >> 0, V == V.H, *(V[n, n] == 1 for n in range(elements))]
    constraints += [cp.real(cp.quad_form(link, V)) >= level for link in 1e-6 * fading(rng, users, elements)]
    return cp.Problem(cp.Maximize(level), constraints)


def rank_penalty(rng: Generator, elements: int = 16) -> cp.Problem:
    """One step towards rank one, with the nuclear norm less the tangent of the spectral norm."""
    V, last = hermitian(elements), np.exp(2j * np.pi * rng.random(elements)) / np.sqrt(elements)
    penalty = cp.normNuc(V) - inner(outer(last), V)
    gain = inner(outer(fading(rng, elements)), V)
    return cp.Problem(cp.Maximize(gain - 5 * penalty), [V >> 0, cp.real(cp.diag(V)) <= 1])


def detection(rng: Generator, symbols: int = 24) -> cp.Problem:
    """Binary symbols, with a plain square variable."""
    H = rng.normal(size=(symbols, symbols))
    stacked = np.column_stack([H, -H @ rng.choice([-1, 1], symbols) - rng.normal(size=symbols)])
    X = cp.Variable((symbols + 1, symbols + 1))
    return cp.Problem(cp.Minimize(cp.trace(stacked.T @ stacked @ X)), [cp.diag(X) == 1, cp.PSD(X)])


def _users_served(H: Array, W: list[cp.Variable], total: cp.Expression, sinr: float) -> list[cp.Constraint]:
    constraints: list[cp.Constraint] = [each >> 0 for each in W]
    return constraints + [
        (1 + 1 / sinr) * inner(outer(h), each) >= inner(outer(h), total) + 0.01 for h, each in zip(H, W, strict=True)
    ]


def sensing_bound(rng: Generator, antennas: int = 10, users: int = 3) -> cp.Problem:
    """The Cramér–Rao bound on an angle, by a Schur complement, with a covariance that holds the users' beams."""
    W, R, level = [hermitian(antennas) for _ in range(users)], hermitian(antennas), cp.Variable()
    a = steering(antennas, rng.uniform(-50, 50))
    A = np.outer(a, a)
    slope = 1j * np.add.outer(np.arange(antennas), np.arange(antennas)) * A
    cross = cp.trace(slope @ R @ A.conj().T)
    corner = cp.real(cp.trace(slope @ R @ slope.conj().T)) - level
    information = cp.bmat([[corner, cross], [cp.conj(cross), cp.real(cp.trace(A @ R @ A.conj().T))]])
    constraints = [information >> 0, R - sum(W) >> 0, cp.real(cp.trace(R)) <= 1]
    return cp.Problem(cp.Maximize(level), constraints + _users_served(fading(rng, users, antennas), W, R, 10))


def beam_pattern(rng: Generator, antennas: int = 8, users: int = 2) -> cp.Problem:
    """Least squares against a wanted pattern, on a grid of angles."""
    W, size = [hermitian(antennas) for _ in range(users)], cp.Variable(nonneg=True)
    angles = np.linspace(-90, 90, 61)
    A, R = steering(antennas, angles), sum(W[1:], W[0])
    mismatch = size * (abs(angles - rng.uniform(-40, 40)) < 15) - cp.real(cp.diag(A.conj() @ R @ A.T))
    constraints = [cp.diag(R) == 1 / antennas, *_users_served(fading(rng, users, antennas), W, R, 3)]
    return cp.Problem(cp.Minimize(cp.sum_squares(mismatch)), constraints)


def near_covariance(rng: Generator, antennas: int = 8, users: int = 3) -> cp.Problem:
    """The covariance nearest to a radar's, in Frobenius' norm."""
    W = [hermitian(antennas) for _ in range(users)]
    R, wanted = sum(W[1:], W[0]), outer(steering(antennas, 20.0)) / antennas
    constraints = [cp.real(cp.trace(R)) == 1, *_users_served(fading(rng, users, antennas), W, R, 10)]
    return cp.Problem(cp.Minimize(cp.norm(R - wanted, "fro")), constraints)


def outage_safe(rng: Generator, antennas: int = 4, users: int = 3, error: float = 0.03) -> cp.Problem:
    """A chance constraint for each user, made safe by Bernstein's inequality."""
    W, x, y = [hermitian(antennas) for _ in range(users)], cp.Variable(users), cp.Variable(users, nonneg=True)
    constraints = [each >> 0 for each in W]
    for k, h in enumerate(fading(rng, users, antennas)):
        form = 1.5 * W[k] - sum(W)
        constraints += [
            error**2 * cp.real(cp.trace(form)) - 2.4 * x[k] - 3 * y[k] + cp.real(h.conj() @ form @ h) >= 0.1,
            cp.norm(cp.hstack([error**2 * cp.vec(form, order="F"), 2**0.5 * error * form @ h])) <= x[k],
            y[k] * np.eye(antennas) + error**2 * form >> 0,
        ]
    return cp.Problem(cp.Minimize(cp.real(cp.trace(sum(W)))), constraints)


def worst_case(rng: Generator, antennas: int = 6, users: int = 3, gain: float = 1e-4) -> cp.Problem:
    """The S-procedure in watts, with each matrix built by bmat."""
    W, prices = [hermitian(antennas) for _ in range(users)], cp.Variable(users, nonneg=True)
    constraints = [each >> 0 for each in W]
    for k, h in enumerate(gain * fading(rng, users, antennas, 1)):
        form = 1.3 * W[k] - sum(W)
        corner = h.conj().T @ form @ h - 1e-3 * gain**2 - prices[k] * (0.1 * gain) ** 2
        constraints.append(cp.bmat([[form + prices[k] * np.eye(antennas), form @ h], [h.conj().T @ form, corner]]) >> 0)
    return cp.Problem(cp.Minimize(cp.sum([cp.real(cp.trace(each)) for each in W])), constraints)


def nulled_eves(rng: Generator, antennas: int = 6) -> cp.Problem:
    """Zero-forcing as constraints, which leave no interior."""
    W, links = hermitian(antennas), fading(rng, 4, antennas)
    constraints = [W >> 0, cp.real(cp.trace(W)) <= 10, inner(outer(links[0]), W) == 0, inner(outer(links[1]), W) <= 0]
    return cp.Problem(cp.Maximize(cp.minimum(*(inner(outer(link), W) for link in links[2:]))), constraints)


def feasible_level(rng: Generator, elements: int = 16) -> cp.Problem:
    """One step of a bisection, with no objective. About half are infeasible."""
    V = hermitian(elements)
    targets = [inner(outer(link), V) >= 0.37 * elements**2 for link in fading(rng, 3, elements)]
    return cp.Problem(cp.Minimize(0), [V >> 0, cp.diag(V) == np.ones(elements), *targets])


def trajectory_step(rng: Generator, slots: int = 20) -> cp.Problem:
    """A drone's path, with a cubic cost of speed and the tangent of its rate."""
    path, speed = cp.Variable((slots, 2)), cp.Variable(slots - 1)
    user, steps = rng.uniform(0, 500, 2), cp.norm(cp.diff(path, axis=0), axis=1)
    rate = sum(8 - 1e-5 * cp.sum_squares(path[n] - user) for n in range(slots))
    energy = cp.sum(1e-5 * cp.power(speed, 3) + 5 * cp.inv_pos(speed))
    return cp.Problem(
        cp.Maximize(rate - energy), [path[0] == 0, path[-1] == np.array([500, 0]), steps <= speed, speed <= 50]
    )


def capacity(rng: Generator, antennas: int = 4) -> cp.Problem:
    """A covariance for a multi-antenna link, with a limit on what leaks."""
    H, G, Q = fading(rng, antennas, antennas), fading(rng, 2, antennas), hermitian(antennas)
    constraints = [Q >> 0, cp.real(cp.trace(Q)) <= 10, cp.lambda_max(G @ Q @ G.conj().T) <= 1]
    return cp.Problem(cp.Maximize(cp.log_det(np.eye(antennas) + H @ Q @ H.conj().T)), constraints)


def water_filling(rng: Generator, carriers: int = 32) -> cp.Problem:
    """In watts."""
    power, gains = cp.Variable(carriers), 1e-11 * abs(fading(rng, carriers)) ** 2
    rate = cp.sum(cp.log(1e-13 + cp.multiply(gains, power)) - np.log(1e-13)) / np.log(2)
    return cp.Problem(cp.Maximize(rate), [power >= 1e-12, cp.sum(power) <= 1])


def secrecy_step(rng: Generator, elements: int = 8) -> cp.Problem:
    """A surface's secrecy rate in watts, with exponents for the powers and a tangent for Eve's."""
    V, at_bob, at_eve = hermitian(elements), cp.Variable(), cp.Variable()
    bob, eve = (inner(outer(link), V) + 1e-11 for link in 1e-5 * fading(rng, 2, elements))
    constraints = [V >> 0, cp.diag(V) == 1, cp.exp(at_bob) <= bob, eve <= np.exp(-22) * (at_eve + 23)]
    return cp.Problem(cp.Maximize(at_bob - at_eve), constraints)


STYLES: dict[str, Callable[[Generator], cp.Problem]] = {
    "cone precoder": cone_precoder,
    "weighted errors": weighted_errors,
    "relaxed phases": relaxed_phases,
    "fair surface": fair_surface,
    "rank penalty": rank_penalty,
    "detection": detection,
    "sensing bound": sensing_bound,
    "beam pattern": beam_pattern,
    "near covariance": near_covariance,
    "outage-safe beams": outage_safe,
    "worst case, in watts": worst_case,
    "nulled Eves": nulled_eves,
    "feasible level": feasible_level,
    "trajectory step": trajectory_step,
    "capacity": capacity,
    "water-filling": water_filling,
    "secrecy step, 8 elements": secrecy_step,
    "secrecy step, 30 elements": partial(secrecy_step, elements=30),
}
