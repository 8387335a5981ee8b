"""The commands for MLflow: sync and ui."""

import argparse
import signal
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from hjdist._cli.arguments import add_folder, add_tracking_uri, user_path
from hjdist._util.errors import HjdistError, command_line, warn

if TYPE_CHECKING:
    from hjdist._mlflow.server import Database

_MOST_LINKS = 12


def sync_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    add_tracking_uri(parser)


def sync_command(args: argparse.Namespace) -> int:
    from hjdist._api.opening import find_experiment, open_results
    from hjdist._mlflow.track import log, logged_line
    from hjdist._mlflow.tracking_store import find_store
    from hjdist._store.folder import shards_in
    from hjdist._util.locks import is_locked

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


def ui_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        nargs="*",
        type=user_path,
        default=[Path("runs")],
        metavar="DIR",
        help="the folder of runs, or the folders of runs to overlay (default: runs)",
    )
    parser.add_argument("--port", type=int, metavar="P", help="default: 5000, or a free one if that is taken")


def ui_command(args: argparse.Namespace) -> int:
    from hjdist._mlflow import server
    from hjdist._mlflow.tracking_store import DATABASE, runs_folder
    from hjdist._store.manifest import is_run

    first = args.folders[0]
    file = ((runs_folder(first) if is_run(first) else first) / DATABASE).absolute()
    folders = list(dict.fromkeys(run.resolve() for folder in args.folders for run in _runs_in(folder)))
    listener = server.listen(args.port)
    address = f"http://{server.HOST}:{listener.getsockname()[1]}"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    database, folders = _with_runs(file, folders, must_have_all=is_run(first) or len(args.folders) > 1)

    def page(make: Callable[..., str | None], shown: list[Path]) -> str | None:
        return make([database.find(folder) for folder in shown])

    links = {}
    if len(args.folders) > 1:
        links["all/curves"] = "Overlay their curves", partial(page, server.curves_page, folders)
    compared = _with_neighbours(database, folders[0]) if len(args.folders) == len(folders) == 1 else folders
    if len(compared) > 1:
        links["all/campaigns"] = "Compare the campaigns", partial(page, server.campaigns_page, compared)
    for index, folder in enumerate(folders):
        name = f"{folder.name}/{index}" if folder.name in links else folder.name
        links[name] = "Compare the schemes", partial(page, server.curves_page, [folder])

    def print_links() -> None:
        for name, (purpose, _) in list(links.items())[:_MOST_LINKS]:
            print(f"{purpose}: {address}/compare/{quote(name, errors='replace')}")
        experiment = next((f"/{logged.experiment}/runs" for logged in map(database.find, folders) if logged), "")
        print(f"All runs: {address}/#/experiments{experiment}?workflowType=machine_learning")
        print("Press Ctrl-C to stop.", flush=True)

    with suppress(KeyboardInterrupt):
        server.serve(file, listener, {name: make for name, (_, make) in links.items()}, print_links)
    return 0


def _runs_in(folder: Path) -> list[Path]:
    """The run itself, or the runs in a folder of runs, the latest first."""
    from hjdist._mlflow.tracking_store import DATABASE
    from hjdist._store.manifest import MANIFEST_FILE, is_run

    if is_run(folder):
        return [folder]
    manifests = sorted(folder.glob(f"*/{MANIFEST_FILE}"), key=lambda file: -file.stat().st_mtime)
    if not manifests and not (folder / DATABASE).is_file():
        deeper = next(folder.glob(f"*/{DATABASE}"), None)
        remedy = f"Try: {command_line('ui', deeper.parent)}" if deeper else ""
        raise HjdistError(f"{folder} holds no run. " + (remedy or "Name a run's folder, or try: hjdist run quickstart"))
    return [manifest.parent for manifest in manifests]


def _with_neighbours(database: "Database", folder: Path) -> list[Path]:
    """The run, and those beside it that the database holds."""
    folders = [folder]
    for other in _runs_in(folder.parent):
        with suppress(HjdistError):  # its manifest may be damaged
            if other != folder and database.find(other):
                folders.append(other)
    return folders


def _with_runs(file: Path, folders: list[Path], *, must_have_all: bool) -> "tuple[Database, list[Path]]":
    """Open the database, and log the runs that it lacks. Also returns those that it has, or is being given."""
    from hjdist._api.publishing import close_left_open
    from hjdist._mlflow.notes import left_open
    from hjdist._mlflow.server import Database
    from hjdist._mlflow.tracking_store import UnusableStore
    from hjdist._util.locks import turn_at

    for folder in filter(left_open, folders):
        close_left_open(folder)
    try:
        with turn_at(file):
            database = Database(file)
    except UnusableStore as error:
        raise HjdistError(
            f"cannot use {file}: {error}. Or move it aside, and `hjdist ui` logs the runs to a new file."
        ) from error
    except (OSError, HjdistError) as error:
        raise HjdistError(
            f"cannot use {file}: {str(error).rstrip('.')}. "
            "If it is damaged, move it aside, and `hjdist ui` logs the runs anew."
        ) from error
    shown = list(folders)
    for folder in reversed(folders):
        try:
            _bring_up_to_date(database, folder)
        except HjdistError as error:
            if must_have_all:
                raise
            warn(str(error))
            shown.remove(folder)
    return database, shown


def _bring_up_to_date(database: "Database", folder: Path) -> None:
    from hjdist._api.opening import find_experiment, open_results
    from hjdist._mlflow.track import is_logging_to, log
    from hjdist._mlflow.tracking_store import sqlite_store
    from hjdist._report.text import printable
    from hjdist._store.folder import shards_in
    from hjdist._util.locks import is_locked

    store = sqlite_store(database.file)
    logged = database.find(folder)
    if (logged and logged.is_current) or (is_locked(folder) and is_logging_to(folder, store)):
        return
    run = open_results(folder)
    if run.partial and (is_locked(folder) or shards_in(folder)):
        raise HjdistError(
            f"{folder} is not finished, and does not log to {store}. See `{command_line('status', folder)}`."
        )
    print(printable(f"Logging {folder} to {store}"), flush=True)
    log(run, store, find_experiment)
