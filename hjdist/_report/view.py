"""How a run's points are laid out as curves. Figures, tables, exports and MLflow all share it."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import FEASIBLE, SchemeOutline, with_caveat
from hjdist._campaign.parsing.plot import Choices
from hjdist._report.choices import (
    LEVELS,
    is_number,
    main_figure,
    number_choices,
    ranked_settings,
    usable_choices,
    usual_figure,
)
from hjdist._report.text import counted_range, rough_percent
from hjdist._results.compare import all_equal
from hjdist._results.run import Results, current_campaign
from hjdist._store.folder import figure_folders, paper_folder, read_manifest
from hjdist._store.manifest import is_run
from hjdist._util.arrays import Array
from hjdist._util.errors import counted
from hjdist._util.printing import printable

Columns = dict[str, Array]
_ENOUGH_EQUAL = 100  # independent samples. Any other value then has a probability under 3%, with 95% confidence.


class Grouped:
    """A table's rows, looked up by the values of some columns. Nulls come back as NaN."""

    def __init__(self, table: pa.Table, keys: Sequence[str]) -> None:
        self._keys = keys
        # The space keeps this column's name apart from every swept setting's.
        numbered = table.select(keys).append_column("row number", pa.array(np.arange(len(table))))
        groups = numbered.group_by(list(keys), use_threads=False).aggregate([("row number", "list")])
        names = zip(*(groups[key].to_pylist() for key in keys), strict=True)
        self._rows = dict(zip(names, groups["row number_list"], strict=True))
        self._columns = {name: table[name].to_numpy() for name in table.column_names if name not in keys}

    @property
    def most_rows(self) -> int:
        """The number of rows in the largest group."""
        return max(map(len, self._rows.values()), default=0)

    def get(self, point: Point, **others: Any) -> Columns | None:
        wanted = {**point, **others}
        rows = self._rows.get(tuple(wanted[key] for key in self._keys))
        return None if rows is None else {name: data[rows.values.to_numpy()] for name, data in self._columns.items()}


class View:
    """A run's summary tables, arranged as curves along one swept setting.

    Each combination of the other swept settings is a slice, with one curve for each scheme. The tables of CSV, MATLAB
    and MLflow are made without `choices`, so `plot` changes none of their names or values.
    """

    def __init__(self, run: Results, choices: Choices | None = None, company: Sequence[SchemeOutline] = ()) -> None:
        """`company` holds the schemes among which the styles are shared out. By default they are the run's."""
        self.choices = choices = choices or Choices()
        self.run = run
        self.campaign = campaign = run.campaign
        self.outline = run.outline
        self.schemes = list(campaign.outlines)
        self.company = list(company or campaign.outlines.values())
        self.metrics = self.outline.metrics
        self.drawn = list(choices.schemes) or self.schemes
        self.headline = self.outline.headline
        self.outcome = self.outline.outcome
        numberings = [scheme.numbering for scheme in campaign.outlines.values()]
        self.error_samples = max((each.trials_per_draw for each in numberings if each.protocol), default=0)
        self.usual_kind = usual_figure(campaign, choices)
        self.kind, self.main_quantity = main_figure(campaign, self.outline, choices)

        sweep = campaign.sweep
        self._ranked = ranked_settings(campaign, choices)
        self.axis = self._ranked[0] if sweep else None
        self.xs = self.in_order(self.axis) if self.axis else []
        self.has_curves = len(self.xs) > 1 and is_number(self.xs[0])
        self._others = [name for name in sweep if name != self.axis]
        self._keys = [*self._others, "scheme"]
        self.slices: list[Point] = [
            dict(zip(self._others, values, strict=True))
            for values in itertools.product(*(sweep[name] for name in self._others))
        ]

    def in_order(self, name: str) -> list[Any]:
        """A swept setting's values along an axis: numbers rise, and words stay as they were written."""
        values = self.campaign.sweep[name]
        return list(values) if isinstance(values[0], str) else sorted(values)

    @property
    def map_axis(self) -> str:
        """The swept setting that runs up the side of a map."""
        return self._ranked[1]

    def levels(self, name: str, quantity: str) -> tuple[float, ...]:
        """The values of `outage` or `outage_rates` that are worth a table.

        Their defaults suit the built-in rates, so any other metric gets a table only where one was asked for.
        """
        values: tuple[float, ...] = getattr(self.campaign, name)
        metric = self.metrics[quantity]
        is_asked = values != self.campaign.table[name].default or self.kind == LEVELS[name]
        return values if (metric.outage_label or is_asked) and not metric.is_yes_no else ()

    @property
    def sample_text(self) -> str:
        samples = f" × {counted(self.error_samples, 'error sample')}" if self.error_samples else ""
        return counted_range(self.draw_counts, "draw") + samples

    @cached_property
    def draw_counts(self) -> set[int]:
        """The numbers of draws that the points have."""
        if self.run.partial and self.campaign.draws > 1:
            return {self.draws_in(row["scheme"], row["trials"]) for row in self.totals()}
        return {self.campaign.draws_at(point) for point in self.campaign.points()}

    def draws_in(self, scheme: str, trials: int) -> int:
        return trials // self.campaign.outlines[scheme].numbering.trials_per_draw

    def name_with_caveat(self, scheme: str, width: int = 10_000) -> str:
        """The scheme's name for readers. A name that is cut to `width` keeps its caveat."""
        return with_caveat(printable(scheme, width), self.campaign.outlines[scheme].caveat)

    def notes(self, quantities: Iterable[str] | None = None, schemes: Iterable[str] | None = None) -> list[str]:
        """A sentence on each caveat of these metrics and schemes, or of all, and one on their infeasible draws."""
        quantities = list(self.metrics if quantities is None else quantities)
        schemes = list(self.schemes if schemes is None else schemes)
        return self.caveat_notes(quantities, schemes) + self._feasibility_notes(set(quantities) - {FEASIBLE}, schemes)

    def caveat_notes(self, quantities: Iterable[str], schemes: Iterable[str]) -> list[str]:
        """A sentence on each caveat of these metrics and schemes."""
        caveats = {self.metrics[name].caveat for name in quantities}
        caveats |= {self.campaign.outlines[name].caveat for name in schemes}
        return [note for caveat, note in self.outline.notes.items() if caveat in caveats]

    def _feasibility_notes(self, quantities: set[str], schemes: Sequence[str]) -> list[str]:
        shares = [
            share for scheme, quantity, share in self._feasible_shares if scheme in schemes and quantity in quantities
        ]
        if min(shares, default=1) == 1:
            return []
        span = " to ".join(dict.fromkeys(rough_percent(share) for share in (min(shares), max(shares))))
        return [f"Every metric but '{FEASIBLE}' is taken over the feasible draws only, which are {span} of the draws."]

    @cached_property
    def _feasible_shares(self) -> list[tuple[str, str, float]]:
        rows = self.run.table("curves").to_pylist() if FEASIBLE in self.metrics else []
        return [(row["scheme"], row["quantity"], row["trials"] / all_trials(row)) for row in rows if all_trials(row)]

    def totals(self) -> list[dict[str, Any]]:
        """A row of the curves for each point and scheme, which counts all its trials and those that failed whole."""
        failed: Counter[tuple[Any, ...]] = Counter()
        keys = (*self.campaign.sweep, "scheme")
        for row in self.run.table("failures").to_pylist():
            failed[tuple(row[key] for key in keys)] += 0 if row["quantity"] else row["count"]
        rows = {tuple(row[key] for key in keys): row for row in self.run.table("curves").to_pylist()}
        return [
            row | {"trials": all_trials(row), "failed": failed[key]}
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
        """The table of means, with a column `all_equal` for those whose trials all agree."""
        table = self.run.table("curves")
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
        return Grouped(self.run.table("cdf"), [*self.campaign.sweep, "scheme", "quantity"])

    @cached_property
    def series(self) -> Grouped:
        """The means of the list metrics, in order of the index for each point, scheme and metric."""
        return Grouped(self.run.table("series"), [*self.campaign.sweep, "scheme", "quantity"])

    @cached_property
    def formulas(self) -> Grouped | None:
        """The formulas' values along the axis. None unless they give what this view's main figure shows."""
        campaign = self.campaign
        if not campaign.formulas or self.kind not in ("mean", *LEVELS.values()):
            return None
        has_one_level = all(len(getattr(campaign, name)) == 1 for name, kind in LEVELS.items() if kind == self.kind)
        stored = main_figure(campaign, self.outline, number_choices(campaign, self.outline))
        if not has_one_level or stored != (self.kind, self.main_quantity):
            return None
        table = self.run.formulas
        return Grouped(table.sort_by(str(self.axis)) if self.has_curves else self._in_order(table), self._keys)

    def largest(self, quantity: str) -> float:
        """The largest absolute value of a metric."""
        cdf = self.run.table("cdf")
        values = cdf["rate"].to_numpy()[cdf["quantity"].to_numpy() == quantity]
        return float(abs(values).max(initial=0))

    def along_axis(self, table: pa.Table, *keys: str) -> Grouped:
        return Grouped(self._in_order(table), [*self._keys, *keys])

    def _in_order(self, table: pa.Table) -> pa.Table:
        """The rows at the swept values of the axis, in their order."""
        if not self.axis:
            return table
        order = {x: place for place, x in enumerate(self.xs)}
        places = np.array([order.get(x, -1) for x in table[self.axis].to_pylist()], int)
        return table.take(np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :])


def plotted_view(run: Results) -> View:
    """The run as its campaign's `plot` shows it. A wrong key is dropped with a warning."""
    return View(run, usable_choices(run.campaign, run.outline), company_of(run))


def company_of(run: Results) -> list[SchemeOutline]:
    """The schemes of all figures of the run's paper, in order, so that each has one style throughout."""
    schemes: dict[str, SchemeOutline] = {}
    for folder in figure_folders(paper_folder(run.folder)).values():
        if folder.resolve() == run.folder.resolve():
            schemes |= run.campaign.outlines
        elif is_run(folder):
            schemes |= current_campaign(folder, read_manifest(folder), run.campaign.find).outlines
    return list(schemes.values())


def all_trials(row: dict[str, Any]) -> int:
    """The trials behind a summary's row, the infeasible ones included."""
    return int(row["trials"] + row.get("infeasible", 0))


def is_constant(rows: Columns, column: str) -> Array:
    """A mask of the points of a curve that need no interval, since all their trials agree.

    That takes many samples, or else a metric that varies nowhere on the curve.
    """
    if "all_equal" not in rows:
        return np.zeros(len(rows[column]), bool)
    never_varies = (rows["all_equal"] | np.isnan(rows[column])).all()
    return rows["all_equal"] & (never_varies | (rows["units"] >= _ENOUGH_EQUAL))


def doubtful(rows: Columns, column: str) -> Array:
    """A mask of the points of a curve whose value has too few samples behind it."""
    return ~rows.get("supported", np.True_) & ~np.isnan(rows[column]) & ~is_constant(rows, column)
