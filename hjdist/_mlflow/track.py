"""Logging a run to MLflow: beside its sweep, after it, or in place of a sweep that was killed."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.parse import quote

from hjdist._campaign.experiment import FindExperiment
from hjdist._mlflow.contents import FAILED
from hjdist._mlflow.notes import OPEN_NOTE, OpenNote, is_noted_as_logged, read_note, write_note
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
from hjdist._report.text import printable
from hjdist._results.run import Results
from hjdist._store.folder import read_manifest
from hjdist._util.errors import HjdistError, Stopped, command_line

_AFTER_A_STOP_S = 20  # within the half minute that Slurm leaves between its two signals
_NO_PLACE = (
    "The files stay in the run's folder, since the experiment has no shared place for them. "
    f"To give a new experiment one, set {ARTIFACT_ROOT} and MLFLOW_EXPERIMENT_NAME."
)


def check_tracking_uri(uri: str | None) -> None:
    """Refuse a URI that can never work."""
    find_store(uri, Path())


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
        self._store = find_store(uri, folder)
        self._process: LoggerProcess | None = None
        self._note: OpenNote | None = None

    def __enter__(self) -> Self:
        return self

    def follow(self, *, may_compute: bool) -> None:
        """Start the logger, unless the results are final and the store has them."""
        folder = self._folder
        store = self._store
        earlier = read_note(self._folder)
        if earlier and not (store and is_logging_to(folder, store)):
            if problem := close_open_run(folder, self._find):
                self._notify(f"warning: {problem}")
            earlier = None
        if not store or not (may_compute or earlier or not self._is_logged(store)):
            return
        with suppress(Exception):  # `finish` tries again, and says why not
            note = OpenNote(_noted(store, folder), chosen_experiment(store), str(folder.resolve()), self._started)
            write_note(folder, note)
            self._note = note
            self._process = LoggerProcess(self._order(store, is_live=True), AFTER_A_SWEEP, self._notify)

    def finish(self, run: Results) -> str:
        """Log the finished run, and return a line that says how it went."""
        store = self._store
        if store is None:
            return "MLflow: tracking is off."
        try:
            note = self._note
            self._note = None  # the sweep has ended well, whatever comes now
            if not note and self._is_logged(store):
                return logged_line(run.folder, store)
            ending = Ending(files=_published(run), time=time.time(), note=note.started if note else None)
            return logged_line(run.folder, store, "" if self._end(store, ending) else _NO_PLACE)
        except Exception as error:
            words = ["sync", str(run.folder)]
            if self._uri:
                words += ["--tracking-uri", store.uri if store.database else str(store)]
            return printable(
                f"MLflow: could not log to {store}: {in_one_line(error, store)}. "
                f"The results are safe. To log them later: {command_line(*words)}"
            )

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        store = self._store
        note = self._note
        try:
            if error and store and note:
                is_stop = isinstance(error, Stopped | KeyboardInterrupt | SystemExit)
                note = note if is_stop else note._replace(status=FAILED, error=in_one_line(error, store))
                write_note(self._folder, note)
                self._end(store, Ending(note.status, note.error, time=time.time(), note=note.started), _AFTER_A_STOP_S)
        except Exception as problem:
            cause = in_one_line(problem, store)
            self._notify(f"MLflow: could not end the run in {store}: {cause}. The next command tries again.")
        finally:
            if self._process:
                self._process.kill()

    def _end(self, store: TrackingStore, ending: Ending, longest_s: float = float("inf")) -> bool:
        if not (self._process and self._process.is_alive):
            self._process = LoggerProcess(self._order(store, is_live=False), AFTER_A_SWEEP, self._notify)
        return self._process.end(ending, longest_s)

    def _order(self, store: TrackingStore, *, is_live: bool) -> LoggingOrder:
        return _order(self._folder, store, chosen_experiment(store), self._find, self._started)._replace(
            is_live=is_live
        )

    def _is_logged(self, store: TrackingStore) -> bool:
        return is_noted_as_logged(self._folder, store, chosen_experiment(store), read_manifest(self._folder).summary)


def logged_line(folder: Path, store: TrackingStore, remark: str = "") -> str:
    hint = f"To compare the schemes: {command_line('ui', folder)}" if _noted(store, folder) is None else remark
    return printable(f"MLflow: logged to {store}. {hint}".strip())


def log(run: Results, store: TrackingStore, find: FindExperiment, *, patient: bool = False) -> str:
    """Make the store hold this run once and as it is now, where no sweep is at work on it. Returns a remark, or ""."""
    try:
        order = _order(run.folder, store, chosen_experiment(store), find, run.manifest.started or time.time())
        ending = _last_ending(run.folder, find, read_note(run.folder) if is_logging_to(run.folder, store) else None)
        return "" if LoggerProcess(order, ASKED_FOR if patient else AFTER_A_SWEEP).end(ending) else _NO_PLACE
    except (HjdistError, OSError) as error:
        raise HjdistError(f"could not log to {store}: {in_one_line(error, store)}.") from None


def is_logging_to(folder: Path, store: TrackingStore) -> bool:
    """Whether the folder's sweep has a run open in this store."""
    note = read_note(folder)
    return note is not None and (note.uri, note.experiment) == (_noted(store, folder), chosen_experiment(store))


def close_open_run(folder: Path, find: FindExperiment) -> str:
    """Tell a store how the folder's last sweep ended, if that sweep could not. Returns what went wrong, or ""."""
    note = read_note(folder)
    store = None
    try:
        if note and os.access(folder, os.W_OK) and (store := _store_of(note, folder)):
            order = _order(folder, store, note.experiment, find, note.started)
            LoggerProcess(order, IN_PASSING).end(_last_ending(folder, find, note))
    except Exception as error:
        return printable(
            f"MLflow may still show {folder} as running, since {store or 'its store'} could not be told: "
            f"{in_one_line(error, store)}. The next command tries again, unless you delete {folder / OPEN_NOTE}."
        )
    return ""


def _store_of(note: OpenNote, folder: Path) -> TrackingStore | None:
    """The store that an open note names. None if the note came with a folder from elsewhere, and is not trusted."""
    if note.uri is None:
        database = runs_folder(folder) / DATABASE
        return sqlite_store(database) if database.exists() or note.folder == str(folder.resolve()) else None
    with suppress(HjdistError):
        if (usual := find_store(None, folder)) and _noted(usual, folder) == note.uri:
            return usual  # with its credentials
    is_ours = note.folder == str(folder.resolve()) and (folder / OPEN_NOTE).stat().st_uid == os.getuid()
    return find_store(note.uri, folder) if is_ours else None


def _noted(store: TrackingStore, folder: Path) -> str | None:
    """The store's URI as an open note holds it, which is None for the database beside the run."""
    if not store.database:
        return str(store)
    is_beside = store.database.resolve() == (runs_folder(folder) / DATABASE).resolve()
    return None if is_beside else f"sqlite:///{quote(str(store.database.resolve()))}"


def _last_ending(folder: Path, find: FindExperiment, note: OpenNote | None) -> Ending:
    if read_manifest(folder).summary is not None:
        return Ending(files=_published(Results(folder, find)), note=note.started if note else None)
    return Ending(note.status, note.error, note=note.started) if note else Ending()


def _published(run: Results) -> tuple[str, ...]:
    return tuple(str(run.folder.resolve() / file.relative_to(run.folder)) for file in publish(run))


def _order(folder: Path, store: TrackingStore, experiment: str, find: FindExperiment, started: float) -> LoggingOrder:
    database = str(store.database.absolute()) if store.database else None
    finder = f"{find.__module__}:{getattr(find, '__qualname__', '')}"
    return LoggingOrder(store.uri, database, experiment, str(folder.resolve()), finder, started, is_live=False)
