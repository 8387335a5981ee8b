"""A campaign on a cluster: send it, follow it, fetch its trials, and present them as those of a local run."""

import getpass
import os
import tempfile
import time
from pathlib import Path
from typing import Any

from rich.console import Console

from hjdist._api.campaigns import check_here, file_name, summarise_stored, withdrawn_on_failure
from hjdist._api.publishing import FullPublisher, publish_stored
from hjdist._campaign.campaign import Campaign
from hjdist._engine.machine import install_failure, needs_of
from hjdist._engine.ray import job_bundle
from hjdist._engine.ray.job_bundle import Submission
from hjdist._engine.ray.job_server import JobServer
from hjdist._results.run import Results
from hjdist._store.folder import inputs_for, run_and_shards
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import Manifest
from hjdist._store.merging import merging
from hjdist._store.ownership import claimed
from hjdist._store.store import Store
from hjdist._util.errors import HjdistError, TryLater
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


def submit_campaign(
    server: JobServer, campaign: Campaign, folder: Path, submission: Submission, uri: str | None, console: Console
) -> Results:
    publisher = FullPublisher(folder, uri, console)
    inputs = inputs_for(campaign, run_and_shards(folder), solves_here=False)
    with claimed(folder), withdrawn_on_failure(folder, publisher):
        # From here on the folder shows this campaign as unfinished, and no longer the answer to an earlier one.
        store = _admitted(folder, inputs)
        if submission.retry_failed:
            store.forget_failures()
        _take_along_what_was_used(inputs, store)
        store.notify = console.print
        check = check_here(store, inputs, submission.on_mismatch)
        check.before_use()
        check.rehearse(for_a_cluster=True)
    manifest = _Follower(server, folder, inputs, console).run(submission._replace(rejected=inputs.rejected))
    inputs.reject(manifest.rejected)
    with locked(folder), withdrawn_on_failure(folder, publisher):
        store = _admitted(folder, inputs)
        store.manifest.versions = manifest.versions
        store.manifest.packages = manifest.packages
        store.notify = console.print
        check_here(store, inputs, submission.on_mismatch).after_sweep()
        summarise_stored(store, inputs, _unsaid)
        return publish_stored(folder, publisher)


def _admitted(folder: Path, inputs: Inputs) -> Store:
    store = Store(folder, _unsaid)
    with merging(store, inputs):
        store.admit(inputs)
    return store


def _take_along_what_was_used(inputs: Inputs, store: Store) -> None:
    """The files of earlier trials will most likely be needed again, also where they have changed since."""
    sources = [source for group in store.trials.all_groups() for source in group.fingerprints]
    for function in inputs.functions:
        used = [source.files.get(function.label, {}) for source in sources]
        function.take_along({use: digest for digests in used for use, digest in digests.items()})


def _unsaid(line: str) -> None:
    """The job on the head says the same."""


def _jobs_for(server: JobServer, folder: Path) -> list[Any]:
    return [job for job in server.jobs() if job.metadata.get(_FOLDER) == folder_on_head(folder)]


class _Follower:
    """Runs jobs until the local folder has every trial."""

    def __init__(self, server: JobServer, folder: Path, inputs: Inputs, console: Console) -> None:
        self._server = server
        self._folder = folder
        self._inputs = inputs
        self._console = console

    def run(self, submission: Submission) -> Manifest:
        """Run the jobs, and return the manifest of the run on the head."""
        rounds = 0
        while True:
            job, details, log = self._run_job(submission)
            with locked(self._folder):
                reply = job_bundle.take_reply(log, self._folder)
            if reply is None or reply.manifest is None:
                raise self._failure(job, details, log)
            submission = submission._replace(retry_failed=False, keep=False)
            if lacking := self._files_that_differ(reply.manifest, may_send=rounds < _MOST_ROUNDS):
                self._console.print(f"Your code also needs {', '.join(map(str, lacking[:3]))}. Sending that too.")
                rounds += 1
            elif details.status != "SUCCEEDED":
                raise self._failure(job, details, log)
            elif not reply.has_more:
                return reply.manifest

    def _run_job(self, submission: Submission) -> tuple[str, Any, str]:
        """Attach to the job that runs this very campaign, or else start one. Returns its id, last details and log."""
        with tempfile.TemporaryDirectory(prefix="hjdist-") as scratch:
            staging = Path(scratch, "parcel")
            digest = job_bundle.pack_campaign(self._inputs, submission, staging)
            earlier = _jobs_for(self._server, self._folder)
            for job in earlier:
                if job.metadata.get(_DIGEST) == digest and not job.status.is_terminal():
                    self._console.print(f"Attached to job {job.submission_id}, which is still at work.")
                    return self._follow(job.submission_id, is_new=False)
            if stop_run(self._server, self._folder):
                self._console.print("Stopped the job that was running an earlier version. Its trials are saved.")
            parcel = job_bundle.seal(staging, self._folder, is_first=not earlier)
            environment = {"working_dir": str(parcel), **needs_of(self._inputs.campaign).pip_environment()}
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

    def _files_that_differ(self, manifest: Manifest, *, may_send: bool) -> list[Path]:
        """The files that the job found otherwise than they are here. From now on they travel with the code."""
        lacking = []
        for label, (theirs, *_) in manifest.fingerprints.items():
            for function in self._inputs.sampler.functions(label) if label in self._inputs.campaign.outlines else ():
                lacking += function.reconcile(theirs.files.get(function.label, {}))
        if lacking and not may_send:
            raise HjdistError(f"your code keeps needing more files, such as {lacking[0]}. Name them in 'data_files'.")
        return lacking

    def _failure(self, job: str, details: Any, log: str) -> HjdistError:
        _, error = job_bundle.spoken(log)
        if error:
            return HjdistError(f"on the cluster: {error}")
        if details.error_type and "RUNTIME_ENV" in str(details.error_type) and self._inputs.campaign.requirements:
            return HjdistError(f"{install_failure(details.message)}.")
        if details.status == "FAILED" and details.driver_exit_code and job_bundle.BEGIN not in log:
            last = log.strip().rpartition("\n")[2][:300]
            return HjdistError(f"the head cannot run this hjdist ({last}). Install it there, as `ray up` does.")
        cause = str(details.message).partition("\n")[0].partition(", last available")[0].rstrip(".")
        return TryLater(f"job {job} ended early ({cause}). Its trials are saved. Run the same command to resume.")
