"""A user's own system model as an Experiment.

It is a file with `draw(rng)` and a function `scheme(system, rng)` for each scheme, or one function
`trial(scheme, rng)`. The second is the first with the scheme's name for its system.
"""

import inspect
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjdist._campaign.campaign import RUN_SETTINGS, Campaign, check_parameter_names
from hjdist._campaign.columns import SECONDS, TIMED, metrics_in_filled
from hjdist._campaign.experiment import Experiment, Point, Sampler
from hjdist._campaign.outline import Outline, SchemeOutline
from hjdist._campaign.settings import Role, Setting, folded
from hjdist._usercode.code_kinds import DRAW, Model, function_name
from hjdist._usercode.function import UserFunction, copy_together, model_function, share_data
from hjdist._usercode.model_task import ModelTask
from hjdist._usercode.parameters import (
    GENERATORS,
    chosen_parameters,
    declared_parameters,
    parameter_settings,
    shared_settings,
    why_not_a_setting,
)
from hjdist._util.errors import HjdistError, suggestion

_COPIES = Path("inputs", "model")
_SCHEMES = "the schemes"  # in a declaration, beside the parameters of `draw`: those of each scheme's function
_METRICS = Setting(
    name="metrics",
    default=(),
    doc="further metrics that hjdist measures",
    role=Role.SELECTION,
    kind="choice",
    choices=(SECONDS,),
    many=True,
)


class OwnModel(Experiment):
    def __init__(self, name: str, declaration: Mapping[str, Any], built_in: Container[str] = ()) -> None:
        """`built_in` has the built-in system's folded settings."""
        self._built_in = built_in
        self.name = name
        self._declaration = declaration
        self._shared = {name: each for name, each in declaration.items() if name != _SCHEMES}
        self._functions: Mapping[str, Any] | None = declaration.get(_SCHEMES)
        self._of_schemes = [
            parameter_settings(declared, function, Role.PARAMETER)
            for function, declared in (self._functions or {}).items()
        ]
        shared = parameter_settings(self._shared, name, Role.CONDITIONS)
        self.settings = {_METRICS.name: _METRICS} | shared_settings(self._of_schemes) | shared
        if self._functions is not None:
            self.default_schemes = ()

    @classmethod
    def from_file(cls, entry: str, built_in: Container[str]) -> "OwnModel":
        code = model_function(entry)
        with code.loaded() as loaded:
            if isinstance(loaded, Model):
                declaration = _declare_model(loaded, code.label)
            else:
                declaration = _declared(loaded, code.label, ("scheme", "rng"))
        return cls(code.label, declaration, built_in)

    def declaration(self) -> Mapping[str, Any]:
        return self._declaration

    def hint(self, key: str) -> str:
        own = [name for name, each in self.settings.items() if each.is_users]
        takes = f"{self.name} takes {', '.join(own) or 'no settings of its own'}."
        if reason := why_not_a_setting(self._of_schemes, key):
            return reason
        if folded(key) in self._built_in:
            return f"It belongs to the built-in system, which 'model' replaces. {takes}"
        return suggestion(key, [*self.settings, *RUN_SETTINGS, "sweep", "figures"], takes)

    def check(self, campaign: Campaign) -> None:
        if not campaign.schemes:
            found = ", ".join(name.replace("_", "-") for name in self._functions or ()) or "proposed, baseline"
            raise HjdistError(f"name the functions of {self.name} that are schemes, as in 'schemes: [{found}]'.")

    def schemes(self, campaign: Campaign) -> tuple[SchemeOutline, ...]:
        swept = {name for name in campaign.sweep if self.settings[name].role == Role.PARAMETER}
        outlines = []
        for label in campaign.schemes:
            declared = (self._functions or {}).get(function_name(label), {})
            defaults = {name: each["default"] for name, each in declared.items()}
            outlines.append(SchemeOutline(label=label, ignores=frozenset(swept - defaults.keys()), parameters=defaults))
        return tuple(outlines)

    def outline(self, campaign: Campaign, filled: Mapping[str, Sequence[str]]) -> Outline | None:
        """Describe the results. The headline is the first scheme's first number, or else its first list."""
        if not self._is_timed(campaign):  # trials that were timed for another campaign count here too
            filled = {label: [each for each in names if not each.endswith(TIMED)] for label, names in filled.items()}
        metrics = metrics_in_filled(name for scheme in campaign.schemes for name in filled.get(scheme, ()))
        if not metrics:
            return None
        shown = tuple(sorted(metrics, key=lambda name: (metrics[name].is_timing, metrics[name].is_list)))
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
        assert campaign.model is not None
        if self._functions is None:
            codes = dict.fromkeys(campaign.schemes, model_function(campaign.model))
        else:
            codes = {label: model_function(campaign.model, function_name(label)) for label in campaign.schemes}
        return _ModelSampler(campaign, codes, self._shared, is_timed=self._is_timed(campaign))

    def _is_timed(self, campaign: Campaign) -> bool:
        return self.settings[_METRICS.name] is _METRICS and bool(campaign.values[_METRICS.name])


class _ModelSampler(Sampler):
    def __init__(
        self, campaign: Campaign, codes: Mapping[str, UserFunction], shared: Mapping[str, Any], *, is_timed: bool
    ) -> None:
        """`shared` has the parameters of `draw`, or of the one function."""
        self._campaign = campaign
        self._codes = codes
        self._shared = shared
        self._own: dict[str, Mapping[str, Any]] = {}
        self._is_timed = is_timed
        self.required = [TIMED] * is_timed
        share_data(campaign.data_files, list(dict.fromkeys(codes.values())))
        self.versions = {label: code.digest for label, code in codes.items()}
        for label, code in codes.items():
            with code.loaded() as loaded:
                if isinstance(loaded, Model):
                    self._own[label] = _declare_scheme(loaded.scheme, code.label, shared)
                    self.is_batched = _parameter_name(loaded.draw, 0) == GENERATORS
                else:
                    self.is_batched = _parameter_name(loaded, 1) == GENERATORS
        taken = {name for declared in (shared, *self._own.values()) for name in declared}
        self.warnings = [
            f"'{name}' does nothing here: it is {setting.doc}, which is not among the schemes."
            for name, setting in campaign.table.items()
            if setting.is_users and name in campaign.explicit - taken
        ]

    def task(self, point: Point, labels: tuple[str, ...], cases: Sequence[int]) -> ModelTask:
        (label,) = labels
        campaign = self._campaign

        def keywords(declared: Mapping[str, Any]) -> dict[str, Any]:
            return chosen_parameters(declared, campaign.values) | {
                name: point[name] for name in point if name in declared
            }

        return ModelTask(
            code=self._codes[label],
            scheme=label,
            seed=campaign.seed,
            point=point,
            shared=keywords(self._shared),
            own=keywords(self._own.get(label, {})),
            is_batched=self.is_batched,
            is_timed=self._is_timed,
            accept_inaccurate=campaign.accept_inaccurate,
            cases=cases,
        )

    def gather(self, folder: Path) -> dict[str, Any]:
        model, data_files = copy_together(list(dict.fromkeys(self._codes.values())), folder, _COPIES)
        return {"model": model, "data_files": data_files}

    def functions(self, label: str) -> list[UserFunction]:
        return [self._codes[label]]

    def change(self, label: str, stored_version: str) -> str:
        return f"{self._codes[label].label} has changed"


def _declare_model(model: Model, label: str) -> dict[str, Any]:
    """Declare the parameters of `draw`, and of every function that can be a scheme, whether it is listed or not."""
    shared = _declared(model.draw, f"{DRAW} in {label}", ("rng",))
    functions = {}
    for name, function in model.functions.items():
        # A helper may look like a scheme. If it is one, the sampler says what is wrong with it.
        with suppress(HjdistError, TypeError, ValueError):
            if name != DRAW and not name.startswith("_"):
                functions[name] = _declare_scheme(function, name, shared)
    return shared | {_SCHEMES: functions}


def _declare_scheme(function: Any, label: str, shared: Mapping[str, Any]) -> dict[str, Any]:
    declared = _declared(function, label, ("system", "rng"))
    for name in declared.keys() & shared.keys():
        if declared[name] != shared[name]:
            raise HjdistError(
                f"'{name}' has the default {shared[name]['default']!r} in {DRAW}, but {declared[name]['default']!r} in "
                f"{label}. It is one setting, so give it the same default in both."
            )
    return declared


def _declared(function: Any, label: str, arguments: tuple[str, ...]) -> dict[str, Any]:
    declared = declared_parameters(function, label, arguments)
    check_parameter_names(declared, label, {_METRICS.name: _METRICS})
    return declared


def _parameter_name(function: Any, position: int) -> str:
    return [*inspect.signature(function).parameters, "", ""][position]
