"""`robust-exact` designs with their ceilings. Each step takes only the draws whose gap is still open."""

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.experiment import OK
from hjdist._radio.model.channels import Channels
from hjdist._radio.model.design import within_budgets
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import score_design, secrecy_rate, sinr_of
from hjdist._radio.schemes.batch import SdpBatch
from hjdist._radio.schemes.ceiling import allowed_gap, ceiling_without_eve, is_open, robust_ceiling, robust_limit
from hjdist._radio.schemes.designed import Designed, keep_better, scored, silence
from hjdist._radio.schemes.planes import reduce_channels
from hjdist._radio.schemes.problem import CellValues, Recovery, SdpProblem
from hjdist._radio.schemes.reduced.one_path import CAREFUL, QUICK, Ends, Pace, follow_paths
from hjdist._radio.schemes.reduced.robust import ReducedRobustBatch
from hjdist._radio.schemes.reduced.robust_designs import CUTS, Cut, design_of, plane_rows, relay_beam, relay_noise
from hjdist._radio.schemes.reduced.robust_programs import SIGNAL_ROW, ball_duals
from hjdist._radio.schemes.search import Cell, Outcome, best_cell

PACES = QUICK, CAREFUL
_GUIDED_CELLS = 12  # after these, the plain search takes over
_LOWEST_CAP = 1e-10  # a cell needs an interior, and under this cap Eve's rate is far within the allowed gap
_DIVE = 1e-3
_CELL_ERROR = 1e-7  # relative, of a guided cell's duals


def certified_designs(problem: SdpProblem, channels: Channels, scenario: Scenario) -> Designed:
    work = _Work(channels, scenario)
    # A link so weak that even silence is within the allowed gap still gets its first path.
    draws = np.flatnonzero(work.designed.rate_ceiling > 0)
    for pace in PACES:
        if len(draws):
            work.follow_paths(draws, pace)
            draws = work.open_draws()
    if len(draws):
        work.search(draws, SdpBatch(problem, "reduced", "builtin", channels[draws], scenario))
    return work.designed


class _Work:
    """The best design and the lowest ceiling so far. They start from silence, and from Bob's rate with no Eve."""

    def __init__(self, channels: Channels, scenario: Scenario) -> None:
        self._channels, self._scenario = channels, scenario
        self._reduction = reduce_channels(channels, scenario)
        self._rows = plane_rows(self._reduction)
        self._limits = np.zeros((0, 6, len(channels)))  # all that the open draws have
        self._caps = np.zeros(len(channels))  # where each ceiling leaves most room
        self.designed = silence(channels, np.zeros(len(channels)), np.zeros(len(channels)), "builtin")
        self.designed.rate_ceiling = ceiling_without_eve(self._reduction)

    def open_draws(self) -> Array:
        return np.flatnonzero(is_open(self.designed.rate, self.designed.rate_ceiling, perfect_csi=False))

    def follow_paths(self, draws: Array, pace: Pace) -> None:
        reduction = self._reduction[draws]
        ends = follow_paths(self._rows[draws], reduction.antennas, reduction.nu, pace)
        self.designed.solves[draws] += 1
        self._lower_ceilings(draws, ends.duals, 2 * ends.error)
        promised = secrecy_rate(*(sinr_of(level, reduction.rho, reduction.nu) for level in (ends.ratio, ends.cap)))
        rows = np.flatnonzero(promised > 0)
        for cut in CUTS:
            # Recovery cannot help where the design has what the path promised, and the ceiling is what is loose.
            rate, is_still_open = self.designed.rate[draws], np.isin(draws, self.open_draws())
            wanted = is_still_open & (promised - rate > allowed_gap(rate, False) / 10)
            if len(rows := rows[(wanted | (rate == 0))[rows]]):
                self.designed = keep_better(self.designed, draws[rows], self._recover(draws[rows], ends, rows, cut))

    def search(self, draws: Array, batch: SdpBatch) -> None:
        """Solve the cell where the ceiling leaves most room, whose duals then lower it there, until none is left."""
        assert isinstance(batch.problems, ReducedRobustBatch)
        batch.problems.ratio_tolerance = _CELL_ERROR  # the duals do not take Newton's last step
        reduction, rows = self._reduction[draws], np.arange(len(draws))
        cells: list[list[Cell]] = [[] for _ in draws]
        reached = self.designed.rate[draws]
        most = (reduction.relay.bob - reduction.relay.bob_radius)[:, 0] ** 2  # a higher cap leaves no rate
        for step in range(_GUIDED_CELLS):
            # With no rate, the place of most room only halves with each cell, and the proof lies far under it.
            wanted = self._caps[draws] * np.where((reached == 0) & (step % 2 == 1), _DIVE, 1)
            ratios = np.minimum(np.maximum(wanted, _LOWEST_CAP), most)
            caps = sinr_of(ratios, reduction.rho, reduction.nu)[rows]
            solved = batch.problems.solve(rows, caps, searching=True)
            values = CellValues(solved.gamma_b, solved.slope, solved.solver, solved.detail)
            for row, cell in zip(rows, batch.as_cells(rows, caps, values), strict=True):
                cells[row].append(cell)
            solved.duals[:, SIGNAL_ROW] *= solved.ratio[:, None]  # a cell has Bob's ball times d
            self._lower_ceilings(draws[rows], solved.duals, _CELL_ERROR)
            reached[rows] = np.fmax(reached[rows], np.where(solved.detail == "", secrecy_rate(solved.gamma_b, caps), 0))
            # Half of the allowed gap is left for the recovery.
            rows = rows[(self.designed.rate_ceiling[draws] - reached > allowed_gap(reached, False) / 2)[rows]]
            if not len(rows):
                break
        found = batch.recover(
            Recovery("designs", tight=True), list(map(_outcome, cells)), allowed_gap(reached, False) / 4
        )
        self.designed = keep_better(self.designed, draws, found)

    def _lower_ceilings(self, draws: Array, duals: Array, margin: Array | float) -> None:
        reduction = self._reduction[draws]
        self._limits = np.concatenate([self._limits, np.full((1, *self._limits.shape[1:]), np.nan)])
        self._limits[-1][:, draws] = robust_limit(reduction, *ball_duals(duals, self._channels.helpers), margin)
        ceiling, self._caps[draws] = robust_ceiling(reduction, self._limits[..., draws])
        self.designed.rate_ceiling[draws] = np.fmin(self.designed.rate_ceiling[draws], ceiling)

    def _recover(self, draws: Array, ends: Ends, rows: Array, cut: Cut) -> Designed:
        reduction, channels, planes = self._reduction[draws], self._channels[draws], self._rows[draws]
        sent, duals = ends.sent[rows], ends.duals[rows]
        beam, noise = (
            relay_beam(planes, sent, duals, 1, cut),
            relay_noise(planes, sent, duals, 1, cut, channels.antennas),
        )
        design = design_of(reduction, beam, noise, sent, channels.helpers)
        design = within_budgets(design, reduction.helpers.budget, self._scenario)
        score = score_design(design, channels, self._scenario)
        return scored(design, score, score.sinr_bob, score.sinr_eve, "builtin")


def _outcome(cells: list[Cell]) -> Outcome:
    solved = [cell for cell in cells if cell.status == OK]
    return Outcome(best_cell(solved) if solved else cells[0], len(cells), len(cells) - len(solved))
