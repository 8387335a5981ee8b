"""Which of a file's variables holds each link and each radius."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import cache

from hjdist._relay.files.formats.contents import Contents
from hjdist._relay.files.parts import split_slice
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, RELAY_LINKS, UNCERTAIN_LINKS
from hjdist._util.errors import HjdistError, suggestion

RADII = tuple(f"eps_{link}" for link in UNCERTAIN_LINKS)
SYMBOLS = {
    "alice_relay": "h0",
    "relay_bob": "h0_tilde",
    "relay_eve": "g0",
    "alice_helper": "hk",
    "helper_bob": "hk_tilde",
    "helper_eve": "gk",
}
_TILDES = ("tilde", "tilda", "tild", "til", "tld")
_INDEX = re.compile(r"(?<![0-9])[1-9][0-9]{0,3}(?![0-9])")
Variables = tuple[str, ...]  # one, or for a helpers' link one for each helper
_Meaning = Callable[[str], str | None]


def parse_names(entries: Sequence[str]) -> dict[str, Variables]:
    """The setting channel_names, as a map from our names to the file's."""
    pairs: list[tuple[str, Variables]] = []
    # A comma inside brackets belongs to a slice.
    for entry in filter(str.strip, re.findall(r"(?:\([^)]*\)|\[[^]]*\]|\{[^}]*\}|[^,])+", ",".join(entries))):
        given, equals, variable = (part.strip() for part in entry.partition("="))
        if not equals and pairs and "helper" in pairs[-1][0]:
            pairs[-1] = pairs[-1][0], (*pairs[-1][1], given)
        elif not variable:
            raise HjdistError(f"'channel_names' takes entries such as relay_bob=Hb, not '{entry}'.")
        elif target := meaning_of(given):
            pairs.append((target, (variable,)))
        else:
            hint = suggestion(given, LINKS + RADII, f"Put one of {', '.join(LINKS + RADII)} before the =.")
            raise HjdistError(f"'channel_names' has no link called '{given}'. {hint}")
    chosen: dict[str, Variables] = {}
    for target, variables in pairs:
        if chosen.setdefault(target, variables) != variables:
            raise HjdistError(f"'channel_names' gives {target} twice. Keep one entry.")
    return chosen


def find_variables(contents: Contents, chosen: Mapping[str, Variables], *, no_helpers: bool) -> dict[str, Variables]:
    """The variables of each link, and of each radius that the file has. With `no_helpers`, theirs may be absent."""
    taken = {name: f"{target}={name}" for target, names in chosen.items() for name in names}
    # Looking inside structs means decoding them, which a file that names its links outright is spared.
    outright = {*taken, *(link for link in LINKS if link not in chosen)} <= set(contents.top_names)
    present = contents.top_names if outright else contents.all_names()
    for text, entry in taken.items():
        if text not in present and (variable := split_slice(text)[0]) not in present:
            contents.check_readable(variable, within=variable)
            near = get_close_matches(variable, present, n=1)
            hint = f"Did you mean '{near[0]}'?" if near else contents.listing(present)
            raise HjdistError(f"channel_names asks for {entry}, but there is no {variable}. {hint}")
    used = {*taken, *(split_slice(text)[0] for text in taken)}
    free = [name for name in present if name not in used]
    candidates = {link: [chosen[link]] if link in chosen else _link_candidates(link, free) for link in LINKS}
    if no_helpers and not any(candidates[link] for link in HELPER_LINKS):
        candidates = {link: candidates[link] for link in RELAY_LINKS}
    _check_none_missing(candidates, chosen, contents, present)
    for link in (link for link in UNCERTAIN_LINKS if link in candidates):
        radius = f"eps_{link}"
        # A radius inside another struct belongs to other channels.
        nearby = [name for name in free if parent(name) in ("", parent(split_slice(candidates[link][0][0])[0]))]
        candidates[radius] = (
            [chosen[radius]] if radius in chosen else _radius_candidates(link, candidates[link][0], nearby)
        )
    _check_no_rivals(candidates, chosen)
    return {target: names[0] for target, names in candidates.items() if names}


def unread_radii(contents: Contents, variables: Mapping[str, Variables]) -> list[str]:
    """The variables that are named like a radius but are not read, unless every link has one."""
    read = {split_slice(text)[0] for names in variables.values() for text in names}
    if all(radius in variables for radius in RADII):
        return []
    return [
        name for name in contents.top_names if name not in read and re.match("eps(ilon)?t?[hg][0-9k]", _plain(name))
    ]


def doubtful_names(variables: Mapping[str, Variables], chosen: Mapping[str, Variables]) -> list[str]:
    """A sentence for each name whose t is taken for a tilde, but may as well mean a transpose or a test."""
    doubts = []
    for target, names in variables.items():
        own = names[0].removeprefix(parent(names[0]))
        has_tilde = SYMBOLS[target.removeprefix("eps_")].endswith("tilde")
        is_loose = target not in chosen and not _clear_meaning(_INDEX.sub("k", own))
        if has_tilde and is_loose and re.search("(?<!HA|ES)T|[Tt]est", own):
            doubts.append(
                f"{names[0]} is read as {target}, with its t for a tilde. "
                f"If that is right, say so with {_option({**chosen, target: names})}"
            )
    return doubts


def parent(name: str) -> str:
    """The struct that holds a variable, with its dot."""
    return name[: name.rfind(".") + 1]


def meaning_of(name: str) -> str | None:
    """The link or radius that a name stands for: h0_tilde, tilde_h0, ht0 and h0t are all relay_bob."""
    return _clear_meaning(name) or _loose_meaning(name)


def _clear_meaning(name: str) -> str | None:
    return _spellings().get(_plain(name))


def _loose_meaning(name: str) -> str | None:
    """The meaning where a tilde, which may be a bare t, and the marks of an estimate can stand anywhere in a symbol.

    A t may also mean a transpose, so such a name counts only where no variable has a clear one.
    """
    marked, is_radius = re.subn("^eps(ilon)?", "", _plain(name))
    symbol, tildes = re.subn("|".join((*_TILDES, "t")), "", re.sub("hat|est", "", marked))
    link = next((link for link in LINKS if SYMBOLS[link] == symbol + "_tilde" * tildes), None)
    if not is_radius:
        return link
    return f"eps_{link}" if link in UNCERTAIN_LINKS else None


def _plain(name: str) -> str:
    return name.removeprefix(parent(name)).lower().replace("_", "").replace("-", "")


@cache
def _spellings() -> dict[str, str]:
    """Every name that leaves no doubt, as `_plain` gives it."""
    spellings = {}
    for link, symbol in SYMBOLS.items():
        letter, index = symbol[0], symbol[1]
        forms = [[letter, index]]
        if symbol.endswith("tilde"):
            forms = [[letter, "t" + index], *(form for tilde in _TILDES for form in _with_mark(forms[0], tilde))]
        estimates = [marked for form in forms for mark in ("hat", "est") for marked in _with_mark(form, mark)]
        for name in (_plain(link), *map("".join, forms + estimates)):
            spellings[name] = link
            if link in UNCERTAIN_LINKS:
                spellings |= dict.fromkeys((f"eps{name}", f"epsilon{name}"), f"eps_{link}")
    return spellings


def _with_mark(pieces: Sequence[str], mark: str) -> list[list[str]]:
    return [[*pieces[:at], mark, *pieces[at:]] for at in range(len(pieces) + 1)]


def _link_candidates(link: str, names: Sequence[str]) -> list[Variables]:
    for meaning in (_clear_meaning, _loose_meaning):
        if found := _candidates(link, names, meaning) or _numbered(link, names, meaning):
            return found
    return []


def _radius_candidates(link: str, link_variables: Variables, names: Sequence[str]) -> list[Variables]:
    """Each helper may have a radius of its own where the link is not in one variable with a known name."""
    radius = f"eps_{link}"
    for meaning in (_clear_meaning, _loose_meaning):
        found = _candidates(radius, names, meaning)
        if not found and meaning_of(link_variables[0]) != link:
            found = [each for each in _numbered(radius, names, meaning) if len(each) == len(link_variables)]
        if found:
            return found
    return []


def _candidates(target: str, names: Sequence[str], meaning: _Meaning) -> list[Variables]:
    if target in names:
        return [(target,)]
    matches = [name for name in names if meaning(name) == target]
    return [(name,) for name in [name for name in matches if _plain(name) == _plain(target)] or matches]


def _numbered(target: str, names: Sequence[str], meaning: _Meaning) -> list[Variables]:
    """Each family of names that have a helper's number in place of the k, as g1, g2, … for gk."""
    families: dict[str, dict[int, str]] = {}
    for name in names:
        own = name.removeprefix(parent(name))
        if len(numbers := _INDEX.findall(own)) == 1 and meaning(general := _INDEX.sub("k", own)) == target:
            families.setdefault(parent(name) + general, {})[int(numbers[0])] = name
    for family in families.values():
        if gaps := set(range(1, max(family))) - set(family):
            raise HjdistError(
                f"{target} is in {', '.join(family.values())}, but helper {min(gaps)} is missing. Add it, or list "
                f"the helpers that you mean with --set channel_names={target}={','.join(family.values())}"
            )
    return [tuple(family[number] for number in sorted(family)) for family in families.values()]


def _option(choice: Mapping[str, Variables]) -> str:
    entries = ",".join(f"{target}={','.join(names)}" for target, names in choice.items())
    return "--set " + shlex.quote(f"channel_names={entries}")


def _check_none_missing(
    candidates: Mapping[str, list[Variables]],
    chosen: Mapping[str, Variables],
    contents: Contents,
    present: Sequence[str],
) -> None:
    missing = [link for link, names in candidates.items() if not names]
    if missing:
        wanted = ", ".join(f"{link} ({SYMBOLS[link]})" for link in missing)
        contents.check_readable(wanted)
        no_helpers = " Where there are no helpers, --set helpers=0." if set(HELPER_LINKS) <= set(missing) else ""
        raise HjdistError(
            f"found no variable for {wanted}. {contents.listing(present)}{no_helpers} Add what is missing, "
            f"or give your own names with {_option({**chosen, **dict.fromkeys(missing, ('NAME',))})}"
        )


def _check_no_rivals(candidates: Mapping[str, list[Variables]], chosen: Mapping[str, Variables]) -> None:
    rivals = {target: names for target, names in candidates.items() if len(names) > 1}
    if rivals:
        found = "; ".join(f"{target} could be {' or '.join(map(','.join, names))}" for target, names in rivals.items())
        choice = {**chosen, **{target: names[0] for target, names in rivals.items()}}
        raise HjdistError(f"{found}. Say which, for example with {_option(choice)}")
