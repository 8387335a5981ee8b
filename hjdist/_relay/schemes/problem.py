"""The types that a scheme is declared with: the problem that it solves, and how a design is recovered."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hjdist._relay.schemes.ceiling import Weights
from hjdist._relay.schemes.plane_reduction import Reduction
from hjdist._relay.schemes.search import CellValue
from hjdist._relay.schemes.span_reduction import Network
from hjdist._relay.system.channels import Channels
from hjdist._relay.system.design import Design
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array

if TYPE_CHECKING:
    from hjdist._relay.schemes.full.draw import ScaledDraw


class DrawProblem(Protocol):
    """One draw's SDP, for any cap γ̄e ≥ 0 on Eve's SINR."""

    def cell(self, gamma_e: float) -> CellValue:
        """Solve at this cap, or raise SolveFailed."""

    def designs(self, gamma_e: float) -> Iterator[Design]:
        """Yield one-draw designs that aim at this cap's optimum, cheapest first."""


class CellValues(NamedTuple):
    """A CellValue for each of several cells. Where `detail` tells of a failure, the numbers mean nothing."""

    gamma_b: Array
    slope: Array
    solver: Array
    detail: Array


class DrawProblems(Protocol):
    """The SDPs of a batch. Each call takes some of its draws, as indices, and a cap γ̄e for each of them."""

    together: bool  # one call for many cells is quicker than a call for each

    def cells(self, draws: Array, caps: Array, *, searching: bool = False) -> CellValues:
        """Solve at these caps. Only while `searching` may a cell be warm-started from its draw's earlier ones."""

    def designs(self, draws: Array, caps: Array, attempt: int) -> tuple[Design, Array]:
        """Return designs that aim at these caps' optima, and the text of any failure. Attempts count up from 0."""


class Attempt(NamedTuple):
    """The designs and duals that one path or cell suggests for each draw of a batch."""

    network: Network  # in whose axes the weights are
    weights: Weights  # from the duals
    error: Array | float  # the duals' own, as a share
    ratio: Array  # the d and c that the solver reached
    cap: Array
    designs: Iterator[Design]  # cheapest first


class Accuracy(NamedTuple):
    """Where the search starts, and how close the search and the design must come, in bit/s/Hz."""

    first_cap: float  # a typical best γ̄e
    search_tolerance: float
    wanted_gap: float  # a design further under its bound is recovered again
    allowed_gap: float  # and is a failure if it stays further under it than this


@dataclass(frozen=True, kw_only=True)
class SdpProblem:
    """A problem that is solved by a search over the cap γ̄e on Eve's SINR, with an SDP for each cap."""

    name: str  # stored with its cells
    perfect_csi: bool  # it takes the estimate for the truth
    reduced: Callable[[Reduction, str], DrawProblems]  # from a batch and a solver
    # From one draw and a solver. Where the paper prints no such problem, one Eve is solved as the smallest network.
    full: Callable[["ScaledDraw", str], DrawProblem] | None
    # From a batch and a fixed cap, if any, to the design, the SINRs of Bob and Eve that bound it, and the price μ.
    closed_form: Callable[[Reduction, Array | None], tuple[Design, Array, Array, Array]] | None = None
    is_optimum: bool = False  # over all designs, so that its duals give a ceiling
    accuracy: Accuracy
    full_antennas: int  # the most that `method: full` takes
    chooses_jamming: bool = True  # if not, each Qk is fixed in advance
    ends_at_gamma_e_max: bool = False
    network_jamming: str | None = None  # its rule for Qk with several Eves or an array, if it is defined there
    reduces_to: "SdpProblem | None" = None  # whose solves it shares under every method but `full`


@dataclass(frozen=True)
class DirectProblem:
    """A formula from channels to a design.

    It has no cap, cells or bound, and is the same under every method.
    """

    name: str
    design: Callable[[Channels, Scenario], Design]
    perfect_csi: bool = True  # if not, the channels come with their error radii


@dataclass(frozen=True)
class OutageProblem:
    """A choice, by their sampled outage rates, among worst-case designs for scaled error balls. It has no cells."""

    name: str
    worst_case: SdpProblem
    trusting: SdpProblem  # gives one more candidate, which takes the estimate for the truth
    perfect_csi: bool = False


Problem = SdpProblem | DirectProblem | OutageProblem


class Recovery(NamedTuple):
    """The name of the problem's method that gives a scheme's designs. It has the signature of `designs`."""

    method: str
    tight: bool  # the design must reach the bound, and the next is asked for while it does not
