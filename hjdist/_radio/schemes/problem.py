"""What a scheme is made of: the problem that it solves, and how a design is recovered from the optimum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from hjdist._base.arrays import Array
from hjdist._radio.model.channels import Channels
from hjdist._radio.model.design import Design
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.planes import Reduction
from hjdist._radio.schemes.search import CellValue

if TYPE_CHECKING:
    from hjdist._radio.schemes.full import ScaledDraw


class DrawProblem(Protocol):
    """One draw's SDP, for any cap γ̄e ≥ 0 on Eve's SINR."""

    def cell(self, gamma_e: float) -> CellValue:
        """Solve at this cap, or raise SolveFailed."""

    def designs(self, gamma_e: float) -> Iterator[Design]:
        """Yield one-draw designs that aim at this cap's optimum, cheapest first."""


class DrawProblems(Protocol):
    def __getitem__(self, draw: int) -> DrawProblem: ...


class Accuracy(NamedTuple):
    """Where the search starts, and how close the search and the design must come, in bit/s/Hz."""

    first_cap: float  # a typical best γ̄e
    search_tolerance: float
    wanted_gap: float  # a design further under its bound is recovered again
    allowed_gap: float  # and is a failure if it stays further under it than this


@dataclass(frozen=True, kw_only=True)
class SdpProblem:
    """A search over the cap γ̄e on Eve's SINR, with an SDP for each cap."""

    name: str  # stored with its cells
    perfect_csi: bool  # it takes the estimate for the truth
    reduced: Callable[[Reduction, str], DrawProblems]  # from a batch and a solver
    full: Callable[["ScaledDraw", str], DrawProblem]  # from one draw and a solver
    # From a batch and a fixed cap, if any, to the design and the SINRs of Bob and Eve that bound it.
    closed_form: Callable[[Reduction, float | None], tuple[Design, Array, Array]] | None = None
    accuracy: Accuracy
    full_antennas: int  # the most that `method: full` takes
    chooses_jamming: bool = True  # if not, each Qk is fixed in advance
    ends_at_gamma_e_max: bool = False
    reduces_to: "SdpProblem | None" = None  # whose solves it shares under every method but `full`


@dataclass(frozen=True)
class DirectProblem:
    """A formula from channels to a design. It has no cap, cells or bound, and is the same under every method."""

    name: str
    design: Callable[[Channels, Scenario], Design]
    perfect_csi: bool = True  # if not, the channels come with their error radii


Problem = SdpProblem | DirectProblem


class Recovery(NamedTuple):
    """From one draw's SDP and its best cap to designs, cheapest first."""

    designs: Callable[[Any, float], Iterator[Design]]
    tight: bool  # the design must reach the bound, and the next is asked for while it does not
