"""Computing one trial of a run in this process, with the user's files as they are now or as the run has kept them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.columns import column_of
from hjdist._campaign.experiment import OK, FindExperiment, Point
from hjdist._campaign.load import read_campaign
from hjdist._campaign.sources import PICKLED, function_label, names_function
from hjdist._provenance.snapshot import is_kept, read_snapshot
from hjdist._results.recomputing import STATUS, Row, differences, stored_sample
from hjdist._results.run import current_campaign
from hjdist._store.folder import read_manifest, recorded_trials
from hjdist._store.inputs import Inputs, read_inputs
from hjdist._store.manifest import stored_campaign
from hjdist._store.selection import series_key
from hjdist._util.errors import HjdistError, suggestion
from hjdist._util.files import is_file


def stored_inputs(folder: Path, find: FindExperiment, changes: Sequence[str | Mapping[str, Any]] = ()) -> Inputs:
    """A run's campaign, with the copies of its files that the folder keeps."""
    current = current_campaign(folder, read_manifest(folder), find)
    return read_inputs(replace(read_campaign(folder, changes, find), formulas=None)).with_draws_of(current)


def current_inputs(folder: Path, find: FindExperiment, words: Sequence[str]) -> tuple[Inputs, list[str]]:
    """A run's campaign with the user's own files. Also returns the functions of which there is only the run's copy."""
    folder = folder.absolute()
    campaign = stored_campaign(folder, read_manifest(folder), find)
    workings = [Path.cwd()]
    only_stored = []

    def current(entry: str) -> str:
        if not names_function(entry) and not entry.endswith(".py"):
            return str(folder / entry) if is_file(folder / entry) else entry
        copy = (folder / entry).parent
        name = Path(entry).name
        kept = read_snapshot(copy) if is_kept(copy) and not name.endswith(PICKLED) else None
        if kept is None or not is_file(kept.home / re.sub(r":\w+$", "", name)):
            only_stored.append(function_label(entry))
            return str(folder / entry)
        workings.extend(filter(Path.is_dir, [kept.working]))
        return str(kept.home / name)

    settings = campaign.settings()
    entries = {name: settings[name] for name in ("model", *campaign.experiment.code_settings) if settings[name]}
    changes = {
        name: current(each) if isinstance(each, str) else list(map(current, each)) for name, each in entries.items()
    }
    with chdir(workings[-1]):
        return stored_inputs(folder, find, [changes | {"data_files": []}, *words]), only_stored


def split_settings(folder: Path, find: FindExperiment, words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split `--set` words into those that choose a point of the run's sweep, and those that change its campaign."""
    campaign = stored_campaign(folder, read_manifest(folder), find)
    keys = {word: word.partition("=")[0].strip().removeprefix("sweep.") for word in words}
    swept = [
        word
        for word, key in keys.items()
        if campaign.table.knows(key) and campaign.table.name_of(key, ()) in campaign.sweep
    ]
    return swept, [word for word in words if word not in swept]


def chosen_trial(campaign: Campaign, point: Point, label: str, draw: int, error_sample: int = 0) -> tuple[Point, str]:
    """Check what the user has named. Returns the whole point, and the whole label."""
    labels = list(campaign.outlines)
    if label not in labels and len(named := [each for each in labels if each.rpartition(":")[2] == label]) == 1:
        (label,) = named
    if label not in labels:
        raise HjdistError(f"this run has no scheme '{label}'. {suggestion(label, labels, f'It has {labels}.')}")
    scheme = campaign.outlines[label]
    evident = {name: values[0] for name, values in campaign.sweep.items() if len(values) == 1 or name in scheme.ignores}
    point = evident | dict(point)
    for name, values in campaign.sweep.items():
        if name not in point:
            raise HjdistError(
                f"'{name}' is swept over {list(values)}. "
                f"Choose one, as in --set {name}={values[0]}, or {name}={values[0]!r} in Python."
            )
    numbering = scheme.numbering
    for option, index, count in (
        ("draw", draw, campaign.draws_at(point)),
        ("error sample", error_sample, numbering.trials_per_draw),
    ):
        if not 0 <= index < count:
            raise HjdistError(f"the {option} must be from 0 to {count - 1} for '{label}', not {index}.")
    return point, label


def agreement(folder: Path, inputs: Inputs, point: Point, label: str, trial: tuple[int, int], arrays: Row) -> str:
    """A sentence on whether the stored `trial`, a draw and an error sample, has the values that a replay has saved."""
    trials = recorded_trials(folder, inputs.campaign, read_manifest(folder))
    if (sample := stored_sample(inputs, trials, series_key(point, inputs.campaign.outlines[label]), *trial)) is None:
        return "The run holds no such trial."
    names = {*map(column_of, sample.filled), STATUS} & arrays.keys()
    again = {name: np.asarray(arrays[name])[0].tolist() for name in names}
    if again[STATUS] != OK or sample.row[STATUS] != OK:
        stored = "succeeded" if sample.row[STATUS] == OK else f"failed ({sample.row[STATUS]}: {sample.row['detail']})"
        return f"The stored trial {stored}."
    found = differences(sample, {**sample.row, **again})
    values = [f"{each.name} = {sample.row.get(each.name)}" for each in found]
    return f"The stored trial differs: it has {', '.join(values)}." if found else "The stored trial agrees."
