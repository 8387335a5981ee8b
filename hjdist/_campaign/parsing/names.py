"""A campaign's settings, under each spelling of their names."""

from collections.abc import Callable, Collection, Iterator, Mapping

from hjdist._campaign.settings import Setting, folded
from hjdist._util.errors import HjdistError, shortened, suggestion


class SettingTable(Mapping[str, Setting]):
    def __init__(self, settings: Mapping[str, Setting], hint: Callable[[str], str] = lambda _: "") -> None:
        """`hint` may have a sentence on an unknown name."""
        self._settings = settings
        self._hint = hint
        without_unit = {name.removesuffix(f"_{each.unit.lower()}"): name for name, each in settings.items()}
        aliases = {alias: name for name, each in settings.items() for alias in each.aliases}
        self.spellings: dict[str, set[str]] = {}
        for spelling, name in (without_unit | aliases | {name: name for name in settings}).items():
            self.spellings.setdefault(folded(spelling), set()).add(name)

    def __getitem__(self, name: str) -> Setting:
        return self._settings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._settings)

    def __len__(self) -> int:
        return len(self._settings)

    def knows(self, key: str) -> bool:
        return folded(key) in self.spellings

    def name_of(self, key: str, likely: Collection[str]) -> str:
        """The canonical name. For an unknown key, the error suggests one of `likely`."""
        names = {key.strip()} & set(self._settings) or self.spellings.get(folded(key), set())
        if len(names) == 1:
            return next(iter(names))
        if names:
            raise HjdistError(f"{key!r} could be {' or '.join(map(repr, sorted(names)))}. Spell it exactly.")
        if folded(key).isdigit():
            hint = "Write a decimal with a point, and a list in brackets."
        else:
            last_resort = "`hjdist init` writes a file that lists every setting."
            hint = self._hint(key) or suggestion(shortened(key), likely, last_resort)
        raise HjdistError(f"unknown setting {shortened(key)!r}. {hint}")
