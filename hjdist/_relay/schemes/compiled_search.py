"""Run the adaptive search of search.py for all the draws of a batch in step, with its refinement compiled."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from hjdist._relay.schemes.problem import CellValues
from hjdist._relay.schemes.sdp_batch import SdpBatch
from hjdist._relay.schemes.search import MAX_REFINEMENTS, REFINEMENT, Outcome, Search, best_cell, candidate_caps
from hjdist._sdp.compiling import compiled
from hjdist._util.arrays import Array

for _function in REFINEMENT:
    register_jitable(error_model="numpy")(_function)


class _CellNumbers(NamedTuple):
    """The numbers of a solved Cell, for compiled code."""

    gamma_e: float
    gamma_b: float
    slope: float
    ceiling: float
    objective: float


def search_together(batch: SdpBatch, new_search: Callable[[], Search]) -> list[Outcome]:
    """Search for all the draws' best caps at once, and return each one's outcome.

    A draw with a failed cell, or with no end in sight, goes on in a Search of its own.
    """
    model = new_search()
    count = len(batch.sinr_ceilings)
    assert model.tolerance is not None, "only a fixed grid has none"
    numbers = np.full((count, MAX_REFINEMENTS, 3), np.nan)  # γ̄e, H and the slope
    texts = np.full((count, MAX_REFINEMENTS, 2), "", object)
    solves = np.zeros(count, int)
    draws = np.arange(count)
    caps = np.full(count, model.next_caps()[0], float)
    troubled = []
    for step in range(MAX_REFINEMENTS):
        values = batch.problems.cells(draws, caps, searching=True)
        numbers[draws, step] = np.transpose([caps, *values[:2]])
        texts[draws, step] = np.transpose(values[2:])
        solves[draws] += 1
        failed = (values.detail != "") | ~np.isfinite(values.gamma_b + values.slope)
        troubled += draws[failed].tolist()
        draws = draws[~failed]
        caps = _next_caps(numbers, step + 1, batch.sinr_ceilings, draws, model.tolerance, float(model.limit))
        draws, caps = draws[caps > 0], caps[caps > 0]
        if not len(draws):
            break

    def cells(draws: Array, steps: Array) -> list:
        gamma_e, *values = *numbers[draws, steps].T, *texts[draws, steps].T
        return batch.as_cells(draws, gamma_e, CellValues(*values))

    searches = {draw: new_search() for draw in troubled + draws.tolist()}
    for draw, search in searches.items():
        search.cells = cells(np.full(solves[draw], draw), np.arange(solves[draw]))
    finished = batch.finish(searches)
    with np.errstate(invalid="ignore"):
        objectives = np.nan_to_num(np.log1p(numbers[..., 1]) - np.log1p(numbers[..., 0]), nan=-np.inf)
    best = cells(np.arange(count), objectives.argmax(-1))
    return [finished.get(draw) or Outcome(best_cell([cell]), solves[draw], 0) for draw, cell in enumerate(best)]


@compiled
def _next_caps(numbers: Array, solved: int, ceilings: Array, draws: Array, tolerance: float, limit: float) -> Array:
    """Return the most promising cap for each of these draws, or 0 where its search is over."""
    caps = np.zeros(len(draws))
    for row in range(len(draws)):
        own = numbers[draws[row]]
        # The newest cell moves to its place in the order of the caps.
        cells = [_cell(own[0], ceilings[draws[row]])]
        for step in range(1, solved):
            cells.append(_cell(own[step], ceilings[draws[row]]))
            while step > 0 and cells[step].gamma_e < cells[step - 1].gamma_e:
                cells[step], cells[step - 1] = cells[step - 1], cells[step]
                step -= 1
        most = -math.inf
        for upper_estimate, cap in candidate_caps(cells, tolerance, limit):
            if upper_estimate >= most:
                most, caps[row] = upper_estimate, cap
    return caps


@compiled
def _cell(numbers: Array, ceiling: float) -> _CellNumbers:
    return _CellNumbers(numbers[0], numbers[1], numbers[2], ceiling, math.log1p(numbers[1]) - math.log1p(numbers[0]))
