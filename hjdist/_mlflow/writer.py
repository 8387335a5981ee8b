"""Bringing a campaign's runs in MLflow up to date. Any step may be cut short and done again.

MLflow can neither change a parameter nor take back a metric. In an SQLite file the old values are erased, and the run
stays the same run. Elsewhere it gets a successor, which inherits its name, start, tags and notes, and the old run is
deleted, or set aside if the user may not delete.
"""

import getpass
import hashlib
import json
import math
import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjdist._mlflow.contents import CUT, FAILED, FINISHED, KILLED, POSITION, RUNNING, RunContents
from hjdist._mlflow.mlflow_internals import delete_artifact, erase
from hjdist._mlflow.tracking_store import Client, TrackingStore, can_take_artifacts, runs_folder
from hjdist._report.text import plain_name
from hjdist._store.folder import paper_folder
from hjdist._store.manifest import MANIFEST_FILE, Manifest
from hjdist._util.printing import printable
from hjdist._util.redaction import redacted

RUN_ID = "hjdist.run_id"
SUMMARY = "hjdist.summary"
FOLDER = "hjdist.folder"
PAPER = "hjdist.paper"
CURVE = "hjdist.curve"
PARENT = "mlflow.parentRunId"
ERROR = "hjdist.error"
PARTIAL = "hjdist.partial"
_RUN_NAME = "mlflow.runName"
_NAME = "hjdist.name"  # the name that we gave, by which a user's own is known
_DIGEST = "hjdist.digest"  # of a child's values, set once it has them all
# The tags that list which of a run's metrics and files are ours.
_METRICS = "hjdist.metrics"
_FILES = "hjdist.files"
_SUPERSEDED = "superseded"  # in place of the run id, on runs that were set aside
_METRICS_A_CALL = 800  # a server takes 1,000 metrics, parameters and tags in all
Run = Any  # mlflow.entities.Run


def runs_of(client: Client, experiment: str, run_id: str) -> list[Run]:
    runs: list[Run] = []
    token = None
    while True:
        page = client.search_runs([experiment], f"tags.`{RUN_ID}` = '{run_id}'", page_token=token)
        runs += page
        if not (token := page.token):
            return sorted(runs, key=lambda run: (run.info.start_time, run.info.run_name))


def folder_tag(folder: Path) -> str:
    """The folder's name, after that of its paper if it is one of several figures."""
    return printable(folder.resolve().relative_to(paper_folder(folder).resolve().parent).as_posix())


def parents_of(runs: Sequence[Run], folder: Path, manifest: Manifest) -> list[Run]:
    """The parent runs that stand for this folder, the best first.

    A copy of a folder shares its run id, and its parent too until they differ. Then neither may replace the other's.
    """
    copies = _copies(folder, manifest)

    def is_a_copys(tags: dict[str, str]) -> bool:
        return tags[FOLDER] in copies if FOLDER in tags else tags.get(SUMMARY) in copies.values()

    parents = [run for run in runs if PARENT not in run.data.tags]
    own = [run for run in parents if not is_a_copys(run.data.tags)]
    own.sort(key=lambda run: (run.data.tags.get(FOLDER) != folder_tag(folder), -len(run.data.tags)))
    return own or [run for run in parents if manifest.summary and run.data.tags.get(SUMMARY) == manifest.summary][:1]


def _copies(folder: Path, manifest: Manifest) -> dict[str, str | None]:
    """The summary of each copy that lies beside the folder, by its name."""
    copies = {}
    paper = paper_folder(folder)
    for file in runs_folder(paper).glob(f"*/{folder.resolve().relative_to(paper.resolve()) / MANIFEST_FILE}"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            other = json.loads(file.read_bytes())
            if other["run_id"] == manifest.run_id and file.parent.resolve() != folder.resolve():
                copies[folder_tag(file.parent)] = other["summary"]
    return copies


class Writer:
    """Writes one folder's runs to one store. Use it inside `turn_at`."""

    def __init__(self, client: Client, store: TrackingStore, experiment_id: str, folder: Path, started: float) -> None:
        self._client = client
        self._store = store
        self._folder = folder
        self._started = started
        self._experiment = experiment_id
        self._parent: Run = None
        self._title = ""  # the parent's name, with which its children's begin
        self.may_delete = True  # until the store has refused

    def write(
        self,
        manifest: Manifest,
        parent: RunContents,
        children: Sequence[RunContents] | None,
        partial_note: str,
        computed: float = 0.0,
    ) -> None:
        """Log the values. Without `children`, the curves stay as they are. No parent's status changes here.

        Finished children end at `computed`, the time of the last trial. Files of other results are deleted.
        """
        if self._parent and children is None:
            self._parent = self._client.get_run(self._parent.info.run_id)
        runs: list[Run] = []
        if not self._parent or children is not None or self._parent.info.lifecycle_stage != "active":
            runs = runs_of(self._client, self._experiment, manifest.run_id)
            self._parent, *surplus = parents_of(runs, self._folder, manifest) or [None]
            for run in surplus:  # a request that was sent twice makes two
                if run.data.tags.get(FOLDER) in (None, folder_tag(self._folder)):
                    self._discard(run)
                    runs.remove(run)
        tags = {RUN_ID: manifest.run_id, SUMMARY: manifest.summary or "", PARTIAL: partial_note}
        tags[FOLDER] = folder_tag(self._folder)
        if paper := tags[FOLDER].rpartition("/")[0]:
            tags[PAPER] = paper
        if self._parent and self._parent.data.tags.get(FOLDER) in _copies(self._folder, manifest):
            return  # it holds these very results, as those of a copy
        others = {run.info.run_id for run in runs if run is not self._parent}
        if self._parent and self._parent.data.tags.get(SUMMARY, "") != tags[SUMMARY]:
            self._keep_files([])
        before = self._parent and self._parent.info.run_id
        self._title = self._title or self._free_title(parent.params["name"], manifest.run_id)
        self._write_parent(parent.with_short_keys(), tags, has_curves=children is not None)
        if children is None and before in (None, self._parent.info.run_id):
            return
        # Those whose parent is gone are ours too.
        own = [
            run
            for run in runs or runs_of(self._client, self._experiment, manifest.run_id)
            if PARENT in run.data.tags and run.data.tags[PARENT] not in others
        ]
        tags[PARENT] = self._parent.info.run_id
        if children is None:
            for run in own:
                if run.data.tags[PARENT] == before:
                    self._client.set_tag(run.info.run_id, PARENT, tags[PARENT])
            return
        found = {run.data.tags.get(CURVE): run for run in own}
        kept = [found.get(child.key) for child in children]
        for run, child in zip(kept, children, strict=True):
            self._write_child(run, child.with_short_keys(), tags, computed)
        for run in own:
            if any(run is each for each in kept):
                continue
            if manifest.summary is None:  # it may yet get a curve again, and keeps the user's notes until then
                self._write_child(run, RunContents(run.data.tags.get(CURVE, ""), {}, {POSITION: ""}), tags, computed)
            else:
                self._discard(run)

    def upload(self, files: Sequence[tuple[Path, str]]) -> bool:
        """Give the parent each file, in the named folder. Returns whether the store has a place for files."""
        run = self._parent
        if not can_take_artifacts(self._store, run.info.artifact_uri, self._folder):
            return False
        for file, place in files:
            # A run of an earlier release may hold secrets.
            text = file.read_text("utf-8") if file.suffix in (".yaml", ".json", ".html") else ""
            if redacted(text) != text:
                self._client.log_text(run.info.run_id, redacted(text), f"{place}/{file.name}".lstrip("/"))
            else:
                self._client.log_artifact(run.info.run_id, str(file), place or None)
        self._keep_files([f"{place}/{file.name}".lstrip("/") for file, place in files])
        return True

    def _keep_files(self, paths: list[str]) -> None:
        """Delete the parent's files that are ours, but for these."""
        run = self._parent
        for path in set(run.data.tags.get(_FILES, "").split()) - set(paths):
            with suppress(Exception):  # not every store of files can delete one
                delete_artifact(self._store.uri, run.info.artifact_uri, path)
        self._fill(run, {}, [], {_FILES: _listed(paths)})
        self._parent = self._client.get_run(run.info.run_id)

    @property
    def status(self) -> str:
        return str(self._parent.info.status)

    def set_status(self, status: str, ended: float = 0.0, error: str = "") -> None:
        """Set the parent's status. When it ends, so do its children that are still running."""
        run = self._parent
        self._fill(run, {}, [], {ERROR: error})
        if status == RUNNING:
            if self.status != RUNNING:
                self._client.update_run(run.info.run_id, RUNNING)
            return
        end = max(round(ended * 1000), run.info.start_time)
        if status in (FAILED, KILLED):
            for child in runs_of(self._client, self._experiment, run.data.tags[RUN_ID]):
                if child.data.tags.get(PARENT) == run.info.run_id and child.info.status == RUNNING:
                    self._client.set_terminated(child.info.run_id, status, max(end, child.info.start_time))
        if self.status != status or (status == FINISHED and end != run.info.end_time):
            self._client.set_terminated(run.info.run_id, status, end)

    def _free_title(self, campaign: str, run_id: str) -> str:
        """A name for the parent: the folder's and the campaign's, with a piece of the run's id if those are taken."""
        folder = folder_tag(self._folder)
        title = campaign if plain_name(campaign) == plain_name(folder) else f"{folder} ({campaign})"
        title = printable(folder if "/" in folder else title, 100)
        numbered = f"{title} #{run_id[:6]}"
        if self._parent and self._parent.data.tags.get(_NAME) == numbered:
            return numbered
        pattern = re.sub(r"[^A-Za-z0-9]", "_", title)  # a filter cannot quote every character
        alike = self._client.search_runs([self._experiment], f"attributes.run_name LIKE '{pattern}'")
        own = self._parent and self._parent.info.run_id
        if self._parent and self._parent.info.run_name == title:  # of several with one name, the oldest keeps it
            alike = [run for run in alike if run.info.start_time < self._parent.info.start_time]
        return numbered if any(run.info.run_name == title and run.info.run_id != own for run in alike) else title

    def _discard(self, run: Run) -> None:
        """Delete a run. On a server with accounts that takes more than the right to edit, so else set it aside."""
        from mlflow.exceptions import MlflowException

        try:
            self._client.delete_run(run.info.run_id)
        except MlflowException as error:
            if error.error_code != "PERMISSION_DENIED":
                raise
            self.may_delete = False
            self._set_aside(run)

    def _set_aside(self, run: Run) -> None:
        """Move a run under one that holds all such, where it takes no row of the table and is never found again."""
        holders = self._client.search_runs([self._experiment], f"tags.`{RUN_ID}` = '{_SUPERSEDED} runs'")
        if holders:
            holder = holders[0]
        else:
            holder = self._create({RUN_ID: f"{_SUPERSEDED} runs"}, f"{_SUPERSEDED} runs", run.info.start_time)
            self._client.set_terminated(holder.info.run_id, FINISHED)
        if run.info.status == RUNNING:
            self._client.set_terminated(run.info.run_id, KILLED)
        name = f"{run.info.run_name[:230]} ({_SUPERSEDED})"
        self._fill(run, {}, [], {RUN_ID: _SUPERSEDED, PARENT: holder.info.run_id, _RUN_NAME: name})

    def _write_parent(self, wanted: RunContents, tags: dict[str, str], *, has_curves: bool) -> None:
        found = self._parent
        run = self._cleared(found, wanted, tags, [])
        values = {key: value for key, value, _ in wanted.metrics}
        if has_curves:
            tags = tags | {_METRICS: _listed(list(values))}
            values = dict.fromkeys(run.data.tags.get(_METRICS, "").split(), math.nan) | values
        # The table shows the value at the highest step, so the step is the time since the start, in seconds.
        step = max(round(time.time() - run.info.start_time / 1000), 0) if found else 0
        metrics = [
            (key, value, step) for key, value in values.items() if not _same(value, run.data.metrics.get(key, math.nan))
        ]
        self._fill(run, wanted.params, metrics, tags | wanted.tags)
        self._parent = self._client.get_run(run.info.run_id)

    def _write_child(self, run: Run, wanted: RunContents, tags: dict[str, str], computed: float) -> None:
        digest = hashlib.sha256(repr((wanted.params, wanted.metrics)).encode()).hexdigest()[:16]
        is_whole = run and run.data.tags.get(_DIGEST) == digest
        keys = dict.fromkeys(key for key, _, _ in wanted.metrics)
        ours = {*keys, *(run.data.tags.get(_METRICS, "").split() if run else ())}
        had = run.data.metrics if run and not is_whole else ()
        stale = [key for key in had if key in ours or "_vs_" in key or CUT in key]
        run = self._cleared(run, wanted, tags, stale)
        tags = tags | wanted.tags | {_METRICS: _listed([key for key in keys if "_vs_" not in key]), _DIGEST: digest}
        self._fill(run, wanted.params, [] if is_whole else wanted.metrics, tags)
        if wanted.status is None and run.info.status != RUNNING:
            self._client.update_run(run.info.run_id, RUNNING)
        elif wanted.status and (run.info.status != wanted.status or not is_whole):
            self._client.set_terminated(
                run.info.run_id, wanted.status, max(round(computed * 1000), run.info.start_time)
            )

    def _cleared(self, run: Run, wanted: RunContents, tags: dict[str, str], metrics: list[str]) -> Run:
        """Name a run rightly, and clear it of these metrics and of changed parameters. For None, create a run."""
        mark = "" if wanted.status else " (partial)"
        our_name = printable(f"{self._title}: {wanted.key}", 230) + mark if wanted.key else self._title
        if run is None:
            tags = {"mlflow.user": _user(), "mlflow.source.name": "hjdist", CURVE: wanted.key, **tags}
            return self._create(tags | {_NAME: our_name}, our_name, round(self._started * 1000))
        had = run.data.tags
        given = had.get(_NAME) or had.get(CURVE) or printable(run.data.params.get("name", ""), 200)
        name = our_name if run.info.run_name == given else run.info.run_name
        params = [key for key, value in wanted.params.items() if run.data.params.get(key, value) != value]
        if (params or metrics) and not self._store.database:
            inherited = {key: value for key, value in had.items() if key not in (_DIGEST, _RUN_NAME)}
            successor = self._create(inherited | tags | {_NAME: our_name}, name, run.info.start_time)
            self._discard(run)
            return successor
        if name != run.info.run_name:
            self._client.update_run(run.info.run_id, name=name)
        self._fill(run, {}, [], {_NAME: our_name})
        if self._store.database and (params or metrics):
            erase(self._store.database, run.info.run_id, params, metrics, [_DIGEST])
            return self._client.get_run(run.info.run_id)
        return run

    def _create(self, tags: dict[str, str], name: str, start_ms: int) -> Run:
        filled = {key: value for key, value in tags.items() if value or key not in (PARTIAL, SUMMARY, CURVE)}
        return self._client.create_run(self._experiment, start_ms, filled, name)

    def _fill(
        self, run: Run, params: dict[str, str], metrics: list[tuple[str, float, int]], tags: dict[str, str]
    ) -> None:
        """Add what the run lacks, the tags last. An empty tag is taken away."""
        from mlflow.entities import Metric, Param, RunTag

        # With the same timestamp, MLflow takes a metric that a retry sends twice for one.
        now = round(time.time() * 1000)
        run_id = run.info.run_id
        points = [Metric(key, value, now, step) for key, value, step in metrics]
        while len(points) > _METRICS_A_CALL:
            self._client.log_batch(run_id, points[:_METRICS_A_CALL], synchronous=True)
            del points[:_METRICS_A_CALL]
        new_params = [Param(key, value) for key, value in params.items() if key not in run.data.params]
        new_tags = [RunTag(key, value) for key, value in tags.items() if value and run.data.tags.get(key) != value]
        if points or new_params or new_tags:
            self._client.log_batch(run_id, points, new_params, new_tags, synchronous=True)
        for key, value in tags.items():
            if not value and run.data.tags.get(key):
                self._client.delete_tag(run_id, key)


def _same(first: float, second: float) -> bool:
    return first == second or (math.isnan(first) and math.isnan(second))


def _listed(names: list[str]) -> str:
    """Join as many of the names as fit in a tag."""
    text = " ".join(names)
    return text if len(text) <= 5000 else text[:5000].rpartition(" ")[0]


def _user() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return os.environ.get("MLFLOW_TRACKING_USERNAME") or getpass.getuser()
    return "unknown"
