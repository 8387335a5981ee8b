"""Checking a run: every trial is there once and readable, the curves follow from them, and a sample comes out again."""

from pathlib import Path

import numpy as np

from hjdist._base.errors import HjdistError, command_line
from hjdist._sweep.results.aggregate import series, trial_values
from hjdist._sweep.results.replay import stored_inputs, trial_task
from hjdist._sweep.results.run import Results
from hjdist._sweep.store.parts import DamagedPart, Parts, describe_key, point_key, read_group
from hjdist._sweep.store.record import read_record, stored_trials
from hjdist._sweep.store.rows import QUANTITIES
from hjdist._sweep.store.shards import shards_in
from hjdist._sweep.store.store import Notify, Store, locked

TOLERANCE = 1e-4  # bit/s/Hz; another processor may round differently, and so end a search elsewhere


def repair(folder: Path, notify: Notify) -> None:
    """Set aside replaced rows, and every damaged part, so that resuming the run computes its rows again."""
    read_record(folder)
    with locked(folder):
        store = Store(folder, notify)
        for file in _damaged_files(store.trials, store.cells):
            store.set_aside(file)
        store.tidy()


def _damaged_files(*tables: Parts) -> list[Path]:
    damaged = [file for parts in tables for file in parts.damaged]
    for group in (group for parts in tables for groups in parts.groups.values() for group in groups):
        try:
            read_group(group)  # this checks every page's checksum
        except DamagedPart:
            damaged.append(group.file)
    return list(dict.fromkeys(damaged))


def verify(folder: Path, sample_size: int) -> tuple[list[str], str]:
    """The problems found, and a closing line."""
    inputs, trials = stored_inputs(folder), stored_trials(folder, read_record(folder)[0])
    campaign = inputs.campaign
    problems = [str(DamagedPart(file)) for file in _damaged_files(trials, Parts(folder / "cells"))]
    if trials.replaced():
        problems.append(f"trials/ holds repeated or outdated rows. Run `{command_line('verify', folder, '--repair')}`.")
    if shards_in(folder):
        problems.append(f"it has shards that are not merged. Run `{command_line('merge', folder)}`.")
    try:
        curves = Results(folder).curves.to_pylist()
    except HjdistError as error:
        problems.append(str(error))
        curves = []
    means = {
        (point_key({name: row[name] for name in campaign.sweep}), row["scheme"], row["quantity"]): row["mean"]
        for row in curves
    }

    everything = list(series(campaign))
    random = np.random.default_rng(0)
    shares = np.bincount(np.resize(random.permutation(len(everything)), sample_size), minlength=len(everything))
    total = recomputed = 0
    largest = 0.0
    for (point, label, layout), share in zip(everything, shares, strict=True):
        key = point_key(point), label
        try:
            stored = np.stack([trial_values(trials, key, layout, campaign.draws, name) for name in QUANTITIES], -1)
        except HjdistError as error:
            problems.append(str(error))
            continue
        total += stored[..., 0].size
        solved = np.argwhere(~np.isnan(stored[..., 1]))
        for name, values in zip(QUANTITIES, stored[tuple(solved.T)].T, strict=True):
            if (mean := means.get((*key, name))) is not None and not abs(mean - values.mean()) <= 1e-9:
                problems.append(f"the mean {name} of {describe_key(key)} in curves.parquet is not that of the trials.")
        for draw, sample in random.choice(solved, min(share, len(solved)), replace=False).tolist():
            table = trial_task(inputs, point, label, draw, sample).run()[label]
            again = np.array([table[name].to_numpy()[sample if layout.samples > 1 else 0] for name in QUANTITIES])
            neither = np.isnan(again) & np.isnan(stored[draw, sample])
            difference = float(abs(again - stored[draw, sample])[~neither].max())
            recomputed, largest = recomputed + 1, max(largest, difference)
            if not difference <= TOLERANCE:
                problems.append(f"{describe_key(key)}, draw {draw}, error sample {sample} differs by {difference:.2g}.")
    problems = list(dict.fromkeys(problems))
    verdict = "NOT ok" if problems else "ok"
    return problems, f"{verdict}: {total:,} trials complete; {recomputed} recomputed, within {largest:.1g} bit/s/Hz."
