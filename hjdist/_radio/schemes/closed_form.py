"""Perfect CSI in closed form, vectorised over draws. docs/method.md derives it.

A price μ on jamming at Eve decouples the transmitters. With ek(μ) = λmax(μ gk gkᵀ − bk bkᵀ) and
φ = 1 − μ − Σ ek, every μ with φ ≥ e0 bounds Bob's s under the cap c on Eve's:

    U(μ, c) = b⊥²/φ + (b∥²/φ) z/(1 + z),      z = c φ / (μ‖g0‖²),

where b∥ and b⊥ are the parts of b0 along and across g0. The best μ is bracketed by bisection, sped up by secant steps.
"""

from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import quotient, row_sum
from hjdist._radio.model.design import Design
from hjdist._radio.model.score import sinr_of
from hjdist._radio.schemes.jamming import FixedJamming
from hjdist._radio.schemes.planes import Jamming, Planes, Reduction, assemble, eve_direction, helper_jamming

_LOWEST_PRICE = 1e-26
_COARSE, _FINE = 12, 28  # bisections, which leave μ known to 1.5% and then to 5e-11
_SECANT_STEPS = 4
_LOOK_AHEAD = 6  # bisections of a lone draw that one evaluation decides
_NO_CAP = 1e40
_TINY = 1e-300


def solve_closed_form(
    fixed: FixedJamming | None, reduction: Reduction, gamma_e: float | None
) -> tuple[Design, Array, Array, Array]:
    """The design, the SINRs of Bob and Eve that bound it and the price μ, each (draws,). `gamma_e` fixes the cap.

    The jamming is optimised too, unless it is `fixed`.
    """
    dual = _Dual(fixed, reduction, gamma_e)
    # Prices past φ = e0 give meaningless values, which the tests of `room` discard.
    with np.errstate(all="ignore"):
        coarse, wide = _bisect(dual, np.full(len(reduction.rho), _LOWEST_PRICE), 1 / _LOWEST_PRICE, _COARSE)
        step = wide ** (0.5**_FINE)
        low = _secant(dual, coarse, coarse * wide) / step**0.5
        state, beyond = dual.at(low), dual.at(low * step)
        # The secant steps count only where they hit the answer, which they miss at a corner.
        missed = np.flatnonzero(~state.too_low | beyond.too_low | (low < coarse))
        if len(missed):
            low[missed] = _bisect(_Dual(fixed, reduction[missed], gamma_e), coarse[missed], wide, _FINE)[0]
            state, beyond = dual.at(low), dual.at(low * step)
    bob = sinr_of((dual.across + dual.along * state.leak) / state.phi, reduction.rho, reduction.nu)
    eve = sinr_of(state.cap, reduction.rho, reduction.nu) if gamma_e is None else np.full(len(low), gamma_e, float)
    return _recover(fixed, reduction, dual, state, low, low * step, beyond.room <= 0), bob, eve, low


def _bisect(dual: "_Dual", low: Array, width: float, steps: int) -> tuple[Array, float]:
    """Narrow the bracket [low, low·width] of the best price."""
    if len(low) == 1:
        return _bisect_one_draw(dual, low, width, steps)
    for _ in range(steps):
        width **= 0.5
        middle = low * width
        low = np.where(dual.at(middle).too_low, middle, low)
    return low, width


def _bisect_one_draw(dual: "_Dual", low: Array, width: float, steps: int) -> tuple[Array, float]:
    """The same to the last bit. NumPy takes as long for one price as for dozens, so it tries all that lie ahead."""
    for done in range(0, steps, _LOOK_AHEAD):
        ahead = min(_LOOK_AHEAD, steps - done)
        prices = low  # bit i of an index says whether step i went up
        for _ in range(ahead):
            width **= 0.5
            prices = np.concatenate([prices, prices * width])
        too_low = dual.at(prices).too_low
        index = 0
        for step in range(ahead):
            if too_low[index + 2**step]:
                index += 2**step
        low = prices[index : index + 1]
    return low, width


def _secant(dual: "_Dual", low: Array, high: Array) -> Array:
    """A guess at the first price in [low, high] where the excess leak or the room runs out."""
    earlier, price, before = high, low, dual.at(high)
    for _ in range(_SECANT_STEPS):
        now = dual.at(price)
        roots = (
            price + value * quotient(earlier - price, value - old)
            for value, old in ((now.excess, before.excess), (now.room, before.room))
        )
        earlier, price, before = price, np.fmin(np.fmax(np.fmin(*roots), low), high), now
    return price


class _State(NamedTuple):
    room: Array  # φ − e0, which must be positive
    excess: Array  # positive where the beam leaks more than its cap, which is where U still falls with μ
    phi: Array
    eve_floor: Array  # −φ′: Eve's noise and jamming
    cap: Array  # c
    leak: Array  # z/(1 + z): the relay's beam is b⊥ + leak·b∥

    @property
    def too_low(self) -> Array:
        return (self.room > 0) & (self.excess > 0)


class _Jammers:
    """Transmitters as rows, so that each step works on long contiguous vectors."""

    def __init__(self, planes: Planes) -> None:
        self._half_bob = np.ascontiguousarray(planes.bob.T**2 / 2)
        self._half_eve = np.ascontiguousarray((planes.eve_along**2 + planes.eve_across**2).T / 2)
        self._determinant = np.ascontiguousarray(((planes.bob * planes.eve_across) ** 2).T + _TINY / _LOWEST_PRICE)
        self._half_determinant = self._determinant / 2
        self._scratch: dict[int, tuple[Array, ...]] = {}  # by the number of prices

    def worth(self, price: Array) -> tuple[Array, Array]:
        """e(μ), without cancellation, and its slope, which is the jamming that reaches Eve.

        Most of the search's time is spent here, so it works in place. The next call overwrites both results.
        """
        if len(price) not in self._scratch:
            self._scratch[len(price)] = tuple(np.empty((len(self._half_bob), len(price))) for _ in range(4))
        half_trace, value, root, larger = self._scratch[len(price)]
        np.multiply(price, self._half_eve, out=half_trace)
        half_trace -= self._half_bob
        np.multiply(price, self._determinant, out=value)
        np.square(half_trace, out=root)
        root += value
        np.sqrt(root, out=root)
        half_trace += np.abs(half_trace, out=larger)
        larger += root
        value /= larger
        value += half_trace
        slope = np.multiply(value, self._half_eve, out=larger)
        slope += self._half_determinant
        slope /= root
        return value, slope


class _Dual:
    def __init__(self, fixed: FixedJamming | None, reduction: Reduction, gamma_e: float | None) -> None:
        length, self.cosine, self.sine = (array[:, 0] for array in eve_direction(reduction.relay))
        bob = reduction.relay.bob[:, 0]
        self.eve_gain, self.along, self.across = length**2, (bob * self.cosine) ** 2, (bob * self.sine) ** 2
        self.nu = reduction.nu
        self.relay = _Jammers(reduction.relay)
        self.relay_can_jam = reduction.antennas > 1
        self.helpers = _Jammers(reduction.helpers) if fixed is None else None
        self.fixed_floor = None if fixed is None else 1 + fixed.at_eve(reduction)
        self.fixed_cap = None
        if gamma_e is not None:
            room = reduction.rho - reduction.nu * gamma_e
            self.fixed_cap = np.where(room > 0, quotient(gamma_e, room), _NO_CAP)

    def at(self, price: Array) -> _State:
        """`price` has one entry for each draw, or any number for a lone draw."""
        if self.helpers:
            worth, jamming = self.helpers.worth(price)
            phi, floor = 1 - price - row_sum(worth), 1 + row_sum(jamming)
        else:
            assert self.fixed_floor is not None
            phi, floor = 1 - price * self.fixed_floor, self.fixed_floor
        room = phi - (self.relay.worth(price)[0][0] if self.relay_can_jam else 0)
        inverse = 1 / phi
        unit = price * self.eve_gain * inverse
        z = self._best_z(unit, inverse) if self.fixed_cap is None else quotient(self.fixed_cap, unit)
        damping, positive = 1 / (1 + z), np.maximum(z, 0)
        leak = z * damping
        towards_eve = self.along * leak
        excess = self.eve_gain * towards_eve * damping - unit * floor * (self.across + towards_eve * leak)
        return _State(room, excess, phi, floor, unit * positive, positive * damping)

    def _best_z(self, unit: Array, inverse_phi: Array) -> Array:
        """The z that maximises L(U) − L(c), with L(s) = ln((1 + s)/(1 + ν s)): the first root of a quadratic.

        A negative root stands for z = 0. It is kept, so that the excess stays smooth for the secant steps.
        """
        base, extra = self.across * inverse_phi, self.along * inverse_phi
        nu_base, nu_extra = self.nu * base, self.nu * extra
        at_zero = (1 + base) * (1 + nu_base)
        constant = extra - unit * at_zero
        half_linear = unit * (at_zero + nu_base * extra)
        quadratic = unit * ((1 + base + extra) * (1 + nu_base + nu_extra) - nu_extra * unit)
        root = constant / (half_linear + np.sqrt(np.maximum(half_linear**2 + quadratic * constant, _TINY)))
        return np.maximum(root, -0.5)


def _recover(
    fixed: FixedJamming | None,
    reduction: Reduction,
    dual: _Dual,
    state: _State,
    low: Array,
    high: Array,
    at_limit: Array,
) -> Design:
    """The design at the final bracket [low, high] of the price. `at_limit` marks draws where φ = e0 stops it."""
    cosine, sine = dual.cosine, dual.sine
    first, second = sine**2 + state.leak * cosine**2, (state.leak - 1) * cosine * sine
    inverse = quotient(1, np.sqrt(first**2 + second**2))
    leaked = dual.eve_gain * (state.leak * cosine * inverse) ** 2
    floor = state.eve_floor
    if fixed is None:
        jamming, added = _helper_design(reduction, low, high, quotient(leaked, state.cap) - floor)
        floor = floor + added
    else:
        jamming = fixed.beams(reduction)

    # Only at the limit does the relay turn power into noise: just enough to meet the cap.
    noise_first, noise_second = (array[:, 0] for array in _top_eigenvector(reduction.relay, low))
    noise_at_eve = dual.relay.worth(low)[1][0] if dual.relay_can_jam else 0.0
    total = leaked + state.cap * noise_at_eve
    needs_noise = at_limit & (leaked > state.cap * floor)
    beam_size = np.sqrt(np.where(needs_noise, quotient(state.cap * (floor + noise_at_eve), total), 1)) * inverse
    # Parallel channels that favour Eve have no positive rate, and their best beam is none.
    beam_size[(dual.across == 0) & (dual.along <= high * dual.eve_gain) & (dual.fixed_cap is None)] = 0
    noise_size = np.sqrt(np.where(needs_noise, quotient(leaked - state.cap * floor, total), 0))
    return assemble(
        reduction,
        np.stack([first * beam_size, noise_first * noise_size], axis=1),
        np.stack([second * beam_size, noise_second * noise_size], axis=1),
        jamming,
    )


def _helper_design(reduction: Reduction, low: Array, high: Array, missing: Array) -> tuple[Jamming, Array]:
    """Full power along each top eigenvector, and the jamming (draws,) that part-powered helpers add to it.

    A helper with parallel channels is off below one price and on above it. At that price it sends what is `missing`.
    """
    helpers = reduction.helpers
    first, second = _top_eigenvector(helpers, low)
    added = np.zeros(len(low))
    if helpers.close.any():
        gain = helpers.eve_along**2
        switching = (helpers.eve_across == 0) & (first == 0) & (high[:, None] * gain >= helpers.bob**2)
        available = (gain * switching).sum(-1)
        added = np.clip(missing, 0, available)
        first = np.where(switching, np.sqrt(quotient(added, available))[:, None], first)
        second = np.where(switching, 0, second)
    return helper_jamming(reduction, first[..., None], second[..., None]), added


def _top_eigenvector(planes: Planes, price: Array) -> tuple[Array, Array]:
    """The unit top eigenvector of μ g gᵀ − b bᵀ, as two coordinates of shape (draws, T)."""
    along, across, price = planes.eve_along, planes.eve_across, price[:, None]
    off_diagonal = price * along * across
    half_gap = (price * (along**2 - across**2) - planes.bob**2) / 2
    large = abs(half_gap) + np.sqrt(half_gap**2 + off_diagonal**2)
    inverse = quotient(1, np.sqrt(large**2 + off_diagonal**2))
    large, small = large * inverse, off_diagonal * inverse
    return np.where(half_gap > 0, large, small), np.where(half_gap > 0, small, large)
