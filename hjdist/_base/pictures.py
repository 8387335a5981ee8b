"""Pictures that an Experiment describes in numbers, for the report to draw: where things stand, and what they send."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from hjdist._base.arrays import Array, Pieces


@dataclass(frozen=True)
class Site:
    """Positions are x + jy."""

    name: str
    colour: str
    positions: Array  # at the sweep's first point
    swept: Array  # the further ones that the sweep reaches


@dataclass(frozen=True)
class Geometry:
    places: list[Site]
    links: list[tuple[str, str, bool]]  # from one place to another, and whether the line is dashed
    unit: str
    caption: str


@dataclass(frozen=True)
class Bearing:
    name: str
    colour: str
    angle: float  # in radians
    level: float  # what really goes that way, in dB


@dataclass(frozen=True)
class PolarPanel:
    """What one transmitter sends in each direction."""

    title: str
    angles: Array  # in radians
    levels: Mapping[str, Array]  # in dB at each angle, by what is sent
    bearings: list[Bearing]


@dataclass(frozen=True)
class Patterns:
    panels: list[PolarPanel]
    unit: str
    silence: float  # the level that stands for nothing at all
    caption: str


MakePatterns = Callable[[Mapping[str, Array | Pieces]], Patterns]  # from the arrays that a replay saves


class Illustrator(NamedTuple):
    """An Experiment's pictures. Each function takes the campaign first."""

    geometry: Callable[[Any], Geometry | None]  # where everything stands, if that is known
    pattern_maker: Callable[[Any, Mapping[str, Any]], MakePatterns]  # for a point; an HjdistError says why it has none
