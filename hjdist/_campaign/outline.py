"""What an Experiment says of its results: how trials are numbered, their metrics and schemes, and how to draw them.

A case is the smallest piece of work: one call of a scheme. It yields one trial, or one for each of its error samples.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hjdist._util.arrays import Array, Pieces

# Lengths of dash and gap, in line widths.
SOLID = ()
DASHED = (4, 2)
DOTTED = (1, 1.5)
DASH_DOT = (5, 1.5, 1, 1.5)
LONG_DASH = (8, 2)
DASH_DOT_DOT = (4, 1, 1, 1, 1, 1)
NO_LINE = (0, 1)  # markers alone
FEASIBLE = "feasible"  # where this metric is false, a trial's other metrics are left out of the statistics


class Numbering(NamedTuple):
    """How a draw's cases and trials are numbered. At most one of the two counts exceeds 1."""

    cases_per_draw: int = 1
    trials_per_case: int = 1
    protocol: str = ""  # how errors are sampled, or empty where none is

    @property
    def trials_per_draw(self) -> int:
        return self.cases_per_draw * self.trials_per_case

    def case_of(self, draws: Array, error_samples: Array) -> Array:
        return draws * self.cases_per_draw + (error_samples if self.cases_per_draw > 1 else 0)

    def trials_of(self, cases: Array) -> tuple[Array, Array]:
        """The draw and the error sample of each trial of these cases."""
        if self.trials_per_case == 1:
            return np.divmod(cases, self.cases_per_draw)
        return np.repeat(cases, self.trials_per_case), np.tile(np.arange(self.trials_per_case), len(cases))


def case_array(cases: Sequence[int]) -> Array:
    if isinstance(cases, range):
        return np.arange(cases.start, cases.stop, cases.step)
    return np.array(cases, np.int64)


class Style(NamedTuple):
    colour: str
    marker: str  # as Matplotlib names it
    size: float  # of the marker, in points
    dashes: tuple[float, ...]
    fill: str = "none"  # of the marker, as Matplotlib's fillstyle
    weight: float = 1.0  # the line's width, as a multiple of the usual one


@dataclass(frozen=True, kw_only=True)
class Metric:
    """A number in each trial, which gets means, distributions, differences and figures."""

    name: str  # its column in `trials/`, and its `quantity` in the summary tables
    label: str  # as within a sentence, such as "worst-case rate"
    unit: str = ""
    is_yes_no: bool = False  # it is stored as 1 or 0, and its mean is a probability
    is_list: bool = False  # its lists are summarised index by index, and all else takes their last values
    low: float = -math.inf  # no trial's value lies outside these two
    high: float = math.inf
    meaning: str = ""  # for captions, where the label is too short
    heading: str = ""  # for a narrow column, where the name would mislead
    outage_label: str = ""  # what its quantiles are called
    remark: str = ""  # a sentence for its figures' captions
    caveat: str = ""  # a few words that must go with its bare name, which would mislead in this run
    compares_despite_caveat: bool = True  # off, a scheme with a caveat has another kind of number, and is no baseline
    rounding: float = 0.0  # a smaller difference means nothing
    tolerance: float | None = None  # how far another machine may differ; unset, it follows the values' size

    @property
    def is_timing(self) -> bool:
        return self.tolerance == math.inf

    @property
    def title(self) -> str:
        """The label at the start of a line. A user's own name keeps its case."""
        return self.label if self.label == self.name else self.label[0].upper() + self.label[1:]

    @property
    def mean_label(self) -> str:
        """What its mean is called within a sentence."""
        if self.is_yes_no:
            return "share of feasible draws" if self.name == FEASIBLE else f"probability of {self.label}"
        return f"mean final {self.label}" if self.is_list else f"mean {self.label}"

    @property
    def quantile_label(self) -> str:
        return self.outage_label or f"quantile of {self.label}"

    def with_unit(self, text: str) -> str:
        return f"{text} ({self.unit})" if self.unit else text

    @property
    def in_unit(self) -> str:
        return f" in {self.unit}" if self.unit else ""


@dataclass(frozen=True, kw_only=True)
class SchemeOutline:
    label: str  # its name in tables and figures
    numbering: Numbering = field(default_factory=Numbering)
    style: Style | None = None  # unset, it gets one from its place among the schemes
    facts: Mapping[str, str] = field(default_factory=dict)  # for the report's table of schemes, by heading
    ignores: frozenset[str] = frozenset()  # swept settings that it does not take, so that one value stands for all
    parameters: Mapping[str, Any] = field(default_factory=dict)  # those that it takes, with its own defaults
    unaffected: frozenset[str] = frozenset()  # settings whose values change none of its trials
    tight: bool = False  # its `gap` should be 0
    caveat: str = ""  # a few words that go wherever it is named, since it is not judged as the others are

    def own_point(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The point at which its trials for this point are computed and stored."""
        return {name: value for name, value in point.items() if name not in self.ignores}


@dataclass(frozen=True, kw_only=True)
class Outline:
    metrics: Mapping[str, Metric]  # by name, in the order of the summary tables
    by_scheme: Mapping[str, tuple[str, ...]]  # the metrics that each label has
    shown: tuple[str, ...]  # the metrics that differ from each other, the headline first
    outcome: str  # the metric whose distribution and outage are shown first
    columns: tuple[str, ...]  # of a trial's row, after its point, scheme, draw and error sample
    reference: str | None = None  # the scheme that others are compared with unless told otherwise
    rivals: tuple[str, ...] = ()  # those that cannot beat the reference, and are drawn as their loss against it
    ceiling: str = ""  # the column with a proven limit on the headline
    limited_by: Mapping[str, str] = field(default_factory=dict)  # for a label, the one whose ceiling holds for it
    may_gain_metrics: bool = False  # users' code may return further ones, which only its trials tell
    has_solvers: bool = False  # the rows have `solver`, `solves`, `failed_solves`, `gap` and `open_gap`
    asked_solver: str = "auto"
    notes: Mapping[str, str] = field(default_factory=dict)  # for each caveat of a scheme or metric, what it means

    @property
    def headline(self) -> str:
        return self.shown[0]


def with_caveat(name: str, caveat: str) -> str:
    return f"{name} ({caveat})" if caveat else name


def solver_text(counts: Mapping[str, int], asked: str) -> str:
    """How many trials each solver answered, and how many of them fell back. Empty where formulas did all of it."""
    solvers = sorted(set(counts) - {"", "closed-form"})
    if not solvers:
        return ""
    tally = ", ".join(f"{name} {counts[name]:,}" for name in sorted(filter(None, counts)))
    others = sum(counts[name] for name in solvers if name != asked)
    return tally + (f" ({others:,} fell back from {asked})" if others and asked != "auto" else "")


@dataclass(frozen=True)
class Site:
    """Where one kind of node stands. Positions are x + jy."""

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
