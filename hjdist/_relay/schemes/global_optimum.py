"""Find globally optimal designs: try one local solver after another, until each draw's design meets its ceiling.

Each attempt takes only the draws that are still open, and is trusted for nothing. The scorer rates its designs, and
ceiling.py makes a bound of its duals. The best design and the lowest bound at each cap are kept. Where strong channels
call for more digits than the duals have, repaired duals are suggested too.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.ceiling import (
    Errors,
    Proof,
    SinrBound,
    Weights,
    allowed_gap,
    ceiling_without_eve,
    highest_rate,
    is_open,
    make_dual_feasible,
    moment_rows,
)
from hjdist._relay.schemes.designed import Designed, keep_better, scored, silence
from hjdist._relay.schemes.networks.cells import path_kind
from hjdist._relay.schemes.problem import Attempt, SdpProblem
from hjdist._relay.schemes.span_reduction import Network, Senders, reduce_network, with_lower_budget
from hjdist._relay.schemes.validation import is_quick
from hjdist._relay.system.arrays import quotient, squared_norm
from hjdist._relay.system.channels import Channels, harvested_power
from hjdist._relay.system.design import received_power, within_budgets, worst_case_gain
from hjdist._relay.system.scenario import Scenario, is_network
from hjdist._relay.system.score import score_design, secrecy_rate, sinr_of
from hjdist._util.arrays import Array

PATHS = 2  # each solver has quick options and careful ones
_GUIDED_CELLS = 12
_LOWEST_CAP = 1e-10  # a cell needs an interior, and under this cap Eve's rate is far within the allowed gap
_DIVE = 1e-3
_SIDESTEP = 1e-7
_STRONG = 1e5  # the gain to Bob from which rounding in the duals can show in a ceiling
_NEARLY_NO_RATE = 1e-6  # bit/s/Hz
_HEADROOMS = (1e2, 1e4, 1e6, 1e8, 1e10)  # of a relay that is turned down, over what Bob's s needs with noise alone
_PADDING = 1e-7  # of the squared radius of Bob's ball, which costs the ceiling about as much


class _OpenDraws(NamedTuple):
    """The draws whose gap is still open."""

    draws: Array
    channels: Channels
    rate: Array  # of the best design so far
    sinr_bob: Array
    caps: Array  # where each ceiling leaves most room


class _Stage(NamedTuple):
    attempt: Callable[[_OpenDraws], Attempt]
    suits: Callable[[_OpenDraws], Array] | None = None  # which of the open draws it takes, if not all


def certified_designs(problem: SdpProblem, channels: Channels, scenario: Scenario) -> Designed:
    """Return each draw's best design, with its ceiling.

    Where the jamming follows a rule, the ceiling is that of the designs that keep to it.
    """
    incumbents = _Incumbents(channels, scenario, problem.perfect_csi)
    for stage in _stages(problem, scenario):
        if not len(incumbents.draws):
            break
        incumbents.take(stage)
    return incumbents.result()


class _Incumbents:
    """The best design and the lowest ceiling so far. They start from silence, and from Bob's rate with no Eve.

    `draws` are those that are still open, and a "row" is a place among them.
    """

    def __init__(self, channels: Channels, scenario: Scenario, perfect_csi: bool) -> None:
        self._channels = channels
        self._scenario = scenario
        self._perfect_csi = perfect_csi
        _, self._rho, self._nu = received_power(channels, scenario)
        self._without_eve = ceiling_without_eve(worst_case_gain(channels, scenario), self._rho, self._nu)
        self._ceiling = self._without_eve.copy()
        self._caps = np.zeros(len(channels))  # where each ceiling leaves most room
        self._best = silence(channels, np.zeros(len(channels)), np.zeros(len(channels)), "builtin")
        self._limits: list[SinrBound] = []  # with a row for each open draw
        self._proofs: list[Proof] = []
        # A link so weak that even silence is within the allowed gap still gets its first path.
        self.draws = np.flatnonzero(self._ceiling > 0)

    def take(self, stage: _Stage) -> None:
        rows = np.arange(len(self.draws))
        if stage.suits:
            rows = rows[stage.suits(self._open(self.draws))]
        if not len(rows):
            return
        tried = self.draws[rows]
        attempt = stage.attempt(self._open(tried))
        self._best.solves[tried] += 1
        weights = self._lower_ceilings(rows, attempt.network, attempt.weights, 2 * attempt.error)
        self._keep_designs(tried, attempt)
        self._repair_duals(rows, attempt.network, weights, attempt.weights)
        still_open = self._is_open(self.draws)
        self.draws = self.draws[still_open]
        self._limits = [SinrBound(*(array[still_open] for array in limit)) for limit in self._limits]

    def result(self) -> Designed:
        without_eve = Proof(np.flatnonzero(self._ceiling == self._without_eve))
        return dataclasses.replace(self._best, rate_ceiling=self._ceiling, proofs=(*self._proofs, without_eve))

    def _open(self, draws: Array) -> _OpenDraws:
        return _OpenDraws(
            draws, self._channels_of(draws), self._best.rate[draws], self._best.sinr_bob[draws], self._caps[draws]
        )

    def _channels_of(self, draws: Array) -> Channels:
        return self._channels if len(draws) == len(self._channels) else self._channels[draws]

    def _is_open(self, draws: Array) -> Array:
        return is_open(self._best.rate[draws], self._ceiling[draws], self._perfect_csi)

    def _lower_ceilings(self, rows: Array, network: Network, suggested: Weights, margin: Array | float) -> Weights:
        """Add the limit of these weights, and return them as they were admitted."""
        draws = self.draws[rows]
        weights, limit = make_dual_feasible(network, suggested, margin)
        self._proofs.append(Proof(draws, weights, network))
        earlier = [SinrBound(*(array[rows] for array in each)) for each in self._limits]
        ceiling, self._caps[draws] = highest_rate([*earlier, limit], self._rho[draws], self._nu[draws])
        self._ceiling[draws] = np.fmin(self._ceiling[draws], ceiling)
        # The other open draws have their last limit twice.
        self._limits.append(limit if len(rows) == len(self.draws) else _over(self._limits[-1], rows, limit))
        return weights

    def _repair_duals(self, rows: Array, network: Network, admitted: Weights, suggested: Weights) -> None:
        """Where strong channels leave the ceiling open, try weights that make up for the duals' rounding."""
        draws = self.draws[rows]
        is_strong = squared_norm(network.relay.bob[:, 0]) > _STRONG
        if not is_strong.any():
            return
        some = np.flatnonzero(is_strong & self._is_open(draws) & (self._best.rate[draws] < _NEARLY_NO_RATE))
        if len(some) and not self._perfect_csi:
            self._lower_ceilings(rows[some], network[some], zero_rate_weights(network[some], admitted.take(some)), 0.0)
        # Where the relay has power to spare, φ is nearly 0 and needs all the margin that the allowed gap can pay for.
        for pads in (False,) if self._perfect_csi else (True, False):
            some = np.flatnonzero(is_strong & self._is_open(draws))
            if len(some):
                rate = self._best.rate[draws[some]]
                weights = (
                    regularised_weights(network[some], suggested.take(some), rate) if pads else suggested.take(some)
                )
                self._lower_ceilings(rows[some], network[some], weights, allowed_gap(rate, self._perfect_csi) / 4)

    def _keep_designs(self, draws: Array, attempt: Attempt) -> None:
        """Score one design after another, for as long as any of these draws is open and has less than was promised."""
        scenario = self._scenario
        sinrs = (sinr_of(level, self._rho[draws], self._nu[draws]) for level in (attempt.ratio, attempt.cap))
        promised = secrecy_rate(*sinrs)

        def is_short() -> Array:
            rate = self._best.rate[draws]
            return promised - rate > np.where(rate > 0, allowed_gap(rate, self._perfect_csi) / 10, 0)

        rows = np.flatnonzero(is_short())
        for design in attempt.designs if len(rows) else ():
            channels = self._channels_of(draws[rows])
            wanted = design if len(rows) == len(draws) else design[rows]
            affordable = within_budgets(wanted, harvested_power(channels, scenario), scenario)
            score = score_design(affordable, channels, scenario)
            found = scored(affordable, score, score.sinr_bob, score.sinr_eve, "builtin")
            self._best = keep_better(self._best, draws[rows], found)
            rows = np.flatnonzero(self._is_open(draws) & is_short())
            if not len(rows):
                return


def _stages(problem: SdpProblem, scenario: Scenario) -> Iterator[_Stage]:
    """Yield the attempts in order: whole paths, and then cells at the caps where the ceiling leaves most room.

    One Eve under errors has a quicker solver of her own. What that leaves open is solved as the smallest network.
    """
    if not is_network(scenario) and not problem.perfect_csi:
        yield from (_Stage(partial(_plane_path, scenario, preset)) for preset in range(PATHS))
        cells = _GuidedPlaneCells(scenario)
        yield from (_Stage(partial(cells.attempt, step)) for step in range(_GUIDED_CELLS))
        if not is_quick(problem, scenario):
            return
    in_network = partial(_in_network, problem, scenario)
    yield from (_Stage(partial(in_network, preset=preset)) for preset in range(PATHS))
    # Far over the helpers' jamming, the relay's power hardly changes the rate. A path can stay on that plateau, though
    # the optimum lies far under it.
    for headroom in () if problem.perfect_csi else _HEADROOMS:
        yield _Stage(partial(in_network, preset=1, headroom=headroom), partial(_has_power_to_spare, scenario, headroom))
    yield from (_Stage(partial(in_network, preset=step % PATHS, step=step)) for step in range(_GUIDED_CELLS))


def _plane_path(scenario: Scenario, preset: int, left: _OpenDraws) -> Attempt:
    from hjdist._relay.schemes.reduced import robust_exact

    return robust_exact.path(left.channels, scenario, robust_exact.PRESETS[preset])


class _GuidedPlaneCells:
    """One Eve's guided cells, which are set up for the draws that need the first of them."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def attempt(self, step: int, left: _OpenDraws) -> Attempt:
        from hjdist._relay.schemes.reduced import robust_exact

        if step == 0:
            self._draws = left.draws
            self._cells = robust_exact.PlaneCells(left.channels, self._scenario)
        return self._cells.at(np.searchsorted(self._draws, left.draws), _guided_caps(self._scenario, step, left))


def _in_network(
    problem: SdpProblem,
    scenario: Scenario,
    left: _OpenDraws,
    *,
    preset: int,
    headroom: float = 0,
    step: int | None = None,
) -> Attempt:
    """Attempt a whole path of the networks' solver, or with a `step` a guided cell.

    With a `headroom` the relay's budget is lowered first. Its designs and duals are judged like any others.
    """
    assert problem.network_jamming is not None, "check_scheme refuses this problem"
    kind = path_kind(problem.perfect_csi)
    network = reduce_network(left.channels, scenario, problem.network_jamming)
    solved = with_lower_budget(network, _enough_gain(headroom, left)) if headroom else network
    paths = kind(solved, kind.PRESETS[preset], None if step is None else _guided_caps(scenario, step, left))
    ends = paths.ends
    return Attempt(network, paths.weights(), ends.error, ends.ratio, ends.cap, map(solved.design, paths.designs()))


def _enough_gain(headroom: float, left: _OpenDraws) -> Array:
    return headroom * np.maximum(left.sinr_bob, 0.01)


def _has_power_to_spare(scenario: Scenario, headroom: float, left: _OpenDraws) -> Array:
    return worst_case_gain(left.channels, scenario) > 2 * _enough_gain(headroom, left)


def _guided_caps(scenario: Scenario, step: int, left: _OpenDraws) -> Array:
    """Return the caps c of the next cells. One over Bob's best s leaves no rate."""
    # With no rate, the place of most room only halves with each cell, and the proof lies far under it.
    caps = left.caps * np.where((left.rate == 0) & (step % 2 == 1), _DIVE, 1)
    caps *= 1 + _SIDESTEP * step  # where rounding spoiled a cell's duals, the next one there rounds differently
    return np.minimum(np.maximum(caps, _LOWEST_CAP), worst_case_gain(left.channels, scenario))


def _over(whole: SinrBound, rows: Array, part: SinrBound) -> SinrBound:
    """Return a copy of `whole` with these rows from `part`."""
    merged = SinrBound(*(array.copy() for array in whole))
    for array, values in zip(merged, part, strict=True):
        array[rows] = values
    return merged


def regularised_weights(network: Network, weights: Weights, rate: Array) -> Weights:
    """Regularise a solver's duals, by spreading a little of the relay's errors evenly over all its axes.

    Along an axis where B0 and G0 are both nearly 0, rounding alone decides between them, and can break φ ≥ e0 or let d
    pass its true value. The padding outweighs it. Bob's is 2^rate times the Eves', which lies between 1 and d/c.
    """
    assert weights.relay is not None, "with perfect CSI there is no moment to choose"
    relay = network.relay
    at_bob = _PADDING * relay.bob_radius[:, 0] ** 2
    at_eves = squared_norm(weights.filters[..., 0, 0] * relay.eve_radius[:, 0])
    eve_share = np.minimum(quotient(at_bob / 2**rate, at_eves), 10 * _PADDING)

    def pad(errors: Array, share: Array | float) -> Array:
        even = np.broadcast_to(np.eye(relay.size), (*errors.shape[:-2], relay.size, relay.size))
        return np.concatenate([errors, even * np.sqrt(share / relay.size)], axis=-2)

    errors = Errors(pad(weights.relay.bob, _PADDING), pad(weights.relay.eves, eve_share.reshape(-1, 1, 1, 1, 1)))
    return weights._replace(relay=errors)


def zero_rate_weights(network: Network, weights: Weights) -> Weights:
    """Return weights under which the Eves hear the relay exactly as Bob does, which prove that no rate is positive.

    With strong channels, A = c S gives every receiver nearly the same s. A rate of 0 is then certified only if G0 and
    B0 agree to ten digits. So Bob's moment is made from the Eves', or theirs from his if his channel is exact.
    """
    assert weights.relay is not None, "with perfect CSI there is no moment to choose"
    relay = network.relay
    is_exact = (relay.bob_radius == 0)[..., None, None]
    filters, eves = _eves_like_bob(relay, weights.filters, weights.relay.eves)
    bob = _bob_like_eves(relay, weights.filters, weights.relay.eves)
    errors = Errors(bob, np.where(is_exact[..., None], eves, weights.relay.eves))
    return Weights(np.where(is_exact, filters, weights.filters), errors, weights.helpers)


def _bob_like_eves(relay: Senders, filters: Array, eves: Array) -> Array:
    """Return Bob's errors with B0 = G0. Of all means with that moment, G0 b/√(bᴴG0 b) needs the smallest ball."""
    by_eve = filters[:, None] * moment_rows(eves, relay.eves[:, :, :, 0], relay.eve_radius)
    rows = np.linalg.qr(by_eve.reshape(len(by_eve), 1, -1, relay.size), mode="r")
    shares = rows @ relay.bob.conj()[..., None]
    shares = shares * quotient(1, np.linalg.norm(shares, axis=-2, keepdims=True))
    mean = (shares.conj() * rows).sum(-2, keepdims=True)
    errors = np.concatenate([mean - relay.bob[:, :, None], rows - shares * mean], axis=-2)
    return quotient(errors, relay.bob_radius[..., None, None])


def _eves_like_bob(relay: Senders, filters: Array, eves: Array) -> tuple[Array, Array]:
    """Return filters and errors with G0 = b bᴴ. Each Eve takes the longest channel along Bob's in her ball, if any."""
    centres = relay.eves[:, :, :, 0]
    along = centres[..., 0]
    room = relay.eve_radius**2 - squared_norm(centres[..., 1:])
    stretch = np.sqrt(np.maximum(room, 0))
    errors = np.zeros_like(eves)
    errors[..., 0, :] = -centres
    errors[..., 0, 0] = stretch * np.where(along == 0, 1, np.sign(along))
    filters = filters * (room >= 0)[:, 0, :, None, None]
    heard = squared_norm(filters[..., 0, 0] * (abs(along) + stretch)[:, 0])
    scale = np.sqrt(quotient(squared_norm(relay.bob[:, 0]), heard))
    return filters * scale[:, None, None, None], quotient(errors, relay.eve_radius[..., None, None])
