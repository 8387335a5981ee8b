"""The commands for MLflow: sync and ui."""

import argparse
import signal
from collections.abc import Callable
from contextlib import chdir, suppress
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
    from hjdist._api.opening import find_experiment, open_figures
    from hjdist._mlflow.track import log, logged_line, store_for
    from hjdist._store.folder import shards_in
    from hjdist._util.locks import is_locked

    store = store_for(args.tracking_uri, args.folder)
    if store is None:
        raise HjdistError(
            "the tracking URI is 'none', so there is nowhere to log to. Name a store with --tracking-uri."
        )
    runs = list(open_figures(args.folder).values())
    if any(run.partial and (is_locked(run.folder) or shards_in(run.folder)) for run in runs):
        raise HjdistError(f"{args.folder} is not finished. See `{command_line('status', args.folder)}`.")
    try:
        remark = log(runs, store, find_experiment, patient=True)
    except HjdistError as error:
        raise HjdistError(f"{error} Check the store, then run the same command again.") from None
    print(logged_line(args.folder, store, remark))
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
    from hjdist._mlflow.links import all_runs_page
    from hjdist._mlflow.track import database_beside
    from hjdist._mlflow.tracking_store import DATABASE

    first = args.folders[0]
    names_runs = bool(_figures_in(first))
    file = (database_beside(first) if names_runs else first / DATABASE).absolute()
    folders = list(dict.fromkeys(run.resolve() for folder in args.folders for run in _runs_in(folder)))
    listener = server.listen(args.port)
    address = f"http://{server.HOST}:{listener.getsockname()[1]}"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    database, folders = _with_runs(file, folders, must_have_all=names_runs or len(args.folders) > 1)
    compared = _with_neighbours(database, folders) if names_runs and len(args.folders) == 1 else folders
    links = _links(database, folders, compared, overlays=len(args.folders) > 1)
    printed = [*list(links)[:_MOST_LINKS], "all/runs"]
    links["all/runs"] = "All runs", lambda _: all_runs_page(database.experiment_id)

    def print_links() -> None:
        for name in printed:
            print(f"{links[name][0]}: {address}/compare/{quote(name, errors='replace')}")
        print("Press Ctrl-C to stop.", flush=True)

    with suppress(KeyboardInterrupt):
        server.serve(file, listener, {name: page for name, (_, page) in links.items()}, print_links)
    return 0


def _links(
    database: "Database", folders: list[Path], compared: list[Path], *, overlays: bool
) -> dict[str, tuple[str, Callable[[bool], str]]]:
    """The purpose and the page of each link, by its path. Papers are compared figure by figure."""
    from hjdist._mlflow.links import STARTING, campaigns_page, curves_page
    from hjdist._mlflow.writer import folder_tag
    from hjdist._util.locks import is_locked, turn_at

    def page(make: Callable[..., str], shown: list[Path], at_once: bool) -> str:
        found = dict.fromkeys(map(str, shown))
        with turn_at(database.file):  # so that no run is seen with only some of its curves
            for folder in shown:
                with suppress(HjdistError):  # its folder may be gone
                    found[str(folder)] = database.find(folder) or (STARTING if is_locked(folder) else None)
        return make(found, at_once=at_once)

    def figure_of(folder: Path) -> str:
        return folder_tag(folder).partition("/")[2]

    links: dict[str, tuple[str, Callable[[bool], str]]] = {}
    for figure in dict.fromkeys(map(figure_of, folders)):
        alike = [folder for folder in compared if figure_of(folder) == figure]
        path, of = (f"/{figure}", f" of {figure}") if figure else ("", "")
        if overlays and len(alike) > 1:
            links[f"all/curves{path}"] = f"Overlay their curves{of}", partial(page, curves_page, alike)
        if len(alike) > 1:
            links[f"all/campaigns{path}"] = f"Compare the campaigns{of}", partial(page, campaigns_page, alike)
    for index, folder in enumerate(folders):
        name = folder_tag(folder)
        links[f"{name}/{index}" if name in links else name] = (
            "Compare the schemes",
            partial(page, curves_page, [folder]),
        )
    return links


def _figures_in(folder: Path) -> list[Path]:
    """The run itself, or those of a paper's figures. Any other folder has none."""
    from hjdist._store.folder import figure_folders
    from hjdist._store.manifest import is_run

    return list(filter(is_run, figure_folders(folder).values()))


def _runs_in(folder: Path) -> list[Path]:
    """The runs of this folder's figures, or else of all in a folder of runs, the latest first."""
    from hjdist._mlflow.tracking_store import DATABASE
    from hjdist._store.manifest import MANIFEST_FILE

    if figures := _figures_in(folder):
        return figures
    papers = list(filter(None, map(_figures_in, folder.glob("*/"))))
    papers.sort(key=lambda runs: -(runs[0] / MANIFEST_FILE).stat().st_mtime)
    if not papers and not (folder / DATABASE).is_file():
        deeper = next(folder.glob(f"*/{DATABASE}"), None)
        remedy = f"Try: {command_line('ui', deeper.parent)}" if deeper else ""
        raise HjdistError(f"{folder} holds no run. " + (remedy or "Name a run's folder, or try: hjdist run quickstart"))
    return [run for runs in papers for run in runs]


def _with_neighbours(database: "Database", folders: list[Path]) -> list[Path]:
    """The runs, and those beside them that the database holds."""
    found = list(folders)
    for other in _runs_in(database.file.parent):
        with suppress(HjdistError):  # its manifest may be damaged
            if other.resolve() not in folders and database.find(other):
                found.append(other)
    return found


def _with_runs(file: Path, folders: list[Path], *, must_have_all: bool) -> "tuple[Database, list[Path]]":
    """Open the database, and log the runs that it lacks. Also returns those that it has, or is being given."""
    from hjdist._api.publishing import close_left_open
    from hjdist._mlflow.notes import left_open
    from hjdist._mlflow.server import Database
    from hjdist._mlflow.tracking_store import UnusableStore
    from hjdist._store.folder import paper_folder
    from hjdist._util.locks import turn_at

    here = Path.cwd()
    for folder in filter(left_open, dict.fromkeys(map(paper_folder, folders))):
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
    for paper in reversed(dict.fromkeys(map(paper_folder, folders))):
        figures = [folder for folder in folders if paper_folder(folder) == paper]
        try:
            _bring_up_to_date(database, paper, figures, here)
        except HjdistError as error:
            if must_have_all:
                raise
            warn(str(error))
            shown = [folder for folder in shown if folder not in figures]
    return database, shown


def _bring_up_to_date(database: "Database", paper: Path, figures: list[Path], here: Path) -> None:
    """Log those of a paper's figures that the database lacks. `here` is the user's working folder."""
    from hjdist._api.opening import find_experiment, open_results
    from hjdist._mlflow.track import is_logging_to, log
    from hjdist._mlflow.tracking_store import sqlite_store
    from hjdist._store.folder import shards_in
    from hjdist._util.locks import is_locked
    from hjdist._util.printing import printable

    store = sqlite_store(database.file)

    def is_seen_to(folder: Path) -> bool:
        logged = database.find(folder)
        return bool(logged and logged.is_current) or (is_locked(folder) and is_logging_to(folder, store))

    runs = [open_results(folder) for folder in figures if not is_seen_to(folder)]
    if any(run.partial and (is_locked(run.folder) or shards_in(run.folder)) for run in runs):
        raise HjdistError(
            f"{paper} is not finished, and does not log to {store}. See `{command_line('status', paper)}`."
        )
    if runs:
        print(printable(f"Logging {paper} to {store}"), flush=True)
        with chdir(here):
            log(runs, store, find_experiment)
