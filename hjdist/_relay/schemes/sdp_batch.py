"""Solve a batch's SDP at each cap γ̄e (a cell), and recover designs that the scorer confirms."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from hjdist._campaign.experiment import OK
from hjdist._relay.schemes.designed import Designed, replace_draws, scored, shortfall, silence
from hjdist._relay.schemes.fixed_jamming import unheard_by_bob
from hjdist._relay.schemes.plane_reduction import reduce_channels
from hjdist._relay.schemes.problem import CellValues, DrawProblem, DrawProblems, Recovery, SdpProblem
from hjdist._relay.schemes.search import Cell, Outcome, Search, failed_cell, tolerance_at
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import Channels, harvested_power
from hjdist._relay.system.design import (
    Design,
    join_designs,
    received_power,
    replace_designs,
    silent_design,
    within_budgets,
    worst_case_gain,
)
from hjdist._relay.system.scenario import Scenario, is_network
from hjdist._relay.system.score import score_design, sinr_of
from hjdist._sdp.solver_choice import SolveFailed
from hjdist._util.arrays import Array

# It joins any other design as silence.
_NO_DESIGN = Design(
    *(
        np.zeros((1, *[0] * axes), kind)
        for axes, kind in ((1, complex), (2, complex), (3, complex), (2, float), (1, float))
    )
)


class SdpBatch:
    """One problem, in one method's form, for each draw of a batch."""

    def __init__(self, problem: SdpProblem, method: str, solver: str, channels: Channels, scenario: Scenario) -> None:
        self._declared, self._channels, self._scenario = problem, channels, scenario
        self.sinr_ceilings = _sinr_ceilings(channels, scenario)

        def full(draw: int) -> DrawProblem:
            from hjdist._relay.schemes.full.draw import scale_draw

            assert problem.full is not None
            return problem.full(scale_draw(channels[draw], scenario), solver)

        self.problems: DrawProblems
        if is_network(scenario) or (method == "full" and problem.full is None):
            from hjdist._relay.schemes.networks.cells import NetworkCells

            self.problems = NetworkCells(problem, channels, scenario, solver, whole=method == "full")
        elif method == "full":
            self.problems = OneByOne(full, solver)
        else:
            self.problems = problem.reduced(reduce_channels(channels, scenario), solver)

    def cells(self, draws: Sequence[int], caps: Sequence[float], *, searching: bool = False) -> list[Cell]:
        values = self.problems.cells(np.array(draws), np.array(caps, float), searching=searching)
        return self.as_cells(np.array(draws), np.array(caps, float), values)

    def as_cells(self, draws: Array, caps: Array, values: CellValues) -> list[Cell]:
        cells = []
        for cap, ceiling, gamma_b, slope, solver, detail in zip(
            *(column.tolist() for column in (caps, self.sinr_ceilings[draws], *values)), strict=True
        ):
            if detail or not math.isfinite(gamma_b + slope):
                cells.append(failed_cell(cap, solver, "unsolved", detail or "the solver's answer is not finite"))
            else:
                cells.append(Cell(cap, gamma_b, slope, ceiling, solver))
        return cells

    def finish(self, searches: dict[int, Search], *, on_grid: bool = False) -> dict[int, Outcome]:
        """Run these draws' searches to their ends, a round of cells at a time.

        On a grid, as on a cluster, a round has all the caps on offer, and no cell starts from what another one found.
        """
        going = list(searches)
        while wanted := [(draw, cap) for draw in going for cap in searches[draw].next_caps()[: None if on_grid else 1]]:
            draws, caps = zip(*wanted, strict=True)
            for draw, cell in zip(draws, self.cells(draws, caps, searching=not on_grid), strict=True):
                searches[draw].cells.append(cell)
            going = list(dict.fromkeys(draws))
        return {draw: search.outcome() for draw, search in searches.items()}

    def recover(self, recovery: Recovery, outcomes: Sequence[Outcome]) -> Designed:
        """Return each draw's design at its best cap.

        One that scores under its bound is recovered again with more care.
        """
        best = [outcome.best for outcome in outcomes]
        accuracy = self._declared.accuracy
        gamma_e, gamma_b = np.array([(cell.gamma_e, cell.gamma_b) for cell in best]).T
        wanted_gaps = np.array([tolerance_at(cell, accuracy.wanted_gap) for cell in best])
        designed = silence(self._channels, gamma_b, gamma_e)
        draws = np.flatnonzero(gamma_b > 0)
        attempt = 0
        while len(draws):
            found = self._attempt(recovery, draws, gamma_b[draws], gamma_e[draws], attempt)
            better = np.flatnonzero((shortfall(found) < shortfall(designed)[draws]) | (attempt == 0))
            designed = replace_draws(designed, draws[better], found[better])
            draws = draws[(found.status == OK) & (shortfall(designed)[draws] > wanted_gaps[draws]) & recovery.tight]
            attempt += 1
        gaps = shortfall(designed)
        for draw in np.flatnonzero((gaps > accuracy.allowed_gap) & recovery.tight).tolist():
            designed.fail(draw, "gap", f"the best design found lies {gaps[draw]:.2g} bit/s/Hz under its bound")
        for draw in np.flatnonzero(np.isnan(gamma_b)).tolist():
            designed.fail(draw, best[draw].status, best[draw].detail)
        designed.solver[:] = [cell.solver for cell in best]
        designed.solves[:] = [outcome.solves for outcome in outcomes]
        designed.failed_solves[:] = [outcome.failed_solves for outcome in outcomes]
        return designed

    def _attempt(self, recovery: Recovery, draws: Array, gamma_b: Array, gamma_e: Array, attempt: int) -> Designed:
        channels, scenario = self._channels[draws], self._scenario
        design, details = getattr(self.problems, recovery.method)(draws, gamma_e, attempt)
        if self._declared.chooses_jamming and not is_network(scenario) and len(nulled := np.flatnonzero(gamma_e == 0)):
            jamming = unheard_by_bob(reduce_channels(channels[nulled], scenario))
            design = replace_designs(design, nulled, Design(design.beam[nulled], design.noise_beams[nulled], *jamming))
        if len(failed := np.flatnonzero(details != "")):
            design = replace_designs(design, failed, silent_design(channels[failed]))
        design = within_budgets(design, harvested_power(channels, scenario), scenario)
        designed = scored(design, score_design(design, channels, scenario), gamma_b, gamma_e, "")
        for row in failed.tolist():
            designed.fail(row, "unsolved", f"recovering the design: {details[row]}")
        return designed


def _sinr_ceilings(channels: Channels, scenario: Scenario) -> Array:
    """Return an SINR that no design exceeds at Bob, (draws,): full power on the shortest channel in his ball.

    Under 1 it is also the search's unit, where the solvers' accuracy follows the estimate. So there it is no lower
    than the estimate's.
    """
    _, rho, nu = received_power(channels, scenario)
    estimated = scenario.pr_watts * squared_norm(channels.relay_bob) / scenario.noise_watts("bob")
    return np.maximum(sinr_of(worst_case_gain(channels, scenario), rho, nu), np.minimum(sinr_of(estimated, rho, nu), 1))


class OneByOne:
    """The SDPs of a batch, for a method that states and solves them one draw at a time."""

    together = False

    def __init__(self, new_problem: Callable[[int], DrawProblem], solver: str) -> None:
        self._new_problem = new_problem
        self._kept_problem = cache(new_problem)
        self._solver = solver
        self._sources: dict[int, Iterator[Design]] = {}

    def cells(self, draws: Array, caps: Array, *, searching: bool = False) -> CellValues:
        problem = self._kept_problem if searching else self._new_problem
        rows = []
        for draw, cap in zip(draws.tolist(), caps.tolist(), strict=True):
            try:
                rows.append((*problem(draw).cell(cap), ""))
            except SolveFailed as failure:
                rows.append((np.nan, np.nan, self._solver, str(failure)))
        gamma_b, slope, solver, detail = np.array(rows, object).T
        return CellValues(gamma_b.astype(float), slope.astype(float), solver, detail)

    def designs(self, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        return self._next_designs("designs", draws, caps, attempt)

    def algorithm_two_designs(self, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        return self._next_designs("algorithm_two_designs", draws, caps, attempt)

    def _next_designs(self, method: str, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        designs = [_NO_DESIGN] * len(draws)
        details = np.full(len(draws), "", object)
        for row, (draw, cap) in enumerate(zip(draws.tolist(), caps.tolist(), strict=True)):
            try:
                if attempt == 0:
                    self._sources[draw] = getattr(self._kept_problem(draw), method)(cap)
                designs[row] = next(self._sources[draw])
            except (SolveFailed, StopIteration) as failure:
                details[row] = str(failure) or "no other design is left to try"
        return join_designs(designs), details
