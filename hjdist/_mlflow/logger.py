"""The process that logs a run beside its sweep, from the run's folder alone.

It reads two lines of JSON, a `LoggingOrder` and later an `Ending`, and prints lines of JSON. Input that ends early
means that the sweep was killed.
"""

import dataclasses
import json
import math
import os
import pkgutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import loky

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
from hjdist._mlflow.writer import Writer
from hjdist._report.text import printable
from hjdist._report.view import View
from hjdist._results.aggregate import SUMMARIES
from hjdist._results.run import Results, current_campaign
from hjdist._results.status import take_stock
from hjdist._store.folder import read_manifest
from hjdist._store.manifest import MANIFEST_FILE, Manifest
from hjdist._store.part_format import part_files
from hjdist._util.errors import HjdistError
from hjdist._util.locks import turn_at

_NICENESS = 5
_POLL_S = 0.25
_SHORTEST_PAUSE_S = 3.0
_LONGEST_RETRY_PAUSE_S = 60.0
# Shares of the machine, counted up to `_MOST_CORES`.
_CURVES_SHARE = 0.01
_PROGRESS_SHARE = 0.0025
_MOST_CORES = 8
# What a summary costs, until one has been timed.
_SERIES_S = 4e-3
_TRIAL_S = 1e-6
_LAST_CURVES_S = 3.0  # the most that a stopped sweep waits for its last curves


class Throttle:
    """Spaces a recurring task so that it takes at most a share of the machine's CPU time."""

    def __init__(self, share: float, cores: int) -> None:
        self._share = share * min(cores, _MOST_CORES)
        self._last = time.monotonic()
        self.cost = 0.0

    def is_due(self, expected_cost: float = 0.0) -> bool:
        return time.monotonic() - self._last >= max(max(self.cost, expected_cost) / self._share, _SHORTEST_PAUSE_S)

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

    def __init__(self, order: LoggingOrder, report: Callable[..., None]) -> None:
        self._order = order
        self._report = report
        self._folder = Path(order.folder)
        self._store = TrackingStore(order.uri, Path(order.database) if order.database else None)
        self._find = pkgutil.resolve_name(order.find)
        self._writer: Writer | None = None
        cores = loky.cpu_count()
        self._progress = Throttle(_PROGRESS_SHARE, cores)
        self._curves = Throttle(_CURVES_SHARE, cores)
        self._has_begun = self.is_summarising = False
        self._stored = self._wanted = self._series = self._drawn = 0  # `_drawn` trials are in the logged curves
        self._partial_note = ""
        self._count_cost = 0.0
        self._finished: tuple[str, str | None] | None = None  # the summary that is logged, and its status

    def follow(self) -> None:
        """Log the progress, the curves so far or the final curves, whichever is due."""
        manifest = read_manifest(self._folder)
        if manifest.summary is not None:
            self._log_finished(manifest)  # while the workers stop, and the figures are drawn
        elif not self._has_begun or self._progress.is_due():
            counted = self._count(manifest)
            with self._turn() as writer, self._progress.timed():
                writer.write(manifest, counted, None, self._partial_note)
                writer.set_status(RUNNING)
            self._progress.cost += self._count_cost
            self._has_begun = True
            self._finished = None
        elif self._has_grown() and self._curves.is_due(self._summary_cost):
            with self._curves.timed():
                if curves := self._curves_so_far():
                    with self._turn() as writer:
                        writer.write(manifest, curves[0], curves[1:], self._partial_note)

    def end(self, ending: Ending) -> bool:
        """Log how the run ended. Returns whether the store had a place for its files."""
        manifest = read_manifest(self._folder)
        status = ending.status
        curves = None
        if manifest.summary is not None:
            final = self._log_finished(manifest)
            status = status or final
        parent = self._count(manifest) if manifest.summary is None else None
        if parent and self._stored > self._drawn and (not status or self._summary_cost < _LAST_CURVES_S):
            curves = self._curves_so_far()
        with self._turn() as writer:
            note = read_note(self._folder)
            if ending.note is not None and (note is None or note.started != ending.note):
                return True  # another process has seen to it, or another sweep has begun
            if parent:
                writer.write(manifest, curves[0] if curves else parent, curves and curves[1:], self._partial_note)
            has_place = not ending.files or writer.upload(self._artifacts(ending))
            if status or writer.status != FAILED:
                writer.set_status(status or KILLED, ending.time or self._last_written(), ending.error)
            if ending.note is not None:
                drop_note(self._folder)
            if ending.files:
                with suppress(HjdistError):  # a read-only run is logged all the same
                    note_as_logged(self._folder, self._store, self._order.experiment, manifest.summary)
        return has_place

    def warn(self, error: Exception, outlook: str) -> None:
        self._say(f"MLflow: cannot log to {self._store}: {in_one_line(cause_of(error), self._store)}. {outlook}")

    def _log_finished(self, manifest: Manifest) -> str | None:
        """Log the final curves once, and return the status that they call for."""
        if not self._finished or self._finished[0] != manifest.summary:
            parent, *children = logged_runs(View(Results(self._folder, self._find)))
            with self._turn() as writer:
                writer.write(manifest, parent, children, "")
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
        self._series = math.prod(map(len, campaign.sweep.values())) * len(tallies)
        parent = parent_of(campaign, manifest)
        parent.metrics = progress_metrics(self._stored, failed, self._wanted)
        self._partial_note = f"{self._stored:,} of {self._wanted:,} trials"
        self._count_cost = time.process_time() - start
        return parent

    @property
    def _summary_cost(self) -> float:
        return self._series * _SERIES_S + self._stored * _TRIAL_S

    def _has_grown(self) -> bool:
        """Whether enough trials have come to log new curves. Outside SQLite each update leaves deleted runs behind."""
        if self._writer and not self._writer.may_delete:
            return False
        steps = (self._drawn / 4, self._wanted / 20) if self._store.database else (self._drawn, self._wanted / 10)
        return self._stored - self._drawn > min(steps)

    def _curves_so_far(self) -> list[RunContents] | None:
        """The runs' contents from partial results. None if no metric is known yet, or a file was just replaced."""
        try:
            self.is_summarising = True
            run = Results(self._folder, self._find)
            logged = {*run.outline.shown, run.outline.outcome}
            by_scheme = {
                label: tuple(name for name in names if name in logged) or names
                for label, names in run.outline.by_scheme.items()
            }
            run.outline = dataclasses.replace(run.outline, by_scheme=by_scheme)
            curves = logged_runs(View(run)) if run.partial else None
        except HjdistError:
            return None
        finally:
            self.is_summarising = False
        self._drawn = self._stored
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

    def _artifacts(self, ending: Ending) -> list[tuple[Path, str]]:
        files = [self._folder / "campaign.yaml", self._folder / MANIFEST_FILE, *map(Path, ending.files)]
        tables = [(file, "tables") for name in SUMMARIES if (file := self._folder / f"{name}.parquet").exists()]
        return [(file, "figures" if file.parent != self._folder else "") for file in files] + tables

    def _part_times(self) -> list[float]:
        times = []
        for file in part_files(self._folder / "trials"):
            with suppress(FileNotFoundError):  # its writer has just replaced it
                times.append(file.stat().st_mtime)
        return times

    def _last_written(self) -> float:
        return max([(self._folder / MANIFEST_FILE).stat().st_mtime, *self._part_times()])


def main() -> None:
    def report(**news: Any) -> None:
        with suppress(OSError):  # the sweep may have been killed
            os.write(1, json.dumps(news).encode() + b"\n")

    sys.stdout = sys.stderr  # MLflow prints links
    try:
        import_module("mlflow")  # which takes seconds, and so waits neither for the order nor for a turn at the store
        order = LoggingOrder(**json.loads(sys.stdin.readline()))
        logger = Logger(order, report)
        ending = _follow(logger, order) if order.is_live else _read_ending(order)
        try:
            report(done=True, has_place=_end_with_retries(logger, ending))
        except UnusableStore:
            note = read_note(Path(order.folder))
            if note and note.started == ending.note:
                drop_note(Path(order.folder))  # so that later commands do not try this store again
            raise
    except Exception as error:
        report(error=cause_of(error))
    os._exit(0)  # MLflow's exit handlers may wait for the server


def _end_with_retries(logger: Logger, ending: Ending) -> bool:
    for attempt in range(int(os.environ[RETRIES])):
        with suppress(MayHaveActed):
            return logger.end(ending)
        time.sleep(min(2**attempt, _LONGEST_RETRY_PAUSE_S))
    return logger.end(ending)


def _read_ending(order: LoggingOrder) -> Ending:
    line = sys.stdin.readline()
    return Ending(**json.loads(line)) if line.endswith("\n") else Ending(KILLED, note=order.started)


def _follow(logger: Logger, order: LoggingOrder) -> Ending:
    endings: list[Ending] = []
    ended = threading.Event()

    def listen() -> None:
        endings.append(_read_ending(order))
        ended.set()
        signal.raise_signal(signal.SIGALRM)

    def overtake(*_: object) -> None:
        if logger.is_summarising:
            logger.is_summarising = False
            raise _Overtaken

    signal.signal(signal.SIGALRM, overtake)
    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    pause = 0.01
    failures = 0
    niceness = _NICENESS
    with suppress(_Overtaken):
        while not ended.wait(pause):
            try:
                logger.follow()
                pause = _POLL_S
            except UnusableStore as error:
                if not ended.is_set():
                    logger.warn(error, "The sweep goes on without MLflow.")
                break
            except Exception as error:
                failures += 1
                pause = min(max(2 * pause, _SHORTEST_PAUSE_S), _LONGEST_RETRY_PAUSE_S)
                if failures == 1 and not ended.is_set():
                    logger.warn(error, "It will be tried again.")
            os.nice(niceness)  # only after the first update, for which a short sweep has to wait
            niceness = 0
    listener.join()
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    return endings[0]
