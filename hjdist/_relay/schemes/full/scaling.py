"""Changes of variable that bring every coefficient of an SDP to about 1 or less.

A matrix X that must keep tr(Mi X) ≲ 1 for several Mi ⪰ 0 is written T Y Tᴴ, with Tᴴ (Σ Mi) T = I.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_triangular

from hjdist._relay.schemes.full.draw import ScaledLink, Transmitter
from hjdist._relay.schemes.full.stating import covariance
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


def fit_scales(forms: Forms, cap: float, jamming_at: Callable[[float], float]) -> Scales:
    """Scales for Eve's signal ≤ cap · (her noise). `jamming_at` gives her jamming from the noise Bob is allowed.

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
    """T for a Qk that may put `allowance` on Bob."""
    return _whitener(np.eye(len(helper.axes)) + helper.bob.envelope() / allowance)


def jamming_reach(helpers: Sequence[Transmitter], allowance: float) -> float:
    """About the most jamming that Eve is sure to hear."""
    return sum(_reach(_surest(helper.eve), [helper_basis(helper, allowance)]) for helper in helpers)


def _surest(link: ScaledLink) -> Array:
    """v vᴴ for the shortest v in the ball."""
    length = np.linalg.norm(link.centre)
    return ScaledLink(link.centre * (1 - link.radius / length if length > link.radius else 0), 0).envelope()


def _whitener(weight: Array) -> Array:
    # Unlike an eigendecomposition, Cholesky's factor stays accurate when the diagonal spans many decades.
    return solve_triangular(np.linalg.cholesky(weight), np.eye(len(weight)), lower=True).conj().T


def _reach(form: Array, bases: Sequence[Array]) -> float:
    """The most tr(form · T Y Tᴴ) with tr Y ≤ 1."""
    return max([0.0, *(float(np.linalg.eigvalsh(basis.conj().T @ form @ basis)[-1]) for basis in bases)])
