"""A run's curves as CSV for pgfplots, and as arrays for MATLAB."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import FEASIBLE
from hjdist._report.charts import main_chart
from hjdist._report.text import plain_name, plain_names, plain_value, swept_words, unique_stems
from hjdist._report.view import Grouped, View
from hjdist._util.array_files import write_arrays
from hjdist._util.arrays import Array, held
from hjdist._util.outputs import write_outputs
from hjdist._util.printing import printable
from hjdist._version import FORMAT_VERSION

CDF_LEVELS = np.arange(201) / 200
_MAT_OWN = ("axes", "cdf_probability", "partial")  # variables whose names a user's setting may have too
_MAT_SUFFIXES = (
    *("", "_low", "_high", "_trials", "_failed", "_supported", "_cdf"),
    *("_outage_rate", "_outage_rate_low", "_outage_rate_high", "_outage_rate_supported"),
    *("_outage_probability", "_outage_probability_low", "_outage_probability_high"),
)
_INTERVAL_SUFFIXES = {"mean": "", "low": "_low", "high": "_high"}
Column = tuple[str, Array]


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *([_csv_value(value) for value in row] for row in rows)])
    return text.getvalue().encode()


def _csv_value(value: Any) -> Any:
    if isinstance(value, str):
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text  # or a spreadsheet would run it
    return "nan" if value is None else int(value) if isinstance(value, bool) else value


def export_csv(view: View, out: Path, figure: View | None = None) -> list[Path]:
    """Write the summary tables as CSV, with a column for each curve.

    `out` is a folder, or the name of the curves' file, beside which the others go. `figure` is the view with the
    choices of `plot`. Where those convert the numbers, they get a file of their own.
    """
    x = (view.axis, np.array(view.xs)) if view.axis else ("point", np.array([0]))
    axes = {"curves": x, "outage": x, "outage_probability": x, "cdf": ("probability", CDF_LEVELS)}
    if length := view.series.most_rows:
        axes["series"] = "index", np.arange(length)
    names = _Names(view)
    caveats = [(names.schemes[scheme.label], scheme.caveat) for scheme in view.campaign.outlines.values()]
    caveats += [(name, view.metrics[name].caveat) for name in view.outline.shown]
    flags = [f"{name}_{_flag(caveat)}" for name, caveat in caveats if caveat] + ["partial"] * view.run.partial
    tables = {}
    for table, axis in axes.items():
        ones = np.ones(len(axis[1]), int)
        tables[table] = [axis, *_columns(view, table, names), *((flag, ones) for flag in flags)]
    if figure and (columns := _figure_columns(figure, names)):
        tables["figure"] = columns
    if view.campaign.formulas:
        tables["formulas"] = _formula_columns(view.run.formulas, figure or view, names)

    files = {}
    for table, found in tables.items():
        rows = zip(*(data.tolist() for _, data in found), strict=True)
        header = _distinct([name for name, _ in found])
        files[file_for(out, ".csv", table, is_first=table == "curves")] = csv_bytes(header, rows)
    write_outputs(files)
    return list(files)


def file_for(out: Path, suffix: str, table: str, *, is_first: bool) -> Path:
    """The path of a table's file: in the folder `out`, or if `out` names a file, that file or one beside it."""
    if out.suffix.lower() != suffix:
        return out / f"{table}{suffix}"
    return out if is_first else out.with_stem(f"{out.stem}-{table}")


class _Names:
    """The names of curves' columns, each from a metric, a scheme and the swept values."""

    def __init__(self, view: View) -> None:
        self.schemes = _scheme_names(view.schemes)
        self._words = {name: plain_names(swept_words(values)) for name, values in view.campaign.sweep.items()}

    def of(self, quantity: str, scheme: str, point: Point) -> str:
        values = {name: self._words.get(name, {}).get(value) or plain_value(value) for name, value in point.items()}
        return f"{quantity}_{self.schemes[scheme]}" + "".join(f"_{name}_{value}" for name, value in values.items())


def _each_curve(view: View, names: _Names, points: Sequence[Point]) -> Iterator[tuple[str, Point]]:
    """The column name of each curve, and the keys that find its rows."""
    for quantity, point, scheme in itertools.product(view.outline.shown, points, view.schemes):
        yield names.of(quantity, scheme, point), {**point, "scheme": scheme, "quantity": quantity}


def _columns(view: View, table: str, names: _Names) -> Iterator[Column]:
    campaign = view.campaign

    def along_x(source: Grouped, value: str, tag: str = "", **level: float) -> Iterator[Column]:
        for name, keys in _each_curve(view, names, view.slices):
            if rows := source.get(keys, **level):
                yield name + tag, rows[value]
                ends = [end for end in ("low", "high", "failed", "supported") if end in rows]
                yield from ((f"{name}{tag}_{end}", rows[end]) for end in ends)
                if source is view.means and "infeasible" in rows and keys["quantity"] != FEASIBLE:
                    yield f"{name}_infeasible", rows["infeasible"]

    if table == "curves":
        yield from along_x(view.means, "mean")
    elif table == "outage":
        for share in campaign.outage:
            yield from along_x(
                view.outages, "outage_rate", f"_p{plain_value(round(100 * share, 12))}", probability=share
            )
    elif table == "outage_probability":
        for rate in campaign.outage_rates:
            yield from along_x(view.outage_probabilities, "probability", f"_r{plain_value(rate)}", rate=rate)
    elif table == "cdf":
        yield from ((name, _values_at_levels(view, keys)) for name, keys in _each_curve(view, names, campaign.points()))
    else:
        length = view.series.most_rows
        for name, keys in _each_curve(view, names, campaign.points()):
            if rows := view.series.get(keys):
                yield from ((name + end, held(rows[column], length)) for column, end in _INTERVAL_SUFFIXES.items())


def _figure_columns(view: View, names: _Names) -> list[Column]:
    """The main figure's curves as they are drawn, if it is a trade-off or in decibels. Each has its own x."""
    chart = main_chart(view)
    if chart.kind == "map" or not (chart.kind == "trade-off" or chart.has_decibels):
        return []
    columns = []
    for panel in chart.all_panels:
        for curve in panel.curves:
            name = names.of(chart.quantity, curve.scheme, {**panel.point, **curve.variant})
            values = {"_x": curve.x, "": curve.y, "_low": curve.low, "_high": curve.high}
            values |= dict(zip(("_x_low", "_x_high"), curve.x_interval or (), strict=False))
            values |= {"_limit": curve.limit} if curve.limit is not None and curve.limited.any() else {}
            columns += [(name + end, each.astype(float)) for end, each in values.items()]
    length = max((len(values) for _, values in columns), default=0)
    return [(name, np.r_[values, np.full(length - len(values), np.nan)]) for name, values in columns]


def _formula_columns(table: pa.Table, view: View, names: _Names) -> list[Column]:
    """The formulas along the main figure's x axis, on their fine grid."""
    keys = [name for name in (*view.campaign.sweep, "scheme") if name != view.axis]
    curves = Grouped(table.sort_by(str(view.axis)) if view.has_curves else table, keys)
    x: Column = ("point", np.array([0]))
    columns = []
    for part, scheme in itertools.product(view.slices, view.schemes):
        if rows := curves.get(part, scheme=scheme):
            x = (view.axis, rows[view.axis]) if view.axis else x
            columns.append((names.of("formula", scheme, part), rows["value"]))
    return [x, *columns]


def export_mat(view: View, out: Path) -> list[Path]:
    """Write the summary tables as arrays in a .mat file.

    Each array has an axis for each swept setting, then one for the schemes, then one for a probability or a rate.
    """
    campaign = view.campaign
    run = view.run
    axes: dict[str, Sequence[Any]] = {**campaign.sweep, "scheme": view.schemes}
    arrays: dict[str, Array] = {
        f"swept_{name}" if name in _MAT_OWN else name: np.array(values, None if isinstance(values[0], str) else float)
        for name, values in axes.items()
    }
    arrays |= {"format_version": np.array(float(FORMAT_VERSION)), "name": np.array(campaign.name)}
    arrays |= {"partial": np.array(view.run.partial)}
    arrays |= {"axes": np.array(list(axes)), "cdf_probability": CDF_LEVELS}
    arrays |= {"outage": np.array(campaign.outage), "outage_rates": np.array(campaign.outage_rates)}
    caveats = [scheme.caveat for scheme in campaign.outlines.values()]
    arrays |= {f"scheme_{_flag(caveat)}": np.array(caveats) == caveat for caveat in caveats if caveat}
    arrays |= {
        f"{name}_{_flag(metric.caveat)}": np.array(True) for name, metric in view.metrics.items() if metric.caveat
    }
    stems = unique_stems(view.metrics, _MAT_SUFFIXES, arrays)
    for table, prefix, value, last_axis in (
        (view.curves, "", "mean", {}),
        (run.table("outage"), "_outage_rate", "outage_rate", {"probability": campaign.outage}),
        (run.table("outage_probability"), "_outage_probability", "probability", {"rate": campaign.outage_rates}),
    ):
        places = {name: {item: i for i, item in enumerate(items)} for name, items in (axes | last_axis).items()}
        shape = [len(items) for items in (axes | last_axis).values()]
        extras = [
            "low",
            "high",
            *{"mean": ["trials", "failed", "supported"], "outage_rate": ["supported"]}.get(value, []),
        ]
        suffixes = {value: prefix} | {extra: f"{prefix}_{extra}" for extra in extras}
        arrays |= {name + suffix: np.full(shape, np.nan) for name in stems.values() for suffix in suffixes.values()}
        for row in table.to_pylist():
            place = tuple(index[row[name]] for name, index in places.items())
            for column, suffix in suffixes.items():
                arrays[stems[row["quantity"]] + suffix][place] = np.nan if row[column] is None else row[column]
    each_curve = [{**point, "scheme": name} for point in campaign.points() for name in view.schemes]
    shape = list(map(len, axes.values()))
    for quantity, stem in stems.items():
        rates = [_values_at_levels(view, keys | {"quantity": quantity}) for keys in each_curve]
        arrays[f"{stem}_cdf"] = np.reshape(rates, (*shape, len(CDF_LEVELS)))
    for quantity, stem in stems.items():
        for suffix, values in _further_arrays(view, quantity, each_curve).items():
            (name,) = unique_stems([stem + suffix], [""], arrays).values()
            arrays[name] = values.reshape(*shape, *values.shape[1:])
    for name in run.formulas.column_names if campaign.formulas else ():
        (free,) = unique_stems([f"formula_{name}"], [""], arrays).values()
        arrays[free] = np.array(run.formulas[name].to_pylist())
    file = out if out.suffix.lower() == ".mat" else out / "results.mat"
    write_arrays(file, arrays)
    return [file]


def _further_arrays(view: View, quantity: str, each_curve: Sequence[Point]) -> dict[str, Array]:
    """A metric's series and its counts of infeasible trials, by suffix, with a row for each point and scheme."""
    arrays = {}
    if view.metrics[quantity].is_list:
        length = view.series.most_rows
        found = [view.series.get(keys, quantity=quantity) for keys in each_curve]
        for column, end in _INTERVAL_SUFFIXES.items():
            rows = [held(each[column], length) if each else np.full(length, np.nan) for each in found]
            arrays[f"_series{end}"] = np.array(rows)
    if "infeasible" in view.curves.column_names and quantity != FEASIBLE:
        table = Grouped(view.curves, [*view.campaign.sweep, "scheme", "quantity"])
        found = [table.get(keys, quantity=quantity) for keys in each_curve]
        arrays["_infeasible"] = np.array([each["infeasible"][0] if each else np.nan for each in found], float)
    return arrays


def _flag(caveat: str) -> str:
    return plain_name(caveat).lower()


def _scheme_names(schemes: Sequence[str]) -> dict[str, str]:
    """A name for each scheme, numbered where it could be taken for that of another column."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for scheme, name in plain_names(schemes).items():
        name = name or "scheme"
        while name in taken or name.endswith(("_low", "_high", "_failed", "_supported")):
            name += f"_{schemes.index(scheme) + 1}"
        taken.add(name)
        names[scheme] = name
    return names


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat, as those of the metric a_b of the scheme c and the metric a of b_c do."""
    seen: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        seen[f"{name}_column_{position}" if name in seen else name] = None
    return list(seen)


def _values_at_levels(view: View, keys: Point) -> Array:
    """The quantiles at CDF_LEVELS, so that all curves of the inverse CDF share one axis."""
    rows = view.cdfs.get(keys)
    if rows is None:
        return np.full(len(CDF_LEVELS), np.nan)
    return rows["rate"][np.searchsorted(rows["probability"], CDF_LEVELS - 1e-12)]
