"""Reducing the trials to curves, quantiles, CDFs and series, one point, scheme and metric at a time."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import FEASIBLE, Metric, Numbering, Outline, SchemeOutline
from hjdist._campaign.rows import ROW_COLUMNS, failed_rows, flat_lists, last_values, swept_columns
from hjdist._results.statistics import INFEASIBLE, Distribution, Estimate, Sample
from hjdist._sdp.user_solves import noted_in
from hjdist._store import migrations
from hjdist._store.part_format import VERSION_KEY, Key
from hjdist._store.parts import Parts
from hjdist._store.selection import describe_key, series_key
from hjdist._usercode.user_metrics import fault_in
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError, command_line
from hjdist._util.files import atomic_file
from hjdist._version import FORMAT_VERSION

_CDF_STEPS = 200
_NUMBER = pa.float64()
_COUNT = pa.int64()
_TEXT = pa.string()
_SAMPLE = {"quantity": _TEXT, "trials": _COUNT, "failed": _COUNT}
_INTERVAL = {"low": _NUMBER, "high": _NUMBER}
SUMMARIES = {
    "curves": _SAMPLE
    | {"mean": _NUMBER, **_INTERVAL, "units": _COUNT, "largest_gap": _NUMBER, "failed_solves": _COUNT}
    | {"supported": pa.bool_(), "certified": _COUNT, "open_gaps": _COUNT, "largest_open_gap": _NUMBER},
    "outage": _SAMPLE | {"probability": _NUMBER, "outage_rate": _NUMBER, **_INTERVAL, "supported": pa.bool_()},
    "outage_probability": _SAMPLE | {"rate": _NUMBER, "probability": _NUMBER, **_INTERVAL},
    "cdf": _SAMPLE | {"rate": _NUMBER, "probability": _NUMBER, **_INTERVAL},
    "failures": {"status": _TEXT, "detail": _TEXT, "count": _COUNT, "draw": _COUNT, "error_sample": _COUNT}
    | {"quantity": _TEXT},
    "solvers": {"solver": _TEXT, "trials": _COUNT},
    "series": {"quantity": _TEXT, "index": _COUNT, "mean": _NUMBER, **_INTERVAL, "trials": _COUNT}
    | {"failed": _COUNT, "supported": pa.bool_()},
}
# A swept setting is a column of the trials, of these tables and of paired differences.
TAKEN_NAMES = {
    *ROW_COLUMNS,
    *(name for columns in SUMMARIES.values() for name in columns),
    *("infeasible", "all_equal", "baseline", "difference", "partial", "scheme_mark", "baseline_mark", "quantity_mark"),
}
Row = dict[str, Any]
_NO_FACTS: Row = {"largest_gap": None, "failed_solves": 0, "certified": 0, "open_gaps": 0, "largest_open_gap": None}
_CAUSE_COLUMNS = ["status", "detail", "draw", "error_sample"]
_Causes = dict[tuple[str, str], list[tuple[int, int]]]  # the draws and error samples, by status and detail
ABSENT = -np.inf  # no stored value is infinite


class Lists(NamedTuple):
    """A list metric of one point and scheme. `starts` and `lengths` have shape (draws, samples)."""

    values: Array  # of all trials, end to end
    starts: Array
    lengths: Array  # 0 where the trial has no list

    def at(self, index: int) -> Array:
        """Each trial's value at this index. A list that ends before it holds its last value."""
        return self.values[self.starts + np.clip(self.lengths - 1, 0, index)]


def filled_by_label(trials: Parts, campaign: Campaign) -> dict[str, list[str]]:
    """The columns in which each scheme's trials hold numbers, in an order that no scheduling changes."""
    filled: dict[str, dict[str, None]] = {label: {} for label in campaign.outlines}
    for point, scheme in campaign.stored_series():
        for group in sorted(trials.groups_of(series_key(point, scheme)), key=lambda group: group.spans):
            filled[scheme.label] |= dict.fromkeys(group.filled)
    return {label: list(names) for label, names in filled.items()}


def find_outline(trials: Parts, campaign: Campaign) -> Outline:
    if outline := campaign.experiment.outline(campaign, filled_by_label(trials, campaign)):
        return outline
    for point, scheme in campaign.series():
        for row in failure_rows(trials, series_key(point, scheme), campaign.draws_at(point)):
            raise HjdistError(
                f"every trial of {campaign.experiment.name} failed. The first, of the scheme '{scheme.label}': "
                f"{row['status']}: {row['detail']}"
            )
    raise HjdistError(f"{trials.folder.parent} holds no trials yet.")


def stored_values(trials: Parts, key: Key, numbering: Numbering, draws: int, column: str) -> Array:
    """One column as a (draws, samples) array, with NaN for a failed trial and ABSENT for one that is not stored.

    A list gives its last value.
    """
    values = np.full((draws, numbering.trials_per_draw), ABSENT)
    for table in trials.read(key, ["draw", "error_sample", column]):
        draw = table["draw"].to_numpy()
        wanted = draw < draws
        values[draw[wanted], table["error_sample"].to_numpy()[wanted]] = last_values(table[column])[wanted]
    return values


def trial_values(trials: Parts, key: Key, numbering: Numbering, draws: int, column: str) -> Array:
    """One column as a (draws, samples) array, with NaN for a failed trial. A missing trial is an error."""
    values = stored_values(trials, key, numbering, draws, column)
    if lacking := np.count_nonzero(values == ABSENT):
        resume = command_line("run", trials.folder.parent)
        raise HjdistError(f"{lacking:,} trials of {describe_key(key)} are missing. Finish the run with `{resume}`.")
    return values


def counted_values(
    trials: Parts, outline: Outline, point: Point, scheme: SchemeOutline, draws: int, column: str, *, partial: bool
) -> Array:
    """One column as a (draws, samples) array for the statistics, with INFEASIBLE for trials that do not count.

    Only with `partial` may trials be ABSENT.
    """
    read = stored_values if partial else trial_values
    key = series_key(point, scheme)
    values = read(trials, key, scheme.numbering, draws, column)
    if column != FEASIBLE and FEASIBLE in outline.by_scheme[scheme.label]:
        values[read(trials, key, scheme.numbering, draws, FEASIBLE) == 0] = INFEASIBLE
    return values


def stored_lists(trials: Parts, key: Key, numbering: Numbering, draws: int, column: str) -> Lists:
    starts, lengths = np.zeros((2, draws, numbering.trials_per_draw), int)
    pieces = [np.array([np.nan])]  # the value of the trials that have none
    for table in trials.read(key, ["draw", "error_sample", column]):
        table = table.filter(table["draw"].to_numpy() < draws)
        values, counts = flat_lists(table[column])
        place = table["draw"].to_numpy(), table["error_sample"].to_numpy()
        starts[place] = np.where(counts > 0, sum(map(len, pieces)) + np.cumsum(counts) - counts, 0)
        lengths[place] = counts
        pieces.append(values)
    return Lists(np.concatenate(pieces), starts, lengths)


def whole_units(values: Array, present: Array) -> Array:
    """The complete units among (draws, samples) values: the draws with all their trials, or a lone draw's trials."""
    if len(values) == 1 and present.any():
        return values[present][None]
    whole = values[present.all(1)]
    # A lone draw's samples would pass for independent units, so it waits for a second draw.
    return whole[:0] if len(whole) == 1 and whole.size > 1 else whole


def summary_tables(
    trials: Parts, campaign: Campaign, outline: Outline, *, partial: bool = False
) -> dict[str, pa.Table]:
    """Compute every summary table, by name. With `partial`, trials may be missing."""
    batches: dict[str, list[pa.Table]] = {name: [] for name in SUMMARIES}
    repeated: dict[tuple[Key, int], dict[str, list[Row]]] = {}
    for point, scheme in campaign.series():
        source = series_key(point, scheme), campaign.draws_at(point)
        summary = repeated.get(source) or _summarise(trials, point, scheme, campaign, outline, partial)
        if not campaign.is_first(point, scheme):  # its curves are drawn at every point, but its trials are counted once
            summary = summary | {"failures": [], "solvers": []}
        if scheme.ignores:
            repeated[source] = summary
        for name, rows in summary.items():
            batches[name].append(_table(name, campaign, outline, {**point, "scheme": scheme.label}, rows))
    return {name: pa.concat_tables(tables) for name, tables in batches.items()}


def without_series(campaign: Campaign, outline: Outline) -> pa.Table:
    """The table of series of a run that has no list."""
    return _table("series", campaign, outline, {}, [])


def _table(name: str, campaign: Campaign, outline: Outline, place: Point, rows: list[Row]) -> pa.Table:
    keys = swept_columns(campaign.table[setting] for setting in campaign.sweep) | {"scheme": _TEXT}
    types = SUMMARIES[name]
    if FEASIBLE in outline.metrics and "failed" in types:
        types = types | {"infeasible": _COUNT}
    columns = {key: pa.array([place[key] for _ in rows], kind) for key, kind in keys.items()}
    for column, kind in types.items():
        values = pa.array([row[column] for row in rows], kind, from_pandas=True)
        columns[migrations.summary_column(column, campaign)] = values
    return pa.table(columns, metadata={VERSION_KEY: str(FORMAT_VERSION)})


def write_summaries(trials: Parts, campaign: Campaign, folder: Path) -> None:
    for name, table in summary_tables(trials, campaign, find_outline(trials, campaign)).items():
        with atomic_file(folder / f"{name}.parquet") as file:
            pq.write_table(table, file)


def _summarise(
    trials: Parts, point: Point, scheme: SchemeOutline, campaign: Campaign, outline: Outline, partial: bool
) -> dict[str, list[Row]]:
    key = series_key(point, scheme)
    draws = campaign.draws_at(point)
    rows: dict[str, list[Row]] = {name: [] for name in SUMMARIES}
    rows["failures"] = failure_rows(trials, key, draws)
    failed_trials = sum(row["count"] for row in rows["failures"])
    facts = _NO_FACTS
    solvers: Counter[str] = Counter()
    if outline.has_solvers:
        solvers, facts = _solver_facts(trials, key, draws)
        facts["largest_gap"] = facts["largest_gap"] if scheme.tight else None
    if not any(solvers):  # it is a user's code
        solvers = _noted_solves(trials, key, draws)
    rows["solvers"] = [{"solver": solver, "trials": count} for solver, count in sorted(solvers.items()) if solver]
    for quantity in outline.by_scheme[scheme.label]:
        metric = outline.metrics[quantity]
        values = counted_values(trials, outline, point, scheme, draws, quantity, partial=partial)
        if np.count_nonzero(np.isnan(values)) > failed_trials:
            rows["failures"] += _metric_failure_rows(trials, key, quantity, np.isnan(values))
        if metric.is_list:
            rows["series"] += _series_rows(stored_lists(trials, key, scheme.numbering, draws, quantity), values, metric)
        found = Distribution(whole_units(values, values != ABSENT) if partial else values, metric)
        sample = _sample_row(quantity, found)
        rows["curves"].append(sample | _mean_row(found.mean) | {"units": found.units} | facts)
        for probability in campaign.outage:
            (rate, low, high), supported = found.quantile(probability)
            interval = {"outage_rate": rate, "low": low, "high": high, "supported": supported}
            rows["outage"].append(sample | {"probability": probability} | interval)
        for name, rates in (("outage_probability", campaign.outage_rates), ("cdf", found.steps(_CDF_STEPS))):
            for rate in rates:
                probability, low, high = found.probability(rate)
                rows[name].append(sample | {"rate": rate, "probability": probability, "low": low, "high": high})
        del found, values  # before the next column is read
    return rows


def _sample_row(quantity: str, sample: Sample | Distribution) -> Row:
    return {"quantity": quantity, "trials": sample.trials, "failed": sample.failed, "infeasible": sample.infeasible}


def _mean_row(mean: Estimate) -> Row:
    return {"mean": mean.value, "low": mean.low, "high": mean.high, "supported": mean.supported}


def _series_rows(lists: Lists, last: Array, metric: Metric) -> list[Row]:
    """The rows of a list's mean at each index, up to the longest list's end. `last` is from `counted_values`."""
    counts = np.isfinite(last)
    present = last != ABSENT
    rows = []
    for index in range(lists.lengths[counts].max(initial=0)):
        values = np.where(counts, lists.at(index), last)
        sample = Sample(values if present.all() else whole_units(values, present))
        rows.append(_sample_row(metric.name, sample) | {"index": index} | _mean_row(sample.mean(metric)))
    return rows


def failure_rows(trials: Parts, key: Key, draws: int) -> list[Row]:
    """Each cause for which whole trials failed among the first `draws` draws, with its count and its first trial."""
    causes: _Causes = {}
    for table in trials.read(key, _CAUSE_COLUMNS, with_failures=True):
        for row in table.filter(failed_rows(table)).to_pylist():
            if row["draw"] < draws:
                causes.setdefault((row["status"], row["detail"]), []).append((row["draw"], row["error_sample"]))
    return _cause_rows(causes, None)


def _metric_failure_rows(trials: Parts, key: Key, quantity: str, lacking: Array) -> list[Row]:
    """Each cause for which only this metric failed. `lacking` is a (draws, samples) mask of its failures."""
    causes: _Causes = {}
    for table in trials.read(key, _CAUSE_COLUMNS):
        table = table.filter(~failed_rows(table) & (table["draw"].to_numpy() < len(lacking)))
        for row in table.filter(lacking[table["draw"].to_numpy(), table["error_sample"].to_numpy()]).to_pylist():
            cause = "invalid", fault_in(row["detail"], quantity)
            causes.setdefault(cause, []).append((row["draw"], row["error_sample"]))
    return _cause_rows(causes, quantity)


def _cause_rows(causes: _Causes, quantity: str | None) -> list[Row]:
    rows = []
    for (status, detail), found in sorted(causes.items()):
        draw, sample = min(found)
        first = {"draw": draw, "error_sample": sample}
        rows.append({"status": status, "detail": detail, "count": len(found), "quantity": quantity} | first)
    return rows


def _noted_solves(trials: Parts, key: Key, draws: int) -> Counter[str]:
    """The trials that took each route of solve_sdp, and those that had an inaccurate solve."""
    counts: Counter[str] = Counter()
    for table in trials.read(key, ["draw", "detail"]):
        for row in table.filter(table["draw"].to_numpy() < draws)["detail"].value_counts().to_pylist():
            counts.update(dict.fromkeys(noted_in(row["values"]), row["counts"]))
    return counts


def _solver_facts(trials: Parts, key: Key, draws: int) -> tuple[Counter[str], Row]:
    """The trials of each solver, and the columns of the curves that say how well they were solved."""
    solvers: Counter[str] = Counter()
    facts = _NO_FACTS | {"largest_gap": np.nan, "largest_open_gap": np.nan}
    for table in trials.read(key, ["draw", "solver", "gap", "open_gap", "failed_solves"]):
        table = table.filter(table["draw"].to_numpy() < draws)
        solvers.update({row["values"]: row["counts"] for row in table["solver"].value_counts().to_pylist()})
        for name in ("gap", "open_gap"):
            facts[f"largest_{name}"] = np.fmax.reduce(table[name].to_numpy(), initial=facts[f"largest_{name}"])
        facts["failed_solves"] += int(table["failed_solves"].to_numpy().sum())
        facts["certified"] += int(np.count_nonzero(table["open_gap"].to_numpy() == 0))
        facts["open_gaps"] += int(np.count_nonzero(table["open_gap"].to_numpy() > 0))
    return solvers, facts
