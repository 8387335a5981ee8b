"""The event that `target_events` counts."""

from typing import NamedTuple

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.outline import Outline
from hjdist._util.errors import HjdistError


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
