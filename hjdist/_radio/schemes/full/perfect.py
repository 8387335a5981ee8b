"""Perfect CSI with the jamming optimised: (P1′.1-RW-SDR) and Suboptimal 1's (P1′.1-sub1-SDR)."""

from collections.abc import Iterator
from functools import partial

from hjdist._radio.model.design import Design
from hjdist._radio.schemes.full.draw import ScaledDraw, outer
from hjdist._radio.schemes.full.optimum import FullProblem, Optimum
from hjdist._radio.schemes.full.rank_one import rank_one_designs
from hjdist._radio.schemes.full.relays import PerfectRelay
from hjdist._radio.schemes.full.scaling import fit_scales, helper_basis, jamming_reach
from hjdist._radio.schemes.search import CellValue
from hjdist._radio.solvers.complex_sdp import ONE, Sdp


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

        sdp = Sdp()
        tau, relay = sdp.free(), scales.relay_matrix(sdp)
        jamming = [sdp.psd(helper_basis(helper, scales.bob_noise)) for helper in helpers]
        for matrix in (relay, *jamming):
            sdp.at_least_zero(tau - matrix.trace())
        at_bob, at_eve = tau + relay.inner(forms.bob_noise), tau + relay.inner(forms.eve_noise)
        for helper, matrix in zip(helpers, jamming, strict=True):
            at_bob += matrix.inner(outer(helper.bob.centre))
            at_eve += matrix.inner(outer(helper.eve.centre))
        sdp.at_least_zero(ONE - at_bob / scales.bob_noise)
        cap = None
        if self.draw.binds(gamma_e):
            leak = relay.inner(forms.eve_signal) / (gamma_e * scales.eve_noise)
            cap = sdp.at_least_zero(at_eve / scales.eve_noise - leak)
        signal, unit = relay.inner(forms.bob_signal) / scales.bob_signal, scales.bob_signal / scales.bob_noise
        answer = sdp.maximise(signal, self.solver)

        slope = 0.0 if cap is None else unit * answer.duals[cap].item() * answer.number(leak)
        value = CellValue(max(unit * answer.number(signal), 0.0), max(slope, 0.0), answer.solver)
        covariances = [answer.matrix(matrix) for matrix in jamming]
        return Optimum(value, answer.matrix(relay), covariances, answer.number(tau), scales.bob_noise)

    def _recover(self, optimum: Optimum, gamma_e: float) -> Iterator[Design]:
        return rank_one_designs(self.draw, self.relay, optimum, gamma_e)
