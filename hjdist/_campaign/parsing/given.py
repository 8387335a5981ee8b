"""The settings given so far, each under its canonical name, fixed or swept."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from hjdist._campaign.parsing.entry import Entry, located
from hjdist._campaign.parsing.plot import changed_plot
from hjdist._campaign.parsing.values import read_values
from hjdist._campaign.settings import Setting, SettingTable, folded
from hjdist._util.errors import HjdistError, shortened
from hjdist._version import FORMAT_VERSION


@dataclass
class Given:
    table: SettingTable
    fixed: dict[str, Any] = field(default_factory=dict)
    sweep: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # where each was given, the latest last

    is_resolved: bool = False  # the last entries had a format version, as hjdist's own files with every setting do

    def apply(self, entries: Sequence[Entry], allowed: Collection[str] | None = None) -> set[str]:
        """Add entries that replace earlier ones but may not repeat each other. Returns their names."""
        allowed = self.table if allowed is None else allowed
        seen: dict[str, Entry] = {}
        settings = _without_version(entries)
        self.is_resolved = len(settings) < len(entries)
        for entry in settings:
            with located(entry.where):
                prefix, dot, rest = entry.key.partition(".")
                dotted = bool(dot) and folded(prefix) == "sweep"
                is_mapping = folded(prefix) in _MAPPINGS and self.table[folded(prefix)].kind == "mapping"
                if folded(prefix) == "figures" and not self.table.knows(prefix):
                    raise HjdistError("'figures' belongs in a campaign file, as in 'figures: {power: {draws: 100}}'.")
                key = rest if dotted else entry.key
                name = folded(prefix) if is_mapping else self.table.name_of(key, [*allowed, "sweep"])
                if name not in allowed:
                    raise HjdistError(f"the setting '{name}' does not apply here. Leave it out.")
                if is_mapping and not entry.swept:  # its keys may come in several entries
                    self.fixed[name] = _MAPPINGS[name](self.fixed.get(name), rest, entry.value)
                    self.places[name] = entry.where
                    seen[name] = entry
                    continue
                was_swept = name in self.sweep
                self._set(name, entry.value, entry.swept or dotted)
                _check_not_linear(self.table[name], entry, self.sweep.get(name) or (self.fixed[name],))
                if name in seen:
                    raise _repeated(name, seen[name], entry, was_swept != (name in self.sweep))
            seen[name] = entry
            self.places.pop(name, None)
            self.places[name] = entry.where
        return set(seen)

    def _set(self, name: str, given: Any, swept: bool) -> None:
        setting = self.table[name]
        if swept and not setting.sweepable:
            raise HjdistError(f"'{name}' cannot be swept. Give it outside 'sweep'. {self._what_is_swept()}")
        values, listed = read_values(given, setting)
        if setting.many:
            self.fixed[name] = values
        elif setting.sweepable and (swept or listed):
            if not values or None in values:
                raise HjdistError(f"the sweep of '{name}' has no values.")
            self.fixed.pop(name, None)
            self.sweep[name] = values
        elif len(values) == 1:
            self.sweep.pop(name, None)
            self.fixed[name] = values[0]
        else:
            raise HjdistError(f"'{name}' takes one value, not {len(values)}. {self._what_is_swept()}")

    def _what_is_swept(self) -> str:
        names = [name for name, setting in self.table.items() if setting.sweepable]
        return f"Only the system's settings are swept, such as {', '.join(names[:3])}." if names else ""


def _changed_formulas(formulas: Mapping[str, str] | None, scheme: str, given: Any) -> dict[str, str] | None:
    """Apply one entry to `formulas`, or to that of one `scheme`. An empty value removes what it names."""
    changes = {scheme: given} if scheme else given
    if not changes:
        return None
    if not isinstance(changes, Mapping) or not all(
        isinstance(each, str | PathLike | None) for each in changes.values()
    ):
        raise HjdistError("'formulas' must map schemes to functions, as in {proposed: model.py:exact}.")
    return {str(name): str(entry).strip() for name, entry in {**(formulas or {}), **changes}.items() if entry} or None


_MAPPINGS: dict[str, Callable[[Any, str, Any], Any]] = {"plot": changed_plot, "formulas": _changed_formulas}


def _check_not_linear(setting: Setting, entry: Entry, values: tuple[Any, ...]) -> None:
    """The paper's `A0: 1e-3` and `σ²: 1e-8` are linear, and would pass for about 0 dB."""
    unit = setting.unit
    if unit not in ("dB", "dBm") or not all(value is not None and 0 < value < 1 for value in values):
        return
    if "db" not in entry.key.lower() and not re.search("db|w", str(entry.value).lower()):
        example = "-50 dBm or 1e-8 W" if unit == "dBm" else "-30 dB for a gain of 1e-3"
        raise HjdistError(f"{entry.key!r} is in {unit}, but {values[0]:g} looks linear. Add a unit, as in {example}.")


def _repeated(name: str, first: Entry, second: Entry, fixed_and_swept: bool) -> HjdistError:
    problem = "both fixed and swept" if fixed_and_swept else "given twice"
    spellings = "" if first.key == second.key else f", as {first.key!r} and {second.key!r}"
    place = f" (see {first.where.rpartition(', ')[2]})" if first.where else ""
    return HjdistError(f"'{name}' is {problem}{spellings}{place}. Remove one.")


def _without_version(entries: Iterable[Entry]) -> list[Entry]:
    """Check the version first, since a newer file's other keys may be unknown here."""
    settings = []
    for entry in entries:
        if folded(entry.key) != "formatversion":
            settings.append(entry)
            continue
        version = shortened(str(entry.value))
        with located(entry.where):
            if not version.isdecimal() or int(version) < 1:
                raise HjdistError(f"'format_version' must be from 1 to {FORMAT_VERSION}, not {version!r}.")
            if int(version) > FORMAT_VERSION:
                raise HjdistError(
                    f"this campaign has format {version}, and this hjdist reads up to {FORMAT_VERSION}. "
                    "To read it, upgrade hjdist."
                )
    return settings
