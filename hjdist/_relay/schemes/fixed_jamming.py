"""Jamming that is fixed in advance and misses Bob, so that only the relay is left to optimise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.plane_reduction import Jamming, Reduction, helper_jamming
from hjdist._util.arrays import Array


class FixedJamming(NamedTuple):
    """One rule for Qk, in the forms that the methods need."""

    at_eve: Callable[[Reduction], Array]  # the jamming q in units of Eve's noise, (draws,)
    beams: Callable[[Reduction], Jamming]
    # For `method: full`: Qk in units of its budget, from orthonormal columns that miss Bob and Eve's channel (N,).
    covariance: Callable[[Array, Array], Array]


def _zero_forcing_at_eve(reduction: Reduction) -> Array:
    return (reduction.helpers.eve_across**2).sum(-1)


def _zero_forcing_beams(reduction: Reduction) -> Jamming:
    shape = (*reduction.helpers.budget.shape, 1)
    return helper_jamming(reduction, np.zeros(shape), np.ones(shape))


def _zero_forcing_covariance(free: Array, eve: Array) -> Array:
    towards_eve = free @ free.T @ eve
    length = np.linalg.norm(towards_eve)
    beam = towards_eve / length if length else free[:, 0]
    return np.outer(beam, beam.conj())


def _isotropic_at_eve(reduction: Reduction) -> Array:
    return (reduction.helpers.eve_across**2 / _free_dimensions(reduction)).sum(-1)


def _isotropic_beams(reduction: Reduction) -> Jamming:
    """Return an even floor, with a beam of negative power that carves out Bob's direction."""
    floor = reduction.helpers.budget / _free_dimensions(reduction)
    shape = (*floor.shape, 1)
    return Jamming(reduction.helpers.lift(np.ones(shape), np.zeros(shape)), -floor[..., None], floor)


def _isotropic_covariance(free: Array, eve: Array) -> Array:
    return free @ free.T / free.shape[1]


def _free_dimensions(reduction: Reduction) -> Array:
    reaches_bob = reduction.helpers.inverse_bob > 0
    return np.where(reaches_bob, reduction.helper_antennas - 1, reduction.helper_antennas)


def _silence_at_eve(reduction: Reduction) -> Array:
    return np.zeros(len(reduction.rho))


def _silence_beams(reduction: Reduction) -> Jamming:
    no_beams = np.zeros((*reduction.helpers.budget.shape, 0))
    return helper_jamming(reduction, no_beams, no_beams)


def _silence_covariance(free: Array, eve: Array) -> Array:
    return np.zeros((len(eve), len(eve)))


def unheard_by_bob(reduction: Reduction) -> Jamming:
    """Break the tie at γ̄e = 0, where every Qk that misses Bob is optimal: take the one that jams Eve most.

    That is zero-forcing at full power, and silence for a helper whose channel to Bob is uncertain.
    """
    is_sure = (reduction.helpers.bob_radius == 0).astype(float)[..., None]
    return helper_jamming(reduction, np.zeros(is_sure.shape), is_sure)


# All power on the part of Eve's channel that lies across Bob's.
ZERO_FORCING = FixedJamming(_zero_forcing_at_eve, _zero_forcing_beams, _zero_forcing_covariance)
# The power spread evenly over all that lies across Bob's channel.
ISOTROPIC = FixedJamming(_isotropic_at_eve, _isotropic_beams, _isotropic_covariance)
SILENCE = FixedJamming(_silence_at_eve, _silence_beams, _silence_covariance)
