"""This says whether double precision can hold the nulls that a scheme's designs need."""

import math
import sys
from collections.abc import Iterable

import numpy as np

from hjdist._relay.schemes.catalogue import Scheme
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import Channels, harvested_power, squared_radius, with_errors, without_errors
from hjdist._relay.system.design import received_power
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array

_HARMLESS_LEAK = 1e-4  # of a receiver's noise, which moves a rate by about as many bit/s/Hz
# Qk holds powers, so its rounding leaks in proportion. W holds amplitudes, so its rounding leaks as the square.
_DEEPEST_IN_Q = _HARMLESS_LEAK / sys.float_info.epsilon
_DEEPEST_IN_W = _HARMLESS_LEAK / sys.float_info.epsilon**2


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
    """Return a quick bound on `_depths`, from each link's largest entry.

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
