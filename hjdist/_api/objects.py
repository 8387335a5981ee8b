"""Putting the functions, modules and channels that a script gives as settings into files, which a campaign can name."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from hjdist._campaign.settings import folded
from hjdist._relay.files.channels import write_channels
from hjdist._relay.system.channels import Channels, check_values
from hjdist._store.migrations import former_digests
from hjdist._usercode.code_kinds import DRAW, function_name, name_of, scheme_functions
from hjdist._usercode.function import session_function
from hjdist._util.errors import HjdistError


def with_files(layers: Sequence[Any], folder: Path) -> list[Any]:
    """Replace the objects in these mappings of settings by files in `folder`. Any other layer stays as it is."""
    schemes = [each for given in _values_of("schemes", layers) for each in _as_list(given)]
    has_model = any(isinstance(each, ModuleType) or callable(each) for each in _values_of("model", layers))
    writer = _Writer(folder, schemes if has_model else None)
    return [writer.settings(layer) if isinstance(layer, Mapping) else layer for layer in layers]


class _Writer:
    def __init__(self, folder: Path, schemes: Sequence[Any] | None) -> None:
        """`schemes` are all that the settings list, where those belong to a model that is an object."""
        self._folder = folder
        self._schemes = schemes

    def settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self._value(folded(str(name)), value) for name, value in settings.items()}

    def _value(self, name: str, value: Any) -> Any:
        if name == "figures" and isinstance(value, Mapping):
            return {key: self.settings(each) if isinstance(each, Mapping) else each for key, each in value.items()}
        if name == "formulas" and isinstance(value, Mapping):
            return {_label(scheme): self._entry(formula) for scheme, formula in value.items()}
        if name == "model":
            return self._model(value)
        if name in ("schemes", "channels"):
            convert = _label if name == "schemes" and self._schemes is not None else self._entry
            return list(map(convert, value)) if isinstance(value, list | tuple) else convert(value)
        return value

    def _model(self, model: Any) -> Any:
        """A model whose schemes are functions goes into one file with them all."""
        given = [each for each in self._schemes or () if callable(each)]
        functions = {name_of(each): each for each in given}
        if any(functions[name_of(each)] is not each for each in given) or DRAW in functions:
            raise HjdistError("two of your model's functions have one name, which labels their trials. Rename one.")
        if isinstance(model, ModuleType):
            names = [function_name(each) for each in self._schemes or () if isinstance(each, str)]
            named = {name: vars(model)[name] for name in (DRAW, *names) if callable(vars(model).get(name))}
            if DRAW not in named:
                raise HjdistError(f"the module {model.__name__} has no function '{DRAW}', which a model needs.")
            public = {name: each for name, each in scheme_functions(vars(model)).items() if not name.startswith("_")}
            return self._file({**public, **named, **functions})
        return self._file({DRAW: model, **functions}) if callable(model) and functions else self._entry(model)

    def _entry(self, value: Any) -> Any:
        if isinstance(value, Channels):
            check_values(value)
            file = self._folder / f"{id(value)}" / "channels.npz"
            write_channels(file, value)
            return file
        return self._file(value, former_digests(value)) if callable(value) else value

    def _file(self, function: Any, digests: Sequence[str] = ()) -> Path:
        return self._folder / session_function(function, digests).copy_into(self._folder, Path())


def _label(scheme: Any) -> Any:
    return name_of(scheme).replace("_", "-") if callable(scheme) else scheme


def _as_list(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else value.split(",") if isinstance(value, str) else [value]


def _values_of(name: str, layers: Sequence[Any]) -> Iterator[Any]:
    """Each value that these layers, or their figures, give one setting."""
    for layer in layers:
        for key, value in layer.items() if isinstance(layer, Mapping) else ():
            if folded(str(key)) == name:
                yield value
            elif folded(str(key)) == "figures" and isinstance(value, Mapping):
                yield from _values_of(name, list(value.values()))
