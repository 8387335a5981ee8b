"""Checking a run: every trial is there once and readable, the curves follow from them, and a sample comes out again."""

from pathlib import Path
from typing import Any

import numpy as np

from hjdist._base.errors import HjdistError, command_line
from hjdist._base.experiment import FindExperiment, Point
from hjdist._base.locks import locked
from hjdist._base.outline import FEASIBLE, SchemeOutline
from hjdist._sweep.results.aggregate import find_outline, stored_lists, trial_values
from hjdist._sweep.results.replay import stored_inputs, trial_task
from hjdist._sweep.results.run import Results
from hjdist._sweep.store.continuing import continued_versions
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.parts import DamagedPart, Parts, describe_key, point_key, read_group, series_key
from hjdist._sweep.store.record import read_record, stored_trials
from hjdist._sweep.store.rows import distance
from hjdist._sweep.store.shards import shards_in
from hjdist._sweep.store.store import Notify, Store

_RELATIVE_TOLERANCE = 1e-4  # of a series' largest value, for a metric that has no tolerance of its own
_ROUNDING = 1e-12  # of its largest mean in the run: a series that should be 0 holds nothing but rounding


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


def verify(folder: Path, sample_size: int, find: FindExperiment) -> tuple[list[str], str]:
    """The problems found, and the closing lines."""
    inputs, record = stored_inputs(folder, find), read_record(folder)
    trials, versions = stored_trials(folder, record), continued_versions(inputs, {folder: record})
    outdated = {label: old for label, old in record.scheme_versions.items() if versions.get(label, old) != old}
    checker = _Checker(inputs, trials)
    checker.problems += [str(DamagedPart(file)) for file in _damaged_files(trials, Parts(folder / "cells"))]
    if not checker.problems and trials.replaced():
        repair_command = command_line("verify", folder, "--repair")
        checker.problems.append(f"trials/ holds repeated or outdated rows. Run `{repair_command}`.")
    if shards_in(folder):
        checker.problems.append(f"it has shards that are not merged. Run `{command_line('merge', folder)}`.")
    try:
        checker.read_means(Results(folder, find))
    except HjdistError as error:
        checker.problems.append(str(error))

    series = list(inputs.campaign.stored_series())
    shares = np.bincount(np.resize(checker.random.permutation(len(series)), sample_size), minlength=len(series))
    for (point, scheme), share in zip(series, shares, strict=True):
        try:
            checker.check(point, scheme, 0 if scheme.label in outdated else share)
        except HjdistError as error:
            checker.problems.append(str(error))
    again = command_line("run", folder)
    notes = [
        f"{label} {inputs.sampler.change(label, old)}, so it was not recomputed. To renew it: {again}"
        for label, old in outdated.items()
    ]
    return list(dict.fromkeys(checker.problems)), "\n".join([checker.verdict(), *notes])


class _Checker:
    def __init__(self, inputs: Inputs, trials: Parts) -> None:
        self._inputs, self._trials, self._outline = inputs, trials, find_outline(trials, inputs.campaign)
        self.problems: list[str] = []
        self.random = np.random.default_rng(0)
        self._means: dict[tuple[str, str, str], float | None] = {}
        self._largest_means: dict[str, float] = {}
        self._total = self._recomputed = 0
        self._largest = 0.0

    def read_means(self, run: Results) -> None:
        if run.partial:
            raise HjdistError(f"{run.folder} is not finished. See `{command_line('status', run.folder)}`.")
        for row in run.table("curves").to_pylist():
            point = {name: row[name] for name in run.campaign.sweep}
            self._means[point_key(point), row["scheme"], row["quantity"]] = row["mean"]
            largest = self._largest_means.get(row["quantity"], 0.0)
            self._largest_means[row["quantity"]] = max(largest, abs(row["mean"] or 0.0))

    def check(self, point: Point, scheme: SchemeOutline, sample_size: int) -> None:
        key, draws = series_key(point, scheme), self._inputs.campaign.draws_at(point)
        metrics = [self._outline.metrics[name] for name in self._outline.by_scheme[scheme.label]]
        stored = np.stack([trial_values(self._trials, key, scheme.numbering, draws, each.name) for each in metrics], -1)
        self._total += stored[..., 0].size
        sizes = np.fmax.reduce(abs(stored), axis=(0, 1), initial=0)
        columns = dict(zip(self._outline.by_scheme[scheme.label], np.moveaxis(stored, -1, 0), strict=True))
        for metric, values, size in zip(metrics, columns.values(), sizes, strict=True):
            if FEASIBLE in columns and metric.name != FEASIBLE:
                values = values[columns[FEASIBLE] != 0]
            mean, numbers = self._means.get((point_key(point), scheme.label, metric.name)), values[~np.isnan(values)]
            if mean is not None and not (len(numbers) and abs(mean - numbers.mean()) <= 1e-10 * size):
                self.problems.append(
                    f"the mean {metric.name} of {describe_key(key)} in curves.parquet is not that of the trials."
                )

        tolerances = [
            metric.tolerance or max(_RELATIVE_TOLERANCE * size, _ROUNDING * self._largest_means.get(metric.name, 0.0))
            for metric, size in zip(metrics, sizes, strict=True)
        ]
        lists = {
            each.name: stored_lists(self._trials, key, scheme.numbering, draws, each.name)
            for each in metrics
            if each.is_list
        }
        solved = np.argwhere(~np.isnan(stored).all(-1))
        for draw, sample in self.random.choice(solved, min(sample_size, len(solved)), replace=False).tolist():
            again = self._recompute(point, scheme, draw, sample)
            before = dict(zip(columns, stored[draw, sample], strict=True))
            before |= {name: each.of(draw, sample) for name, each in lists.items()}
            gaps = np.array([distance(before[name], again.get(name)) for name in columns])
            gaps[np.isinf(tolerances)] = 0  # a timing never comes out again
            self._recomputed, self._largest = self._recomputed + 1, gaps[np.isfinite(gaps)].max(initial=self._largest)
            if len(wrong := np.flatnonzero(~(gaps <= tolerances))):
                trial = f"{describe_key(key)}, draw {draw}, error sample {sample}"
                name = metrics[wrong[0]].name
                if np.isfinite(gap := gaps[wrong[0]]):
                    self.problems.append(f"{trial} differs by {gap:.2g} in {name}.")
                else:
                    self.problems.append(f"{trial} has a value of {name} in only one of the two computations.")

    def verdict(self) -> str:
        unit = self._outline.metrics[self._outline.headline].unit
        counts = f"{self._total:,} trials complete; {self._recomputed} recomputed, within {self._largest:.1g} {unit}"
        return f"{'NOT ok' if self.problems else 'ok'}: {counts.rstrip()}."

    def _recompute(self, point: Point, scheme: SchemeOutline, draw: int, sample: int) -> dict[str, Any]:
        rows = trial_task(self._inputs, point, scheme.label, draw, sample).run()[scheme.label].to_pylist()
        (row,) = (row for row in rows if row["error_sample"] == sample)
        return dict(row)
