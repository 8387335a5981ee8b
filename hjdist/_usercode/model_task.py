"""What a worker does for a user's own model: draw the system, call a scheme, and make rows of what it returns."""

import dataclasses
import sys
import time
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hjdist._campaign.columns import SECONDS, TIMING, Column
from hjdist._campaign.designs import DESIGN, pack_design, unpack_design, with_designs
from hjdist._campaign.experiment import OK, Point, Save, Tables, Task
from hjdist._campaign.outline import case_array
from hjdist._campaign.rows import ROW_COLUMNS, make_rows
from hjdist._sdp.user_solves import Solves, usable_default_solver, watched_solves
from hjdist._usercode.bisect_failures import bisect_failures, failure_of
from hjdist._usercode.code_kinds import Model
from hjdist._usercode.function import UserFunction
from hjdist._usercode.generators import draw_generators
from hjdist._usercode.parameters import MODEL_STREAM, draw_generator
from hjdist._usercode.seeding import SharedGenerators, shared_generators
from hjdist._usercode.user_metrics import Malformed, NoResult, Returned, design_arrays
from hjdist._util.arrays import Array

_FIRST_BATCH = 32  # draws; a single one would show only what each call costs
_LARGEST_BATCH = 4096  # draws; more would save no time, and the model's arrays grow with them
_QUICK_SECONDS = 0.005  # a first call that is quicker has loaded nothing worth leaving out
_warm: dict[int, Any] = {}  # the functions that have been timed in this process, by id


class _Outcomes:
    """What became of each draw of a task."""

    def __init__(self, count: int, taken: Collection[str]) -> None:
        self.returned = Returned(count, taken)
        self.seconds = np.full(count, np.nan)
        self.designs: list[bytes | None] = [None] * count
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


class _Trial:
    """A model's functions as one call, which takes a generator or a batch of them, and times the scheme."""

    def __init__(self, task: "ModelTask", loaded: Any, solves: Solves) -> None:
        self._task = task
        self._loaded = loaded
        self._solves = solves
        self.seconds = 0.0  # of the last call

    def __call__(self, generators: Any) -> Any:
        task = self._task
        if isinstance(self._loaded, Model):
            system = self._loaded.draw(generators, **task.shared)
            scheme = partial(self._loaded.scheme, system, **task.own)
        else:
            scheme = partial(self._loaded, task.scheme, **task.shared)
        start = time.perf_counter()
        result = scheme(generators)
        self.seconds = time.perf_counter() - start
        return result

    def warmed_up(self, work: Callable[[], Any]) -> Any:
        """The result of `work`. A timed call that may have loaded or compiled something is made a second time."""
        if not self._task.is_timed:
            return work()
        modules = len(sys.modules)
        is_first = id(self._loaded) not in _warm
        _warm[id(self._loaded)] = self._loaded
        with _compilations() as compiled:
            result = work()
        if self.seconds > _QUICK_SECONDS and (is_first or compiled or len(sys.modules) > modules):
            self._solves.clear()
            return work()
        return result


@dataclass(frozen=True, kw_only=True)
class ModelTask(Task):
    """Some draws of one scheme at one point."""

    code: UserFunction
    scheme: str
    seed: int
    point: Point
    shared: Mapping[str, Any]  # the keywords of `draw`, or of the one function
    own: Mapping[str, Any]  # those of the scheme's function
    is_batched: bool  # the model takes a generator for each draw
    is_timed: bool
    accept_inaccurate: bool
    cases: Sequence[int]  # the draws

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
        outcomes = _Outcomes(len(self), ())
        outcomes.fail(slice(None), status, detail)
        return self._rows(outcomes)

    def replay(self, error_sample: int, save: Save) -> tuple[str, bool]:
        outcomes = self._outcomes()
        values = {name: column.as_array() for name, column in self._metrics(outcomes).items()}
        design = unpack_design(outcomes.designs[0]) if outcomes.designs[0] else {}
        # An array of the design keeps its own name, unless a metric has that.
        arrays = {
            f"{DESIGN}_{name}" if name in (*values, *ROW_COLUMNS) else name: each for name, each in design.items()
        }
        status = outcomes.status[0]
        detail = outcomes.details()[0]
        save(values | arrays | {"status": np.array([status]), "detail": np.array([detail])})
        if status != OK:
            return f"{status}: {detail}", True
        lines = [f"{name} = {value[0].tolist()!r}" for name, value in values.items()]
        lines += [f"{name}: {array.dtype} of shape {array.shape}" for name, array in arrays.items()]
        return "\n".join(filter(None, [*lines, detail])), bool(outcomes.detail[0])

    def _outcomes(self) -> _Outcomes:
        outcomes = _Outcomes(len(self), {*ROW_COLUMNS, *self.point, *[SECONDS] * self.is_timed})
        with (
            usable_default_solver(),
            watched_solves(accept_inaccurate=self.accept_inaccurate) as solves,
            self.code.loaded() as loaded,
            shared_generators(loaded, self.seed, MODEL_STREAM) as shared,
        ):
            compute = self._in_batches if self.is_batched else self._one_by_one
            compute(_Trial(self, loaded, solves), shared, solves, outcomes)
        outcomes.note_faults()
        return outcomes

    def _one_by_one(self, trial: _Trial, shared: SharedGenerators, solves: Solves, outcomes: _Outcomes) -> None:
        def call(draw: int) -> Any:
            return trial(draw_generator(self.seed, MODEL_STREAM, draw))

        for row, draw in enumerate(self.cases):
            solves.clear()
            try:
                result = trial.warmed_up(partial(shared.call, [draw], partial(call, draw)))
                solves.check_converged()
                metrics, design = _split_result(result)
                outcomes.returned.add_trial(row, metrics)
                outcomes.designs[row] = pack_design(design) if design else None
                outcomes.seconds[row] = trial.seconds
                if solves.count:
                    outcomes.notes[row] = solves.note()
            except (Exception, SystemExit) as error:
                outcomes.fail(row, *failure_of(error))

    def _in_batches(self, trial: _Trial, shared: SharedGenerators, solves: Solves, outcomes: _Outcomes) -> None:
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
            result = trial.warmed_up(partial(seeded, rows))
            solves.check_converged()
            metrics, design = _split_result(result, len(rows))
            outcomes.returned.add_batch(rows, metrics)
            outcomes.seconds[rows] = trial.seconds / len(rows)
            for index, row in enumerate(rows.tolist() if design else ()):
                outcomes.designs[row] = pack_design({name: array[index] for name, array in design.items()})
            if solves.count:
                outcomes.notes.update(zip(rows.tolist(), solves.notes_by_row(rows, seeded), strict=True))

        for start in range(0, len(draws), _LARGEST_BATCH):
            batch = np.arange(start, min(start + _LARGEST_BATCH, len(draws)))
            for failure in bisect_failures(batch, attempt):
                outcomes.fail(*failure)

    def _metrics(self, outcomes: _Outcomes) -> dict[str, Column]:
        metrics = outcomes.returned.in_order()
        if self.is_timed and (outcomes.status == OK).any():
            metrics[SECONDS] = Column.blank(len(self))
            metrics[SECONDS].numbers[:] = np.where(outcomes.status == OK, outcomes.seconds, np.nan)
            metrics[SECONDS].kinds.add(TIMING)
        return metrics

    def _rows(self, outcomes: _Outcomes) -> Tables:
        metrics = self._metrics(outcomes) if outcomes.returned.has_value().any() else {}
        columns: dict[str, Any] = {"status": outcomes.status, "detail": outcomes.details(), **metrics}
        draws = case_array(self.cases)
        rows = make_rows(self.point, self.scheme, draws, np.zeros_like(draws), columns)
        return {self.scheme: with_designs(rows, outcomes.designs)}


def _split_result(result: Any, batch: int | None = None) -> tuple[Mapping[Any, Any], dict[str, Array]]:
    """A result's metrics, and the arrays of its design. In a `batch`, each array has a row for each draw."""
    if result is None:
        raise NoResult("the model returned None, not a dict of numbers such as {'rate': 1.5}.")
    design = result.get(DESIGN) if isinstance(result, Mapping) else None
    if isinstance(design, Mapping):
        result = {name: value for name, value in result.items() if name != DESIGN}
    if not isinstance(result, Mapping) or not result:
        what = "an empty dict" if isinstance(result, Mapping) else type(result).__name__
        raise Malformed(f"the model must return a dict of numbers, such as {{'rate': 1.5}}, not {what}.")
    return result, design_arrays(design, batch) if isinstance(design, Mapping) else {}


@contextmanager
def _compilations() -> Iterator[list[float]]:
    """Yield a list that gets an entry if Numba compiles or loads a function in the block."""
    seconds: list[float] = []
    event = sys.modules.get("numba.core.event")
    with event.install_timer("numba:compiler_lock", seconds.append) if event else nullcontext():
        yield seconds
