"""The robust cells of one draw: their values and slopes, and the designs recovered from them."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.design import Design
from hjdist._radio.schemes.planes import Planes, Reduction, assemble, eve_direction, helper_jamming
from hjdist._radio.schemes.reduced import robust_programs as programs
from hjdist._radio.schemes.reduced.robust_programs import BEAM, NOISE, PER_HELPER, TAU, Plane
from hjdist._radio.schemes.search import CellValue
from hjdist._radio.solvers.attempts import SolveFailed
from hjdist._radio.solvers.block_solvers import BlockAnswer, solve_blocks
from hjdist._radio.solvers.blocks import BlockProgram

_MAX_RATIO_STEPS = 30
_RATIO_TOLERANCE = 3e-4  # Newton's last step is added unsolved, and leaves an error of about its square
_THRIFTS = (1e-5, 1e-4, 1e-3, 1e-2)

_Cut = Callable[[Array, Array], Array]  # from a 2×2 matrix and the worst channel to one beam


class _Solved(NamedTuple):
    value: CellValue
    ratio: float  # Bob's s
    elasticity: float  # d ln s / d ln γ̄e
    answer: BlockAnswer | None  # None where Bob can be sure of nothing


class ReducedRobustBatch:
    """The problems of a batch of draws, with what they share worked out at once. Without `jamming`, Qk = 0."""

    def __init__(self, kind: int, reduction: Reduction, solver: str, *, jamming: bool = True) -> None:
        self.kind, self.reduction, self.solver = kind, reduction, solver
        self.plane_rows = np.concatenate([_plane_rows(reduction.relay), _plane_rows(reduction.helpers)], axis=1)
        # A helper is of no use if Eve's ball covers the origin, or if it has no power.
        eve_gain_is_sure = eve_direction(reduction.helpers)[0] > reduction.helpers.eve_radius
        self.useful = eve_gain_is_sure if jamming else np.zeros_like(eve_gain_is_sure)

    def __getitem__(self, draw: int) -> "ReducedRobust":
        return ReducedRobust(self, draw)


class ReducedRobust:
    def __init__(self, batch: ReducedRobustBatch, draw: int) -> None:
        self._batch, self._draw = batch, draw
        self._kind, self._antennas = batch.kind, batch.reduction.antennas
        self._rho, self._nu = float(batch.reduction.rho[draw]), float(batch.reduction.nu[draw])
        self._helpers = np.flatnonzero(batch.useful[draw])
        self._plane_rows = batch.plane_rows[draw, [0, *(self._helpers + 1)]]
        self._relay = Plane(*self._plane_rows[0].tolist())
        # Only Robust-eqv bounds Bob's signal over the lifted ball.
        self._signal_radius = self._relay.bob_radius * (math.sqrt(self._antennas) if batch.kind == programs.EQV else 1)
        self._solved: dict[float, _Solved] = {}

    def cell(self, gamma_e: float) -> CellValue:
        return self._solve(gamma_e).value

    def designs(self, gamma_e: float) -> Iterator[Design]:
        return self._designs(gamma_e, self._with_noise)

    def algorithm_two_designs(self, gamma_e: float) -> Iterator[Design]:
        return self._designs(gamma_e, self._beam_alone)

    def program(self, gamma_e: float, ratio: float, thrift: float = 0.0) -> BlockProgram:
        return programs.cell_program(*self._cell_data(gamma_e), ratio, thrift)

    def _cell_data(self, gamma_e: float) -> tuple[int, Array, int, float, float]:
        inverse_cap = max(self._rho / gamma_e - self._nu, 0.0) if gamma_e > 0 else 0.0
        return (
            self._kind,
            self._plane_rows if gamma_e > 0 else self._nulled_plane_rows(),
            self._antennas,
            self._nu,
            inverse_cap,
        )

    def _nulled_plane_rows(self) -> Array:
        """A cap of 0 has no interior. It leaves the relay the part of b0 across g0, and nothing if g0 is uncertain."""
        bob = self._relay.bob * self._relay.sine if self._relay.eve_radius == 0 else 0.0
        return np.array([Plane(bob, 0.0, self._relay.bob_radius, 0.0, 0.0, 1.0)])

    def _solve(self, gamma_e: float) -> _Solved:
        if gamma_e not in self._solved:
            bob = self._relay.bob if gamma_e > 0 else self._nulled_plane_rows()[0, 0]
            if self._rho == 0 or bob <= self._signal_radius:
                self._solved[gamma_e] = _Solved(CellValue(0.0, 0.0, self._batch.solver), 0.0, 0.0, None)
            else:
                self._solved[gamma_e] = self._solve_sdr(gamma_e) if self._kind == programs.SDR else self._climb(gamma_e)
        return self._solved[gamma_e]

    def _solve_sdr(self, gamma_e: float) -> _Solved:
        answer, slope, _ = self._solve_with_slopes(gamma_e, 0.0)
        signal = max(answer.objective, 0.0)
        return _Solved(CellValue(self._rho * signal, self._rho * slope, answer.solver), signal, 0.0, answer)

    def _climb(self, gamma_e: float) -> _Solved:
        """Newton's method on Φ(s) = s, kept inside the bracket that the signs so far give."""
        low, high = 0.0, self._relay.bob**2
        ratio, unit = min(self._guess(gamma_e), high), min(high, 1.0)
        for _ in range(_MAX_RATIO_STEPS):
            answer, in_cap, in_ratio = self._solve_with_slopes(gamma_e, ratio)
            # The descent is Bob's worst noise, so at least τ. Both are tiny where his ball nearly holds the origin.
            descent = max(1 - in_ratio, min(answer.x[TAU], 1e-3))
            excess = answer.objective - ratio
            step = excess / descent
            if abs(step) <= _RATIO_TOLERANCE * ratio + 1e-8 * unit or high - low <= 1e-6 * high + 1e-8 * unit:
                best = min(max(ratio + step, low), high)
                slope = in_cap / descent
                damping = 1 + self._nu * best
                value = CellValue(self._rho * best / damping, self._rho * slope / damping**2, answer.solver)
                return _Solved(value, best, min(slope / max(best, 1e-12 * unit), 3), answer)
            low, high = (ratio, high) if excess > 0 else (low, ratio)
            ratio = ratio + step if low < ratio + step < high else (low + high) / 2
        raise SolveFailed("the search over Bob's SINR did not settle")

    def _guess(self, gamma_e: float) -> float:
        """Bob's s at this cap from the cells so far: a cubic in log-log between two of them, else a tangent."""
        known = sorted((cap, solved) for cap, solved in self._solved.items() if cap > 0 and solved.ratio > 0)
        if not known or gamma_e == 0:
            return 0.0
        below = [pair for pair in known if pair[0] < gamma_e]
        if not 0 < len(below) < len(known):
            cap, solved = below[-1] if below else known[0]
            return solved.ratio * (gamma_e / cap) ** solved.elasticity
        (left_cap, left), (right_cap, right) = known[len(below) - 1 : len(below) + 1]
        width, rise = math.log(right_cap / left_cap), math.log(right.ratio / left.ratio)
        at = math.log(gamma_e / left_cap) / width
        bend = (1 - at) * (left.elasticity * width - rise) - at * (right.elasticity * width - rise)
        return left.ratio * math.exp(at * rise + at * (1 - at) * bend)

    def _solve_with_slopes(self, gamma_e: float, ratio: float) -> tuple[BlockAnswer, float, float]:
        """The answer, and its objective's slopes in ln γ̄e and in the ratio."""
        answer = solve_blocks(self.program(gamma_e, ratio), self._batch.solver)
        in_cap, in_ratio = programs.cell_slopes(*self._cell_data(gamma_e), ratio, answer.x, answer.duals)
        room = self._rho - self._nu * gamma_e
        return answer, in_cap * self._rho / room if room > 0 else 0.0, in_ratio

    def _designs(self, gamma_e: float, complete: Callable[[Array, BlockAnswer, _Cut], Design]) -> Iterator[Design]:
        """`complete` adds the relay's noise and the jamming to the beam."""
        solved = self._solve(gamma_e)
        silence = np.zeros((len(self._helpers), 2, 2))
        if solved.answer is None:
            yield self._design(np.zeros((1, 2)), silence)
            return
        for answer in self._ever_thriftier(gamma_e, solved.ratio, solved.answer):
            # A and S are cut to rank one along the worst channels, and then along their own main axes.
            for cut in (_part_along, _main_part):
                if gamma_e == 0:
                    yield self._design(self._nulled_beam(answer)[None], silence)
                else:
                    yield complete(self._beam(answer, cut), answer, cut)

    def _ever_thriftier(self, gamma_e: float, ratio: float, first: BlockAnswer) -> Iterator[BlockAnswer]:
        """The cell's own answer, and then new ones at a rising price on the relay's power."""
        yield first
        power = _matrices(first.x, [BEAM, NOISE]).trace(axis1=1, axis2=2).sum()
        for thrift in (0, *_THRIFTS):
            yield solve_blocks(self.program(gamma_e, ratio, thrift * ratio / power), self._batch.solver)

    def _nulled_beam(self, answer: BlockAnswer) -> Array:
        size = math.sqrt(max(_sent(answer)[BEAM], 0))
        return np.array([self._relay.sine, -self._relay.cosine]) * size

    def _beam(self, answer: BlockAnswer, cut: _Cut) -> Array:
        relay = self._relay
        (matrix,) = _matrices(_sent(answer), [BEAM])
        axes = np.array([[relay.sine, relay.cosine], [-relay.cosine, relay.sine]])
        worst_bob = _worst_channel(answer.duals[programs.SIGNAL_ROW], relay.bob, self._signal_radius)
        return cut(axes @ matrix @ axes.T, worst_bob)

    def _with_noise(self, beam: Array, answer: BlockAnswer, cut: _Cut) -> Design:
        relay, sent = self._relay, _sent(answer)
        (noise,) = _matrices(sent, [NOISE])
        if self._antennas > 2:
            return self._design(np.vstack([beam, _beams(noise)]), self._covariances(sent))
        # Two antennas leave the relay one noise beam.
        widen = 1 if self._kind == programs.EXACT else math.sqrt(self._antennas)
        worst_eve = _worst_channel(answer.duals[programs.LEAK_ROW], relay.eve, widen * relay.eve_radius)
        eve_axes = np.array([[relay.cosine, -relay.sine], [relay.sine, relay.cosine]])
        return self._design(np.vstack([beam, cut(noise, eve_axes @ worst_eve)]), self._covariances(sent))

    def _beam_alone(self, beam: Array, answer: BlockAnswer, cut: _Cut) -> Design:
        covariances = self._rejam(beam, answer.x[TAU]) if len(self._helpers) else np.zeros((0, 2, 2))
        return self._design(beam[None], covariances)

    def _covariances(self, x: Array) -> Array:
        return _matrices(x, PER_HELPER * np.arange(len(self._helpers)))

    def _rejam(self, beam: Array, tau: float) -> Array:
        """Algorithm II: with S gone, the helpers may use all the noise that Bob's constraint leaves."""
        reach = abs(beam[0]) * self._relay.bob + math.sqrt(self._antennas) * self._relay.bob_radius * math.hypot(*beam)
        allowance = max(1 / tau - 1 - self._nu * reach**2, 1e-7)
        answer = solve_blocks(programs.jamming_program(self._plane_rows, allowance), self._batch.solver)
        return self._covariances(answer.x)

    def _design(self, relay_beams: Array, covariances: Array) -> Design:
        reduction = self._batch.reduction[self._draw : self._draw + 1]
        # Dropping an axis that a plane lacks before the split keeps the beams orthogonal.
        exists = np.stack([reduction.helpers.inverse_bob[0] != 0, reduction.helpers.turn[0] != 0], -1)[self._helpers]
        beams = np.zeros((1, reduction.helpers.bob.shape[1], 2, 2))
        beams[0, self._helpers] = _beams(covariances * exists[:, :, None] * exists[:, None])
        jamming = helper_jamming(reduction, beams[..., 0], beams[..., 1])
        return assemble(reduction, relay_beams[None, :, 0], relay_beams[None, :, 1], jamming)


def _plane_rows(planes: Planes) -> Array:
    """A Plane in each row, (draws, T, 6)."""
    length, cosine, sine = eve_direction(planes)
    return np.stack([planes.bob, length, planes.bob_radius, planes.eve_radius, cosine, sine], axis=-1)


def _sent(answer: BlockAnswer) -> Array:
    """The unknowns over τ, which undoes the Charnes–Cooper scaling."""
    return answer.x / answer.x[TAU]


def _matrices(x: Array, starts: Array | list[int]) -> Array:
    return x[np.add.outer(starts, [[0, 1], [1, 2]])]


def _beams(matrices: Array) -> Array:
    """Orthogonal rows y with Σ y yᵀ = M, for each 2×2 M."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors.swapaxes(-1, -2) * np.sqrt(np.maximum(values, 0))[..., None]


def _worst_channel(dual: Array, length: float, radius: float) -> Array:
    """The main direction of the channels that a ball's dual block puts weight on, in that block's frame."""
    lift = np.array([[radius, 0, length], [0, radius, 0]])
    return np.linalg.eigh(lift @ dual[[0, 1, 3, 1, 2, 4, 3, 4, 5]].reshape(3, 3) @ lift.T)[1][:, -1]


def _part_along(matrix: Array, channel: Array) -> Array:
    """The rank-one part M v/√(vᵀM v), which delivers as much along v as M does, and no more anywhere."""
    rows = _beams(matrix)
    weights = rows @ channel
    return weights @ rows / (math.hypot(*weights) or 1)


def _main_part(matrix: Array, channel: Array) -> Array:
    """The better cut where the worst channel lies close to a null of M."""
    return _beams(matrix)[-1]
