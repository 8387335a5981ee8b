"""The entries of `schemes`: built-in names, `file.py:function`, design files and installed schemes."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from hjdist._base.errors import HjdistError, suggestion
from hjdist._base.paths import absolute_path, is_file
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._sweep.campaign.parsing.entry import shortened
from hjdist._sweep.campaign.parsing.names import folded

ENTRY_POINT_GROUP = "hjdist.schemes"
OTHER_NAMES = {
    "optimal": ("Algorithm I", "Algorithm 1"),
    "structured": ("Suboptimal I",),
    "zero-forcing": ("Suboptimal II", "ZF"),
    "isotropic": ("Suboptimal III",),
    "robust": ("Algorithm II", "Algorithm 2"),
    "robust-sdr": ("Robust upper SDR with HJ",),
    "robust-no-jamming": ("Robust without HJ",),
}
BUILT_IN = {
    folded(spelling): name
    for name, scheme in SCHEMES.items()
    for spelling in (name, scheme.paper_name, *OTHER_NAMES.get(name, ()))
    if spelling
}


def scheme_entry(text: str, base: Path) -> str:
    """One entry in canonical form. A relative path starts at `base`, and no code is imported."""
    text = text.strip()
    if folded(text) in BUILT_IN:
        return BUILT_IN[folded(text)]
    if text.lower().endswith((".npz", ".mat")):
        return str(_existing(text, base, "design"))
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", text, re.DOTALL):
        file, function = match[1], (match[2] or "").strip()
        if not function.isidentifier():
            raise HjdistError(f"the scheme {text!r} must name a function, as in {file}:design.")
        return f"{_existing(file, base, 'scheme')}:{function}"
    return _installed(text)


def scheme_entries(texts: Iterable[str], base: Path) -> tuple[str, ...]:
    written: dict[str, str] = {}
    for text in texts:
        entry = scheme_entry(text, base)
        if entry in written:
            spellings = "" if written[entry] == text else f", as {written[entry]!r} and {text!r}"
            raise HjdistError(f"the scheme '{entry}' is listed twice{spellings}. Remove one.")
        written[entry] = text
    if not written:
        raise HjdistError("'schemes' is empty. Name at least one, such as optimal.")
    return tuple(written)


def _existing(text: str, base: Path, kind: str) -> Path:
    path = absolute_path(text, base)
    if not is_file(path):
        raise HjdistError(f"the {kind} file {path} does not exist. Check its name and folder.")
    return path


def _installed(text: str) -> str:
    from importlib.metadata import entry_points

    names = sorted(entry_points(group=ENTRY_POINT_GROUP).names)
    if text in names:
        return text
    alike = [name for name in names if folded(name) == folded(text)]
    if len(alike) == 1:
        return alike[0]
    known, text = [*SCHEMES, *names], shortened(text)
    hint = suggestion(text, known)
    if not hint and (nearest := get_close_matches(folded(text), BUILT_IN, n=1)):
        hint = f"Did you mean '{BUILT_IN[nearest[0]]}'?"
    hint = hint or f"Use one of {', '.join(known)}, or file.py:function."
    raise HjdistError(f"unknown scheme {text!r}. {hint}")
