"""The process that logs a run beside its sweep, from the run's folder alone.

It gets two messages, with a `LoggingOrder` for each of a paper's figures and later an `Ending` for each, and sends
back news. A pipe that closes early means that the sweep was killed.
"""

import dataclasses
import math
import os
import pkgutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import loky
import psutil
import pyarrow.parquet

from hjdist._engine.child import Pipe
from hjdist._mlflow.contents import FAILED, KILLED, RUNNING, RunContents, logged_runs, parent_of, progress_metrics
from hjdist._mlflow.notes import LOGGED_NOTE, drop_note, note_as_logged, read_note
from hjdist._mlflow.process import RETRIES, Ending, LoggingOrder
from hjdist._mlflow.tracking_store import (
    MayHaveActed,
    TrackingStore,
    UnusableStore,
    cause_of,
    in_one_line,
    open_experiment,
    open_store,
)
from hjdist._mlflow.writer import PARTIAL, Writer
from hjdist._report.export import csv_bytes
from hjdist._report.view import View
from hjdist._results.aggregate import SUMMARIES
from hjdist._results.run import Results, current_campaign
from hjdist._results.status import take_stock
from hjdist._store.folder import read_manifest
from hjdist._store.manifest import MANIFEST_FILE, Manifest
from hjdist._store.ownership import FIGURES
from hjdist._store.part_format import part_files
from hjdist._util.errors import HjdistError
from hjdist._util.lazy_pandas import without_pandas
from hjdist._util.locks import turn_at
from hjdist._util.printing import printable

_NICENESS = 5
_POLL_S = 0.25
_SHORTEST_PAUSE_S = 3.0
_FIRST_CURVES_S = 8.0  # they wait for no budget, but a short sweep is spared them
_LONGEST_RETRY_PAUSE_S = 60.0
# Shares of the machine, counted up to `_MOST_CORES`.
_CURVES_SHARE = 0.015
_PROGRESS_SHARE = 0.0025
_MOST_CORES = 8
_TRIAL_S = 1e-6  # what each further trial adds to a summary
# An unfinished run's curves come from its first draws and some of its points, where all would take too long.
_FIRST_TRIALS = 200_000
_LAST_TRIALS = 3_000_000  # of all figures together, when the sweep stops
_MOST_SERIES = 500


class Throttle:
    """Spaces a recurring task so that it takes at most a share of the machine's CPU time."""

    def __init__(self, share: float, cores: int) -> None:
        self._share = share * min(cores, _MOST_CORES)
        self._last = time.monotonic()
        self.cost = 0.0

    @property
    def spare_s(self) -> float:
        """The CPU time that the task may take now, beyond what it took last time."""
        return (time.monotonic() - self._last) * self._share - self.cost

    def is_due(self) -> bool:
        return self.spare_s >= 0 and time.monotonic() - self._last >= _SHORTEST_PAUSE_S

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.process_time()
        try:
            yield
        finally:
            self._last = time.monotonic()
            self.cost = time.process_time() - start


class _Overtaken(BaseException):
    """Interrupts the summary of partial results when the sweep ends."""


class Logger:
    """Brings one folder's runs in one store up to date, while its sweep goes on and when it ends."""

    def __init__(self, order: LoggingOrder, report: Callable[..., None], figures: int = 1) -> None:
        """It shares its budget with the loggers of the paper's other `figures`."""
        self._figures = figures
        self._order = order
        self._report = report
        self._folder = Path(order.folder)
        self._store = TrackingStore(order.uri, Path(order.database) if order.database else None)
        self._find = pkgutil.resolve_name(order.find)
        self._writer: Writer | None = None
        cores = loky.cpu_count()
        self._progress = Throttle(_PROGRESS_SHARE / figures, cores)
        self._curves = Throttle(_CURVES_SHARE / figures, cores)
        self._has_begun = self.is_summarising = False
        self._stored = self._wanted = self._drawn = 0  # about `_drawn` trials are in the logged curves
        self._partial_note = ""
        self._failed: list[tuple[str, float, int]] = []
        self._count_cost = 0.0
        self._first_curves_at = time.monotonic() + _FIRST_CURVES_S
        self._finished: tuple[str, str | None] | None = None  # the summary that is logged, and its status

    def follow(self) -> None:
        """Log the progress, the curves so far or the final curves, whichever is due."""
        manifest = read_manifest(self._folder)
        if manifest.summary is not None:
            self._log_finished(manifest)  # while the workers stop, and the figures are drawn
        elif not self._has_begun or self._progress.is_due():
            counted = self._count(manifest)
            with self._turn() as writer, self._progress.timed():
                writer.write(manifest, counted, None if self._has_begun else [], self._partial_note)
                writer.set_status(RUNNING)
            # The first time, the store had to be set up.
            self._progress.cost = self._progress.cost + self._count_cost if self._has_begun else 0
            self._has_begun = True
            self._finished = None
        elif time.monotonic() >= self._first_curves_at:
            self._first_curves_at += _FIRST_CURVES_S  # unless there are trials by now
            if self._part_times():
                self._count(manifest)
                self._refresh(manifest)
        elif self._first_curves_at == math.inf and self._curves.is_due():
            self._refresh(manifest)

    def _refresh(self, manifest: Manifest) -> None:
        """Log the curves so far, from as many trials as the budget allows, if those are enough to be worth it."""
        most = max(_FIRST_TRIALS, self._drawn + self._curves.spare_s / _TRIAL_S)
        is_small_step = most < min(self._stored, 2 * self._drawn)
        if is_small_step or not self._has_grown(min(self._stored, most)):
            return
        self._first_curves_at = math.inf
        with self._curves.timed():
            if curves := self._curves_so_far(manifest, most):
                with self._turn() as writer:
                    writer.write(manifest, curves[0], curves[1:], self._partial_note)

    def end(self, ending: Ending) -> bool:
        """Log how the run ended. Returns whether the store had a place for its files."""
        manifest = read_manifest(self._folder)
        final = self._log_finished(manifest) if manifest.summary is not None else None
        status = FAILED if manifest.failed_checks else ending.status or final
        error = in_one_line(manifest.failed_checks[0], None) if manifest.failed_checks else ending.error
        parent, children = self._last_contents(manifest, ending) if manifest.summary is None else (None, None)
        with self._turn() as writer:
            note = read_note(self._folder)
            if ending.note is not None and (note is None or note.started != ending.note):
                return True  # another process has seen to it, or another sweep has begun
            if parent:
                writer.write(manifest, parent, children, self._partial_note)
            has_place = not ending.files or self._upload(writer, ending)
            if final and final in (status, writer.status):  # a figure that the sweep has left alone stays finished
                writer.set_status(final, self._computed())
            elif status or writer.status != FAILED:
                writer.set_status(status or KILLED, ending.time or self._last_written(), error)
            if ending.note is not None:
                drop_note(self._folder)
        return has_place

    def _last_contents(self, manifest: Manifest, ending: Ending) -> tuple[RunContents, list[RunContents] | None]:
        """The parent and the children of a run that is left unfinished. None leaves the children as they are."""
        parent = self._count(manifest)
        most = _LAST_TRIALS / self._figures if ending.status else math.inf
        if self._drawn and min(self._stored, most) <= self._drawn and not manifest.failed_checks:
            return parent, None
        curves = self._curves_so_far(manifest, most) or [parent]
        return curves[0], curves[1:]

    def note_as_logged(self) -> None:
        with suppress(HjdistError), turn_at(self._store.database or self._folder / LOGGED_NOTE):  # it may be read-only
            note_as_logged(self._folder, self._store, self._order.experiment, self._finished and self._finished[0])

    def warn(self, error: Exception, outlook: str) -> None:
        self._say(f"MLflow: cannot log to {self._store}: {in_one_line(cause_of(error), self._store)}. {outlook}")

    def _log_finished(self, manifest: Manifest) -> str | None:
        """Log the final curves once, and return the status that they call for."""
        if not self._finished or self._finished[0] != manifest.summary:
            parent, *children = logged_runs(View(Results(self._folder, self._find)))
            with self._turn() as writer:
                writer.write(manifest, parent, children, "", self._computed())
            self._finished = (str(manifest.summary), parent.status)
            self._drawn = 0
        return self._finished[1]

    def _count(self, manifest: Manifest) -> RunContents:
        """The parent's contents with its progress, which is known even before any trial has told the metrics."""
        start = time.process_time()
        campaign = current_campaign(self._folder, manifest, self._find)
        tallies = take_stock(self._folder, self._find).schemes.values()
        done, failed, left = (sum(tally[name] for tally in tallies) for name in ("done", "failed", "left"))
        self._stored = done + failed
        self._wanted = done + failed + left
        parent = parent_of(campaign, manifest)
        parent.metrics = progress_metrics(self._stored, failed, self._wanted)
        self._failed = [each for each in parent.metrics if each[0] == "failed"]
        self._partial_note = f"{self._stored:,} of {self._wanted:,} trials"
        self._count_cost = time.process_time() - start
        return parent

    def _has_grown(self, trials: float) -> bool:
        """Whether enough trials have come to log new curves. Outside SQLite each update leaves deleted runs behind."""
        if self._writer and not self._writer.may_delete:
            return False
        steps = (self._drawn / 4, self._wanted / 20) if self._store.database else (self._drawn, self._wanted / 10)
        return trials - self._drawn > min(steps)

    def _curves_so_far(self, manifest: Manifest, most_trials: float) -> list[RunContents] | None:
        """The runs' contents from partial results. None if there are none to rely on, or a file was just replaced."""
        if manifest.failed_checks or not self._stored:
            return None
        try:
            self.is_summarising = True
            run = Results(self._folder, self._find)
            logged = {*run.outline.shown, run.outline.outcome}
            by_scheme = {
                label: tuple(name for name in names if name in logged) or names
                for label, names in run.outline.by_scheme.items()
            }
            run.outline = dataclasses.replace(run.outline, by_scheme=by_scheme)
            if not run.partial:
                return None
            campaign = run.campaign
            if most_trials < math.inf:
                run.narrow(most_trials, _MOST_SERIES // self._figures)
            curves = logged_runs(View(run), campaign)
        except HjdistError:
            return None
        finally:
            self.is_summarising = False
        # A narrowed summary has not seen every failure.
        curves[0].metrics = [each for each in curves[0].metrics if each[0] != "failed"] + self._failed
        if run.campaign.draws < campaign.draws:
            for child in curves[1:]:
                child.tags[PARTIAL] = f"the first {run.campaign.draws:,} of {campaign.draws:,} draws"
        self._drawn = round(min(self._stored, most_trials))
        return curves

    @contextmanager
    def _turn(self) -> Iterator[Writer]:
        store = self._store
        order = self._order
        drawn = self._drawn
        self._drawn = 0  # unless the turn ends well
        with turn_at(store.database or self._folder / LOGGED_NOTE):
            if not store.database:
                note_as_logged(self._folder, store, order.experiment, None)
            if self._writer is None:
                client = open_store(store, self._say, lambda calling: self._report(calling=calling))
                experiment_id = open_experiment(client, store, order.experiment, self._say)
                started = min([order.started, *self._part_times()])
                self._writer = Writer(client, store, experiment_id, self._folder, started)
            yield self._writer
        self._drawn = drawn

    def _say(self, line: str) -> None:
        self._report(line=printable(line))

    def _upload(self, writer: Writer, ending: Ending) -> bool:
        files = [self._folder / "campaign.yaml", self._folder / MANIFEST_FILE, *map(Path, ending.files)]
        tables = [file for name in (*SUMMARIES, "formulas") if (file := self._folder / f"{name}.parquet").exists()]
        with tempfile.TemporaryDirectory(prefix="hjdist-") as scratch:
            tables.append(Path(scratch, "curves.csv"))  # MLflow cannot preview Parquet
            curves = pyarrow.parquet.read_table(self._folder / "curves.parquet")
            tables[-1].write_bytes(csv_bytes(curves.column_names, [list(row.values()) for row in curves.to_pylist()]))
            places = [(file, FIGURES if file.suffix in (".png", ".pdf") else "") for file in files]
            return writer.upload([*places, *((file, "tables") for file in tables)])

    def _computed(self) -> float:
        """The time of the last trial, at which a finished run ends however often it is redrawn."""
        return max(self._part_times(), default=0.0)

    def _part_times(self) -> list[float]:
        times = []
        for file in part_files(self._folder / "trials"):
            with suppress(FileNotFoundError):  # its writer has just replaced it
                times.append(file.stat().st_mtime)
        return times

    def _last_written(self) -> float:
        return max([(self._folder / MANIFEST_FILE).stat().st_mtime, *self._part_times()])


def main(pipe: Pipe) -> None:
    def report(**news: Any) -> None:
        pipe.send(news)

    try:
        # This takes seconds, and so waits neither for the order nor for a turn at the store.
        with without_pandas():  # MLflow's client does without, as in its skinny edition
            import_module("mlflow")
        orders: list[LoggingOrder] = pipe.receive()
        loggers = [Logger(order, report, len(orders)) for order in orders]
        endings = _follow(pipe, loggers, orders) if orders[0].is_live else _read_endings(pipe, orders)
        try:
            places = [_end_with_retries(*each) for each in zip(loggers, endings, strict=True)]
        except UnusableStore:
            for order, ending in zip(orders, endings, strict=True):
                note = read_note(Path(order.folder))
                if note and note.started == ending.note:
                    drop_note(Path(order.folder))  # so that later commands do not try this store again
            raise
        for logger, ending in zip(loggers, endings, strict=True):
            if ending.files:
                logger.note_as_logged()  # last, since a note lapses when its SQLite file changes
        report(done=True, has_place=all(places))
    except Exception as error:
        report(error=cause_of(error))


def _end_with_retries(logger: Logger, ending: Ending) -> bool:
    for attempt in range(int(os.environ[RETRIES])):
        with suppress(MayHaveActed):
            return logger.end(ending)
        time.sleep(min(2**attempt, _LONGEST_RETRY_PAUSE_S))
    return logger.end(ending)


def _read_endings(pipe: Pipe, orders: Sequence[LoggingOrder]) -> list[Ending]:
    with suppress(EOFError):
        return list(pipe.receive())
    return [Ending(KILLED, note=order.started) for order in orders]


def _follow(pipe: Pipe, loggers: Sequence[Logger], orders: Sequence[LoggingOrder]) -> list[Ending]:
    endings: list[Ending] = []
    ended = threading.Event()

    def listen() -> None:
        endings.extend(_read_endings(pipe, orders))
        ended.set()
        signal.raise_signal(signal.SIGINT)

    def overtake(*_: object) -> None:
        for logger in loggers:
            if logger.is_summarising and ended.is_set():
                logger.is_summarising = False
                raise _Overtaken

    signal.signal(signal.SIGINT, overtake)
    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    pause = 0.01
    failures = 0
    this_process = psutil.Process()
    priority = getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", this_process.nice() + _NICENESS)
    with suppress(_Overtaken):
        while not ended.wait(pause):
            try:
                for logger in loggers:
                    logger.follow()
                pause = _POLL_S
            except UnusableStore as error:
                if not ended.is_set():
                    loggers[0].warn(error, "The sweep goes on without MLflow.")
                break
            except Exception as error:
                failures += 1
                pause = min(max(2 * pause, _SHORTEST_PAUSE_S), _LONGEST_RETRY_PAUSE_S)
                if failures == 1 and not ended.is_set():
                    loggers[0].warn(error, "It will be tried again.")
            this_process.nice(priority)  # only after the first update, for which a short sweep has to wait
    listener.join()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    return endings
