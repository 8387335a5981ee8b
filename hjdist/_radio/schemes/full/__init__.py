"""`method: full`: the SDPs at their printed size, through CVXPY."""

from hjdist._radio.model.channels import Channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.full.draw import scale_draw
from hjdist._radio.schemes.full.fixed_jamming import FixedJamming
from hjdist._radio.schemes.full.perfect import JointJamming
from hjdist._radio.schemes.full.relays import LiftedRelay, SplitRelay, structured_relay, whole_relay
from hjdist._radio.schemes.full.robust import RobustSdr, WorstCaseSinr
from hjdist._radio.schemes.problem import Problem


def full_problem(problem: str, channels: Channels, scenario: Scenario, solver: str) -> Problem:
    """The named problem for one draw, whose channels are in physical units."""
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
