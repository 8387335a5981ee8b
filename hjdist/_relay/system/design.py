"""A design as the beams that are sent, and its conversion to and from the matrices W and Qk."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hjdist._relay.system.arrays import ByDraw, quotient, response, squared_norm
from hjdist._relay.system.channels import Channels, squared_radius
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array


@dataclass(frozen=True, eq=False)
class Design(ByDraw):
    """The beams that the relay and the helpers send, in √W and W.

    With u = h0/‖h0‖ and t = Ps‖h0‖² + σr², the relay is W = x uᴴ/√t + B, where B u = 0 and σr² B Bᴴ = Σ s sᴴ.
    Helper k sends Qk = floor·I + Σ power·q qᴴ, its beams q being orthonormal or zero.
    """

    beam: Array  # x, (draws, N)
    noise_beams: Array  # s, (draws, R, N) with R < N
    jam_beams: Array  # q, (draws, K, J, Nh)
    jam_powers: Array  # (draws, K, J); negative where it carves a null out of the floor
    jam_floor: Array  # (draws, K)

    def helper_power(self) -> Array:
        """Return tr Qk in watts, (draws, K)."""
        return self.jam_floor * self.jam_beams.shape[-1] + (self.jam_powers * squared_norm(self.jam_beams)).sum(-1)

    def relay_power(self) -> Array:
        """Return ‖x‖² + tr S in watts, (draws,)."""
        return squared_norm(self.beam) + squared_norm(self.noise_beams).sum(-1)


def silent_design(channels: Channels) -> Design:
    """Return W = 0 and Qk = 0: the valid design of a draw with no positive rate."""
    draws, helpers, antennas = channels.alice_helper.shape
    return Design(
        np.zeros((draws, channels.antennas), complex),
        np.zeros((draws, 0, channels.antennas), complex),
        np.zeros((draws, helpers, 0, antennas), complex),
        np.zeros((draws, helpers, 0)),
        np.zeros((draws, helpers)),
    )


def join_designs(designs: Sequence[Design]) -> Design:
    """Stack designs along the draw axis, adding zero beams where their numbers differ."""
    fields = zip(*(vars(design).values() for design in designs), strict=True)
    return Design(*map(stack_padded, fields))


def stack_padded(arrays: Sequence[Array]) -> Array:
    """Join arrays along their first axis, with zeros where their other axes are shorter than the longest."""
    widest = np.max([array.shape[1:] for array in arrays], axis=0)
    joined = np.zeros((sum(map(len, arrays)), *widest), arrays[0].dtype)
    start = 0
    for array in arrays:
        joined[(slice(start, start + len(array)), *map(slice, array.shape[1:]))] = array
        start += len(array)
    return joined


def replace_designs(whole: Design, draws: Array | Sequence[int], part: Design) -> Design:
    """Return `whole`, with these draws taken from `part`."""
    order = np.arange(len(whole.beam))
    order[draws] = len(order) + np.arange(len(draws))
    return join_designs([whole, part])[order]


def within_harvest(design: Design, budget: Array) -> Design:
    """Scale down each Qk that spends more than `budget` (watts, draws×K)."""
    spent = design.helper_power()
    scale = np.where(spent > budget, quotient(budget, spent), 1)
    return dataclasses.replace(
        design, jam_powers=design.jam_powers * scale[..., None], jam_floor=design.jam_floor * scale
    )


def within_budgets(design: Design, budget: Array, scenario: Scenario) -> Design:
    """Remove the overdraft that a solver's tolerance leaves, at the relay and at the helpers."""
    scale = np.sqrt(scenario.pr_watts / np.maximum(design.relay_power(), scenario.pr_watts))
    relay = {"beam": design.beam * scale[:, None], "noise_beams": design.noise_beams * scale[:, None, None]}
    return within_harvest(dataclasses.replace(design, **relay), budget)


def received_power(channels: Channels, scenario: Scenario) -> tuple[Array, Array, Array]:
    """Return t = Ps‖h0‖² + σr² in watts, and its shares ρ of signal and ν of noise, each (draws,)."""
    signal = scenario.ps_watts * squared_norm(channels.alice_relay)
    noise = scenario.noise_watts("relay")
    total = signal + noise
    return total, signal / total, noise / total


def worst_case_gain(channels: Channels, scenario: Scenario) -> Array:
    """Return Bob's s with all the relay's power on the shortest channel in his ball, (draws,)."""
    shortest = np.sqrt(squared_norm(channels.relay_bob)) - np.sqrt(squared_radius(channels, "relay_bob"))
    return scenario.pr_watts * np.maximum(shortest, 0) ** 2 / scenario.noise_watts("bob")


def relay_matrix(design: Design, channels: Channels, scenario: Scenario) -> Array:
    """Return W, with shape (draws, N, N)."""
    total = received_power(channels, scenario)[0]
    rows = _receive_rows(channels, 1 + design.noise_beams.shape[1])
    columns = np.concatenate(
        [(design.beam / np.sqrt(total)[:, None])[:, None], design.noise_beams / np.sqrt(scenario.noise_watts("relay"))],
        axis=1,
    )
    return np.einsum("dri,drj->dij", columns, rows)


def jamming_matrices(design: Design) -> Array:
    """Return Q in watts, with shape (draws, K, Nh, Nh)."""
    jamming = np.einsum("dkri,dkrj->dkij", design.jam_powers[..., None] * design.jam_beams, design.jam_beams.conj())
    if design.jam_floor.any():
        jamming += design.jam_floor[..., None, None] * np.eye(jamming.shape[-1])
    return jamming


def from_matrices(relay: Array, jamming: Array, channels: Channels, scenario: Scenario) -> Design:
    """Return the beams of any W (draws, N, N) and Hermitian Q (draws, K, Nh, Nh).

    A negative eigenvalue of Qk is dropped.
    """
    total = received_power(channels, scenario)[0]
    columns = response(relay[:, None], _receive_rows(channels, channels.antennas).conj()[:, :, None])
    powers, vectors = np.linalg.eigh(jamming)
    return Design(
        columns[:, 0] * np.sqrt(total)[:, None],
        columns[:, 1:] * np.sqrt(scenario.noise_watts("relay")),
        np.ascontiguousarray(vectors.swapaxes(-1, -2), dtype=complex),
        np.maximum(powers, 0),
        np.zeros(powers.shape[:-1]),
    )


def _receive_rows(channels: Channels, count: int) -> Array:
    """Return uᴴ, then `count` − 1 orthonormal rows that null h0, from a Householder reflection: (draws, count, N)."""
    norm = np.sqrt(squared_norm(channels.alice_relay))
    unit = channels.alice_relay * quotient(1, norm)[:, None]
    unit[norm == 0, 0] = 1
    first = abs(unit[:, 0])
    mirror = unit.copy()
    mirror[:, 0] += np.where(first == 0, 1, unit[:, 0] * quotient(1, first))
    scaled = mirror[:, :count] / (1 + first)[:, None]
    rows = np.eye(count, channels.antennas) - np.einsum("di,dj->dij", scaled, mirror.conj())
    rows[:, 0] = unit.conj()
    return rows
