"""The rows of `trials/` and `cells/`. A number that a failed solve lacks is null."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._radio.schemes.search import Cell
from hjdist._sweep.campaign.campaign import Point

QUANTITIES = ("bound", "rate", "achieved")
_TRIAL_NUMBERS = (*QUANTITIES, "gap", "gamma_e", "gamma_b")
_TRIAL_TEXT = ("status", "detail", "solver")
_TRIAL_COUNTS = ("solves", "failed_solves")


def trial_table(point: Point, scheme: str, draws: Array, samples: Array, values: Mapping[str, Array]) -> pa.Table:
    values = {**values, "gap": values["bound"] - values["rate"]}
    columns = _key_columns(point, scheme, draws, samples)
    columns |= {name: _numbers(values[name]) for name in _TRIAL_NUMBERS}
    columns |= {name: _texts(values[name].tolist()) for name in _TRIAL_TEXT}
    return pa.table(columns | {name: arrow_array(values[name].astype(np.int32)) for name in _TRIAL_COUNTS})


def failed_trial_table(point: Point, scheme: str, draws: Array, samples: Array, status: str, detail: str) -> pa.Table:
    fills = dict.fromkeys(_TRIAL_NUMBERS, np.nan) | dict.fromkeys(_TRIAL_COUNTS, 0)
    texts = {"status": status, "detail": detail, "solver": ""}
    values = {name: np.full(len(draws), fill) for name, fill in (*fills.items(), *texts.items())}
    return trial_table(point, scheme, draws, samples, values)


def cell_table(
    point: Point,
    scheme: str,
    problem: str,
    draws: Array,
    samples: Array,
    cells: Sequence[Cell],
    seconds: Sequence[float],
    node: str,
) -> pa.Table:
    columns = _key_columns(point, scheme, draws, samples) | {"problem": _texts([problem] * len(cells))}
    for name, values in zip(Cell._fields, zip(*cells, strict=True), strict=True):
        columns[name] = _texts(values) if isinstance(values[0], str) else _numbers(np.array(values, float))
    return pa.table(columns | {"seconds": _numbers(np.array(seconds)), "node": _texts([node] * len(cells))})


def cells_in(table: pa.Table) -> list[Cell]:
    columns = ([np.nan if value is None else value for value in table[name].to_pylist()] for name in Cell._fields)
    return [Cell(*row) for row in zip(*columns, strict=True)]


def _key_columns(point: Point, scheme: str, draws: Array, samples: Array) -> dict[str, Any]:
    count = len(draws)
    columns = {
        name: _texts([value] * count) if isinstance(value, str) else arrow_array(np.full(count, value))
        for name, value in [*sorted(point.items()), ("scheme", scheme)]
    }
    return columns | {"draw": arrow_array(draws), "error_sample": arrow_array(samples)}


# PyArrow's own conversions import pandas, which would cost every worker half a second and 60 MB.


def arrow_array(values: Array, valid: Array | None = None) -> pa.Array:
    mask = None if valid is None or valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [mask, data])


def _numbers(values: Array) -> pa.Array:
    return arrow_array(values, ~np.isnan(values))


def _texts(values: Sequence[str]) -> pa.Array:
    if values.count(values[0]) == len(values):
        first = values[0].encode(errors="replace")
        data, offsets = first * len(values), np.arange(len(values) + 1) * len(first)
    else:
        encoded = [value.encode(errors="replace") for value in values]
        data, offsets = b"".join(encoded), np.cumsum([0, *map(len, encoded)])
    return pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data))
