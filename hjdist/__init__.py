"""Secrecy-rate and outage sweeps for harvest-and-jam relaying. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hjdist._util.errors import HjdistError
from hjdist._version import __version__

if TYPE_CHECKING:
    from hjdist._api.designing import draw, read_channels, score, solve
    from hjdist._api.plotting import plot
    from hjdist._api.running import Run, compare, generator, load, run
    from hjdist._relay.solution import Solution
    from hjdist._relay.system.channels import Channels, harvested_power
    from hjdist._relay.system.scenario import Scenario
    from hjdist._sdp.solve import solve_sdp

__all__ = [
    "Channels",
    "HjdistError",
    "Run",
    "Scenario",
    "Solution",
    "__version__",
    "compare",
    "draw",
    "generator",
    "harvested_power",
    "load",
    "plot",
    "read_channels",
    "run",
    "score",
    "solve",
    "solve_sdp",
]
# Imported on first use, so that the command line starts quickly.
_HOMES = {
    **dict.fromkeys(("draw", "read_channels", "score", "solve"), "_api.designing"),
    **dict.fromkeys(("Run", "compare", "generator", "load", "run"), "_api.running"),
    **dict.fromkeys(("Channels", "harvested_power"), "_relay.system.channels"),
    "plot": "_api.plotting",
    "Scenario": "_relay.system.scenario",
    "Solution": "_relay.solution",
    "solve_sdp": "_sdp.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hjdist' has no attribute {name!r}")
    return getattr(import_module(f"hjdist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
