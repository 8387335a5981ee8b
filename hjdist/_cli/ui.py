"""`hjdist ui`: look at runs in MLflow."""

import argparse
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from hjdist._base.errors import HjdistError

if TYPE_CHECKING:
    from hjdist._sweep.results.run import Results
    from hjdist._sweep.tracking.server import Family

_MOST_LINKS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=Path("runs"),
        metavar="DIR",
        help="a run's folder, or the folder of runs (default: %(default)s)",
    )
    parser.add_argument("--port", type=int, metavar="P", help="default: 5000, or a free one if that is taken")


def execute(args: argparse.Namespace) -> int:
    from hjdist._sweep.store.record import is_run
    from hjdist._sweep.tracking import server
    from hjdist._sweep.tracking.uri import DATABASE, runs_folder

    runs = _finished_runs(args.folder)
    database = (runs_folder(args.folder) if is_run(args.folder) else args.folder) / DATABASE
    if not runs and not database.is_file():
        deeper = next(args.folder.glob(f"*/{DATABASE}"), None)
        remedy = f"Try: hjdist ui {deeper.parent}" if deeper else "Name a run's folder, or try: hjdist run quickstart"
        raise HjdistError(f"{args.folder} holds no finished run. {remedy}")
    listener = server.listen(args.port)
    address = f"http://{server.HOST}:{listener.getsockname()[1]}"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    families = _logged_families(database, runs)

    def print_links() -> None:
        for name in list(families)[:_MOST_LINKS]:
            print(f"Compare the schemes: {address}/compare/{quote(name, errors='replace')}")
        experiment = next((f"/{family.experiment}/runs" for family in families.values()), "")
        print(f"All runs: {address}/#/experiments{experiment}?workflowType=machine_learning")
        print("Press Ctrl-C to stop.", flush=True)

    with suppress(KeyboardInterrupt):
        server.serve(
            database, listener, {name: server.curves_page(found) for name, found in families.items()}, print_links
        )
    return 0


def _logged_families(database: Path, runs: "list[Results]") -> "dict[str, Family]":
    """Log the runs that the database lacks. Returns the MLflow runs of each, by its folder's name."""
    from hjdist._base.locks import turn_at
    from hjdist._sweep.report.text import printable
    from hjdist._sweep.tracking.mlflow_internals import relocate
    from hjdist._sweep.tracking.server import finished_family
    from hjdist._sweep.tracking.track import log
    from hjdist._sweep.tracking.uri import artifact_location, sqlite_store

    try:
        with turn_at(database):
            relocate(database, artifact_location(database))
            found = {run.folder: finished_family(database, run) for run in runs}
    except (OSError, HjdistError) as error:
        raise HjdistError(
            f"cannot use {database}: {str(error).rstrip('.')}. "
            "If it is damaged, move it aside, and `hjdist ui` logs the runs anew."
        ) from error
    for run in reversed(runs):
        if not found[run.folder]:
            print(printable(f"Logging {run.folder} to {database}"), flush=True)
            try:
                log(run, sqlite_store(database))
                found[run.folder] = finished_family(database, run)
            except HjdistError as error:
                if len(runs) == 1:
                    raise
                print(f"warning: {error}", file=sys.stderr)
    return {folder.resolve().name: family for folder, family in found.items() if family}


def _finished_runs(folder: Path) -> "list[Results]":
    """The latest first."""
    from hjdist._experiments.choice import open_results
    from hjdist._sweep.store.record import RECORD_FILE, is_run

    if is_run(folder):
        return [open_results(folder)]
    runs = []
    for record in sorted(folder.glob(f"*/{RECORD_FILE}"), key=lambda file: -file.stat().st_mtime):
        try:
            runs.append(open_results(record.parent))
        except HjdistError as error:
            print(f"warning: {error}", file=sys.stderr)
    return runs
