"""Reducing the trials to curves, outage rates and CDFs, one point, scheme and quantity at a time."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._base.arrays import Array
from hjdist._base.atomic import atomic_file
from hjdist._base.errors import HjdistError, command_line
from hjdist._base.numbering import Layout, layout_of
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._sweep.campaign.campaign import SETTINGS, Campaign, Point
from hjdist._sweep.results.statistics import Distribution
from hjdist._sweep.store.inputs import judged_under_errors, scheme_label
from hjdist._sweep.store.parts import FORMAT_VERSION, VERSION_KEY, Key, Parts, describe_key, point_key
from hjdist._sweep.store.rows import QUANTITIES

_CDF_STEPS = 200
_NUMBER, _COUNT, _TEXT = pa.float64(), pa.int64(), pa.string()
_SAMPLE = {"quantity": _TEXT, "trials": _COUNT, "failed": _COUNT}
_INTERVAL = {"low": _NUMBER, "high": _NUMBER}
SUMMARIES = {
    "curves": _SAMPLE
    | {"mean": _NUMBER, **_INTERVAL, "units": _COUNT, "largest_gap": _NUMBER, "failed_solves": _COUNT},
    "outage": _SAMPLE | {"probability": _NUMBER, "outage_rate": _NUMBER, **_INTERVAL, "supported": pa.bool_()},
    "outage_probability": _SAMPLE | {"rate": _NUMBER, "probability": _NUMBER, **_INTERVAL},
    "cdf": _SAMPLE | {"rate": _NUMBER, "probability": _NUMBER, **_INTERVAL},
    "failures": {"status": _TEXT, "detail": _TEXT, "count": _COUNT, "draw": _COUNT, "error_sample": _COUNT},
    "solvers": {"solver": _TEXT, "trials": _COUNT},
}
Row = dict[str, Any]


def swept_columns(names: Iterable[str]) -> dict[str, pa.DataType]:
    types = {"integer": _COUNT, "number": _NUMBER, "choice": _TEXT}
    return {name: types[SETTINGS[name].kind] for name in names}


def series(campaign: Campaign) -> Iterator[tuple[Point, str, Layout]]:
    """Each point and scheme label of a campaign, with the layout of its trials."""
    for point in campaign.points():
        for entry in campaign.schemes:
            yield point, scheme_label(entry), layout_of(campaign, judged_under_errors(campaign, entry))


def trial_values(trials: Parts, key: Key, layout: Layout, draws: int, column: str) -> Array:
    """One column as a (draws, samples) array, with NaN for failed trials. Every trial must be there."""
    values = np.full((draws, layout.trials_per_draw), -np.inf)
    for table in trials.read(key, ["draw", "error_sample", column]):
        draw, sample, numbers = (array.to_numpy() for array in table.columns)
        wanted = draw < draws
        values[draw[wanted], sample[wanted]] = numbers[wanted]
    if lacking := np.count_nonzero(np.isneginf(values)):
        resume = command_line("run", trials.folder.parent)
        raise HjdistError(f"{lacking:,} trials of {describe_key(key)} are missing. Finish the run with `{resume}`.")
    return values


def widest_interval(trials: Parts, campaign: Campaign) -> float:
    """The widest 95% interval of a mean rate, in bit/s/Hz. It is infinite where the draws cannot give one."""
    widths = []
    for point, label, layout in series(campaign):
        for column in ("rate", "achieved"):
            mean = Distribution(trial_values(trials, (point_key(point), label), layout, campaign.draws, column)).mean
            widths += [] if np.isnan(mean.value) else [mean.high - mean.low if campaign.draws > 1 else np.inf]
    return max(widths, default=0.0)


def write_summaries(trials: Parts, campaign: Campaign, folder: Path) -> None:
    batches: dict[str, list[pa.Table]] = {name: [] for name in SUMMARIES}
    keys = swept_columns(campaign.sweep) | {"scheme": _TEXT}
    for point, label, layout in series(campaign):
        for name, rows in _summarise(trials, (point_key(point), label), layout, campaign).items():
            schema = pa.schema(keys | SUMMARIES[name], {VERSION_KEY: str(FORMAT_VERSION)})
            complete = [{**point, "scheme": label, **row} for row in rows]
            columns = [pa.array([row[f.name] for row in complete], f.type, from_pandas=True) for f in schema]
            batches[name].append(pa.Table.from_arrays(columns, schema=schema))
    for name, tables in batches.items():
        with atomic_file(folder / f"{name}.parquet") as file:
            pq.write_table(pa.concat_tables(tables), file)


def _summarise(trials: Parts, key: Key, layout: Layout, campaign: Campaign) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {name: [] for name in SUMMARIES}
    rows["failures"] = failure_rows(trials, key, campaign.draws)
    solvers, largest_gap, failed_solves = _solver_facts(trials, key, campaign.draws)
    rows["solvers"] = [{"solver": solver, "trials": count} for solver, count in sorted(solvers.items()) if solver]
    scheme = SCHEMES.get(key[1])
    facts = {"largest_gap": largest_gap if scheme and scheme.tight else None, "failed_solves": failed_solves}
    for quantity in QUANTITIES if scheme else QUANTITIES[1:]:
        found = Distribution(trial_values(trials, key, layout, campaign.draws, quantity))
        sample = {"quantity": quantity, "trials": found.trials, "failed": found.failed}
        mean, low, high = found.mean
        rows["curves"].append(sample | {"mean": mean, "low": low, "high": high, "units": found.units} | facts)
        for probability in campaign.outage:
            (rate, low, high), supported = found.quantile(probability)
            interval = {"outage_rate": rate, "low": low, "high": high, "supported": supported}
            rows["outage"].append(sample | {"probability": probability} | interval)
        for name, rates in (("outage_probability", campaign.outage_rates), ("cdf", found.steps(_CDF_STEPS))):
            for rate in rates:
                probability, low, high = found.probability(rate)
                rows[name].append(sample | {"rate": rate, "probability": probability, "low": low, "high": high})
        del found  # before the next column is read
    return rows


def failure_rows(trials: Parts, key: Key, draws: int) -> list[Row]:
    """Each cause of failure among the first `draws` draws, with its count and its first trial."""
    causes: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for table in trials.read(key, ["status", "detail", "draw", "error_sample", "rate"], with_failures=True):
        for row in table.filter(table["rate"].is_null()).to_pylist():
            if row["draw"] < draws:
                causes.setdefault((row["status"], row["detail"]), []).append((row["draw"], row["error_sample"]))
    return [
        {"status": status, "detail": detail, "count": len(found), "draw": min(found)[0], "error_sample": min(found)[1]}
        for (status, detail), found in sorted(causes.items())
    ]


def _solver_facts(trials: Parts, key: Key, draws: int) -> tuple[Counter[str], float, int]:
    solvers: Counter[str] = Counter()
    largest_gap, failed_solves = np.nan, 0
    for table in trials.read(key, ["draw", "solver", "gap", "failed_solves"]):
        table = table.filter(table["draw"].to_numpy() < draws)
        solvers.update({row["values"]: row["counts"] for row in table["solver"].value_counts().to_pylist()})
        largest_gap = np.fmax.reduce(table["gap"].to_numpy(), initial=largest_gap)
        failed_solves += int(table["failed_solves"].to_numpy().sum())
    return solvers, float(largest_gap), failed_solves
