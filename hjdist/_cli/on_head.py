"""The job that `hjdist submit` starts on a cluster's head, in the folder into which Ray has unpacked the campaign."""

import json
import os
from pathlib import Path

from hjdist._api.campaigns import Resuming, plain_console, run_paper
from hjdist._api.opening import load_paper
from hjdist._api.publishing import Publisher
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._cli.main import EXIT_BAD_INPUT, with_plain_errors
from hjdist._engine.ray import job_bundle
from hjdist._engine.resources import Resources
from hjdist._version import build_id


def run_submitted() -> int:
    """Run the campaign that was sent. Figures and MLflow are left to the sender, who gets the trials."""
    print(job_bundle.BEGIN)
    parcel = Path.cwd()
    order = json.loads((parcel / job_bundle.ORDER_FILE).read_text())
    if order["build"] != build_id():
        raise job_bundle.other_build(build_id(), order["build"])
    submission = job_bundle.Submission(**order)
    os.chdir(Path.home())
    folder = Path(submission.folder).absolute()
    paper = load_paper(parcel / CAMPAIGN_FILE)
    held = job_bundle.take_held_parts(parcel, folder)
    resources = Resources(submission.workers, engine="ray")
    resuming = Resuming(
        submission.retry_failed, submission.keep, submission.backup, submission.on_mismatch, submission.rejected
    )
    publisher = Publisher()

    def compute() -> None:
        run_paper(paper, folder, resources, publisher, plain_console(), resuming)

    code = with_plain_errors(compute)
    # If every trial fails for want of a file, the sender learns from the manifest which one that is.
    if publisher.is_following and code in (0, EXIT_BAD_INPUT):
        print(job_bundle.reply_text(folder, paper.figures, held))
    return code


if __name__ == "__main__":
    # PyArrow's exit handler would wait for a backup's server that hangs. Our output is not buffered.
    os._exit(with_plain_errors(run_submitted))
