"""Checking a run: every trial is there once and readable, the curves follow from them, and a sample comes out again."""

from pathlib import Path

import numpy as np

from hjdist._campaign.experiment import FindExperiment, Point
from hjdist._campaign.outline import FEASIBLE, SchemeOutline
from hjdist._engine.resources import Resources
from hjdist._results.aggregate import find_outline, trial_values
from hjdist._results.recomputing import SAME_RESULT, Recomputer, Sample, never_repeats, stored_sample
from hjdist._results.replay import stored_inputs
from hjdist._results.run import Results, current_campaign
from hjdist._store import migrations
from hjdist._store.changes import cause_of_change
from hjdist._store.folder import read_manifest, recorded_trials, shards_in, stored_parts
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import Manifest
from hjdist._store.part_format import DamagedPart
from hjdist._store.parts import Parts
from hjdist._store.selection import CellSelection, any_accepts, describe_key, point_key, series_key
from hjdist._store.store import Notify, Store
from hjdist._store.supersede import Arrangement
from hjdist._util.errors import HjdistError, command_line
from hjdist._util.locks import locked


def repair(folder: Path, notify: Notify, find: FindExperiment) -> None:
    """Set aside rows that do not count, and every damaged part, so that resuming the run computes its rows again."""
    read_manifest(folder)
    with locked(folder):
        store = Store(folder, notify)
        store.reopen(current_campaign(folder, store.manifest, find))
        for parts in store.tables:
            parts.find_damage()
        store.tidy()


def verify(folder: Path, sample_size: int, find: FindExperiment) -> tuple[list[str], str]:
    """The problems found, and the closing lines."""
    inputs = stored_inputs(folder, find)
    trials = recorded_trials(folder, inputs.campaign, read_manifest(folder))
    inputs.recall_trials(trials.all_groups())
    now = inputs.trials().fingerprints
    stored = {label: each for label, each in trials.selection.fingerprints.items() if label in now}
    outdated = {label: each[0] for label, each in stored.items() if not any_accepts(now[label], each)}
    checker = _Checker(inputs, trials)
    others = [stored_parts(folder, [folder], find, table) for table in ("cells", "designs")]
    for parts in (trials, *(each.select(CellSelection(inputs.campaign, {})) for each in others)):
        parts.find_damage()
        checker.problems += [str(DamagedPart(file)) for file in parts.damaged]
    if not checker.problems and not _holds_just_the_trials(trials, read_manifest(folder)):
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
    unsteady = checker.recompute()
    again = command_line("run", folder)
    notes = [never_repeats(label, names) for label, names in unsteady.items()]
    notes += [
        f"{cause_of_change(inputs, label, old)}, so no trial of {label} was recomputed. To renew them: {again}"
        for label, old in outdated.items()
    ]
    return list(dict.fromkeys(checker.problems)), "\n".join([checker.verdict(), *notes])


def _holds_just_the_trials(trials: Parts, manifest: Manifest) -> bool:
    """Whether `trials/` is as it should be. A run that has yet to settle on its draws may hold more."""
    is_unsettled = trials.selection.campaign.target is not None and manifest.summary is None
    return migrations.is_due(manifest) or is_unsettled or Arrangement(trials).is_met()


class _Checker:
    def __init__(self, inputs: Inputs, trials: Parts) -> None:
        self._inputs = inputs
        self._trials = trials
        self._outline = find_outline(trials, inputs.campaign)
        self.problems: list[str] = []
        self.random = np.random.default_rng(0)
        self._means: dict[tuple[str, str, str], float | None] = {}
        self._samples: list[Sample] = []
        self._total = 0
        self._largest = 0.0

    def read_means(self, run: Results) -> None:
        if failures := run.manifest.failed_checks:
            raise HjdistError(f"it has failed its spot check. {' '.join(failures)}")
        if run.partial:
            raise HjdistError(f"{run.folder} is not finished. See `{command_line('status', run.folder)}`.")
        for row in run.table("curves").to_pylist():
            point = {name: row[name] for name in run.campaign.sweep}
            self._means[point_key(point), row["scheme"], row["quantity"]] = row["mean"]

    def check(self, point: Point, scheme: SchemeOutline, sample_size: int) -> None:
        key = series_key(point, scheme)
        draws = self._inputs.campaign.draws_at(point)
        metrics = [self._outline.metrics[name] for name in self._outline.by_scheme[scheme.label]]
        stored = np.stack([trial_values(self._trials, key, scheme.numbering, draws, each.name) for each in metrics], -1)
        self._total += stored[..., 0].size
        sizes = np.fmax.reduce(abs(stored), axis=(0, 1), initial=0)
        columns = dict(zip(self._outline.by_scheme[scheme.label], np.moveaxis(stored, -1, 0), strict=True))
        for metric, values, size in zip(metrics, columns.values(), sizes, strict=True):
            if FEASIBLE in columns and metric.name != FEASIBLE:
                values = values[columns[FEASIBLE] != 0]
            mean = self._means.get((point_key(point), scheme.label, metric.name))
            numbers = values[~np.isnan(values)]
            if mean is not None and not (len(numbers) and abs(mean - numbers.mean()) <= 1e-10 * size):
                self.problems.append(
                    f"the mean {metric.name} of {describe_key(key)} in curves.parquet is not that of the trials."
                )

        solved = np.argwhere(~np.isnan(stored).all(-1))
        series_sizes = {metric.name: size for metric, size in zip(metrics, sizes.tolist(), strict=True)}
        for draw, error_sample in self.random.choice(solved, min(sample_size, len(solved)), replace=False).tolist():
            sample = stored_sample(self._inputs, self._trials, key, draw, error_sample)
            assert sample is not None
            self._samples.append(sample._replace(sizes=series_sizes))

    def recompute(self) -> dict[str, list[str]]:
        """Compute the samples again. Returns the metrics that never repeat, by label."""
        recomputer = Recomputer([self._inputs], Resources(engine="local"), self._inputs.learn)
        verdict = recomputer.compare(self._samples, SAME_RESULT)
        self.problems += [f"{mismatch}." for mismatch in verdict.mismatches]
        self.problems += [mismatch.cause for mismatch in verdict.mismatches]
        self._largest = verdict.largest
        return {label: names for (label, _), names in verdict.unsteady.items()}

    def verdict(self) -> str:
        unit = self._outline.metrics[self._outline.headline].unit
        counts = f"{self._total:,} trials complete; {len(self._samples)} recomputed, within {self._largest:.1g} {unit}"
        return f"{'NOT ok' if self.problems else 'ok'}: {counts.rstrip()}."
