"""hjdist clean"""

import argparse

from hjdist._base.errors import HjdistError, command_line, counted
from hjdist._cli.arguments import add_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)


def execute(args: argparse.Namespace) -> int:
    from hjdist._base.locks import locked
    from hjdist._experiments.choice import find_experiment
    from hjdist._sweep.store.record import read_record, stored_campaign
    from hjdist._sweep.store.shards import shards_in, whole_run
    from hjdist._sweep.store.store import Store

    folder = whole_run(args.folder)
    if shards_in(folder):
        merge = command_line("merge", folder)
        raise HjdistError(f"{folder} has shards, which may rely on its superseded trials. First run `{merge}`.")
    read_record(folder)
    with locked(folder):
        store = Store(folder, print)
        trials, size = store.clean(stored_campaign(folder, store.record, find_experiment))
    print(f"Deleted {counted(trials, 'superseded trial')}, which frees {size / 1e6:,.1f} MB.")
    return 0
