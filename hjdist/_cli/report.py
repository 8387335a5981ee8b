"""`hjdist report`: redraw a run's figures and report from its trials."""

import argparse

from hjdist._base.errors import HjdistError
from hjdist._base.settings import Role
from hjdist._cli.arguments import add_folder, add_set
from hjdist._sweep.campaign.campaign import RUN_SETTINGS

_PRESENTATION = [name for name, setting in RUN_SETTINGS.items() if setting.role == Role.PRESENTATION]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    add_set(parser)
    parser.epilog = f"--set can change {', '.join(_PRESENTATION)}. The run keeps the change."


def execute(args: argparse.Namespace) -> int:
    from rich.console import Console

    from hjdist._base.locks import locked
    from hjdist._experiments.choice import find_experiment, open_results
    from hjdist._sweep.campaign.load import read_settings
    from hjdist._sweep.report.publish import publish
    from hjdist._sweep.report.terminal import print_results
    from hjdist._sweep.results.summary import summarise
    from hjdist._sweep.store.record import read_record, stored_campaign, write_record
    from hjdist._sweep.store.store import Store

    if read_record(args.folder).shard:
        raise HjdistError(
            f"{args.folder} is one shard of a run. Join the shards with `hjdist merge`, and name that run."
        )
    with locked(args.folder):
        store = Store(args.folder, print)
        campaign = stored_campaign(args.folder, store.record, find_experiment)
        changes = read_settings(args.set, campaign.experiment, _PRESENTATION)
        campaign = campaign.changed(changes)
        # Only the finished run knows how many draws `target_interval` took.
        draws = campaign.draws if campaign.target_interval is None else open_results(args.folder).campaign.draws
        summarise(store, campaign.changed({"draws": draws}))
        if changes:
            write_record(args.folder, store.record, campaign)
        run = open_results(args.folder)
        files = publish(run, force=True)
    print_results(run, Console())
    print(f"\nFigure: {files[0]}\nReport: {files[-1]}")
    return 0
