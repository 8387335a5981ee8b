"""What a user's function is called with: its own parameters as settings, and a generator for each draw."""

import dataclasses
import inspect
import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from hjdist._campaign.settings import Kind, Role, Setting, folded
from hjdist._util.errors import HjdistError

_KINDS: dict[str, Kind] = {"bool": "flag", "int": "integer", "float": "number", "str": "text"}
GENERATORS = "rngs"  # the parameter that gets a generator for each draw
MODEL_STREAM, SCHEME_STREAM, CHANNEL_STREAM = range(3)
_LARGEST_INTEGER = 2**53  # tables, exports and MLflow all hold up to here exactly


def draw_generator(seed: int, stream: int, draw: int) -> "np.random.Generator":
    """A generator that depends on these three numbers alone."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(stream, draw))))


def takes_generators(function: Callable[..., Any]) -> bool:
    return GENERATORS in inspect.signature(function).parameters


def generators_for(function: Callable[..., Any], seed: int, stream: int, draws: Iterable[int]) -> dict[str, Any]:
    """The keyword that gives this function new generators for these draws, if it takes one."""
    if not takes_generators(function):
        return {}
    return {GENERATORS: [draw_generator(seed, stream, draw) for draw in draws]}


def declared_parameters(
    function: Callable[..., Any], label: str, arguments: tuple[str, ...], supplied: Collection[str] = ()
) -> dict[str, Any]:
    """Describe, as JSON data, the kind and default of each parameter after `arguments` that can be a setting.

    Those in `supplied` are ours to give.
    """
    signature = inspect.signature(function)
    declared = {}
    wrong_arguments = (
        f"{label} must take {('one argument', 'two arguments')[len(arguments) - 1]}: {' and '.join(arguments)}."
    )
    try:
        given = signature.bind_partial(*arguments).arguments
    except TypeError:
        raise HjdistError(wrong_arguments) from None
    for name, parameter in signature.parameters.items():
        if name in given or name in supplied or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.default is parameter.empty:
            raise HjdistError(f"'{name}' of {label} needs a default, as in {name}=1.0. {wrong_arguments}")
        if parameter.kind != parameter.POSITIONAL_ONLY and (kind := _kind_of(parameter)):
            declared[name] = {"kind": kind, "default": np.asarray(parameter.default).tolist()}
    return declared


def parameter_settings(declared: Mapping[str, Any], label: str, role: Role) -> dict[str, Setting]:
    settings = {}
    for name, entry in declared.items():
        limit = _LARGEST_INTEGER if entry["kind"] == "integer" else math.inf
        is_huge = entry["kind"] == "integer" and _is_huge(entry["default"])
        unchecked = Setting(
            name=name,
            default=None if is_huge else entry["default"],  # it then stays with the function until it is set
            doc=f"a parameter of {label}",
            role=role,
            kind=entry["kind"],
            many=isinstance(entry["default"], list),
            low=-limit,
            high=limit,
            advice=f"To allow fractions, give it a default with a decimal point in {label}.",
            is_users=True,
        )
        settings[name] = dataclasses.replace(unchecked, default=unchecked.checked(unchecked.default))
    return settings


def shared_settings(of_functions: Sequence[Mapping[str, Setting]]) -> dict[str, Setting]:
    """One setting for each name. Where functions share it but not its default, each keeps its own unless it is set."""
    return {name: reduce(_shared, each) for name, each in _by_name(of_functions).items() if not _are_of_two_kinds(each)}


def why_not_a_setting(of_functions: Sequence[Mapping[str, Setting]], key: str) -> str:
    """A sentence on a parameter that cannot be set. It is empty for any other name."""
    for name, each in _by_name(of_functions).items():
        if folded(name) == folded(key) and _are_of_two_kinds(each):
            return f"It is {' and '.join(setting.doc for setting in each)}, but of two kinds. Rename one of them."
    return ""


def chosen_parameters(declared: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values for a function's parameters, but for those that are unset or its own defaults."""
    chosen = {name: values[name] for name in declared if values.get(name) is not None}
    return {
        name: value
        for name, value in chosen.items()
        if (list(value) if isinstance(value, tuple) else value) != declared[name]["default"]
    }


def _by_name(of_functions: Sequence[Mapping[str, Setting]]) -> dict[str, list[Setting]]:
    found: dict[str, list[Setting]] = {}
    for settings in of_functions:
        for name, setting in settings.items():
            found.setdefault(name, []).append(setting)
    return found


def _are_of_two_kinds(settings: Sequence[Setting]) -> bool:
    return len({(each.many, "number" if each.kind == "integer" else each.kind) for each in settings}) > 1


def _shared(first: Setting, second: Setting) -> Setting:
    wider = first if first.kind == "number" else second
    default = wider.default if first.default == second.default else None
    return dataclasses.replace(wider, role=first.role, doc=first.doc, default=default)


def _kind_of(parameter: inspect.Parameter) -> Kind | None:
    """A parameter's kind, from its default or else its annotation. It is None where no text could stand for it."""
    default = parameter.default
    annotation = parameter.annotation.__name__ if isinstance(parameter.annotation, type) else str(parameter.annotation)
    annotated = [_KINDS[word] for word in re.findall(r"\w+", annotation) if word in _KINDS]
    if default is None:
        return annotated[0] if annotated else "number"
    if isinstance(default, tuple | list) and any(map(_is_huge, default)):
        return None
    kinds = {_kind_of_value(value) for value in (default if isinstance(default, tuple | list) else [default])}
    if kinds == {"integer", "number"} or (kinds == {"integer"} and "number" in annotated):
        return "number"
    return kinds.pop() if len(kinds) == 1 else None


def _is_huge(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and abs(int(value)) > _LARGEST_INTEGER


def _kind_of_value(value: Any) -> Kind | None:
    if isinstance(value, bool | np.bool_):
        return "flag"
    if isinstance(value, numbers.Integral):
        return "integer"
    if isinstance(value, float | np.floating):
        return None if math.isnan(value) else "number"
    return "text" if type(value) is str else None
