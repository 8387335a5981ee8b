"""Which of a file's variables holds each link and each radius."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

from hjdist._base.errors import HjdistError, suggestion
from hjdist._radio.files.formats.contents import Contents
from hjdist._radio.model.channels import HELPER_LINKS, LINKS, UNCERTAIN_LINKS

RADII = tuple(f"eps_{link}" for link in UNCERTAIN_LINKS)
SYMBOLS = {
    "alice_relay": "h0",
    "relay_bob": "h0_tilde",
    "relay_eve": "g0",
    "alice_helper": "hk",
    "helper_bob": "hk_tilde",
    "helper_eve": "gk",
}
_NAMES_SHOWN = 20


def parse_names(entries: Sequence[str]) -> dict[str, str]:
    """The setting channel_names, as a map from our names to the file's."""
    chosen: dict[str, str] = {}
    for entry in filter(str.strip, ",".join(entries).split(",")):
        given, _, variable = (part.strip() for part in entry.partition("="))
        if not variable:
            raise HjdistError(f"'channel_names' takes entries such as relay_bob=Hb, not '{entry}'.")
        target = _meaning(given)
        if target is None:
            hint = suggestion(given, LINKS + RADII, f"Put one of {', '.join(LINKS + RADII)} before the =.")
            raise HjdistError(f"'channel_names' has no link called '{given}'. {hint}")
        if chosen.setdefault(target, variable) != variable:
            raise HjdistError(f"'channel_names' gives {target} twice. Keep one entry.")
    return chosen


def find_variables(contents: Contents, chosen: Mapping[str, str]) -> dict[str, str]:
    """The variable for each of the six links, and for each radius that the file has."""
    # Looking inside structs means decoding them, which a file that names its links outright is spared.
    outright = all(chosen.get(link, link) in contents.top_names for link in LINKS)
    present = (
        contents.top_names if outright and set(chosen.values()) <= set(contents.top_names) else contents.all_names()
    )
    for target, variable in chosen.items():
        if variable not in present:
            near = get_close_matches(variable, present, n=1)
            hint = f"Did you mean '{near[0]}'?" if near else listing(present)
            raise HjdistError(f"channel_names asks for {target}={variable}, but there is no {variable}. {hint}")
    free = [name for name in present if name not in chosen.values()]
    candidates = {link: [chosen[link]] if link in chosen else _candidates(link, free) for link in LINKS}
    _check_none_missing(candidates, present)
    for link in UNCERTAIN_LINKS:
        radius = f"eps_{link}"
        # A radius inside another struct belongs to other channels.
        nearby = [name for name in free if parent(name) in ("", parent(candidates[link][0]))]
        candidates[radius] = [chosen[radius]] if radius in chosen else _candidates(radius, nearby)
    _check_no_rivals(candidates, chosen)
    return {target: names[0] for target, names in candidates.items() if names}


def parent(name: str) -> str:
    """The struct that holds a variable, with its dot."""
    return name[: name.rfind(".") + 1]


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return f"The file holds {', '.join(names[:_NAMES_SHOWN]) or 'no variables'}{more}."


def _plain(name: str) -> str:
    return name.removeprefix(parent(name)).lower().replace("_", "").replace("-", "")


def _meaning(name: str) -> str | None:
    """The link or radius that a name stands for: h0_tilde, tilde_h0, Htilde0 and ht0 are all relay_bob."""
    link, is_radius = re.subn("^eps(ilon)?", "", _plain(name))
    symbol, tildes = re.subn("tilde|tilda|tild|til|tld|t", "", re.sub("hat|est", "", link))
    spelt = symbol + "_tilde" * tildes
    found = next((own for own in LINKS if link == _plain(own) or spelt == SYMBOLS[own]), None)
    if found and is_radius:
        return f"eps_{found}" if found in UNCERTAIN_LINKS else None
    return found


def _candidates(target: str, names: Sequence[str]) -> list[str]:
    if target in names:
        return [target]
    matches = [name for name in names if _meaning(name) == target]
    return [name for name in matches if _plain(name) == _plain(target)] or matches


def _check_none_missing(candidates: Mapping[str, list[str]], present: Sequence[str]) -> None:
    missing = [link for link, names in candidates.items() if not names]
    if missing:
        wanted = ", ".join(f"{link} ({SYMBOLS[link]})" for link in missing)
        value = ",".join(f"{link}=NAME" for link in missing)
        no_helpers = " Where there are no helpers, save their links as empty arrays." * (missing == list(HELPER_LINKS))
        raise HjdistError(
            f"found no variable for {wanted}. {listing(present)} "
            f"Add what is missing, or give your own names with --set channel_names={value}.{no_helpers}"
        )


def _check_no_rivals(candidates: Mapping[str, list[str]], chosen: Mapping[str, str]) -> None:
    rivals = {target: names for target, names in candidates.items() if len(names) > 1}
    if rivals:
        found = "; ".join(f"{target} could be {' or '.join(names)}" for target, names in rivals.items())
        choice = {**chosen, **{target: names[0] for target, names in rivals.items()}}
        value = ",".join(f"{target}={name}" for target, name in choice.items())
        raise HjdistError(f"{found}. Say which, for example with --set channel_names={value}")
