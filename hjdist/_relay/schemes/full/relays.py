"""This module holds the relay's matrix variable X in each problem: what it costs, what it delivers, and which beams it
stands for.

W's input side is written in a basis that starts with u = h0/‖h0‖, and X is indexed by (antenna, input) as vec(W) is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from hjdist._relay.schemes.full.draw import ScaledDraw, ScaledLink, outer
from hjdist._relay.schemes.full.scaling import Forms
from hjdist._relay.schemes.full.stating import Ball, Term
from hjdist._util.arrays import Array


@dataclass(frozen=True, eq=False)
class PerfectRelay:
    """This is X for perfect CSI.

    Its first block relaxes w wᴴ, where w = vec(W Θ^½)/√Pr, so that its power is its trace.
    """

    forms: Forms  # I, Ps F1, σr² Y1, Ps F2 and σr² Y2
    beams: Callable[[Array, float], Array]  # from w and the power of the other blocks


def whole_relay(draw: ScaledDraw) -> PerfectRelay:
    """Return X of order N²."""
    antennas = draw.channels.antennas
    return PerfectRelay(_perfect_forms(draw, antennas), lambda w, _: w.reshape(antennas, antennas))


def structured_relay(draw: ScaledDraw) -> PerfectRelay:
    """Build Suboptimal 1: W = U1* B U2ᴴ + U1* u′⊥ vᵀ U2⊥ᴴ, with X = diag(Z, V) for Z = vec(B) vec(B)ᴴ and V = v vᴴ."""
    spare = draw.channels.antennas - 2
    inner = _perfect_forms(draw, 2)
    if not spare:
        return PerfectRelay(inner, lambda w, _: w.reshape(2, 2))
    past_bob = np.linalg.qr(draw.relay.bob.centre[:2, None], mode="complete")[0][:, 1]
    at_eve = abs(np.vdot(draw.relay.eve.centre[:2], past_bob)) ** 2
    identity = np.eye(spare)
    forms = Forms(
        power=np.eye(4 + spare),
        bob_signal=block_diag(inner.bob_signal, 0 * identity),
        bob_noise=block_diag(inner.bob_noise, 0 * identity),
        eve_signal=block_diag(inner.eve_signal, 0 * identity),
        eve_noise=block_diag(inner.eve_noise, at_eve * identity),
        blocks=[np.arange(4), 4 + np.arange(spare)],
    )
    return PerfectRelay(forms, lambda w, power: np.column_stack([w.reshape(2, 2), np.sqrt(power) * past_bob]))


def _perfect_forms(draw: ScaledDraw, size: int) -> Forms:
    """Return the forms of W's leading size×size block."""
    along_u = np.diag(np.eye(size)[0])
    signal = draw.rho * along_u
    noise = draw.nu * along_u + (np.eye(size) - along_u)
    bob = outer(draw.relay.bob.centre[:size])
    eve = outer(draw.relay.eve.centre[:size])
    return Forms(
        power=np.eye(size**2),
        bob_signal=np.kron(bob, signal),
        bob_noise=np.kron(bob, noise),
        eve_signal=np.kron(eve, signal),
        eve_noise=np.kron(eve, noise),
        blocks=[np.arange(size**2)],
    )


class LiftedRelay:
    """This is the paper's X = vec(W) vec(W)ᴴ·t/Pr, of order N², heard through vec(vᵀ⊗I) and an error of squared norm N
    ε.

    X′ = I ⊗ X and X″ = h0 h0ᴴ ⊗ X are both block diagonal in this basis, with a block for each input of W. The
    "signal" is the whole beam x, and the "noise" is all else that the relay sends.
    """

    def __init__(self, draw: ScaledDraw) -> None:
        antennas = draw.channels.antennas
        self._nu = draw.nu
        self._inputs = np.eye(antennas)
        self.beam_indices = antennas * np.arange(antennas)  # where A = x xᴴ lies in X
        self.inflation = float(np.sqrt(antennas))  # the factor on the error radii
        bob, eve = draw.relay.bob, draw.relay.eve
        along_u = np.diag(self._inputs[0])
        across_u = self._inputs - along_u
        error = antennas * np.eye(antennas**2)
        share = draw.nu if antennas > 1 else 0
        self.forms = Forms(
            power=np.kron(self._inputs, along_u + draw.nu * across_u),
            bob_signal=np.kron(outer(bob.centre), along_u),
            bob_noise=share * (np.kron(outer(bob.centre), across_u) + bob.radius**2 * error),
            eve_signal=np.kron(outer(eve.centre), along_u) + eve.radius**2 * error,
            eve_noise=share * np.kron(outer(eve.centre), across_u),
            blocks=[np.arange(antennas**2)],
        )

    def ball(self, matrix: cp.Expression, link: ScaledLink) -> Ball:
        """Return what a receiver gets from X."""
        along_u, *others = (np.kron(link.centre, unit) for unit in self._inputs)
        terms = [Term(matrix, None, along_u), *(Term(None, self._nu * matrix, v) for v in others)]
        return Ball(terms, self.inflation * link.radius)

    def noise_covariance(self, matrix: Array) -> Array:
        """Return S, which is N×N."""
        antennas = len(self._inputs)
        by_input = matrix.reshape(antennas, antennas, antennas, antennas)
        return self._nu * np.einsum("aibi->ab", by_input[:, 1:, :, 1:])
