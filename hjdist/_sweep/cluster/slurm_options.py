"""A user's #SBATCH options: checking them, and choosing those that suit the merge job."""

import math
import re
from collections.abc import Sequence

from hjdist._base.errors import HjdistError
from hjdist._sweep.cluster.machine import DRIVER_BYTES, WORKER_BYTES
from hjdist._sweep.cluster.needs import Needs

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
    """Slurm takes the beginning of a name for the name, unless that is a name itself."""
    given = option.partition("=")[0]
    return given == name or (len(given) > 2 and name.startswith(given) and given not in ("time", "mem"))


def _value(options: Sequence[str], name: str) -> str | None:
    """As in Slurm, the last one wins."""
    return next((option.partition("=")[2] for option in reversed(options) if _is(option, name)), None)


def _check_array(indices: str, shards: int | None) -> None:
    if shards is None:
        raise HjdistError("--sbatch array=... would start the whole sweep several times. Add --array N for N shards.")
    if not _INDICES.fullmatch(indices) or max(map(int, re.findall(r"(?<![:%\d])\d+", indices))) >= shards:
        raise HjdistError(
            f"--sbatch array={indices} must name shards from 0 to {shards - 1}, as in array=0-{shards - 1}%2."
        )


def _minutes(limit: str) -> float:
    """Slurm writes M, M:S, H:M:S, D-H, D-H:M or D-H:M:S, and rounds up to minutes. Zero is no limit."""
    if limit.lower() in ("infinite", "unlimited", "-1"):
        return math.inf
    if not (found := _TIME.fullmatch(limit)):
        raise HjdistError(f"{limit!r} is not a time limit. Write minutes, H:MM:SS or D-H:MM:SS, as in 2:00:00.")
    days, first, second, third = (int(part or 0) for part in found.groups())
    hours, minutes, seconds = (first, second, third) if found[1] or found[4] else (0, first, second)
    return (days * 24 + hours) * 60 + minutes + math.ceil(seconds / 60) or math.inf
