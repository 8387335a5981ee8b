"""hjdist merge"""

import argparse

from hjdist._cli.arguments import add_folder, add_tracking_uri, user_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument(
        "others", nargs="*", type=user_path, metavar="OTHER", help="more runs or shards to take trials from"
    )
    add_tracking_uri(parser)


def execute(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import exit_code, plain_console, present, shards_started
    from hjdist._base.locks import locked
    from hjdist._experiments.choice import find_experiment
    from hjdist._sweep.engine.driver import merge
    from hjdist._sweep.store.merging import other_sources
    from hjdist._sweep.store.store import Store
    from hjdist._sweep.tracking.track import Tracker, check_tracking_uri

    check_tracking_uri(args.tracking_uri)
    others, console = other_sources(args.folder, args.others), plain_console()
    with locked(args.folder):
        started = min(map(shards_started, [args.folder, *args.others]))
        merge(Store(args.folder, console.print), others, console.print, find_experiment)
        with Tracker(args.folder, args.tracking_uri, find_experiment, console.print, started) as tracker:
            tracker.follow(may_compute=False)
            return exit_code(present(args.folder, tracker, console))
