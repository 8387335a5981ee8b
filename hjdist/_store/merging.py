"""Taking the trials of shards, or of other runs of the same experiment, into one run."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hjdist._store.folder import read_manifest, run_and_shards, shards_in, stored_parts
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import deciding_settings, is_run, setting_changes, stored_deciding
from hjdist._store.ownership import DAMAGED, delete_files, delete_shard
from hjdist._store.part_format import SUPERSEDED, TABLES, part_files, read_group, write_parts
from hjdist._store.parts import Parts
from hjdist._store.selection import model_name
from hjdist._store.store import Store
from hjdist._store.supersede import new_group
from hjdist._util.errors import HjdistError, command_line, counted
from hjdist._util.files import copy_file
from hjdist._util.locks import LOCK_FILE, is_locked, locked


def other_sources(folder: Path, others: Sequence[Path]) -> list[Path]:
    """The runs and shards in `others`."""
    if empty := next((other for other in others if not run_and_shards(other)), None):
        raise HjdistError(f"{empty} holds no run and no shards. Name the folder that was given as --out.")
    if not others and not run_and_shards(folder):
        how = command_line("run", "CAMPAIGN", "--out", folder, "--shard", "I/N")
        raise HjdistError(f"{folder} holds no shards. Make them with `{how}`.")
    sources = {member.resolve() for other in others for member in run_and_shards(other)}
    return sorted(sources - {member.resolve() for member in run_and_shards(folder)})


@contextmanager
def merging(store: Store, inputs: Inputs, others: Sequence[Path] = ()) -> Iterator[None]:
    """Take in every part of the run's shards and of the `others`. The block admits the campaign; then the shards go."""
    shards = shards_in(store.folder)
    find = inputs.campaign.find
    sources = [*shards, *others]
    with ExitStack() as locks:
        for source in sources:
            locks.enter_context(locked(source))
        trials = stored_parts(store.folder, sources, find)
        cells = stored_parts(store.folder, sources, find, "cells")
        designs = stored_parts(store.folder, sources, find, "designs")
        inputs.recall_trials(trials.all_groups())
        inputs.recall_cells(cells.all_groups())
        trials.select(inputs.trials())
        for other in others:
            _refuse_another_experiment(other, inputs, trials)
        store.read_footers(find)
        _take_parts(designs, store.designs)
        _take_parts(trials, store.trials)
        _take_parts(cells, store.cells)
        if sources:
            store.manifest.summary = None
        yield
        for source in sources:
            _tell_of_other_code(source, trials, store)
        for shard in shards:
            if shard.is_symlink():
                store.notify(f"{shard} is merged. It is a symbolic link, so remove it yourself.")
                continue
            taken = {file for parts in (trials, cells, designs) for file in parts.footers}
            _delete(shard, taken, [file for parts in (trials, cells, designs) for file in parts.damaged], store.folder)
    for shard in shards:  # only now, since Windows deletes no file that is open
        if not is_run(shard) and not is_locked(shard):
            delete_files([shard / LOCK_FILE], shard.parent)


def _refuse_another_experiment(folder: Path, inputs: Inputs, trials: Parts) -> None:
    """Refuse a run that would add nothing, because its model or settings differ."""
    manifest = read_manifest(folder)
    campaign = inputs.campaign
    digests = {trials.selection.settings_digest(key) for key, _ in trials.selection.wanted()}
    groups = trials.all_groups(folder / "trials")
    if not any(group.succeeded for group in groups) or any(group.settings in digests for group in groups):
        return
    if manifest.model != model_name(campaign):
        found = [f"the model was {manifest.model or 'built in'}, and is now {campaign.experiment.name}"]
    else:
        found = setting_changes(stored_deciding(folder, manifest, campaign.experiment), deciding_settings(campaign))
    if found:
        raise HjdistError(f"{folder} holds results that cannot be mixed with these: {'; '.join(found)}. Leave it out.")


def _take_parts(theirs: Parts, ours: Parts) -> None:
    """Copy their parts into our `superseded/`, from where the campaign picks its own."""
    for file, footer in theirs.footers.items():
        if not footer.has_fingerprints:
            ours.index(write_parts(ours.superseded, [new_group(group, read_group(group)) for group in footer.groups]))
        elif not any(folder / file.name in ours.footers for folder in (ours.folder, ours.superseded)):
            copy_file(file, ours.superseded / file.name)
            ours.index([ours.superseded / file.name])


def _tell_of_other_code(source: Path, trials: Parts, store: Store) -> None:
    selection = store.trials.selection
    groups = [group for group in trials.all_groups(source / "trials") if group.key[1] in selection.fingerprints]
    if refused := [group for group in groups if not selection.accepts(group)]:
        labels = ", ".join(dict.fromkeys(group.key[1] for group in refused))
        count = counted(sum(group.rows for group in refused), "trial")
        store.notify(
            f"{source} has {count} of {labels} with other code or settings, so those trials go to superseded/."
        )


def _delete(shard: Path, taken: set[Path], damaged: Sequence[Path], folder: Path) -> None:
    """Delete a merged shard, unless it has gained a part since, which shows a writer that no lock has told of."""
    for file in [*part_files(shard / DAMAGED), *(file for file in damaged if file.is_relative_to(shard))]:
        copy_file(file, folder / DAMAGED / f"{file.stem}-{os.urandom(3).hex()}.parquet")
    files = {file for place in (shard, shard / SUPERSEDED) for table in TABLES for file in part_files(place / table)}
    if files <= taken | set(damaged):
        delete_shard(shard)
