"""A network's cells: Bob's best SINR under a cap γ̄e on every Eve's, and the designs that reach it."""

import dataclasses
import itertools
from typing import TYPE_CHECKING

import numpy as np

from hjdist._relay.schemes.problem import CellValues, SdpProblem
from hjdist._relay.schemes.span_reduction import Network, ReducedDesign, reduce_network
from hjdist._relay.system.arrays import quotient, squared_norm, text_column
from hjdist._relay.system.channels import Channels
from hjdist._relay.system.design import Design
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import sinr_of
from hjdist._sdp.solver_choice import SolveFailed
from hjdist._util.arrays import Array

if TYPE_CHECKING:
    from hjdist._relay.schemes.networks.cvxpy_cell import CvxpyCell
    from hjdist._relay.schemes.networks.perfect_csi import PerfectPaths
    from hjdist._relay.schemes.networks.robust_exact import RobustPaths

_DEPENDENT = 1e-13  # a singular value of unit channels under this is 0


def path_kind(perfect_csi: bool) -> "type[PerfectPaths | RobustPaths]":
    """Import and return the class that follows a network's paths. That takes seconds, since it loads Numba."""
    from hjdist._relay.schemes.networks.perfect_csi import PerfectPaths
    from hjdist._relay.schemes.networks.robust_exact import RobustPaths

    return PerfectPaths if perfect_csi else RobustPaths


@dataclasses.dataclass
class _Solved:
    """The answers to some cells, a row each. With d at 0, nothing is sent."""

    ratio: Array  # d
    elasticity: Array  # the slope of ln d in ln c
    solver: Array
    detail: Array
    sent: ReducedDesign

    def send(self, rows: Array | list[int], sent: ReducedDesign) -> None:
        for whole, part in zip(self.sent, sent, strict=True):
            whole[rows] = part


class NetworkCells:
    """The cells of a batch of networks. Those that the paths cannot finish go to Clarabel.

    `whole` leaves the problem unreduced.
    """

    def __init__(
        self, problem: SdpProblem, channels: Channels, scenario: Scenario, solver: str, *, whole: bool
    ) -> None:
        assert problem.network_jamming is not None, "check_scheme refuses this problem"
        self._network = reduce_network(channels, scenario, problem.network_jamming, whole=whole)
        self._perfect_csi = problem.perfect_csi
        self._solver = solver
        self.together = solver == "builtin" and not whole  # then the cells follow paths
        self._cvxpy_cells: dict[tuple[int, float], CvxpyCell] = {}  # kept, so that a design needs no new solve

    def cells(self, draws: Array, caps: Array, *, searching: bool = False) -> CellValues:
        network = self._network[draws]
        solved = self._solve(draws, network, caps, None)
        gamma_b = sinr_of(solved.ratio, network.rho, network.nu)
        per_cap = quotient(network.rho, np.maximum(network.rho - network.nu * caps, 0))  # of ln c in ln γ̄e
        slope = gamma_b / (1 + network.nu * solved.ratio) * np.maximum(solved.elasticity, 0) * per_cap
        return CellValues(gamma_b, slope, solved.solver, solved.detail)

    def designs(self, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        network = self._network[draws]
        solved = self._solve(draws, network, caps, attempt)
        return network.design(solved.sent), solved.detail

    def _solve(self, draws: Array, network: Network, gamma_e: Array, attempt: int | None) -> _Solved:
        """Solve the cells, with designs if there is an `attempt`: first the built-in solver's, then CVXPY's."""
        relay = network.relay
        helpers = network.helpers
        count = len(network)
        shapes = (relay.size,), (network.noise_size,) * 2, (helpers.count, helpers.size, helpers.size)
        silence = ReducedDesign(*(np.zeros((count, *shape), complex) for shape in shapes))
        solved = _Solved(
            np.zeros(count), np.zeros(count), text_column(self._solver, count), text_column("", count), silence
        )
        # No Eve's s exceeds what all the relay's power would give her, so a higher cap is as good as none.
        most = 1 + 2 * ((np.sqrt(squared_norm(relay.eves).sum(-1)) + relay.eve_radius) ** 2).max((1, 2))
        room = network.rho - network.nu * gamma_e
        caps = np.where(room * most > gamma_e, quotient(gamma_e, room), most)
        reaches_bob = (network.worst_case_gain > 0) & (network.rho > 0)
        if len(rows := np.flatnonzero(reaches_bob & (gamma_e == 0))):
            solved.ratio[rows], solved.sent.beam[rows] = _unheard_beam(network[rows])
            solved.detail[rows] = "no other design is left to try" if attempt else ""
        rows = np.flatnonzero(reaches_bob & (gamma_e > 0))
        if self.together and len(rows):
            rows, attempt = self._solve_by_paths(network, caps, rows, solved, attempt)
        for row in rows.tolist():
            self._solve_by_cvxpy(draws[row], caps[row], row, solved, attempt)
        solved.elasticity[caps == most] = 0
        return solved

    def _solve_by_paths(
        self, network: Network, caps: Array, rows: Array, solved: _Solved, attempt: int | None
    ) -> tuple[Array, int | None]:
        """Return the rows that are left for a general solver, and its attempt."""
        from hjdist._relay.schemes.networks.path import TRUSTED_ERROR

        kind = path_kind(self._perfect_csi)
        if attempt is not None:
            for options in kind.PRESETS:
                for sent in kind(network[rows], options, caps[rows]).designs():
                    if attempt == 0:
                        solved.send(rows, sent)
                        return rows[:0], None
                    attempt -= 1
            return rows, attempt
        for each in kind.PRESETS:
            if len(rows):
                ends = kind(network[rows], each, caps[rows]).ends
                solved.ratio[rows], solved.elasticity[rows] = ends.ratio, ends.elasticity
                rows = rows[~(ends.error < TRUSTED_ERROR)]
        return rows, attempt

    def _solve_by_cvxpy(self, draw: int, cap: float, row: int, solved: _Solved, attempt: int | None) -> None:
        from hjdist._relay.schemes.networks.cvxpy_cell import CvxpyCell

        solver = "clarabel" if self.together else self._solver
        try:
            if (draw, cap) not in self._cvxpy_cells:
                network = self._network[np.array([draw])]
                self._cvxpy_cells[draw, cap] = CvxpyCell(network, cap, solver, perfect_csi=self._perfect_csi)
            cell = self._cvxpy_cells[draw, cap]
            solved.ratio[row], solved.elasticity[row], solved.solver[row] = cell.ratio, cell.elasticity, cell.solver
            if attempt is not None:
                solved.send([row], next(itertools.islice(cell.designs(), attempt, None)))
        except (SolveFailed, StopIteration) as failure:
            solved.detail[row] = str(failure) or "no other design is left to try"


def _unheard_beam(network: Network) -> tuple[Array, Array]:
    """Return d and x at a cap of 0, which has no interior: the part of b0 that no Eve hears, if none is uncertain."""
    relay = network.relay
    eves = relay.eves.reshape(len(network), -1, relay.size)
    bob = relay.bob[:, 0]
    _, sizes, rows = np.linalg.svd(eves * quotient(1, np.sqrt(squared_norm(eves)))[..., None])
    is_free = np.ones(bob.shape, bool)
    is_free[:, : sizes.shape[1]] = sizes < _DEPENDENT
    is_free &= relay.eve_radius.sum(-1) == 0
    beam = np.einsum("dr,drn->dn", is_free * np.vecdot(rows, bob[:, None]), rows)
    length = np.sqrt(squared_norm(beam))
    return np.maximum(length - relay.bob_radius[:, 0], 0) ** 2, beam * quotient(1, length)[:, None]
