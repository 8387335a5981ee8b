"""Joining shards, or other runs of the same experiment, into one run."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from hjdist._base.atomic import copy_file
from hjdist._base.errors import HjdistError, command_line
from hjdist._sweep.campaign.load import load_campaign
from hjdist._sweep.engine.plan import plan
from hjdist._sweep.results.summary import settle_draws, summarise
from hjdist._sweep.store.inputs import Inputs, read_inputs
from hjdist._sweep.store.parts import part_files
from hjdist._sweep.store.record import read_record, write_record
from hjdist._sweep.store.shards import family, latest, shards_in
from hjdist._sweep.store.store import Notify, Store, locked, refuse_unlike


def other_sources(folder: Path, others: Sequence[Path]) -> list[Path]:
    """The runs and shards in `others`."""
    if empty := next((other for other in others if not family(other)), None):
        raise HjdistError(f"{empty} holds no run and no shards. Name the folder that was given as --out.")
    if not others and not family(folder):
        how = command_line("run", "CAMPAIGN", "--out", folder, "--shard", "I/N")
        raise HjdistError(f"{folder} holds no shards. Make them with `{how}`.")
    sources = {member.resolve() for other in others for member in family(other)}
    return sorted(sources - {member.resolve() for member in family(folder)})


def merge(store: Store, others: Sequence[Path], notify: Notify) -> None:
    """Finish the campaign that was last asked of this folder, or else of the others, from the trials they all hold."""
    shards = shards_in(store.folder)
    inputs = read_inputs(load_campaign(latest(family(store.folder) or others)), check_solver=False)
    counts = {shard[1] for source in (*shards, *others) if (shard := read_record(source)[0].shard)}
    absorb(store, inputs, shards, others)
    summarise(store, settle_draws(inputs, store, lambda wanted: _require_complete(store, wanted, counts), notify))


def absorb(store: Store, inputs: Inputs, shards: Sequence[Path], others: Sequence[Path] = ()) -> None:
    """Admit the campaign, and take in every part of these folders. The `shards` are then deleted."""
    with ExitStack() as locks:
        for source in (*shards, *others):
            locks.enter_context(locked(source))
            refuse_unlike(source, inputs)
        store.admit(inputs)
        if not shards and not others:
            return
        store.record.summary = None
        for source in (*shards, *others):
            store.record.scheme_versions = read_record(source)[0].scheme_versions | store.record.scheme_versions
        write_record(store.folder, store.record)
        for source in (*shards, *others):
            for table in ("trials", "cells"):
                for file in part_files(source / table):
                    copy_file(file, store.folder / table / file.name)  # part names are unique
        store.read_footers()
        store.tidy()
        for shard in shards:
            shutil.rmtree(shard)


def _require_complete(store: Store, inputs: Inputs, shard_counts: set[int]) -> None:
    if not (lacking := sum(job.trials for job in plan(inputs, store.trials.covered))):
        return
    shards = [f"{i}/{n}" for n in sorted(shard_counts) for i in range(n) if plan(inputs, store.trials.covered, (i, n))]
    which = f", from the shards {', '.join(shards[:20])}" if shards else ""
    raise HjdistError(
        f"{lacking:,} trials are still missing{which}. The others are merged. "
        f"Run those shards and merge again, or finish here with `{command_line('run', store.folder)}`."
    )
