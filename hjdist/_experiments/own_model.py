"""A user's own system model as an Experiment: `trial(scheme, rng, *, settings) -> numbers by name`."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from hjdist._base.errors import HjdistError, shortened, suggestion
from hjdist._base.experiment import MALFORMED, OK, Point, Save, Setup, Tables, idle_run_settings
from hjdist._base.numbering import case_array
from hjdist._base.outline import Metric, Outline, SchemeOutline
from hjdist._base.parameters import MODEL_STREAM, declared_parameters, draw_generator, parameter_settings
from hjdist._base.returned import Malformed, check_metric_name
from hjdist._base.settings import Role, folded
from hjdist._base.user_code import UserFunction, check_data_is_used, data_copies, describe, stored_function, with_data
from hjdist._experiments.harvest_and_jam.settings import SETTINGS as RADIO_SETTINGS
from hjdist._sdp.default_solver import usable_default_solver
from hjdist._sweep.campaign.campaign import RUN_SETTINGS
from hjdist._sweep.campaign.parsing.names import SettingTable
from hjdist._sweep.results.aggregate import TAKEN_NAMES
from hjdist._sweep.store.rows import ROW_COLUMNS, make_rows

_COPIES = Path("inputs", "model")


class OwnModel:
    default_schemes = ("default",)
    threshold_metric = None
    code_settings = ()

    def __init__(self, name: str, parameters: Mapping[str, Any], code: UserFunction | None = None) -> None:
        """Without its `code`, it can only open stored results."""
        self.name, self._parameters, self._code = name, parameters, code
        self.settings = parameter_settings(parameters, name, Role.CONDITIONS)

    @classmethod
    def from_file(cls, entry: str) -> "OwnModel":
        code = stored_function(entry)
        with code.loaded() as trial:
            parameters = declared_parameters(trial, code.label, ("scheme", "rng"))
        for name in parameters:
            if SettingTable(RUN_SETTINGS).knows(name) or folded(name) in ("sweep", "formatversion"):
                raise HjdistError(f"the parameter '{name}' of {code.label} is a setting of every campaign. Rename it.")
        return cls(code.label, parameters, code)

    def with_code(self, values: Mapping[str, Any]) -> "OwnModel":
        return self

    def declaration(self) -> Mapping[str, Any]:
        return self._parameters

    def hint(self, key: str) -> str:
        own = f"{self.name} takes {', '.join(self.settings) or 'no settings of its own'}."
        if SettingTable(RADIO_SETTINGS).knows(key):
            return f"It belongs to harvest-and-jam, which 'model' replaces. {own}"
        return suggestion(key, [*self.settings, *RUN_SETTINGS, "sweep"], own)

    def scheme_entry(self, text: str, folder: Path) -> str:
        return text

    def has_data(self, values: Mapping[str, Any]) -> bool:
        return False

    def check(self, setup: Setup) -> None:
        if name := next((name for name in setup.sweep if name in TAKEN_NAMES), None):
            raise HjdistError(
                f"'{name}' names a column of the results, so it cannot be swept. Rename it in {self.name}."
            )

    def schemes(self, setup: Setup) -> tuple[SchemeOutline, ...]:
        return tuple(SchemeOutline(label=name) for name in setup.schemes)

    def outline(self, setup: Setup, filled: Mapping[str, Sequence[str]]) -> Outline | None:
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

    def geometry(self, setup: Setup) -> None:
        return None

    def pattern_maker(self, setup: Setup, point: Point) -> NoReturn:
        raise HjdistError(f"{self.name} has no beams that hjdist knows of, and so no patterns. Leave out --figure.")

    def sampler(self, setup: Setup, *, solves_here: bool) -> "_Sampler":
        assert self._code is not None
        # The function keeps its own defaults, such as a list where we would pass a tuple.
        fixed = {name: value for name, value in setup.values.items() if value != self.settings[name].default}
        code = with_data(self._code, setup.data_files)
        check_data_is_used(setup.data_files, [code])
        return _Sampler(code, setup.schemes, setup.seed, fixed, idle_run_settings(setup, has_data=False))


@dataclass(frozen=True)
class _Sampler:
    code: UserFunction
    schemes: tuple[str, ...]
    seed: int
    fixed: Mapping[str, Any]
    warnings: Sequence[str]

    fitted: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    timeout_s = 120.0
    required = ()
    data_draws = 0
    data_note = ""

    @property
    def versions(self) -> dict[str, str]:
        return dict.fromkeys(self.schemes, self.code.digest)

    @property
    def groups(self) -> list[tuple[str, ...]]:
        return [(scheme,) for scheme in self.schemes]

    def data_digest(self, draws: int) -> None:
        return None

    def work(self, point: Point, labels: tuple[str, ...]) -> "_Trials":
        return _Trials(self.code, labels[0], self.seed, self.fixed, point)

    def gather(self, folder: Path) -> dict[str, Any]:
        return {"model": self.code.copy_into(folder, _COPIES), "data_files": data_copies([self.code], _COPIES)}

    def continues(self, label: str, stored_version: str, folder: Path) -> bool:
        return False

    def change(self, label: str, stored_version: str) -> str:
        return f"was computed before {self.code.label} changed"


@dataclass(frozen=True)
class _Trials:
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

    def task(self, cases: Sequence[int]) -> "_Trials":
        return dataclasses.replace(self, cases=cases)

    def search(self) -> None:
        return None

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, part: slice) -> "_Trials":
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
        with usable_default_solver(), self.code.loaded() as trial:
            for draw in self.cases:
                try:
                    returned = trial(self.scheme, draw_generator(self.seed, MODEL_STREAM, draw), **settings)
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
