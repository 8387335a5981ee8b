"""`hjdist report`: redraw a run's figures and report from its trials."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._base.errors import warn
from hjdist._base.settings import Role
from hjdist._cli.arguments import add_folder, add_set
from hjdist._sweep.campaign.campaign import RUN_SETTINGS
from hjdist._sweep.campaign.parsing.plot import KEYS

if TYPE_CHECKING:
    from hjdist._sweep.results.run import Results

_PRESENTATION = [name for name, setting in RUN_SETTINGS.items() if setting.role == Role.PRESENTATION]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    add_set(parser)
    parser.epilog = (
        f"--set can change {', '.join(_PRESENTATION)}. The run keeps the change. The keys of plot are "
        f"{', '.join(KEYS)}, as in --set plot.y=achieved --set plot.labels.optimal=Proposed."
    )


def execute(args: argparse.Namespace) -> int:
    from rich.console import Console

    from hjdist._base.locks import is_locked
    from hjdist._experiments.choice import open_results
    from hjdist._sweep.campaign.load import read_settings
    from hjdist._sweep.report.choices import chosen
    from hjdist._sweep.report.publish import publish
    from hjdist._sweep.report.terminal import print_results
    from hjdist._sweep.store.shards import shards_in

    run = open_results(args.folder)
    changes = read_settings(args.set, run.campaign.experiment, _PRESENTATION, run.campaign.plot) if args.set else {}
    if changes:
        chosen(run.campaign.changed(changes), run.outline)  # refuses a wrong name before it is stored
        _warn_of_kept_labels(run.campaign.plot or {}, changes.get("plot") or {})
    stored, wanted = run.progress
    may_grow = stored < wanted or run.campaign.target or is_locked(run.folder) or shards_in(run.folder)
    if run.partial and may_grow:
        run.campaign = run.campaign.changed(changes)
        files = publish(run)
        if changes:
            print("The run is not finished, so it does not keep the change.")
    else:
        run, files = _rebuilt(run, changes)
    print_results(run, Console())
    print(f"\nFigure: {files[0]}\nReport: {files[-1]}")
    return 0


def _warn_of_kept_labels(before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    for axis in ("x", "y"):
        label = f"{axis}label"
        if before.get(axis) != after.get(axis) and label in after and before.get(label) == after[label]:
            warn(
                f"'plot.{axis}' has changed, but its label is still {after[label]!r}. Clear it with --set plot.{label}="
            )


def _rebuilt(run: "Results", changes: dict[str, Any]) -> tuple["Results", list[Path]]:
    from hjdist._base.locks import locked
    from hjdist._experiments.choice import find_experiment, open_results
    from hjdist._sweep.report.publish import publish
    from hjdist._sweep.results.summary import summarise
    from hjdist._sweep.store.record import stored_campaign, write_record
    from hjdist._sweep.store.store import Store

    with locked(run.folder):
        store = Store(run.folder, print)
        campaign = stored_campaign(run.folder, store.record, find_experiment).changed(changes)
        summarise(store, store.record.with_its_draws(campaign) if campaign.target else campaign)
        if changes:
            write_record(run.folder, store.record, campaign)
        rebuilt = open_results(run.folder)
        return rebuilt, publish(rebuilt, force=True)
