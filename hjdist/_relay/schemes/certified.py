"""This module holds whole designs with their ceilings, for one Eve or a network. Each attempt takes only the draws that
are still open.

An attempt is a local method, and is trusted for nothing. The scorer rates its designs, and ceiling.py makes a limit of
its duals. The best design and the lowest limit at each cap are kept.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.ceiling import Limit, Weights, admit, allowed_gap, ceiling_without_eve, highest_rate, is_open
from hjdist._relay.schemes.certificate import Proof
from hjdist._relay.schemes.designed import Designed, keep_better, scored, silence
from hjdist._relay.schemes.dual_repair import mimicking, padded
from hjdist._relay.schemes.networks.cells import path_kind
from hjdist._relay.schemes.networks.defined import is_quick
from hjdist._relay.schemes.problem import Attempt, SdpProblem
from hjdist._relay.schemes.spans import Network, reduce_network, turned_down
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import Channels, harvested_power
from hjdist._relay.system.design import received_power, sure_gain, within_budgets
from hjdist._relay.system.scenario import Scenario, is_network
from hjdist._relay.system.score import score_design, secrecy_rate, sinr_of
from hjdist._util.arrays import Array

PATHS = 2  # each solver has a quick pace and a careful one
_GUIDED_CELLS = 12
_LOWEST_CAP = 1e-10  # a cell needs an interior, and under this cap Eve's rate is far within the allowed gap
_DIVE = 1e-3
_SIDESTEP = 1e-7
_STRONG = 1e5  # the gain to Bob from which rounding in the duals can show in a ceiling
_NEARLY_NO_RATE = 1e-6  # bit/s/Hz
_HEADROOMS = (1e2, 1e4, 1e6, 1e8, 1e10)  # of a relay that is turned down, over what Bob's s needs with noise alone


class _Open(NamedTuple):
    """These are draws that are still open."""

    draws: Array
    channels: Channels
    rate: Array  # of the best design so far
    sinr_bob: Array
    caps: Array  # where each ceiling leaves most room


class _Stage(NamedTuple):
    attempt: Callable[[_Open], Attempt]
    suits: Callable[[_Open], Array] | None = None  # which of the open draws it takes, if not all


def certified_designs(problem: SdpProblem, channels: Channels, scenario: Scenario) -> Designed:
    """Where the jamming follows a rule, the ceiling is that of the designs that keep to it."""
    work = _Work(channels, scenario, problem.perfect_csi)
    for stage in _stages(problem, scenario):
        if not len(work.draws):
            break
        work.take(stage)
    return work.result()


class _Work:
    """This holds the best design and the lowest ceiling so far. They start from silence, and from Bob's rate with no
    Eve.

    `draws` are those that are still open, and a "row" is a place among them.
    """

    def __init__(self, channels: Channels, scenario: Scenario, perfect_csi: bool) -> None:
        self._channels = channels
        self._scenario = scenario
        self._perfect_csi = perfect_csi
        _, self._rho, self._nu = received_power(channels, scenario)
        self._without_eve = ceiling_without_eve(sure_gain(channels, scenario), self._rho, self._nu)
        self._ceiling = self._without_eve.copy()
        self._caps = np.zeros(len(channels))  # where each ceiling leaves most room
        self._best = silence(channels, np.zeros(len(channels)), np.zeros(len(channels)), "builtin")
        self._limits: list[Limit] = []  # with a row for each open draw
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
        self._mend(rows, attempt.network, weights, attempt.weights)
        still_open = self._is_open(self.draws)
        self.draws = self.draws[still_open]
        self._limits = [Limit(*(array[still_open] for array in limit)) for limit in self._limits]

    def result(self) -> Designed:
        without_eve = Proof(np.flatnonzero(self._ceiling == self._without_eve))
        return dataclasses.replace(self._best, rate_ceiling=self._ceiling, proofs=(*self._proofs, without_eve))

    def _open(self, draws: Array) -> _Open:
        return _Open(
            draws, self._channels_of(draws), self._best.rate[draws], self._best.sinr_bob[draws], self._caps[draws]
        )

    def _channels_of(self, draws: Array) -> Channels:
        return self._channels if len(draws) == len(self._channels) else self._channels[draws]

    def _is_open(self, draws: Array) -> Array:
        return is_open(self._best.rate[draws], self._ceiling[draws], self._perfect_csi)

    def _lower_ceilings(self, rows: Array, network: Network, suggested: Weights, margin: Array | float) -> Weights:
        """Add the limit of these weights, and return them as they were admitted."""
        draws = self.draws[rows]
        weights, limit = admit(network, suggested, margin)
        self._proofs.append(Proof(draws, weights, network))
        earlier = [Limit(*(array[rows] for array in each)) for each in self._limits]
        ceiling, self._caps[draws] = highest_rate([*earlier, limit], self._rho[draws], self._nu[draws])
        self._ceiling[draws] = np.fmin(self._ceiling[draws], ceiling)
        # The other open draws have their last limit twice.
        self._limits.append(limit if len(rows) == len(self.draws) else _over(self._limits[-1], rows, limit))
        return weights

    def _mend(self, rows: Array, network: Network, admitted: Weights, suggested: Weights) -> None:
        """Where strong channels leave the ceiling open, try weights that make up for the duals' rounding."""
        draws = self.draws[rows]
        is_strong = squared_norm(network.relay.bob[:, 0]) > _STRONG
        if not is_strong.any():
            return
        some = np.flatnonzero(is_strong & self._is_open(draws) & (self._best.rate[draws] < _NEARLY_NO_RATE))
        if len(some) and not self._perfect_csi:
            self._lower_ceilings(rows[some], network[some], mimicking(network[some], admitted.take(some)), 0.0)
        # Where the relay has power to spare, φ is nearly 0 and needs all the margin that the allowed gap can pay for.
        for pads in (False,) if self._perfect_csi else (True, False):
            some = np.flatnonzero(is_strong & self._is_open(draws))
            if len(some):
                rate = self._best.rate[draws[some]]
                weights = padded(network[some], suggested.take(some), rate) if pads else suggested.take(some)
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
    """Whole paths come first. Then each cell lies where the ceiling leaves most room, and its duals lower it there.

    One Eve under errors has a quicker solver of her own. What that leaves open is solved as the smallest network.
    """
    if not is_network(scenario) and not problem.perfect_csi:
        yield from (_Stage(partial(_plane_path, scenario, pace)) for pace in range(PATHS))
        cells = _GuidedPlaneCells(scenario)
        yield from (_Stage(partial(cells.attempt, step)) for step in range(_GUIDED_CELLS))
        if not is_quick(problem, scenario):
            return
    in_network = partial(_in_network, problem, scenario)
    yield from (_Stage(partial(in_network, pace=pace)) for pace in range(PATHS))
    # Far over the helpers' jamming, the relay's power hardly changes the rate. A path can stay on that plateau, though
    # the optimum lies far under it.
    for headroom in () if problem.perfect_csi else _HEADROOMS:
        yield _Stage(partial(in_network, pace=1, headroom=headroom), partial(_has_power_to_spare, scenario, headroom))
    yield from (_Stage(partial(in_network, pace=step % PATHS, step=step)) for step in range(_GUIDED_CELLS))


def _plane_path(scenario: Scenario, pace: int, left: _Open) -> Attempt:
    from hjdist._relay.schemes.reduced import attempts

    return attempts.path(left.channels, scenario, attempts.PACES[pace])


class _GuidedPlaneCells:
    """This holds one Eve's guided cells, which are set up for the draws that need the first of them."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def attempt(self, step: int, left: _Open) -> Attempt:
        from hjdist._relay.schemes.reduced import attempts

        if step == 0:
            self._draws = left.draws
            self._cells = attempts.PlaneCells(left.channels, self._scenario)
        return self._cells.at(np.searchsorted(self._draws, left.draws), _guided_caps(self._scenario, step, left))


def _in_network(
    problem: SdpProblem, scenario: Scenario, left: _Open, *, pace: int, headroom: float = 0, step: int | None = None
) -> Attempt:
    """Attempt a whole path, or with a `step` a guided cell.

    A relay that is turned down suggests as much as any other.
    """
    assert problem.network_jamming is not None, "check_scheme refuses this problem"
    kind = path_kind(problem.perfect_csi)
    network = reduce_network(left.channels, scenario, problem.network_jamming)
    solved = turned_down(network, _enough_gain(headroom, left)) if headroom else network
    paths = kind(solved, kind.PACES[pace], None if step is None else _guided_caps(scenario, step, left))
    ends = paths.ends
    return Attempt(network, paths.weights(), ends.error, ends.ratio, ends.cap, map(solved.design, paths.designs()))


def _enough_gain(headroom: float, left: _Open) -> Array:
    return headroom * np.maximum(left.sinr_bob, 0.01)


def _has_power_to_spare(scenario: Scenario, headroom: float, left: _Open) -> Array:
    return sure_gain(left.channels, scenario) > 2 * _enough_gain(headroom, left)


def _guided_caps(scenario: Scenario, step: int, left: _Open) -> Array:
    """Return the caps c of the next cells. One over Bob's best s leaves no rate."""
    # With no rate, the place of most room only halves with each cell, and the proof lies far under it.
    caps = left.caps * np.where((left.rate == 0) & (step % 2 == 1), _DIVE, 1)
    caps *= 1 + _SIDESTEP * step  # where rounding spoiled a cell's duals, the next one there rounds differently
    return np.minimum(np.maximum(caps, _LOWEST_CAP), sure_gain(left.channels, scenario))


def _over(whole: Limit, rows: Array, part: Limit) -> Limit:
    """Return a copy of `whole` with these rows from `part`."""
    merged = Limit(*(array.copy() for array in whole))
    for array, values in zip(merged, part, strict=True):
        array[rows] = values
    return merged
