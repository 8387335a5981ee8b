"""The metrics that a user's function returns by name: numbers, yes/no answers and lists of numbers.

A value that is NaN, infinite, masked or None fails that metric alone, and the trial's `detail` says so.
"""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hjdist._campaign.columns import LIST, NOTHING, NUMBER, YES_NO, Column
from hjdist._campaign.outline import FEASIBLE
from hjdist._util.arrays import Array, unmasked
from hjdist._util.errors import HjdistError, shortened

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,35}")  # with our suffixes, MATLAB's 63 letters are enough


class Malformed(HjdistError):
    """A result is in the wrong form, which no draw can be to blame for."""


class NoResult(HjdistError):
    """The function returned None, which fails its trial."""


class Returned:
    """The metrics of `count` trials, which come in one trial or one batch at a time."""

    def __init__(self, count: int, taken: Collection[str] = ()) -> None:
        """`taken` has the names that a metric cannot have."""
        self.count = count
        self.columns: dict[str, Column] = {}
        self._taken = taken
        self._order: dict[str, None] = {}  # of the names in feasible trials, since the others often return fewer

    @classmethod
    def joined(cls, parts: Sequence["Returned"]) -> "Returned":
        whole = cls(sum(part.count for part in parts))
        start = 0
        for part in parts:
            for name, column in part.columns.items():
                whole._column(name).put(slice(start, start + part.count), column)
            start += part.count
        return whole

    def add_trial(self, row: int, metrics: Mapping[Any, Any]) -> None:
        self._check_names(metrics)
        read = {name: _read_value(name, value) for name, value in metrics.items()}
        for name, value in read.items():
            _put_value(self._column(name), row, value)
        if FEASIBLE not in read or read[FEASIBLE][1] != 0:
            self._order.update(dict.fromkeys(read))

    def add_batch(self, rows: Array, metrics: Mapping[Any, Any]) -> None:
        """Take in a batch's metrics, each with an entry for each of these rows."""
        self._check_names(metrics)
        read = {name: _read_batch(name, values, len(rows)) for name, values in metrics.items()}
        for name, column in read.items():
            self._column(name).put(rows, column)
        self._order.update(dict.fromkeys(read))

    def forget(self, rows: Array) -> None:
        """Drop the values of trials that failed as a whole. `rows` is a mask."""
        for column in self.columns.values():
            column.put(rows, Column.blank(1))

    def in_order(self) -> dict[str, Column]:
        return {name: self.columns[name] for name in (*self._order, *self.columns)}

    def infeasible(self) -> Array:
        return self.columns[FEASIBLE].numbers == 0 if FEASIBLE in self.columns else np.zeros(self.count, bool)

    def has_value(self) -> Array:
        """Which trials have a metric that did not fail."""
        found = np.zeros(self.count, bool)
        for column in self.columns.values():
            found |= ~np.isnan(column.numbers)
        return found

    def faults(self) -> dict[int, str]:
        """A sentence on each metric that failed, by row. An infeasible trial need not have values."""
        sentences: dict[int, list[str]] = {}
        counts = ~self.infeasible()
        for name, column in self.columns.items():
            for row in np.flatnonzero(counts & np.isnan(column.numbers)).tolist():
                if column.faults[row]:
                    sentences.setdefault(row, []).append(f"the metric '{name}' {column.faults[row]}")
        return {row: "; ".join(each) + "." for row, each in sentences.items()}

    def _column(self, name: str) -> Column:
        if name not in self.columns:
            self.columns[name] = Column.blank(self.count)
        return self.columns[name]

    def _check_names(self, names: Iterable[Any]) -> None:
        for name in names:
            if name in self.columns:
                continue
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise Malformed(
                    f"the metric's name {shortened(repr(name))} must begin with a letter, and have at most 36 letters, "
                    "digits and underscores."
                )
            if name in self._taken:
                raise Malformed(
                    f"the metric '{name}' has the name of a column that the trials have already. Rename it."
                )


def design_arrays(design: Mapping[Any, Any], batch: int | None) -> dict[str, Array]:
    """The arrays of a result's `design`. In a `batch`, each has a row for each draw."""
    arrays = {}
    for name, value in design.items():
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise Malformed(f"the name {shortened(repr(name))} in 'design' must be a word, as a variable's is.")
        if value is None:  # as a solver that failed leaves it
            continue
        try:
            array = np.asarray(unmasked(value))
        except ValueError:
            array = np.array(None)
        if array.dtype.hasobject:
            raise Malformed(f"'{name}' in 'design' must be an array, not this {type(value).__name__}.")
        if batch is not None and array.shape[:1] != (batch,):
            raise Malformed(
                f"'{name}' in 'design' has the shape {array.shape}, and needs a row for each of {batch} draws."
            )
        arrays[name] = array
    return arrays


def fault_in(detail: str, name: str) -> str:
    """Why a trial that did not fail has no value of this metric, going by its `detail`."""
    found = re.search(rf"the metric '{name}' [^;.]+", detail)
    return f"{found[0]}." if found else f"the metric '{name}' was not returned."


_Value = tuple[str, Any]  # a kind and a number or an array, or else NOTHING and the fault


def _put_value(column: Column, row: int, value: _Value) -> None:
    kind, content = value
    if kind == NOTHING:
        column.faults[row] = content
        return
    column.kinds.add(kind)
    if kind == LIST:
        column.lists[row] = content
    column.numbers[row] = content[-1] if kind == LIST else content


def _read_value(name: str, value: Any) -> _Value:
    if value is None:  # as a solver that failed leaves it
        return NOTHING, "is None"
    if not isinstance(value, float | bool):
        array = _real_array(name, value)
        if array.size != 1 or isinstance(value, list | tuple):
            return _read_list(name, array)
        value = array.item()
    if not math.isfinite(value):
        return NOTHING, f"is {value}"
    is_yes_no = isinstance(value, bool) or (name == FEASIBLE and value in (0, 1))
    return YES_NO if is_yes_no else NUMBER, value


def _read_list(name: str, array: Array) -> _Value:
    if name == FEASIBLE:
        raise Malformed(f"the metric '{FEASIBLE}' must be True or False, not a list.")
    if array.ndim > 1 and array.size != len(array):
        raise Malformed(f"the metric '{name}' must be a number or a flat list, not an array of shape {array.shape}.")
    values = array.astype(float).reshape(-1)
    if not len(values):
        return NOTHING, "is an empty list"
    if not np.isfinite(values).all():
        return NOTHING, "holds a NaN, an infinity or None"
    return LIST, values


def _read_batch(name: str, values: Any, count: int) -> Column:
    is_masked = isinstance(values, np.ndarray) and hasattr(values, "mask") and values.mask.any()
    if is_masked and values.ndim == 1:
        values = list(values)  # one by one, so that the others stay yes or no
    elif not isinstance(values, list | tuple):
        values = np.asarray(unmasked(values) if is_masked else values)
    if not (isinstance(values, list | tuple) or values.ndim) or len(values) != count:
        shape = (len(values),) if isinstance(values, list | tuple) else values.shape
        raise Malformed(
            f"the metric '{name}' has the wrong length: its shape is {shape}, and must be ({count},), "
            "one entry for each draw."
        )
    column = Column.blank(count)
    if isinstance(values, list | tuple) or values.dtype.kind not in "biuf":
        for row, value in enumerate(values):
            _put_value(column, row, _read_value(name, value))
    elif values.ndim > 1:
        for row, value in enumerate(values):
            _put_value(column, row, _read_list(name, value))
    else:
        finite = np.isfinite(values)
        column.numbers[finite] = values[finite]
        column.faults[~finite] = [f"is {value}" for value in values[~finite].tolist()]
        is_yes_no = values.dtype.kind == "b" or (name == FEASIBLE and np.isin(values[finite], (0, 1)).all())
        if finite.any():
            column.kinds.add(YES_NO if is_yes_no else NUMBER)
    return column


def _real_array(name: str, value: Any) -> Array:
    """Convert a metric's value to a real array, in which None becomes NaN."""
    try:
        array = np.asarray(unmasked(value))
        if array.dtype.kind == "O" and all(each is None or isinstance(each, numbers.Number) for each in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(None)
    if array.dtype.kind == "c":
        raise Malformed(f"the metric '{name}' is complex. Return its .real or its abs().")
    if array.dtype.kind not in "biuf":
        what = shortened(type(value).__name__)
        what = f"this {what}" if isinstance(value, list | tuple | np.ndarray) else what
        raise Malformed(f"the metric '{name}' must be a number or a flat list of numbers, not {what}.")
    return array
