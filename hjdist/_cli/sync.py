"""`hjdist sync`: log a run to MLflow."""

import argparse

from hjdist._base.errors import HjdistError, command_line
from hjdist._cli.arguments import add_folder, add_tracking_uri


def sync_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    add_tracking_uri(parser)


def sync_command(args: argparse.Namespace) -> int:
    from hjdist._base.locks import is_locked
    from hjdist._experiments.choice import find_experiment, open_results
    from hjdist._sweep.store.shards import shards_in
    from hjdist._sweep.tracking.track import log, logged_line
    from hjdist._sweep.tracking.uri import find_store

    store = find_store(args.tracking_uri, args.folder)
    if store is None:
        raise HjdistError(
            "the tracking URI is 'none', so there is nowhere to log to. Name a store with --tracking-uri."
        )
    run = open_results(args.folder)
    if run.partial and (is_locked(run.folder) or shards_in(run.folder)):
        raise HjdistError(f"{run.folder} is not finished. See `{command_line('status', run.folder)}`.")
    try:
        remark = log(run, store, find_experiment, patient=True)
    except HjdistError as error:
        raise HjdistError(f"{error} Check the store, then run the same command again.") from None
    print(logged_line(run.folder, store, remark))
    return 0
