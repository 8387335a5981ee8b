"""The column of a user's metric, and what a part's footer says of its kind: number, yes/no or list."""

import dataclasses
import math
from collections.abc import Iterable, Mapping

import numpy as np

from hjdist._campaign.outline import FEASIBLE, Metric
from hjdist._util.arrays import Array

NUMBER = "number"
YES_NO = "yes/no"
LIST = "list"
NOTHING = "nothing"  # what a metric is known to be while it has only failed
TIMING = "timing"  # the kind of the metric that hjdist itself measures around a user's scheme
SECONDS = "seconds"
TIMED = f"{SECONDS}:{TIMING}"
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


def has_all(filled: Iterable[str], required: Iterable[str]) -> bool:
    return set(required) <= {entry.removeprefix(_ASIDE) for entry in filled}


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
        elif TIMING in found:
            metrics[name] = Metric(name=name, label="run time", unit="s", low=0, tolerance=math.inf)
        else:
            metrics[name] = Metric(name=name, label=name, is_list=LIST in found)
    return metrics
