"""The perfect-CSI cell in real 2×2 blocks, each of which is a second-order cone.

With c = γ̄e/(ρ − ν γ̄e), and q the fixed jamming of the schemes that have no Qk to choose:

    max  b0ᵀA b0
    s.t. b0ᵀS b0 + Σ bkᵀQk bk + τ ≤ 1
         g0ᵀA g0 / c ≤ g0ᵀS g0 + Σ gkᵀQk gk + (1 + q) τ
         tr A + tr S ≤ τ,   tr Qk ≤ τ

The optimum s gives H = ρ s/(1 + ν s).
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from hjdist._radio.model.design import Design
from hjdist._radio.schemes.assemble import assemble, fixed_jamming, fixed_jamming_at_eve, helper_jamming
from hjdist._radio.schemes.planes import Reduction, eve_direction
from hjdist._radio.schemes.problem import Value
from hjdist._radio.solvers.conic import ConicProgram, SparseColumns, solve_conic

Pair = tuple[float, float]
_BOB_ROW, _EVE_ROW, _RELAY_ROW = range(3)


class _Block(NamedTuple):
    """A block D M D, where M = [[t + u, v], [v, t − u]] is of order 1 at the optimum and D = diag(scale)."""

    scale: Pair
    bob: Pair
    eve: Pair

    def form(self, vector: Pair, weight: float) -> tuple[float, float, float]:
        """weight·vectorᵀ D M D vector, as coefficients of (t, u, v)."""
        first, second = vector[0] * self.scale[0], vector[1] * self.scale[1]
        return weight * (first**2 + second**2), weight * (first**2 - second**2), weight * 2 * first * second

    def columns(self, bob_weight: float, eve_weight: float) -> list[float]:
        """The entries of its three columns: Bob's row, Eve's row, its power row and its cone."""
        bob, eve, (first, second) = self.form(self.bob, bob_weight), self.form(self.eve, eve_weight), self.scale
        trace = first**2 + second**2, first**2 - second**2
        return [bob[0], eve[0], trace[0], -1, bob[1], eve[1], trace[1], -1, bob[2], eve[2], 0, -1]

    def beam(self, cone: list[float], towards: Pair) -> Pair:
        """The rank-one part X w/√(wᵀX w) of the block X. It delivers as much along w, and no more anywhere."""
        t, u, v = cone
        t = max(t, math.hypot(u, v))
        first, second = towards[0] * self.scale[0], towards[1] * self.scale[1]
        image = (t + u) * first + v * second, v * first + (t - u) * second
        power = first * image[0] + second * image[1]
        if power <= 1e-14 * t * (first**2 + second**2):
            return 0.0, 0.0
        return self.scale[0] * image[0] / math.sqrt(power), self.scale[1] * image[1] / math.sqrt(power)


class _Solved(NamedTuple):
    value: Value
    blocks: list[_Block]
    primal: list[float]


class PerfectProblems:
    """The problems of a batch of draws, with what they share worked out at once."""

    def __init__(self, problem: str, reduction: Reduction, solver: str) -> None:
        self.problem, self.reduction, self.solver = problem, reduction, solver
        relay, helpers = reduction.relay, reduction.helpers
        free = problem == "optimal"
        fixed = np.zeros(len(reduction.rho)) if free else fixed_jamming_at_eve(problem, reduction)
        self.relay = np.column_stack([relay.bob, *eve_direction(relay), reduction.rho, reduction.nu, fixed])
        self.helpers = np.stack([helpers.bob, helpers.eve_along, helpers.eve_across], -1)[:, : None if free else 0]

    def __getitem__(self, draw: int) -> "PerfectProblem":
        return PerfectProblem(self, draw)


class PerfectProblem:
    def __init__(self, batch: PerfectProblems, draw: int) -> None:
        self._batch, self._draw = batch, draw
        self._bob, self._eve, self._cosine, self._sine, self._rho, self._nu, self._fixed = batch.relay[draw].tolist()
        self._helpers = [
            _Block((1 / math.hypot(1, bob), 1.0), (bob, 0.0), (along, across))
            for bob, along, across in batch.helpers[draw].tolist()
        ]
        self._solved: dict[float, _Solved] = {}

    def cell(self, gamma_e: float) -> Value:
        return self._solve(gamma_e).value

    def designs(self, gamma_e: float, scheme: str) -> Iterator[Design]:
        _, blocks, primal = self._solve(gamma_e)
        aims = [blocks[0].bob] + [block.eve for block in blocks[1:]]
        beams = np.array([block.beam(primal[3 * i : 3 * i + 3], aims[i]) for i, block in enumerate(blocks)])
        beams /= math.sqrt(max(primal[-1], 1e-300))
        across, along = beams[0]
        beams[0] = across * self._sine + along * self._cosine, along * self._sine - across * self._cosine
        reduction = self._batch.reduction[self._draw : self._draw + 1]
        if self._batch.problem == "optimal":
            jamming = helper_jamming(reduction, beams[None, 2:, :1], beams[None, 2:, 1:])
        else:
            jamming = fixed_jamming(self._batch.problem, reduction)
        yield assemble(reduction, beams[None, :2, 0], beams[None, :2, 1], jamming)

    def program(self, gamma_e: float) -> tuple[ConicProgram, list[_Block], float]:
        """The scaled cell, its blocks (A, S, then each Qk), and the s that an objective of −1 stands for."""
        inverse_cap = max(self._rho / gamma_e - self._nu, 0) if gamma_e > 0 else 0
        can_jam = self._batch.reduction.antennas > 1
        # The relay spends about a share c of its power on noise, and Eve's floor follows from that.
        noise_share = min(1, 1 / max(inverse_cap, 1e-300) + 1 / (1 + self._eve**2))
        floor = 1 + self._fixed + noise_share * (self._eve * self._sine) ** 2
        floor += sum(block.eve[1] ** 2 + (block.eve[0] * block.scale[0]) ** 2 for block in self._helpers)
        # A is held across and along g0. A cap of 0 has no interior, so there A loses its second axis.
        along = 1 / math.sqrt(1 + self._eve**2 * inverse_cap / floor) if gamma_e > 0 else 0
        beam = _Block((1.0, along), (self._bob * self._sine, self._bob * self._cosine), (0.0, self._eve))
        noise = _Block(
            (can_jam / math.hypot(1, self._bob), can_jam * math.sqrt(noise_share)),
            (self._bob, 0.0),
            (self._eve * self._cosine, self._eve * self._sine),
        )
        data = beam.columns(0, inverse_cap / floor)
        for block in (noise, *self._helpers):
            data += block.columns(1, -1 / floor)
        count = len(self._helpers)
        data += [1, -(1 + self._fixed) / floor] + [-1] * (1 + count)

        unit = beam.form(beam.bob, 1)[0] or 1
        cost = [*beam.form(beam.bob, -1 / unit)] + [0.0] * (3 * count + 4)
        shape, indices, indptr = _pattern(count)
        offset = [1.0] + [0.0] * (shape[0] - 1)
        program = ConicProgram(cost, SparseColumns(shape, data, indices, indptr), offset, 3 + count, 2 + count, 0)
        return program, [beam, noise, *self._helpers], unit

    def _solve(self, gamma_e: float) -> _Solved:
        if gamma_e not in self._solved:
            program, blocks, unit = self.program(gamma_e)
            primal, dual, solver = solve_conic(program, self._batch.solver)
            ratio = max(-unit * sum(program.cost[i] * primal[i] for i in range(3)), 0)
            leak = sum(program.matrix.data[4 * i + _EVE_ROW] * primal[i] for i in range(3))
            room = self._rho - self._nu * gamma_e
            slope = (
                unit * dual[_EVE_ROW] * leak * self._rho**2 / (room * (1 + self._nu * ratio) ** 2) if room > 0 else 0
            )
            value = Value(self._rho * ratio / (1 + self._nu * ratio), slope, solver)
            self._solved[gamma_e] = _Solved(value, blocks, primal)
        return self._solved[gamma_e]


@cache
def _pattern(helpers: int) -> tuple[tuple[int, int], list[int], list[int]]:
    """Where the matrix has entries. The columns are the blocks' (t, u, v), and then τ."""
    scalars, block_columns = 3 + helpers, 3 * (2 + helpers)
    indices = []
    for column in range(block_columns):
        indices += [_BOB_ROW, _EVE_ROW, _RELAY_ROW + max(column // 3 - 1, 0), scalars + column]
    indptr = [*range(0, len(indices) + 1, 4), len(indices) + scalars]
    return (scalars + block_columns, block_columns + 1), indices + list(range(scalars)), indptr
