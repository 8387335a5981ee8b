"""A batch's SDPs, for the methods that state and solve them a draw at a time."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.design import Design, join_designs
from hjdist._radio.schemes.problem import CellValues, DrawProblem
from hjdist._sdp.attempts import SolveFailed

# It joins any other design as silence.
_NO_DESIGN = Design(
    *(
        np.zeros((1, *[0] * axes), kind)
        for axes, kind in ((1, complex), (2, complex), (3, complex), (2, float), (1, float))
    )
)


class OneByOne:
    together = False

    def __init__(self, new_problem: Callable[[int], DrawProblem], solver: str) -> None:
        self._new_problem, self._kept_problem, self._solver = new_problem, cache(new_problem), solver
        self._sources: dict[int, Iterator[Design]] = {}

    def cells(self, draws: Array, caps: Array, *, searching: bool = False) -> CellValues:
        problem, rows = self._kept_problem if searching else self._new_problem, []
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
        designs, details = [_NO_DESIGN] * len(draws), np.full(len(draws), "", object)
        for row, (draw, cap) in enumerate(zip(draws.tolist(), caps.tolist(), strict=True)):
            try:
                if attempt == 0:
                    self._sources[draw] = getattr(self._kept_problem(draw), method)(cap)
                designs[row] = next(self._sources[draw])
            except (SolveFailed, StopIteration) as failure:
                details[row] = str(failure) or "no other design is left to try"
        return join_designs(designs), details
