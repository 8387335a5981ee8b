"""The paper's problems with perfect CSI, and Algorithm I's recovery of a rank-one W.

With the jamming optimised they are (P1′.1-RW-SDR) and Suboptimal 1's (P1′.1-sub1-SDR). With jamming that is fixed in
advance and misses Bob, they are Suboptimal 2's dual and its semi-closed form.
"""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from hjdist._relay.schemes.fixed_jamming import FixedJamming
from hjdist._relay.schemes.full.draw import FullProblem, Optimum, ScaledDraw, Transmitter, outer
from hjdist._relay.schemes.full.modelling import covariance, inner, maximise, trace, value_of
from hjdist._relay.schemes.full.variables import PerfectRelay, fit_scales, helper_basis, jamming_reach, whole_relay
from hjdist._relay.schemes.rank_one import factor, part_along
from hjdist._relay.schemes.search import CellValue
from hjdist._relay.system.design import Design
from hjdist._util.arrays import Array

_NEGLIGIBLE = 1e-8  # relative to the whole, what a solver leaves where there should be nothing
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class JointJamming(FullProblem):
    """The semidefinite relaxation with the jamming optimised, in which every budget and noise is 1:

    max  tr(F1 X)
    s.t. tr(Y1 X) + Σ bkᴴ Qk bk + τ ≤ B
         tr(F2 X) ≤ γ̄e (tr(Y2 X) + Σ gkᴴ Qk gk + τ)
         tr X ≤ τ,   tr Qk ≤ τ,   X ⪰ 0,   Qk ⪰ 0

    and H is the optimum over B. The paper has B = 1; any B > 0 only scales the unknowns.
    """

    def __init__(self, draw: ScaledDraw, relay: PerfectRelay, solver: str) -> None:
        super().__init__(draw, solver)
        self.relay = relay

    def _solve(self, gamma_e: float) -> Optimum | None:
        forms = self.relay.forms
        helpers = self.draw.helpers if self.draw.binds(gamma_e) else []
        scales = fit_scales(forms, gamma_e, partial(jamming_reach, helpers))
        if scales.bob_signal == 0:
            return None

        constraints: list[cp.Constraint] = []
        tau = cp.Variable()
        X = scales.relay_matrix(constraints)
        Q = [covariance(helper_basis(helper, scales.bob_noise), constraints) for helper in helpers]
        at_bob = inner(forms.bob_noise, X) + tau
        at_eve = inner(forms.eve_noise, X) + tau
        for helper, jamming in zip(helpers, Q, strict=True):
            at_bob += inner(outer(helper.bob.centre), jamming)
            at_eve += inner(outer(helper.eve.centre), jamming)
        constraints += [at_bob <= scales.bob_noise, *(trace(matrix) <= tau for matrix in (X, *Q))]
        leak = inner(forms.eve_signal, X)
        if self.draw.binds(gamma_e):
            constraints.append(leak <= gamma_e * at_eve)
        sinr = inner(forms.bob_signal, X) / scales.bob_noise
        solver = maximise(sinr, constraints, self.solver)

        slope = float(constraints[-1].dual_value) * value_of(leak) if self.draw.binds(gamma_e) else 0.0
        value = CellValue(max(value_of(sinr), 0.0), max(slope, 0.0), solver)
        return Optimum(value, value_of(X), [value_of(jamming) for jamming in Q], value_of(tau), scales.bob_noise)

    def _recover(self, optimum: Optimum, gamma_e: float) -> Iterator[Design]:
        return algorithm_one_designs(self.draw, self.relay, optimum, gamma_e)


class FixedJammingDual(FullProblem):
    """The dual problem (D-P1′.1-sub2-SDR), with every budget and noise 1 and the jamming q at Eve:

    min  λ
    s.t. Z = F1 − λ Y1 − α (F2 − γ̄e Y2) − β I ⪯ 0
         α γ̄e (q + 1) + β ≤ λ,   α ≥ 0,   β ≥ 0

    The multipliers of the first two constraints are the primal problem's X and τ.
    """

    def __init__(self, draw: ScaledDraw, fixed: FixedJamming, solver: str) -> None:
        super().__init__(draw, solver)
        self.relay = whole_relay(draw)
        self.jamming = [fixed.covariance(_axes_missing_bob(helper), helper.eve.centre) for helper in draw.helpers]
        pairs = zip(draw.helpers, self.jamming, strict=True)
        self.at_eve = sum(_power(covariance, helper.eve.centre) for helper, covariance in pairs)

    def semi_closed_form(self, optimum: Optimum, gamma_e: float) -> Array | None:
        """Return w = μ ν_max(Z*) at full power, or None where that is not optimal.

        It is not where Z*'s null space has more than one dimension, or the relay has power to spare.
        """
        assert optimum.null_vector is not None
        forms = self.relay.forms
        vector = optimum.null_vector / np.linalg.norm(optimum.null_vector)
        bob = _power(forms.bob_signal, vector) / (_power(forms.bob_noise, vector) + 1)
        eve = _power(forms.eve_signal, vector) / (_power(forms.eve_noise, vector) + self.at_eve + 1)
        # An eigenvector is less exact than the optimum. Its error moves it along H(γ̄e), at little cost in rate.
        cap = gamma_e if self.draw.binds(gamma_e) else eve
        keeps_rate = (1 + bob) / (1 + eve) >= (1 - 1e-8) * (1 + optimum.value.gamma_b) / (1 + cap)
        return vector if keeps_rate and eve <= (1 + 1e-4) * gamma_e else None

    def _solve(self, gamma_e: float) -> Optimum | None:
        forms = self.relay.forms
        scales = fit_scales(forms, gamma_e, lambda _: self.at_eve)
        if scales.bob_signal == 0:
            return None
        (basis,) = scales.bases

        def scaled(form: Array) -> Array:
            return basis.conj().T @ form @ basis

        lam = cp.Variable()
        beta = cp.Variable(nonneg=True)
        alpha: cp.Expression = cp.Constant(0.0)  # it stands for α γ̄e
        leak = 0 * forms.eve_signal
        if self.draw.binds(gamma_e):
            alpha = cp.Variable(nonneg=True)
            leak = forms.eve_signal / gamma_e
        Z = (
            scaled(forms.bob_signal)
            - lam * scaled(forms.bob_noise)
            - alpha * scaled(leak - forms.eve_noise)
            - beta * scaled(forms.power)
        )
        for_relay = Z << 0
        for_tau = alpha * (self.at_eve + 1) + beta <= lam
        solver = maximise(-lam, [for_relay, for_tau], self.solver)

        # These multipliers hold Bob's noise at 1.
        relay = basis @ for_relay.dual_value @ basis.conj().T
        slope = value_of(alpha) * float(np.vdot(leak, relay).real)
        value = CellValue(max(value_of(lam), 0.0), max(slope, 0.0), solver)
        null_vector = basis @ np.linalg.eigh(value_of(Z))[1][:, -1]
        relay = scales.bob_noise * relay
        tau = scales.bob_noise * float(for_tau.dual_value)
        return Optimum(
            value, relay, [tau * covariance for covariance in self.jamming], tau, scales.bob_noise, null_vector
        )

    def _recover(self, optimum: Optimum, gamma_e: float) -> Iterator[Design]:
        if (vector := self.semi_closed_form(optimum, gamma_e)) is not None:
            yield self.draw.design(self.relay.beams(vector, 0), self.jamming)
        yield from algorithm_one_designs(self.draw, self.relay, optimum, gamma_e)


def _axes_missing_bob(helper: Transmitter) -> Array:
    """Bob is the first of the helper's axes, unless he has no channel to be missed."""
    axes = np.eye(len(helper.axes))
    return axes[:, 1:] if helper.bob.centre.any() else axes


def _power(form: Array, vector: Array) -> float:
    return float(np.vdot(vector, form @ vector).real)


def algorithm_one_designs(draw: ScaledDraw, relay: PerfectRelay, optimum: Optimum, gamma_e: float) -> Iterator[Design]:
    """Yield Algorithm I's designs from an optimal X, in the paper's order. The last way always applies."""
    forms, tau = relay.forms, optimum.tau
    block = np.ix_(forms.blocks[0], forms.blocks[0])
    matrix, signal, noise = optimum.relay[block], forms.bob_signal[block], forms.bob_noise[block]
    other_power = max(np.diag(optimum.relay)[len(matrix) :].real.sum(), 0)
    # At a cap of 0, X has no part that Eve hears, and so no margin to keep.
    margin = forms.eve_noise[block] - forms.eve_signal[block] / gamma_e if draw.binds(gamma_e) else 0 * noise

    def design(vector: Array, tau: float) -> Design:
        beams = relay.beams(vector, other_power) / np.sqrt(tau)
        return draw.design(beams, [covariance / tau for covariance in optimum.jamming])

    if (vector := sole_eigenvector(matrix)) is not None:
        yield design(vector, tau)
    elif (rebuilt := reconstruct(matrix, signal, noise, margin, tau)) is not None:
        yield design(*rebuilt)
    yield design(reduce_rank(matrix, signal, noise, margin), tau)


def sole_eigenvector(matrix: Array) -> Array | None:
    """Return w with w wᴴ = X, where X has rank one."""
    columns = factor(matrix)
    powers = np.linalg.norm(columns, axis=0) ** 2
    return columns[:, 0] if powers[1:].sum() <= _NEGLIGIBLE * powers[0] else None


def reconstruct(matrix: Array, signal: Array, noise: Array, margin: Array, tau: float) -> tuple[Array, float] | None:
    """Return √b ξ and τ + Δτ, where some Δτ has [tr(margin · R)]₊ ≤ Δτ ≤ tr(noise · R) for R = X − b ξ ξᴴ.

    √b ξ = X f / √(fᴴ X f), with f fᴴ = `signal`, carries all of Bob's signal. So R lies in the null spaces of both
    A* and F1, hence in that of C*, which is found without a threshold on C*'s eigenvalues.
    """
    vector = part_along(matrix, factor(signal)[:, 0])
    if not vector.any():
        return None
    rest = matrix - outer(vector)
    least = max(np.vdot(margin, rest).real, 0)
    most = np.vdot(noise, rest).real
    return (vector, tau + least) if least <= most + _NEGLIGIBLE * tau else None


def reduce_rank(matrix: Array, signal: Array, noise: Array, margin: Array) -> Array:
    """Reduce X to w wᴴ by Huang and Palomar's rank reduction.

    The trace, tr(noise · X) and tr(margin · X) stay the same, and the signal does not fall.

    Each step merges two orthogonal columns. On their span X is (I + r·σ) tr X/2 with ‖r‖ ≤ 1, σ being the Pauli
    matrices. Two equations leave r a line to move on, and where that meets the unit sphere the rank is one.
    """
    vector, *others = factor(matrix).T
    for other in others:
        pair = np.column_stack([vector, other])
        lengths = np.linalg.norm(pair, axis=0)
        if lengths[1] == 0:
            break
        plane = pair / lengths
        power = lengths @ lengths
        gain, *kept = (np.einsum("pij,ji->p", _PAULI, plane.conj().T @ m @ plane).real for m in (signal, noise, margin))
        line = np.linalg.svd([row / (np.linalg.norm(row) or 1) for row in kept])[2][-1]
        if gain @ line < 0:
            line = -line
        start = np.array([0, 0, (lengths[0] ** 2 - lengths[1] ** 2) / power])
        step = np.hypot(start @ line, 2 * lengths.prod() / power) - start @ line
        vector = np.sqrt(power) * plane @ np.linalg.eigh(np.tensordot(start + step * line, _PAULI, 1))[1][:, -1]
    return vector
