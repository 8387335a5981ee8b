"""How a run's points are laid out as curves. Figures, tables, exports and MLflow all share it."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._base.errors import counted
from hjdist._base.experiment import Point
from hjdist._base.outline import marked
from hjdist._sweep.report.choices import Choices
from hjdist._sweep.report.text import counted_range, printable
from hjdist._sweep.results.compare import all_equal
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
    """One swept setting is the x axis. Each combination of the others is a slice, with one curve for each scheme.

    Only the figures and the report pass `choices`, so `plot` changes no export and nothing in MLflow's charts.
    """

    def __init__(self, run: Results, choices: Choices | None = None) -> None:
        self.choices = choices = choices or Choices()
        self.run, self.campaign, self.outline = run, run.campaign, run.outline
        campaign = self.campaign
        self.schemes, self.metrics = list(campaign.outlines), self.outline.metrics
        self.drawn = list(choices.schemes) or self.schemes
        self.headline, self.outcome = self.outline.headline, self.outline.outcome
        numberings = [scheme.numbering for scheme in campaign.outlines.values()]
        self.error_samples = max((each.trials_per_draw for each in numberings if each.protocol), default=0)

        sweep = campaign.sweep
        self._ranked = sorted(
            sweep,
            key=lambda name: (
                name != choices.x,
                name in choices.at,
                len(sweep[name]) == 1,
                not is_number(sweep[name][0]),
            ),
        )
        self.axis = self._ranked[0] if sweep else None
        self.xs: list[Any] = sorted(sweep[self.axis]) if self.axis else []
        self.has_curves = len(self.xs) > 1 and is_number(self.xs[0])
        self._others = [name for name in sweep if name != self.axis]
        self.slices: list[Point] = [
            dict(zip(self._others, values, strict=True))
            for values in itertools.product(*(sweep[name] for name in self._others))
        ]

    @property
    def kind(self) -> str:
        """The main figure: mean, cdf, outage or map."""
        campaign, figure = self.campaign, self.choices.figure or self.campaign.figure
        sampled = self.error_samples > 1
        if figure != "auto" and (figure != "outage" or campaign.outage):
            return figure
        if self.axis in self.choices.at:
            return "cdf"
        if not self.has_curves and self.choices.x is None:
            return "cdf" if campaign.draws > 1 or sampled else "mean"
        return "outage" if sampled and campaign.draws == 1 and campaign.outage else "mean"

    @property
    def main_quantity(self) -> str:
        """The metric in the main figure."""
        usual = self.choices.y or (self.headline if self.kind in ("mean", "map") else self.outcome)
        held = [name for scheme in self.drawn for name in self.outline.by_scheme[scheme]]
        return usual if usual in held else held[0]

    @property
    def map_axis(self) -> str:
        """The swept setting that runs up the side of a map."""
        return self._ranked[1]

    @property
    def sample_text(self) -> str:
        samples = f" × {counted(self.error_samples, 'error sample')}" if self.error_samples else ""
        draws = [self.campaign.draws]
        if self.run.partial and self.campaign.draws > 1:
            draws = [self.draws_in(row["scheme"], row["trials"]) for row in self.totals()]
        return counted_range(draws, "draw") + samples

    def draws_in(self, scheme: str, trials: int) -> int:
        return trials // self.campaign.outlines[scheme].numbering.trials_per_draw

    def marked(self, scheme: str, width: int = 10_000) -> str:
        """The scheme's name for readers. A name that is cut to `width` keeps its mark."""
        return marked(printable(scheme, width), self.campaign.outlines[scheme].mark)

    def notes(self, quantities: Iterable[str] | None = None, schemes: Iterable[str] | None = None) -> list[str]:
        """A sentence on each mark of these metrics and schemes, or of all."""
        marks = {self.metrics[name].mark for name in (self.metrics if quantities is None else quantities)}
        marks |= {self.campaign.outlines[name].mark for name in (self.schemes if schemes is None else schemes)}
        return [note for mark, note in self.outline.notes.items() if mark in marks]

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
        return self.along_axis(self.curves, "quantity")

    @cached_property
    def curves(self) -> pa.Table:
        """The table of means with `supported`, which format 1 lacks, and with whether the trials are `all_equal`."""
        table = self.run.table("curves")
        if "supported" not in table.column_names:
            table = table.append_column("supported", pa.array(table["low"].to_numpy() < table["high"].to_numpy()))
        equal = np.zeros(len(table), bool)
        unsupported = np.flatnonzero(~table["supported"].to_numpy())
        for index, row in zip(unsupported, table.take(unsupported).to_pylist(), strict=True):
            if row["trials"] - row["failed"] > 1 and (steps := self.cdfs.get(row)):
                equal[index] = all_equal(steps["rate"][0], steps["rate"][-1], self.metrics[row["quantity"]].rounding)
        return table.append_column("all_equal", pa.array(equal))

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


def doubtful(rows: Columns, column: str) -> Array:
    """The points of a curve whose value has too few samples behind it.

    A metric that varies nowhere on the curve is a constant, and needs no interval. Equal trials at only some points
    say that the other values are rare there.
    """
    lacking = ~rows.get("supported", np.True_) & ~np.isnan(rows[column])
    is_constant = "all_equal" in rows and (rows["all_equal"] | np.isnan(rows[column])).all()
    return np.zeros_like(lacking) if is_constant else lacking


def is_number(value: Any) -> bool:
    return not isinstance(value, str | bool)
