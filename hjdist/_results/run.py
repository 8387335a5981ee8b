"""A run, open for reading. An unfinished one is read as far as it has come, and its writer is not disturbed."""

import dataclasses
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.designs import NPZ, unpack_design
from hjdist._campaign.experiment import FindExperiment, Point
from hjdist._campaign.rows import join_rows
from hjdist._results.aggregate import counted_values, find_outline, summary_tables, without_series
from hjdist._store import migrations, spans
from hjdist._store.folder import latest, read_manifest, recorded_trials, run_and_shards, stored_parts, whole_run
from hjdist._store.formulas import FORMULAS_FILE, formula_table
from hjdist._store.inputs import read_inputs
from hjdist._store.manifest import Manifest, is_run, stored_campaign
from hjdist._store.part_format import VERSION_KEY, DamagedPart, check_format, open_file
from hjdist._store.parts import Parts, rows_of
from hjdist._store.selection import Selection, describe_key, series_key
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, command_line

PARTIAL_KEY = b"hjdist_partial"


class Results:
    """A run, open for reading.

    With `partial`, it holds what was stored when it was opened, and its summary tables are made in memory.
    """

    def __init__(self, folder: Path, find: FindExperiment) -> None:
        self.folder = whole_run(folder)
        self._find = find
        self.partial = not is_run(self.folder) or read_manifest(self.folder).summary is None
        self._home = latest(run_and_shards(self.folder) or [self.folder]) if self.partial else self.folder
        self.manifest = read_manifest(self._home)
        self.campaign = current_campaign(self._home, self.manifest, find)
        outline = None if self.partial else self.campaign.experiment.outline(self.campaign, self.manifest.filled)
        self.outline = outline or find_outline(self._parts, self.campaign)

    @cached_property
    def progress(self) -> tuple[int, int]:
        """The trials that are stored, and those that the campaign asks for."""
        left = total = 0
        for point, scheme in self.campaign.stored_series():
            cases = self.campaign.draws_at(point) * scheme.numbering.cases_per_draw
            covered = self._parts.covered(series_key(point, scheme)) if self.partial else [(0, cases)]
            left += spans.size(spans.missing(covered, 0, cases)) * scheme.numbering.trials_per_case
            total += cases * scheme.numbering.trials_per_case
        return total - left, total

    @property
    def partial_note(self) -> str:
        """What marks everything that is made from an unfinished run. It is empty for a finished one."""
        if self.manifest.failed_checks:
            return "The run has failed its spot check, so these results cannot be relied on."
        return "Partial results: {:,} of {:,} trials.".format(*self.progress) if self.partial else ""

    def narrow(self, most_trials: float, most_series: int) -> None:
        """Keep to the first draws of an unfinished run, and to some of its points, so that its summary is cheap."""
        campaign = self.campaign
        sweep = dict(campaign.sweep)
        while math.prod(map(len, sweep.values())) > max(most_series // len(campaign.outlines), 4):
            longest = max(sweep, key=lambda name: len(sweep[name]))
            sweep[longest] = sweep[longest][::2]
        share = math.prod(map(len, sweep.values())) / math.prod(map(len, campaign.sweep.values()))
        stored = share * self.progress[0]
        self.campaign = campaign = dataclasses.replace(campaign, sweep=sweep)
        if stored > most_trials:
            a_draw = sum(scheme.numbering.trials_per_draw for _, scheme in campaign.stored_series())
            self.campaign = campaign.with_draws(min(max(int(most_trials // a_draw), 2), campaign.draws))
            self._parts.forget_later_draws(self.campaign.draws)

    def table(self, name: str) -> pa.Table:
        """One of the summary tables."""
        if self.partial:
            return self._marked(self._partial_tables[name])
        path = self.folder / f"{name}.parquet"
        if name == "series" and not any(metric.is_list for metric in self.outline.metrics.values()):
            return without_series(self.campaign, self.outline)
        try:
            with open_file(path) as stream:
                table = pq.ParquetFile(stream).read()
        except (OSError, pa.ArrowException) as error:
            rebuild = command_line("report", self.folder)
            raise HjdistError(f"cannot read {path}: {error}. Rebuild it with `{rebuild}`.") from error
        check_format(int((table.schema.metadata or {}).get(VERSION_KEY, 1)), path)
        return migrations.with_later_columns(name, table)

    def trials(self) -> pa.Table:
        """The trials behind the curves, in order of point, scheme, draw and error sample."""
        campaign = self.campaign
        parts = self._parts if self.partial else recorded_trials(self.folder, campaign, self.manifest)
        if damaged := [file for file in parts.damaged if file.parent != parts.superseded]:
            raise DamagedPart(damaged[0])
        keys = ("scheme", "draw", "error_sample")
        columns = [*sorted(campaign.sweep), *keys, *self.outline.columns]
        tables = [
            table.filter(table["draw"].to_numpy() < campaign.draws_at(point))
            for point, scheme in campaign.stored_series()
            for table in parts.read(series_key(point, scheme))
        ]
        if sum(map(len, tables)) < self.progress[0]:
            raise HjdistError(f"trials are missing from {self.folder}. See `{command_line('status', self.folder)}`.")
        joined = join_rows(tables) if tables else pa.table({name: pa.nulls(0, pa.float64()) for name in columns})
        for name in set(columns).difference(joined.column_names):  # no trial has it
            joined = joined.append_column(name, pa.nulls(len(joined), pa.float64()))
        joined = joined.select(columns)
        return self._marked(joined.sort_by([(name, "ascending") for name in (*campaign.sweep, *keys)]))

    @property
    def formulas(self) -> pa.Table:
        """The values of the campaign's formulas on their fine grid."""
        if not self.campaign.formulas:
            return formula_table(self.campaign, {})
        try:
            with open_file(self._home / FORMULAS_FILE) as stream:
                return pq.ParquetFile(stream).read()
        except (OSError, pa.ArrowException) as error:
            again = command_line("run", self.folder)
            raise HjdistError(
                f"cannot read {self._home / FORMULAS_FILE}: {error}. Restore it with `{again}`."
            ) from error

    def design(self, label: str, draw: int, point: Point) -> dict[str, Array]:
        """The arrays that one trial returned as its `design`."""
        key = series_key(point, self.campaign.outlines[label])
        selection = Selection(self.campaign, self.manifest.fingerprints, self.manifest.rejected)
        designs = stored_parts(self.folder, run_and_shards(self.folder), self._find, "designs").select(selection)
        for group, cases in designs.claims(key):
            if spans.contains(cases, np.array(draw)):
                return unpack_design(rows_of(group, [(draw, draw + 1)], [NPZ])[NPZ][0].as_py())
        raise HjdistError(f"{describe_key(key)}, draw {draw} has no design: its trial failed, or returned no 'design'.")

    def values(self, point: Point, label: str, metric: str, draws: int) -> Array:
        """One metric of the first `draws` draws, as `counted_values` has it. `point` may have further settings."""
        scheme = self.campaign.outlines[label]
        point = {name: point[name] for name in self.campaign.sweep}
        return counted_values(self._parts, self.outline, point, scheme, draws, metric, partial=self.partial)

    def data_digest(self, draws: int) -> str | None:
        """Digest the first draws in the folder's copy of the user's data."""
        campaign = self.campaign
        paths = [name for name in campaign.experiment.code_settings if isinstance(campaign.values.get(name), str)]
        # Without the schemes and their data, no code of the user's is left to run.
        changes: dict[str, Any] = {"schemes": campaign.experiment.default_schemes, "data_files": ()}
        changes |= {name: str(self._home / campaign.values[name]) for name in paths}
        return read_inputs(campaign.changed(changes), solves_here=False).sampler.data_digest(draws)

    @cached_property
    def _parts(self) -> Parts:
        return recorded_trials(self.folder, self.campaign, self.manifest)

    @cached_property
    def _partial_tables(self) -> dict[str, pa.Table]:
        return summary_tables(self._parts, self.campaign, self.outline, partial=True)

    def _marked(self, table: pa.Table) -> pa.Table:
        if not self.partial:
            return table
        return table.replace_schema_metadata((table.schema.metadata or {}) | {PARTIAL_KEY: self.partial_note.encode()})


def current_campaign(folder: Path, manifest: Manifest, find: FindExperiment) -> Campaign:
    """The stored campaign, with the draws that its target has led to so far."""
    return manifest.with_its_draws(stored_campaign(folder, manifest, find))
