"""One cell of a network as a plain CVXPY model, for any solver. It shares no statement with the paths.

`method: full` solves it for a network, and for `robust-exact` also with one Eve.

With A for x xᴴ, what is sent is A/τ, S/τ and Qk/τ, where tr A + tr S ≤ τ and tr Qk ≤ τ. With perfect CSI:

    max  b0ᴴA b0
    s.t. b0ᴴS b0 + Σ bkᴴQk bk + τ = 1
         G0ᴴ(S − A/c)G0 + Σ GkᴴQk Gk + τ I ⪰ 0    for each Eve.

Under errors each Eve's inequality holds over all her balls, and Bob's signal must be d times his noise over all of his.
Each d is then an SDP that maximises his margin, and Newton's method finds the d where that is 0.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from hjdist._relay.schemes.full.draw import envelope, outer
from hjdist._relay.schemes.full.modelling import (
    Ball,
    SProcedure,
    Term,
    covariance,
    dinkelbach,
    inner,
    maximise,
    new_margin,
    trace,
    value_of,
)
from hjdist._relay.schemes.rank_one import rank_one_designs
from hjdist._relay.schemes.span_reduction import Network, ReducedDesign, Senders
from hjdist._relay.system.arrays import quotient, squared_norm
from hjdist._relay.system.score import worst_channel
from hjdist._util.arrays import Array


class _Stated(NamedTuple):
    constraints: list[cp.Constraint]
    tau: cp.Expression
    beam: cp.Expression
    noises: list[cp.Expression]  # S, then each Qk
    slopes: list[Callable[[], float]]  # each Eve's part in the objective's slope in ln c


class CvxpyCell:
    """The solved cell of a network with one draw. It raises SolveFailed where no solver succeeds."""

    def __init__(self, network: Network, cap: float, solver: str, *, perfect_csi: bool) -> None:
        self._network, self._cap, self._asked, self._perfect_csi = network, cap, solver, perfect_csi
        groups = network.relay, network.helpers
        self._senders = [senders[0, t] for senders in groups for t in range(senders.count)]
        self._fit_scales()
        if perfect_csi:
            stated = self._state()
            bob = self._senders[0].bob
            signal = inner(outer(bob), stated.beam)
            self.solver = maximise(signal / self._unit, stated.constraints, solver)
            self.ratio = max(value_of(signal), 0.0)
            fall = 1 / self._unit
        else:
            self.ratio, fall, stated = dinkelbach(self._margin_at, float(network.worst_case_gain[0]))
        slope = sum(each() for each in stated.slopes)
        self.elasticity = slope / (fall * self.ratio) if self.ratio else 0.0
        self._tau = value_of(stated.tau)
        self._matrices = [value_of(matrix) for matrix in (stated.beam, *stated.noises)]

    def designs(self) -> Iterator[ReducedDesign]:
        network = self._network
        beam, noise, *jamming = (matrix / self._tau for matrix in self._matrices)
        noise, size = noise[None, : network.noise_size, : network.noise_size], network.helpers.size
        relay = network.relay
        ratio = np.array([self.ratio])
        form = beam[None] - self.ratio * noise if noise.size else beam[None]
        worst = worst_channel(form, relay.bob[:, 0], relay.bob_radius[:, 0])
        return rank_one_designs(beam[None], noise, np.reshape(jamming, (1, len(jamming), size, size)), ratio, worst)

    def _fit_scales(self) -> None:
        """Write each matrix as T Y Tᴴ, where a Y of unit size about meets the budgets, Bob's noise and the cap."""
        relay = self._senders[0]
        self._bases = [
            _diagonal_whitener(np.eye(len(each.bob)) + envelope(each.bob, each.bob_radius)) for each in self._senders
        ]
        self._bases[0] = self._bases[0][:, : self._network.noise_size]
        heard = np.eye(relay.eves.shape[1], dtype=complex) * np.ones((len(relay.eves), 1, 1))
        for each, basis in zip(self._senders, self._bases, strict=True):
            sure = np.maximum(1 - quotient(each.eve_radius, np.sqrt(squared_norm(each.eves).sum(-1))), 0)
            reached = sure[:, None, None] * each.eves.conj() @ basis
            heard += reached @ reached.conj().swapaxes(-1, -2) / len(basis)
        self._whiteners = np.linalg.inv(np.linalg.cholesky(heard))
        leak = sum(
            envelope(row.conj(), radius * abs(whitener[0, 0]))
            for whitener, eve, radius in zip(self._whiteners, relay.eves, relay.eve_radius, strict=True)
            for row in whitener @ eve.conj()
        )
        values, vectors = np.linalg.eigh(leak)
        self._beam_basis = vectors / np.sqrt(1 + np.maximum(values, 0) / self._cap)
        self._unit = float(squared_norm(relay.bob.conj() @ self._beam_basis))

    def _state(self) -> _Stated:
        """Return the budgets and the Eves' constraints, with an upper bound on Bob's noise held at 1."""
        constraints: list[cp.Constraint] = []
        tau = cp.Variable()
        beam = covariance(self._beam_basis, constraints)
        noises = [covariance(basis, constraints) if basis.size else 0.0 * beam for basis in self._bases]
        constraints += [trace(matrix) <= tau for matrix in (beam + noises[0], *noises[1:])]
        at_bob = (
            inner(envelope(each.bob, each.bob_radius), noise) for noise, each in zip(noises, self._senders, strict=True)
        )
        constraints.append(sum(at_bob, tau) == 1)
        stated = _Stated(constraints, tau, beam, noises, [])
        add_eve = self._known_eve if self._perfect_csi else self._uncertain_eve
        stated.slopes.extend(add_eve(stated, eve) for eve in range(len(self._whiteners)))
        return stated

    def _known_eve(self, stated: _Stated, eve: int) -> Callable[[], float]:
        whitener = self._whiteners[eve]

        def heard(matrix: cp.Expression, sender: Senders) -> cp.Expression:
            rows = whitener @ sender.eves[eve].conj()
            return rows @ matrix @ rows.conj().T

        leak = heard(stated.beam, self._senders[0]) / self._cap
        total = sum(map(heard, stated.noises, self._senders), stated.tau * (whitener @ whitener.conj().T))
        lmi = total >> leak
        stated.constraints.append(lmi)
        return lambda: float(np.vdot(lmi.dual_value, value_of(leak)).real)

    def _uncertain_eve(self, stated: _Stated, eve: int) -> Callable[[], float]:
        unit = abs(self._whiteners[eve, 0, 0]) ** 2
        balls = _balls(stated, [(each.eves[eve, 0], each.eve_radius[eve]) for each in self._senders])
        weight = unit / self._cap
        holds = SProcedure(balls, signal_weight=-weight, noise_weight=unit, constant=unit * stated.tau)
        stated.constraints.append(holds.lmi)
        return lambda: weight * holds.sensitivities()[0]

    def _margin_at(self, ratio: float) -> tuple[float, float, _Stated]:
        """Solve for Bob's margin at d = `ratio`, and find how fast it falls with d."""
        stated = self._state()
        margin = new_margin()
        balls = _balls(stated, [(each.bob, each.bob_radius) for each in self._senders])
        weight = ratio / self._unit
        constant = -weight * stated.tau - margin
        bob = SProcedure(balls, signal_weight=1 / self._unit, noise_weight=-weight, constant=constant)
        self.solver = maximise(margin, [*stated.constraints, bob.lmi], self._asked)
        return value_of(margin), bob.fall_with_ratio(value_of(stated.tau)) / self._unit, stated


def _balls(stated: _Stated, links: list[tuple[Array, Array]]) -> list[Ball]:
    signals = [stated.beam, *(None for _ in stated.noises[1:])]
    return [
        Ball([Term(signal, noise, centre)], float(radius))
        for signal, noise, (centre, radius) in zip(signals, stated.noises, links, strict=True)
    ]


def _diagonal_whitener(weight: Array) -> Array:
    """Return weight^−½. Bob's channel lies along the first axis, so the weight is diagonal."""
    return np.diag(weight.diagonal().real ** -0.5)
