"""How a run's points are laid out as curves. Figures, tables, exports and MLflow all share it."""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._base.experiment import Point
from hjdist._sweep.report.text import counted
from hjdist._sweep.results.run import Results

Columns = dict[str, Array]


class Grouped:
    """A table's rows, looked up by the values of some columns. Nulls come back as NaN."""

    def __init__(self, table: pa.Table, keys: Sequence[str], order: str | None) -> None:
        self._table, self._keys = table.sort_by(order) if order else table, keys
        numbered = self._table.select(keys).append_column("row", pa.array(np.arange(len(table))))
        groups = numbered.group_by(list(keys), use_threads=False).aggregate([("row", "list")])
        names = zip(*(groups[key].to_pylist() for key in keys), strict=True)
        self._rows = dict(zip(names, groups["row_list"], strict=True))
        self._columns = {name: self._table[name].to_numpy() for name in table.column_names if name not in keys}

    def get(self, point: Point, **others: Any) -> Columns | None:
        wanted = {**point, **others}
        rows = self._rows.get(tuple(wanted[key] for key in self._keys))
        return None if rows is None else {name: data[rows.values.to_numpy()] for name, data in self._columns.items()}


class View:
    """One swept setting is the x axis. Each combination of the others is a slice, with one curve for each scheme."""

    def __init__(self, run: Results) -> None:
        self.run, self.campaign, self.outline = run, run.campaign, run.outline
        campaign = self.campaign
        self.schemes, self.metrics = list(campaign.outlines), self.outline.metrics
        self.headline, self.outcome = self.outline.headline, self.outline.outcome
        numberings = [scheme.numbering for scheme in campaign.outlines.values()]
        self.error_samples = max((each.trials_per_draw for each in numberings if each.protocol), default=0)

        sweep = campaign.sweep
        ranked = sorted(sweep, key=lambda name: (len(sweep[name]) == 1, not _is_number(sweep[name][0])))
        self.axis = ranked[0] if ranked else None
        self.xs: list[Any] = sorted(sweep[self.axis]) if self.axis else []
        self.has_curves = len(self.xs) > 1 and _is_number(self.xs[0])
        self._others = [name for name in sweep if name != self.axis]
        self.slices: list[Point] = [
            dict(zip(self._others, values, strict=True))
            for values in itertools.product(*(sweep[name] for name in self._others))
        ]

    @property
    def kind(self) -> str:
        """The main figure: mean, cdf or outage."""
        campaign = self.campaign
        sampled = self.error_samples > 1
        if campaign.figure != "auto" and (campaign.figure != "outage" or campaign.outage):
            return campaign.figure
        if not self.has_curves:
            return "cdf" if campaign.draws > 1 or sampled else "mean"
        return "outage" if sampled and campaign.draws == 1 and campaign.outage else "mean"

    @property
    def sample_text(self) -> str:
        samples = f" × {counted(self.error_samples, 'error sample')}" if self.error_samples else ""
        return counted(self.campaign.draws, "draw") + samples

    def totals(self) -> list[dict[str, Any]]:
        """A row of the curves for each point and scheme, with the failures that `failures.parquet` counts."""
        failed: Counter[tuple[Any, ...]] = Counter()
        keys = (*self.campaign.sweep, "scheme")
        for row in self.run.table("failures").to_pylist():
            failed[tuple(row[key] for key in keys)] += row["count"]
        rows = {tuple(row[key] for key in keys): row for row in self.run.table("curves").to_pylist()}
        return [
            row | {"failed": failed[key]}
            for key, row in rows.items()
            if self.campaign.is_first(row, self.campaign.outlines[row["scheme"]])
        ]

    def points_in(self, part: Point) -> list[Point]:
        return [{self.axis: x, **part} for x in self.xs] if self.axis else [part]

    @cached_property
    def means(self) -> Grouped:
        return self.along_axis(self.run.table("curves"), "quantity")

    @cached_property
    def outages(self) -> Grouped:
        return self.along_axis(self.run.table("outage"), "quantity", "probability")

    @cached_property
    def outage_probabilities(self) -> Grouped:
        return self.along_axis(self.run.table("outage_probability"), "quantity", "rate")

    @cached_property
    def cdfs(self) -> Grouped:
        return Grouped(self.run.table("cdf"), [*self.campaign.sweep, "scheme", "quantity"], None)

    @cached_property
    def largest_outcome(self) -> float:
        """The largest size of the outcome's values."""
        cdf = self.run.table("cdf")
        values = cdf["rate"].to_numpy()[cdf["quantity"].to_numpy() == self.outcome]
        return float(abs(values).max(initial=0))

    def along_axis(self, table: pa.Table, *keys: str) -> Grouped:
        return Grouped(table, [*self._others, "scheme", *keys], self.axis)


def _is_number(value: Any) -> bool:
    return not isinstance(value, str | bool)
