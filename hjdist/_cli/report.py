"""`hjdist report`: redraw a run's figures and report from its trials."""

import argparse
import dataclasses

from hjdist._base.errors import HjdistError
from hjdist._cli.arguments import add_folder, add_set

_PRESENTATION = ("name", "figure", "outage", "outage_rates")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    add_set(parser)
    parser.epilog = f"--set can change {', '.join(_PRESENTATION)}. The run keeps the change."


def execute(args: argparse.Namespace) -> int:
    from rich.console import Console

    from hjdist._api.opening import open_results
    from hjdist._sweep.campaign.load import load_settings
    from hjdist._sweep.report.publish import publish
    from hjdist._sweep.report.terminal import print_results
    from hjdist._sweep.results.summary import summarise
    from hjdist._sweep.store.record import read_record, write_record
    from hjdist._sweep.store.store import Store, locked

    changes = load_settings(args.set, _PRESENTATION)
    if read_record(args.folder)[0].shard:
        raise HjdistError(
            f"{args.folder} is one shard of a run. Join the shards with `hjdist merge`, and name that run."
        )
    with locked(args.folder):
        store = Store(args.folder, print)
        assert store.campaign is not None
        campaign = store.campaign = dataclasses.replace(store.campaign, **changes)
        if campaign.target_interval is not None:  # only the finished run knows how many draws it took
            campaign = dataclasses.replace(campaign, draws=open_results(args.folder).campaign.draws)
        summarise(store, campaign)
        if changes:
            write_record(args.folder, store.record, store.campaign)
        run = open_results(args.folder)
        files = publish(run, force=True)
    print_results(run, Console())
    print(f"\nFigure: {files[0]}\nReport: {files[-1]}")
    return 0
