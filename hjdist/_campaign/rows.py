"""The rows that a task returns: a point, a scheme, a draw and an error sample, then an Experiment's columns."""

import json
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from hjdist._campaign.columns import LIST, Column, column_of, filled_names, has_only_failed
from hjdist._campaign.experiment import OK, Point, Tables
from hjdist._campaign.settings import Setting
from hjdist._util.arrays import Array
from hjdist._util.lazy_pandas import defer_pandas
from hjdist._util.redaction import redacted

defer_pandas()

ROW_COLUMNS = ("scheme", "draw", "error_sample", "status", "detail")
_FEW_ROWS = 1000  # are not worth the import of PyArrow's compute functions
_LISTS = pa.list_(pa.field("element", pa.float64()))
_RETURNED = b"hjdist_returned"  # in the metadata of new rows, what `filled_names` says of a user's metrics
_TYPES = {"integer": pa.int64(), "number": pa.float64(), "flag": pa.bool_(), "choice": pa.string(), "text": pa.string()}


def swept_columns(settings: Iterable[Setting]) -> dict[str, pa.DataType]:
    return {setting.name: _TYPES[setting.kind] for setting in settings}


def make_rows(
    point: Point, scheme: str, draws: Array, error_samples: Array, columns: Mapping[str, Array | Column]
) -> pa.Table:
    """Build the rows of one point and scheme. `columns` must have `status` and `detail`. A NaN is stored as null."""
    keys = {**dict(sorted(point.items())), "scheme": scheme}
    stored = {
        name: _texts([value] * len(draws)) if isinstance(value, str) else _column(np.full(len(draws), value))
        for name, value in keys.items()
    }
    stored |= {
        name: _column(values) for name, values in {"draw": draws, "error_sample": error_samples, **columns}.items()
    }
    returned = filled_names({name: values for name, values in columns.items() if isinstance(values, Column)})
    return _describing(pa.table(stored), returned)


def failed_rows(table: pa.Table) -> Array:
    """Which rows failed, as a mask."""
    if len(table) < _FEW_ROWS:
        return table["status"].to_numpy() != OK
    statuses = table["status"].combine_chunks().dictionary_encode()
    return np.array([status != OK for status in statuses.dictionary.to_pylist()], bool)[statuses.indices.to_numpy()]


def filled_columns(table: pa.Table) -> tuple[str, ...]:
    """The Experiment's columns that hold a number in some row, and a user's metrics as `filled_names` has them."""
    returned = _returned(table)
    described = set(map(column_of, returned))
    filled = []
    for field in list(table.schema)[table.column_names.index("error_sample") + 1 :]:
        if field.name in described or table[field.name].null_count == len(table):
            continue
        if pa.types.is_floating(field.type):
            filled.append(field.name)
        elif pa.types.is_list(field.type):
            filled.append(f"{field.name}:{LIST}")
    return (*filled, *returned)


def still_filled(filled: Sequence[str], rows: pa.Table) -> tuple[str, ...]:
    """What is left of a group's `filled_columns` in some of its rows, as they were read back."""
    columns = set(map(column_of, filled_columns(rows)))
    has_success = not failed_rows(rows).all()
    return tuple(entry for entry in filled if column_of(entry) in columns or (has_success and has_only_failed(entry)))


def join_rows(tables: Sequence[pa.Table]) -> pa.Table:
    """One table, with nulls where a part lacks a column."""
    schema = common_schema([table.schema for table in tables])
    joined = pa.concat_tables([with_schema(table, schema) for table in tables])
    # In order of the draws, so that it does not matter which task ended first.
    described = sorted((table for table in tables if len(table) and _returned(table)), key=_first_draw)
    return _describing(joined, list(dict.fromkeys(name for table in described for name in _returned(table))))


def join_tables(parts: Sequence[Tables]) -> Tables:
    return {label: join_rows([part[label] for part in parts]) for label in parts[0]}


def common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """The columns of all. A metric that is a number in some and a list in others is a list."""
    lists = {field.name for schema in schemas for field in schema if pa.types.is_list(field.type)}
    widened = [
        pa.schema(field.with_type(_LISTS) if field.name in lists else field for field in schema) for schema in schemas
    ]
    return pa.unify_schemas(widened) if widened else pa.schema([])


def with_schema(table: pa.Table, schema: pa.Schema) -> pa.Table:
    if table.schema.equals(schema):
        return table
    columns = []
    for field in schema:
        if field.name not in table.column_names:
            columns.append(pa.nulls(len(table), field.type))
        elif pa.types.is_list(field.type):
            columns.append(_lists(*flat_lists(table[field.name])))
        else:
            columns.append(table[field.name])
    return pa.Table.from_arrays(columns, schema=schema)


def flat_lists(column: pa.ChunkedArray) -> tuple[Array, Array]:
    """A metric's values end to end, and how many each row has. A number is a list of one, and a null has none."""
    array = column.combine_chunks()
    if not pa.types.is_list(array.type):
        numbers = array.to_numpy(zero_copy_only=False)
        return numbers[~np.isnan(numbers)], (~np.isnan(numbers)).astype(int)
    offsets = array.offsets.to_numpy()
    return array.values.to_numpy()[offsets[0] : offsets[-1]], np.diff(offsets)


def last_values(column: pa.ChunkedArray) -> Array:
    """A metric's numbers, or the last value of each of its lists, with NaN for a null."""
    if not pa.types.is_list(column.type):
        return column.to_numpy()
    values, lengths = flat_lists(column)
    last = np.full(len(lengths), np.nan)
    last[lengths > 0] = values[np.cumsum(lengths)[lengths > 0] - 1]
    return last


def _returned(table: pa.Table) -> list[str]:
    return list(json.loads((table.schema.metadata or {}).get(_RETURNED, "[]")))


def _describing(table: pa.Table, returned: list[str]) -> pa.Table:
    return table.replace_schema_metadata({_RETURNED: json.dumps(returned)} if returned else None)


def _first_draw(table: pa.Table) -> int:
    return int(table["draw"][0].as_py())


def _column(values: Array | Column) -> pa.Array:
    if isinstance(values, Column):
        if LIST not in values.kinds:
            return _column(values.numbers)
        lists = values.as_lists()
        return _lists(np.concatenate(lists), np.array([len(each) for each in lists]))
    if values.dtype.kind in "OU":
        return _texts(values.tolist())
    return pa.array(values, from_pandas=True)  # which makes a NaN a null


def _lists(values: Array, lengths: Array) -> pa.Array:
    offsets = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    return pa.ListArray.from_arrays(offsets, _column(values), _LISTS, mask=pa.array(lengths == 0))


def _texts(values: Sequence[str]) -> pa.Array:
    if values.count(values[0]) == len(values):
        first = redacted(values[0]).encode(errors="replace")
        data = first * len(values)
        offsets = np.arange(len(values) + 1) * len(first)
    else:
        encoded = [redacted(value).encode(errors="replace") for value in values]
        data = b"".join(encoded)
        offsets = np.cumsum([0, *map(len, encoded)])
    return pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data))
