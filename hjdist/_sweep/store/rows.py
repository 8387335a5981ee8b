"""The rows of `trials/` and `cells/`: a point, a scheme, a draw and an error sample, then an Experiment's columns."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._base.experiment import OK, Point, Tables
from hjdist._base.settings import Setting

ROW_COLUMNS = ("scheme", "draw", "error_sample", "status", "detail")
_TYPES = {"integer": pa.int64(), "number": pa.float64(), "flag": pa.bool_(), "choice": pa.string(), "text": pa.string()}


def swept_columns(settings: Iterable[Setting]) -> dict[str, pa.DataType]:
    return {setting.name: _TYPES[setting.kind] for setting in settings}


def make_rows(point: Point, scheme: str, draws: Array, error_samples: Array, columns: Mapping[str, Array]) -> pa.Table:
    """`columns` must have `status` and `detail`. A NaN is stored as null."""
    keys = {**dict(sorted(point.items())), "scheme": scheme}
    stored = {
        name: _texts([value] * len(draws)) if isinstance(value, str) else _column(np.full(len(draws), value))
        for name, value in keys.items()
    }
    stored |= {
        name: _column(values) for name, values in {"draw": draws, "error_sample": error_samples, **columns}.items()
    }
    return pa.table(stored)


def failed_rows(table: pa.Table) -> Array:
    """Which rows failed, as a mask."""
    statuses = table["status"].combine_chunks().dictionary_encode()
    return np.array([status != OK for status in statuses.dictionary.to_pylist()], bool)[statuses.indices.to_numpy()]


def filled_columns(table: pa.Table) -> tuple[str, ...]:
    """The Experiment's columns that hold a number in some row."""
    own = list(table.schema)[table.column_names.index("error_sample") + 1 :]
    return tuple(
        field.name for field in own if pa.types.is_floating(field.type) and table[field.name].null_count < len(table)
    )


def join_rows(tables: Sequence[pa.Table]) -> pa.Table:
    """One table, with nulls where a part lacks a column."""
    return pa.concat_tables(tables, promote_options="default")


def join_tables(parts: Sequence[Tables]) -> Tables:
    return {label: join_rows([part[label] for part in parts]) for label in parts[0]}


def with_schema(table: pa.Table, schema: pa.Schema) -> pa.Table:
    if table.schema.equals(schema):
        return table
    columns = [
        table[field.name] if field.name in table.column_names else pa.nulls(len(table), field.type) for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


# PyArrow's own conversions import pandas, which would cost every worker half a second and 60 MB.


def _column(values: Array) -> pa.Array:
    if values.dtype.kind in "OU":
        return _texts(values.tolist())
    if values.dtype.kind == "b":
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, _bits(values)])
    absent = np.isnan(values)
    buffers = [_bits(~absent) if absent.any() else None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _bits(flags: Array) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _texts(values: Sequence[str]) -> pa.Array:
    if values.count(values[0]) == len(values):
        first = values[0].encode(errors="replace")
        data, offsets = first * len(values), np.arange(len(values) + 1) * len(first)
    else:
        encoded = [value.encode(errors="replace") for value in values]
        data, offsets = b"".join(encoded), np.cumsum([0, *map(len, encoded)])
    return pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data))
