"""The optimum for one Eve with perfect CSI in closed form, vectorised over draws. docs/method.md derives it.

A price μ on jamming at Eve decouples the transmitters. With ek(μ) = λmax(μ gk gkᵀ − bk bkᵀ) and
φ = 1 − μ − Σ ek, every μ with φ ≥ e0 bounds Bob's s under the cap c on Eve's:

    U(μ, c) = b⊥²/φ + (b∥²/φ) z/(1 + z),      z = c φ / (μ‖g0‖²),

where b∥ and b⊥ are the parts of b0 along and across g0. The best μ is bracketed by bisection, sped up by secant steps.
A number that each draw has is an array over the batch, or a float for a lone draw: see `PerDraw`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.fixed_jamming import FixedJamming
from hjdist._relay.schemes.plane_reduction import Jamming, Planes, Reduction, direction_of, helper_jamming, plane_design
from hjdist._relay.system.arrays import PerDraw, at_least, choose, per_draw, quotient, row_sum, sqrt
from hjdist._relay.system.design import Design
from hjdist._relay.system.score import sinr_of
from hjdist._util.arrays import Array

_LOWEST_PRICE = 1e-26
_COARSE_BISECTIONS = 12  # they leave μ known to 1.5%
_FINE_BISECTIONS = 28  # and these to 5e-11
_SECANT_STEPS = 4
_NO_CAP = 1e40
_TINY = 1e-300


def solve_closed_form(
    fixed: FixedJamming | None, reduction: Reduction, gamma_e: Array | None
) -> tuple[Design, Array, Array, Array]:
    """Return the design, the SINRs of Bob and Eve that bound it, and the price μ, each (draws,).

    `gamma_e` (draws,) fixes the caps. The jamming is optimised too, unless it is `fixed`.
    """
    dual = _Dual(fixed, reduction, gamma_e)
    lowest = per_draw(np.full(len(reduction.rho), _LOWEST_PRICE))
    # Prices past φ = e0 give meaningless values, which the tests of `room` discard.
    with np.errstate(all="ignore"):
        coarse, wide = _bisect(dual, lowest, 1 / _LOWEST_PRICE, _COARSE_BISECTIONS)
        step = wide ** (0.5**_FINE_BISECTIONS)
        low = _secant(dual, coarse, coarse * wide) / step**0.5
        state = dual.at(low)
        beyond = dual.at(low * step)
        prices = np.array(low, ndmin=1)
        # The secant steps count only where they hit the answer, which they miss at a corner.
        (missed,) = np.array(~state.too_low | beyond.too_low | (low < coarse), ndmin=1).nonzero()
        if len(missed):
            caps = None if gamma_e is None else gamma_e[missed]
            fine = dual if len(missed) == len(prices) else _Dual(fixed, reduction[missed], caps)
            start = per_draw(np.array(coarse, ndmin=1)[missed])
            prices[missed] = _bisect(fine, start, wide, _FINE_BISECTIONS)[0]
            low = per_draw(prices)
            state = dual.at(low)
            beyond = dual.at(low * step)
    bob = sinr_of((dual.across + dual.along * state.leak) / state.phi, dual.rho, dual.nu)
    eve = sinr_of(state.cap, dual.rho, dual.nu) if gamma_e is None else gamma_e
    design = _recover(fixed, reduction, dual, state, low, low * step, beyond.room <= 0)
    return design, bob.reshape(-1), eve.reshape(-1), prices


def _bisect(dual: "_Dual", low: PerDraw, width: float, steps: int) -> tuple[PerDraw, float]:
    """Narrow the bracket [low, low·width] of the best price."""
    for _ in range(steps):
        width **= 0.5
        middle = low * width
        low = choose(dual.at(middle).too_low, middle, low)
    return low, width


def _secant(dual: "_Dual", low: PerDraw, high: PerDraw) -> PerDraw:
    """Guess the first price in [low, high] where the excess leak or the room runs out."""
    earlier = high
    before = dual.at(high)
    price = low
    for _ in range(_SECANT_STEPS):
        now = dual.at(price)
        no_excess = price + now.excess * quotient(earlier - price, now.excess - before.excess)
        no_room = price + now.room * quotient(earlier - price, now.room - before.room)
        earlier = price
        before = now
        # A root that is not a number counts for nothing.
        price = choose((no_room < no_excess) | (no_excess != no_excess), no_room, no_excess)
        price = choose(price > low, price, low)
        price = choose(price < high, price, high)
    return price


class _State(NamedTuple):
    room: PerDraw  # φ − e0, which must be positive
    excess: PerDraw  # positive where the beam leaks more than its cap, which is where U still falls with μ
    phi: PerDraw
    eve_floor: PerDraw  # −φ′: Eve's noise and jamming
    cap: PerDraw  # c
    leak: PerDraw  # z/(1 + z): the relay's beam is b⊥ + leak·b∥

    @property
    def too_low(self) -> PerDraw:
        return (self.room > 0) & (self.excess > 0)


class _Jammers:
    """A group of transmitters, as the search over the price needs them."""

    def __init__(self, planes: Planes) -> None:
        self._is_lone = len(planes.bob) == 1
        coordinates = planes.bob, planes.eve_along, planes.eve_across
        if self._is_lone:
            self._each = list(map(_gains, *(each[0].tolist() for each in coordinates)))
        else:  # a transmitter is a row, so that each step works on long contiguous vectors
            self._rows = _gains(*(np.ascontiguousarray(each.T) for each in coordinates))

    def eigenvalue_sum(self, price: PerDraw) -> tuple[PerDraw, PerDraw]:
        """Return Σ ek(μ) and its slope, which is the jamming that reaches Eve."""
        if not self._is_lone:
            values, slopes = _top_eigenvalue(price, self._rows, np.sqrt)
            return row_sum(values), row_sum(slopes)
        price = float(price)
        total = jamming = 0.0
        for gains in self._each:
            value, slope = _top_eigenvalue(price, gains, math.sqrt)
            total += value
            jamming += slope
        return total, jamming


def _gains(bob: PerDraw, along: PerDraw, across: PerDraw) -> tuple[PerDraw, PerDraw, PerDraw]:
    """Return ‖b‖²/2, ‖g‖²/2, and ‖b‖²‖g‖² − (bᵀg)² kept so far from 0 that μ times it is not 0 either."""
    return bob * bob / 2, (along * along + across * across) / 2, _squared(bob * across) + _TINY / _LOWEST_PRICE


def _top_eigenvalue(price: PerDraw, gains: tuple[PerDraw, ...], square_root: Callable) -> tuple[PerDraw, PerDraw]:
    """Return e(μ), without cancellation, and its slope. Most of the search's time goes here, so it works in place."""
    half_bob, half_eve, determinant = gains
    half_trace = price * half_eve
    half_trace -= half_bob
    value = price * determinant
    root = half_trace * half_trace
    root += value
    root = square_root(root)
    larger = abs(half_trace)
    half_trace += larger
    larger += root
    value /= larger
    value += half_trace
    slope = value * half_eve
    slope += 0.5 * determinant
    slope /= root
    return value, slope


class _Dual:
    """The dual bound U and its slopes, as functions of the price."""

    def __init__(self, fixed: FixedJamming | None, reduction: Reduction, gamma_e: Array | None) -> None:
        relay = reduction.relay
        self.bob = per_draw(relay.bob[:, 0])
        self.eve = per_draw(relay.eve_along[:, 0]), per_draw(relay.eve_across[:, 0])
        length, self.cosine, self.sine = direction_of(*self.eve)
        self.eve_gain = length * length
        self.along = _squared(self.bob * self.cosine)
        self.across = _squared(self.bob * self.sine)
        self.rho = per_draw(reduction.rho)
        self.nu = per_draw(reduction.nu)
        self.relay = _Jammers(relay) if reduction.antennas > 1 else None  # one antenna makes no noise of its own
        self.helpers = _Jammers(reduction.helpers) if fixed is None else None
        self.fixed_floor = None if fixed is None else 1 + per_draw(fixed.at_eve(reduction))
        self.fixed_cap = None
        if gamma_e is not None:
            cap = per_draw(gamma_e)
            room = self.rho - self.nu * cap
            self.fixed_cap = choose(room > 0, quotient(cap, room), _NO_CAP)

    def at(self, price: PerDraw) -> _State:
        if self.helpers:
            total, jamming = self.helpers.eigenvalue_sum(price)
            phi = 1.0 - price - total
            floor = 1.0 + jamming
        else:
            floor = self.fixed_floor
            phi = 1.0 - price * floor
        room = phi - self.relay.eigenvalue_sum(price)[0] if self.relay else phi
        inverse = 1.0 / phi
        unit = price * self.eve_gain * inverse
        z = self._best_z(unit, inverse) if self.fixed_cap is None else quotient(self.fixed_cap, unit)
        damping = 1.0 / (1.0 + z)
        positive = at_least(z, 0.0)
        leak = z * damping
        towards_eve = self.along * leak
        excess = self.eve_gain * towards_eve * damping - unit * floor * (self.across + towards_eve * leak)
        return _State(room, excess, phi, floor, unit * positive, positive * damping)

    def _best_z(self, unit: PerDraw, inverse_phi: PerDraw) -> PerDraw:
        """Find the z that maximises L(U) − L(c), with L(s) = ln((1 + s)/(1 + ν s)). It is a quadratic's first root.

        A negative root stands for z = 0. It is kept, so that the excess stays smooth for the secant steps.
        """
        base = self.across * inverse_phi
        extra = self.along * inverse_phi
        nu_base = self.nu * base
        nu_extra = self.nu * extra
        at_zero = (1.0 + base) * (1.0 + nu_base)
        constant = extra - unit * at_zero
        half_linear = unit * (at_zero + nu_base * extra)
        quadratic = unit * ((1.0 + base + extra) * (1.0 + nu_base + nu_extra) - nu_extra * unit)
        root = constant / (half_linear + sqrt(at_least(half_linear * half_linear + quadratic * constant, _TINY)))
        return at_least(root, -0.5)


def _recover(
    fixed: FixedJamming | None,
    reduction: Reduction,
    dual: _Dual,
    state: _State,
    low: PerDraw,
    high: PerDraw,
    at_limit: PerDraw,
) -> Design:
    """Build the design at the price's final bracket [low, high]. `at_limit` marks the draws where φ = e0 stops it."""
    first = _squared(dual.sine) + state.leak * _squared(dual.cosine)
    second = (state.leak - 1) * dual.cosine * dual.sine
    inverse = quotient(1, sqrt(first * first + second * second))
    leaked = dual.eve_gain * _squared(state.leak * dual.cosine * inverse)
    floor = state.eve_floor
    if fixed is None:
        jamming, added = _helper_design(reduction, low, high, quotient(leaked, state.cap) - floor)
        floor = floor + added
    else:
        jamming = fixed.beams(reduction)

    # Only at the limit does the relay turn power into noise: just enough to meet the cap.
    noise_first, noise_second = _top_eigenvector(dual.bob, *dual.eve, low)
    noise_at_eve = dual.relay.eigenvalue_sum(low)[1] if dual.relay else 0.0
    total = leaked + state.cap * noise_at_eve
    needs_noise = at_limit & (leaked > state.cap * floor)
    beam_size = sqrt(choose(needs_noise, quotient(state.cap * (floor + noise_at_eve), total), 1.0)) * inverse
    if dual.fixed_cap is None:  # parallel channels that favour Eve have no positive rate, and their best beam is none
        beam_size = choose((dual.across == 0) & (dual.along <= high * dual.eve_gain), 0.0, beam_size)
    noise_size = sqrt(choose(needs_noise, quotient(leaked - state.cap * floor, total), 0.0))
    firsts = np.array([first * beam_size, noise_first * noise_size]).T.reshape(-1, 2)
    seconds = np.array([second * beam_size, noise_second * noise_size]).T.reshape(-1, 2)
    return plane_design(reduction, firsts, seconds, jamming)


def _helper_design(reduction: Reduction, low: PerDraw, high: PerDraw, missing: PerDraw) -> tuple[Jamming, PerDraw]:
    """Send full power along each top eigenvector, and return the jamming that part-powered helpers add to that.

    A helper with parallel channels is off below one price and on above it. At that price it sends what is `missing`.
    """
    helpers = reduction.helpers
    first, second = _top_eigenvector(helpers.bob, helpers.eve_along, helpers.eve_across, low[..., None])
    added = 0.0
    if helpers.has_close:
        gain = helpers.eve_along**2
        switching = (helpers.eve_across == 0) & (first == 0) & (high[..., None] * gain >= helpers.bob**2)
        available = (gain * switching).sum(-1)
        part = np.clip(missing, 0, available)
        first = np.where(switching, np.sqrt(quotient(part, available))[:, None], first)
        second = np.where(switching, 0, second)
        added = per_draw(part)
    return helper_jamming(reduction, first[..., None], second[..., None]), added


def _top_eigenvector(bob: PerDraw, along: PerDraw, across: PerDraw, price: PerDraw) -> tuple[PerDraw, PerDraw]:
    """Return the two coordinates of the unit top eigenvector of μ g gᵀ − b bᵀ."""
    off_diagonal = price * along * across
    off_squared = off_diagonal * off_diagonal
    half_gap = (price * (along * along - across * across) - bob * bob) / 2
    large = abs(half_gap) + sqrt(half_gap * half_gap + off_squared)
    inverse = quotient(1, sqrt(large * large + off_squared))
    large = large * inverse
    small = off_diagonal * inverse
    is_along_bob = half_gap > 0
    return choose(is_along_bob, large, small), choose(is_along_bob, small, large)


def _squared(value: PerDraw) -> PerDraw:
    """Return value · value. A float's `** 2` may round differently from an array's."""
    return value * value
