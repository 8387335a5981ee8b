"""Steps of iterative algorithms, as the field's papers state them in CVXPY.

A paper's algorithm solves such a step ten to fifty times for each draw, with new numbers each time. Most have
second-order or exponential cones, and some have no matrix at all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.sdp_problems import fading, hermitian, inner, outer

BuiltOnce = tuple[cp.Problem, Callable[[Generator], None]]


def beams_by_cones(rng: Generator, antennas: int = 8, users: int = 4, sinr: float = 4.0) -> cp.Problem:
    """The least power that gives each user an SINR, as a second-order cone program."""
    h = fading(rng, users, antennas)
    W = cp.Variable((antennas, users), complex=True)
    constraints = []
    for k in range(users):
        heard = h[k].conj() @ W
        constraints.append(cp.norm(cp.hstack([heard, np.ones(1)])) <= np.sqrt(1 + 1 / sinr) * cp.real(heard[k]))
        constraints.append(cp.imag(heard[k]) == 0)
    return cp.Problem(cp.Minimize(cp.sum_squares(W)), constraints)


def fractional_step(rng: Generator, antennas: int = 6, users: int = 3) -> cp.Problem:
    """One step of the quadratic transform for a sum rate."""
    h, last = fading(rng, users, antennas), fading(rng, antennas, users) / 2
    heard = h.conj() @ last
    weights = np.diag(heard) / (1 + np.sum(abs(heard) ** 2, axis=1) - abs(np.diag(heard)) ** 2)
    W = cp.Variable((antennas, users), complex=True)
    rates = []
    for k in range(users):
        wanted = 2 * cp.real(weights[k].conj() * (h[k].conj() @ W[:, k]))
        others = sum(cp.square(cp.abs(h[k].conj() @ W[:, j])) for j in range(users) if j != k)
        rates.append(cp.log(1 + wanted - abs(weights[k]) ** 2 * (1 + others)))
    return cp.Problem(cp.Maximize(sum(rates)), [cp.sum_squares(W) <= 10])


def power_control(rng: Generator, links: int = 12) -> cp.Problem:
    """Powers for interfering links. The interference's logarithm is replaced by its tangent."""
    gains = rng.exponential(size=(links, links)) * (0.05 + np.eye(links))
    cross = gains - np.diag(np.diag(gains))
    slope = (cross / (0.1 + cross @ rng.uniform(size=links))[:, None]).sum(axis=0)
    power = cp.Variable(links, nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(0.1 + gains @ power)) - slope @ power), [power <= 1])


def secure_surface_step(rng: Generator, elements: int = 16) -> cp.Problem:
    """The phases of a surface for a secrecy rate, with a penalty that leads to rank one."""
    bob, eve, last = (fading(rng, elements + 1) for _ in range(3))
    last /= abs(last)
    V = hermitian(elements + 1)
    rate = cp.log(1 + inner(outer(bob), V)) - inner(outer(eve), V) / (1 + abs(eve.conj() @ last) ** 2)
    penalty = cp.real(cp.trace(V)) - inner(outer(last), V) / (elements + 1)
    return cp.Problem(cp.Maximize(rate - 0.05 * penalty), [V >> 0, cp.diag(V) == 1])


def covariance_step(rng: Generator, antennas: int = 4) -> cp.Problem:
    """The transmit covariance of a wiretap channel with arrays at both receivers."""
    bob, eve = fading(rng, antennas, antennas), fading(rng, 2, antennas)
    tangent = eve.conj().T @ np.linalg.inv(np.eye(2) + eve @ eve.conj().T) @ eve
    Q = hermitian(antennas)
    rate = cp.log_det(np.eye(antennas) + bob @ Q @ bob.conj().T) - inner(tangent, Q)
    return cp.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.trace(Q)) <= 10])


def flight_step(rng: Generator, slots: int = 40, users: int = 3) -> cp.Problem:
    """A drone's path that raises the least rate of its users, written slot by slot."""
    places = rng.uniform(-300, 300, size=(users, 2))
    last = np.linspace([-400, 0], [400, 0], slots)
    path, least = cp.Variable((slots, 2)), cp.Variable()
    constraints = [path[0] == last[0], path[-1] == last[-1]]
    constraints += [cp.norm(path[n + 1] - path[n]) <= 40 for n in range(slots - 1)]
    for place in places:
        squared = 100**2 + np.sum((last - place) ** 2, axis=1)
        slope = 1e7 / (squared * (squared + 1e7) * np.log(2))
        level = np.log2(1 + 1e7 / squared) + slope * (squared - 100**2)
        constraints.append(
            sum(level[n] - slope[n] * cp.sum_squares(path[n] - place) for n in range(slots)) >= slots * least
        )
    return cp.Problem(cp.Maximize(least), constraints)


STEPS: dict[str, Callable[[Generator], cp.Problem]] = {
    "beams by cones": beams_by_cones,
    "fractional step": fractional_step,
    "power control": power_control,
    "secure surface step": secure_surface_step,
    "covariance step": covariance_step,
    "flight step": flight_step,
}


def power_control_built_once(links: int = 12) -> BuiltOnce:
    """`power_control` as a careful user writes it. It comes with a function that gives it new numbers."""
    gains, slope = cp.Parameter((links, links), nonneg=True), cp.Parameter(links)
    power = cp.Variable(links, nonneg=True)

    def renew(rng: Generator) -> None:
        gains.value = rng.exponential(size=(links, links)) * (0.05 + np.eye(links))
        slope.value = rng.uniform(0.5, 2, size=links)

    return cp.Problem(cp.Maximize(cp.sum(cp.log(0.1 + gains @ power)) - slope @ power), [power <= 1]), renew


def beams_built_once(antennas: int = 8, users: int = 4, sinr: float = 4.0) -> BuiltOnce:
    """`beams_by_cones` in the same style, with real and imaginary parts stacked."""
    real, imaginary = cp.Parameter((users, 2 * antennas)), cp.Parameter((users, 2 * antennas))
    W = cp.Variable((2 * antennas, users))
    constraints = []
    for k in range(users):
        heard = cp.hstack([real[k] @ W, imaginary[k] @ W, np.ones(1)])
        constraints.append(cp.norm(heard) <= np.sqrt(1 + 1 / sinr) * (real[k] @ W[:, k]))

    def renew(rng: Generator) -> None:
        h = fading(rng, users, antennas)
        real.value = np.hstack([h.real, h.imag])
        imaginary.value = np.hstack([-h.imag, h.real])

    return cp.Problem(cp.Minimize(cp.sum_squares(W)), constraints), renew


BUILT_ONCE: dict[str, Callable[[], BuiltOnce]] = {
    "power control": power_control_built_once,
    "beams by cones": beams_built_once,
}


def scheduled_powers(rng: Generator, slots: int = 40, users: int = 5) -> cp.Problem:
    """Powers in watts over many slots, most of which carry no weight."""
    gains = 1e9 * rng.uniform(0.2, 1, (slots, users))
    weights = rng.uniform(1, 3, slots) * (np.arange(slots) % 10 == 0)
    power = cp.Variable((slots, users), nonneg=True)
    rate = weights @ cp.sum(cp.log(1 + cp.multiply(gains, power)), axis=1)
    constraints = [power <= 0.6, cp.sum(power, axis=1) <= 2, rate >= 1]
    return cp.Problem(cp.Maximize(rate / np.log(2) - weights @ cp.sum(power, axis=1)), constraints)


def many_carriers(rng: Generator, carriers: int = 512) -> cp.Problem:
    """Water-filling."""
    power = cp.Variable(carriers, nonneg=True)
    rate = cp.sum(cp.log(1 + cp.multiply(rng.exponential(size=carriers), power)))
    return cp.Problem(cp.Maximize(rate), [cp.sum(power) <= carriers])


def surface_errors(rng: Generator, elements: int, users: int = 8) -> cp.Problem:
    """A surface's step of the weighted minimum mean square error method."""
    phases = cp.Variable(elements, complex=True)
    errors = fading(rng, users, elements) @ phases / elements - fading(rng, users)
    return cp.Problem(cp.Minimize(cp.sum_squares(errors)), [cp.abs(phases) <= 1])


def surface_margins(rng: Generator, elements: int, users: int = 4) -> cp.Problem:
    """A surface's step that raises the least margin of its users' SINRs."""
    phases, margin = cp.Variable(elements, complex=True), cp.Variable()
    constraints: list[Any] = [cp.abs(phases) <= 1]
    for links in fading(rng, users, users, elements):
        constraints.append(cp.real(links[0] @ phases) >= margin + 2 * cp.norm(cp.hstack([links[1:] @ phases, 1.0])))
    return cp.Problem(cp.Maximize(margin), constraints)


# These suit a sparse solver, and not the built-in one.
SPARSE: dict[str, Callable[[Generator], cp.Problem]] = {
    "200 logarithms in watts": scheduled_powers,
    "512 logarithms": many_carriers,
    "100 interfering links": partial(power_control, links=100),
    **{f"errors, {size} elements": partial(surface_errors, elements=size) for size in (64, 256)},
    **{f"margins, {size} elements": partial(surface_margins, elements=size) for size in (64, 256)},
}
