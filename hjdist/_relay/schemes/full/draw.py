"""One draw in units where every budget and every noise is 1, and the base class of its full-size problems."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hjdist._relay.schemes.search import CellValue
from hjdist._relay.system.channels import Channels, harvested_power, squared_radius
from hjdist._relay.system.design import Design, from_matrices, received_power, silent_design
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array


@dataclass(frozen=True, eq=False)
class ScaledLink:
    """An uncertain link: a covariance M delivers the power vᴴ M v, for some v within `radius` of `centre`."""

    centre: Array  # (N,), the conjugate of the channel
    radius: float

    def envelope(self) -> Array:
        return envelope(self.centre, self.radius)


@dataclass(frozen=True, eq=False)
class Transmitter:
    """The relay or a helper, with its links written in the orthonormal columns of `axes`."""

    axes: Array  # (N, N)
    budget: float  # watts
    bob: ScaledLink
    eve: ScaledLink


@dataclass(frozen=True, eq=False)
class ScaledDraw:
    channels: Channels
    scenario: Scenario
    rho: float  # the signal's share of what the relay receives
    nu: float  # the noise's share
    relay: Transmitter
    helpers: list[Transmitter]

    def binds(self, gamma_e: float) -> bool:
        """Say whether the cap is a constraint. No receiver gets above the relay's own SINR ρ/ν, and 0 is a subspace."""
        return gamma_e > 0 and self.nu * gamma_e < self.rho

    def design(self, beams: Array, jamming: Sequence[Array]) -> Design:
        """Build W = √Pr · beams · (whitened receive rows), and each Qk in watts. Helpers past `jamming` stay silent.

        `beams` is (at most N)×(at most N) on the relay's axes: its first column is x, and the others make up S.
        """
        channels, scenario = self.channels, self.scenario
        rows, columns = beams.shape
        received = np.full(columns, scenario.noise_watts("relay"))
        received[0] = received_power(channels, scenario)[0][0]
        inputs = _triangularise(channels.alice_relay[0], channels.relay_eve[0])[0][:, :columns] / np.sqrt(received)
        relay = np.sqrt(self.relay.budget) * self.relay.axes[:, :rows] @ beams @ inputs.conj().T
        covariances = np.zeros((*channels.alice_helper.shape, channels.helper_antennas), complex)
        for k, (helper, matrix) in enumerate(zip(self.helpers, jamming, strict=False)):
            covariances[0, k] = helper.budget * helper.axes @ matrix @ helper.axes.conj().T
        return from_matrices(relay[None], covariances, channels, scenario)


def outer(vector: Array) -> Array:
    return np.outer(vector, vector.conj())


def envelope(centre: Array, radius: Array | float) -> Array:
    """Return v vᴴ + r² I. Twice its inner product with M bounds the power that M delivers within the ball."""
    return outer(centre) + radius**2 * np.eye(len(centre))


def scale_draw(channels: Channels, scenario: Scenario) -> ScaledDraw:
    """Scale each link by √(budget / noise), and turn each array so that the receiver it must avoid is its first axis.

    A null is then a small entry of a matrix, not a small difference of large ones.
    """
    if len(channels) != 1:
        raise ValueError(f"a full-size problem is for one draw, not {len(channels)}")

    def transmitter(kind: str, index: tuple[int, ...], budget: float, order: tuple[str, str]) -> Transmitter:
        axes, centres = _triangularise(*(getattr(channels, f"{kind}_{who}")[index].conj() for who in order))
        links = {}
        for who, centre in zip(order, centres.T, strict=True):
            gain = budget / scenario.noise_watts(who)
            radius = np.sqrt(gain * squared_radius(channels, f"{kind}_{who}")[index])
            links[who] = ScaledLink(np.sqrt(gain) * centre, float(radius))
        return Transmitter(axes, budget, **links)

    _, rho, nu = received_power(channels, scenario)
    relay = transmitter("relay", (0,), scenario.pr_watts, ("eve", "bob"))
    budgets = harvested_power(channels, scenario)[0]
    helpers = [transmitter("helper", (0, k), float(budget), ("bob", "eve")) for k, budget in enumerate(budgets)]
    return ScaledDraw(channels, scenario, float(rho[0]), float(nu[0]), relay, helpers)


def _triangularise(first: Array, second: Array) -> tuple[Array, Array]:
    """Return a unitary N×N basis, and both vectors in it (N×2): `first` on its first axis, `second` on two."""
    return np.linalg.qr(np.column_stack([first, second]), mode="complete")


@dataclass(frozen=True, eq=False)
class Optimum:
    """A cell's optimum in Charnes–Cooper variables: what is sent is X/τ and Qk/τ."""

    value: CellValue
    relay: Array  # X
    jamming: list[Array]  # Qk
    tau: float
    bob_noise: float  # the constant that Bob's noise was normalised to
    null_vector: Array | None = None  # ν_max(Z*), where the dual problem was solved


class FullProblem(ABC):
    def __init__(self, draw: ScaledDraw, solver: str) -> None:
        self.draw, self.solver = draw, solver
        self._optima: dict[float, Optimum | None] = {}

    def cell(self, gamma_e: float) -> CellValue:
        optimum = self.optimum(gamma_e)
        return CellValue(0.0, 0.0, self.solver) if optimum is None else optimum.value

    def designs(self, gamma_e: float) -> Iterator[Design]:
        optimum = self.optimum(gamma_e)
        if optimum is None:
            yield silent_design(self.draw.channels)
        else:
            yield from self._recover(optimum, gamma_e)

    def optimum(self, gamma_e: float) -> Optimum | None:
        """Return the optimum at this cap, or None where the channels alone show that no signal can reach Bob."""
        key = gamma_e if gamma_e == 0 or self.draw.binds(gamma_e) else float("inf")
        if key not in self._optima:
            self._optima[key] = self._solve(key) if self.draw.rho > 0 else None
        return self._optima[key]

    @abstractmethod
    def _solve(self, gamma_e: float) -> Optimum | None:
        """Solve at a cap that is 0, one that binds, or infinity."""

    @abstractmethod
    def _recover(self, optimum: Optimum, gamma_e: float) -> Iterator[Design]: ...
