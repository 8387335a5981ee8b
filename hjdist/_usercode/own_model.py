"""A user's own system model, `trial(scheme, rng, *, settings) -> numbers by name`, as an Experiment."""

import dataclasses
import inspect
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._campaign.campaign import RUN_SETTINGS, Campaign, check_parameter_names
from hjdist._campaign.columns import metrics_in_filled
from hjdist._campaign.experiment import OK, Experiment, Point, Sampler, Save, Tables, Task
from hjdist._campaign.outline import Outline, case_array
from hjdist._campaign.rows import ROW_COLUMNS, make_rows
from hjdist._campaign.settings import Role, folded
from hjdist._sdp.user_solves import Solves, usable_default_solver, watched_solves
from hjdist._usercode.bisect_failures import bisect_failures, failure_of
from hjdist._usercode.function import UserFunction, data_copies, share_data, stored_function
from hjdist._usercode.generators import draw_generators
from hjdist._usercode.parameters import (
    GENERATORS,
    MODEL_STREAM,
    declared_parameters,
    draw_generator,
    parameter_settings,
)
from hjdist._usercode.seeding import SharedGenerators, shared_generators
from hjdist._usercode.user_metrics import Malformed, NoResult, Returned
from hjdist._util.arrays import Array
from hjdist._util.errors import suggestion

_COPIES = Path("inputs", "model")
_FIRST_BATCH = 32  # draws; a single one would show only what each call costs
_LARGEST_BATCH = 4096  # draws; more would save no time, and the model's arrays grow with them


class OwnModel(Experiment):
    def __init__(
        self, name: str, parameters: Mapping[str, Any], code: UserFunction | None = None, built_in: Container[str] = ()
    ) -> None:
        """Without its `code`, it can only open stored results. `built_in` has the built-in system's folded settings."""
        self._built_in = built_in
        self.name = name
        self._parameters = parameters
        self._code = code
        self.settings = parameter_settings(parameters, name, Role.CONDITIONS)

    @classmethod
    def from_file(cls, entry: str, built_in: Container[str]) -> "OwnModel":
        code = stored_function(entry)
        with code.loaded() as trial:
            parameters = declared_parameters(trial, code.label, ("scheme", "rng"))
        check_parameter_names(parameters, code.label)
        return cls(code.label, parameters, code, built_in)

    def declaration(self) -> Mapping[str, Any]:
        return self._parameters

    def hint(self, key: str) -> str:
        own = f"{self.name} takes {', '.join(self.settings) or 'no settings of its own'}."
        if folded(key) in self._built_in:
            return f"It belongs to the built-in system, which 'model' replaces. {own}"
        return suggestion(key, [*self.settings, *RUN_SETTINGS, "sweep"], own)

    def outline(self, campaign: Campaign, filled: Mapping[str, Sequence[str]]) -> Outline | None:
        """Describe the results. The headline is the first scheme's first number, or else its first list."""
        metrics = metrics_in_filled(name for scheme in campaign.schemes for name in filled.get(scheme, ()))
        if not metrics:
            return None
        shown = tuple(sorted(metrics, key=lambda name: metrics[name].is_list))
        # A scheme that always failed keeps its place, with its failures counted under the headline.
        by_scheme = {
            scheme: tuple(metrics_in_filled(filled.get(scheme, ()))) or shown[:1] for scheme in campaign.schemes
        }
        return Outline(
            metrics=metrics,
            by_scheme=by_scheme,
            shown=shown,
            outcome=shown[0],
            columns=("status", "detail", *metrics),
            reference="optimal",
        )

    def sampler(self, campaign: Campaign, *, solves_here: bool) -> Sampler:
        assert self._code is not None
        return _ModelSampler(self._code, campaign)


class _ModelSampler(Sampler):
    def __init__(self, code: UserFunction, campaign: Campaign) -> None:
        share_data(campaign.data_files, [code])
        self.code = code
        self.versions = dict.fromkeys(campaign.schemes, code.digest)
        self._seed = campaign.seed
        self._accept_inaccurate = campaign.accept_inaccurate
        # The function keeps its own defaults, such as a list where we would pass a tuple.
        self._fixed = {name: value for name, value in campaign.values.items() if value != campaign.table[name].default}
        with code.loaded() as trial:
            self.is_batched = list(inspect.signature(trial).parameters)[1:2] == [GENERATORS]

    def task(self, point: Point, labels: tuple[str, ...], cases: Sequence[int]) -> "ModelTask":
        return ModelTask(
            self.code, labels[0], self._seed, self._fixed, point, self.is_batched, cases, self._accept_inaccurate
        )

    def gather(self, folder: Path) -> dict[str, Any]:
        return {"model": self.code.copy_into(folder, _COPIES), "data_files": data_copies([self.code], _COPIES)}

    def functions(self, label: str) -> list[UserFunction]:
        return [self.code]

    def change(self, label: str, stored_version: str) -> str:
        return f"{self.code.label} has changed"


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
        """Record the metrics that failed. A trial fails as a whole only where none of its metrics is left."""
        has_value = self.returned.has_value()
        for row, detail in self.returned.faults().items():
            self.fail(row, OK if has_value[row] else "invalid", detail)

    def details(self) -> Array:
        """Each trial's `detail`. A failure keeps its cause alone, so that like ones are counted together."""
        details = self.detail.copy()
        for row, note in self.notes.items():
            if self.status[row] == OK:
                details[row] = f"{details[row]} {note}".strip()
        return details


@dataclass(frozen=True)
class ModelTask(Task):
    """Some draws of one scheme at one point."""

    code: UserFunction
    scheme: str
    seed: int
    fixed: Mapping[str, Any]
    point: Point
    is_batched: bool  # the model takes a generator for each draw
    cases: Sequence[int]  # the draws
    accept_inaccurate: bool = False

    @property
    def first_batch(self) -> int:
        return _FIRST_BATCH if self.is_batched else 1

    @property
    def cost_key(self) -> Hashable:
        return self.scheme, *self.point.values()  # any setting may decide the cost

    def __getitem__(self, part: slice) -> "ModelTask":
        return dataclasses.replace(self, cases=self.cases[part])

    def prepare(self) -> None:
        self.code.check_here()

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
            watched_solves(accept_inaccurate=self.accept_inaccurate) as solves,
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
                result = shared.call([draw], partial(call, draw))
                solves.check_converged()
                outcomes.returned.add_trial(row, _checked_result(result))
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
            result = seeded(rows)
            solves.check_converged()
            outcomes.returned.add_batch(rows, _checked_result(result))
            if solves.count:
                outcomes.notes.update(zip(rows.tolist(), solves.notes_by_row(rows, seeded), strict=True))

        for start in range(0, len(draws), _LARGEST_BATCH):
            batch = np.arange(start, min(start + _LARGEST_BATCH, len(draws)))
            for failure in bisect_failures(batch, attempt):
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
