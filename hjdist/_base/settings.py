"""Declaring a setting once: its default, meaning, unit and range."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from hjdist._base.errors import HjdistError, suggestion

Kind = Literal["integer", "number", "choice", "text"]
Unit = Literal["", "dBm", "dB", "m", "deg", "s", "ratio", "bit/s/Hz"]


@dataclass(frozen=True)
class Spec:
    """What a setting accepts. `many` settings hold a tuple of such values, and `optional` ones may be None."""

    name: str
    default: Any
    doc: str
    kind: Kind
    unit: Unit = ""
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    many: bool = False

    @property
    def optional(self) -> bool:
        return self.default is None

    def checked(self, value: Any) -> Any:
        """The value in its canonical type, or an error that names the setting."""
        if value is None and self.optional:
            return None
        if not self.many:
            return self._one(value)
        values = [value] if isinstance(value, str | numbers.Number) or value is None else value
        return tuple(self._one(item) for item in values)

    def _one(self, value: Any) -> Any:
        if self.kind == "text":
            if not isinstance(value, str | os.PathLike) or not str(value).strip():
                raise HjdistError(f"'{self.name}' must be text, not {value!r}.")
            return str(value)
        if self.kind == "choice":
            if value not in self.choices:
                hint = suggestion(str(value), self.choices)
                raise HjdistError(
                    f"'{self.name}' must be one of {', '.join(self.choices)}, not {value!r}. {hint}".strip()
                )
            return value
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise HjdistError(f"'{self.name}' must be a number, not {value!r}.")
        number: Any = value
        if not self.low <= number <= self.high:
            unit = "" if self.unit in ("", "ratio") else f" {self.unit}"
            raise HjdistError(f"'{self.name}' must be from {self.low:g} to {self.high:g}{unit}, not {value}.")
        if self.kind == "number":
            return float(number) + 0.0  # adding zero turns −0 into 0
        if number != int(number):
            raise HjdistError(f"'{self.name}' must be a whole number, not {value}.")
        return int(number)


def setting(default: Any, doc: str, kind: Kind = "number", **spec: Any) -> Any:
    """A dataclass field that is also a setting."""
    return dataclasses.field(default=default, metadata={"doc": doc, "kind": kind, **spec})


def specs(group: Any) -> Mapping[str, Spec]:
    """The settings that a dataclass declares, by name."""
    return {f.name: Spec(f.name, f.default, **f.metadata) for f in dataclasses.fields(group) if f.metadata}


def check_settings(group: Any) -> None:
    """Validate a frozen dataclass's settings, and store each in its canonical type."""
    for name, spec in specs(group).items():
        object.__setattr__(group, name, spec.checked(getattr(group, name)))
