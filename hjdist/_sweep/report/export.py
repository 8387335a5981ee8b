"""A run's curves as CSV for pgfplots, and as arrays for MATLAB."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._base.array_files import write_arrays
from hjdist._base.arrays import Array
from hjdist._base.atomic import write_text
from hjdist._base.experiment import Point
from hjdist._sweep.report.text import plain_name, plain_value, printable, unclashing
from hjdist._sweep.report.view import Grouped, View
from hjdist._version import FORMAT_VERSION

CDF_LEVELS = np.arange(201) / 200
_MAT_OWN = ("axes", "cdf_probability", "partial")  # variables whose names a user's setting may have too
_MAT_SUFFIXES = (
    *("", "_low", "_high", "_trials", "_failed", "_supported", "_cdf"),
    *("_outage_rate", "_outage_rate_low", "_outage_rate_high", "_outage_rate_supported"),
    *("_outage_probability", "_outage_probability_low", "_outage_probability_high"),
)
Column = tuple[str, Array]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *([_csv_value(value) for value in row] for row in rows)])
    write_text(path, text.getvalue())


def _csv_value(value: Any) -> Any:
    if isinstance(value, str):
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text  # or a spreadsheet would run it
    return "nan" if value is None else int(value) if isinstance(value, bool) else value


def export_csv(view: View, out: Path) -> list[Path]:
    """`out` is a folder, or the name of the curves' file, beside which the others go."""
    campaign, names = view.campaign, _scheme_names(view.schemes)
    x = [(view.axis, np.array(view.xs))] if view.axis else [("point", np.array([0]))]
    outages = [(f"_p{plain_value(round(100 * p, 12))}", p) for p in campaign.outage]

    def columns(source: Grouped, value: str, tag: str = "", **keys: float) -> Iterator[Column]:
        for name, part, scheme, quantity in _series(view, names, view.slices):
            if rows := source.get(part, scheme=scheme, quantity=quantity, **keys):
                yield name + tag, rows[value]
                yield from (
                    (f"{name}{tag}_{end}", rows[end]) for end in ("low", "high", "failed", "supported") if end in rows
                )

    tables = {"curves": [*x, *columns(view.means, "mean")], "outage": [*x], "outage_probability": [*x]}
    for tag, probability in outages:
        tables["outage"] += columns(view.outages, "outage_rate", tag, probability=probability)
    for rate in campaign.outage_rates:
        tables["outage_probability"] += columns(
            view.outage_probabilities, "probability", f"_r{plain_value(rate)}", rate=rate
        )
    tables["cdf"] = [("probability", CDF_LEVELS)] + [
        (name, _values_at_levels(view, point, scheme, quantity))
        for name, point, scheme, quantity in _series(view, names, campaign.points())
    ]

    # Last, as the marks are, so that the other columns keep their positions.
    tables["curves"][1:] = sorted(tables["curves"][1:], key=lambda column: column[0].endswith("_supported"))
    marks = [(names[scheme.label], scheme.mark) for scheme in campaign.outlines.values()]
    marks += [(name, view.metrics[name].mark) for name in view.outline.shown]
    flags = [f"{name}_{_flag(mark)}" for name, mark in marks if mark] + ["partial"] * view.run.partial

    files = []
    for table, found in tables.items():
        found += [(flag, np.ones(len(found[0][1]), int)) for flag in flags]
        if out.suffix.lower() != ".csv":
            files.append(out / f"{table}.csv")
        else:
            files.append(out if table == "curves" else out.with_stem(f"{out.stem}-{table}"))
        write_csv(
            files[-1], _distinct([name for name, _ in found]), zip(*(data.tolist() for _, data in found), strict=True)
        )
    return files


def export_mat(view: View, out: Path) -> list[Path]:
    """Each array has an axis for each swept setting, then one for the schemes, then one for a probability or a rate."""
    campaign, run = view.campaign, view.run
    axes: dict[str, Sequence[Any]] = {**campaign.sweep, "scheme": view.schemes}
    arrays: dict[str, Array] = {
        f"swept_{name}" if name in _MAT_OWN else name: np.array(values, None if isinstance(values[0], str) else float)
        for name, values in axes.items()
    }
    arrays |= {"format_version": np.array(float(FORMAT_VERSION)), "name": np.array(campaign.name)}
    arrays |= {"partial": np.array(view.run.partial)}
    arrays |= {"axes": np.array(list(axes)), "cdf_probability": CDF_LEVELS}
    arrays |= {"outage": np.array(campaign.outage), "outage_rates": np.array(campaign.outage_rates)}
    marks = [scheme.mark for scheme in campaign.outlines.values()]
    arrays |= {f"scheme_{_flag(mark)}": np.array(marks) == mark for mark in marks if mark}
    arrays |= {f"{name}_{_flag(metric.mark)}": np.array(True) for name, metric in view.metrics.items() if metric.mark}
    stems = unclashing(view.metrics, _MAT_SUFFIXES, arrays)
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
    for quantity, stem in stems.items():
        rates = [_values_at_levels(view, point, name, quantity) for point in campaign.points() for name in view.schemes]
        arrays[f"{stem}_cdf"] = np.reshape(rates, (*map(len, axes.values()), len(CDF_LEVELS)))
    file = out if out.suffix.lower() == ".mat" else out / "results.mat"
    write_arrays(file, arrays)
    return [file]


def _flag(mark: str) -> str:
    return plain_name(mark).lower()


def _scheme_names(schemes: Sequence[str]) -> dict[str, str]:
    """A plain name for each scheme, numbered where it could be taken for that of another column."""
    names: dict[str, str] = {}
    for position, scheme in enumerate(schemes, 1):
        name = plain_name(scheme) or "scheme"
        while name in names.values() or name.endswith(("_low", "_high", "_failed", "_supported")):
            name += f"_{position}"
        names[scheme] = name
    return names


def _distinct(names: Sequence[str]) -> list[str]:
    """Users' own names can run together, as the metric a_b of the scheme c and the metric a of b_c do."""
    seen: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        seen[f"{name}_column_{position}" if name in seen else name] = None
    return list(seen)


def _series(view: View, names: dict[str, str], points: Sequence[Point]) -> Iterator[tuple[str, Point, str, str]]:
    for quantity in view.outline.shown:
        for point in points:
            place = "".join(f"_{setting}_{plain_value(value)}" for setting, value in point.items())
            for scheme in view.schemes:
                yield f"{quantity}_{names[scheme]}{place}", point, scheme, quantity


def _values_at_levels(view: View, point: Point, scheme: str, quantity: str) -> Array:
    """The CDF turned round: every curve has values of its own, but they share the probabilities."""
    rows = view.cdfs.get(point, scheme=scheme, quantity=quantity)
    if rows is None:
        return np.full(len(CDF_LEVELS), np.nan)
    return rows["rate"][np.searchsorted(rows["probability"], CDF_LEVELS - 1e-12)]
