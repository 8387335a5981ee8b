"""Checking a run: every trial is there once and readable, the curves follow from them, and a sample comes out again."""

from pathlib import Path

import numpy as np

from hjdist._errors import HjdistError
from hjdist._sweep.aggregate import series, trial_values
from hjdist._sweep.parts import DamagedPart, Parts, point_key
from hjdist._sweep.replay import stored_inputs, trial_task
from hjdist._sweep.results import Run
from hjdist._sweep.tables import QUANTITIES

TOLERANCE = 1e-4  # bit/s/Hz; another processor may round differently, and so end a search elsewhere


def verify(folder: Path, sample_size: int) -> tuple[list[str], str]:
    """The problems found, and a closing line."""
    inputs, trials, cells = stored_inputs(folder), Parts(folder / "trials"), Parts(folder / "cells")
    campaign = inputs.campaign
    problems = [str(DamagedPart(file)) for file in trials.damaged + cells.damaged]
    for parts in (trials, cells):
        for key in parts.groups:
            try:
                sum(map(len, parts.read(key)))  # reading checks every page's checksum
            except DamagedPart as damage:
                problems.append(str(damage))
    try:
        curves = Run(folder).curves.to_pylist()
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
                problems.append(f"the mean {name} of {label} at {key[0]} in curves.parquet is not that of the trials.")
        for draw, sample in random.choice(solved, min(share, len(solved)), replace=False).tolist():
            table = trial_task(inputs, point, label, draw, sample).run()[label]
            again = np.array([table[name].to_numpy()[sample if layout.samples > 1 else 0] for name in QUANTITIES])
            neither = np.isnan(again) & np.isnan(stored[draw, sample])
            difference = float(abs(again - stored[draw, sample])[~neither].max())
            recomputed, largest = recomputed + 1, max(largest, difference)
            if not difference <= TOLERANCE:
                problems.append(f"{label} at {key[0]}, draw {draw}, error sample {sample} differs by {difference:.2g}.")
    problems = list(dict.fromkeys(problems))
    verdict = f"{len(problems)} problems" if problems else "ok"
    return problems, f"{verdict}: {total:,} trials complete; {recomputed} recomputed, within {largest:.1g} bit/s/Hz."
