"""How a run's points are laid out as curves. Figures, tables, exports and MLflow all share it."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._sweep.campaign.campaign import SETTINGS, Point
from hjdist._sweep.results.run import Results
from hjdist._sweep.store.inputs import judged_under_errors, scheme_label
from hjdist._sweep.store.rows import QUANTITIES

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
        self.run, self.campaign = run, run.campaign
        campaign = self.campaign
        self.schemes = [scheme_label(entry) for entry in campaign.schemes]
        self.perfect = [scheme_label(entry) for entry in campaign.schemes if not judged_under_errors(campaign, entry)]
        self.under_errors = len(self.perfect) < len(self.schemes)
        # With perfect CSI the three quantities are one and the same.
        self.quantities = QUANTITIES if self.under_errors else ("rate",)
        self.outcome = "achieved" if self.under_errors else "rate"

        sweep = campaign.sweep
        ranked = sorted(sweep, key=lambda name: (len(sweep[name]) == 1, SETTINGS[name].kind == "choice"))
        self.axis = ranked[0] if ranked else None
        self.xs: list[Any] = sorted(sweep[self.axis]) if self.axis else []
        self.has_curves = len(self.xs) > 1 and not isinstance(self.xs[0], str)
        self._others = [name for name in sweep if name != self.axis]
        self.slices: list[Point] = [
            dict(zip(self._others, values, strict=True))
            for values in itertools.product(*(sweep[name] for name in self._others))
        ]

    @property
    def kind(self) -> str:
        """The main figure: mean, cdf or outage."""
        campaign = self.campaign
        sampled = self.under_errors and campaign.error_samples > 1
        if campaign.figure != "auto" and (campaign.figure != "outage" or campaign.outage):
            return campaign.figure
        if not self.has_curves:
            return "cdf" if campaign.draws > 1 or sampled else "mean"
        return "outage" if sampled and campaign.draws == 1 and campaign.outage else "mean"

    def points_in(self, part: Point) -> list[Point]:
        return [{self.axis: x, **part} for x in self.xs] if self.axis else [part]

    @cached_property
    def means(self) -> Grouped:
        return self.along_axis(self.run.curves, "quantity")

    @cached_property
    def outages(self) -> Grouped:
        return self.along_axis(self.run.outage, "quantity", "probability")

    @cached_property
    def outage_probabilities(self) -> Grouped:
        return self.along_axis(self.run.outage_probability, "quantity", "rate")

    @cached_property
    def cdfs(self) -> Grouped:
        return Grouped(self.run.cdf, [*self.campaign.sweep, "scheme", "quantity"], None)

    def along_axis(self, table: pa.Table, *keys: str) -> Grouped:
        return Grouped(table, [*self._others, "scheme", *keys], self.axis)
