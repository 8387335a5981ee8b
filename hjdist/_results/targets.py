"""When a campaign has enough draws: the stopping rules of `target_interval` and `target_events`.

Each step doubles the draws and looks only at the draws before it. So the outcome does not depend on what else is
stored, on the number of workers, or on interruptions.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hjdist._campaign.campaign import Campaign, Event, event_of
from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import Outline
from hjdist._results.aggregate import counted_values, find_outline
from hjdist._results.statistics import Sample
from hjdist._store.parts import Parts
from hjdist._store.selection import describe_key, series_key
from hjdist._store.store import Notify
from hjdist._util.errors import counted

_STANDARD_ERRORS = 2 * 1.96  # across a 95% interval
_AMPLE_DRAWS = 1000  # a mean that has no interval by then may never get one


def until_enough(trials: Parts, campaign: Campaign, notify: Notify) -> Iterator[Campaign]:
    """Yield the campaign with more and more draws, until it has enough. Store each one's trials before the next."""
    if campaign.target_interval is not None:
        return _until_narrow(trials, campaign, campaign.target_interval, notify)
    if campaign.target_events is not None:
        return _until_seen(trials, campaign, campaign.target_events, notify)
    return iter([campaign])


class _Interval(NamedTuple):
    of: str
    width: float  # infinite where the draws support no interval
    variance: float  # of one draw, or 0 where that is not known


def _until_narrow(trials: Parts, campaign: Campaign, target: float, notify: Notify) -> Iterator[Campaign]:
    unit = campaign.table["target_interval"].unit
    has_warned = False
    while True:
        yield campaign
        intervals = list(_intervals(trials, campaign))
        width = max((each.width for each in intervals), default=0.0)
        found = f"the widest interval is {width:.3g} {unit}" if width < math.inf else "some mean has no interval yet"
        notify(f"With {campaign.draws:,} draws {found.rstrip()}.")
        if width <= target:
            return
        if campaign.draws >= campaign.max_draws:
            notify(f"warning: max_draws was reached before target_interval ({target:g}).")
            return
        if not has_warned and (doubt := _out_of_reach(intervals, campaign, target)):
            notify(f"warning: {doubt} Until you stop it with Ctrl-C, the run goes on. Its trials are kept.")
            has_warned = True
        campaign = campaign.with_draws(min(2 * campaign.draws, campaign.max_draws))


def _intervals(trials: Parts, campaign: Campaign) -> Iterator[_Interval]:
    """The intervals of the means of the headline and outcome metrics, at each point and for each scheme."""
    outline = find_outline(trials, campaign)
    draws = campaign.draws
    for point, scheme in campaign.stored_series():
        for name in sorted({outline.headline, outline.outcome} & set(outline.by_scheme[scheme.label])):
            metric = outline.metrics[name]
            mean = Sample(counted_values(trials, outline, point, scheme, draws, name, partial=False)).mean(metric)
            of = f"{name} of {describe_key(series_key(point, scheme))}"
            if draws > 1 and mean.supported:
                width = mean.high - mean.low
                variance = draws * (width / _STANDARD_ERRORS) ** 2
                if metric.is_yes_no:  # the exact interval of a rare event narrows faster than the root of the draws
                    variance = mean.value * (1 - mean.value)
                yield _Interval(of, width, variance)
            elif not np.isnan(mean.value):
                yield _Interval(of, math.inf, 0.0)


def _out_of_reach(intervals: list[_Interval], campaign: Campaign, target: float) -> str:
    """A sentence on why `max_draws` will hardly be enough, or "". An interval narrows with the root of the draws."""
    slowest = max(intervals, key=lambda each: each.variance)
    at_one_draw = _STANDARD_ERRORS * math.sqrt(slowest.variance)
    reachable = at_one_draw / math.sqrt(campaign.max_draws)
    doubt = 1 + 2 / math.sqrt(campaign.draws)  # about three standard errors of the estimated width
    if reachable > target * doubt:
        ratio = min(at_one_draw / target, 1e100)
        return (
            f"target_interval ({target:g}) is out of reach. The mean {slowest.of} would need about "
            f"{float(f'{ratio**2:.2g}'):,.15g} draws, and max_draws ({campaign.max_draws:,}) gives an interval of "
            f"about {reachable:.2g}. Raise one of the two."
        )
    lacking = [each.of for each in intervals if each.width == math.inf]
    if lacking and campaign.draws >= _AMPLE_DRAWS:
        return (
            f"target_interval ({target:g}) may be out of reach. Nearly all trials agree in the {lacking[0]}, so its "
            f"mean has no interval, and the draws may grow to max_draws ({campaign.max_draws:,})."
        )
    return ""


def _until_seen(trials: Parts, campaign: Campaign, target: int, notify: Notify) -> Iterator[Campaign]:
    """Double each point's draws until it has seen enough events. Its schemes share the draws, to stay paired."""
    points = campaign.points()
    growing = points
    draws = campaign.draws
    while True:
        yield campaign
        outline = find_outline(trials, campaign)
        event = event_of(campaign, outline)
        short = [point for point in growing if _fewest_events(trials, campaign, outline, point, event) < target]
        seen = f"'{event}' at least {counted(target, 'time')} in each scheme"
        notify(f"With {draws:,} draws, {len(points) - len(short):,} of {counted(len(points), 'point')} saw {seen}.")
        if not short:
            return
        if draws >= campaign.max_draws:
            notify(
                f"warning: max_draws was reached before target_events ({target:,}) at {counted(len(short), 'point')}. "
                "The intervals there still hold, but are wider."
            )
            return
        draws = min(2 * draws, campaign.max_draws)
        raised = {campaign.draws_key(point): draws for point in short}
        campaign = campaign.with_draws(campaign.draws, {**campaign.point_draws, **raised})
        growing = short


def _fewest_events(trials: Parts, campaign: Campaign, outline: Outline, point: Point, event: Event) -> float:
    """The fewest events that any scheme has seen at this point. One that only ever fails does not count."""
    fewest = math.inf
    for scheme in campaign.outlines.values():
        if event.metric not in outline.by_scheme[scheme.label]:
            continue
        values = counted_values(trials, outline, point, scheme, campaign.draws_at(point), event.metric, partial=False)
        if not np.isnan(values).all():
            happened = values == 1 if event.threshold is None else values <= event.threshold
            fewest = min(fewest, int(np.count_nonzero(happened)))
    return fewest
