"""Attempt a `robust-exact` design for one Eve, by a whole path or by a cell, and read its proof from the duals."""

from collections.abc import Iterator

import numpy as np

from hjdist._relay.schemes.ceiling import Errors, Weights
from hjdist._relay.schemes.path_following import IpmOptions
from hjdist._relay.schemes.plane_reduction import Reduction, eve_direction, reduce_channels
from hjdist._relay.schemes.problem import Attempt
from hjdist._relay.schemes.reduced.path import follow_plane_paths
from hjdist._relay.schemes.reduced.robust import (
    CUTS,
    ReducedRobustBatch,
    design_of,
    plane_rows,
    relay_beam,
    relay_noise,
)
from hjdist._relay.schemes.reduced.robust_programs import EXACT, SIGNAL_ROW, ball_duals
from hjdist._relay.schemes.span_reduction import network_of_planes
from hjdist._relay.system.arrays import quotient
from hjdist._relay.system.channels import Channels
from hjdist._relay.system.design import Design
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import sinr_of
from hjdist._util.arrays import Array

QUICK = IpmOptions(3e-7, 50, 100.0, 0.6, max_level_step=3.0, corrector_weight=2.0, damping=0.3)
CAREFUL = IpmOptions(
    1e-8, 70, 100.0, 0.03, max_level_step=1.5, infeasibility_weight=0.3, corrector_weight=1.0, damping=0.3
)
PRESETS = QUICK, CAREFUL
_CELL_ERROR = 5e-8  # relative, of a cell's duals
_CELL_DESIGNS = 4  # both cuts of the cell's own answer, and of one more


def path(channels: Channels, scenario: Scenario, options: IpmOptions) -> Attempt:
    reduction = reduce_channels(channels, scenario)
    rows = plane_rows(reduction)
    sent, duals, ratio, cap, _, error = follow_plane_paths(rows, reduction.antennas, reduction.nu, options)

    def designs() -> Iterator[Design]:
        for cut in CUTS:
            beam = relay_beam(rows, sent, duals, 1, cut)
            noise = relay_noise(rows, sent, duals, 1, cut, channels.antennas)
            yield design_of(reduction, beam, noise, sent, channels.helpers)

    return Attempt(network_of_planes(reduction), _weights(reduction, duals), error, ratio, cap, designs())


class PlaneCells:
    """The cells of some draws. Each is warm-started from its draw's earlier ones."""

    def __init__(self, channels: Channels, scenario: Scenario) -> None:
        self._reduction = reduce_channels(channels, scenario)
        self._batch = ReducedRobustBatch(EXACT, self._reduction, "builtin")
        self._batch.ratio_tolerance = 2 * _CELL_ERROR  # the duals do not take Newton's last step

    def at(self, draws: Array, caps: Array) -> Attempt:
        """Solve these draws' cells at these caps on Eve's s."""
        reduction = self._reduction[draws]
        gamma_e = sinr_of(caps, reduction.rho, reduction.nu)
        solved = self._batch.solve(draws, gamma_e, searching=True)
        duals = solved.duals.copy()
        duals[:, SIGNAL_ROW] *= solved.ratio[:, None]  # a cell has Bob's ball times d
        weights = _weights(reduction, duals)

        designs = (self._batch.designs_from(draws, solved, attempt)[0] for attempt in range(_CELL_DESIGNS))
        return Attempt(network_of_planes(reduction), weights, _CELL_ERROR, solved.ratio, caps, designs)


def _weights(reduction: Reduction, duals: Array) -> Weights:
    """Return the proof's weights. The price μ is the corner of the relay's dual block at Eve over that at Bob."""
    at_bob, at_eve = ball_duals(duals, reduction.helpers.bob.shape[1])
    with np.errstate(all="ignore"):
        price = np.clip(at_eve[:, 0, 5] / at_bob[:, 0, 5], 0, 1)
        bob = _plane_errors(at_bob)
        eve = _plane_errors(at_eve)
    # Eve's blocks are in the frame whose first axis is her channel.
    _, cosine, sine = np.concatenate([eve_direction(reduction.relay), eve_direction(reduction.helpers)], axis=-1)
    eve = (eve @ np.stack([cosine, sine, -sine, cosine], -1).reshape(*sine.shape, 2, 2))[:, :, None]
    return Weights(np.sqrt(price)[:, None, None, None], Errors(bob[:, :1], eve[:, :1]), Errors(bob[:, 1:], eve[:, 1:]))


def _plane_errors(duals: Array) -> Array:
    """Return the rows (..., 3, 2) of an `Errors`. A ball's dual block is a multiple of E[(Δ/r, 1)(Δ/r, 1)ᵀ]."""
    m11, m12, m22, first, second = np.clip(np.nan_to_num(np.moveaxis(duals[..., :5] / duals[..., 5:], -1, 0)), -2, 2)
    along = np.sqrt(np.maximum(m11 - first**2, 0))
    spread = np.sqrt(np.maximum(m22 - second**2, 0))
    shared = np.clip(quotient(m12 - first * second, along), -spread, spread)
    across = np.sqrt(spread**2 - shared**2)
    return np.stack([first, second, along, shared, 0 * across, across], -1).reshape(*first.shape, 3, 2)
