"""The rows that a task returns: a point, a scheme, a draw and an error sample, then an Experiment's columns."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from hjdist._campaign.experiment import OK, Point, Tables
from hjdist._campaign.outline import FEASIBLE, Metric
from hjdist._campaign.settings import Setting
from hjdist._util.arrays import Array

ROW_COLUMNS = ("scheme", "draw", "error_sample", "status", "detail")
_LISTS = pa.list_(pa.field("element", pa.float64()))
_RETURNED = b"hjdist_returned"  # in the metadata of new rows, what `filled_names` says of a user's metrics
_TYPES = {"integer": pa.int64(), "number": pa.float64(), "flag": pa.bool_(), "choice": pa.string(), "text": pa.string()}
NUMBER = "number"
YES_NO = "yes/no"
LIST = "list"
NOTHING = "nothing"  # what a metric is known to be while it has only failed
_ASIDE = "~"  # marks what only infeasible trials have returned


@dataclasses.dataclass(eq=False)
class Column:
    """One metric of some trials. Every array has shape (trials,)."""

    numbers: Array  # NaN where it failed; of a list, the last value
    lists: Array  # an array where the trial gave a list, and otherwise None
    faults: Array  # such as "is nan", and otherwise None
    kinds: set[str] = dataclasses.field(default_factory=set)

    @classmethod
    def blank(cls, count: int) -> "Column":
        return cls(np.full(count, np.nan), np.empty(count, object), np.empty(count, object))

    def __getitem__(self, rows: Array) -> "Column":
        return Column(self.numbers[rows], self.lists[rows], self.faults[rows], self.kinds)

    def put(self, rows: Array | slice, part: "Column") -> None:
        self.numbers[rows] = part.numbers
        self.lists[rows] = part.lists
        self.faults[rows] = part.faults
        self.kinds |= part.kinds

    def as_lists(self) -> list[Array]:
        """A number counts as a list of one, and a failure as an empty list."""
        return [
            values if values is not None else np.array([] if math.isnan(number) else [number])
            for number, values in zip(self.numbers.tolist(), self.lists, strict=True)
        ]

    def as_array(self) -> Array:
        """The numbers, or the lists as (trials, longest), where a shorter one holds its last value."""
        if LIST not in self.kinds:
            return self.numbers
        lists = self.as_lists()
        held = np.repeat(self.numbers[:, None], max(1, *map(len, lists)), axis=1)
        for row, values in zip(held, lists, strict=True):
            row[: len(values)] = values
        return held


def filled_names(columns: Mapping[str, Column]) -> list[str]:
    """What a part's footer says of these metrics: `name` for plain numbers, and otherwise `name:kind`."""
    is_aside = FEASIBLE in columns and not (columns[FEASIBLE].numbers > 0).any()
    return [
        _ASIDE * is_aside + (name if kind == NUMBER else f"{name}:{kind}")
        for name, column in columns.items()
        for kind in sorted(column.kinds) or [NOTHING]
    ]


def column_of(entry: str) -> str:
    """The column that one of the `filled_names` speaks of."""
    return entry.removeprefix(_ASIDE).partition(":")[0]


def has_only_failed(entry: str) -> bool:
    return entry.endswith(f":{NOTHING}")


def metrics_in_filled(filled: Iterable[str]) -> dict[str, Metric]:
    """The metrics that `filled_names` has described, in the order in which a feasible trial returned them."""
    kinds: dict[str, set[str]] = {}
    for entry in sorted(filled, key=lambda entry: entry.startswith(_ASIDE)):
        kinds.setdefault(column_of(entry), set()).add(entry.partition(":")[2] or NUMBER)
    metrics = {}
    for name, found in kinds.items():
        if found - {NOTHING} == {YES_NO}:
            metrics[name] = Metric(name=name, label=name, is_yes_no=True, low=0, high=1)
        else:
            metrics[name] = Metric(name=name, label=name, is_list=LIST in found)
    return metrics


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


# PyArrow's own conversions import pandas, which would cost every worker half a second and 60 MB.


def _column(values: Array | Column) -> pa.Array:
    if isinstance(values, Column):
        if LIST not in values.kinds:
            return _column(values.numbers)
        lists = values.as_lists()
        return _lists(np.concatenate(lists), np.array([len(each) for each in lists]))
    if values.dtype.kind in "OU":
        return _texts(values.tolist())
    if values.dtype.kind == "b":
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, _bits(values)])
    absent = np.isnan(values)
    buffers = [_bits(~absent) if absent.any() else None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _lists(values: Array, lengths: Array) -> pa.Array:
    offsets = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    buffers = [_bits(lengths > 0), pa.py_buffer(offsets)]
    return pa.Array.from_buffers(_LISTS, len(lengths), buffers, children=[_column(values)])


def _bits(flags: Array) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _texts(values: Sequence[str]) -> pa.Array:
    if values.count(values[0]) == len(values):
        first = values[0].encode(errors="replace")
        data = first * len(values)
        offsets = np.arange(len(values) + 1) * len(first)
    else:
        encoded = [value.encode(errors="replace") for value in values]
        data = b"".join(encoded)
        offsets = np.cumsum([0, *map(len, encoded)])
    return pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data))
