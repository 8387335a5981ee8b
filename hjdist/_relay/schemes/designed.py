"""A scheme's designs for a batch of draws, scored, with what became of each solve."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hjdist._campaign.experiment import OK
from hjdist._relay.schemes.ceiling import Proof
from hjdist._relay.system.arrays import text_column
from hjdist._relay.system.channels import Channels
from hjdist._relay.system.design import Design, replace_designs, silent_design
from hjdist._relay.system.score import Score, secrecy_rate
from hjdist._util.arrays import Array

NUMBERS = ("rate", "rate_ceiling", "open_gap", "bound", "gamma_b", "gamma_e", "sinr_bob", "sinr_eve")


@dataclass(eq=False)
class Designed:
    """A batch's designs, scores and statuses. Every array is (draws,), and a failed draw has NaN, never 0."""

    design: Design
    gamma_b: Array  # the scheme's own optimisation: H(γ̄e)
    gamma_e: Array  # and γ̄e
    bound: Array
    rate: Array  # the scorer's
    rate_ceiling: Array  # no design's rate is higher; NaN but for the two optima
    open_gap: Array  # rate_ceiling − rate where that is too wide to certify the design, and else 0
    sinr_bob: Array
    sinr_eve: Array
    status: Array  # text, like the next two
    detail: Array
    solver: Array
    solves: Array  # SDP cells and whole paths tried
    failed_solves: Array
    proofs: tuple[Proof, ...] = field(default=(), kw_only=True)  # of the ceilings; they go with the whole batch

    def __getitem__(self, draws: Array) -> "Designed":
        return Designed(self.design[draws], *(values[draws] for values in self.columns().values()))

    @property
    def solved(self) -> Array:
        return ~np.isnan(self.rate)

    def fail(self, draws: Array | int, status: str, detail: str) -> None:
        self.status[draws], self.detail[draws] = status, detail
        for name in NUMBERS:
            getattr(self, name)[draws] = np.nan

    def columns(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if name not in ("design", "proofs")}


def scored(design: Design, score: Score, gamma_b: Array, gamma_e: Array, solver: str) -> Designed:
    count = len(gamma_b)
    return Designed(
        design,
        gamma_b.astype(float),
        gamma_e.astype(float),
        secrecy_rate(gamma_b, gamma_e),
        score.rate,
        np.full(count, np.nan),
        np.full(count, np.nan),
        score.sinr_bob,
        score.sinr_eve,
        text_column(OK, count),
        text_column("", count),
        text_column(solver, count),
        np.zeros(count, np.int32),
        np.zeros(count, np.int32),
    )


def silence(channels: Channels, gamma_b: Array, gamma_e: Array, solver: str = "") -> Designed:
    """Return the result of sending nothing, which needs no scorer."""
    rate, bob, eve, power, overdraft = np.zeros((5, len(channels)))
    score = Score(rate, bob, eve, power, np.zeros((len(channels), channels.helpers)), overdraft)
    return scored(silent_design(channels), score, gamma_b, gamma_e, solver)


def shortfall(designed: Designed) -> Array:
    """Return how far each design lies under its bound in bit/s/Hz, also where both are negative."""
    promised = np.log1p(designed.gamma_b) - np.log1p(designed.gamma_e)
    return (promised - np.log1p(designed.sinr_bob) + np.log1p(designed.sinr_eve)) / (2 * np.log(2))


def replace_draws(whole: Designed, draws: Array | Sequence[int], part: Designed) -> Designed:
    """Return `whole`, with these draws taken from `part`."""
    columns = {name: values.copy() for name, values in whole.columns().items()}
    for name, values in columns.items():
        values[draws] = getattr(part, name)
    return Designed(replace_designs(whole.design, draws, part.design), *columns.values())


def keep_better(whole: Designed, draws: Array, part: Designed) -> Designed:
    """Return `whole`, with those of these draws taken from `part` whose rate is higher there. The solves add up."""
    counts = whole.solves.copy(), whole.failed_solves.copy()
    counts[0][draws] += part.solves
    counts[1][draws] += part.failed_solves
    better = np.flatnonzero((part.rate > whole.rate[draws]) | ~whole.solved[draws])
    merged = replace_draws(whole, draws[better], part[better]) if len(better) else whole
    return dataclasses.replace(
        merged, rate_ceiling=whole.rate_ceiling, proofs=whole.proofs, solves=counts[0], failed_solves=counts[1]
    )
