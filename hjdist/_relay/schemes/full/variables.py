"""The matrix variables of the full-size problems: what they cost and deliver, and how they are preconditioned.

A matrix X that must keep tr(Mi X) ≲ 1 for several Mi ⪰ 0 is written T Y Tᴴ, with Tᴴ (Σ Mi) T = I. That brings every
coefficient to about 1 or less.

W's input side is written in a basis that starts with u = h0/‖h0‖, and X is indexed by (antenna, input) as vec(W) is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag, solve_triangular

from hjdist._relay.schemes.full.draw import ScaledDraw, ScaledLink, Transmitter, envelope, outer
from hjdist._relay.schemes.full.modelling import Ball, Term, covariance
from hjdist._util.arrays import Array

_PASSES = 8


@dataclass(frozen=True, eq=False)
class Forms:
    """Each power as tr(form · X) of the relay's matrix X: exactly with perfect CSI, and in size under errors."""

    power: Array
    bob_signal: Array
    bob_noise: Array
    eve_signal: Array  # diagonal, on the relay's axes
    eve_noise: Array
    blocks: Sequence[Array]  # the indices of each diagonal block of X


@dataclass(frozen=True, eq=False)
class Scales:
    bases: list[Array]  # T for each block of X
    bob_signal: float  # about the most that Bob can get. Where it is 0, so is H.
    bob_noise: float  # about what comes with that signal. Normalising his noise to this, not to 1, keeps τ near 1.
    eve_noise: float  # about the most that Eve can be made to hear

    def relay_matrix(self, constraints: list[cp.Constraint]) -> cp.Expression:
        first, *others = (covariance(basis, constraints) for basis in self.bases)
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class PerfectRelay:
    """The relay's matrix variable X with perfect CSI.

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
    """The paper's X = vec(W) vec(W)ᴴ·t/Pr of order N², heard through vec(vᵀ⊗I) with an error of squared norm N ε.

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


def fit_scales(forms: Forms, cap: float, jamming_at: Callable[[float], float]) -> Scales:
    """Fit the scales for Eve's signal ≤ cap · (her noise). `jamming_at` gives her jamming from Bob's allowed noise.

    A cap of 0 leaves no interior, so the coordinates that reach Eve are left out of X instead.
    """
    allowed = np.flatnonzero((np.diag(forms.eve_signal) == 0) | (cap > 0))
    blocks = [np.intersect1d(block, allowed) for block in forms.blocks]
    blocks = [block for block in blocks if len(block)]

    def fit(bob_noise: float, jamming: float) -> Scales:
        eve_noise = np.inf
        # A tighter cap shrinks X, which lowers Eve's noise, which tightens the cap.
        for _ in range(_PASSES):
            leak = forms.eve_signal / (cap * eve_noise) if cap > 0 else 0
            weight = forms.power + forms.bob_noise / bob_noise + leak
            bases = [np.eye(len(weight))[:, block] @ _whitener(weight[np.ix_(block, block)]) for block in blocks]
            eve_noise = 1 + jamming + _reach(forms.eve_noise, bases)
        return Scales(bases, _reach(forms.bob_signal, bases), bob_noise, eve_noise)

    loudest = fit(np.inf, jamming_at(1))
    if loudest.bob_signal == 0:
        return loudest
    basis = np.hstack(loudest.bases)
    beam = basis @ np.linalg.eigh(basis.conj().T @ forms.bob_signal @ basis)[1][:, -1]
    bob_noise = 1 + float(np.vdot(beam, forms.bob_noise @ beam).real)
    return fit(bob_noise, jamming_at(bob_noise))


def helper_basis(helper: Transmitter, allowance: float) -> Array:
    """Return the preconditioner T for a Qk that may put `allowance` on Bob."""
    return _whitener(np.eye(len(helper.axes)) + helper.bob.envelope() / allowance)


def jamming_reach(helpers: Sequence[Transmitter], allowance: float) -> float:
    """Estimate the most jamming that Eve is sure to hear."""
    return sum(_reach(_surest(helper.eve), [helper_basis(helper, allowance)]) for helper in helpers)


def _surest(link: ScaledLink) -> Array:
    """Return v vᴴ for the shortest v in the ball."""
    length = np.linalg.norm(link.centre)
    return envelope(link.centre * (1 - link.radius / length if length > link.radius else 0), 0)


def _whitener(weight: Array) -> Array:
    # Unlike an eigendecomposition, Cholesky's factor stays accurate when the diagonal spans many decades.
    return solve_triangular(np.linalg.cholesky(weight), np.eye(len(weight)), lower=True).conj().T


def _reach(form: Array, bases: Sequence[Array]) -> float:
    """Return the most tr(form · T Y Tᴴ) with tr Y ≤ 1."""
    return max([0.0, *(float(np.linalg.eigvalsh(basis.conj().T @ form @ basis)[-1]) for basis in bases)])
