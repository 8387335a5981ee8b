"""Check a scheme against a scenario before any solve: what it cannot do, and where double precision falls short."""

import math
import sys
from collections.abc import Iterable

import numpy as np

from hjdist._relay.schemes.catalogue import MOST_ANTENNAS_AT_ORDER_N, Scheme
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.outage import check_tables
from hjdist._relay.schemes.problem import (
    OutageProblem,
    SdpProblem,
)
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import Channels, harvested_power, squared_radius, with_errors, without_errors
from hjdist._relay.system.design import received_power
from hjdist._relay.system.scenario import Scenario, antennas_at_helper, is_network
from hjdist._relay.system.score import check_worst_case
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

_HARMLESS_LEAK = 1e-4  # of a receiver's noise, which moves a rate by about as many bit/s/Hz
# Qk holds powers, so its rounding leaks in proportion. W holds amplitudes, so its rounding leaks as the square.
_DEEPEST_IN_Q = _HARMLESS_LEAK / sys.float_info.epsilon
_DEEPEST_IN_W = _HARMLESS_LEAK / sys.float_info.epsilon**2
_MOST_COST = 3e9  # multiplications in one iteration, which makes a design take about a minute
_MOST_FULL_ANTENNAS = 16
_MOST_JAMMING_BYTES = 2**31


def check_size(scenario: Scenario) -> None:
    """Refuse so many helpers with so many antennas that no machine could work with their designs."""
    antennas = antennas_at_helper(scenario)
    if (size := 16 * scenario.helpers * antennas**2) > _MOST_JAMMING_BYTES:
        name = "antennas" if scenario.helper_antennas is None else "helper_antennas"
        raise HjdistError(
            f"with 'helpers' at {scenario.helpers:,} and '{name}' at {antennas:,}, the matrices Qk of one design take "
            f"{size / 2**30:.3g} GiB, and the limit is {_MOST_JAMMING_BYTES // 2**30}. Lower 'helpers' to "
            f"{_MOST_JAMMING_BYTES // (16 * antennas**2):,}, or give the helpers fewer 'helper_antennas'."
        )


def check_scheme(scheme: Scheme, scenario: Scenario, options: Options) -> None:
    """Refuse a scheme that cannot be solved in this scenario with these options."""
    at_helper = "antennas" if scenario.helper_antennas is None else "helper_antennas"
    sizes = {"antennas": scenario.antennas, at_helper: antennas_at_helper(scenario)}
    for name, least in (("antennas", scheme.min_antennas), (at_helper, scheme.min_helper_antennas)):
        if sizes[name] < least:
            raise HjdistError(
                f"the scheme '{scheme.name}' needs at least {least} antennas, but '{name}' is {sizes[name]}. "
                "Add antennas, or leave the scheme out."
            )
    if scheme.robust:
        check_worst_case(scenario, f"the scheme '{scheme.name}'")
    if (problem := scheme.searched) is None:
        return
    if isinstance(scheme.problem, OutageProblem):
        check_tables(scenario, options.outage_target)
    if is_network(scenario):
        check_network(scheme.name, problem, scenario, options)
        return
    if isinstance(scheme.problem, OutageProblem) and options.method == "full":
        problem = scheme.problem.trusting  # the larger of the two
    for name, most in (("antennas", problem.full_antennas), (at_helper, MOST_ANTENNAS_AT_ORDER_N)):
        if options.method == "full" and sizes[name] > most:
            raise HjdistError(
                f"'method: full' takes at most {most} antennas for '{scheme.name}', "
                f"but '{name}' is {sizes[name]}. 'method: reduced' gives the same values at any size."
            )
    if options.method == "closed-form" and problem.closed_form is None:
        raise HjdistError(f"the scheme '{scheme.name}' has no closed form. Set 'method' to auto, reduced or full.")
    if options.solver == "builtin" and problem.perfect_csi and options.method != "full":
        raise HjdistError(f"'solver: builtin' solves only the robust SDPs, not '{scheme.name}'. Use 'solver: auto'.")


def check_network(name: str, problem: SdpProblem, scenario: Scenario, options: Options) -> None:
    """Refuse a scheme, method or size that a scenario with several Eves or an array cannot have."""
    setting = "eve_antennas" if scenario.eve_antennas > 1 else "eves"
    size = f"'{setting}' is {getattr(scenario, setting)}"
    if problem.network_jamming is None:
        other = "optimal" if problem.perfect_csi else "robust-exact"
        raise HjdistError(
            f"the paper defines the scheme '{name}' only for one Eve with one antenna, but {size}. Use '{other}'."
        )
    if options.method == "closed-form":
        raise HjdistError(f"'method: closed-form' is for one Eve with one antenna, but {size}. Use 'method: auto'.")
    if options.method == "full" and max(scenario.antennas, antennas_at_helper(scenario)) > _MOST_FULL_ANTENNAS:
        raise HjdistError(
            f"'method: full' takes at most {_MOST_FULL_ANTENNAS} 'antennas' and 'helper_antennas' where {size}. "
            "'method: reduced' gives the same values."
        )
    if (work := _iteration_cost(problem, scenario)) > _MOST_COST:
        raise HjdistError(
            f"this network is about {work / _MOST_COST:.2g} times too large for the scheme '{name}'. "
            "Lower 'helpers', 'helper_antennas', 'antennas', 'eves' or 'eve_antennas'."
        )


def is_quick(problem: SdpProblem, scenario: Scenario) -> bool:
    """Say whether a path of the networks' solver takes no more than about a second."""
    return _iteration_cost(problem, scenario) <= _MOST_COST / 60


def _iteration_cost(problem: SdpProblem, scenario: Scenario) -> float:
    """Estimate the multiplications of one iteration: forming the Schur complement, factorising it, and scaling."""
    eves, antennas = scenario.eves, scenario.eve_antennas
    relay, helper = (min(size, 1 + eves * antennas) for size in (scenario.antennas, antennas_at_helper(scenario)))
    helpers = scenario.helpers if problem.network_jamming in ("optimal", "zero-forcing") else 0
    if not problem.perfect_csi:
        shared = helpers * (1 + eves) + 2 * relay**2
        forming = (1 + eves) * (helpers * helper**6 + 4 * relay**6 + relay**2 * helpers**2) / 2
        return forming + shared**2 * (shared + helpers * (helper**2 + eves)) / 6
    if scenario.eves_collude:
        eves, antennas = 1, eves * antennas
    unknowns = helpers * helper**2 + (relay + 1) ** 2
    return eves * (antennas + 1) ** 2 * (unknowns**2 / 2 + 100 * antennas) + unknowns**3 / 6 + relay**6 / 2


def deep_null_warning(schemes: Iterable[Scheme], channels: Channels, scenario: Scenario) -> str | None:
    """Return a warning if rounding W and Qk to double precision may change a rate by over 1e-4 bit/s/Hz, or None."""
    if channels.antennas == channels.helper_antennas == 1:
        return None  # one antenna steers no null
    if _is_plainly_shallow(channels, scenario):
        return None
    too_deep = []
    for scheme in schemes:
        judged_on = with_errors(channels, scenario) if scheme.robust else without_errors(channels)
        in_q, in_w = _depths(judged_on, scenario)
        if scheme.jams and channels.helper_antennas > 1 and in_q > _DEEPEST_IN_Q:
            too_deep.append((in_q, _DEEPEST_IN_Q))
        if channels.antennas > 1 and in_w > _DEEPEST_IN_W:
            too_deep.append((in_w, _DEEPEST_IN_W))
    if not too_deep:
        return None
    needed, held = (10 * math.log10(depth) for depth in max(too_deep, key=lambda pair: pair[0] / pair[1]))
    return (
        f"these channels call for a null {needed:.0f} dB deep, and double precision holds about {held:.0f} dB. "
        "The matrices W and Q may score less than the rates reported, and some draws may fail. "
        "Check that the channels include their path loss, or raise 'noise_dbm'."
    )


def _is_plainly_shallow(channels: Channels, scenario: Scenario) -> bool:
    """Say whether each link's largest entry already shows that no null is too deep.

    No harvester gives out more than it takes in.
    """

    def gain(link: str) -> float:
        parts = getattr(channels, link).view(float)
        if not parts.size:
            return 0.0
        largest = max(parts.item(parts.argmax()), -parts.item(parts.argmin()))
        return parts.shape[-1] * largest * largest

    harvest = channels.helpers * scenario.ps_watts * gain("alice_helper")
    in_w = [1 + scenario.ps_watts * gain("alice_relay") / scenario.noise_watts("relay")]
    in_w += [scenario.pr_watts * gain(f"relay_{who}") / scenario.noise_watts(who) for who in ("bob", "eve")]
    return harvest * gain("helper_bob") / scenario.noise_watts("bob") <= _DEEPEST_IN_Q and max(in_w) <= _DEEPEST_IN_W


def _depths(channels: Channels, scenario: Scenario) -> tuple[float, float]:
    """Return the deepest null of any draw in the helpers' Qk, and in the relay's W, as ratios of powers."""

    def depth(link: str, power: Array | float) -> Array:
        """Return what the receiver would hear without a null, over its noise and what the error lets through."""
        floor = scenario.noise_watts(link.partition("_")[2]) + power * squared_radius(channels, link)
        return power * squared_norm(getattr(channels, link)) / floor

    in_q = depth("helper_bob", harvested_power(channels, scenario)).sum(-1)
    # The relay's noise beams must also null Alice's signal, which is 1/ν times as strong as the noise they forward.
    from_alice = 1 / received_power(channels, scenario)[2]
    in_w = [from_alice, *(depth(link, scenario.pr_watts) for link in ("relay_bob", "relay_eve"))]
    return float(np.max(in_q, initial=0)), float(max(np.max(each, initial=0) for each in in_w))
