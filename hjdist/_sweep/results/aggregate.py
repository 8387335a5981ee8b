"""Reducing the trials to curves, quantiles and CDFs, one point, scheme and metric at a time."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.arrays import Array
from hjdist._base.atomic import atomic_file
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.numbering import Numbering
from hjdist._base.outline import Outline, SchemeOutline
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.results.statistics import Distribution
from hjdist._sweep.store.part_format import VERSION_KEY, Key
from hjdist._sweep.store.parts import Parts
from hjdist._sweep.store.rows import ROW_COLUMNS, failed_rows, swept_columns
from hjdist._sweep.store.selection import describe_key, series_key
from hjdist._version import FORMAT_VERSION

_CDF_STEPS = 200
_NUMBER, _COUNT, _TEXT = pa.float64(), pa.int64(), pa.string()
_SAMPLE = {"quantity": _TEXT, "trials": _COUNT, "failed": _COUNT}
_INTERVAL = {"low": _NUMBER, "high": _NUMBER}
SUMMARIES = {
    "curves": _SAMPLE
    | {"mean": _NUMBER, **_INTERVAL, "units": _COUNT, "largest_gap": _NUMBER, "failed_solves": _COUNT}
    | {"supported": pa.bool_(), "certified": _COUNT, "open_gaps": _COUNT, "largest_open_gap": _NUMBER},
    "outage": _SAMPLE | {"probability": _NUMBER, "outage_rate": _NUMBER, **_INTERVAL, "supported": pa.bool_()},
    "outage_probability": _SAMPLE | {"rate": _NUMBER, "probability": _NUMBER, **_INTERVAL},
    "cdf": _SAMPLE | {"rate": _NUMBER, "probability": _NUMBER, **_INTERVAL},
    "failures": {"status": _TEXT, "detail": _TEXT, "count": _COUNT, "draw": _COUNT, "error_sample": _COUNT},
    "solvers": {"solver": _TEXT, "trials": _COUNT},
}
# A swept setting is a column of the trials, of these tables and of paired differences.
TAKEN_NAMES = {
    *ROW_COLUMNS,
    "all_equal",
    "baseline",
    "difference",
    "partial",
    *(name for columns in SUMMARIES.values() for name in columns),
}
Row = dict[str, Any]
_NO_FACTS: Row = {"largest_gap": None, "failed_solves": 0, "certified": 0, "open_gaps": 0, "largest_open_gap": None}
ABSENT = -np.inf  # no stored value is infinite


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
        for row in failure_rows(trials, series_key(point, scheme), campaign.draws):
            raise HjdistError(
                f"every trial of {campaign.experiment.name} failed. The first, of the scheme '{scheme.label}': "
                f"{row['status']}: {row['detail']}"
            )
    raise HjdistError(f"{trials.folder.parent} holds no trials yet.")


def stored_values(trials: Parts, key: Key, numbering: Numbering, draws: int, column: str) -> Array:
    """One column as a (draws, samples) array, with NaN for a failed trial and ABSENT for one that is not stored."""
    values = np.full((draws, numbering.trials_per_draw), ABSENT)
    for table in trials.read(key, ["draw", "error_sample", column]):
        draw, sample, numbers = (array.to_numpy() for array in table.columns)
        wanted = draw < draws
        values[draw[wanted], sample[wanted]] = numbers[wanted]
    return values


def trial_values(trials: Parts, key: Key, numbering: Numbering, draws: int, column: str) -> Array:
    """The same, where every trial must be there."""
    values = stored_values(trials, key, numbering, draws, column)
    if lacking := np.count_nonzero(values == ABSENT):
        resume = command_line("run", trials.folder.parent)
        raise HjdistError(f"{lacking:,} trials of {describe_key(key)} are missing. Finish the run with `{resume}`.")
    return values


def whole_units(values: Array, present: Array) -> Array:
    """Of (draws, samples) values, the draws that have all their trials, or of a single draw the trials that it has."""
    if len(values) == 1 and present.any():
        return values[present][None]
    whole = values[present.all(1)]
    # A lone draw's samples would pass for independent units, so it waits for a second draw.
    return whole[:0] if len(whole) == 1 and whole.size > 1 else whole


def widest_interval(trials: Parts, campaign: Campaign) -> float:
    """The widest 95% interval of the headline's or the outcome's mean. It is infinite where the draws support none."""
    outline, widths = find_outline(trials, campaign), []
    for point, scheme in campaign.stored_series():
        key = series_key(point, scheme)
        for name in {outline.headline, outline.outcome} & set(outline.by_scheme[scheme.label]):
            values = trial_values(trials, key, scheme.numbering, campaign.draws, name)
            mean = Distribution(values, outline.metrics[name]).mean
            if not np.isnan(mean.value):
                widths.append(mean.high - mean.low if campaign.draws > 1 and mean.supported else np.inf)
    return max(widths, default=0.0)


def summary_tables(
    trials: Parts, campaign: Campaign, outline: Outline, *, partial: bool = False
) -> dict[str, pa.Table]:
    """`partial` takes the trials that there are."""
    keys = swept_columns(campaign.table[name] for name in campaign.sweep) | {"scheme": _TEXT}
    schemas = {
        name: pa.schema(keys | columns, {VERSION_KEY: str(FORMAT_VERSION)}) for name, columns in SUMMARIES.items()
    }
    batches: dict[str, list[pa.Table]] = {name: [] for name in SUMMARIES}
    repeated: dict[Key, dict[str, list[Row]]] = {}
    for point, scheme in campaign.series():
        key = series_key(point, scheme)
        summary = repeated.get(key) or _summarise(trials, key, scheme, campaign, outline, partial)
        if scheme.ignores:  # its curves are drawn at every point, but its trials are counted once
            repeated[key] = summary | {"failures": [], "solvers": []}
        for name, rows in summary.items():
            complete, schema = [{**point, "scheme": scheme.label, **row} for row in rows], schemas[name]
            columns = [pa.array([row[f.name] for row in complete], f.type, from_pandas=True) for f in schema]
            batches[name].append(pa.Table.from_arrays(columns, schema=schema))
    return {name: pa.concat_tables(tables) for name, tables in batches.items()}


def write_summaries(trials: Parts, campaign: Campaign, folder: Path) -> None:
    for name, table in summary_tables(trials, campaign, find_outline(trials, campaign)).items():
        with atomic_file(folder / f"{name}.parquet") as file:
            pq.write_table(table, file)


def _summarise(
    trials: Parts, key: Key, scheme: SchemeOutline, campaign: Campaign, outline: Outline, partial: bool
) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {name: [] for name in SUMMARIES}
    rows["failures"] = failure_rows(trials, key, campaign.draws)
    facts = _NO_FACTS
    if outline.has_solvers:
        solvers, facts = _solver_facts(trials, key, campaign.draws)
        rows["solvers"] = [{"solver": solver, "trials": count} for solver, count in sorted(solvers.items()) if solver]
        facts["largest_gap"] = facts["largest_gap"] if scheme.tight else None
    for quantity in outline.by_scheme[scheme.label]:
        values = (stored_values if partial else trial_values)(trials, key, scheme.numbering, campaign.draws, quantity)
        values = whole_units(values, values != ABSENT) if partial else values
        found = Distribution(values, outline.metrics[quantity])
        sample = {"quantity": quantity, "trials": found.trials, "failed": found.failed}
        mean, low, high = found.mean
        rows["curves"].append(
            sample
            | {"mean": mean, "low": low, "high": high, "units": found.units, "supported": found.mean.supported}
            | facts
        )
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


def failure_rows(trials: Parts, key: Key, draws: int) -> list[Row]:
    """Each cause of failure among the first `draws` draws, with its count and its first trial."""
    causes: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for table in trials.read(key, ["status", "detail", "draw", "error_sample"], with_failures=True):
        for row in table.filter(failed_rows(table)).to_pylist():
            if row["draw"] < draws:
                causes.setdefault((row["status"], row["detail"]), []).append((row["draw"], row["error_sample"]))
    return [
        {"status": status, "detail": detail, "count": len(found), "draw": min(found)[0], "error_sample": min(found)[1]}
        for (status, detail), found in sorted(causes.items())
    ]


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
