"""What every full-size problem shares: it solves a cap once, and keeps the optimum."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from hjdist._base.arrays import Array
from hjdist._radio.model.design import Design, silent_design
from hjdist._radio.schemes.full.draw import ScaledDraw
from hjdist._radio.schemes.search import CellValue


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
        """The optimum at this cap, or None where the channels alone show that no signal can reach Bob."""
        key = gamma_e if gamma_e == 0 or self.draw.binds(gamma_e) else float("inf")
        if key not in self._optima:
            self._optima[key] = self._solve(key) if self.draw.rho > 0 else None
        return self._optima[key]

    @abstractmethod
    def _solve(self, gamma_e: float) -> Optimum | None:
        """Solve at a cap that is 0, one that binds, or infinity."""

    @abstractmethod
    def _recover(self, optimum: Optimum, gamma_e: float) -> Iterator[Design]: ...
