"""The paper's problems under errors: (P2′.1-RW-SDR) with Algorithm II's last step, and Robust-eqv."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from hjdist._relay.schemes.full.draw import FullProblem, Optimum, ScaledDraw
from hjdist._relay.schemes.full.modelling import (
    Ball,
    SProcedure,
    covariance,
    dinkelbach,
    inner,
    jamming_ball,
    maximise,
    new_margin,
    trace,
    value_of,
)
from hjdist._relay.schemes.full.variables import Forms, LiftedRelay, Scales, fit_scales, helper_basis, jamming_reach
from hjdist._relay.schemes.rank_one import factor
from hjdist._relay.schemes.search import CellValue
from hjdist._relay.system.design import Design, silent_design
from hjdist._sdp.solver_choice import SolveFailed
from hjdist._util.arrays import Array

_NEARLY_RANK_ONE = 1e-5  # the most power in the rest of A, as a share of its principal part
# The share of H given up so that the least-power problem has an interior, and the weight on tr S beside tr A.
_MIN_TRACE_ATTEMPTS = ((1e-6, 0.0), (1e-5, 1.0), (3e-4, 0.0))
_LEAST_ALLOWANCE = 1e-9  # of Bob's own noise: it keeps an interior where X* leaves no room for jamming


@dataclass(frozen=True, eq=False)
class Constraints:
    """One cap's unknowns, budgets and LMI for Eve. What Bob must get is added to `stated`."""

    stated: list[cp.Constraint]
    scales: Scales
    cap: float  # on Eve's s
    relay: cp.Expression
    jamming: list[cp.Expression]
    tau: cp.Expression
    at_bob: list[Ball]  # the relay's, then the helpers'
    eve: SProcedure | None

    def optimum(self, solver: str, gamma_b: float, slope: float) -> Optimum:
        value = CellValue(max(gamma_b, 0.0), max(slope, 0.0), solver)
        jamming = [value_of(matrix) for matrix in self.jamming]
        return Optimum(value, value_of(self.relay), jamming, value_of(self.tau), self.scales.bob_noise)


class FullRobust(FullProblem):
    """What the robust problems share: each power is at most τ, and the cap holds for all errors.

    That is, Eve's signal ≤ c (her noise + τ), with c = γ̄e/(ρ − ν γ̄e).
    """

    def __init__(self, draw: ScaledDraw, solver: str, *, jamming: bool = True) -> None:
        super().__init__(draw, solver)
        self.relay = LiftedRelay(draw)
        self.helpers = draw.helpers if jamming else []

    def _constraints(self, gamma_e: float, forms: Forms) -> Constraints | None:
        draw = self.draw
        binds = self.draw.binds(gamma_e)
        cap = 0.0 if gamma_e == 0 else np.inf
        if binds:
            cap = gamma_e / (draw.rho - draw.nu * gamma_e)
        helpers = self.helpers if binds else []
        scales = fit_scales(forms, cap, partial(jamming_reach, helpers))
        if scales.bob_signal == 0 or not self._reaches_bob(gamma_e):
            return None

        stated: list[cp.Constraint] = []
        tau = cp.Variable()
        relay = scales.relay_matrix(stated)
        jamming = [covariance(helper_basis(helper, scales.bob_noise), stated) for helper in helpers]
        stated += [inner(forms.power, relay) <= tau, *(trace(matrix) <= tau for matrix in jamming)]
        at_bob = [self.relay.ball(relay, draw.relay.bob)]
        at_eve = [self.relay.ball(relay, draw.relay.eve)]
        for helper, matrix in zip(helpers, jamming, strict=True):
            at_bob.append(jamming_ball(matrix, helper.bob))
            at_eve.append(jamming_ball(matrix, helper.eve))
        eve = None
        unit = 1 / scales.eve_noise
        if binds:
            eve = SProcedure(at_eve, signal_weight=-unit / cap, noise_weight=unit, constant=unit * tau)
            stated.append(eve.lmi)
        return Constraints(stated, scales, cap, relay, jamming, tau, at_bob, eve)

    def _reaches_bob(self, gamma_e: float) -> bool:
        """Say whether Bob's ball leaves out the origin, along the axes that the cap lets the beam use."""
        bob, eve = self.draw.relay.bob, self.draw.relay.eve
        usable = bob.centre[1:] if gamma_e == 0 and eve.centre.any() else bob.centre
        return bool(np.linalg.norm(usable) > self._signal_inflation() * bob.radius)

    def _cap_slope(self, constraints: Constraints) -> float:
        """Return the derivative of the solver's objective in ln γ̄e."""
        if constraints.eve is None:
            return 0.0
        return constraints.eve.sensitivities()[0] * (1 / constraints.cap + self.draw.nu) / constraints.scales.eve_noise

    def _recover(self, optimum: Optimum, gamma_e: float) -> Iterator[Design]:
        yield self._design(optimum)
        for min_trace in self._min_trace_optima(optimum, gamma_e):
            yield self._design(min_trace)

    def _design(self, optimum: Optimum) -> Design:
        """Return A's principal part, and as much of S as W's other N − 1 inputs can carry."""
        noise = factor(self.relay.noise_covariance(optimum.relay))[:, :-1]
        beams = np.column_stack([self._beam_parts(optimum)[:, 0], noise]) / np.sqrt(optimum.tau)
        return self.draw.design(beams, [matrix / optimum.tau for matrix in optimum.jamming])

    def _beam_parts(self, optimum: Optimum) -> Array:
        return factor(optimum.relay[np.ix_(self.relay.beam_indices, self.relay.beam_indices)])

    def _min_trace_optima(self, optimum: Optimum, gamma_e: float) -> Iterator[Optimum]:
        """Yield optima that spend least. Power to spare lets a solver return A and S of needlessly high rank."""
        power = self.relay.forms.power
        in_beam = np.isin(np.arange(len(power)), self.relay.beam_indices)
        for given_up, noise_cost in _MIN_TRACE_ATTEMPTS:
            constraints = self._holding(gamma_e, optimum.value.gamma_b, given_up)
            cost = power * np.where(in_beam, 1, noise_cost)
            try:
                solver = maximise(-inner(cost, constraints.relay), constraints.stated, self.solver)
            except SolveFailed:
                continue  # the caller keeps the best design so far, and sees its gap to the bound
            yield constraints.optimum(solver, optimum.value.gamma_b, optimum.value.slope)

    @abstractmethod
    def _signal_inflation(self) -> float:
        """Return the factor on the radius of Bob's ball, where it bounds his signal."""

    @abstractmethod
    def _holding(self, gamma_e: float, gamma_b: float, given_up: float) -> Constraints:
        """Return the constraints under which Bob gets `gamma_b`, less this share of it."""


class RobustSdr(FullRobust):
    """Maximise Bob's least signal, with his greatest noise held to a constant. Each takes its own worst error."""

    def _solve(self, gamma_e: float) -> Optimum | None:
        stated = self._state(gamma_e)
        if stated is None:
            return None
        constraints, signal = stated
        solver = maximise(signal, constraints.stated, self.solver)
        unit = self._sinr_unit(constraints)
        return constraints.optimum(solver, unit * value_of(signal), unit * self._cap_slope(constraints))

    def _state(self, gamma_e: float) -> tuple[Constraints, cp.Expression] | None:
        """Return the constraints, and Bob's least signal in units of its scale."""
        forms, nu = self.relay.forms, self.draw.nu
        constraints = self._constraints(
            gamma_e, dataclasses.replace(forms, bob_noise=forms.bob_noise + nu * forms.bob_signal)
        )
        if constraints is None:
            return None
        signal = cp.Variable()
        around_f1 = Ball(constraints.at_bob[0].terms[:1], self.draw.relay.bob.radius)
        least_signal = SProcedure(
            [around_f1], signal_weight=1 / constraints.scales.bob_signal, noise_weight=0, constant=-signal
        )
        unit = 1 / constraints.scales.bob_noise
        most_noise = SProcedure(
            constraints.at_bob, signal_weight=-nu * unit, noise_weight=-unit, constant=1 - unit * constraints.tau
        )
        constraints.stated.extend([least_signal.lmi, most_noise.lmi])
        return constraints, signal

    def _sinr_unit(self, constraints: Constraints) -> float:
        return self.draw.rho * constraints.scales.bob_signal / constraints.scales.bob_noise

    def _signal_inflation(self) -> float:
        return 1.0

    def _holding(self, gamma_e: float, gamma_b: float, given_up: float) -> Constraints:
        stated = self._state(gamma_e)
        assert stated is not None
        constraints, signal = stated
        constraints.stated.append(signal >= (1 - given_up) * gamma_b / self._sinr_unit(constraints))
        return constraints

    def algorithm_two_designs(self, gamma_e: float) -> Iterator[Design]:
        optimum = self.optimum(gamma_e)
        if optimum is None:
            yield silent_design(self.draw.channels)
            return
        powers = np.linalg.norm(self._beam_parts(optimum), axis=0) ** 2
        if powers[1:].sum() > _NEARLY_RANK_ONE * powers[0]:
            optimum = next(self._min_trace_optima(optimum, gamma_e), optimum)
        yield algorithm_two_design(self.draw, self._beam_parts(optimum)[:, 0], optimum, self.solver)


class RobustEqv(FullRobust):
    """Maximise δ = ρd/(1 + νd), where Bob's signal ≥ d (his noise + τ) for all errors.

    For a given d, the SDP maximises the margin in that inequality, with a linear stand-in for Bob's noise held fixed.
    """

    def _solve(self, gamma_e: float) -> Optimum | None:
        if self._constraints(gamma_e, self.relay.forms) is None:
            return None

        def margin_at(ratio: float) -> tuple[float, float, tuple[Constraints, str]]:
            constraints, margin, bob = self._state(gamma_e, ratio)
            solver = maximise(margin, constraints.stated, self.solver)
            fall = bob.fall_with_ratio(value_of(constraints.tau)) / constraints.scales.bob_signal
            return value_of(margin), fall, (constraints, solver)

        ratio, fall, (constraints, solver) = dinkelbach(margin_at)
        load = 1 + self.draw.nu * ratio
        slope = self.draw.rho / load**2 * self._cap_slope(constraints) / fall
        return constraints.optimum(solver, self.draw.rho * ratio / load, slope)

    def _state(self, gamma_e: float, ratio: float) -> tuple[Constraints, cp.Expression, SProcedure]:
        """Return the constraints at d = `ratio`, the margin, and Bob's LMI."""
        constraints = self._constraints(gamma_e, self.relay.forms)
        assert constraints is not None, "some signal reaches Bob"
        stand_in = constraints.tau + inner(self.relay.forms.bob_noise, constraints.relay)
        for helper, matrix in zip(self.helpers, constraints.jamming, strict=False):
            stand_in += inner(helper.bob.envelope(), matrix)
        constraints.stated.append(stand_in == constraints.scales.bob_noise)
        margin = new_margin()
        unit = 1 / constraints.scales.bob_signal
        constant = -unit * ratio * constraints.tau - margin
        bob = SProcedure(constraints.at_bob, signal_weight=unit, noise_weight=-unit * ratio, constant=constant)
        constraints.stated.append(bob.lmi)
        return constraints, margin, bob

    def _signal_inflation(self) -> float:
        return self.relay.inflation

    def _holding(self, gamma_e: float, gamma_b: float, given_up: float) -> Constraints:
        sinr = (1 - given_up) * gamma_b
        constraints, margin, _ = self._state(gamma_e, sinr / (self.draw.rho - self.draw.nu * sinr))
        constraints.stated.append(margin >= 0)
        return constraints


def algorithm_two_design(draw: ScaledDraw, beam: Array, optimum: Optimum, solver: str) -> Design:
    """Take Algorithm II's last step: the relay sends `beam`/√τ alone, and the Qk solve (P2′.1-RW-SDR-sub).

    That asks only that Bob's worst noise stay within its normalisation, which Qk = 0 meets. Of its solutions this is
    the one with the most worst-case jamming at Eve. With X fixed, the relay's block of Bob's LMI is the number
    ν (|bᴴx| + √N r ‖x‖)².
    """
    beam = beam / np.sqrt(optimum.tau)
    bob = draw.relay.bob
    amplitude = abs(np.vdot(bob.centre, beam)) + np.sqrt(len(beam)) * bob.radius * np.linalg.norm(beam)
    allowance = max(float(optimum.bob_noise / optimum.tau - 1 - draw.nu * amplitude**2), _LEAST_ALLOWANCE)
    reach = jamming_reach(draw.helpers, allowance)
    if reach == 0:
        return draw.design(beam[:, None], [])

    constraints: list[cp.Constraint] = []
    Q = [covariance(helper_basis(helper, allowance), constraints) for helper in draw.helpers]
    surest = cp.Variable()
    at_bob = [jamming_ball(jamming, helper.bob) for helper, jamming in zip(draw.helpers, Q, strict=True)]
    at_eve = [jamming_ball(jamming, helper.eve) for helper, jamming in zip(draw.helpers, Q, strict=True)]
    constraints += [
        *(trace(jamming) <= 1 for jamming in Q),
        SProcedure(at_bob, signal_weight=0, noise_weight=-1 / allowance, constant=1).lmi,
        SProcedure(at_eve, signal_weight=0, noise_weight=1 / reach, constant=-surest).lmi,
    ]
    maximise(surest, constraints, solver)
    return draw.design(beam[:, None], [value_of(jamming) for jamming in Q])
