"""The closed forms that a campaign sets beside its simulation, worked out on a fine grid along the x axis."""

import inspect
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.rows import swept_columns
from hjdist._store.ownership import is_summary
from hjdist._store.part_format import VERSION_KEY
from hjdist._usercode.function import UserFunction
from hjdist._usercode.loading import Function, describe, reports
from hjdist._util.errors import HjdistError, suggestion
from hjdist._util.files import atomic_file, delete
from hjdist._util.outputs import check_replaceable
from hjdist._version import FORMAT_VERSION

FORMULAS_FILE = "formulas.parquet"
_GRID_POINTS = 101


def formula_table(campaign: Campaign, formulas: Mapping[str, UserFunction]) -> pa.Table:
    """A row for each scheme that has a formula and each point of the fine grid, with the formula's `value`."""
    if formulas and "value" in campaign.sweep:
        raise HjdistError("'value' names the column of the formulas, so it cannot be swept beside them. Rename it.")
    grid = dict(campaign.sweep)
    if formulas and (axis := _x_axis(campaign)):
        grid[axis] = _refined(grid[axis], campaign.table[axis].kind)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())] if formulas else []
    rows = []
    for label, formula in formulas.items():
        values = _values(formula, label, campaign, points)
        rows += [point | {"scheme": label, "value": value} for point, value in zip(points, values, strict=True)]
    swept = swept_columns(campaign.table[name] for name in campaign.sweep)
    schema = pa.schema(swept | {"scheme": pa.string(), "value": pa.float64()})
    return pa.Table.from_pylist(rows, schema)


def _x_axis(campaign: Campaign) -> str | None:
    """The setting in `plot.x`, and else the first with several numbers that has no other role in the figure."""
    plot = campaign.plot or {}
    given = [plot.get("x", ""), plot.get("curves", ""), *plot.get("at", ())]
    x, *taken = (campaign.table.name_of(name, ()) if campaign.table.knows(name) else name for name in given)

    def rank(name: str) -> tuple[bool, ...]:
        values = campaign.sweep[name]
        return name != x, name in taken, len(values) == 1, isinstance(values[0], str | bool)

    return min(campaign.sweep, key=rank, default=None)


def _refined(values: Sequence[Any], kind: str) -> tuple[Any, ...]:
    """The swept values, and more between them. Whole numbers stay whole."""
    if kind not in ("number", "integer") or len(values) < 2:
        return tuple(values)
    low, high = min(values), max(values)
    is_geometric = low > 0 and high >= 100 * low  # so that a logarithmic axis is fine at both ends
    between = np.r_[np.linspace(low, high, _GRID_POINTS), np.geomspace(low, high, _GRID_POINTS) if is_geometric else []]
    between = between.round().astype(int) if kind == "integer" else between
    new = between[~np.isclose(between[:, None], values, rtol=1e-9, atol=1e-12 * (high - low)).any(axis=1)]
    return tuple(sorted({*values, *new.tolist()}))


def _values(formula: UserFunction, label: str, campaign: Campaign, points: Sequence[Mapping[str, Any]]) -> list[float]:
    fixed = campaign.settings() | dict(campaign.outlines[label].parameters)
    fixed |= {name: value for name, value in campaign.values.items() if value is not None} | {"scheme": label}
    while True:
        reports()
        with formula.loaded() as function:
            names = _settings_named(function, formula.label, [*fixed, *campaign.sweep])
            values = [
                _value(function, formula.label, {name: (fixed | dict(point))[name] for name in names})
                for point in points
            ]
        if all(formula.learn(seen) for seen in reports() if seen.function == formula.identity):
            return values


def _settings_named(function: Function, label: str, settings: Sequence[str]) -> list[str]:
    names = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name in settings:
            names.append(name)
        elif parameter.default is parameter.empty and parameter.kind not in (
            parameter.VAR_KEYWORD,
            parameter.VAR_POSITIONAL,
        ):
            hint = suggestion(name, settings, "A formula takes settings, by their names.")
            raise HjdistError(f"the formula {label} takes '{name}', which is no setting. {hint}")
    return names


def _value(function: Function, label: str, settings: Mapping[str, Any]) -> float:
    point = ", ".join(f"{name}={value}" for name, value in settings.items()) or "any point"
    try:
        value = function(**settings)
    except (Exception, SystemExit) as error:
        raise HjdistError(f"the formula {label} fails at {point}: {describe(error)}") from error
    number = np.asarray(value).item() if np.size(value) == 1 and not np.ma.is_masked(value) else None
    if not isinstance(number, numbers.Real) or not math.isfinite(number):
        raise HjdistError(f"the formula {label} must give one finite real number, but gives {value!r} at {point}.")
    return float(number)


def write_formulas(folder: Path, table: pa.Table) -> None:
    """Store the table, or take an earlier one away if it is empty."""
    if not len(table):
        if is_summary(folder / FORMULAS_FILE):
            delete(folder / FORMULAS_FILE)
        return
    check_replaceable(folder / FORMULAS_FILE, is_summary)
    with atomic_file(folder / FORMULAS_FILE) as stream:
        pq.write_table(table.replace_schema_metadata({VERSION_KEY: str(FORMAT_VERSION)}), stream)
