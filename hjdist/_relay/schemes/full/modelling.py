"""Building blocks for CVXPY models: covariances, the S-procedure, and Dinkelbach's search for Bob's s."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from hjdist._relay.schemes.full.draw import ScaledLink
from hjdist._sdp.solve import solve_or_fail
from hjdist._sdp.solver_choice import SolveFailed
from hjdist._util.arrays import Array

_MAX_STEPS = 40
_STEP_TOLERANCE = 1e-5  # Newton's last step is still taken, so the error left is about its square
_Kept = TypeVar("_Kept")


def covariance(basis: Array, constraints: list[cp.Constraint]) -> cp.Expression:
    """Return T Y Tᴴ, where T is `basis` and Y is a new Hermitian variable. Y ⪰ 0 is added to the constraints."""
    variable = cp.Variable((basis.shape[1],) * 2, hermitian=True)
    constraints.append(variable >> 0)
    return basis @ variable @ basis.conj().T


def inner(form: Array, matrix: Any) -> Any:
    """Return tr(form · matrix), both being Hermitian."""
    return cp.real(cp.sum(cp.multiply(form.T, matrix)))


def trace(matrix: Any) -> Any:
    return inner(np.eye(matrix.shape[0]), matrix)


def new_margin() -> cp.Expression:
    """Return a free number that tends to 0.

    It is stated as one less than its unknown, whose relative error can be checked.
    """
    return cp.Variable() - 1


def value_of(expression: Any) -> Any:
    """Return an expression's value, as a matrix or a float."""
    return np.asarray(expression.value) if expression.shape else float(expression.value)


def maximise(objective: Any, constraints: list[cp.Constraint], solver: str) -> str:
    """Leave the optimum in the variables and constraints, and name the solver that found it, or raise SolveFailed."""
    return solve_or_fail(cp.Problem(cp.Maximize(objective), constraints), solver)


@dataclass(frozen=True, eq=False)
class Term:
    """One quadratic term: the receiver gets vᴴ·signal·v and vᴴ·noise·v, v being `centre` plus an error."""

    signal: cp.Expression | None
    noise: cp.Expression | None
    centre: Array


@dataclass(frozen=True, eq=False)
class Ball:
    """Terms that share one error ball: their stacked errors are at most `radius` long."""

    terms: Sequence[Term]
    radius: float


def jamming_ball(covariance: cp.Expression, link: ScaledLink) -> Ball:
    return Ball([Term(None, covariance, link.centre)], link.radius)


class SProcedure:
    """The S-procedure's LMI for signal_weight · signal + noise_weight · noise + constant ≥ 0, under all errors.

    With M the weighted sum for ball i, the LMI is an arrow: r²M + mi·I on the diagonal, r M v in the border, and
    Σ (vᴴM v − mi) + constant in the corner. Its complex order is 1 plus the length of all the errors together.
    A ball of radius 0 adds only to the corner.
    """

    def __init__(self, balls: Sequence[Ball], *, signal_weight: float, noise_weight: float, constant: Any) -> None:
        corner = constant
        borders: list[Any] = []
        diagonal: list[Any] = []
        self._lifts: list[tuple[Term, Array, Array]] = []  # each with its rows of the LMI, and [v, r I]
        order = 1
        for ball in balls:
            if ball.radius > 0:
                multiplier = cp.Variable(nonneg=True)
                corner = corner - multiplier
            for term in ball.terms:
                v = term.centre
                errors = len(term.centre) * (ball.radius > 0)
                weighted = (signal_weight, term.signal), (noise_weight, term.noise)
                M = sum(weight * matrix for weight, matrix in weighted if matrix is not None)
                corner = corner + cp.real(v.conj() @ M @ v)
                if errors:
                    borders.append(ball.radius * M @ v[:, None])
                    diagonal.append(ball.radius**2 * M + multiplier * np.eye(errors))
                lift = np.column_stack([v, ball.radius * np.eye(len(v), errors)])
                self._lifts.append((term, np.append(0, order + np.arange(errors)), lift))
                order += errors
        rows = [[corner, *(border.H for border in borders)]]
        for i, (border, block) in enumerate(zip(borders, diagonal, strict=True)):
            rows.append(
                [border, *(block if j == i else np.zeros((border.size, other.size)) for j, other in enumerate(borders))]
            )
        self.lmi = cp.bmat(rows) >> 0

    def sensitivities(self) -> tuple[float, float, float]:
        """Return the optimum's derivatives in `signal_weight`, in `noise_weight` and in `constant`, from the dual."""
        dual = np.asarray(self.lmi.dual_value)
        signal = noise = 0.0
        for term, rows, lift in self._lifts:
            moment = lift @ dual[np.ix_(rows, rows)] @ lift.conj().T
            if term.signal is not None:
                signal += np.vdot(moment, value_of(term.signal)).real
            if term.noise is not None:
                noise += np.vdot(moment, value_of(term.noise)).real
        return float(signal), float(noise), float(dual[0, 0].real)

    def fall_with_ratio(self, tau: float) -> float:
        """Return how fast the margin falls with d, where this is Bob's signal − d (noise + τ) ≥ margin."""
        _, in_noise, in_constant = self.sensitivities()
        return max(in_noise + in_constant * tau, 1e-12)


def dinkelbach(
    margin_at: Callable[[float], tuple[float, float, _Kept]], most: float = np.inf
) -> tuple[float, float, _Kept]:
    """Find Bob's best s by Dinkelbach's method: it is the d up to `most` at which his margin is 0.

    `margin_at(d)` solves one SDP. It returns the margin, how fast that falls with d, and whatever else the caller
    keeps. The last two are returned with d. The margin is almost linear in d, so Newton's method needs few steps.
    """
    low = ratio = 0.0
    high = most
    for _ in range(_MAX_STEPS):
        margin, fall, kept = margin_at(ratio)
        step = margin / fall
        if step > 0:
            low = ratio
        else:
            high = ratio
        if min(abs(step), high - low) <= _STEP_TOLERANCE * ratio or abs(margin) <= 1e-10:
            return min(max(ratio + step, low), high), fall, kept
        # A step that ends just above `low` comes from sending nothing, which is best for any d that is far too high.
        is_trusted = step > 0 or ratio + step > low + 1e-3 * (high - low)
        is_inside = ratio + step < high or high == most
        ratio = min(ratio + step, high) if is_trusted and is_inside else (low + high) / 2
    raise SolveFailed(f"the search over Bob's SINR did not settle in {_MAX_STEPS} solves")
