"""Imperfect CSI: (P2′.1-RW-SDR), and the max-min SINR that Robust-eqv and the exact problem search for."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.design import Design
from hjdist._radio.schemes.full.algorithm_two import rank_one_design
from hjdist._radio.schemes.full.balls import Ball, ForAllErrors, jamming_ball
from hjdist._radio.schemes.full.cells import FullProblem, Solution
from hjdist._radio.schemes.full.draw import ScaledDraw, Transmitter
from hjdist._radio.schemes.full.rank_one import factor
from hjdist._radio.schemes.full.relays import RobustRelay
from hjdist._radio.schemes.full.scaling import Forms, Scales, fit_scales, helper_basis, jamming_reach
from hjdist._radio.schemes.problem import SolveFailed, Value
from hjdist._radio.solvers.complex_sdp import ONE, Affine, Answer, Sdp

_MAX_STEPS = 40
_STEP_TOLERANCE = 1e-5  # Newton's last step is still taken, so the error left is about its square
# The share of H given up so that the least-power problem has an interior, and the weight on tr S beside tr A.
_LEAN_ATTEMPTS = ((1e-6, 0.0), (1e-5, 1.0), (3e-4, 0.0))


@dataclass(frozen=True, eq=False)
class Model:
    """One cap's unknowns, budgets and LMI for Eve. What Bob must get is added to `sdp`."""

    sdp: Sdp
    scales: Scales
    cap: float  # on Eve's s
    relay: Affine
    jamming: list[Affine]
    tau: Affine
    at_bob: list[Ball]  # the relay's, then the helpers'
    eve: ForAllErrors | None

    def solution(self, answer: Answer, gamma_b: float, slope: float) -> Solution:
        value = Value(max(gamma_b, 0.0), max(slope, 0.0), answer.solver)
        jamming = [answer.matrix(matrix) for matrix in self.jamming]
        return Solution(value, answer.matrix(self.relay), jamming, answer.number(self.tau), self.scales.bob_noise)


class RobustProblem(FullProblem):
    """For all errors, Eve's signal ≤ c (her noise + τ) with c = γ̄e/(ρ − ν γ̄e); each power is at most τ."""

    def __init__(self, draw: ScaledDraw, relay: RobustRelay, helpers: Sequence[Transmitter], solver: str) -> None:
        super().__init__(draw, solver)
        self.relay, self.helpers = relay, helpers

    def _model(self, gamma_e: float, forms: Forms) -> Model | None:
        draw, binds = self.draw, self.draw.binds(gamma_e)
        cap = gamma_e / (draw.rho - draw.nu * gamma_e) if binds else np.inf if gamma_e else 0.0
        helpers = self.helpers if binds else []
        scales = fit_scales(forms, cap, partial(jamming_reach, helpers))
        if scales.bob_signal == 0 or not self._reaches_bob(gamma_e):
            return None

        sdp = Sdp()
        tau, relay = sdp.free(), scales.relay_matrix(sdp)
        jamming = [sdp.psd(helper_basis(helper, scales.bob_noise)) for helper in helpers]
        for power in (relay.inner(forms.power), *(matrix.trace() for matrix in jamming)):
            sdp.at_least_zero(tau - power)
        at_bob, at_eve = [self.relay.ball(relay, draw.relay.bob)], [self.relay.ball(relay, draw.relay.eve)]
        for helper, matrix in zip(helpers, jamming, strict=True):
            at_bob.append(jamming_ball(matrix, helper.bob))
            at_eve.append(jamming_ball(matrix, helper.eve))
        eve, unit = None, 1 / scales.eve_noise
        if binds:
            eve = ForAllErrors(sdp, at_eve, signal_weight=-unit / cap, noise_weight=unit, constant=unit * tau)
        return Model(sdp, scales, cap, relay, jamming, tau, at_bob, eve)

    def _reaches_bob(self, gamma_e: float) -> bool:
        """Whether Bob's ball leaves out the origin, along the axes that the cap lets the beam use."""
        bob, eve = self.draw.relay.bob, self.draw.relay.eve
        usable = bob.centre[1:] if gamma_e == 0 and eve.centre.any() else bob.centre
        return bool(np.linalg.norm(usable) > self._signal_inflation() * bob.radius)

    def _cap_slope(self, model: Model, answer: Answer) -> float:
        """The derivative of the solver's objective in ln γ̄e."""
        if model.eve is None:
            return 0.0
        return model.eve.sensitivities(answer)[0] * (1 / model.cap + self.draw.nu) / model.scales.eve_noise

    def _recover(self, solution: Solution, gamma_e: float, scheme: str) -> Iterator[Design]:
        yield self._design(solution)
        for lean in self._lean_solutions(solution, gamma_e):
            yield self._design(lean)

    def _design(self, solution: Solution) -> Design:
        """A's principal part, and as much of S as W's other N − 1 inputs can carry."""
        noise = factor(self.relay.noise_covariance(solution.relay))[:, :-1]
        beams = np.column_stack([self._beam_parts(solution)[:, 0], noise]) / np.sqrt(solution.tau)
        return self.draw.design(beams, [matrix / solution.tau for matrix in solution.jamming])

    def _beam_parts(self, solution: Solution) -> Array:
        return factor(solution.relay[np.ix_(self.relay.beam_indices, self.relay.beam_indices)])

    def _lean_solutions(self, solution: Solution, gamma_e: float) -> Iterator[Solution]:
        """Optima that spend least. Power to spare lets a solver return A and S of needlessly high rank."""
        power = self.relay.forms.power
        in_beam = np.isin(np.arange(len(power)), self.relay.beam_indices)
        for shortfall, noise_cost in _LEAN_ATTEMPTS:
            model = self._holding(gamma_e, solution.value.gamma_b, shortfall)
            cost = power * np.where(in_beam, 1, noise_cost)
            spent = float(np.vdot(cost, solution.relay).real)
            try:
                answer = model.sdp.maximise(model.relay.inner(cost) / -spent, self.solver)
            except SolveFailed:
                continue  # the caller keeps the best design so far, and sees its gap to the bound
            yield model.solution(answer, solution.value.gamma_b, solution.value.slope)

    @abstractmethod
    def _signal_inflation(self) -> float:
        """The factor on the radius of Bob's ball, where it bounds his signal."""

    @abstractmethod
    def _holding(self, gamma_e: float, gamma_b: float, shortfall: float) -> Model:
        """The constraints under which Bob gets `gamma_b`, less this share of it."""


class RobustSdr(RobustProblem):
    """Maximise Bob's least signal, with his greatest noise held to a constant. Each takes its own worst error."""

    def _solve(self, gamma_e: float) -> Solution | None:
        stated = self._state(gamma_e)
        if stated is None:
            return None
        model, signal = stated
        answer = model.sdp.maximise(signal, self.solver)
        unit = self._sinr_unit(model)
        return model.solution(answer, unit * answer.number(signal), unit * self._cap_slope(model, answer))

    def _state(self, gamma_e: float) -> tuple[Model, Affine] | None:
        """The model, and Bob's least signal in units of its scale."""
        forms, nu = self.relay.forms, self.draw.nu
        model = self._model(gamma_e, dataclasses.replace(forms, bob_noise=forms.bob_noise + nu * forms.bob_signal))
        if model is None:
            return None
        sdp, signal = model.sdp, model.sdp.free()
        around_f1 = Ball(model.at_bob[0].terms[:1], self.draw.relay.bob.radius)
        ForAllErrors(sdp, [around_f1], signal_weight=1 / model.scales.bob_signal, noise_weight=0, constant=-1 * signal)
        unit = 1 / model.scales.bob_noise
        ForAllErrors(sdp, model.at_bob, signal_weight=-nu * unit, noise_weight=-unit, constant=ONE - unit * model.tau)
        return model, signal

    def _sinr_unit(self, model: Model) -> float:
        return self.draw.rho * model.scales.bob_signal / model.scales.bob_noise

    def _signal_inflation(self) -> float:
        return 1.0

    def _holding(self, gamma_e: float, gamma_b: float, shortfall: float) -> Model:
        stated = self._state(gamma_e)
        assert stated is not None
        model, signal = stated
        model.sdp.at_least_zero(signal - (1 - shortfall) * gamma_b / self._sinr_unit(model))
        return model

    def _recover(self, solution: Solution, gamma_e: float, scheme: str) -> Iterator[Design]:
        if scheme != "robust":
            yield from super()._recover(solution, gamma_e, scheme)
            return
        powers = np.linalg.norm(self._beam_parts(solution), axis=0) ** 2
        if powers[1:].sum() > 1e-5 * powers[0]:
            solution = next(self._lean_solutions(solution, gamma_e), solution)
        yield rank_one_design(self.draw, self._beam_parts(solution)[:, 0], solution, self.solver)


class WorstCaseSinr(RobustProblem):
    """Maximise δ = ρd/(1 + νd), where Bob's signal ≥ d (his noise + τ) for all errors.

    For a given d, the SDP maximises the margin in that inequality, with a linear stand-in for Bob's noise held fixed.
    The margin then falls almost linearly in d, and Newton's method finds its zero in a few solves.
    """

    def _solve(self, gamma_e: float) -> Solution | None:
        low, high, ratio = 0.0, np.inf, 0.0
        for _ in range(_MAX_STEPS):
            stated = self._state(gamma_e, ratio)
            if stated is None:
                return None
            model, margin, bob = stated
            answer = model.sdp.maximise(margin, self.solver)
            _, noise, constant = bob.sensitivities(answer)
            fall = max(noise + constant * answer.number(model.tau), 1e-12) / model.scales.bob_signal
            step = answer.number(margin) / fall
            low, high = (ratio, high) if step > 0 else (low, ratio)
            settled = min(abs(step), high - low) <= _STEP_TOLERANCE * ratio
            if settled or abs(answer.number(margin)) <= 1e-10:
                best = min(max(ratio + step, low), high)
                rho, load = self.draw.rho, 1 + self.draw.nu * best
                slope = rho / load**2 * self._cap_slope(model, answer) / fall
                return model.solution(answer, rho * best / load, slope)
            # A step that ends just above `low` comes from X = 0, which is optimal for any d that is far too high.
            trusted = step > 0 or ratio + step > low + 1e-3 * (high - low)
            ratio = ratio + step if trusted and ratio + step < high else (low + high) / 2
        raise SolveFailed(f"the search over δ did not settle in {_MAX_STEPS} solves")

    def _state(self, gamma_e: float, ratio: float) -> tuple[Model, Affine, ForAllErrors] | None:
        """The model at d = `ratio`, its margin, and Bob's LMI."""
        model = self._model(gamma_e, self.relay.forms)
        if model is None:
            return None
        stand_in = model.tau + model.relay.inner(self.relay.forms.bob_noise)
        for helper, matrix in zip(self.helpers, model.jamming, strict=False):
            stand_in += matrix.inner(helper.bob.envelope())
        model.sdp.equal_to_zero(stand_in / model.scales.bob_noise - 1)
        margin, unit = model.sdp.free(), 1 / model.scales.bob_signal
        constant = -unit * ratio * model.tau - margin
        bob = ForAllErrors(model.sdp, model.at_bob, signal_weight=unit, noise_weight=-unit * ratio, constant=constant)
        return model, margin, bob

    def _signal_inflation(self) -> float:
        return self.relay.inflation

    def _holding(self, gamma_e: float, gamma_b: float, shortfall: float) -> Model:
        sinr = (1 - shortfall) * gamma_b
        stated = self._state(gamma_e, sinr / (self.draw.rho - self.draw.nu * sinr))
        assert stated is not None
        model, margin, _ = stated
        model.sdp.at_least_zero(margin)
        return model
