"""Calling a user's model, and turning what it returns into rows and metrics."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._base.arrays import Array
from hjdist._base.experiment import OK, Point, Save, Tables, Task, Work
from hjdist._base.generators import draw_generators
from hjdist._base.halving import failure_of, in_halves
from hjdist._base.outline import Outline, case_array
from hjdist._base.parameters import GENERATORS, MODEL_STREAM, draw_generator
from hjdist._base.returned import Malformed, NoResult, Returned, metrics_in_filled
from hjdist._base.seeding import SharedGenerators, shared_generators
from hjdist._base.user_code import UserFunction
from hjdist._experiments.own_model.batch_check import check_batches
from hjdist._sdp.default_solver import usable_default_solver
from hjdist._sdp.watching import Solves, watched_solves
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.store.rows import ROW_COLUMNS, make_rows

_CHECK_SECONDS = 20.0  # a slower batch is not checked
_FIRST_BATCH = 32  # draws; a single one would show only what each call costs
_LARGEST_BATCH = 4096  # draws; more would save no time, and the model's arrays grow with them


def model_outline(campaign: Campaign, filled: Mapping[str, Sequence[str]]) -> Outline | None:
    """The first number that the first scheme returns is the headline. A list is one only where all metrics are."""
    metrics = metrics_in_filled(name for scheme in campaign.schemes for name in filled.get(scheme, ()))
    if not metrics:
        return None
    shown = tuple(sorted(metrics, key=lambda name: metrics[name].is_list))
    # A scheme that always failed keeps its place, with its failures counted under the headline.
    by_scheme = {scheme: tuple(metrics_in_filled(filled.get(scheme, ()))) or shown[:1] for scheme in campaign.schemes}
    return Outline(
        metrics=metrics,
        by_scheme=by_scheme,
        shown=shown,
        outcome=shown[0],
        columns=("status", "detail", *metrics),
        reference="optimal",
    )


def takes_batches(code: UserFunction) -> bool:
    with code.loaded() as trial:
        return list(inspect.signature(trial).parameters)[1:2] == [GENERATORS]


class _Outcomes:
    """What became of each draw of a task."""

    def __init__(self, count: int, point: Point) -> None:
        self.returned = Returned(count, {*ROW_COLUMNS, *point})
        self.status = np.empty(count, object)
        self.status.fill(OK)
        self.detail = np.empty(count, object)
        self.detail.fill("")
        self.notes: dict[int, str] = {}  # by row, on its solves

    def fail(self, rows: Array | int | slice, status: str, detail: str) -> None:
        self.status[rows] = status
        self.detail[rows] = detail

    def note_faults(self) -> None:
        """A trial fails as a whole only where none of its metrics is left."""
        has_value = self.returned.has_value()
        for row, detail in self.returned.faults().items():
            self.fail(row, OK if has_value[row] else "invalid", detail)

    def details(self) -> Array:
        """A failure keeps its cause alone, so that like ones are counted together."""
        details = self.detail.copy()
        for row, note in self.notes.items():
            if self.status[row] == OK:
                details[row] = f"{details[row]} {note}".strip()
        return details


@dataclass(frozen=True)
class Trials(Work, Task):
    """One scheme at one point. It is the Work on the driver and, with its `cases`, the Task on a worker."""

    code: UserFunction
    scheme: str
    seed: int
    fixed: Mapping[str, Any]
    point: Point
    is_batched: bool  # the model takes a generator for each draw
    cases: Sequence[int] = ()  # the draws

    @property
    def first_batch(self) -> int:
        return _FIRST_BATCH if self.is_batched else 1

    @property
    def cost_key(self) -> Hashable:
        return self.scheme, *self.point.values()  # any setting may decide the cost

    def task(self, cases: Sequence[int]) -> "Trials":
        return dataclasses.replace(self, cases=cases)

    def __getitem__(self, part: slice) -> "Trials":
        return self.task(self.cases[part])

    def prepare(self) -> None:
        self.code.check_here()

    def check_batches(self, campaign: Campaign) -> None:
        """Refuse a batched model whose draws depend on their batch. It runs in a child process, in case it crashes."""
        from hjdist._sweep.engine.isolation import child_process

        middle = {name: values[len(values) // 2] for name, values in campaign.sweep.items()}
        with child_process(self.task([0]), _CHECK_SECONDS) as run:

            def compute(scheme: str, draws: Sequence[int]) -> pa.Table | None:
                result = run(dataclasses.replace(self, scheme=scheme, point=middle, cases=draws))
                return result[scheme] if isinstance(result, dict) else None

            for scheme in campaign.schemes:
                check_batches(partial(compute, scheme), f"{self.code.label}, with the scheme '{scheme}'")

    def run(self) -> Tables:
        return self._rows(self._outcomes())

    def failed(self, status: str, detail: str) -> Tables:
        outcomes = _Outcomes(len(self), self.point)
        outcomes.fail(slice(None), status, detail)
        return self._rows(outcomes)

    def replay(self, error_sample: int, save: Save) -> tuple[str, bool]:
        outcomes = self._outcomes()
        values = {name: column.as_array() for name, column in outcomes.returned.in_order().items()}
        status = outcomes.status[0]
        detail = outcomes.details()[0]
        save(values | {"status": np.array([status]), "detail": np.array([detail])})
        if status != OK:
            return f"{status}: {detail}", True
        lines = [f"{name} = {value[0].tolist()!r}" for name, value in values.items()]
        return "\n".join(filter(None, [*lines, detail])), bool(outcomes.detail[0])

    def _outcomes(self) -> _Outcomes:
        outcomes = _Outcomes(len(self), self.point)
        with (
            usable_default_solver(),
            watched_solves() as solves,
            self.code.loaded() as trial,
            shared_generators(trial, self.seed, MODEL_STREAM) as shared,
        ):
            settings = {**self.fixed, **self.point}
            compute = self._in_batches if self.is_batched else self._one_by_one
            compute(lambda generators: trial(self.scheme, generators, **settings), shared, solves, outcomes)
        outcomes.note_faults()
        return outcomes

    def _one_by_one(
        self, trial: Callable[[Any], Any], shared: SharedGenerators, solves: Solves, outcomes: _Outcomes
    ) -> None:
        def call(draw: int) -> Any:
            return trial(draw_generator(self.seed, MODEL_STREAM, draw))

        for row, draw in enumerate(self.cases):
            solves.clear()
            try:
                outcomes.returned.add_trial(row, _checked_result(shared.call([draw], partial(call, draw))))
                if solves.count:
                    outcomes.notes[row] = solves.note()
            except (Exception, SystemExit) as error:
                outcomes.fail(row, *failure_of(error))

    def _in_batches(
        self, trial: Callable[[Any], Any], shared: SharedGenerators, solves: Solves, outcomes: _Outcomes
    ) -> None:
        draws = case_array(self.cases)

        def call(rows: Array) -> Any:
            generators = draw_generators(self.seed, MODEL_STREAM, draws[rows])
            ends = [generators[0].bit_generator, generators[-1].bit_generator]
            before = [each.state for each in ends]
            result = trial(generators)
            # Nothing but its generator sets a draw apart, so a model that uses one of them must use all.
            if result is not None and len({each.state == state for each, state in zip(ends, before, strict=True)}) > 1:
                raise Malformed(
                    "the model used only some of its generators, so a draw depends on the batch that it is in. "
                    "Take the randomness of draw i from rngs[i] alone."
                )
            return result

        def seeded(rows: Array) -> Any:
            return shared.call(draws[rows].tolist(), partial(call, rows))

        def attempt(rows: Array) -> None:
            solves.clear()
            outcomes.returned.add_batch(rows, _checked_result(seeded(rows)))
            if solves.count:
                outcomes.notes.update(zip(rows.tolist(), solves.notes_by_row(rows, seeded), strict=True))

        for start in range(0, len(draws), _LARGEST_BATCH):
            batch = np.arange(start, min(start + _LARGEST_BATCH, len(draws)))
            for failure in in_halves(batch, attempt):
                outcomes.fail(*failure)

    def _rows(self, outcomes: _Outcomes) -> Tables:
        metrics = outcomes.returned.in_order() if outcomes.returned.has_value().any() else {}
        columns: dict[str, Any] = {"status": outcomes.status, "detail": outcomes.details(), **metrics}
        draws = case_array(self.cases)
        return {self.scheme: make_rows(self.point, self.scheme, draws, np.zeros_like(draws), columns)}


def _checked_result(result: Any) -> Mapping[Any, Any]:
    if result is None:
        raise NoResult("the model returned None, not a dict of numbers such as {'rate': 1.5}.")
    if not isinstance(result, Mapping) or not result:
        what = "an empty dict" if isinstance(result, Mapping) else type(result).__name__
        raise Malformed(f"the model must return a dict of numbers, such as {{'rate': 1.5}}, not {what}.")
    return result
