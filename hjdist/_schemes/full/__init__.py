"""`method: full`: the SDPs at their printed size, through CVXPY."""

from math import isqrt

from hjdist._errors import HjdistError
from hjdist._model.channels import Channels
from hjdist._model.scenario import Scenario
from hjdist._schemes.full.draw import scale_draw
from hjdist._schemes.full.fixed_jamming import FixedJamming
from hjdist._schemes.full.perfect import JointJamming
from hjdist._schemes.full.relays import LiftedRelay, SplitRelay, structured_relay, whole_relay
from hjdist._schemes.full.robust import RobustSdr, WorstCaseSinr
from hjdist._schemes.problem import Problem

_LARGEST_ORDER = 64  # of a complex matrix unknown; an interior-point solver's memory grows with its fourth power


def check_size(problem: str, antennas: int) -> None:
    """Refuse a problem that would only exhaust the machine's memory."""
    most = _LARGEST_ORDER if problem in ("structured", "robust-exact") else isqrt(_LARGEST_ORDER)
    if antennas > most:
        raise HjdistError(
            f"'method: full' takes at most {most} antennas for '{problem}', but there are {antennas}. "
            "'method: reduced' gives the same values at any size."
        )


def full_problem(problem: str, channels: Channels, scenario: Scenario, solver: str) -> Problem:
    """The named problem for one draw, whose channels are in physical units."""
    check_size(problem, channels.antennas)
    draw = scale_draw(channels, scenario)
    match problem:
        case "optimal":
            return JointJamming(draw, whole_relay(draw), solver)
        case "structured":
            return JointJamming(draw, structured_relay(draw), solver)
        case "zero-forcing" | "isotropic" | "no-jamming":
            return FixedJamming(draw, problem, solver)
        case "robust-sdr":
            return RobustSdr(draw, LiftedRelay(draw), draw.helpers, solver)
        case "robust-no-jamming":
            return RobustSdr(draw, LiftedRelay(draw), [], solver)
        case "robust-eqv":
            return WorstCaseSinr(draw, LiftedRelay(draw), draw.helpers, solver)
        case "robust-exact":
            return WorstCaseSinr(draw, SplitRelay(draw), draw.helpers, solver)
    raise ValueError(f"unknown problem '{problem}'")
