"""Rebuilding a lost or damaged `run.json` from the campaign, the copies of the user's files and the parts beside it."""

import json
import os
import re
from pathlib import Path

from hjdist._api.opening import find_experiment
from hjdist._campaign.load import read_campaign
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._engine.plan import plan
from hjdist._results.summary import growing_draws, summarise
from hjdist._store import migrations
from hjdist._store.inputs import Inputs, read_inputs
from hjdist._store.manifest import MANIFEST_FILE, SHARDS
from hjdist._store.ownership import DAMAGED, own_parts, was_a_run
from hjdist._store.store import Notify, Store
from hjdist._util.errors import HjdistError
from hjdist._util.locks import locked

_UNKNOWN_VERSIONS = {"hjdist": f"unknown, since {MANIFEST_FILE} was rebuilt"}


def rebuild_manifest(folder: Path, notify: Notify) -> None:
    """Give a run its manifest again, if that is lost or damaged. No trial is computed."""
    file = folder / MANIFEST_FILE
    if _is_whole(file) or not own_parts(folder):
        return
    if not was_a_run(folder):
        raise HjdistError(
            f"{folder} has lost its {CAMPAIGN_FILE} too. Run your campaign file with this --out, which uses its trials."
        )
    inputs = read_inputs(read_campaign(folder, (), find_experiment), solves_here=False)
    with locked(folder):
        if file.exists():
            (folder / DAMAGED).mkdir(exist_ok=True)
            file.rename(folder / DAMAGED / f"run-{os.urandom(3).hex()}.json")
        migrations.restore_former_manifest(folder, inputs.campaign, inputs.sampler)
        store = Store(folder, notify)
        store.manifest.versions = _UNKNOWN_VERSIONS
        shard = _shard_of(folder.resolve())
        _reject_again(store, inputs)
        store.admit(inputs, shard)
        notify(f"Rebuilt {file}. Which software computed the trials is no longer known.")
        for wanted in growing_draws(inputs, store, notify):
            if shard or plan(wanted, store.trials.covered):
                return
        summarise(store, wanted.campaign)


def _reject_again(store: Store, inputs: Inputs) -> None:
    """Only the manifest said what `--recompute` had set aside: sessions that would count, and are all superseded."""
    store.recall(inputs)
    for parts in (store.trials, store.cells):
        current = {(group.key[1], group.session) for group in parts.all_groups(parts.folder)}
        aside = {(group.key[1], group.session) for group in parts.all_groups() if parts.selection.accepts(group)}
        for name, session in aside - current:
            inputs.reject({name: [session]})


def _is_whole(file: Path) -> bool:
    try:
        return "format_version" in json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return False
    except OSError:  # it may be whole, and whoever reads it next says why they cannot
        return True


def _shard_of(folder: Path) -> tuple[int, int] | None:
    found = re.fullmatch(r"(\d+)-of-(\d+)", folder.name)
    return (int(found[1]), int(found[2])) if found and folder.parent.name == SHARDS else None
