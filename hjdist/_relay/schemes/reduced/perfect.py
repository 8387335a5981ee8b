"""The perfect-CSI cell in real 2×2 matrices, each of which is a second-order cone.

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

from hjdist._relay.schemes.fixed_jamming import FixedJamming
from hjdist._relay.schemes.plane_reduction import Reduction, eve_direction, helper_jamming, plane_design
from hjdist._relay.schemes.rank_one import part_along
from hjdist._relay.schemes.search import CellValue
from hjdist._relay.solvers.conic import ConicProgram, SparseColumns, solve_conic
from hjdist._relay.system.design import Design

Pair = tuple[float, float]
_BOB_ROW, _EVE_ROW, _RELAY_ROW = range(3)


class _Unknown(NamedTuple):
    """A 2×2 unknown D M D, where M = [[t + u, v], [v, t − u]] is about 1 at the optimum and D = diag(scale)."""

    scale: Pair
    bob: Pair
    eve: Pair

    def form(self, vector: Pair, weight: float) -> tuple[float, float, float]:
        """Return weight·vectorᵀ D M D vector, as coefficients of (t, u, v)."""
        first = vector[0] * self.scale[0]
        second = vector[1] * self.scale[1]
        return weight * (first**2 + second**2), weight * (first**2 - second**2), weight * 2 * first * second

    def columns(self, bob_weight: float, eve_weight: float) -> list[float]:
        """Return the entries of its three columns: Bob's row, Eve's row, its power row and its cone."""
        bob = self.form(self.bob, bob_weight)
        eve = self.form(self.eve, eve_weight)
        (first, second) = self.scale
        trace = first**2 + second**2, first**2 - second**2
        return [bob[0], eve[0], trace[0], -1, bob[1], eve[1], trace[1], -1, bob[2], eve[2], 0, -1]


class _Solved(NamedTuple):
    value: CellValue
    unknowns: list[_Unknown]
    primal: list[float]


class ReducedPerfectBatch:
    """The problems of a batch of draws, with what they share worked out at once. Qk is optimised unless `fixed`."""

    def __init__(self, fixed: FixedJamming | None, reduction: Reduction, solver: str) -> None:
        self.fixed, self.reduction, self.solver = fixed, reduction, solver
        relay, helpers = reduction.relay, reduction.helpers
        at_eve = np.zeros(len(reduction.rho)) if fixed is None else fixed.at_eve(reduction)
        self.relay = np.column_stack([relay.bob, *eve_direction(relay), reduction.rho, reduction.nu, at_eve])
        self.helpers = np.stack([helpers.bob, helpers.eve_along, helpers.eve_across], -1)
        if fixed is not None:
            self.helpers = self.helpers[:, :0]  # no Qk is an unknown

    def __getitem__(self, draw: int) -> "ReducedPerfect":
        return ReducedPerfect(self, draw)


class ReducedPerfect:
    def __init__(self, batch: ReducedPerfectBatch, draw: int) -> None:
        self._batch, self._draw = batch, draw
        self._bob, self._eve, self._cosine, self._sine, self._rho, self._nu, self._fixed_at_eve = batch.relay[
            draw
        ].tolist()
        self._helpers = [
            _Unknown((1 / math.hypot(1, bob), 1.0), (bob, 0.0), (along, across))
            for bob, along, across in batch.helpers[draw].tolist()
        ]
        self._solved: dict[float, _Solved] = {}

    def cell(self, gamma_e: float) -> CellValue:
        return self._solve(gamma_e).value

    def designs(self, gamma_e: float) -> Iterator[Design]:
        _, unknowns, primal = self._solve(gamma_e)
        # The beam keeps all that Bob hears of A, and each noise all that Eve hears of it.
        aims = np.array([unknowns[0].bob] + [unknown.eve for unknown in unknowns[1:]])
        scales = np.array([unknown.scale for unknown in unknowns])
        t, u, v = np.reshape(primal[:-1], (-1, 3)).T
        beams = scales * part_along(np.stack([t + u, v, v, t - u], -1).reshape(-1, 2, 2), scales * aims)
        beams /= math.sqrt(max(primal[-1], 1e-300))
        across, along = beams[0]
        beams[0] = across * self._sine + along * self._cosine, along * self._sine - across * self._cosine
        reduction = self._batch.reduction[self._draw : self._draw + 1]
        if self._batch.fixed is None:
            jamming = helper_jamming(reduction, beams[None, 2:, :1], beams[None, 2:, 1:])
        else:
            jamming = self._batch.fixed.beams(reduction)
        yield plane_design(reduction, beams[None, :2, 0], beams[None, :2, 1], jamming)

    def program(self, gamma_e: float) -> tuple[ConicProgram, list[_Unknown], float]:
        """Return the scaled cell, its unknowns (A, S, then each Qk), and the s that an objective of −1 stands for."""
        inverse_cap = max(self._rho / gamma_e - self._nu, 0) if gamma_e > 0 else 0
        # The relay spends about a share c of its power on noise, and Eve's floor follows from that.
        noise_share = min(1, 1 / max(inverse_cap, 1e-300) + 1 / (1 + self._eve**2))
        floor = 1 + self._fixed_at_eve + noise_share * (self._eve * self._sine) ** 2
        floor += sum(unknown.eve[1] ** 2 + (unknown.eve[0] * unknown.scale[0]) ** 2 for unknown in self._helpers)
        # A is held across and along g0. A cap of 0 has no interior, so there A loses its second axis.
        along = 1 / math.sqrt(1 + self._eve**2 * inverse_cap / floor) if gamma_e > 0 else 0
        beam = _Unknown((1.0, along), (self._bob * self._sine, self._bob * self._cosine), (0.0, self._eve))
        can_jam = self._batch.reduction.antennas > 1
        noise = _Unknown(
            (1 / math.hypot(1, self._bob), math.sqrt(noise_share)) if can_jam else (0.0, 0.0),
            (self._bob, 0.0),
            (self._eve * self._cosine, self._eve * self._sine),
        )
        data = beam.columns(0, inverse_cap / floor)
        for unknown in (noise, *self._helpers):
            data += unknown.columns(1, -1 / floor)
        count = len(self._helpers)
        data += [1, -(1 + self._fixed_at_eve) / floor] + [-1] * (1 + count)

        unit = beam.form(beam.bob, 1)[0] or 1
        cost = [*beam.form(beam.bob, -1 / unit)] + [0.0] * (3 * count + 4)
        shape, indices, indptr = _pattern(count)
        offset = [1.0] + [0.0] * (shape[0] - 1)
        program = ConicProgram(cost, SparseColumns(shape, data, indices, indptr), offset, 3 + count, 2 + count, 0)
        return program, [beam, noise, *self._helpers], unit

    def _solve(self, gamma_e: float) -> _Solved:
        if gamma_e not in self._solved:
            program, unknowns, unit = self.program(gamma_e)
            primal, dual, solver = solve_conic(program, self._batch.solver)
            ratio = max(-unit * sum(program.cost[i] * primal[i] for i in range(3)), 0)
            leak = sum(program.matrix.data[4 * i + _EVE_ROW] * primal[i] for i in range(3))
            room = self._rho - self._nu * gamma_e
            slope = (
                unit * dual[_EVE_ROW] * leak * self._rho**2 / (room * (1 + self._nu * ratio) ** 2) if room > 0 else 0
            )
            value = CellValue(self._rho * ratio / (1 + self._nu * ratio), slope, solver)
            self._solved[gamma_e] = _Solved(value, unknowns, primal)
        return self._solved[gamma_e]


@cache
def _pattern(helpers: int) -> tuple[tuple[int, int], list[int], list[int]]:
    """Return the matrix's sparsity pattern. The columns are the unknowns' (t, u, v), and then τ."""
    scalars = 3 + helpers
    unknown_columns = 3 * (2 + helpers)
    indices = []
    for column in range(unknown_columns):
        indices += [_BOB_ROW, _EVE_ROW, _RELAY_ROW + max(column // 3 - 1, 0), scalars + column]
    indptr = [*range(0, len(indices) + 1, 4), len(indices) + scalars]
    return (scalars + unknown_columns, unknown_columns + 1), indices + list(range(scalars)), indptr
