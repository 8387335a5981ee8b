"""From vectors in the transmitters' planes to a physical design."""

from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.arrays import ratio
from hjdist._radio.model.design import Design
from hjdist._radio.schemes.planes import Reduction


class Jamming(NamedTuple):
    """The helpers' half of a Design."""

    beams: Array
    powers: Array
    floor: Array


def helper_jamming(reduction: Reduction, first: Array, second: Array) -> Jamming:
    """Qk = Σ y yᵀ over orthogonal plane vectors y = (first, second), each (draws, K, J), in units of the budget."""
    share = first**2 + second**2
    inverse = ratio(1, np.sqrt(share))
    budget = reduction.helpers.budget
    beams = reduction.helpers.lift(first * inverse, second * inverse)
    return Jamming(beams, share * budget[..., None], np.zeros(budget.shape))


def fixed_jamming_at_eve(problem: str, reduction: Reduction) -> Array:
    """The jamming q (draws,) of the schemes that send none towards Bob, in units of Eve's noise."""
    if problem == "no-jamming":
        return np.zeros(len(reduction.rho))
    gain = reduction.helpers.eve_across**2
    return (gain if problem == "zero-forcing" else gain / _free_dimensions(reduction)).sum(-1)


def fixed_jamming(problem: str, reduction: Reduction) -> Jamming:
    """Those schemes' Qk: all power at Eve's part across Bob, spread evenly across Bob, or none."""
    budget = reduction.helpers.budget
    ones = np.ones((*budget.shape, 0 if problem == "no-jamming" else 1))
    if problem != "isotropic":
        return helper_jamming(reduction, 0 * ones, ones)
    floor = budget / _free_dimensions(reduction)
    return Jamming(reduction.helpers.lift(ones, 0 * ones), -floor[..., None], floor)


def assemble(reduction: Reduction, first: Array, second: Array, jamming: Jamming) -> Design:
    """The design whose relay sends x and then each noise beam, given as plane coordinates (draws, 1 + R)."""
    scale = np.sqrt(reduction.relay.budget)
    count = reduction.antennas  # the relay can build at most N − 1 noise beams
    beams = reduction.relay.lift((first * scale)[:, None, :count], (second * scale)[:, None, :count])[:, 0]
    return Design(beams[:, 0], beams[:, 1:], *jamming)


def _free_dimensions(reduction: Reduction) -> Array:
    return reduction.antennas - (reduction.helpers.inverse_bob > 0)
