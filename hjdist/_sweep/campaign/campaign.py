"""A campaign: which schemes to run, on which draws, at which points."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hjdist._base.settings import Role, check_settings, setting, settings_of
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.options import Options

MAX_DRAWS = 10**9
Point = Mapping[str, Any]  # the values of the swept settings


def _s(default: Any, doc: str, kind: Any = "number", **details: Any) -> Any:
    return setting(default, doc, Role.SAMPLING, kind, **details)


@dataclass(frozen=True, kw_only=True)
class Campaign:
    name: str = _s("campaign", "the name in figures, reports and MLflow", "text")
    schemes: tuple[str, ...] = _s(
        ("optimal",), "schemes to compare: built-in names, file.py:function, or installed ones", "text", many=True
    )
    draws: int = _s(
        500, "channel draws at each point; with a channel file, all that it holds", "integer", low=1, high=MAX_DRAWS
    )
    seed: int = _s(0, "seed of the draws and of the error samples", "integer", low=0, high=2**53)
    error_samples: int = _s(
        0, "error samples for each draw; with 0 the draw is the estimate", "integer", low=0, high=10**7
    )
    error_protocol: str = _s(
        "fixed-actual",
        "fixed-actual designs anew for each sampled estimate; fixed-estimate designs once and samples actual channels",
        "choice",
        choices=("fixed-actual", "fixed-estimate"),
    )
    outage: tuple[float, ...] = _s(
        (0.03, 0.05, 0.2, 0.3),
        "probabilities at which to report the outage rate",
        unit="ratio",
        low=1e-9,
        high=1 - 1e-9,
        many=True,
    )
    outage_rates: tuple[float, ...] = _s(
        (1.0, 2.0, 3.0), "rates at which to report the outage probability", unit="bit/s/Hz", low=0, high=1000, many=True
    )
    target_interval: float | None = _s(
        None,
        "keep doubling the draws until every mean rate's 95% interval is narrower than this",
        unit="bit/s/Hz",
        low=1e-9,
        high=1000,
    )
    max_draws: int = _s(100_000, "the most draws that target_interval may ask for", "integer", low=1, high=MAX_DRAWS)
    channels: str | None = _s(None, "a .npz or .mat file of your own channels, in place of the draws", "text")
    channel_axes: str | None = _s(
        None, "the order of a helper array's axes in that file, such as draws,helpers,antennas", "text"
    )
    channel_names: tuple[str, ...] = _s((), "that file's own variable names, such as relay_bob=Hb", "text", many=True)
    own_csi: str = _s(
        "auto",
        "whether your own schemes are judged under the errors; auto says yes with error samples or a robust scheme",
        "choice",
        choices=("auto", "perfect", "imperfect"),
    )
    figure: str = _s(
        "auto",
        "the main figure: mean rate, CDF, or outage rate",
        "choice",
        choices=("auto", "mean", "cdf", "outage"),
    )
    solve_timeout_s: float | None = _s(
        None,
        "time after which one solve counts as hung; unset, it is 120 s, or 2 hours with method: full",
        unit="s",
        low=0.1,
        high=1e7,
    )

    scenario: Scenario = field(default_factory=Scenario)
    options: Options = field(default_factory=Options)
    sweep: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # the first setting is the figures' x axis

    def __post_init__(self) -> None:
        check_settings(self)

    def points(self) -> list[Point]:
        """Every combination of the swept values. Without a sweep there is one, empty, point."""
        return [dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())]

    def scenario_at(self, point: Point) -> Scenario:
        return dataclasses.replace(self.scenario, **point)

    def settings(self) -> dict[str, Any]:
        """Every setting that is not swept, in one flat mapping."""
        groups = (self, self.scenario, self.options)
        return {name: getattr(group, name) for group in groups for name in settings_of(group) if name not in self.sweep}


SETTINGS = {**settings_of(Campaign), **settings_of(Scenario), **settings_of(Options)}


def shapes_draws(name: str) -> bool:
    """Whether a scenario setting decides what is drawn. Powers and ratios act on any given channels."""
    return SETTINGS[name].unit not in ("dBm", "ratio")
