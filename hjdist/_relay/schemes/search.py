"""The search for the cap γ̄e that maximises ln(1 + H(γ̄e)) − ln(1 + γ̄e).

The next caps are a pure function of the cells so far, so the same search runs inside one task or across a cluster,
and can be replayed from stored cells. It works in y = asinh √(γ̄e/unit), which is a square root for small caps and
logarithmic for large ones, and in which the objective is close to a parabola around a peak. The unit is 1, or the
ceiling on Bob's SINR where that is lower, so a weak link is searched as finely as a strong one.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hjdist._relay.schemes.options import Options

_NATS_PER_BIT_RATE = 2 * math.log(2)
_STRIDE = 6.0  # the factor between caps when the search widens
_WIDEST = 0.95  # in y; a wider interval may hide a second peak
_WIDEST_AT_KNEE = 0.02
_NARROWEST = 1e-8
_SMALL_CAP = 0.1  # in the unit
_RELATIVE_TOLERANCE = 1e-3
_SMALLEST_RATE = 1e-3  # in the unit; the tolerance shrinks with the rate down to this
MAX_REFINEMENTS = 80
_MAX_FAILURES = 3
_SIDESTEP = 0.9999
_NO_CANDIDATE = (0.0, 0.0)


class CellValue(NamedTuple):
    """What the SDP gives at one cap."""

    gamma_b: float  # H(γ̄e)
    slope: float  # dH / d ln γ̄e, from the duals
    solver: str  # the solver whose answer this is


class Cell(NamedTuple):
    """One attempted SDP. Where it failed, `gamma_b` is NaN and `status` and `detail` say why."""

    gamma_e: float
    gamma_b: float
    slope: float  # dH / d ln γ̄e
    ceiling: float  # no cap gives a larger H
    solver: str
    status: str = "ok"
    detail: str = ""

    @property
    def objective(self) -> float:
        return math.log1p(self.gamma_b) - math.log1p(self.gamma_e)


def failed_cell(gamma_e: float, solver: str, status: str, detail: str) -> Cell:
    return Cell(gamma_e, math.nan, math.nan, math.nan, solver, status, detail)


class Outcome(NamedTuple):
    """A finished search. `best` is a failed cell if the search failed, and has γ̄e = H = 0 with no positive rate."""

    best: Cell
    solves: int
    failed_solves: int


class _Point(NamedTuple):
    y: float
    value: float
    slope: float  # in y
    cell: Cell


class Search:
    """One draw's search: ask for `next_caps`, append their cells to `cells`, and repeat until none is left."""

    def __init__(self, first_caps: Sequence[float], tolerance: float | None, limit: float = math.inf) -> None:
        """Start from these caps, and never pass `limit`. `tolerance` is in bit/s/Hz, or None for no refinement."""
        self.cells: list[Cell] = []
        self._first_caps = sorted({min(cap, limit) for cap in first_caps})
        self.limit = limit
        self.tolerance = tolerance
        self._failure: Cell | None = None

    def next_caps(self) -> Sequence[float]:
        """Return the caps worth solving now, the most promising first."""
        if not self.cells:
            return self._first_caps
        failed = {cell.gamma_e: cell for cell in self.cells if cell.status != "ok"}
        if failed and (self.tolerance is None or len(failed) > _MAX_FAILURES):
            self._failure = failed[min(failed)]
            return []
        if self.tolerance is None:
            return []
        solved = sorted(cell for cell in self.cells if cell.status == "ok")
        caps = _refine(solved, self.tolerance, self.limit) if solved else [self._first_caps[0]]
        if caps and len(self.cells) >= len(self._first_caps) + MAX_REFINEMENTS:
            self._failure = failed_cell(caps[0], solved[0].solver, "unsolved", "the search over γ̄e did not settle")
            return []
        # A cap that failed is tried again a little to one side.
        while any(cap in failed for cap in caps):
            caps = [cap * _SIDESTEP if cap in failed else cap for cap in caps]
        return caps

    def outcome(self) -> Outcome:
        solved = sorted(cell for cell in self.cells if cell.status == "ok")
        return Outcome(self._failure or best_cell(solved), len(self.cells), len(self.cells) - len(solved))


@cache
def grid_caps(options: Options) -> list[float]:
    if options.grid == "linear":
        return [step * options.grid_step for step in range(int(options.grid_max / options.grid_step + 1e-9) + 1)]
    return [float(f"{cap:.12g}") for cap in np.geomspace(options.grid_min, options.grid_max, options.grid_points)]


def tolerance_at(cell: Cell, tolerance: float) -> float:
    """Return `tolerance` in bit/s/Hz, or a small share of this cell's rate where that is less."""
    return _tolerance_of(cell.objective, _unit(cell), tolerance)


def _tolerance_of(objective: float, unit: float, tolerance: float) -> float:
    return min(tolerance, _RELATIVE_TOLERANCE * (max(abs(objective), _SMALLEST_RATE * unit) / _NATS_PER_BIT_RATE))


def _unit(cell: Cell) -> float:
    return cell.ceiling if 0 < cell.ceiling < 1 else 1.0


def best_cell(cells: list[Cell]) -> Cell:
    """Return the best solved cell, or silence where none has a positive rate."""
    best = max(cells, key=lambda cell: cell.objective)
    return best if best.objective > 0 else best._replace(gamma_e=0.0, gamma_b=0.0)


def _refine(cells: list[Cell], tolerance: float, limit: float) -> list[float]:
    return [cap for _, cap in sorted(candidate_caps(cells, tolerance, limit), reverse=True)]


def candidate_caps(cells: list[Any], tolerance: float, limit: float) -> list[tuple[float, float]]:
    """Return an optimistic value and a cap for each interval that may still beat the best cell by its tolerance.

    The cells are solved ones, in order. Numba compiles this and all that it calls too, so they keep to its Python.
    """
    points = [_point(cell) for cell in cells]
    best = max(max([point.value for point in points]), 0.0)
    nats = _tolerance_of(best, _unit(cells[0]), tolerance) * _NATS_PER_BIT_RATE
    found = [_below(cells[0], best + nats, best > 0), _above(cells[-1], best + nats, limit)]
    for index in range(len(points) - 1):
        found.append(_between(points, index, best + nats, nats))
    return [candidate for candidate in found if candidate[1] > 0]


def _point(cell: Cell) -> _Point:
    y = math.asinh(math.sqrt(cell.gamma_e / _unit(cell)))
    return _Point(y, cell.objective, 2 * _log_slope(cell) / math.tanh(y), cell)


def _log_slope(cell: Cell) -> float:
    return cell.slope / (1 + cell.gamma_b) - cell.gamma_e / (1 + cell.gamma_e)


def _below(first: Cell, target: float, has_rate: bool) -> tuple[float, float]:
    """Return an optimistic value and the cap to try under the first cell, unless nothing can be gained there."""
    if math.log1p(first.gamma_b) <= target:
        return _NO_CANDIDATE
    if first.gamma_e > _SMALL_CAP * _unit(first):
        # A cap between H and this one has no positive rate.
        return first.objective - _log_slope(first), min(first.gamma_e / _STRIDE, first.gamma_b / 2)
    # A concave H lies under its tangent, along which the objective is highest at one end: here, or at 0.
    upper_estimate = math.log1p(max(first.gamma_b - first.slope, 0))
    if upper_estimate <= target:
        # H need not be concave under errors, so a rate of 0 is accepted only once H itself is under the target.
        return (
            _NO_CANDIDATE
            if has_rate
            else (upper_estimate, first.gamma_e * min(0.5 * target / first.gamma_b, 1 / _STRIDE))
        )
    # Near zero the objective is a√γ̄e − γ̄e, whose peak this is. Aim a little lower, to bracket it.
    peak = (first.slope / (1 + first.gamma_b) / first.gamma_e) ** 2
    return upper_estimate, first.gamma_e * min(max(0.7 * peak, 1e-3), 0.5)


def _above(last: Cell, target: float, limit: float) -> tuple[float, float]:
    """Return an optimistic value and the cap to try over the last cell, unless nothing can be gained there."""
    cap_is_slack = last.slope <= 1e-7 * last.gamma_b
    at_limit = last.gamma_e >= limit * _SIDESTEP ** (_MAX_FAILURES + 1)
    if cap_is_slack or at_limit or math.log1p(last.ceiling) - math.log1p(last.gamma_e) <= target:
        return _NO_CANDIDATE
    return last.objective + _log_slope(last), min(last.gamma_e * _STRIDE, limit)


def _between(points: list[_Point], index: int, target: float, tolerance: float) -> tuple[float, float]:
    """Return an optimistic value and the cap to try between two cells, unless nothing can be gained there."""
    left, right = points[index : index + 2]
    width = right.y - left.y
    # H never falls as the cap rises, which bounds the whole interval.
    if width < _NARROWEST or math.log1p(right.cell.gamma_b) - math.log1p(left.cell.gamma_e) <= target:
        return _NO_CANDIDATE
    rise, start, end = right.value - left.value, left.slope * width, right.slope * width
    place, upper_estimate = _cubic_peak(rise, start, end)
    if start > 0 > end:
        crossing = (rise - end) / (start - end)
        upper_estimate = max(upper_estimate, start * min(max(crossing, 0), 1))
        # A parabola's tangents cross half way. Far from that the peak is a corner of H.
        if not 0.3 < crossing < 0.7 or _is_creeping(points, index):
            place, height = _corner(left, right)
            upper_estimate = max(upper_estimate, height)
        # A step that gains less than the tolerance would not close the bracket.
        place = min(max(place, min(tolerance / start, 0.5)), 1 - min(tolerance / -end, 0.5))
    if left.value + upper_estimate <= target:
        if width <= (_WIDEST_AT_KNEE if _has_knee(left.cell, right.cell) else _WIDEST):
            return _NO_CANDIDATE
        place = 0.5
    elif not start > 0 > end:
        place = min(max(place, 0.1), 0.9)
    return left.value + upper_estimate, _unit(left.cell) * math.sinh(left.y + place * width) ** 2


def _is_creeping(points: list[_Point], index: int) -> bool:
    """Say whether a short step into this bracket hardly changed the slope, which the cubic expected to vanish."""
    width = points[index + 1].y - points[index].y
    for outer, inner in ((index - 1, index), (index + 2, index + 1)):
        if 0 <= outer < len(points):
            far, near = points[outer], points[inner]
            if abs(near.y - far.y) < width / 4 and near.slope * far.slope > far.slope**2 / 2:
                return True
    return False


def _corner(left: _Point, right: _Point) -> tuple[float, float]:
    """Return the place in [0, 1] and the height over `left` where the power laws of H at the two ends meet."""
    first, second = left.cell, right.cell
    if first.gamma_b > 0 and second.gamma_b > 0:
        start, end = first.slope / first.gamma_b, second.slope / second.gamma_b
        width, rise = math.log(second.gamma_e / first.gamma_e), math.log(second.gamma_b / first.gamma_b)
        if end * width < rise < start * width:
            step = (rise - end * width) / (start - end)
            cap, value = first.gamma_e * math.exp(step), first.gamma_b * math.exp(start * step)
            place = (math.asinh(math.sqrt(cap / _unit(first))) - left.y) / (right.y - left.y)
            return min(max(place, 0.02), 0.98), math.log1p(value) - math.log1p(cap) - left.value
    return 0.5, 0.0


def _has_knee(left: Cell, right: Cell) -> bool:
    """Say whether H grows faster than γ̄e and then slows. The paper's robust problems can peak sharply there."""
    return left.slope > 1.01 * left.gamma_b and right.slope * left.gamma_b < left.slope * right.gamma_b


def _cubic_peak(rise: float, start: float, end: float) -> tuple[float, float]:
    """Return the place in [0, 1] and height of the top of the cubic with p(0) = 0, p(1) = rise and these slopes."""
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    discriminant = square**2 - 3 * cube * start
    if discriminant >= 0:
        divisor = math.sqrt(discriminant) - square
        place = start / divisor if divisor != 0 else math.inf
        if 0 < place < 1:
            return place, place * (start + place * (square + place * cube))
    return (1.0, rise) if rise > 0 else (0.0, 0.0)


REFINEMENT = (
    candidate_caps,
    _tolerance_of,
    _unit,
    _point,
    _log_slope,
    _below,
    _above,
    _between,
    _is_creeping,
    _corner,
    _has_knee,
    _cubic_peak,
)
