"""A campaign on a cluster: send it, follow it, fetch its trials, and present them as those of a local run."""

import getpass
import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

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
from hjdist._engine.ray.job_server import Job, JobServer
from hjdist._results.run import Results
from hjdist._store.backup import AFTER_A_STOP_SECONDS
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import Manifest, deciding_settings, parameter_values
from hjdist._store.store import Store
from hjdist._util.errors import HjdistError, HjdistWarning, TryLater
from hjdist._util.files import short_digest
from hjdist._util.locks import locked

_COMMAND = "python -uPm hjdist._cli.on_head"
# By default Ray kills a job 3 s after telling it to stop. Ours saves its trials, and then backs them up.
_TIME_TO_STOP = {"RAY_JOB_STOP_WAIT_TIME_S": str(round(AFTER_A_STOP_SECONDS) + 20)}
# The keys of a job's metadata.
_FOLDER = "hjdist_folder"
_DIGEST = "hjdist_digest"  # of all that was sent
_CAMPAIGN = "hjdist_campaign"  # a digest that is the same on any laptop
_BUILD = "hjdist_build"
_MOST_ROUNDS = 8  # of sending files that the code turned out to need
_LINES_ON_ATTACHING = 5
_LONGEST_PAUSE_SECONDS = 3.0


def folder_on_head(folder: Path) -> str:
    """The run's folder on the head. It is the same each time for one user and one local folder."""
    whose = short_digest(repr([getpass.getuser(), os.path.realpath(folder)]))[:8]
    return f"runs/{file_name(folder.resolve().name)}-{whose}"


def stop_run(server: JobServer, paper: Callable[[], Paper], folder: Path) -> bool:
    """Stop the job for this folder's run, and return whether there was one.

    The paper is loaded only to find another laptop's job, so a mistake in it does not keep ours running.
    """
    job = _last_job(server, folder, lambda: _campaign_digest(_load(paper(), folder), folder))
    if job is None or job.has_ended:
        return False
    server.stop(job.submission_id)
    return True


def submit_paper(
    server: JobServer, paper: Paper, folder: Path, submission: Submission, uri: str | None, console: Console
) -> dict[str, Results]:
    publisher = FullPublisher(folder, uri, console)
    figures = _load(paper, folder)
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
        check_here(stores, submission.on_mismatch).after_sweep(math.inf)  # the trials were timed elsewhere
        for store in stores.values():
            store.notify = _unsaid
        summarise_stored(stores)
        return publish_stored(folder, publisher)


def _load(paper: Paper, folder: Path) -> dict[str, Inputs]:
    with warnings.catch_warnings(action="ignore", category=HjdistWarning):  # the job on the head gives them
        return load_inputs(paper, folder, plain_console(quiet=True), solves_here=False)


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


def _last_job(server: JobServer, folder: Path, campaign: Callable[[], str]) -> Job | None:
    """The last job for this folder. Where it has had none, that of another laptop which sent the same campaign."""
    last = {job.metadata[_FOLDER]: job for job in server.jobs() if _FOLDER in job.metadata}
    if folder_on_head(folder) in last or not last:
        return last.get(folder_on_head(folder))
    digest = campaign()
    return next((job for job in last.values() if job.metadata.get(_CAMPAIGN) == digest), None)


def _campaign_digest(figures: Mapping[str, Inputs], folder: Path) -> str:
    """A digest of the settings, the code and the folder's name, which holds no path."""
    facts: list[object] = [folder.resolve().name]
    for name, inputs in figures.items():
        campaign = inputs.campaign
        settings = deciding_settings(campaign) | parameter_values(campaign)
        facts += [name, settings, campaign.sweep, campaign.draws, inputs.sampler.versions]
    return short_digest(repr(facts))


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
            job, log, is_ours = self._run_job(submission)
            with locked(self._folder):
                reply = job_bundle.take_reply(log, self._folder, self._figures)
            if reply is None or reply.manifests.keys() != self._figures.keys():
                raise self._failure(job, log)
            if not is_ours:
                continue  # its files or options may differ from ours, so a job of our own has the last word
            submission = submission._replace(retry_failed=False, keep=False)
            if lacking := self._files_that_differ(reply.manifests, may_send=rounds < _MOST_ROUNDS):
                self._console.print(f"Your code also needs {', '.join(map(str, lacking[:3]))}. Sending that too.")
                rounds += 1
            elif job.status != "SUCCEEDED":
                raise self._failure(job, log)
            elif not reply.has_more:
                return reply.manifests

    def _run_job(self, submission: Submission) -> tuple[Job, str, bool]:
        """Attach to the job that runs this campaign, or else start one.

        Returns it as it has ended, its log, and whether it was sent just what we would send.
        """
        campaign = _campaign_digest(self._figures, self._folder)
        last = _last_job(self._server, self._folder, lambda: campaign)
        place = last.metadata[_FOLDER] if last else submission.folder
        with tempfile.TemporaryDirectory(prefix="hjdist-") as scratch:
            staging = Path(scratch, "parcel")
            digest = job_bundle.pack_paper(self._name, self._figures, submission._replace(folder=place), staging)
            if last and not last.has_ended:
                # No job of ours could take its place, so it must not be stopped.
                if (build := last.metadata.get(_BUILD, submission.build)) != submission.build:
                    raise job_bundle.other_build(build, submission.build)
                is_ours = last.metadata[_DIGEST] == digest
                if is_ours or place != submission.folder:
                    self._console.print(f"Attached to job {last.submission_id}, which is still at work.")
                    return *self._follow(last.submission_id, is_new=False), is_ours
                self._server.stop(last.submission_id)
                self._console.print("Stopped the job that was running an earlier version. Its trials are saved.")
            parcel = job_bundle.seal(staging, self._folder, is_first=not last)
            environment = {"env_vars": _TIME_TO_STOP, **self._needs.pip_environment()}
            metadata = {_FOLDER: place, _DIGEST: digest, _CAMPAIGN: campaign, _BUILD: submission.build}
            job = self._server.submit(_COMMAND, parcel, environment, metadata)
        self._console.print(f"Sent as job {job}, which works in ~/{place} on the head.")
        return *self._follow(job, is_new=True), True

    def _follow(self, job: str, *, is_new: bool) -> tuple[Job, str]:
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
            if details.has_ended:
                return details, log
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

    def _failure(self, job: Job, log: str) -> HjdistError:
        _, error = job_bundle.spoken(log)
        if error:
            return HjdistError(f"on the cluster: {error}")
        if "RUNTIME_ENV" in str(job.error_type) and self._needs.requirements:
            return HjdistError(f"{install_failure(str(job.message))}.")
        if job.status == "FAILED" and job.driver_exit_code and job_bundle.BEGIN not in log:
            last = log.strip().rpartition("\n")[2][:300]
            return HjdistError(f"the head cannot run this hjdist ({last}). Install the same one here and there.")
        cause = str(job.message).partition("\n")[0].partition(", last available")[0].rstrip(".")
        return TryLater(
            f"job {job.submission_id} ended early ({cause}). Its trials are saved. Run the same command to resume."
        )
