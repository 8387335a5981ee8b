"""What the search over γ̄e needs from one draw's SDP, whichever method states it."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from hjdist._radio.model.design import Design


class SolveFailed(Exception):
    """No attempt gave an answer that can be trusted. The message is recorded as the cause."""


class Value(NamedTuple):
    """One solved cell."""

    gamma_b: float  # H(γ̄e)
    slope: float  # dH / d ln γ̄e, from the duals
    solver: str  # the solver whose answer this is


class Problem(Protocol):
    """One draw's SDP, for any cap γ̄e ≥ 0 on Eve's SINR."""

    def cell(self, gamma_e: float) -> Value:
        """Solve at this cap, or raise SolveFailed."""

    def designs(self, gamma_e: float, scheme: str) -> Iterator[Design]:
        """Yield one-draw designs for this cap, cheapest first. The next is asked for if the last scored too low."""
