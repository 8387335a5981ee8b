"""A network's designs with their ceilings. Each step takes only the draws whose gap is still open."""

import numpy as np

from hjdist._base.arrays import Array
from hjdist._radio.model.channels import Channels, harvested_power
from hjdist._radio.model.design import within_budgets
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import score_design, secrecy_rate, sinr_of
from hjdist._radio.schemes.ceiling import is_open
from hjdist._radio.schemes.designed import Designed, keep_better, scored, silence
from hjdist._radio.schemes.networks.error_balls import BallPaths
from hjdist._radio.schemes.networks.exact_csi import ExactPaths
from hjdist._radio.schemes.networks.limits import Limit, network_ceiling
from hjdist._radio.schemes.networks.spans import design_of, reduce_network
from hjdist._radio.schemes.problem import SdpProblem

_GUIDED_CELLS = 10
_LOWEST_CAP = 1e-12


def certified_designs(problem: SdpProblem, channels: Channels, scenario: Scenario) -> Designed:
    """A path at each pace, and then the cell where the ceiling leaves most room, whose duals lower it there.

    Where the jamming follows a rule, the ceiling is that of the designs that keep to it.
    """
    assert problem.network_jamming is not None, "check_scheme refuses this problem"
    kind = ExactPaths if problem.perfect_csi else BallPaths
    network, budgets = reduce_network(channels, scenario, problem.network_jamming), harvested_power(channels, scenario)
    designed = silence(channels, np.zeros(len(channels)), np.zeros(len(channels)), "builtin")
    designed.rate_ceiling = secrecy_rate(sinr_of(network.sure_gain, network.rho, network.nu), 0.0)
    draws, caps = np.arange(len(channels)), np.zeros(len(channels))
    limits: list[Limit] = []

    def still_open() -> Array:
        return np.flatnonzero(is_open(designed.rate[draws], designed.rate_ceiling[draws], problem.perfect_csi))

    for step in range(len(kind.PACES) + _GUIDED_CELLS):
        if not len(rows := still_open()):
            break
        draws, limits = draws[rows], [Limit(*(array[rows] for array in limit)) for limit in limits]
        part = network[draws]
        if step < len(kind.PACES):
            paths = kind(part, kind.PACES[step])
        else:  # a cap over Bob's best s leaves no rate
            paths = kind(part, kind.PACES[step % 2], np.minimum(np.maximum(caps[rows], _LOWEST_CAP), part.sure_gain))
        limits.append(paths.limit())
        ceiling, caps = network_ceiling(part, limits)
        designed.rate_ceiling[draws] = np.fmin(designed.rate_ceiling[draws], ceiling)
        designed.solves[draws] += 1
        for sent in paths.designs():
            if not len(rows := still_open()):
                break
            design = within_budgets(design_of(part, sent), budgets[draws], scenario)[rows]
            score = score_design(design, channels[draws[rows]], scenario)
            designed = keep_better(
                designed, draws[rows], scored(design, score, score.sinr_bob, score.sinr_eve, "builtin")
            )
    return designed
