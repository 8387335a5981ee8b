"""A finished run, open for reading."""

from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.arrays import Array
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.experiment import FindExperiment, Point
from hjdist._sweep.results.aggregate import trial_values
from hjdist._sweep.store.parts import VERSION_KEY, DamagedPart, Parts, check_format, point_key
from hjdist._sweep.store.record import read_record, stored_campaign, stored_trials
from hjdist._sweep.store.rows import join_rows


class Results:
    def __init__(self, folder: Path, find: FindExperiment) -> None:
        self.folder, self.record = folder, read_record(folder)
        campaign = stored_campaign(folder, self.record, find)
        outline = campaign.experiment.outline(campaign, self.record.filled)
        if self.record.summary is None or self.record.summary_draws is None or outline is None:
            raise HjdistError(f"{folder} is not finished. See `{command_line('status', folder)}`.")
        self.campaign, self.outline = campaign.changed({"draws": self.record.summary_draws}), outline

    def table(self, name: str) -> pa.Table:
        """One of the summary tables."""
        path = self.folder / f"{name}.parquet"
        try:
            table = pq.read_table(path)
        except (OSError, pa.ArrowException) as error:
            raise HjdistError(
                f"cannot read {path}: {error}. Rebuild it with `{command_line('report', self.folder)}`."
            ) from error
        check_format(int((table.schema.metadata or {}).get(VERSION_KEY, 1)), path)
        return table

    def trials(self) -> pa.Table:
        """The trials behind the curves, in order of point, scheme, draw and error sample."""
        parts, campaign = stored_trials(self.folder, self.record), self.campaign
        if parts.damaged:
            raise DamagedPart(parts.damaged[0])
        series = list(campaign.series())
        tables = [table for point, scheme in series for table in parts.read((point_key(point), scheme.label))]
        tables = [table.filter(table["draw"].to_numpy() < campaign.draws) for table in tables]
        if sum(map(len, tables)) < campaign.draws * sum(scheme.numbering.trials_per_draw for _, scheme in series):
            raise HjdistError(f"trials are missing from {self.folder}. See `{command_line('status', self.folder)}`.")
        keys = ("scheme", "draw", "error_sample")
        joined = join_rows(tables)
        for name in set(self.outline.columns).difference(joined.column_names):  # an earlier release did not store it
            joined = joined.append_column(name, pa.nulls(len(joined), pa.float64()))
        joined = joined.select([*sorted(campaign.sweep), *keys, *self.outline.columns])
        return joined.sort_by([(name, "ascending") for name in (*campaign.sweep, *keys)])

    def values(self, point: Point, label: str, metric: str, draws: int) -> Array:
        """One metric of the first `draws` draws, as (draws, samples). `point` may have further settings."""
        key = point_key({name: point[name] for name in self.campaign.sweep}), label
        return trial_values(self._parts, key, self.campaign.outlines[label].numbering, draws, metric)

    @cached_property
    def _parts(self) -> Parts:
        return stored_trials(self.folder, self.record)
