"""A run's shards, which are small runs of their own inside its folder until they are merged."""

from collections.abc import Sequence
from pathlib import Path

from hjdist._base.errors import HjdistError
from hjdist._base.experiment import FindExperiment
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.store.earlier_formats import demands_of, stamper
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.part_format import SUPERSEDED
from hjdist._sweep.store.parts import Parts
from hjdist._sweep.store.record import SHARDS, Record, is_run, read_record
from hjdist._sweep.store.selection import Selection

Shard = tuple[int, int]  # I of N, counted from 0


def shard_folder(folder: Path, shard: Shard) -> Path:
    return folder / SHARDS / f"{shard[0]}-of-{shard[1]}"


def shards_in(folder: Path) -> list[Path]:
    return sorted(filter(is_run, (folder / SHARDS).glob("*")))


def whole_run(folder: Path) -> Path:
    """The run that a shard's folder belongs to, or the folder itself."""
    inside = folder.resolve().parent.name == SHARDS and is_run(folder) and read_record(folder).shard
    return folder.resolve().parents[1] if inside else folder


def run_and_shards(folder: Path) -> list[Path]:
    """The run and its shards, as far as they exist."""
    return [folder, *shards_in(folder)] if is_run(folder) else shards_in(folder)


def latest(folders: Sequence[Path]) -> Path:
    """The one whose campaign was asked for last."""
    return max(folders, key=lambda folder: read_record(folder).started)


def stored_parts(folder: Path, members: Sequence[Path], find: FindExperiment, table: str = "trials") -> Parts:
    """All that these runs and shards hold of one table, current or not."""
    parts = Parts(folder / table)
    for member in members:
        stamp = stamper(member, table, find) if is_run(member) else None
        parts.read_footers(member / table, stamp)
        # Formats 1 and 2 kept no record of the settings of superseded rows.
        parts.read_footers(member / SUPERSEDED / table)
    return parts


def recorded_trials(folder: Path, campaign: Campaign, record: Record) -> Parts:
    """The trials of a stored campaign in a run and its shards, for reading. No code of the user's is run."""
    selection = Selection(campaign, demands_of(record), record.required)
    return stored_parts(folder, run_and_shards(folder), campaign.find).select(selection)


def usable_trials(folder: Path, inputs: Inputs) -> Parts:
    """The trials in a run and its shards that these inputs need not compute again."""
    parts = stored_parts(folder, run_and_shards(folder), inputs.campaign.find)
    inputs.recall_trials(parts.all_groups())
    return parts.select(inputs.trials())


def check_shardable(campaign: Campaign) -> None:
    if campaign.target:
        raise HjdistError(f"'{campaign.target}' needs all draws in one place, so it cannot be sharded. Set 'draws'.")
