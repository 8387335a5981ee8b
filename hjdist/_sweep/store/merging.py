"""Taking the trials of shards, or of other runs of the same experiment, into one run."""

import filecmp
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from hjdist._base.atomic import copy_file
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.locks import locked
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.parts import part_files
from hjdist._sweep.store.record import read_record, write_record
from hjdist._sweep.store.shards import family
from hjdist._sweep.store.store import Store, is_alike


def other_sources(folder: Path, others: Sequence[Path]) -> list[Path]:
    """The runs and shards in `others`."""
    if empty := next((other for other in others if not family(other)), None):
        raise HjdistError(f"{empty} holds no run and no shards. Name the folder that was given as --out.")
    if not others and not family(folder):
        how = command_line("run", "CAMPAIGN", "--out", folder, "--shard", "I/N")
        raise HjdistError(f"{folder} holds no shards. Make them with `{how}`.")
    sources = {member.resolve() for other in others for member in family(other)}
    return sorted(sources - {member.resolve() for member in family(folder)})


def absorb(store: Store, inputs: Inputs, shards: Sequence[Path], others: Sequence[Path] = ()) -> None:
    """Admit the campaign, and take in every part of these folders. The `shards` are then deleted."""
    with ExitStack() as locks:
        for source in (*shards, *others):
            locks.enter_context(locked(source))
        sources = [source for source in (*shards, *others) if is_alike(source, inputs)]
        store.admit(inputs)
        if not shards and not others:
            return
        store.record.summary = None
        for source in sources:
            theirs = read_record(source).scheme_versions
            ours = store.record.scheme_versions = theirs | store.record.scheme_versions
            for label in (label for label in theirs if theirs[label] != ours[label]):
                store.notify(f"{source} has {label} with other code or settings, so those trials go to superseded/.")
        write_record(store.folder, store.record)
        for source in sources:
            for table in ("trials", "cells"):
                for file in part_files(source / table):
                    _take_part(file, store.folder / table)
        store.read_footers()
        store.tidy()
        for shard in shards:
            _take_set_aside(shard, store.folder)
            shutil.rmtree(shard)


def _take_set_aside(shard: Path, folder: Path) -> None:
    for place in ("superseded/trials", "superseded/cells", "damaged"):
        for file in part_files(shard / place):
            _take_part(file, folder / place)


def _take_part(file: Path, folder: Path) -> None:
    """Format 1 changed parts in place, so a copied run can hold other rows under the same name."""
    target = folder / file.name
    if target.exists():
        if filecmp.cmp(file, target, shallow=False):
            return
        target = target.with_stem(f"{target.stem}-{os.urandom(3).hex()}")
    copy_file(file, target)
