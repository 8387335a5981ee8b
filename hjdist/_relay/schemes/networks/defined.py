"""Which schemes, methods and sizes a network can have. It loads no solver."""

from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.problem import SdpProblem
from hjdist._relay.system.scenario import Scenario, antennas_at_helper
from hjdist._util.errors import HjdistError

_MOST_WORK = 3e9  # multiplications in one iteration, which makes a design take about a minute
_MOST_FULL_ANTENNAS = 16


def check_network(name: str, problem: SdpProblem, scenario: Scenario, options: Options) -> None:
    """For the scheme with this name, in a scenario with several Eves or an array."""
    setting = "eve_antennas" if scenario.eve_antennas > 1 else "eves"
    size = f"'{setting}' is {getattr(scenario, setting)}"
    if problem.network_jamming is None:
        other = "optimal" if problem.perfect_csi else "robust-exact"
        raise HjdistError(
            f"the paper defines the scheme '{name}' only for one Eve with one antenna, but {size}. Use '{other}'."
        )
    if options.method == "closed-form":
        raise HjdistError(f"'method: closed-form' is for one Eve with one antenna, but {size}. Use 'method: auto'.")
    if options.method == "full" and max(scenario.antennas, antennas_at_helper(scenario)) > _MOST_FULL_ANTENNAS:
        raise HjdistError(
            f"'method: full' takes at most {_MOST_FULL_ANTENNAS} 'antennas' and 'helper_antennas' where {size}. "
            "'method: reduced' gives the same values."
        )
    if (work := _work(problem, scenario)) > _MOST_WORK:
        raise HjdistError(
            f"this network is about {work / _MOST_WORK:.2g} times too large for the scheme '{name}'. "
            "Lower 'helpers', 'helper_antennas', 'antennas', 'eves' or 'eve_antennas'."
        )


def is_quick(problem: SdpProblem, scenario: Scenario) -> bool:
    """Whether a path of the networks' solver takes no more than about a second."""
    return _work(problem, scenario) <= _MOST_WORK / 60


def _work(problem: SdpProblem, scenario: Scenario) -> float:
    """Forming the Newton matrix, factorising it, and scaling the blocks."""
    eves, antennas = scenario.eves, scenario.eve_antennas
    relay, helper = (min(size, 1 + eves * antennas) for size in (scenario.antennas, antennas_at_helper(scenario)))
    helpers = scenario.helpers if problem.network_jamming in ("optimal", "zero-forcing") else 0
    if not problem.perfect_csi:
        shared = helpers * (1 + eves) + 2 * relay**2
        forming = (1 + eves) * (helpers * helper**6 + 4 * relay**6 + relay**2 * helpers**2) / 2
        return forming + shared**2 * (shared + helpers * (helper**2 + eves)) / 6
    if scenario.eves_collude:
        eves, antennas = 1, eves * antennas
    unknowns = helpers * helper**2 + (relay + 1) ** 2
    return eves * (antennas + 1) ** 2 * (unknowns**2 / 2 + 100 * antennas) + unknowns**3 / 6 + relay**6 / 2
