"""Writing and submitting Slurm scripts. The campaign is frozen into a file, so little of the user's text is in them."""

import math
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.dump import read_resolved
from hjdist._campaign.paper import Paper
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._engine.machine import DRIVER_BYTES, WORKER_BYTES, Needs, needs_of
from hjdist._store.folder import check_shardable, frozen_paper, shard_folder
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import deciding_settings, setting_changes
from hjdist._store.ownership import check_run_folder, is_resolved_campaign
from hjdist._util.errors import HjdistError
from hjdist._util.outputs import LEDGER, check_replaceable, is_in_ledger, write_outputs
from hjdist._util.redaction import redacted

URI_VARIABLE = "HJDIST_TRACKING_URI"
_RESUMING = """\
# Slurm sends USR1 shortly before the time limit. The sweep then saves its work, and the job is queued again.
job="{job}"
saved() {{ find {results} -name 'part-*.parquet' 2>/dev/null | sort | cksum; }}
before=$(saved)
out_of_time= cancelled=
{command} &
sweep=$!
trap 'out_of_time=yes; kill -USR1 $sweep' USR1
trap 'cancelled=yes; kill -TERM $sweep' TERM
wait $sweep
code=$?
# A trapped signal ends `wait` early.
while [ $code -gt 128 ] && kill -0 $sweep 2>/dev/null; do
  wait $sweep
  code=$?
done

# This file has a line for each try in a row in which Ray did not start.
false_starts={job_folder}/.false-starts-$job
if [ $code -le 2 ] || [ -n "$cancelled" ]; then
  rm -f "$false_starts"
elif [ "${{SLURM_RESTART_COUNT:-0}}" -ge 100 ]; then
  echo "error: the job has been queued again 100 times. Submit it again to go on." >&2
elif [ "$(saved)" != "$before" ]; then
  rm -f "$false_starts"
  [ -z "$out_of_time" ] || scontrol requeue "$job"
elif [ -n "$out_of_time" ]; then
  echo "error: nothing was finished within the time limit, so the job is not queued again. Raise --time." >&2
elif [ $code -eq 75 ] && echo >>"$false_starts" && [ "$(wc -l <"$false_starts")" -lt 5 ]; then
  echo "The job is queued again." >&2
  scontrol requeue "$job"
fi
exit $code
"""
_INHERITED = """\
# If this job was submitted from inside another, these describe that one.
unset SLURM_STEP_TASKS_PER_NODE{cpus}
"""
_SETUP = """\
{line}
[ $? -eq 0 ] || {{ echo "error: --setup line {number} failed." >&2; exit 2; }}
"""
_SECRET_URI = """\
# The tracking URI may hold a secret, so it comes from the environment in which sbatch ran.
[ -n "${variable}" ] || echo "warning: {variable} did not reach the job, so MLflow gets no credentials from it." >&2
public_uri={public}
export MLFLOW_TRACKING_URI="${{{variable}:-$public_uri}}"
"""


class Request(NamedTuple):
    name: str
    nodes: int
    shards: int | None
    cpus: int | None  # unset, the job takes what it is granted
    options: Sequence[str]  # NAME or NAME=VALUE, for #SBATCH
    tracking_uri: str | None  # without any secret
    secret_uri: str | None  # the whole URI, where that is more. It goes into no file or command.
    setup: Sequence[str] = ()  # lines of shell, as the user typed them
    trust: bool = False  # the jobs go on after a failed spot check


def write_scripts(paper: Paper, figures: Mapping[str, Inputs], folder: Path, request: Request) -> list[Path]:
    """Write the scripts into `folder`/job, in the order in which they must run."""
    needs = needs_of(*paper.figures.values())
    options = with_needs(checked_options(request.options, request.shards), request.cpus, needs)
    uri = request.tracking_uri
    if line := next((line for line in (*request.setup, *options) if redacted(line) != line), None):
        raise HjdistError(
            f"the scripts would hold the secret in {line!r}. Export it where you call sbatch, and write ${{NAME}} here."
        )
    if not request.setup:  # which may well load what is missing here
        needs.check_installed()
    for campaign in paper.figures.values() if request.shards else ():
        check_shardable(campaign)
    check_run_folder(folder)
    job = folder / "job"
    check_replaceable(job / CAMPAIGN_FILE, _is_job_file)
    queued = {job / name / CAMPAIGN_FILE: inputs.campaign for name, inputs in figures.items()}
    if changes := [change for file, campaign in queued.items() for change in _changes_from_queued(file, campaign)]:
        raise HjdistError(
            f"{job} holds a job for another campaign: {'; '.join(changes)}. "
            "Choose another --out, or delete that folder if its job is not queued."
        )

    trust = ["--trust"] if request.trust else []
    hjdist = [sys.executable, "-m", "hjdist"]
    run = shlex.join([*hjdist, "run", str(job / CAMPAIGN_FILE), "--out", str(folder), *trust])
    secret = _SECRET_URI.format(variable=URI_VARIABLE, public=shlex.quote(uri or "")) if request.secret_uri else ""
    tracking = shlex.join(["--tracking-uri", uri]) if uri and not request.secret_uri else ""
    resumable = [f"signal=B:USR1@{WARNING_SECONDS}", "requeue"]
    resuming = partial(_RESUMING.format, job_folder=shlex.quote(str(job)))
    if request.shards is None:
        command = f"{run} --address slurm {tracking}".strip()
        body = secret + resuming(command=command, job="$SLURM_JOB_ID", results=f"{shlex.quote(str(folder))}/")
        shape = [f"nodes={request.nodes}", "ntasks-per-node=1", "output=sweep-%j.log"]
        scripts = {"sweep": ([*shape, *resumable, *options], body)}
    else:
        firsts = [shard_folder(folder / name, (0, request.shards)) for name in figures]
        own = [f'{shlex.quote(str(each.parent))}/"$SLURM_ARRAY_TASK_ID"{each.name[1:]}/' for each in firsts]
        body = resuming(
            command=f'{run} --shard "$SLURM_ARRAY_TASK_ID/{request.shards}"',
            job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID",
            results=" ".join(own),
        )
        shape = [f"array=0-{request.shards - 1}", "ntasks=1", "output=shard-%A-%a.log"]
        merge = secret + f"exec {shlex.join([*hjdist, 'merge', str(folder), *trust])} {tracking}".strip() + "\n"
        scripts = {
            "shards": ([*shape, *resumable, *options], body),
            "merge": (["ntasks=1", "output=merge-%j.log", *merge_options(options)], merge),
        }
    files = {}
    for stem, (asked, body) in scripts.items():
        header = "".join(f"#SBATCH --{option}\n" for option in (f"job-name={request.name}", "open-mode=append", *asked))
        inherited = _INHERITED.format(cpus="" if asks_for_cpus(asked) else " SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK")
        setup = "".join(_SETUP.format(line=line, number=number) for number, line in enumerate(request.setup, 1))
        files[job / f"{stem}.sbatch"] = f"#!/bin/bash\n{header}\n{inherited}{setup}\n{body}".encode()
    for script in files:
        check_replaceable(script, _is_job_file)
    frozen = {file: text.encode() for file, text in frozen_paper(paper.name, figures, job).items()}
    write_outputs(frozen | files, _is_job_file, in_run=True)
    return list(files)


def _is_job_file(file: Path) -> bool:
    """Whether hjdist wrote this file of a job. Without a ledger, as in a copy of the folder, its campaign shows it."""
    has_ledger = file.with_name(LEDGER).exists()
    return is_in_ledger(file) if has_ledger else is_resolved_campaign(file.with_name(CAMPAIGN_FILE))


def _changes_from_queued(file: Path, campaign: Campaign) -> list[str]:
    if not file.is_file():
        return []
    try:
        queued = read_resolved(file.read_text("utf-8"), campaign.experiment)
    except HjdistError:
        return ["it has the settings of another model"]
    if Path(queued.model or "").name != Path(campaign.model or "").name:
        return ["it runs another model"]
    return setting_changes(deciding_settings(queued), deciding_settings(campaign))


def submission_commands(scripts: Sequence[Path]) -> str:
    first = f"sbatch {scripts[0].name}"
    if len(scripts) > 1:
        first = (
            f'sbatch --dependency="afterany:$(sbatch --parsable {scripts[0].name} | cut -d";" -f1)" {scripts[1].name}'
        )
    return f"cd {shlex.quote(str(scripts[0].parent))} && {first}"


def submit(scripts: Sequence[Path], secret_uri: str | None) -> list[str]:
    """Submit each script to run after the last, however that ends: the merge then names any shard that failed."""
    jobs: list[str] = []
    # Inside a job these give its memory, which the new one would take for its own.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_MEM_PER_")}
    environment |= {URI_VARIABLE: secret_uri} if secret_uri else {}
    for script in scripts:
        command = ["sbatch", "--parsable", *(f"--dependency=afterany:{job}" for job in jobs[-1:]), script.name]
        try:
            result = subprocess.run(command, cwd=script.parent, env=environment, capture_output=True, text=True)
        except FileNotFoundError:
            raise HjdistError(
                f"sbatch is not on the PATH. Submit from a login node: {submission_commands(scripts)}"
            ) from None
        if result.returncode:
            raise HjdistError(f"Slurm refused {script}: {result.stderr.strip()}. Change the options, and try again.")
        jobs.append(result.stdout.strip().partition(";")[0])
    return jobs


WARNING_SECONDS = 90  # before the time limit, Slurm tells the job to save its work
_EARLY_SECONDS = 60  # Slurm may do so this much sooner
_OPTION = re.compile(r"[a-z][a-z-]*(=[\w.,:@%/=+\[\]&|*-]+)?", re.ASCII)
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")
_INDICES = re.compile(r"(\d+(-\d+(:\d+)?)?,)*\d+(-\d+(:\d+)?)?(%\d+)?")
# The merge is one task on one CPU, which waits for the shards and handles no signal.
_NOT_FOR_THE_MERGE = (
    *("array", "nodes", "ntasks", "ntasks-per-node", "cpus-per-task", "mincpus", "exclusive"),
    *("dependency", "signal"),
)


def checked_options(options: Sequence[str], shards: int | None) -> list[str]:
    """Each as NAME or NAME=VALUE, without leading dashes."""
    options = [option.removeprefix("--") for option in options]
    if odd := next((option for option in options if not _OPTION.fullmatch(option)), None):
        raise HjdistError(f"{odd!r} is not a plain Slurm option. Write NAME=VALUE without spaces or quotes.")
    if (indices := _value(options, "array")) is not None:
        _check_array(indices, shards)
    _, at, lead = (_value(options, "signal") or "").partition("@")
    warning = int(lead) if at and lead.isdecimal() else WARNING_SECONDS
    least = (warning + _EARLY_SECONDS) // 60 + 1
    for name in ("time", "time-min"):
        if (limit := _value(options, name)) is not None and _minutes(limit) < least:
            raise HjdistError(
                f"the time limit {limit} leaves no time to work: the job is told to stop {warning} to "
                f"{warning + _EARLY_SECONDS} s before it. Give at least {least} minutes, and better an hour."
            )
    return options


def with_needs(options: Sequence[str], cpus: int | None, needs: Needs) -> list[str]:
    """The options of a job whose tasks need this much. `cpus` is what the user asks for on each node."""
    added = [f"cpus-per-task={cpus}"] if cpus else []
    if cpus and cpus < needs.cpus:
        raise HjdistError(f"--cpus {cpus} is less than the campaign's 'cpus_per_task' of {needs.cpus}. Raise it.")
    if needs.cpus > 1 and not asks_for_cpus([*added, *options]):
        added.append(f"mincpus={needs.cpus}")
    if needs.memory and _value(options, "mem") is None and _value(options, "mem-per-cpu") is None:
        for_each_cpu = max(needs.memory / needs.cpus, WORKER_BYTES) + DRIVER_BYTES / (cpus or needs.cpus)
        added.append(f"mem-per-cpu={math.ceil(for_each_cpu / 2**20)}M")
    return [*added, *options]


def asks_for_cpus(options: Sequence[str]) -> bool:
    return _value(options, "cpus-per-task") is not None


def merge_options(options: Sequence[str]) -> list[str]:
    return [option for option in options if not any(_is(option, name) for name in _NOT_FOR_THE_MERGE)]


def _is(option: str, name: str) -> bool:
    """Whether the option has this name. Slurm takes a name's beginning for it, unless that is a name itself."""
    given = option.partition("=")[0]
    return given == name or (len(given) > 2 and name.startswith(given) and given not in ("time", "mem"))


def _value(options: Sequence[str], name: str) -> str | None:
    """The value of an option. As in Slurm, the last one wins."""
    return next((option.partition("=")[2] for option in reversed(options) if _is(option, name)), None)


def _check_array(indices: str, shards: int | None) -> None:
    if shards is None:
        raise HjdistError("--sbatch array=... would start the whole sweep several times. Add --array N for N shards.")
    if not _INDICES.fullmatch(indices) or max(map(int, re.findall(r"(?<![:%\d])\d+", indices))) >= shards:
        raise HjdistError(
            f"--sbatch array={indices} must name shards from 0 to {shards - 1}, as in array=0-{shards - 1}%2."
        )


def _minutes(limit: str) -> float:
    """Read a time limit as M, M:S, H:M:S, D-H, D-H:M or D-H:M:S, rounded up to minutes. Zero is no limit."""
    if limit.lower() in ("infinite", "unlimited", "-1"):
        return math.inf
    if not (found := _TIME.fullmatch(limit)):
        raise HjdistError(f"{limit!r} is not a time limit. Write minutes, H:MM:SS or D-H:MM:SS, as in 2:00:00.")
    days, first, second, third = (int(part or 0) for part in found.groups())
    hours, minutes, seconds = (first, second, third) if found[1] or found[4] else (0, first, second)
    return (days * 24 + hours) * 60 + minutes + math.ceil(seconds / 60) or math.inf
