"""What must be said of results under channel errors, where some numbers are not what their names suggest."""

import dataclasses

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.outline import Outline
from hjdist._relay.experiment.settings import judged_under_errors

_PERFECT = "perfect CSI"
_UNSAMPLED = "no error samples"
_PERFECT_NOTE = (
    "A scheme marked 'perfect CSI' knows the channels exactly and meets no error, so its rate is no worst case."
)
_UNSAMPLED_NOTE = (
    "With no error samples, 'achieved' is the rate on the estimate itself, and its outage comes from fading alone. "
    "Set error_samples for the rate under errors."
)


def scheme_caveat(campaign: Campaign, entry: str) -> str:
    return _PERFECT if not judged_under_errors(campaign, entry) and _has_errors(campaign) else ""


def with_caveats(outline: Outline, campaign: Campaign) -> Outline:
    if not _has_errors(campaign):
        return outline
    metrics = dict(outline.metrics)
    notes = {}
    if not all(judged_under_errors(campaign, entry) for entry in campaign.schemes):
        notes[_PERFECT] = _PERFECT_NOTE
        for name in ("rate", "bound"):
            metrics[name] = dataclasses.replace(metrics[name], compares_despite_caveat=False)
    if campaign.values["error_samples"] == 0:
        notes[_UNSAMPLED] = _UNSAMPLED_NOTE
        metrics["achieved"] = dataclasses.replace(
            metrics["achieved"],
            label="rate on the estimate",
            meaning="secrecy rate on the estimate",
            heading="on estimate",
            outage_label="outage rate on the estimate",
            caveat=_UNSAMPLED,
        )
    return dataclasses.replace(outline, metrics=metrics, notes=notes)


def _has_errors(campaign: Campaign) -> bool:
    return any(judged_under_errors(campaign, entry) for entry in campaign.schemes)
