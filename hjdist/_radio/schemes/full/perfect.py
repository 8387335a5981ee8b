"""Perfect CSI with the jamming optimised: (P1′.1-RW-SDR) and Suboptimal 1's (P1′.1-sub1-SDR)."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp

from hjdist._radio.model.design import Design
from hjdist._radio.schemes.full.draw import ScaledDraw, outer
from hjdist._radio.schemes.full.optimum import FullProblem, Optimum
from hjdist._radio.schemes.full.rank_one import rank_one_designs
from hjdist._radio.schemes.full.relays import PerfectRelay
from hjdist._radio.schemes.full.scaling import fit_scales, helper_basis, jamming_reach
from hjdist._radio.schemes.full.stating import covariance, inner, maximise, trace, value_of
from hjdist._radio.schemes.search import CellValue


class JointJamming(FullProblem):
    """With every budget and noise 1:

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
        return rank_one_designs(self.draw, self.relay, optimum, gamma_e)
