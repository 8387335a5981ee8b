"""The built-in schemes, each declared once with its names, style, version and functions.

A new scheme is a line in SCHEMES, with a problem from here or one of its own. The simplest is
`Scheme("mrt", "", DirectProblem("mrt", function), style)`, for a function from channels and scenario to a Design.
The SDPs' modules are imported where they are called, since their solvers take seconds to load.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from hjdist._campaign.outline import DASH_DOT, DASH_DOT_DOT, DASHED, DOTTED, LONG_DASH, SOLID, Style
from hjdist._relay.schemes.closed_form import solve_closed_form
from hjdist._relay.schemes.fixed_jamming import ISOTROPIC, SILENCE, ZERO_FORCING, FixedJamming
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.plane_reduction import Reduction
from hjdist._relay.schemes.problem import (
    Accuracy,
    DrawProblem,
    DrawProblems,
    OutageProblem,
    Problem,
    Recovery,
    SdpProblem,
)
from hjdist._relay.schemes.sdp_batch import OneByOne
from hjdist._relay.system.scenario import Scenario, has_separate_rectifiers, is_network

if TYPE_CHECKING:
    from hjdist._relay.schemes.full.draw import ScaledDraw

_REACH_THE_BOUND = Recovery("designs", tight=True)
# The relay keeps its beam alone, and the jamming is chosen again.
_ALGORITHM_TWO = Recovery("algorithm_two_designs", tight=False)


@dataclass(frozen=True)
class Scheme:
    name: str
    paper_name: str  # empty where the paper does not have it
    problem: Problem  # schemes with the same problem share its solves
    style: Style  # colours are from the palettes of Okabe and Ito and of Paul Tol
    aliases: tuple[str, ...] = ()
    robust: bool = False  # judged under the channel errors
    jams: bool = True  # if not, every Qk is 0
    min_antennas: int = 1
    min_helper_antennas: int = 1
    recovery: Recovery = _REACH_THE_BOUND  # from the problem's SDP
    version: int = 1  # raise it when the scheme's results change, so that stored runs are not mixed with new ones
    adaptive_corrections: int = 0  # or this, when they change only without a grid
    corrected_in: tuple[Callable[[Scenario], bool], ...] = ()  # or add to these, when only such scenarios change

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise TypeError(f"the scheme '{self.name}' needs an SdpProblem or a DirectProblem, not {self.problem!r}")
        if not self.perfect_csi and not self.robust:
            raise ValueError(f"the scheme '{self.name}' designs for channel errors, so it needs robust=True")

    @property
    def perfect_csi(self) -> bool:
        """Say whether the design takes the estimate for the truth."""
        return self.problem.perfect_csi

    @property
    def parameters(self) -> tuple[str, ...]:
        """Return the options that it alone takes, and that its stored version holds."""
        return ("outage_target",) if isinstance(self.problem, OutageProblem) else ()

    @property
    def searched(self) -> SdpProblem | None:
        """Return the problem whose search over γ̄e it runs, once or several times."""
        problem = self.problem
        if isinstance(problem, OutageProblem):
            return problem.worst_case
        return problem if isinstance(problem, SdpProblem) else None

    @property
    def ignores_errors(self) -> bool:
        """Say whether it is judged under errors that it did not design for."""
        return self.robust and self.perfect_csi

    @property
    def has_ceiling(self) -> bool:
        """Say whether it is the optimum of what it is judged by, and so reports `rate_ceiling`."""
        problem = self.problem
        return (
            isinstance(problem, SdpProblem) and problem.is_optimum and not (problem.reduces_to or self.ignores_errors)
        )

    @property
    def tight(self) -> bool:
        """Say whether its rate must reach its bound."""
        return isinstance(self.problem, SdpProblem) and self.recovery.tight and not self.ignores_errors


# A matrix unknown of order over 64 would only exhaust the machine's memory.
MOST_ANTENNAS_AT_ORDER_N, _MOST_ANTENNAS_AT_ORDER_N_SQUARED = 64, 8
_PERFECT_ACCURACY = Accuracy(first_cap=1e-2, search_tolerance=1e-7, wanted_gap=3e-7, allowed_gap=1e-4)
_ROBUST_ACCURACY = Accuracy(first_cap=2.0, search_tolerance=1e-5, wanted_gap=2e-5, allowed_gap=1e-3)


def _perfect_problem(name: str, fixed: FixedJamming | None) -> SdpProblem:
    """Declare perfect CSI, with the jamming optimised unless it is `fixed`."""

    def reduced(reduction: Reduction, solver: str) -> DrawProblems:
        from hjdist._relay.schemes.reduced.perfect import ReducedPerfectBatch

        return OneByOne(ReducedPerfectBatch(fixed, reduction, solver).__getitem__, solver)

    def full(draw: "ScaledDraw", solver: str) -> DrawProblem:
        from hjdist._relay.schemes.full.perfect import FixedJammingDual, JointJamming
        from hjdist._relay.schemes.full.variables import whole_relay

        return JointJamming(draw, whole_relay(draw), solver) if fixed is None else FixedJammingDual(draw, fixed, solver)

    return SdpProblem(
        name=name,
        perfect_csi=True,
        closed_form=partial(solve_closed_form, fixed),
        reduced=reduced,
        full=full,
        accuracy=_PERFECT_ACCURACY,
        full_antennas=_MOST_ANTENNAS_AT_ORDER_N_SQUARED,
        chooses_jamming=fixed is None,
        is_optimum=fixed is None,
        network_jamming=name,
    )


def _full_structured(draw: "ScaledDraw", solver: str) -> DrawProblem:
    from hjdist._relay.schemes.full.perfect import JointJamming
    from hjdist._relay.schemes.full.variables import structured_relay

    return JointJamming(draw, structured_relay(draw), solver)


def _reduced_robust(kind: str, reduction: Reduction, solver: str, *, jamming: bool = True) -> DrawProblems:
    from hjdist._relay.schemes.reduced.robust import CELL_KINDS, ReducedRobustBatch

    return ReducedRobustBatch(CELL_KINDS[kind], reduction, solver, jamming=jamming)


def _lifted_problem(name: str, kind: str, *, jamming: bool = True) -> SdpProblem:
    """Declare one of the paper's robust problems over its lifted error balls. The `kind` is "sdr" or "eqv"."""

    def full(draw: "ScaledDraw", solver: str) -> DrawProblem:
        from hjdist._relay.schemes.full.robust import RobustEqv, RobustSdr

        return (RobustSdr if kind == "sdr" else RobustEqv)(draw, solver, jamming=jamming)

    return SdpProblem(
        name=name,
        perfect_csi=False,
        reduced=partial(_reduced_robust, kind, jamming=jamming),
        full=full,
        accuracy=_ROBUST_ACCURACY,
        full_antennas=_MOST_ANTENNAS_AT_ORDER_N_SQUARED,
        chooses_jamming=jamming,
        ends_at_gamma_e_max=True,
    )


_OPTIMAL = _perfect_problem("optimal", None)
# Suboptimal 1 differs from the optimum only in its printed form: both reduce to the same 2×2 problem.
_STRUCTURED = dataclasses.replace(
    _OPTIMAL,
    name="structured",
    full=_full_structured,
    full_antennas=MOST_ANTENNAS_AT_ORDER_N,
    network_jamming=None,
    reduces_to=_OPTIMAL,
)
_SDR = _lifted_problem("robust-sdr", "sdr")
_EQV = _lifted_problem("robust-eqv", "eqv")
_SDR_WITHOUT_JAMMING = _lifted_problem("robust-no-jamming", "sdr", jamming=False)
# networks/robust_exact.py defines it, and ceiling.py proves its optimum.
_EXACT = SdpProblem(
    name="robust-exact",
    perfect_csi=False,
    reduced=partial(_reduced_robust, "exact"),
    full=None,
    is_optimum=True,
    network_jamming="optimal",
    accuracy=_ROBUST_ACCURACY,
    full_antennas=MOST_ANTENNAS_AT_ORDER_N,
)


def by_name(schemes: Iterable[Scheme]) -> dict[str, Scheme]:
    """Index the schemes by name. Trials and cells are stored by name, so no two schemes or problems may share one."""
    named: dict[str, Scheme] = {}
    problems: dict[str, Problem] = {}
    for scheme in schemes:
        if scheme.name in named:
            raise ValueError(f"two schemes are named '{scheme.name}'")
        if problems.setdefault(scheme.problem.name, scheme.problem) is not scheme.problem:
            raise ValueError(f"two problems are named '{scheme.problem.name}'")
        named[scheme.name] = scheme
    return named


SCHEMES = by_name(
    [
        Scheme("optimal", "Optimal", _OPTIMAL, Style("#000000", "o", 5.0, SOLID), ("Algorithm I",)),
        Scheme(
            "structured",
            "Suboptimal 1",
            _STRUCTURED,
            Style("#E69F00", "+", 5.0, DASHED),
            min_antennas=2,
        ),
        Scheme(
            "zero-forcing",
            "Suboptimal 2",
            _perfect_problem("zero-forcing", ZERO_FORCING),
            Style("#0072B2", "x", 4.2, DOTTED),
            ("ZF",),
            min_helper_antennas=2,
        ),
        Scheme(
            "isotropic",
            "Suboptimal 3",
            _perfect_problem("isotropic", ISOTROPIC),
            Style("#009E73", "^", 4.2, DASH_DOT),
            min_helper_antennas=2,
        ),
        Scheme(
            "no-jamming", "", _perfect_problem("no-jamming", SILENCE), Style("#D55E00", "s", 4.0, LONG_DASH), jams=False
        ),
        Scheme(
            "robust",
            "Robust with HJ",
            _SDR,
            Style("#CC6677", "v", 4.2, DASHED),
            ("Algorithm II",),
            robust=True,
            recovery=_ALGORITHM_TWO,
            version=2,
        ),
        Scheme(
            "robust-sdr",
            "Robust SDR with HJ",
            _SDR,
            Style("#56B4E9", "h", 5.6, DASH_DOT),
            ("Robust upper SDR with HJ",),
            robust=True,
            version=2,
        ),
        Scheme("robust-eqv", "Robust-eqv with HJ", _EQV, Style("#117733", "1", 5.0, DOTTED), robust=True, version=2),
        Scheme(
            "robust-no-jamming",
            "Robust w/o HJ",
            _SDR_WITHOUT_JAMMING,
            Style("#882255", "p", 4.4, LONG_DASH),
            robust=True,
            jams=False,
            version=2,
        ),
        Scheme(
            "non-robust",
            "Non-robust with HJ",
            _OPTIMAL,
            Style("#999933", "<", 4.2, DASH_DOT_DOT),
            robust=True,
            version=2,
        ),
        Scheme(
            "robust-exact",
            "",
            _EXACT,
            Style("#332288", "D", 4.2, SOLID),
            robust=True,
            adaptive_corrections=1,
            corrected_in=(is_network, has_separate_rectifiers),
        ),
        Scheme(
            "robust-outage",
            "",
            OutageProblem("robust-outage", _EXACT, _OPTIMAL),
            Style("#AA4499", "*", 5.6, DASH_DOT),
            robust=True,
            corrected_in=(is_network,),
        ),
    ]
)


def method_of(scheme: Scheme, options: Options) -> str:
    """Return the method that runs. A direct formula is a closed form, whatever the options say."""
    if scheme.searched is None:
        return "closed-form"
    if options.method != "auto":
        return options.method
    names_an_sdp = options.on_grid or options.solver != "auto"
    return "reduced" if scheme.searched.closed_form is None or names_an_sdp else "closed-form"


def version_of(scheme: Scheme, options: Options, scenarios: Sequence[Scenario]) -> str:
    """Return the version that its trials are stored with, in a campaign whose sweep has these corners."""
    corrections = [f"+{index}" for index, applies in enumerate(scheme.corrected_in, 1) if any(map(applies, scenarios))]
    return f"{scheme.version + (0 if options.on_grid else scheme.adaptive_corrections)}{''.join(corrections)}"


def problem_solved(scheme: Scheme, options: Options) -> Problem:
    problem = scheme.problem
    if isinstance(problem, SdpProblem) and problem.reduces_to is not None and options.method != "full":
        return problem.reduces_to
    return problem


def problem_of(scheme: Scheme, options: Options) -> str:
    """Return the name under which schemes share solves, and cells are stored."""
    return problem_solved(scheme, options).name
