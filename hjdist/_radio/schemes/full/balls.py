"""A quadratic inequality that must hold over several error balls, as one LMI (the S-procedure)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.schemes.full.draw import ScaledLink
from hjdist._radio.schemes.full.stating import value_of


@dataclass(frozen=True, eq=False)
class Term:
    """The receiver gets vᴴ·signal·v of signal and vᴴ·noise·v of noise, v being `centre` plus an error."""

    signal: cp.Expression | None
    noise: cp.Expression | None
    centre: Array


@dataclass(frozen=True, eq=False)
class Ball:
    """Terms whose errors, stacked, have a norm of at most `radius`: the diagonal blocks of one quadratic form."""

    terms: Sequence[Term]
    radius: float


def jamming_ball(covariance: cp.Expression, link: ScaledLink) -> Ball:
    return Ball([Term(None, covariance, link.centre)], link.radius)


class ForAllErrors:
    """signal_weight · signal + noise_weight · noise + constant ≥ 0, whatever the errors in the balls.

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
                v, errors = term.centre, len(term.centre) * (ball.radius > 0)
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
        """The optimum's derivatives in `signal_weight`, in `noise_weight` and in `constant`, from the dual."""
        dual = np.asarray(self.lmi.dual_value)
        signal = noise = 0.0
        for term, rows, lift in self._lifts:
            moment = lift @ dual[np.ix_(rows, rows)] @ lift.conj().T
            if term.signal is not None:
                signal += np.vdot(moment, value_of(term.signal)).real
            if term.noise is not None:
                noise += np.vdot(moment, value_of(term.noise)).real
        return float(signal), float(noise), float(dual[0, 0].real)
