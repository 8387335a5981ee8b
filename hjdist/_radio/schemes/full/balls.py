"""A quadratic inequality that must hold over several error balls, as one LMI (the S-procedure)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.schemes.full.draw import ScaledLink
from hjdist._radio.solvers.complex_sdp import Affine, Answer, Piece, Sdp, real_form


@dataclass(frozen=True, eq=False)
class Term:
    """The receiver gets vᴴ·signal·v of signal and vᴴ·noise·v of noise, v being `centre` plus an error."""

    signal: Affine
    noise: Affine
    centre: Array


@dataclass(frozen=True, eq=False)
class Ball:
    """Terms whose errors, stacked, have a norm of at most `radius`: the diagonal blocks of one quadratic form."""

    terms: Sequence[Term]
    radius: float


def jamming_ball(covariance: Affine, link: ScaledLink) -> Ball:
    return Ball([Term(0.0 * covariance, covariance, link.centre)], link.radius)


class ForAllErrors:
    """signal_weight · signal + noise_weight · noise + constant ≥ 0, whatever the errors in the balls.

    With M the weighted sum for ball i, the LMI is an arrow: r²M + mi·I on the diagonal, r M v in the border, and
    Σ (vᴴM v − mi) + constant in the corner. Its complex order is 1 plus the length of all the errors together.
    A ball of radius 0 adds only to the corner.
    """

    def __init__(
        self, sdp: Sdp, balls: Sequence[Ball], *, signal_weight: float, noise_weight: float, constant: Affine
    ) -> None:
        corner = np.zeros(1, int)
        pieces: list[Piece] = [(corner, constant.times(np.eye(1)))]
        self._placed: list[tuple[Term, Array, Array]] = []
        order = 1
        for ball in balls:
            start = order
            for term in ball.terms:
                size = 2 * len(term.centre)
                errors = size if ball.radius > 0 else 0
                rows = np.append(corner, np.arange(order, order + errors))
                centre = np.append(term.centre.real, term.centre.imag)
                lift = np.column_stack([centre, ball.radius * np.eye(size, errors)])
                form = signal_weight * term.signal + noise_weight * term.noise
                pieces.append((rows, Affine(form.unknowns, lift.T @ real_form(form.terms) @ lift)))
                self._placed.append((term, rows, lift))
                order += errors
            if order > start:
                signs = np.diag(np.append(-1.0, np.ones(order - start)))
                pieces.append((np.append(corner, np.arange(start, order)), sdp.nonnegative().times(signs)))
        self._number = sdp.lmi(order, pieces)

    def sensitivities(self, answer: Answer) -> tuple[float, float, float]:
        """The optimum's derivatives in `signal_weight`, in `noise_weight` and in `constant`, from the dual."""
        dual = answer.duals[self._number]
        signal = noise = 0.0
        for term, rows, lift in self._placed:
            moment = lift @ dual[np.ix_(rows, rows)] @ lift.T
            signal += np.vdot(moment, real_form(answer.matrix(term.signal)))
            noise += np.vdot(moment, real_form(answer.matrix(term.noise)))
        return float(signal), float(noise), float(dual[0, 0])
