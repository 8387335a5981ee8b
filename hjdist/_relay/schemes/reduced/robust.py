"""The robust cells of a batch of draws: their values and slopes, and the designs recovered from them.

A symmetric 2×2 matrix is its entries (11, 12, 22) along the last axis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.plane_reduction import Planes, Reduction, eve_direction, helper_jamming, plane_design
from hjdist._relay.schemes.problem import CellValues
from hjdist._relay.schemes.rank_one import main_axis, main_part, part_along, plane_beams
from hjdist._relay.schemes.reduced import robust_programs as programs
from hjdist._relay.schemes.reduced.robust_programs import BEAM, LEAK_ROW, NOISE, PER_HELPER, SIGNAL_ROW, TAU, Plane
from hjdist._relay.schemes.reduced.robust_solves import Answers, Programs, solve_programs
from hjdist._relay.system.arrays import quotient, text_column
from hjdist._relay.system.design import Design
from hjdist._util.arrays import Array

CELL_KINDS = {"exact": programs.EXACT, "eqv": programs.EQV, "sdr": programs.SDR}
_MAX_RATIO_STEPS = 30
_TRACE_PENALTIES = (0, 1e-5, 1e-4, 1e-3, 1e-2)
Cut = Callable[[Array, Array], Array]  # from matrices and the worst channels to one beam each
CUTS = part_along, main_part
# It stands in for a helper that is of no use, so that all draws' programs have the same shape.
IDLE_HELPER = Plane(bob=1.0, eve=0.0, bob_radius=0.0, eve_radius=0.0, cosine=1.0, sine=0.0)


class Solved(NamedTuple):
    """The answers to some cells, a row each. x is 0 where Bob can be sure of nothing."""

    gamma_e: Array
    gamma_b: Array
    slope: Array
    ratio: Array  # Bob's s
    elasticity: Array  # d ln s / d ln γ̄e
    x: Array
    duals: Array
    solver: Array
    detail: Array

    def take(self, rows: Array) -> "Solved":
        return Solved(*(column[rows] for column in self))

    def put(self, rows: Array, other: "Solved") -> None:
        for column, values in zip(self, other, strict=True):
            column[rows] = values


class ReducedRobustBatch:
    """One kind of robust cell, for each draw of a batch. Without `jamming`, Qk = 0.

    Each call takes some of the draws, as indices, and a cap γ̄e for each of them.
    """

    together = True

    def __init__(self, kind: int, reduction: Reduction, solver: str, *, jamming: bool = True) -> None:
        self._kind, self._reduction, self._solver = kind, reduction, solver
        self._rows = plane_rows(reduction, jamming=jamming)
        self._helpers = self._rows.shape[1] - 1
        self._widen = 1.0 if kind == programs.EXACT else math.sqrt(reduction.antennas)
        # Only Robust-eqv bounds Bob's signal over the lifted ball.
        self._widen_signal = self._widen if kind == programs.EQV else 1.0
        self.ratio_tolerance = 3e-4  # Newton's last step is added unsolved, and leaves an error of about its square
        self._best = self._blank(np.full(len(self._rows), np.nan))  # each draw's best cell so far
        self._known = np.zeros((3, len(self._rows), 0))  # the cap, ratio and elasticity of its cells, or NaN

    def cells(self, draws: Array, caps: Array, *, searching: bool = False) -> CellValues:
        # Lanes wait for their slowest. Cells that lie alike from their start take about as many iterations.
        order = np.argsort(quotient(caps, self._best.gamma_e[draws]))
        solved = self.solve(draws[order], caps[order], searching=searching)
        back = np.argsort(order)
        return CellValues(solved.gamma_b[back], solved.slope[back], solved.solver[back], solved.detail[back])

    def solve(self, draws: Array, caps: Array, *, searching: bool = False) -> Solved:
        """Solve these cells. While `searching`, a draw comes once in a call, and starts from its earlier cells."""
        solved = self._blank(caps)
        relay = Plane(*self._programs(draws, caps).plane_rows[:, 0].T)
        rows = np.flatnonzero((self._reduction.rho[draws] > 0) & (relay.bob > self._widen_signal * relay.bob_radius))
        if searching:
            solved.x[rows], solved.duals[rows] = self._start(draws[rows], caps[rows])
        if len(rows) and self._kind == programs.SDR:
            self._solve_sdr(draws, solved, rows)
        elif len(rows):
            if searching:
                solved.ratio[rows] = np.minimum(self._guess(draws, caps), relay.bob**2)[rows]
            self._dinkelbach(draws, solved, rows, relay.bob**2)
        if searching:
            self._remember(draws, solved)
        return solved

    def designs(self, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        return self.designs_from(draws, self._solved_at(draws, caps), attempt)

    def designs_from(self, draws: Array, solved: Solved, attempt: int) -> tuple[Design, Array]:
        def with_noise(beam: Array, sent: Array, solved: Solved) -> tuple[Array, Array]:
            cut, antennas = CUTS[attempt % len(CUTS)], self._reduction.antennas
            return relay_noise(self._rows[draws], sent, solved.duals, self._widen, cut, antennas), sent

        return self._designs(draws, solved, attempt, with_noise)

    def algorithm_two_designs(self, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        def beam_alone(beam: Array, sent: Array, solved: Solved) -> tuple[Array, Array]:
            return np.zeros((len(draws), 0, 2)), self._algorithm_two_jamming(
                draws, beam, solved
            ) if self._helpers else sent

        return self._designs(draws, self._solved_at(draws, caps), attempt, beam_alone)

    def _blank(self, caps: Array) -> Solved:
        count = len(caps)
        gamma_b, slope, ratio, elasticity = np.zeros((4, count))
        x, duals = programs.blank_answers(self._kind, count, self._helpers)
        solver = text_column(self._solver, count)
        detail = text_column("", count)
        return Solved(np.array(caps, float), gamma_b, slope, ratio, elasticity, x, duals, solver, detail)

    def _start(self, draws: Array, caps: Array) -> tuple[Array, Array]:
        """Return x and the duals to start from: those of each draw's best cell so far, or zeros."""
        old = self._inverse_cap(draws, self._best.gamma_e[draws])
        new = self._inverse_cap(draws, caps)
        factor = np.where(new > old, quotient(old, new), 1)
        return programs.for_lower_cap(self._kind, self._best.x[draws], factor), self._best.duals[draws]

    def _inverse_cap(self, draws: Array, caps: Array) -> Array:
        """Return 1/c, and 0 where γ̄e is out of Eve's reach."""
        return np.maximum(quotient(self._reduction.rho[draws], caps) - self._reduction.nu[draws], 0)

    def _programs(self, draws: Array, caps: Array) -> Programs:
        rows = self._rows[draws]
        nu = self._reduction.nu[draws]
        inverse_cap = self._inverse_cap(draws, caps)
        if (nulled := caps == 0).any():
            # A cap of 0 has no interior. It leaves the relay the part of b0 across g0, and nothing if g0 is uncertain.
            relay = Plane(*rows[nulled, 0].T)
            bob = np.where(relay.eve_radius == 0, relay.bob * relay.sine, 0)
            zero = np.zeros(len(relay.bob))
            rows[nulled, 0] = np.transpose(Plane(bob, zero, relay.bob_radius, zero, zero, zero + 1))
            rows[nulled, 1:] = IDLE_HELPER
        return Programs(self._kind, self._reduction.antennas, rows, nu, inverse_cap, *np.zeros((2, len(caps))))

    def _answers(self, draws: Array, solved: Solved, rows: Array) -> tuple[Answers, Array]:
        """Solve these rows at their ratios, into `solved`. The second result is the objective's slope in ln γ̄e."""
        draws, caps = draws[rows], solved.gamma_e[rows]
        stated = self._programs(draws, caps)._replace(ratio=solved.ratio[rows])
        answers = solve_programs(stated, self._solver, (solved.x[rows], solved.duals[rows]))
        solved.x[rows], solved.duals[rows] = answers.x, answers.duals
        solved.solver[rows], solved.detail[rows] = answers.solver, answers.detail
        rho = self._reduction.rho[draws]
        return answers, answers.in_cap * quotient(rho, np.maximum(rho - stated.nu * caps, 0))

    def _solve_sdr(self, draws: Array, solved: Solved, rows: Array) -> None:
        (answers, slope) = self._answers(draws, solved, rows)
        rho = self._reduction.rho[draws[rows]]
        solved.ratio[rows] = np.maximum(answers.objective, 0)
        solved.gamma_b[rows] = rho * solved.ratio[rows]
        solved.slope[rows] = rho * slope

    def _dinkelbach(self, draws: Array, solved: Solved, rows: Array, most: Array) -> None:
        """Solve Φ(s) = s by Dinkelbach's method, kept inside the bracket that the signs so far give."""
        low = np.zeros(len(rows))
        high = most[rows]
        for _ in range(_MAX_RATIO_STEPS):
            answers, in_cap = self._answers(draws, solved, rows)
            rho, nu = self._reduction.rho[draws[rows]], self._reduction.nu[draws[rows]]
            ratio = solved.ratio[rows]
            unit = np.minimum(most[rows], 1)
            # The descent is Bob's worst noise, so at least τ. Both are tiny where his ball nearly holds the origin.
            descent = np.maximum(1 - answers.in_ratio, np.minimum(answers.x[:, TAU], 1e-3))
            excess = answers.objective - ratio
            slope = quotient(in_cap, descent)
            step = quotient(excess, descent)
            best = np.clip(ratio + step, low, high)
            solved.gamma_b[rows] = rho * best / (1 + nu * best)
            solved.slope[rows] = rho * slope / (1 + nu * best) ** 2
            solved.elasticity[rows] = np.minimum(slope / np.maximum(best, 1e-12 * unit), 3)
            done = (abs(step) <= self.ratio_tolerance * ratio + 1e-8 * unit) | (high - low <= 1e-6 * high + 1e-8 * unit)
            low = np.where(excess > 0, ratio, low)
            high = np.where(excess > 0, high, ratio)
            solved.ratio[rows] = np.where(done | ((low < best) & (best < high)), best, (low + high) / 2)
            going = ~done & (answers.detail == "")
            rows, low, high = rows[going], low[going], high[going]
            if not len(rows):
                return
        solved.detail[rows] = "the search over Bob's SINR did not settle"

    def _guess(self, draws: Array, caps: Array) -> Array:
        """Return Bob's s at these caps from the cells so far: a cubic in log-log between two, or else a tangent."""
        known = self._known[:, draws]
        rows = np.arange(len(draws))
        if not known.shape[-1]:
            return np.zeros(len(draws))
        below = known[0] < caps[:, None]
        above = known[0] >= caps[:, None]
        left = known[:, rows, np.where(below, known[0], 0).argmax(-1)]
        right = known[:, rows, np.where(above, known[0], np.inf).argmin(-1)]
        nearest = np.where(below.any(-1), left, right)
        with np.errstate(all="ignore"):
            width, rise = np.log(right[:2] / left[:2])
            at = np.log(caps / left[0]) / width
            bend = (1 - at) * (left[2] * width - rise) - at * (right[2] * width - rise)
            cubic = left[1] * np.exp(at * rise + at * (1 - at) * bend)
            tangent = nearest[1] * (caps / nearest[0]) ** nearest[2]
        return np.nan_to_num(np.where(below.any(-1) & above.any(-1), cubic, tangent))

    def _remember(self, draws: Array, solved: Solved) -> None:
        usable = (solved.detail == "") & (solved.ratio > 0) & (solved.gamma_e > 0)
        column = np.full((3, len(self._rows), 1), np.nan)
        column[:, draws[usable], 0] = np.array([solved.gamma_e, solved.ratio, solved.elasticity])[:, usable]
        self._known = np.concatenate([self._known, column], axis=-1)
        so_far = np.log1p(self._best.gamma_b[draws]) - np.log1p(self._best.gamma_e[draws])
        better = (solved.detail == "") & ~(np.log1p(solved.gamma_b) - np.log1p(solved.gamma_e) <= so_far)
        self._best.put(draws[better], solved.take(better))

    def _solved_at(self, draws: Array, caps: Array) -> Solved:
        """Return the cells at these caps, which are mostly the best ones so far."""
        if len(new := np.flatnonzero(self._best.gamma_e[draws] != caps)):
            self._best.put(draws[new], self.solve(draws[new], caps[new]))
        return self._best.take(draws)

    def _designs(
        self,
        draws: Array,
        solved: Solved,
        attempt: int,
        complete: Callable[[Array, Array, Solved], tuple[Array, Array]],
    ) -> tuple[Design, Array]:
        """Cut A and S to rank one in two ways: from the cell's own answer, then under ever higher trace penalties.

        `complete` gives the relay's noise beams and the unknowns that hold the jamming.
        """
        caps = solved.gamma_e
        penalty_number, cut = divmod(attempt, len(CUTS))
        if penalty_number > len(_TRACE_PENALTIES):
            solved.detail[:] = "no other design is left to try"
        elif penalty_number:
            power = solved.x[:, [BEAM, BEAM + 2, NOISE, NOISE + 2]].sum(-1)
            trace_penalty = _TRACE_PENALTIES[penalty_number - 1] * quotient(solved.ratio, power)
            ratio = solved.ratio * (self._kind != programs.SDR)
            answers = solve_programs(
                self._programs(draws, caps)._replace(ratio=ratio, trace_penalty=trace_penalty), self._solver
            )
            solved = solved._replace(x=answers.x, duals=answers.duals, detail=answers.detail)
        sent = quotient(solved.x, solved.x[:, TAU, None])  # this undoes the Charnes–Cooper scaling
        beam = relay_beam(self._rows[draws], sent, solved.duals, self._widen_signal, CUTS[cut])
        relay = Plane(*self._rows[draws, 0].T)
        nulled = caps == 0
        beam[nulled] = (np.array([relay.sine, -relay.cosine]) * np.sqrt(np.maximum(sent[:, BEAM], 0))).T[nulled]
        noise, sent = complete(beam, sent, solved)
        noise[nulled], sent[nulled] = 0, 0
        return design_of(self._reduction[draws], beam, noise, sent, self._helpers), solved.detail

    def _algorithm_two_jamming(self, draws: Array, beam: Array, solved: Solved) -> Array:
        """Follow Algorithm II: with S gone, the helpers may use all the noise that Bob's constraint leaves."""
        stated = self._programs(draws, solved.gamma_e)
        relay = Plane(*self._rows[draws, 0].T)
        reach = abs(beam[:, 0]) * relay.bob + self._widen * relay.bob_radius * np.sqrt((beam**2).sum(-1))
        allowance = np.maximum(quotient(1, solved.x[:, TAU]) - 1 - stated.nu * reach**2, 1e-7)
        answers = solve_programs(stated._replace(kind=programs.JAMMING, ratio=allowance), self._solver)
        solved.detail[:] = np.where(solved.detail == "", answers.detail, solved.detail)
        return answers.x


def plane_rows(reduction: Reduction, *, jamming: bool = True) -> Array:
    """Return a Plane in each row, (draws, 1 + K, 6), or the relay's alone without `jamming`."""
    if not jamming:
        return _rows_of(reduction.relay)
    helpers = _rows_of(reduction.helpers)
    helpers[~_is_useful(reduction.helpers)] = IDLE_HELPER
    return np.concatenate([_rows_of(reduction.relay), helpers], axis=1)


def relay_beam(rows: Array, sent: Array, duals: Array, widen: float, cut: Cut) -> Array:
    """Return x in the plane, (draws, 2), from the unknowns over τ.

    Bob's signal is bounded over `widen` times his ball.
    """
    relay = Plane(*rows[:, 0].T)
    worst = _worst_direction(duals[:, SIGNAL_ROW], relay.bob, widen * relay.bob_radius)
    # A is held across and along g0.
    beam = cut(_as_matrices(sent[:, BEAM : BEAM + 3]), _turned(worst, relay.sine, relay.cosine))
    return _turned(beam, relay.sine, -relay.cosine)


def relay_noise(rows: Array, sent: Array, duals: Array, widen: float, cut: Cut, antennas: int) -> Array:
    """Return the beams of S, (draws, R, 2). Two antennas leave the relay only one."""
    noise = sent[:, NOISE : NOISE + 3]
    relay = Plane(*rows[:, 0].T)
    if antennas > 2:
        return plane_beams(noise)
    worst = _worst_direction(duals[:, LEAK_ROW], relay.eve, widen * relay.eve_radius)
    return cut(_as_matrices(noise), _turned(worst, relay.cosine, relay.sine))[:, None]


def design_of(reduction: Reduction, beam: Array, noise: Array, sent: Array, helpers: int) -> Design:
    """Return the design with these beams of the relay, and the Qk in `sent` of the first `helpers` helpers."""
    planes = reduction.helpers
    covariances = np.zeros((*planes.bob.shape, 3))
    covariances[:, :helpers] = sent[:, np.add.outer(PER_HELPER * np.arange(helpers), np.arange(3))]
    # Dropping an axis that a plane lacks before the split keeps the beams orthogonal.
    first = _is_useful(planes) & (planes.inverse_bob != 0)
    second = _is_useful(planes) & (planes.turn != 0)
    beams = plane_beams(covariances * np.stack([first, first & second, second], -1))
    relay = np.concatenate([beam[:, None], noise], axis=1)
    return plane_design(
        reduction, relay[..., 0], relay[..., 1], helper_jamming(reduction, beams[..., 0], beams[..., 1])
    )


def _as_matrices(entries: Array) -> Array:
    return entries[:, [[0, 1], [1, 2]]]


def _is_useful(helpers: Planes) -> Array:
    """Say whether each helper is of use. It is not if Eve's ball covers the origin, or if it has no power."""
    return eve_direction(helpers)[0] > helpers.eve_radius


def _rows_of(planes: Planes) -> Array:
    length, cosine, sine = eve_direction(planes)
    return np.stack([planes.bob, length, planes.bob_radius, planes.eve_radius, cosine, sine], axis=-1)


def _turned(vectors: Array, cosine: Array, sine: Array) -> Array:
    first, second = vectors.T
    return np.stack([cosine * first - sine * second, sine * first + cosine * second], -1)


def _worst_direction(duals: Array, length: Array, radius: Array) -> Array:
    """Return the main direction of the channels that a ball's dual block puts weight on, in that block's frame."""
    z00, z10, z11, z20, z21, z22 = duals.T
    along = radius**2 * z00 + 2 * radius * length * z20 + length**2 * z22
    return np.stack(main_axis(along, radius * (radius * z10 + length * z21), radius**2 * z11)[1:], -1)
