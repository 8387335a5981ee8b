"""Scoring (W, Q) that we did not make. Whatever is wrong with one draw's design becomes that draw's failure."""

from typing import Any

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError
from hjdist._radio.model.channels import Channels, harvested_power
from hjdist._radio.model.design import from_matrices, within_budgets
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import score_design
from hjdist._radio.schemes.designed import Designed, scored

# A general solver or single precision leaves errors of this relative size. They are trimmed, not held against it.
ROUNDING = 1e-6


def checked_matrices(relay: Any, jamming: Any, channels: Channels) -> tuple[Array, Array]:
    """W and Q as complex arrays of the shapes that these channels need."""
    draws, helpers, antennas = channels.alice_helper.shape
    shapes = (draws, antennas, antennas), (draws, helpers, antennas, antennas)
    try:
        arrays = np.array(relay, dtype=complex), np.array(jamming, dtype=complex)
    except (TypeError, ValueError) as error:
        raise HjdistError(f"W and Q must be arrays of numbers: {error}") from error
    for name, array, shape, axes in zip("WQ", arrays, shapes, ("draws×N×N", "draws×K×N×N"), strict=True):
        if array.shape != shape:
            raise HjdistError(f"{name} must have shape {shape}, which is {axes}, not {array.shape}.")
    return arrays


def score_matrices(relay: Any, jamming: Any, channels: Channels, scenario: Scenario) -> Designed:
    """The score of each draw's W (draws, N, N) and Q (draws, K, N, N). It has no `bound`."""
    relay, jamming = checked_matrices(relay, jamming, channels)
    usable = (abs(relay) < 1e100).all((1, 2)) & (abs(jamming) < 1e100).all((1, 2, 3))
    relay[~usable], jamming[~usable] = 0, 0
    budget = harvested_power(channels, scenario)
    hermitian = (jamming + jamming.conj().swapaxes(-1, -2)) / 2
    flaw = np.maximum(abs(jamming - hermitian).max((-1, -2)), -np.linalg.eigvalsh(hermitian)[..., 0])
    not_covariance: Array = flaw > ROUNDING * np.maximum(budget, abs(jamming).max((-1, -2)))

    design = from_matrices(relay, hermitian, channels, scenario)
    relay_excess = design.relay_power() > (1 + ROUNDING) * scenario.pr_watts
    helper_excess = design.helper_power() > (1 + ROUNDING) * budget
    design = within_budgets(design, budget, scenario)
    score = score_design(design, channels, scenario)
    designed = scored(design, score, score.sinr_bob, score.sinr_eve, "")
    designed.bound[:] = np.nan
    designed.fail(~designed.solved, "invalid", "the design's score is not finite")
    designed.fail(
        np.flatnonzero(helper_excess.any(-1)),
        "over-budget",
        "a helper spends more than it is sure to harvest (harvested_power)",
    )
    designed.fail(relay_excess, "over-budget", "the relay spends more than Pr")
    designed.fail(np.flatnonzero(not_covariance.any(-1)), "invalid", "a Qk is not Hermitian and positive semidefinite")
    designed.fail(~usable, "invalid", "W or Q holds a NaN or an infinite entry")
    return designed
