"""Calling a user's model, and turning what it returns into rows and metrics."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hjdist._base.errors import HjdistError, shortened
from hjdist._base.experiment import MALFORMED, OK, Point, Save, Setup, Tables
from hjdist._base.loading import describe
from hjdist._base.numbering import case_array
from hjdist._base.outline import Metric, Outline
from hjdist._base.parameters import MODEL_STREAM, draw_generator
from hjdist._base.returned import Malformed, check_metric_name
from hjdist._base.seeding import shared_generators
from hjdist._base.user_code import UserFunction
from hjdist._sdp.default_solver import usable_default_solver
from hjdist._sweep.store.rows import ROW_COLUMNS, make_rows


def model_outline(setup: Setup, filled: Mapping[str, Sequence[str]]) -> Outline | None:
    """The first number that the first scheme returns is the headline."""
    names = tuple(dict.fromkeys(name for scheme in setup.schemes for name in filled.get(scheme, ())))
    if not names:
        return None
    # A scheme that always failed keeps its place, with its failures counted under the headline.
    by_scheme = {scheme: tuple(filled.get(scheme) or names[:1]) for scheme in setup.schemes}
    return Outline(
        metrics={name: Metric(name=name, label=name) for name in names},
        by_scheme=by_scheme,
        shown=names,
        outcome=names[0],
        columns=("status", "detail", *names),
        reference="optimal",
    )


@dataclass(frozen=True)
class Trials:
    """One scheme at one point. It is the Work on the driver and, with its `cases`, the Task on a worker."""

    code: UserFunction
    scheme: str
    seed: int
    fixed: Mapping[str, Any]
    point: Point
    cases: Sequence[int] = ()  # the draws

    first_batch = 1
    makes_cells = False

    @property
    def cost_key(self) -> Hashable:
        return self.scheme, *self.point.values()  # any setting may decide the cost

    def task(self, cases: Sequence[int]) -> "Trials":
        return dataclasses.replace(self, cases=cases)

    def search(self) -> None:
        return None

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, part: slice) -> "Trials":
        return self.task(self.cases[part])

    def prepare(self) -> None:
        self.code.check_here()

    def examine(self) -> str:
        return f"{self.code.label} imports"

    def run(self) -> Tables:
        return self._rows(self._outcomes())

    def failed(self, status: str, detail: str) -> Tables:
        return self._rows([(status, detail, {})] * len(self))

    def replay(self, error_sample: int, save: Save) -> tuple[str, bool]:
        ((status, detail, numbers),) = self._outcomes()
        save({name: np.array([value]) for name, value in {**numbers, "status": status, "detail": detail}.items()})
        lines = [f"{name} = {value!r}" for name, value in numbers.items()]
        return "\n".join(lines) if status == OK else f"{status}: {detail}", status != OK

    def _outcomes(self) -> list[tuple[str, str, dict[str, float]]]:
        """Each draw's status, detail and numbers."""
        outcomes: list[tuple[str, str, dict[str, float]]] = []
        settings, taken = {**self.fixed, **self.point}, {*ROW_COLUMNS, *self.point}
        with (
            usable_default_solver(),
            self.code.loaded() as trial,
            shared_generators(trial, self.seed, MODEL_STREAM) as shared,
        ):

            def call(draw: int) -> Any:
                return trial(self.scheme, draw_generator(self.seed, MODEL_STREAM, draw), **settings)

            for draw in self.cases:
                try:
                    returned = shared.call([draw], partial(call, draw))
                except (Exception, SystemExit) as error:
                    outcomes.append(("error", describe(error), {}))
                    continue
                try:
                    outcomes.append((OK, "", _checked_numbers(returned, taken)))
                except HjdistError as error:
                    outcomes.append((MALFORMED if isinstance(error, Malformed) else "invalid", str(error), {}))
        return outcomes

    def _rows(self, outcomes: Sequence[tuple[str, str, dict[str, float]]]) -> Tables:
        statuses, details, numbers = zip(*outcomes, strict=True)
        columns = {"status": np.array(statuses, object), "detail": np.array(details, object)}
        for name in dict.fromkeys(name for row in numbers for name in row):
            columns[name] = np.array([row.get(name, np.nan) for row in numbers])
        draws = case_array(self.cases)
        return {self.scheme: make_rows(self.point, self.scheme, draws, np.zeros_like(draws), columns)}


def _checked_numbers(returned: Any, taken: set[str]) -> dict[str, float]:
    if not isinstance(returned, Mapping) or not returned:
        what = "an empty dict" if isinstance(returned, Mapping) else type(returned).__name__
        raise Malformed(f"the model must return a dict of numbers, such as {{'rate': 1.5}}, not {what}.")
    for name in returned:
        check_metric_name(name, taken)
    return {name: _checked_number(name, value) for name, value in returned.items()}


def _checked_number(name: str, value: Any) -> float:
    if value is None:  # as a solver that failed leaves it
        raise HjdistError(f"the metric '{name}' must be one number, not None.")
    array = np.asarray(value, object if isinstance(value, list | tuple) else None)
    if array.dtype.kind == "c":
        raise Malformed(f"the metric '{name}' is complex. Return its .real or its abs().")
    if array.dtype.kind not in "biuf" or array.size != 1:
        what = f"an array of shape {array.shape}" if isinstance(value, np.ndarray) else shortened(type(value).__name__)
        raise Malformed(f"the metric '{name}' must be one number, not {what}.")
    if not np.isfinite(number := float(array.item())):
        raise HjdistError(f"the metric '{name}' is {number}. Return finite numbers, and leave out what a scheme lacks.")
    return number
