"""Logging a run, or all of a paper's, to MLflow: beside its sweep, after it, or in place of a sweep that was killed."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.parse import quote

from hjdist._campaign.experiment import FindExperiment
from hjdist._mlflow.contents import FAILED, KILLED
from hjdist._mlflow.notes import OPEN_NOTE, OpenNote, is_noted_as_logged, noted_stores, read_note, write_note
from hjdist._mlflow.process import AFTER_A_SWEEP, ASKED_FOR, IN_PASSING, Ending, LoggerProcess, LoggingOrder
from hjdist._mlflow.tracking_store import (
    ARTIFACT_ROOT,
    DATABASE,
    TrackingStore,
    chosen_experiment,
    find_store,
    in_one_line,
    runs_folder,
    sqlite_store,
)
from hjdist._report.publish import publish
from hjdist._results.run import Results
from hjdist._store.folder import figure_folders, paper_folder, read_manifest
from hjdist._store.manifest import is_run
from hjdist._util.errors import HjdistError, Stopped, command_line
from hjdist._util.files import is_own
from hjdist._util.locks import is_locked
from hjdist._util.printing import printable

_AFTER_A_STOP_S = 20  # within the half minute that Slurm leaves between its two signals
_NO_PLACE = (
    "The files stay in the run's folder, since the experiment has no shared place for them. "
    f"To give a new experiment one, set {ARTIFACT_ROOT} and MLFLOW_EXPERIMENT_NAME."
)


def check_tracking_uri(uri: str | None) -> None:
    """Refuse a URI that can never work."""
    find_store(uri, Path())


def store_for(uri: str | None, folder: Path) -> TrackingStore | None:
    """The store for a run. By default, a paper's figures share the one beside the paper's folder."""
    return find_store(uri, paper_folder(folder))


class Tracker:
    """Logs a sweep as it goes, and tells the store how the block ended. Use it inside `locked`.

    Whatever goes wrong with the logging is said in a line, and never raised.
    """

    def __init__(
        self, folder: Path, uri: str | None, find: FindExperiment, notify: Callable[[str], None], started: float
    ) -> None:
        self._folder = folder
        self._uri = uri
        self._find = find
        self._notify = notify
        self._started = started
        self._store = store_for(uri, folder)
        self._process: LoggerProcess | None = None
        self._notes: dict[Path, OpenNote] = {}  # of the figures that are followed

    def __enter__(self) -> Self:
        return self

    def follow(self, *, may_compute: bool) -> None:
        """Start the logger, unless the results are final and the store has them."""
        store = self._store
        runs = _runs_of(self._folder)
        elsewhere = [run for run in runs if read_note(run) and not (store and is_logging_to(run, store))]
        if problem := _close(elsewhere, self._find):
            self._notify(f"warning: {problem}")
        if store and (may_compute or not self._is_logged(store)):
            with suppress(Exception):  # `finish` tries again, and says why not
                self._open_notes(store)
                self._process = LoggerProcess(self._orders(store, is_live=True), AFTER_A_SWEEP, self._notify)

    def finish(self, *runs: Results) -> str:
        """Log the results of each figure, and return a line that says how it went."""
        store = self._store
        if store is None:
            return "MLflow: tracking is off."
        try:
            notes = self._notes
            self._notes = {}  # the sweep has ended well, whatever comes now
            if not notes and self._is_logged(store):
                return logged_line(self._folder, store)
            files = {run.folder.resolve(): _published(run) for run in runs if not run.partial}
            note = self._started if notes else None
            endings = [Ending(files=files.get(each.resolve(), ()), note=note) for each in _runs_of(self._folder)]
            return logged_line(self._folder, store, "" if self._end(store, endings) else _NO_PLACE)
        except Exception as error:
            words = ["sync", str(self._folder)]
            if self._uri:
                words += ["--tracking-uri", store.uri if store.database else str(store)]
            return printable(
                f"MLflow: could not log to {store}: {in_one_line(error, store)}. "
                f"The results are safe. To log them later: {command_line(*words)}"
            )

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        store = self._store
        try:
            if error and store and not self._notes and not all(map(_is_finished, _runs_of(self._folder))):
                self._open_notes(store)  # results that seemed final have been withdrawn
            if error and store and self._notes:
                is_stop = isinstance(error, Stopped | KeyboardInterrupt | SystemExit)
                status, cause = (KILLED, "") if is_stop else (FAILED, in_one_line(error, store))
                for run, note in self._notes.items():
                    write_note(run, note._replace(status=status, error=cause))
                ending = Ending(status, cause, time=time.time(), note=self._started)
                self._end(store, [ending] * len(self._notes), _AFTER_A_STOP_S)
        except Exception as problem:
            cause = in_one_line(problem, store)
            self._notify(f"MLflow: could not end the run in {store}: {cause}. The next command tries again.")
        finally:
            if self._process:
                self._process.kill()

    def _open_notes(self, store: TrackingStore) -> None:
        experiment = chosen_experiment(store)
        runs = _runs_of(self._folder)
        notes = {run: OpenNote(_noted(store, run), experiment, str(run.resolve()), self._started) for run in runs}
        for run, note in notes.items():
            write_note(run, note)
        self._notes = notes

    def _end(self, store: TrackingStore, endings: Sequence[Ending], longest_s: float = float("inf")) -> bool:
        if not (self._process and self._process.is_alive):
            self._process = LoggerProcess(self._orders(store, is_live=False), AFTER_A_SWEEP, self._notify)
        return self._process.end(endings, longest_s)

    def _orders(self, store: TrackingStore, *, is_live: bool) -> list[LoggingOrder]:
        orders = [
            _order(run, store, chosen_experiment(store), self._find, self._started) for run in _runs_of(self._folder)
        ]
        return [order._replace(is_live=is_live) for order in orders]

    def _is_logged(self, store: TrackingStore) -> bool:
        return all(
            is_noted_as_logged(run, store, chosen_experiment(store), read_manifest(run).summary)
            and not is_logging_to(run, store)
            for run in _runs_of(self._folder)
        )


def _runs_of(folder: Path) -> list[Path]:
    return list(filter(is_run, figure_folders(folder).values()))


def _is_finished(run: Path) -> bool:
    return read_manifest(run).summary is not None


def logged_line(folder: Path, store: TrackingStore, remark: str = "") -> str:
    hint = f"To compare the schemes: {command_line('ui', folder)}" if _noted(store, folder) is None else remark
    return printable(f"MLflow: logged to {store}. {hint}".strip())


def log(runs: Sequence[Results], store: TrackingStore, find: FindExperiment, *, patient: bool = False) -> str:
    """Make the store hold these runs once and as they are now, where no sweep is at work. Returns a remark, or ""."""
    try:
        experiment = chosen_experiment(store)
        orders = [_order(run.folder, store, experiment, find, run.manifest.started or time.time()) for run in runs]
        notes = [read_note(run.folder) if is_logging_to(run.folder, store) else None for run in runs]
        endings = [_last_ending(run.folder, find, note) for run, note in zip(runs, notes, strict=True)]
        return "" if LoggerProcess(orders, ASKED_FOR if patient else AFTER_A_SWEEP).end(endings) else _NO_PLACE
    except (HjdistError, OSError) as error:
        raise HjdistError(f"could not log to {store}: {in_one_line(error, store)}.") from None


def log_again(folder: Path, runs: Sequence[Results], uri: str | None, find: FindExperiment) -> list[str]:
    """Bring a store up to date with finished runs that were redrawn, if it has them. Returns the lines to print."""
    store = store_for(uri, folder)
    finished = [run for run in runs if not run.partial]
    noted = {entry for run in finished for entry in noted_stores(run.folder)}
    lines = []
    if store and finished and (uri or (noted and (store.database.exists() if store.database else True))):
        try:
            lines.append(logged_line(folder, store, log(finished, store, find)))
        except HjdistError as error:
            lines.append(printable(f"MLflow: {error} To try again: {command_line('sync', folder)}"))
    for other in sorted(
        {entry.partition(" ")[0] for entry in noted if "://" in entry.partition(" ")[0]} - {str(store)}
    ):
        lines.append(printable(f"MLflow: to update {other}: {command_line('sync', folder, '--tracking-uri', other)}"))
    return lines


def is_logging_to(folder: Path, store: TrackingStore) -> bool:
    """Whether the folder's sweep has a run open in this store."""
    note = read_note(folder)
    return note is not None and (note.uri, note.experiment) == (_noted(store, folder), chosen_experiment(store))


def close_open_run(folder: Path, find: FindExperiment) -> str:
    """Tell a store how the folder's last sweep ended, if that sweep could not. Returns what went wrong, or ""."""
    return _close([run for run in _runs_of(folder) if not is_locked(run)], find)


def _close(runs: Sequence[Path], find: FindExperiment) -> str:
    notes = {run: note for run in runs if (note := read_note(run)) and os.access(run, os.W_OK)}
    stores = {run: store for run, note in notes.items() if (store := _store_of(note, run))}
    for store in dict.fromkeys(stores.values()):
        left = {run: notes[run] for run in stores if stores[run] == store}
        try:
            orders = [_order(run, store, note.experiment, find, note.started) for run, note in left.items()]
            LoggerProcess(orders, IN_PASSING).end([_last_ending(run, find, note) for run, note in left.items()])
        except Exception as error:
            run = next(iter(left))
            return printable(
                f"MLflow may still show {run} as running, since {store} could not be told: "
                f"{in_one_line(error, store)}. The next command tries again, unless you delete {run / OPEN_NOTE}."
            )
    return ""


def _store_of(note: OpenNote, folder: Path) -> TrackingStore | None:
    """The store that an open note names. None if the note came with a folder from elsewhere, and is not trusted."""
    if note.uri is None:
        database = database_beside(folder)
        return sqlite_store(database) if database.exists() or note.folder == str(folder.resolve()) else None
    with suppress(HjdistError):
        if (usual := store_for(None, folder)) and _noted(usual, folder) == note.uri:
            return usual  # with its credentials
    is_ours = note.folder == str(folder.resolve()) and is_own(folder / OPEN_NOTE)
    with suppress(HjdistError):
        return find_store(note.uri, folder) if is_ours else None
    return None


def database_beside(folder: Path) -> Path:
    return runs_folder(paper_folder(folder)) / DATABASE


def _noted(store: TrackingStore, folder: Path) -> str | None:
    """The store's URI as an open note holds it, which is None for the database beside the run."""
    if not store.database:
        return str(store)
    is_beside = store.database.resolve() == database_beside(folder).resolve()
    return None if is_beside else f"sqlite:///{quote(str(store.database.resolve()))}"


def _last_ending(folder: Path, find: FindExperiment, note: OpenNote | None) -> Ending:
    if _is_finished(folder):
        return Ending(files=_published(Results(folder, find)), note=note.started if note else None)
    return Ending(note.status, note.error, note=note.started) if note else Ending()


def _published(run: Results) -> tuple[str, ...]:
    return tuple(str(file.resolve()) for file in publish(run))


def _order(folder: Path, store: TrackingStore, experiment: str, find: FindExperiment, started: float) -> LoggingOrder:
    database = str(store.database.absolute()) if store.database else None
    finder = f"{find.__module__}:{getattr(find, '__qualname__', '')}"
    return LoggingOrder(store.uri, database, experiment, str(folder.resolve()), finder, started, is_live=False)
