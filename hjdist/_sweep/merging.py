"""Joining shards, or other runs of the same experiment, into one run."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from hjdist._atomic import copy_file
from hjdist._campaign.load import load_campaign
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._errors import HjdistError
from hjdist._sweep import spans
from hjdist._sweep.driver import summarise
from hjdist._sweep.inputs import Inputs, read_inputs
from hjdist._sweep.parts import Parts, read_group, units_in
from hjdist._sweep.plan import plan
from hjdist._sweep.record import is_run, read_record
from hjdist._sweep.store import SHARDS, Notify, Store, locked, refuse_unlike

_FLUSH_ROWS = 500_000


def shards_in(folder: Path) -> list[Path]:
    return sorted(filter(is_run, (folder / SHARDS).glob("*")))


def newest_run(folders: Sequence[Path]) -> Path:
    return max(folders, key=lambda folder: (folder / CAMPAIGN_FILE).stat().st_mtime_ns)


def merge_sources(folder: Path, others: Sequence[Path]) -> list[Path]:
    sources = shards_in(folder)
    for other in others:
        if not (found := shards_in(other) + [other] * is_run(other)):
            raise HjdistError(f"{other} holds no run and no shards. Name the folder that was given as --out.")
        sources += found
    if not sources and not is_run(folder):
        raise HjdistError(f"{folder} holds no shards. Make them with `hjdist run CAMPAIGN --out {folder} --shard I/N`.")
    return [source for source in dict.fromkeys(path.resolve() for path in sources) if source != folder.resolve()]


def merge(store: Store, sources: Sequence[Path], notify: Notify) -> None:
    """Take in each trial that the store lacks, for the campaign that was started last. Its own shards then go."""
    inputs = read_inputs(load_campaign(newest_run(sources) if sources else store.folder), check_solver=False)
    versions = {entry.label: entry.version for entry in inputs.entries}
    with ExitStack() as locks:
        records = {}
        for source in sources:
            locks.enter_context(locked(source))
            records[source], stored = read_record(source)
            refuse_unlike(source, records[source], stored, inputs.campaign, versions, inputs.channels_digest)
        store.admit(inputs)
        for source, record in records.items():
            known = record.scheme_versions | store.record.scheme_versions
            outdated = {label for label, version in record.scheme_versions.items() if known[label] != version}
            store.record.scheme_versions = known
            _take(Parts(source / "trials"), store, outdated, notify)
            for file in Parts(source / "cells").files():
                copy_file(file, store.cells.folder / file.name)  # part names are unique, so none is taken twice
        _require_complete(store, inputs, {record.shard[1] for record in records.values() if record.shard})
        summarise(store, inputs.campaign)
        for shard in shards_in(store.folder):
            if shard.resolve() in records:
                shutil.rmtree(shard)


def _take(source: Parts, store: Store, outdated: set[str], notify: Notify) -> None:
    for file in source.damaged:
        notify(f"{file} is damaged, and is left out.")
    for key, groups in source.groups.items():
        if key[1] in outdated:
            continue
        covered = store.trials.covered(key)
        for group in groups:
            table = read_group(group)
            store.trials.add(key, group.layout, table.filter(~spans.contains(covered, units_in(table, group.layout))))
            covered = spans.union(covered + group.spans)
            if store.trials.waiting_rows > _FLUSH_ROWS:
                store.flush()
    store.flush()


def _require_complete(store: Store, inputs: Inputs, shard_counts: set[int]) -> None:
    if not (lacking := sum(job.trials for job in plan(inputs, store.trials.covered))):
        return
    shards = [f"{i}/{n}" for n in sorted(shard_counts) for i in range(n) if plan(inputs, store.trials.covered, (i, n))]
    which = f", from the shards {', '.join(shards[:20])}" if shards else ""
    raise HjdistError(
        f"{lacking:,} trials are still missing{which}. The others are merged. "
        f"Run those shards and merge again, or finish here with `hjdist run {store.folder}`."
    )
