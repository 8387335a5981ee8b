"""A campaign on a cluster: send it, follow it, fetch its trials, and present them as those of a local run."""

import getpass
import os
import tempfile
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console

from hjdist._api.campaigns import (
    THIS_MACHINE,
    Resuming,
    check_here,
    file_name,
    load_inputs,
    opened_for,
    plain_console,
    summarise_stored,
    withdrawn_on_failure,
)
from hjdist._api.publishing import FullPublisher, publish_stored
from hjdist._campaign.paper import Paper
from hjdist._engine.machine import install_failure, needs_of
from hjdist._engine.ray import job_bundle
from hjdist._engine.ray.job_bundle import Submission
from hjdist._engine.ray.job_server import JobServer
from hjdist._results.run import Results
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import Manifest
from hjdist._store.store import Store
from hjdist._util.errors import HjdistError, HjdistWarning, TryLater
from hjdist._util.files import short_digest
from hjdist._util.locks import locked

_COMMAND = "python -uPm hjdist._cli.on_head"
# The keys of a job's metadata.
_FOLDER = "hjdist_folder"
_DIGEST = "hjdist_digest"
_MOST_ROUNDS = 8  # of sending files that the code turned out to need
_LINES_ON_ATTACHING = 5
_LONGEST_PAUSE_SECONDS = 3.0


def folder_on_head(folder: Path) -> str:
    """The run's folder on the head. It is the same each time for one user and one local folder."""
    whose = short_digest(repr([getpass.getuser(), os.path.realpath(folder)]))[:8]
    return f"runs/{file_name(folder.resolve().name)}-{whose}"


def stop_run(server: JobServer, folder: Path) -> bool:
    """Stop the cluster's jobs for this folder's run. Returns whether there was one."""
    running = [job for job in _jobs_for(server, folder) if not job.status.is_terminal()]
    for job in running:
        server.stop(job.submission_id)
    return bool(running)


def submit_paper(
    server: JobServer, paper: Paper, folder: Path, submission: Submission, uri: str | None, console: Console
) -> dict[str, Results]:
    publisher = FullPublisher(folder, uri, console)
    with warnings.catch_warnings(action="ignore", category=HjdistWarning):  # the job on the head gives them
        figures = load_inputs(paper, folder, plain_console(quiet=True), solves_here=False)
    # From here on the folder shows this campaign as unfinished, and no longer the answer to an earlier one.
    resuming = Resuming(submission.retry_failed)
    with (
        opened_for(paper, figures, folder, THIS_MACHINE, resuming, _unsaid) as stores,
        withdrawn_on_failure(folder, publisher),
    ):
        for store in stores.values():
            _take_along_what_was_used(store)
            store.notify = console.print
        check = check_here(stores, submission.on_mismatch)
        check.before_use()
        check.rehearse(for_a_cluster=True)
    rejected = _all_rejected([inputs.rejected for inputs in figures.values()])
    manifests = _Follower(server, folder, paper.name, figures, console).run(submission._replace(rejected=rejected))
    resuming = Resuming(rejected=_all_rejected([manifest.rejected for manifest in manifests.values()]))
    with (
        opened_for(paper, figures, folder, THIS_MACHINE, resuming, _unsaid) as stores,
        withdrawn_on_failure(folder, publisher),
    ):
        for name, store in stores.items():
            store.manifest.versions = manifests[name].versions
            store.manifest.packages = manifests[name].packages
            store.notify = console.print
        check_here(stores, submission.on_mismatch).after_sweep()
        for store in stores.values():
            store.notify = _unsaid
        summarise_stored(stores)
        return publish_stored(folder, publisher)


def _all_rejected(by_figure: Sequence[Mapping[str, list[str]]]) -> dict[str, list[str]]:
    names = {name for rejected in by_figure for name in rejected}
    return {name: sorted({each for rejected in by_figure for each in rejected.get(name, ())}) for name in sorted(names)}


def _take_along_what_was_used(store: Store) -> None:
    """The files of earlier trials will most likely be needed again, also where they have changed since."""
    sources = [source for group in store.trials.all_groups() for source in group.fingerprints]
    for function in store.inputs.functions:
        used = [source.files.get(function.label, {}) for source in sources]
        function.take_along({use: digest for digests in used for use, digest in digests.items()})


def _unsaid(line: str) -> None:
    """The job on the head says the same."""


def _jobs_for(server: JobServer, folder: Path) -> list[Any]:
    return [job for job in server.jobs() if job.metadata.get(_FOLDER) == folder_on_head(folder)]


class _Follower:
    """Runs jobs until the local folder has every trial."""

    def __init__(
        self, server: JobServer, folder: Path, name: str, figures: Mapping[str, Inputs], console: Console
    ) -> None:
        self._server = server
        self._folder = folder
        self._name = name
        self._figures = figures
        self._needs = needs_of(*(inputs.campaign for inputs in figures.values()))
        self._console = console

    def run(self, submission: Submission) -> dict[str, Manifest]:
        """Run the jobs, and return the manifest of each figure's run on the head."""
        rounds = 0
        while True:
            job, details, log = self._run_job(submission)
            with locked(self._folder):
                reply = job_bundle.take_reply(log, self._folder, self._figures)
            if reply is None or reply.manifests.keys() != self._figures.keys():
                raise self._failure(job, details, log)
            submission = submission._replace(retry_failed=False, keep=False)
            if lacking := self._files_that_differ(reply.manifests, may_send=rounds < _MOST_ROUNDS):
                self._console.print(f"Your code also needs {', '.join(map(str, lacking[:3]))}. Sending that too.")
                rounds += 1
            elif details.status != "SUCCEEDED":
                raise self._failure(job, details, log)
            elif not reply.has_more:
                return reply.manifests

    def _run_job(self, submission: Submission) -> tuple[str, Any, str]:
        """Attach to the job that runs this very campaign, or else start one. Returns its id, last details and log."""
        with tempfile.TemporaryDirectory(prefix="hjdist-") as scratch:
            staging = Path(scratch, "parcel")
            digest = job_bundle.pack_paper(self._name, self._figures, submission, staging)
            earlier = _jobs_for(self._server, self._folder)
            for job in earlier:
                if job.metadata.get(_DIGEST) == digest and not job.status.is_terminal():
                    self._console.print(f"Attached to job {job.submission_id}, which is still at work.")
                    return self._follow(job.submission_id, is_new=False)
            if stop_run(self._server, self._folder):
                self._console.print("Stopped the job that was running an earlier version. Its trials are saved.")
            parcel = job_bundle.seal(staging, self._folder, is_first=not earlier)
            environment = {"working_dir": str(parcel), **self._needs.pip_environment()}
            job = self._server.submit(_COMMAND, environment, {_FOLDER: submission.folder, _DIGEST: digest})
        self._console.print(f"Sent as job {job}, which works in ~/{submission.folder} on the head.")
        return self._follow(job, is_new=True)

    def _follow(self, job: str, *, is_new: bool) -> tuple[str, Any, str]:
        shown = 0
        pause = 0.2
        while True:
            details = self._server.details(job)
            log = self._server.log(job)
            lines, _ = job_bundle.spoken(log)  # an error is raised later, unless sending more files mends it
            if not is_new and not shown:
                shown = max(len(lines) - _LINES_ON_ATTACHING, 0)
            for line in lines[shown:]:
                self._console.print(line)
            shown = len(lines)
            if details.status.is_terminal():
                return job, details, log
            time.sleep(pause)
            pause = min(pause * 1.05, _LONGEST_PAUSE_SECONDS)

    def _files_that_differ(self, manifests: Mapping[str, Manifest], *, may_send: bool) -> list[Path]:
        """The files that the job found otherwise than they are here. From now on they travel with the code."""
        lacking = []
        for name, inputs in self._figures.items():
            for label, (theirs, *_) in manifests[name].fingerprints.items():
                for function in inputs.sampler.functions(label) if label in inputs.campaign.outlines else ():
                    lacking += function.reconcile(theirs.files.get(function.label, {}))
        if lacking and not may_send:
            raise HjdistError(f"your code keeps needing more files, such as {lacking[0]}. Name them in 'data_files'.")
        return lacking

    def _failure(self, job: str, details: Any, log: str) -> HjdistError:
        _, error = job_bundle.spoken(log)
        if error:
            return HjdistError(f"on the cluster: {error}")
        if details.error_type and "RUNTIME_ENV" in str(details.error_type) and self._needs.requirements:
            return HjdistError(f"{install_failure(details.message)}.")
        if details.status == "FAILED" and details.driver_exit_code and job_bundle.BEGIN not in log:
            last = log.strip().rpartition("\n")[2][:300]
            return HjdistError(f"the head cannot run this hjdist ({last}). Install it there, as `ray up` does.")
        cause = str(details.message).partition("\n")[0].partition(", last available")[0].rstrip(".")
        return TryLater(f"job {job} ended early ({cause}). Its trials are saved. Run the same command to resume.")
