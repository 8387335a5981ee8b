"""Writing and submitting Slurm scripts. The campaign is frozen into a file, so little of the user's text is in them."""

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hjdist._base.atomic import write_text
from hjdist._base.errors import HjdistError, warn
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.dump import dump_campaign, read_resolved
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.store.continuing import continued
from hjdist._sweep.store.record import deciding_settings, differences
from hjdist._sweep.store.shards import check_family, check_shardable, family

_OPTION = re.compile(r"[a-z][a-z-]*(=[\w.,:@%/=+\[\]&|*-]+)?", re.ASCII)
_RESUMING = """\
# Slurm sends USR1 shortly before the time limit. The sweep then saves its work, and the job is queued again.
out_of_time=
{command} &
sweep=$!
trap 'out_of_time=yes; kill -USR1 $sweep' USR1
trap 'kill -TERM $sweep' TERM
wait $sweep
code=$?
# A trapped signal ends `wait` early.
while [ $code -gt 128 ] && kill -0 $sweep 2>/dev/null; do
  wait $sweep
  code=$?
done
if [ -n "$out_of_time" ] && [ $code -gt 2 ] && [ "${{SLURM_RESTART_COUNT:-0}}" -lt 100 ]; then
  scontrol requeue "{job}"
fi
exit $code
"""


class Request(NamedTuple):
    name: str
    nodes: int
    shards: int | None
    cpus: int
    options: Sequence[str]  # NAME or NAME=VALUE, for #SBATCH
    tracking_uri: str | None


def write_scripts(campaign: Campaign, folder: Path, request: Request) -> list[Path]:
    """Write the scripts into `folder`/job, in the order in which they must run."""
    options = [option.removeprefix("--") for option in request.options]
    if odd := next((option for option in options if not _OPTION.fullmatch(option)), None):
        raise HjdistError(f"{odd!r} is not a plain Slurm option. Write NAME=VALUE without spaces or quotes.")
    if request.shards:
        check_shardable(campaign)
    job = folder / "job"
    inputs = continued(campaign, family(folder), solves_here=False)
    for warning in inputs.sampler.warnings:
        warn(warning)
    check_family(folder, inputs)
    if changes := _changes_from_queued(job / CAMPAIGN_FILE, inputs.campaign):
        raise HjdistError(
            f"{job} holds a job for another experiment: {'; '.join(changes)}. "
            "Choose another --out, or delete that folder if its job is not queued."
        )
    write_text(job / CAMPAIGN_FILE, dump_campaign(inputs.gathered(job)))

    hjdist = [sys.executable, "-m", "hjdist"]
    run = shlex.join([*hjdist, "run", str(job / CAMPAIGN_FILE), "--out", str(folder)])
    tracking = shlex.join(["--tracking-uri", request.tracking_uri]) if request.tracking_uri else ""
    resumable = [f"cpus-per-task={request.cpus}", "signal=B:USR1@90", "requeue", "open-mode=append"]
    if request.shards is None:
        body = _RESUMING.format(command=f"{run} --address slurm {tracking}".strip(), job="$SLURM_JOB_ID")
        shape = [f"nodes={request.nodes}", "ntasks-per-node=1", "output=sweep-%j.log"]
        scripts = {"sweep": ([*shape, *resumable], body)}
    else:
        command = f'{run} --shard "$SLURM_ARRAY_TASK_ID/{request.shards}"'
        body = _RESUMING.format(command=command, job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID")
        shape = [f"array=0-{request.shards - 1}", "ntasks=1", "output=shard-%A-%a.log"]
        merge = f"exec {shlex.join([*hjdist, 'merge', str(folder)])} {tracking}".strip() + "\n"
        scripts = {"shards": ([*shape, *resumable], body), "merge": (["ntasks=1", "output=merge-%j.log"], merge)}
    for stem, (own, body) in scripts.items():
        header = "".join(f"#SBATCH --{option}\n" for option in (f"job-name={request.name}", *own, *options))
        write_text(job / f"{stem}.sbatch", f"#!/bin/bash\n{header}\n{body}")
    return [job / f"{stem}.sbatch" for stem in scripts]


def _changes_from_queued(file: Path, campaign: Campaign) -> list[str]:
    if not file.is_file():
        return []
    try:
        queued = read_resolved(file.read_text("utf-8"), campaign.experiment)
    except HjdistError:
        return ["it has the settings of another model"]
    if Path(queued.model or "").name != Path(campaign.model or "").name:
        return ["it runs another model"]
    return differences(deciding_settings(queued), deciding_settings(campaign))


def submission_commands(scripts: Sequence[Path]) -> str:
    first = f"sbatch {scripts[0].name}"
    if len(scripts) > 1:
        first = (
            f'sbatch --dependency="afterany:$(sbatch --parsable {scripts[0].name} | cut -d";" -f1)" {scripts[1].name}'
        )
    return f"cd {shlex.quote(str(scripts[0].parent))} && {first}"


def submit(scripts: Sequence[Path]) -> list[str]:
    """Submit each script to run after the last, however that ends: the merge then names any shard that failed."""
    jobs: list[str] = []
    for script in scripts:
        command = ["sbatch", "--parsable", *(f"--dependency=afterany:{job}" for job in jobs[-1:]), script.name]
        try:
            result = subprocess.run(command, cwd=script.parent, capture_output=True, text=True)
        except FileNotFoundError:
            raise HjdistError(
                f"sbatch is not on the PATH. Submit from a login node: {submission_commands(scripts)}"
            ) from None
        if result.returncode:
            raise HjdistError(f"Slurm refused {script}: {result.stderr.strip()}. Change the options, and try again.")
        jobs.append(result.stdout.strip().partition(";")[0])
    return jobs
