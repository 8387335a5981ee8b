"""A campaign: which schemes of which Experiment to run, on which draws, at which points."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from hjdist._campaign.experiment import Experiment, FindExperiment, Point
from hjdist._campaign.outline import Outline, SchemeOutline
from hjdist._campaign.parsing.entry import MAX_POINTS
from hjdist._campaign.settings import Role, Setting, SettingTable, folded, setting, settings_of
from hjdist._util.errors import HjdistError, shortened
from hjdist._util.redaction import redacted

MAX_DRAWS = 10**9
_LARGEST = 1e300
_TARGETS = ("target_interval", "target_events")


def _find_nothing(model: str | None, declaration: Any = None) -> Experiment:
    raise LookupError("this campaign was not read from a file or a mapping")


@dataclass(frozen=True, kw_only=True)
class Campaign:
    """What to run. Its settings are checked as they are read, against `setting_table`."""

    name: str = setting("campaign", "the name in figures, reports and MLflow", Role.PRESENTATION, "text")
    model: str | None = setting(
        None,
        "your own system model, as file.py or file.py:function, in place of the built-in one",
        Role.SELECTION,
        "text",
    )
    schemes: tuple[str, ...] = setting(
        (),
        "schemes to compare: built-in names, file.py:function, or installed ones",
        Role.SELECTION,
        "text",
        many=True,
    )
    data_files: tuple[str, ...] = setting(
        (),
        "further files or folders that travel with your code, and count as part of it",
        Role.SELECTION,
        "text",
        many=True,
        is_path=True,
    )
    draws: int = setting(
        500,
        "draws at each point; with a file of draws, all that it holds",
        Role.SELECTION,
        "integer",
        low=1,
        high=MAX_DRAWS,
    )
    seed: int = setting(0, "seed of the draws and of the error samples", Role.SAMPLING, "integer", low=0, high=2**53)
    outage: tuple[float, ...] = setting(
        (0.03, 0.05, 0.2, 0.3),
        "probabilities at which to report the outage rate",
        Role.PRESENTATION,
        unit="ratio",
        low=1e-9,
        high=1 - 1e-9,
        many=True,
    )
    outage_rates: tuple[float, ...] = setting(
        (1.0, 2.0, 3.0),
        "rates at which to report the outage probability",
        Role.PRESENTATION,
        low=-_LARGEST,
        high=_LARGEST,
        many=True,
    )
    target_interval: float | None = setting(
        None,
        "keep doubling the draws until every mean rate's 95% interval is narrower than this",
        Role.SELECTION,
        low=1 / _LARGEST,
        high=_LARGEST,
    )
    target_events: int | None = setting(
        None,
        "keep doubling each point's draws until every scheme has seen the event, such as an outage, this often",
        Role.SELECTION,
        "integer",
        low=1,
        high=MAX_DRAWS,
    )
    max_draws: int = setting(
        100_000,
        "the most draws that target_interval or target_events may ask for",
        Role.SELECTION,
        "integer",
        low=1,
        high=MAX_DRAWS,
    )
    figure: str = setting(
        "auto",
        "the main figure: mean rate, CDF, outage rate, outage probability, or a heat map",
        Role.PRESENTATION,
        "choice",
        choices=("auto", "mean", "cdf", "outage", "outage-probability", "map"),
    )
    plot: Mapping[str, Any] | None = setting(
        None, "what the figures show, such as {y: rate, labels: {optimal: Proposed}}", Role.PRESENTATION, "mapping"
    )
    formulas: Mapping[str, str] | None = setting(
        None,
        "for a scheme, the plotted quantity in closed form, as {scheme: file.py:function}",
        Role.SELECTION,
        "mapping",
    )
    solve_timeout_s: float | None = setting(
        None,
        "time after which one solve counts as hung; unset, it is 120 s, or 2 hours with method: full",
        Role.SELECTION,
        unit="s",
        low=0.1,
        high=1e7,
    )
    accept_inaccurate: bool = setting(
        False, "keep the trials in which a plain CVXPY solve of yours did not converge", Role.SOLVING, "flag"
    )
    requirements: tuple[str, ...] = setting(
        (),
        "further packages that your code needs, as pip takes them; Ray installs them on a cluster's workers",
        Role.SELECTION,
        "text",
        many=True,
    )
    cpus_per_task: int = setting(
        1,
        "cores, and threads, for each call of your code",
        Role.SELECTION,
        "integer",
        low=1,
        high=4096,
    )
    memory_per_task_gb: float | None = setting(
        None,
        "memory that one call of your code needs; fewer then run at once",
        Role.SELECTION,
        low=1e-3,
        high=1e6,
    )

    experiment: Experiment = field(compare=False, repr=False)
    # What found that Experiment, and finds that of a stored run.
    find: FindExperiment = field(default=_find_nothing, compare=False, repr=False)
    values: Mapping[str, Any]  # the Experiment's own settings that are not swept
    sweep: Mapping[str, tuple[Any, ...]]  # the first setting is the figures' x axis
    # By `draws_key`, the draws of the points at which `target_events` has led to more than `draws`.
    point_draws: Mapping[str, int] = field(default_factory=dict)
    # The settings that the user gave, fixed or swept. Of a resolved campaign, those that are not at a default.
    explicit: frozenset[str] = field(default=frozenset(), compare=False)
    # The settings that nothing gave, which the user's data may decide. A resolved campaign has none.
    defaulted: frozenset[str] = field(default=frozenset(), compare=False)

    @cached_property
    def table(self) -> SettingTable:
        return setting_table(self.experiment)

    @cached_property
    def outlines(self) -> dict[str, SchemeOutline]:
        """The schemes, by label."""
        return {scheme.label: scheme for scheme in self.experiment.schemes(self)}

    def points(self) -> list[Point]:
        """Every combination of the swept values. Without a sweep there is one, empty, point."""
        return [dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())]

    def draws_at(self, point: Point) -> int:
        """The draws behind this point of the curves."""
        return self.point_draws.get(self.draws_key(point), self.draws) if self.point_draws else self.draws

    def draws_key(self, point: Point) -> str:
        """The point's key in `point_draws`. Points that share a scheme's trials also share their number of draws."""
        ignored = {name for scheme in self.outlines.values() for name in scheme.ignores}
        return json.dumps({name: point[name] for name in self.sweep if name not in ignored}, sort_keys=True)

    @property
    def most_draws(self) -> int:
        return max(self.point_draws.values(), default=self.draws)

    @property
    def target(self) -> str | None:
        """The name of the setting that may add draws, if there is one."""
        return next((name for name in _TARGETS if getattr(self, name) is not None), None)

    def with_draws(self, draws: int, point_draws: Mapping[str, int] | None = None) -> "Campaign":
        return dataclasses.replace(self, draws=draws, point_draws=point_draws or {})

    def at_its_largest(self) -> "Campaign":
        """The campaign with all the draws that its target may ask for."""
        return self.with_draws(self.max_draws) if self.target else self

    def series(self) -> Iterator[tuple[Point, SchemeOutline]]:
        """Each point with each scheme: the trials behind one point of one curve."""
        return itertools.product(self.points(), self.outlines.values())

    def stored_series(self) -> Iterator[tuple[Point, SchemeOutline]]:
        """The series that are stored: a scheme comes only at the first value of each setting that it ignores."""
        return ((point, scheme) for point, scheme in self.series() if self.is_first(point, scheme))

    def is_first(self, point: Point, scheme: SchemeOutline) -> bool:
        return all(point[name] == self.sweep[name][0] for name in scheme.ignores)

    def settings(self) -> dict[str, Any]:
        """Every setting that is not swept, in one flat mapping."""
        return {name: getattr(self, name) for name in run_settings(self.experiment)} | dict(self.values)

    def changed(self, changes: Mapping[str, Any]) -> "Campaign":
        """The campaign with other values for settings that are not swept."""
        own = {name: changes[name] for name in run_settings(self.experiment) if name in changes}
        values = {name: changes.get(name, value) for name, value in self.values.items()}
        return dataclasses.replace(self, **own, values=values)


RUN_SETTINGS = settings_of(Campaign)
_FILE_KEYS = ("sweep", "figures", "format_version")


def run_settings(experiment: Experiment) -> dict[str, Setting]:
    """The settings of every campaign. A stored run may be older than one, and have a parameter of that name."""
    return {name: each for name, each in RUN_SETTINGS.items() if name not in experiment.settings}


def check_parameter_names(names: Iterable[str], function: str, built_in: Mapping[str, Setting] | None = None) -> None:
    """Refuse a parameter of a user's function whose name is any spelling of a setting's."""
    table = SettingTable({**RUN_SETTINGS, **(built_in or {})})
    for name in names:
        if table.knows(name) or folded(name) in map(folded, _FILE_KEYS):
            setting = table.name_of(name, ()) if table.knows(name) else name
            raise HjdistError(f"the parameter '{name}' of {function} clashes with the setting '{setting}'. Rename it.")


@lru_cache(maxsize=8)
def setting_table(experiment: Experiment) -> SettingTable:
    """The settings that every campaign has, and then those of this Experiment."""
    settings: dict[str, Setting] = {**run_settings(experiment), **experiment.settings}
    settings["schemes"] = dataclasses.replace(settings["schemes"], default=experiment.default_schemes)
    if metric := experiment.threshold_metric:
        for name in ("outage_rates", "target_interval"):
            low = max(settings[name].low, metric.low)
            settings[name] = dataclasses.replace(settings[name], unit=metric.unit, low=low)
    return SettingTable(settings, experiment.hint)


def build_campaign(
    experiment: Experiment, fixed: Mapping[str, Any], sweep: Mapping[str, tuple[Any, ...]] | None = None
) -> Campaign:
    """A campaign of values that have been read, with the defaults for all others."""
    sweep = dict(sweep or {})
    complete = {name: fixed.get(name, each.default) for name, each in setting_table(experiment).items()}
    values = {name: complete[name] for name in experiment.settings if name not in sweep}
    own = {name: complete[name] for name in run_settings(experiment)}
    return Campaign(**own, experiment=experiment, values=values, sweep=sweep)


def check_campaign(campaign: Campaign) -> None:
    """Refuse a campaign whose settings do not go together."""
    points = math.prod(map(len, campaign.sweep.values()))
    if points > MAX_POINTS:
        names = " × ".join(f"'{name}'" for name in campaign.sweep)
        raise HjdistError(f"the sweep {names} has {points:,} points, over the limit of {MAX_POINTS:,}. Use fewer.")
    for name, values in campaign.sweep.items():
        if math.inf in values or -math.inf in values:
            raise HjdistError(f"the sweep of '{name}' has an infinite value, which no axis can show. Use a large one.")
    for text in campaign.requirements:
        _check_requirement(text)
    _check_no_secrets(campaign)
    campaign.experiment.check(campaign)
    if all(getattr(campaign, name) is not None for name in _TARGETS):
        raise HjdistError("'target_events' and 'target_interval' both decide when to stop drawing. Leave one out.")
    if campaign.target and campaign.max_draws < campaign.draws:
        raise HjdistError(
            f"'{campaign.target}' needs 'max_draws' ({campaign.max_draws}) to be at least 'draws' ({campaign.draws})."
        )


def _check_no_secrets(campaign: Campaign) -> None:
    """Refuse a secret in a setting that is stored as it is, since the trials depend on it or the figures show it."""
    for name, value in {**campaign.settings(), **campaign.sweep}.items():
        if name != "requirements" and redacted(text := str(value)) != text:
            raise HjdistError(
                f"'{name}' has a URL with a secret, {shortened(text)}, and every setting is stored and shown with the "
                "results. Take the secret out, and let your code read it from an environment variable."
            )


def public_requirements(campaign: Campaign) -> Campaign:
    """The campaign as it may be stored or shown, without the secrets in the URLs of its requirements."""
    return campaign.changed({"requirements": tuple(redacted(text, strictly=True) for text in campaign.requirements)})


def _check_requirement(text: str) -> None:
    from packaging.requirements import InvalidRequirement, Requirement

    try:
        name = Requirement(text).name
    except InvalidRequirement:
        name = ""
    if not name or name.endswith((".txt", ".whl")):
        raise HjdistError(
            f"'requirements' takes packages as in [picos, \"torch>=2,<3\"], not {shortened(text)!r}. "
            "Quote one that has a comma, and write a wheel as NAME @ URL."
        )


class Event(NamedTuple):
    """What `target_events` counts: that a metric is true, or else that it is at or under a threshold."""

    metric: str
    threshold: float | None = None

    def __str__(self) -> str:
        return self.metric if self.threshold is None else f"{self.metric} ≤ {self.threshold:g}"


def event_of(campaign: Campaign, outline: Outline) -> Event:
    """What the main figure has a probability of, or else a yes/no headline. Of several outages it is the rarest."""
    shown = (campaign.plot or {}).get("y") or outline.outcome
    if shown not in outline.metrics:
        raise HjdistError(
            f"'target_events' cannot count 'plot.y', since no trial has the metric '{shown}'. Correct it."
        )
    thresholds = campaign.outage_rates
    if outline.metrics[shown].is_yes_no:
        return Event(shown)
    if thresholds and campaign.figure == "outage-probability":
        return Event(shown, min(thresholds))
    if outline.metrics[outline.headline].is_yes_no:
        return Event(outline.headline)
    if thresholds and thresholds != campaign.table["outage_rates"].default:
        return Event(shown, min(thresholds))
    raise HjdistError(
        f"'target_events' needs an event to count, but '{shown}' is a number and not True or False. Name a yes/no "
        f"metric in 'plot.y', or set 'figure: outage-probability' to count how often {shown} is at or under "
        "'outage_rates'."
    )


def check_target(campaign: Campaign) -> None:
    """Refuse a target that is known to have no event before any trial has run."""
    outline = campaign.target_events and campaign.experiment.outline(campaign, {})
    if outline and not outline.may_gain_metrics:
        event_of(campaign, outline)
