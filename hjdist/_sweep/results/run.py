"""A finished run, open for reading."""

import dataclasses
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.errors import HjdistError, command_line
from hjdist._sweep.results.aggregate import series
from hjdist._sweep.store.parts import VERSION_KEY, DamagedPart, check_format, point_key
from hjdist._sweep.store.record import read_record, stored_trials


class Results:
    """The results in a run's folder. Each table is a `pyarrow.Table`, read when it is asked for."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = folder = Path(folder).expanduser()
        self.record, campaign = read_record(folder)
        if self.record.summary is None or self.record.summary_draws is None:
            raise HjdistError(f"{folder} is not finished. See `{command_line('status', folder)}`.")
        self.campaign = dataclasses.replace(campaign, draws=self.record.summary_draws)

    def __repr__(self) -> str:
        return f"<hjdist run {self.campaign.name!r} in {self.folder}>"

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by name, with the swept ones under "sweep"."""
        return self.campaign.settings() | {"sweep": dict(self.campaign.sweep)}

    @property
    def curves(self) -> pa.Table:
        """Mean rates with 95% intervals and failure counts."""
        return self.table("curves.parquet")

    @property
    def outage(self) -> pa.Table:
        """The outage rate at each probability in `outage`."""
        return self.table("outage.parquet")

    @property
    def outage_probability(self) -> pa.Table:
        """The outage probability at each rate in `outage_rates`."""
        return self.table("outage_probability.parquet")

    @property
    def cdf(self) -> pa.Table:
        return self.table("cdf.parquet")

    @property
    def failures(self) -> pa.Table:
        """Each cause of failure, with its count and its first trial."""
        return self.table("failures.parquet")

    @property
    def trials(self) -> pa.Table:
        """The trials behind the curves, in order of point, scheme, draw and error sample."""
        parts, campaign = stored_trials(self.folder, self.record), self.campaign
        if parts.damaged:
            raise DamagedPart(parts.damaged[0])
        tables = [table for point, label, _ in series(campaign) for table in parts.read((point_key(point), label))]
        tables = [table.filter(table["draw"].to_numpy() < campaign.draws) for table in tables]
        if sum(map(len, tables)) < campaign.draws * sum(layout.trials_per_draw for *_, layout in series(campaign)):
            raise HjdistError(f"trials are missing from {self.folder}. See `{command_line('status', self.folder)}`.")
        order = (*campaign.sweep, "scheme", "draw", "error_sample")
        return pa.concat_tables(tables).sort_by([(name, "ascending") for name in order])

    def table(self, name: str) -> pa.Table:
        path = self.folder / name
        try:
            table = pq.read_table(path)
        except (OSError, pa.ArrowException) as error:
            raise HjdistError(
                f"cannot read {path}: {error}. Rebuild it with `{command_line('report', self.folder)}`."
            ) from error
        check_format(int((table.schema.metadata or {}).get(VERSION_KEY, 1)), path)
        return table
