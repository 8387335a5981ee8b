"""A run's shards, which are small runs of their own inside its folder until they are merged."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hjdist._base.errors import HjdistError
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.parts import Parts
from hjdist._sweep.store.record import SHARDS, is_run, read_record
from hjdist._sweep.store.store import Shard, is_alike


def shard_folder(folder: Path, shard: Shard) -> Path:
    return folder / SHARDS / f"{shard[0]}-of-{shard[1]}"


def shards_in(folder: Path) -> list[Path]:
    return sorted(filter(is_run, (folder / SHARDS).glob("*")))


def whole_run(folder: Path) -> Path:
    """The run that a shard's folder belongs to, or the folder itself."""
    inside = folder.resolve().parent.name == SHARDS and is_run(folder) and read_record(folder).shard
    return folder.resolve().parents[1] if inside else folder


def family(folder: Path) -> list[Path]:
    """The run and its shards, as far as they exist."""
    return [folder, *shards_in(folder)] if is_run(folder) else shards_in(folder)


def latest(folders: Sequence[Path]) -> Path:
    """The one whose campaign was asked for last."""
    return max(folders, key=lambda folder: read_record(folder).started)


def check_family(folder: Path, inputs: Inputs) -> None:
    """Refuse where the run or one of its shards holds results of another experiment."""
    for member in family(folder):
        is_alike(member, inputs)


def family_trials(folder: Path, versions: Mapping[str, str], required: Sequence[str]) -> Parts:
    """The trials of the run and of its shards together, for reading."""
    return Parts(folder / "trials", versions, required, also=[shard / "trials" for shard in shards_in(folder)])


def check_shardable(campaign: Campaign) -> None:
    if campaign.target_interval is not None:
        raise HjdistError("'target_interval' needs all draws in one place, so it cannot be sharded. Set 'draws'.")
