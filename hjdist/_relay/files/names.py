"""Find the variable of a channel file that holds each link and each radius."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import cache

from hjdist._relay.files.variables import ArrayFile, parent, split_slice
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, RELAY_LINKS, UNCERTAIN_LINKS
from hjdist._util.errors import HjdistError, quoted, suggestion

RADII = tuple(f"eps_{link}" for link in UNCERTAIN_LINKS)
SYMBOLS = {
    "alice_relay": "h0",
    "relay_bob": "h0_tilde",
    "relay_eve": "g0",
    "alice_helper": "hk",
    "helper_bob": "hk_tilde",
    "helper_eve": "gk",
}
_IGNORE = "ignore"  # the entry of channel_names that lists variables to pass over
_TILDES = ("tilde", "tilda", "tild", "til", "tld")
_HELPER_NUMBER = re.compile(r"(?<![0-9])[1-9][0-9]{0,3}(?![0-9])")
_RADIUS_WORD = re.compile("epsilon|eps|radius|radii|rad|error|err|delta")
Names = tuple[str, ...]  # one variable, or one for each helper


def parse_names(entries: Sequence[str]) -> dict[str, Names]:
    """Parse channel_names into a map from our names to the file's."""
    pairs: list[tuple[str, Names]] = []
    # A comma inside brackets belongs to a slice.
    for entry in filter(str.strip, re.findall(r"(?:\([^)]*\)|\[[^]]*\]|\{[^}]*\}|[^,])+", ",".join(entries))):
        given, equals, variable = (part.strip() for part in entry.partition("="))
        if not equals and pairs and ("helper" in pairs[-1][0] or pairs[-1][0] == _IGNORE):
            pairs[-1] = pairs[-1][0], (*pairs[-1][1], given)
        elif not variable:
            raise HjdistError(f"'channel_names' takes entries such as relay_bob=Hb, not '{entry}'.")
        elif target := _IGNORE if given == _IGNORE else target_of(given):
            pairs.append((target, (variable,)))
        else:
            hint = suggestion(given, LINKS + RADII, f"Put one of {', '.join(LINKS + RADII)} before the =.")
            raise HjdistError(f"'channel_names' has no link called '{given}'. {hint}")
    chosen: dict[str, Names] = {}
    for target, names in pairs:
        if chosen.setdefault(target, names) != names:
            raise HjdistError(f"'channel_names' gives {target} twice. Keep one entry.")
    return chosen


def find_names(file: ArrayFile, chosen: Mapping[str, Names], *, no_helpers: bool) -> dict[str, Names]:
    """Return the variables of each link, and of each radius in the file. With `no_helpers`, theirs may be absent."""
    _check_chosen_exist(file, chosen)
    free = _unused(file, chosen)
    candidates = {link: [chosen[link]] if link in chosen else _candidates(link, free) for link in LINKS}
    if no_helpers and not any(candidates[link] for link in HELPER_LINKS):
        candidates = {link: candidates[link] for link in RELAY_LINKS}
    _check_none_missing(file, candidates, chosen)
    found = _only_candidates(candidates, chosen)

    candidates = {f"eps_{link}": _radius_candidates(link, found[link], free) for link in found if link != "alice_relay"}
    candidates |= {radius: [chosen[radius]] for radius in candidates if radius in chosen}
    found |= _only_candidates(candidates, chosen)
    if not all(candidates.values()):
        _check_no_radius_unused(file, found, chosen)
    return found


def target_of(name: str) -> str | None:
    """Return the link or radius that a name stands for: h0_tilde, tilde_h0 and ht0 are all relay_bob."""
    return _spellings().get(_plain(name))


def _plain(name: str) -> str:
    return name.removeprefix(parent(name)).lower().replace("_", "").replace("-", "")


def _with_k(name: str) -> str:
    """Return the name with a k in place of a helper's number: gk for g2."""
    return parent(name) + _HELPER_NUMBER.sub("k", name.removeprefix(parent(name)))


@cache
def _spellings() -> dict[str, str]:
    """Map every accepted name, as `_plain` gives it, to its link or radius."""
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


def _unused(file: ArrayFile, used: Mapping[str, Names]) -> list[str]:
    taken = {name for names in used.values() for text in names for name in (text, split_slice(text)[0])}
    return [name for name in file.names if name not in taken]


def _candidates(target: str, names: Sequence[str]) -> list[Names]:
    """List each variable with a name for this target, and each family of them such as g1, g2, … for gk."""
    families: dict[str, list[str]] = {}
    for name in names:
        if _with_k(name) != name and target_of(_with_k(name)) == target:
            families.setdefault(_with_k(name), []).append(name)
    single: list[Names] = [(name,) for name in names if target_of(name) == target]
    return single + [tuple(sorted(family, key=_number)) for family in families.values()]


def _number(name: str) -> int:
    """Return the helper's number in a name, or 0 where it has none."""
    found = _HELPER_NUMBER.search(name.removeprefix(parent(name)))
    return int(found[0]) if found else 0


def _radius_candidates(link: str, link_names: Names, names: Sequence[str]) -> list[Names]:
    """List the candidates beside the link or outside all structs. Numbered ones need a link that is numbered too."""
    nearby = [name for name in names if parent(name) in ("", parent(split_slice(link_names[0])[0]))]
    count = 0 if target_of(link_names[0]) == link else len(link_names)
    return [each for each in _candidates(f"eps_{link}", nearby) if not _number(each[0]) or len(each) == count]


def _only_candidates(candidates: Mapping[str, list[Names]], chosen: Mapping[str, Names]) -> dict[str, Names]:
    if rivals := {target: each for target, each in candidates.items() if len(each) > 1}:
        listed = "; ".join(f"{target} could be {' or '.join(map(','.join, each))}" for target, each in rivals.items())
        example = {target: max(each, key=len) for target, each in rivals.items()}
        raise HjdistError(f"{listed}. Say which, for example with {_option({**chosen, **example})}")
    found = {target: each[0] for target, each in candidates.items() if each}
    for target, names in found.items():
        gaps = set(range(1, _number(names[-1]))) - set(map(_number, names))
        if gaps and target not in chosen:
            raise HjdistError(
                f"{target} is in {', '.join(names)}, but helper {min(gaps)} is missing. Add it, or list "
                f"the helpers that you mean with {_option({**chosen, target: names})}"
            )
    return found


def _check_chosen_exist(file: ArrayFile, chosen: Mapping[str, Names]) -> None:
    for target, names in chosen.items():
        for text in names:
            name = split_slice(text)[0]
            if target != _IGNORE and text not in file.names and name not in file.names:
                file.check_readable(name, within=name)
                near = get_close_matches(name, file.names, n=1)
                hint = f"Did you mean '{near[0]}'?" if near else file.listing()
                raise HjdistError(f"channel_names asks for {target}={text}, but there is no {name}. {hint}")


def _check_none_missing(file: ArrayFile, candidates: Mapping[str, list[Names]], chosen: Mapping[str, Names]) -> None:
    if missing := [link for link, names in candidates.items() if not names]:
        wanted = ", ".join(f"{link} ({SYMBOLS[link]})" for link in missing)
        file.check_readable(wanted)
        no_helpers = " Where there are no helpers, --set helpers=0." if set(HELPER_LINKS) <= set(missing) else ""
        raise HjdistError(
            f"found no variable for {wanted}. {file.listing()}{no_helpers} Add what is missing, "
            f"or give your own names with {_option({**chosen, **dict.fromkeys(missing, ('NAME',))})}"
        )


def _check_no_radius_unused(file: ArrayFile, found: Mapping[str, Names], chosen: Mapping[str, Names]) -> None:
    """Refuse numbers that may be meant as a radius, since a default radius would silently take their place."""
    unused = _unused(file, {**chosen, **found})
    own_structs = {parent(split_slice(text)[0]) for names in found.values() for text in names}
    # A struct with links that are not read holds other channels, and their radii.
    other_structs = {parent(name) for name in unused if target_of(name) in LINKS} - {"", *own_structs}
    suspects = [
        name
        for name in unused
        if _looks_like_radius(name)
        and target_of(_with_k(name)) not in chosen
        and parent(name) not in other_structs
        and file.shapes(name)
    ]
    if suspects:
        open_radii = [radius for radius in RADII if radius not in found]
        example = {_radius_meant(name, open_radii): (name,) for name in suspects}
        ignored = {_IGNORE: (*chosen.get(_IGNORE, ()), *suspects)}
        raise HjdistError(
            f"no error radius is read from {', '.join(suspects)}, though it may be meant as one. Name each radius, "
            f"as one of {', '.join(open_radii)}, or have it ignored:\n"
            f"  {_option({**chosen, **example})}\n  {_option({**chosen, **ignored})}"
        )


def _radius_meant(name: str, radii: Sequence[str]) -> str:
    """Return the radius to suggest for a variable, or a placeholder where its name shows no link."""
    target = target_of(_with_k("eps" + _RADIUS_WORD.sub("", _plain(name))))
    near = get_close_matches(target or name, radii, n=1, cutoff=0.85)
    return near[0] if near else "eps_LINK"


def _looks_like_radius(name: str) -> bool:
    """Say whether a name has the word eps, as in eps0 or He_eps, or a word like it beside a link, as in g0_radius."""
    plain = _plain(name)
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name.removeprefix(parent(name)))
    if plain.startswith("eps") or "epsilon" in plain or "eps" in map(str.lower, words):
        return True
    rest, marks = _RADIUS_WORD.subn("", plain)
    return bool(marks and target_of(_with_k(rest)))


def _option(choice: Mapping[str, Names]) -> str:
    entries = ",".join(f"{target}={','.join(names)}" for target, names in choice.items())
    return "--set " + quoted(f"channel_names={entries}")
