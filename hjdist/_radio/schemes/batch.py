"""Designs through an SDP for each cap: its cells, and recovery checked by the scorer."""

from collections.abc import Iterator, Sequence

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.experiment import OK
from hjdist._radio.model.arrays import squared_norm
from hjdist._radio.model.channels import Channels, harvested_power, squared_radius
from hjdist._radio.model.design import Design, join_designs, received_power, silent_design, within_budgets
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import score_design, sinr_of
from hjdist._radio.schemes.designed import Designed, replace_draws, scored, shortfall
from hjdist._radio.schemes.jamming import unheard_by_bob
from hjdist._radio.schemes.planes import reduce_channels
from hjdist._radio.schemes.problem import DrawProblem, Recovery, SdpProblem
from hjdist._radio.schemes.search import Cell, Outcome, failed_cell, tolerance_at
from hjdist._radio.solvers.attempts import SolveFailed


class SdpBatch:
    """One problem, in one method's form, for each draw of a batch."""

    def __init__(self, problem: SdpProblem, method: str, solver: str, channels: Channels, scenario: Scenario) -> None:
        self._declared, self._solver, self._channels, self._scenario = problem, solver, channels, scenario
        self._reduced = None if method == "full" else problem.reduced(reduce_channels(channels, scenario), solver)
        self._ceilings = _sinr_ceilings(channels, scenario).tolist()

    def problem(self, draw: int) -> DrawProblem:
        if self._reduced is not None:
            return self._reduced[draw]
        from hjdist._radio.schemes.full import scale_draw

        return self._declared.full(scale_draw(self._channels[draw], self._scenario), self._solver)

    def cell(self, draw: int, problem: DrawProblem, gamma_e: float) -> Cell:
        try:
            gamma_b, slope, solver = problem.cell(gamma_e)
        except SolveFailed as failure:
            return failed_cell(gamma_e, self._solver, "unsolved", str(failure))
        if not np.isfinite(gamma_b + slope):
            return failed_cell(gamma_e, solver, "unsolved", "the solver's answer is not finite")
        return Cell(gamma_e, gamma_b, slope, self._ceilings[draw], solver)

    def recover(self, recovery: Recovery, problems: Sequence[DrawProblem], outcomes: Sequence[Outcome]) -> Designed:
        """Each draw's design at its best cap. One that scores under its bound is recovered again with more care."""
        channels, accuracy = self._channels, self._declared.accuracy
        best = [outcome.best for outcome in outcomes]
        sources = [self._designs(draw, problems[draw], cell, recovery) for draw, cell in enumerate(best)]
        designed = self._score(best, channels, [next(source) for source in sources])
        wanted = [tolerance_at(cell, accuracy.wanted_gap) for cell in best]
        short = np.flatnonzero(shortfall(designed) > wanted).tolist() if recovery.tight else []
        for draw in short:
            for design in sources[draw]:
                attempt = self._score([best[draw]], channels[draw], [design])
                if shortfall(attempt)[0] < shortfall(designed)[draw]:
                    designed = replace_draws(designed, [draw], attempt)
                if shortfall(designed)[draw] <= wanted[draw]:
                    break
            gap = shortfall(designed)[draw]
            if gap > accuracy.allowed_gap:
                designed.fail(draw, "gap", f"the best design found lies {gap:.2g} bit/s/Hz under its bound")
        designed.solves[:] = [outcome.solves for outcome in outcomes]
        designed.failed_solves[:] = [outcome.failed_solves for outcome in outcomes]
        return designed

    def _designs(
        self, draw: int, problem: DrawProblem, best: Cell, recovery: Recovery
    ) -> Iterator[Design | SolveFailed]:
        if best.status != OK or best.gamma_b == 0:
            yield silent_design(self._channels[draw])
            return
        try:
            for design in recovery.designs(problem, best.gamma_e):
                if best.gamma_e == 0 and self._declared.chooses_jamming:
                    jamming = unheard_by_bob(reduce_channels(self._channels[draw], self._scenario))
                    yield Design(design.beam, design.noise_beams, *jamming)
                else:
                    yield design
        except SolveFailed as failure:
            yield failure

    def _score(self, cells: Sequence[Cell], channels: Channels, found: Sequence[Design | SolveFailed]) -> Designed:
        silent = silent_design(channels[0])
        design = join_designs([silent if isinstance(item, SolveFailed) else item for item in found])
        design = within_budgets(design, harvested_power(channels, self._scenario), self._scenario)
        gamma_e, gamma_b = np.array([(cell.gamma_e, cell.gamma_b) for cell in cells]).T
        designed = scored(design, score_design(design, channels, self._scenario), gamma_b, gamma_e, "")
        for draw, (cell, item) in enumerate(zip(cells, found, strict=True)):
            designed.solver[draw] = cell.solver
            if cell.status != OK:
                designed.fail(draw, cell.status, cell.detail)
            elif isinstance(item, SolveFailed):
                designed.fail(draw, "unsolved", f"recovering the design: {item}")
        return designed


def _sinr_ceilings(channels: Channels, scenario: Scenario) -> Array:
    """An SINR that no design exceeds at Bob, (draws,): all the relay's power on the shortest channel in his ball.

    Under 1 it is also the search's unit, where the solvers' accuracy follows the estimate. So there it is no lower
    than the estimate's.
    """
    _, rho, nu = received_power(channels, scenario)
    gain = squared_norm(channels.relay_bob)
    sure_gain = np.maximum(np.sqrt(gain) - np.sqrt(squared_radius(channels, "relay_bob")), 0) ** 2
    estimated, sure = (sinr_of(scenario.pr_watts * g / scenario.noise_watts("bob"), rho, nu) for g in (gain, sure_gain))
    return np.maximum(sure, np.minimum(estimated, 1))
