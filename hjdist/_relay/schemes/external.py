"""Scoring (W, Q) that we did not make. Whatever is wrong with one draw's design becomes that draw's failure."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjdist._relay.schemes.designed import Designed, scored
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import LINKS, Channels, harvested_power, without_errors
from hjdist._relay.system.design import from_matrices, within_budgets
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import score_design
from hjdist._usercode.user_metrics import Returned
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

ROUNDING = 1e-6  # a smaller relative violation is not worth a word
# A general solver at its default accuracy leaves violations up to this size. They are repaired and recorded.
REPAIRABLE = 0.01
HINT_DRAWS = 64


@dataclass(eq=False)
class Repaired(Designed):
    repair: Array  # the largest relative violation that was removed, (draws,)
    returned: Returned  # a user's own metrics

    def columns(self) -> dict[str, Array]:
        return {name: values for name, values in super().columns().items() if name != "returned"}

    def fail(self, draws: Array | int, status: str, detail: str) -> None:
        super().fail(draws, status, detail)
        self.repair[draws] = np.nan


def checked_matrices(relay: Any, jamming: Any, channels: Channels) -> tuple[Array, Array]:
    """W and Q as complex arrays of the shapes that these channels need."""
    draws, helpers, antennas = channels.alice_helper.shape
    shapes = (draws, channels.antennas, channels.antennas), (draws, helpers, antennas, antennas)
    try:
        arrays = np.array(relay, dtype=complex), np.array(jamming, dtype=complex)
    except (TypeError, ValueError) as error:
        raise HjdistError(f"W and Q must be arrays of numbers: {error}") from error
    names = "draws×N×N", "draws×K×N×N" if antennas == channels.antennas else "draws×K×Nh×Nh"
    for name, array, shape, axes in zip("WQ", arrays, shapes, names, strict=True):
        if array.shape != shape:
            raise HjdistError(f"{name} must have shape {shape}, which is {axes}, not {array.shape}.")
    return arrays


def score_matrices(
    relay: Any, jamming: Any, channels: Channels, scenario: Scenario, convention: str = "transpose"
) -> Repaired:
    """The score of each draw's W (draws, N, N) and Q (draws, K, Nh, Nh). It has no `bound`.

    Each Qk is projected on the covariances, and then whatever exceeds its budget is scaled down to it.
    """
    relay, jamming = checked_matrices(relay, jamming, channels)
    usable = (abs(relay) < 1e100).all((1, 2)) & (abs(jamming) < 1e100).all((1, 2, 3))
    relay[~usable], jamming[~usable] = 0, 0
    if convention == "hermitian":
        relay, jamming = _from_hermitian(relay, jamming, channels)
    hermitian = (jamming + jamming.conj().swapaxes(-1, -2)) / 2
    design = from_matrices(relay, hermitian, channels, scenario)

    budget = harvested_power(channels, scenario)
    # A solver never returns an exact zero, so with no budget the power that reaches the helper sets the scale.
    scale = np.maximum(np.where(budget > 0, budget, scenario.ps_watts * squared_norm(channels.alice_helper)), 1e-200)
    flaw = np.maximum(abs(jamming - hermitian).max((-1, -2)), -np.linalg.eigvalsh(hermitian)[..., 0])
    spent = np.trace(hermitian, axis1=-2, axis2=-1).real
    violations = [
        (
            ((spent - budget) / scale).max(-1, initial=0),
            "over-budget",
            "a helper spends more than it is sure to harvest (harvested_power)",
        ),
        (design.relay_power() / scenario.pr_watts - 1, "over-budget", "the relay spends more than Pr"),
        (
            (flaw / np.maximum(scale, abs(jamming).max((-1, -2)))).max(-1, initial=0),
            "invalid",
            "a Qk is not Hermitian and positive semidefinite",
        ),
    ]

    design = within_budgets(design, budget, scenario)
    score = score_design(design, channels, scenario)
    repair = np.max([sizes for sizes, _, _ in violations], axis=0)
    unchecked = scored(design, score, score.sinr_bob, score.sinr_eve, "")
    designed = Repaired(**vars(unchecked), repair=repair, returned=Returned(len(repair)))
    designed.bound[:] = np.nan
    designed.fail(~designed.solved, "invalid", "the design's score is not finite")
    for sizes, status, what in violations:
        for draw in np.flatnonzero(sizes > REPAIRABLE + ROUNDING).tolist():
            designed.fail(draw, status, f"{what}, by {percent(sizes[draw])}; up to {percent(REPAIRABLE)} is repaired")
    designed.fail(~usable, "invalid", "W or Q holds a NaN or an infinite entry")
    return designed


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g}%"


def _from_hermitian(relay: Array, jamming: Array, channels: Channels) -> tuple[Array, Array]:
    """The design that gives under vᵀW h0 and vᵀQk v* what this one gives under vᴴW h0 and vᴴQk v.

    It is W* D and Qk*, where the diagonal unitary D takes h0 to h0*. No power changes.
    """
    return relay.conj() * np.exp(-2j * np.angle(channels.alice_relay))[:, None, :], jamming.conj()


def convention_hint(designed: Designed, channels: Channels, scenario: Scenario, convention: str) -> str:
    """A sentence where the first draws' designs score far better under the other convention, and else nothing."""
    rows = np.flatnonzero(designed.solved[:HINT_DRAWS])
    if not len(rows):
        return ""
    exact = without_errors(channels[rows])
    second_hop = {link: getattr(exact, link).conj() for link in LINKS if not link.startswith("alice")}
    now, then = (
        score_design(designed.design[rows], each, scenario).rate.mean()
        for each in (exact, dataclasses.replace(exact, **second_hop))
    )
    # The fewer the draws, the more a poor design can gain by chance.
    if not then - now > max(now / 2, 2 / np.sqrt(len(rows))):
        return ""
    other, hears = ("hermitian", "h'*W") if convention == "transpose" else ("transpose", "h.'*W")
    return (
        f"these designs score {then:.2f} bit/s/Hz, not {now:.2f}, on the first draws if Bob hears {hears}. "
        f"If they were made for that, set 'own_convention' to {other}."
    )
