"""What a file holds, whatever its format. Nothing large is read until it is asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from hjdist._base.arrays import Array


@dataclass(frozen=True)
class Numbers:
    shape: tuple[int, ...]
    load: Callable[[], Array]


@dataclass(frozen=True)
class Text:
    load: Callable[[], str]


@dataclass(frozen=True)
class Struct:
    """A struct, or the file itself."""

    fields: Mapping[str, Callable[[], "Node"]]


@dataclass(frozen=True)
class Cells:
    """A cell array, or with round brackets an array of structs."""

    shape: tuple[int, ...]
    item: Callable[[tuple[int, ...]], "Node"]
    brackets: str = "{}"


@dataclass(frozen=True)
class Unusable:
    """Anything else. It is an error only where a link or a design is expected."""

    description: str


Node = Numbers | Text | Struct | Cells | Unusable
