"""`run.json` and `campaign.yaml`: what a run's folder holds results of, and whether more may be added to them."""

import dataclasses
import json
import platform
import uuid
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

from hjdist._base.atomic import write_text
from hjdist._base.errors import HjdistError, command_line
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.dump import dump_campaign, read_resolved
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.store.parts import FORMAT_VERSION, Parts, check_format
from hjdist._version import build_id

RECORD_FILE = "run.json"
_LIBRARIES = ("numpy", "scipy", "numba", "clarabel", "scs", "cvxpy", "mosek", "ray", "pyarrow", "mlflow")
# These settings choose which trials there are or how they are shown. All others decide what a trial's numbers are.
_FREE_TO_CHANGE = {
    *("name", "schemes", "draws", "target_interval", "max_draws", "solve_timeout_s", "own_csi"),
    *("outage", "outage_rates", "figure", "channels", "channel_axes", "channel_names"),
}


@dataclass
class Record:
    format_version: int = FORMAT_VERSION
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    versions: dict[str, str] = field(default_factory=dict)  # of the software that last added trials
    scheme_versions: dict[str, str] = field(default_factory=dict)  # by label
    channels_digest: str | None = None
    channels_draws: int = 0  # in the channel file, to which more may be appended
    started: float = 0.0  # when the campaign was last asked for, in seconds since 1970
    shard: list[int] | None = None  # I and N
    summary: str | None = None  # a digest of the trials and settings that the curves were made from
    summary_draws: int | None = None  # the draws in them, which `target_interval` may have raised


def software_versions() -> dict[str, str]:
    versions = {"hjdist": build_id(), "python": platform.python_version()}
    return versions | {name: found.version for name in _LIBRARIES for found in metadata.distributions(name=name)}


def is_run(folder: Path) -> bool:
    return (folder / RECORD_FILE).is_file()


def read_record(folder: Path) -> tuple[Record, Campaign]:
    if not is_run(folder):
        hint = "Name a run's folder."
        if (folder / "shards").is_dir():
            hint = f"Join its shards first: {command_line('merge', folder)}"
        elif (folder / "job").is_dir():
            hint = "Its batch job has not started yet."
        raise HjdistError(f"{folder} is not a run: it has no {RECORD_FILE}. {hint}")
    try:
        stored = json.loads((folder / RECORD_FILE).read_bytes())
        check_format(stored["format_version"], folder / RECORD_FILE)
        return Record(**stored), read_resolved((folder / CAMPAIGN_FILE).read_text("utf-8"))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise HjdistError(
            f"cannot read {RECORD_FILE} and {CAMPAIGN_FILE} in {folder}: {error}. Restore them, or use a new folder."
        ) from error


def stored_trials(folder: Path, record: Record) -> Parts:
    return Parts(folder / "trials", record.scheme_versions)


def write_record(folder: Path, record: Record, campaign: Campaign | None = None) -> None:
    if campaign is not None:
        write_text(folder / CAMPAIGN_FILE, dump_campaign(campaign))
    write_text(folder / RECORD_FILE, json.dumps(dataclasses.asdict(record), indent=1) + "\n")


def differences(stored: Campaign, wanted: Campaign) -> list[str]:
    """The changes that would give a trial other numbers."""
    old, new = (campaign.settings() | dict.fromkeys(campaign.sweep, "swept") for campaign in (stored, wanted))
    return [
        f"{name} was {old[name]}, and is now {new[name]}"
        for name in old
        if name not in _FREE_TO_CHANGE and old[name] != new[name]
    ]
