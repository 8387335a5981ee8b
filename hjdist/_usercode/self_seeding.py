"""Telling a trial that seeds its own randomness, so that all draws are one, from a trial that draws nothing at all."""

import re
import sys
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from hjdist._campaign.experiment import Task
from hjdist._provenance.libraries import is_library
from hjdist._usercode.pickling import Digester, constant_of, steps_of
from hjdist._usercode.seeding import generator_states, holds_generators

_SEEDING = re.compile(
    r"(?i:.*seed.*)|default_rng|RandomState|Random|random_state|PRNGKey|PCG64.*|MT19937|Philox|SFC64",
)
_OUR_DRAW = ("hjdist", "draw")  # given a number and no generator, it has a seed of its own


def self_seeding(first: Task, second: Task) -> str:
    """Say where the user's code seeds itself, if none of its randomness follows the draw. Each task has one draw."""
    first.run()  # what is imported or cached on the first call may well have a fixed seed
    one = _Trace(first)
    other = _Trace(second)
    shared = one.after.keys() & other.after.keys()
    moved = {name for name in shared if one.after[name] != one.before.get(name)}
    if one.given != other.given or any(one.after[name] != other.after[name] for name in moved):
        return ""
    if line := one.seeding_line:
        return f"it seeds a generator itself, in {line}"
    return "it seeds a generator itself" if moved else ""


class _Trace:
    """The states of the generators before and after each call of the user's code in a task, and where it seeds one."""

    def __init__(self, task: Task) -> None:
        self.before: dict[str, bytes] = {}
        self.after: dict[str, bytes] = {}
        self.given: list[str] = []  # the other arguments, which for a scheme hold the channels that were drawn for it
        self.seeding_line = ""
        self._outermost: FrameType | None = None
        self._arguments: dict[str, Any] = {}
        self._ran: set[tuple[CodeType, int]] = set()
        earlier = sys.gettrace()
        sys.settrace(self._on_call)
        try:
            task.run()
        finally:
            sys.settrace(earlier)

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        if is_library(code.co_filename) or (code.co_filename.startswith("<string") and not self._outermost):
            is_our_draw = (str(frame.f_globals.get("__name__")).partition(".")[0], code.co_name) == _OUR_DRAW
            if is_our_draw and self._outermost and frame.f_back:
                self._note(frame.f_back)
            return None
        if self._outermost is None:
            self._outermost = frame
            self._arguments = dict(frame.f_locals)
            self.given.append(
                Digester().digest([each for each in self._arguments.values() if not holds_generators(each)])
            )
            self.before |= self._states()
        return self._on_line

    def _on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "return" and frame is self._outermost:
            self.after |= self._states()
            self._outermost = None
        elif event == "line" and (place := (frame.f_code, frame.f_lineno)) not in self._ran:
            self._ran.add(place)
            if any(map(_SEEDING.fullmatch, _names_on(*place))):
                self._note(frame)
        return self._on_line

    def _states(self) -> dict[str, bytes]:
        """A task may call two functions, one for the channels and one for the scheme."""
        return {f"{len(self.given)} {name}": state for name, state in generator_states(self._arguments).items()}

    def _note(self, frame: FrameType) -> None:
        self.seeding_line = self.seeding_line or f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"


def _names_on(code: CodeType, line: int) -> list[str]:
    """The globals, attributes and keywords that one line names."""
    names = []
    for step in steps_of(code):
        value = constant_of(step, code)
        if step.positions and step.positions.lineno == line:
            if step.opname in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD"):
                names.append(value)
            elif isinstance(value, tuple) and step.opname in ("KW_NAMES", "LOAD_CONST"):
                names += [each for each in value if isinstance(each, str)]
    return names
