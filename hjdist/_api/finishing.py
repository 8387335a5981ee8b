"""Finishing a run whose trials were computed elsewhere: in shards, in other runs, or on a cluster."""

from collections.abc import Collection, Sequence
from pathlib import Path

from hjdist._campaign.experiment import FindExperiment
from hjdist._campaign.load import read_campaign
from hjdist._engine.plan import plan
from hjdist._results.summary import growing_draws, summarise
from hjdist._store.folder import inputs_for, latest, read_manifest, run_and_shards, shards_in
from hjdist._store.inputs import Inputs
from hjdist._store.merging import absorb
from hjdist._store.store import Notify, Store
from hjdist._util.errors import HjdistError, command_line


def merge(store: Store, others: Sequence[Path], notify: Notify, find: FindExperiment) -> None:
    """Finish the campaign that was last asked of this folder, or else of the others, from the trials they all hold."""
    shards = shards_in(store.folder)
    ours = run_and_shards(store.folder)
    source = latest(ours or others)
    inputs = inputs_for(read_campaign(source, (), find), [source, *ours, *others], solves_here=False)
    counts = {shard[1] for member in (*shards, *others) if (shard := read_manifest(member).shard)}
    absorb(store, inputs, shards, others)
    summarise_stored(store, inputs, notify, counts)


def summarise_stored(store: Store, inputs: Inputs, notify: Notify, shard_counts: Collection[int] = ()) -> None:
    """The summary tables of trials that were all computed elsewhere."""
    for wanted in growing_draws(inputs, store, notify):
        _require_complete(store, wanted, shard_counts)
    summarise(store, wanted.campaign)


def _require_complete(store: Store, inputs: Inputs, shard_counts: Collection[int]) -> None:
    if not (lacking := sum(job.trials for job in plan(inputs, store.trials.covered))):
        return
    shards = [f"{i}/{n}" for n in sorted(shard_counts) for i in range(n) if plan(inputs, store.trials.covered, (i, n))]
    which = f", from the shards {', '.join(shards[:20])}" if shards else ""
    raise HjdistError(
        f"{lacking:,} trials are still missing{which}. The others are merged. "
        f"Run those shards and merge again, or finish here with `{command_line('run', store.folder)}`."
    )
