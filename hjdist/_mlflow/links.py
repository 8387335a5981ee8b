"""The pages behind the links of `hjdist ui`, which set up MLflow's charts in the browser and go on to them."""

import html
import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlencode

from hjdist._mlflow.mlflow_internals import browser_script, chart_card, difference_card

# From the palettes of Okabe and Ito and of Paul Tol.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#332288",
    "#56B4E9",
    "#999933",
    "#882255",
    "#777777",
)
_HEAD = (
    '<!DOCTYPE html><meta charset="utf-8"><title>hjdist</title><body style="font: 16px/1.5 sans-serif; margin: 2rem">'
)


class MainChart(NamedTuple):
    """The two metrics that draw a run's main figure, and the parent's that sums up each scheme."""

    y: str
    x: str
    headlines: list[str]


class LoggedCampaign(NamedTuple):
    """What a store holds of one folder's run."""

    experiment: str
    parent: str
    children: dict[str, str]  # the ids of those with curves, by key, in the campaign's order
    chart: MainChart | None
    is_running: bool
    is_current: bool  # whether it is the run as it is now


STARTING = LoggedCampaign("", "", {}, None, is_running=True, is_current=False)  # its logger has not got that far
Found = Mapping[str, LoggedCampaign | None]  # by the folder's name


def curves_page(found: Found, *, at_once: bool = False) -> str:
    """A page that leads to these runs' main curves. With `at_once`, it goes on without those that have none."""
    ready = [each for each in found.values() if each and each.chart and each.children]
    lacking = [name for name, each in found.items() if each not in ready]
    if lacking and not (at_once and ready):
        return _lacking_page(found, lacking, can_go_on=bool(ready))
    groups: dict[tuple[str, ...], list[LoggedCampaign]] = {}
    for campaign in ready:
        assert campaign.chart
        groups.setdefault(campaign.chart[:2], []).append(campaign)
    shown = [run for group in groups.values() for run in _first_shown(group)]
    hidden = [run for campaign in ready for run in campaign.children.values() if run not in shown]
    cards = [chart_card(y, x) for y, x in groups]
    return _forward(ready[0].experiment, cards, shown, hidden)


def _first_shown(campaigns: Sequence[LoggedCampaign]) -> list[str]:
    """The children that a chart opens on: all of a lone campaign's, or else one that is alike in each."""
    if len(campaigns) == 1:
        return list(campaigns[0].children.values())
    shared = [key for key in campaigns[0].children if all(key in each.children for each in campaigns)]
    return [each.children[shared[0] if shared else next(iter(each.children))] for each in campaigns]


def campaigns_page(found: Found, *, at_once: bool = False) -> str:
    """A page that leads to the parents' headline metrics, and the settings in which they differ."""
    ready = [each for each in found.values() if each and each.chart]
    lacking = [name for name, each in found.items() if each not in ready]
    if lacking and not (at_once and ready):
        return _lacking_page(found, lacking, can_go_on=bool(ready))
    each_ones = [each.chart.headlines for each in ready if each.chart]
    shared = [name for name in each_ones[0] if all(name in names for names in each_ones)]
    headlines = shared[:1] or dict.fromkeys(name for names in each_ones for name in names[:1])
    cards = [chart_card(name) for name in headlines]
    return _forward(ready[0].experiment, [*cards, difference_card()], [each.parent for each in ready], [])


def all_runs_page(experiment: str | None) -> str:
    """A page that leads to the table of all runs."""
    query = urlencode({"searchFilter": "", "orderByKey": "attributes.start_time", "workflowType": "machine_learning"})
    return _script_page(
        f"/#/experiments/{experiment}/runs?{query}" if experiment else "/#/experiments", browser_script()
    )


def unknown_page(name: str) -> str:
    return (
        f"{_HEAD}<p>This server has no run called {html.escape(name)}. Use a link that <code>hjdist ui</code> printed."
    )


def _lacking_page(found: Found, lacking: Sequence[str], *, can_go_on: bool) -> str:
    lines = [_HEAD]
    for name in lacking:
        logged = found[name]
        if logged is None:
            news = "is not in MLflow. Its run was deleted, or its folder is gone. <code>hjdist ui</code> logs it anew"
        elif logged.is_running:
            news = 'has no curves yet. This page goes on as soon as it has<meta http-equiv="refresh" content="2">'
        else:
            news = "has no curves, since it stopped or failed. <code>hjdist status</code> says more"
        lines.append(f"<p>{html.escape(name)} {news}.")
    return "\n".join([*lines, '<p><a href="?at-once">Go on with the others</a>' * can_go_on])


def _forward(experiment: str, cards: list[dict[str, Any]], shown: list[str], hidden: list[str]) -> str:
    runs = list(dict.fromkeys(shown + hidden))
    query = {
        "searchFilter": "attributes.run_id IN ({})".format(", ".join(f"'{run}'" for run in runs)),
        "orderByKey": "tags.`mlflow.runName`",  # in any order but by time, children are not folded under their parents
        "orderByAsc": "true",
        "compareRunsMode": "CHART",
        "workflowType": "machine_learning",
    }
    colours = dict(zip(runs, itertools.cycle(_COLOURS)))
    script = browser_script(experiment, cards, {run: run in shown for run in runs}, colours)
    return _script_page(f"/#/experiments/{experiment}/runs?{urlencode(query)}", script)


def _script_page(address: str, script: str) -> str:
    return f"{_HEAD}<script>try {{ {script} }} finally {{ location.replace({json.dumps(address)}) }}</script>"
