"""The baseline: one (draw, γ̄e) cell at its printed size, built in CVXPY and solved on one core, at N = 3 and K = 5."""

import statistics
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import hjdist
from benchmarks.measure import Row, best_seconds
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.full.draw import scale_draw
from hjdist._relay.schemes.problem import SdpProblem
from hjdist._sdp.solver_choice import LADDERS, SolveFailed

ROBUST = hjdist.Scenario(pr_dbm=20, error_legitimate=0.02)  # the settings of rate-cdf
_CELLS = {"optimal": (hjdist.Scenario(), 0.01, 9), "robust-sdr": (ROBUST, 2.0, 3)}  # scenario, cap and draws
_RIGHT = 1e-4  # the relative error in H that still counts as right
# Each solver stops as early as that allows, and has no other to fall back on.
_ATTEMPTS = {
    "clarabel": {"max_threads": 1, "static_regularization_constant": 1e-6},
    "scs": {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iters": 3000},
}


@cache
def cell_seconds(problem: str) -> dict[str, float]:
    """The median over draws of a cell's shortest time, for each solver that got every cell right."""
    scenario, cap, draws = _CELLS[problem]
    channels = hjdist.draw(draws, errors=problem != "optimal", scenario=scenario)
    truth = hjdist.solve(channels, problem, gamma_e=cap, scenario=scenario).gamma_b
    medians = {}
    for solver, settings in _ATTEMPTS.items():
        times = []
        for draw in range(draws):
            solve = partial(_solve_cell, problem, channels[draw], solver, truth[draw])
            try:
                with patch.dict(LADDERS, {solver: ((solver, settings),)}):
                    times += best_seconds(solve)
            except SolveFailed:
                break
        else:
            medians[solver] = statistics.median(times)
    return medians


def _solve_cell(problem: str, channels: hjdist.Channels, solver: str, truth: float) -> None:
    scenario, cap, _ = _CELLS[problem]
    stated = SCHEMES[problem].problem
    assert isinstance(stated, SdpProblem) and stated.full
    if abs(stated.full(scale_draw(channels, scenario), solver).cell(cap).gamma_b - truth) > _RIGHT * (1 + truth):
        raise SolveFailed("the answer is wrong")


def baseline(problem: str) -> float:
    return min(cell_seconds(problem).values())


def baseline_rows(folder: Path) -> Iterator[Row]:
    for problem, name in (("optimal", "perfect-CSI"), ("robust-sdr", "robust")):
        found = cell_seconds(problem)
        texts = [
            f"{solver} {found[solver]:.3g} s" if solver in found else f"{solver} not right" for solver in _ATTEMPTS
        ]
        yield Row(f"baseline: one {name} cell", "", ", ".join(texts))
