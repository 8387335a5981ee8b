"""Logging a finished run to MLflow, in a process of its own that can be given up on."""

import dataclasses
import json
import math
import os
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjdist._base.atomic import write_text
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.locks import turn_at
from hjdist._sweep.report.publish import publish
from hjdist._sweep.report.text import printable
from hjdist._sweep.report.view import View
from hjdist._sweep.results.aggregate import SUMMARIES
from hjdist._sweep.results.run import Results
from hjdist._sweep.store.record import RECORD_FILE
from hjdist._sweep.tracking.family import family
from hjdist._sweep.tracking.mlflow_internals import MOVABLE_TAG, relocate
from hjdist._sweep.tracking.uri import (
    DATABASE,
    QUIET,
    TrackingStore,
    artifact_location,
    experiment_name,
    find_store,
    runs_folder,
)

_RECEIPTS = ".logged.json"  # what each store was last given, since importing MLflow to ask takes seconds
_LOCAL_SILENCE_S = 120  # importing MLflow, or making a database, on a slow disk
_SERVER_SILENCE_S, _SERVER_TOTAL_S = 7, 60
_PATIENT_SILENCE_S = 30


def check_tracking_uri(uri: str | None) -> None:
    """Refuse a URI that can never work."""
    find_store(uri, Path())


def track(run: Results, uri: str | None) -> str:
    """Log the run unless the store has it, and return a line that says how it went. It never raises."""
    store = None
    try:
        store = find_store(uri, run.folder)
        if store is None:
            return "MLflow: tracking is off."
        if not _has_receipt(run, store):
            log(run, store)
        return logged_line(run, store)
    except Exception as error:
        words = ["sync", str(run.folder)]
        if uri and store:
            words += ["--tracking-uri", store.uri if store.database else str(store)]
        cause = str(error) if isinstance(error, HjdistError) else f"not logged: {_cause(error, store)}."
        return printable(f"MLflow: {cause} The results are safe. To log them later: {command_line(*words)}")


def logged_line(run: Results, store: TrackingStore) -> str:
    beside = store.database and store.database.resolve() == (runs_folder(run.folder) / DATABASE).resolve()
    hint = f" To compare the schemes: {command_line('ui', run.folder)}" if beside else ""
    return printable(f"MLflow: logged to {store}.{hint}")


def log(run: Results, store: TrackingStore, *, patient: bool = False) -> None:
    """Make the store hold this run once, whole and as it is now. `patient` gives a slow server more time."""
    try:
        job = _job(run, store)
        with turn_at(store.database or run.folder / _RECEIPTS) as lock:
            if store.database:
                relocate(store.database, artifact_location(store.database))
                _run_writer(job, lock, _LOCAL_SILENCE_S, math.inf)
            else:
                _note_receipt(run, store, None)
                limits = (_PATIENT_SILENCE_S, math.inf) if patient else (_SERVER_SILENCE_S, _SERVER_TOTAL_S)
                _run_writer(job, lock, *limits)
            with suppress(HjdistError):  # a read-only run is logged all the same
                _note_receipt(run, store, _receipt(run, store))
    except (HjdistError, OSError) as error:
        raise HjdistError(f"could not log to {store}: {_cause(error, store)}.") from None


def _cause(error: Exception, store: TrackingStore | None) -> str:
    """The error's own words on one line, without the URI's secrets. An unforeseen one is named by its type too."""
    words = str(error) if isinstance(error, HjdistError | OSError) else f"{type(error).__name__}: {error}"
    return printable(" ".join((store.scrubbed(words) if store else words).split()), 300).rstrip(".: ")


def _receipt(run: Results, store: TrackingStore) -> str | None:
    """It holds for a database only while the file is untouched, since the runs in it may have been deleted."""
    if not store.database:
        return run.record.summary
    file = store.database.stat()
    return f"{run.record.summary} {file.st_size} {file.st_mtime_ns}"


def _has_receipt(run: Results, store: TrackingStore) -> bool:
    with suppress(OSError):
        return _receipts(run).get(_receipt_key(store)) == _receipt(run, store)
    return False


def _receipt_key(store: TrackingStore) -> str:
    return f"{store} {experiment_name()}"


def _receipts(run: Results) -> dict[str, str | None]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((run.folder / _RECEIPTS).read_bytes()))
    return {}


def _note_receipt(run: Results, store: TrackingStore, receipt: str | None) -> None:
    write_text(run.folder / _RECEIPTS, json.dumps(_receipts(run) | {_receipt_key(store): receipt}))


def _job(run: Results, store: TrackingStore) -> dict[str, Any]:
    folder = run.folder.resolve()
    files = [folder / "campaign.yaml", folder / RECORD_FILE, *(file.resolve() for file in publish(run))]
    artifacts = [(str(file), "figures" if file.suffix in (".png", ".pdf") else None) for file in files]
    artifacts += [(str(folder / f"{name}.parquet"), "tables") for name in SUMMARIES]
    # A server chooses its own place for artifacts. A database has none unless it is told.
    has_no_server = store.database or store.uri.startswith(("postgresql", "mysql", "mssql"))
    return {
        "uri": store.uri,
        "database": store.database and str(store.database.absolute()),
        "experiment": experiment_name(),
        "experiment_tags": {"mlflow.experimentKind": "custom_model_development"}
        | ({MOVABLE_TAG: "true"} if store.database else {}),
        "artifact_location": artifact_location(store.database or folder) if has_no_server else None,
        "tags": {"hjdist.run_id": run.record.run_id, "hjdist.summary": run.record.summary},
        "keep": _summaries_of_copies(run),
        "family": [dataclasses.asdict(logged) for logged in family(View(run))],
        "artifacts": artifacts,
    }


def _summaries_of_copies(run: Results) -> list[str]:
    """A copy of a folder shares its run id. Once they differ, neither may replace the other in MLflow."""
    summaries = []
    for file in runs_folder(run.folder).glob(f"*/{RECORD_FILE}"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(file.read_bytes())
            if record["run_id"] == run.record.run_id and record["summary"] != run.record.summary:
                summaries.append(record["summary"])
    return summaries


def _run_writer(job: dict[str, Any], lock: int, silence_s: float, total_s: float) -> None:
    limits = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": str(int(silence_s) + 5)}
    writer = subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("writer.py"))],
        stdin=subprocess.PIPE,  # unlike an argument, it is hidden from other users
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | QUIET | limits,
        pass_fds=[lock],  # it keeps the turn even if we are killed
    )
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def converse() -> None:
        assert writer.stdin and writer.stdout
        with suppress(OSError), writer.stdin:
            writer.stdin.write(json.dumps(job).encode())
        with writer.stdout:
            for line in writer.stdout:
                lines.put(line)
        lines.put(b'{"error": "the logging process ended early"}')

    threading.Thread(target=converse, daemon=True).start()
    try:
        news = json.loads(lines.get(timeout=_LOCAL_SILENCE_S))
        deadline = time.monotonic() + total_s
        while not news:
            if time.monotonic() > deadline:
                raise HjdistError(f"it was not done after {total_s:g} s")
            news = json.loads(lines.get(timeout=silence_s))
    except queue.Empty:
        raise HjdistError(f"it gave no answer for {silence_s:g} s") from None
    finally:
        writer.kill()
        writer.wait()
    if "error" in news:
        raise HjdistError(news["error"])
