"""Computing stored trials again in fresh processes, and telling whether and why they differ.

The spot check, `verify`, `--keep` and the check of batches are all this, each with a sample of its own.
"""

import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hjdist._campaign.columns import column_of
from hjdist._campaign.designs import split_designs
from hjdist._campaign.experiment import OK, Point, Task
from hjdist._campaign.outline import Metric
from hjdist._campaign.rows import filled_columns, last_values
from hjdist._engine.fresh_process import Batch, Budget, Outcome, RunFresh
from hjdist._engine.machine import needs_of
from hjdist._engine.resources import Resources
from hjdist._provenance.watching import Seen
from hjdist._store import spans
from hjdist._store.inputs import Inputs
from hjdist._store.part_format import Key
from hjdist._store.parts import Parts, rows_of
from hjdist._store.selection import describe_key
from hjdist._util.arrays import held
from hjdist._util.errors import shortened

Row = Mapping[str, Any]
Code = tuple[str, str]  # a scheme's label and version
Learn = Callable[[Sequence[Seen]], bool]
STATUS = "status"  # is compared like a metric
_ROUNDING = 1e-12  # of a metric's largest size in the whole sample: a series that should be 0 holds nothing else
_REPEATS = 30  # before a trial is blamed, since a yes/no metric or a coarse clock may repeat a few times by chance
_REPEATS_BUDGET = Budget(2, seconds=1.0)
_ALL = Budget()
# Less is not worth its start.
_TRIALS_OF_A_PROCESS = 2
_SECONDS_OF_A_PROCESS = 0.5

CHANGED = (
    "Fresh processes agree on the new value, so something has changed that hjdist does not watch: a file that a C "
    "library or another program reads, a folder that your code lists, an environment variable, an installed package, "
    "or a file that your code once wrote. One of these may also differ between machines."
)
BATCHED = (
    "Or a draw's result depends on its batch. Take the randomness of draw i from rngs[i] alone, and take no sum, mean "
    "or maximum across the draws."
)
UNSEEDED = (
    "Each process gives another value, so your code draws something without a seed as it is imported, or on its first "
    "call. Give that generator a seed."
)
STATE = (
    "A trial depends on those that came before it in its process, so trials leave something behind, such as a cached "
    "or global array that is changed in place, or a solver's warm start."
)


class Tolerance(NamedTuple):
    """Two values agree within the larger of two shares."""

    of_value: float
    of_series: float  # of the metric's mean size at that point
    across_machines: bool  # a built-in metric then has a tolerance of its own


SAME_RESULT = Tolerance(1e-4, 1e-4, across_machines=True)
SEVEN_DIGITS = Tolerance(1e-7, 0.0, across_machines=False)


class Sample(NamedTuple):
    """A stored trial."""

    inputs: Inputs  # of its figure
    key: Key
    row: Row
    filled: Sequence[str] = ()  # as its part's footer has them
    sizes: Mapping[str, float] = {}  # each metric's mean size among the trials around it

    @property
    def code(self) -> Code:
        """Its scheme's label and version, which several figures may share."""
        return self.key[1], self.inputs.sampler.versions[self.key[1]]

    def task(self, draw: int | None = None) -> Task:
        draw = self.row["draw"] if draw is None else draw
        return task_of(self.inputs, json.loads(self.key[0]), self.key[1], draw, self.row["error_sample"])

    def __str__(self) -> str:
        error_sample = f", error sample {self.row['error_sample']}" if self.row["error_sample"] else ""
        return f"{describe_key(self.key)}, draw {self.row['draw']}{error_sample}"


class Mismatch(NamedTuple):
    sample: Sample
    name: str  # of the metric, or STATUS
    again: Row
    cause: str

    def __str__(self) -> str:
        if self.name == STATUS and self.again[STATUS] != OK:
            return f"{self.sample} now fails ({self.again[STATUS]}: {self.again['detail']})"
        old, new = (_value_text(row.get(self.name)) for row in (self.sample.row, self.again))
        return f"{self.sample} had {old} for {self.name}, and now has {new}"


class Verdict(NamedTuple):
    again: list[Row]  # for each sample
    mismatches: list[Mismatch]  # at most one for each sample
    unsteady: dict[Code, list[str]]  # the metrics that were found never to repeat
    largest: float  # of the differences that are within the tolerance


def samples_in(
    inputs: Inputs, key: Key, table: pa.Table, filled: Sequence[str], positions: Sequence[int]
) -> list[Sample]:
    """Some rows of one series as samples."""
    names = {column_of(entry) for entry in filled} & set(table.column_names)
    sizes = {name: float(np.nan_to_num(abs(last_values(table[name]))).mean()) for name in names}
    return [Sample(inputs, key, row, filled, sizes) for row in table.take(pa.array(positions, pa.int64())).to_pylist()]


def stored_sample(inputs: Inputs, trials: Parts, key: Key, draw: int, error_sample: int) -> Sample | None:
    case = inputs.campaign.outlines[key[1]].numbering.case_of(np.array(draw), np.array(error_sample))
    for group, cases in trials.claims(key):
        if spans.contains(cases, case):
            rows = rows_of(group, [(int(case), int(case) + 1)])
            return samples_in(
                inputs, key, rows.filter(rows["error_sample"].to_numpy() == error_sample), group.filled, [0]
            )[0]
    return None


def task_of(inputs: Inputs, point: Point, label: str, draw: int, error_sample: int) -> Task:
    scheme = inputs.campaign.outlines[label]
    case = int(scheme.numbering.case_of(np.array(draw), np.array(error_sample)))
    return inputs.sampler.task(scheme.own_point(point), (label,), [case])


class Recomputer:
    def __init__(self, figures: Sequence[Inputs], resources: Resources, learn: Learn, run: RunFresh | None = None):
        """`learn` takes in the files that the code has used, and says whether it found them as they should be.

        The processes are this machine's, unless `run` has others.
        """
        self._figures = figures
        self._needs = needs_of(*(inputs.campaign for inputs in figures))
        self._run = run or resources.run_fresh
        self._slots = resources.local_slots(self._needs)
        self._learn = learn
        self.trial_seconds = math.inf  # until it is known

    def compare(
        self, samples: Sequence[Sample], tolerance: Tolerance, unsteady: Mapping[Code, Collection[str]] = {}
    ) -> Verdict:
        """Compute each sample again on its own. The metrics in `unsteady` are left out."""
        if not samples:
            return Verdict([], [], {}, 0.0)
        worth_a_process = min(1 / _TRIALS_OF_A_PROCESS, self.trial_seconds / _SECONDS_OF_A_PROCESS)
        count = min(self._slots, max(math.ceil(len(samples) * worth_a_process), 1))
        # Backwards, or a cache that ignores a setting would be filled just as it was in the sweep.
        results = self._again([samples[start::count][::-1] for start in range(count)])
        again = [results[index % count][-1 - index // count] for index in range(len(samples))]
        judge = _Judge([*samples, *again], tolerance)
        causes: dict[tuple[Code, str], str] = {}
        mismatches = []
        for sample, now in zip(samples, again, strict=True):
            code = sample.code
            names = [name for name in judge.differing(sample, now.row) if name not in unsteady.get(code, ())]
            if unknown := [name for name in names if (code, name) not in causes]:
                causes |= {(code, name): cause for name, cause in self._causes(sample, unknown, judge).items()}
            if blamed := [name for name in names if causes[code, name]]:
                mismatches.append(Mismatch(sample, blamed[0], now.row, causes[code, blamed[0]]))
        found: dict[Code, list[str]] = {}
        for (code, name), cause in causes.items():
            if not cause and name != STATUS:
                found.setdefault(code, []).append(name)
        return Verdict([each.row for each in again], mismatches, found, judge.largest)

    def run(self, make_tasks: Callable[[], Sequence[Sequence[Task]]], budget: Budget = _ALL) -> list[Outcome]:
        """Run each list of tasks in a fresh process, and again for as long as that shows more of the code's files."""
        timeout = max(inputs.timeout for inputs in self._figures)
        while True:
            copies = dict(item for inputs in self._figures for item in inputs.large_copies().items())
            outcomes = self._run([Batch(tasks, timeout, self._needs, copies, budget) for tasks in make_tasks()])
            if self._learn([seen for outcome in outcomes for seen in outcome.reports]):
                return outcomes

    def _again(self, shares: Sequence[Sequence[Sample]], budget: Budget = _ALL) -> list[list[Sample]]:
        """Compute each share in a process of its own."""
        outcomes = self.run(lambda: [[sample.task() for sample in share] for share in shares], budget)
        return [
            [_as_sample(sample, tables[sample.key[1]]) for sample, tables in zip(share, outcome.tables, strict=False)]
            for share, outcome in zip(shares, outcomes, strict=True)
        ]

    def _causes(self, sample: Sample, names: Sequence[str], judge: "_Judge") -> dict[str, str]:
        """Take a second look at a trial, several times in each of two processes. No cause means it never repeats."""
        sampler = sample.inputs.sampler
        if not sampler.functions(sample.key[1]):
            return dict.fromkeys(names, "The stored trial is damaged, or this machine's libraries are.")
        causes = dict.fromkeys(names, CHANGED)
        for repeats, budget in ((2, _ALL), (_REPEATS, _REPEATS_BUDGET)):
            first, second = ([each.row for each in rows] for rows in self._again([[sample] * repeats] * 2, budget))
            causes |= {name: _cause(sample, name, first, second, judge) for name in names if causes[name]}
            if not any(causes.values()):
                break
        changed = f"{CHANGED} {BATCHED}" if sampler.is_batched else CHANGED
        return {name: changed if cause == CHANGED else cause for name, cause in causes.items()}


def _cause(sample: Sample, name: str, first: Sequence[Row], second: Sequence[Row], judge: "_Judge") -> str:
    def same(one: Row, other: Row) -> bool:
        return judge.agree(sample, name, one, other)

    within = all(same(rows[0], row) for rows in (first, second) for row in rows[1:])
    across = all(map(same, first, second))
    if within and across:
        return STATE if same(sample.row, first[0]) else CHANGED
    if within:
        return UNSEEDED
    return STATE if across else ""


class _Judge:
    """Says which metrics of two rows differ."""

    def __init__(self, samples: Sequence[Sample], tolerance: Tolerance) -> None:
        filled: dict[Inputs, dict[str, list[str]]] = {}
        self._largest_sizes: dict[str, float] = {}
        for sample in samples:
            filled.setdefault(sample.inputs, {}).setdefault(sample.key[1], []).extend(sample.filled)
            for name, size in sample.sizes.items():
                self._largest_sizes[name] = max(size, self._largest_sizes.get(name, 0.0))
        self._outlines = {each: each.campaign.experiment.outline(each.campaign, filled[each]) for each in filled}
        self._tolerance = tolerance
        self.largest = 0.0

    def differing(self, sample: Sample, again: Row) -> list[str]:
        if again[STATUS] == "timeout":  # says nothing of the result
            return []
        if again[STATUS] != OK or sample.row[STATUS] != OK:
            return [] if self.agree(sample, STATUS, sample.row, again) else [STATUS]
        metrics = self._metrics(sample)
        agreeing = [name for name in metrics if self.agree(sample, name, sample.row, again)]
        self.largest = max([self.largest, *(distance(sample.row.get(name), again.get(name)) for name in agreeing)])
        return [name for name in metrics if name not in agreeing]

    def agree(self, sample: Sample, name: str, one: Row, other: Row) -> bool:
        if name == STATUS:
            return (one[STATUS] == OK) == (other[STATUS] == OK)
        own = self._metrics(sample)[name].tolerance if self._tolerance.across_machines else None
        allowed = own or max(
            self._tolerance.of_value * _size(one.get(name)),
            self._tolerance.of_series * sample.sizes.get(name, 0.0),
            _ROUNDING * self._largest_sizes.get(name, 0.0),
        )
        return distance(one.get(name), other.get(name)) <= allowed

    def _metrics(self, sample: Sample) -> dict[str, Metric]:
        """The metrics of its scheme, but for those that are known to be timings."""
        outline = self._outlines[sample.inputs]
        metrics = [outline.metrics[name] for name in outline.by_scheme[sample.key[1]]] if outline else []
        return {metric.name: metric for metric in metrics if not metric.is_timing}


def differences(sample: Sample, again: Row) -> list[Mismatch]:
    """Compare a trial with one row that was computed elsewhere, with no second look."""
    judge = _Judge([sample], SAME_RESULT)
    return [Mismatch(sample, name, again, "") for name in judge.differing(sample, again)]


def distance(stored: Any, again: Any) -> float:
    """The largest difference between two numbers or lists. It is infinite where only one of them has a value."""
    first, second = (np.array(value, float).reshape(-1) for value in (stored, again))
    missing = [not len(values) or np.isnan(values).any() for values in (first, second)]
    if any(missing):
        return 0.0 if all(missing) else math.inf
    length = max(len(first), len(second))  # a shorter list holds its last value
    return float(abs(held(first, length) - held(second, length)).max())


def _as_sample(stored: Sample, rows: pa.Table) -> Sample:
    """The row of a task's table that stands for this trial."""
    rows, _ = split_designs(rows)
    row = rows.filter(rows["error_sample"].to_numpy() == stored.row["error_sample"]).to_pylist()[0]
    return Sample(stored.inputs, stored.key, row, filled_columns(rows))


def _size(value: float | list[float] | None) -> float:
    return float(np.fmax.reduce(abs(np.array(value or 0, float)), axis=None, initial=0))


def never_repeats(label: str, names: Sequence[str]) -> str:
    """What to tell the user of metrics that are left out of a check."""
    return (
        f"{label}: no check covers {', '.join(names)}, which never comes out the same twice. That is fine for a "
        "timing. Randomness should come from the generator that hjdist hands your function."
    )


def _value_text(value: Any) -> str:
    return "no value" if value is None else shortened(str(value))
