"""This module goes from a batch's planes to the rows of its robust programs, and from their answers back to designs.

A symmetric 2×2 matrix is its entries (11, 12, 22) along the last axis.
"""

from collections.abc import Callable

import numpy as np

from hjdist._relay.schemes.planes import Planes, Reduction, eve_direction, helper_jamming, plane_design
from hjdist._relay.schemes.rank_one import main_axis, main_part, part_along, plane_beams
from hjdist._relay.schemes.reduced.robust_programs import BEAM, LEAK_ROW, NOISE, PER_HELPER, SIGNAL_ROW, Plane
from hjdist._relay.system.design import Design
from hjdist._util.arrays import Array

Cut = Callable[[Array, Array], Array]  # from matrices and the worst channels to one beam each
CUTS = part_along, main_part

# It stands in for a helper that is of no use, so that all draws' programs have the same shape.
IDLE_HELPER = Plane(bob=1.0, eve=0.0, bob_radius=0.0, eve_radius=0.0, cosine=1.0, sine=0.0)


def plane_rows(reduction: Reduction, *, jamming: bool = True) -> Array:
    """Return a Plane in each row, (draws, 1 + K, 6), or the relay's alone without `jamming`."""
    if not jamming:
        return _rows_of(reduction.relay)
    helpers = _rows_of(reduction.helpers)
    helpers[~_is_useful(reduction.helpers)] = IDLE_HELPER
    return np.concatenate([_rows_of(reduction.relay), helpers], axis=1)


def relay_beam(rows: Array, sent: Array, duals: Array, widen: float, cut: Cut) -> Array:
    """Return x in the plane, (draws, 2), from the unknowns over τ.

    Bob's signal is bounded over `widen` times his ball.
    """
    relay = Plane(*rows[:, 0].T)
    worst = _worst_direction(duals[:, SIGNAL_ROW], relay.bob, widen * relay.bob_radius)
    # A is held across and along g0.
    beam = cut(_as_matrices(sent[:, BEAM : BEAM + 3]), _turned(worst, relay.sine, relay.cosine))
    return _turned(beam, relay.sine, -relay.cosine)


def relay_noise(rows: Array, sent: Array, duals: Array, widen: float, cut: Cut, antennas: int) -> Array:
    """Return the beams of S, (draws, R, 2). Two antennas leave the relay only one."""
    noise = sent[:, NOISE : NOISE + 3]
    relay = Plane(*rows[:, 0].T)
    if antennas > 2:
        return plane_beams(noise)
    worst = _worst_direction(duals[:, LEAK_ROW], relay.eve, widen * relay.eve_radius)
    return cut(_as_matrices(noise), _turned(worst, relay.cosine, relay.sine))[:, None]


def design_of(reduction: Reduction, beam: Array, noise: Array, sent: Array, helpers: int) -> Design:
    """Return the design with these beams of the relay, and the Qk in `sent` of the first `helpers` helpers."""
    planes = reduction.helpers
    covariances = np.zeros((*planes.bob.shape, 3))
    covariances[:, :helpers] = sent[:, np.add.outer(PER_HELPER * np.arange(helpers), np.arange(3))]
    # Dropping an axis that a plane lacks before the split keeps the beams orthogonal.
    first = _is_useful(planes) & (planes.inverse_bob != 0)
    second = _is_useful(planes) & (planes.turn != 0)
    beams = plane_beams(covariances * np.stack([first, first & second, second], -1))
    relay = np.concatenate([beam[:, None], noise], axis=1)
    return plane_design(
        reduction, relay[..., 0], relay[..., 1], helper_jamming(reduction, beams[..., 0], beams[..., 1])
    )


def _as_matrices(entries: Array) -> Array:
    return entries[:, [[0, 1], [1, 2]]]


def _is_useful(helpers: Planes) -> Array:
    """A helper is of no use if Eve's ball covers the origin, or if it has no power."""
    return eve_direction(helpers)[0] > helpers.eve_radius


def _rows_of(planes: Planes) -> Array:
    length, cosine, sine = eve_direction(planes)
    return np.stack([planes.bob, length, planes.bob_radius, planes.eve_radius, cosine, sine], axis=-1)


def _turned(vectors: Array, cosine: Array, sine: Array) -> Array:
    first, second = vectors.T
    return np.stack([cosine * first - sine * second, sine * first + cosine * second], -1)


def _worst_direction(duals: Array, length: Array, radius: Array) -> Array:
    """Return the main direction of the channels that a ball's dual block puts weight on, in that block's frame."""
    z00, z10, z11, z20, z21, z22 = duals.T
    along = radius**2 * z00 + 2 * radius * length * z20 + length**2 * z22
    return np.stack(main_axis(along, radius * (radius * z10 + length * z21), radius**2 * z11)[1:], -1)
