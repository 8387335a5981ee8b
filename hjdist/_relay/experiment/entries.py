"""The entries of `schemes`: built-in names, `file.py:function`, design files and installed schemes."""

from difflib import get_close_matches
from functools import cache
from pathlib import Path

from hjdist._campaign.settings import folded
from hjdist._campaign.sources import function_entry, function_label
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.own import ENTRY_POINT_GROUP
from hjdist._util.errors import HjdistError, shortened, suggestion
from hjdist._util.files import existing_file


def scheme_entry(text: str, base: Path) -> str:
    """One entry in canonical form. A relative path starts at `base`, and no code is imported."""
    text = text.strip()
    built_in = _built_in_spellings()
    if folded(text) in built_in:
        return built_in[folded(text)]
    if is_design_file(text):
        return str(existing_file(text, base, "design"))
    return function_entry(text, base, "scheme", "design") or _installed(text)


def scheme_label(entry: str) -> str:
    """A scheme's name in tables and figures, which leaves out the folder of its file."""
    return function_label(entry)


def is_design_file(entry: str) -> bool:
    return entry.lower().endswith((".npz", ".mat"))


@cache
def _built_in_spellings() -> dict[str, str]:
    return {
        folded(spelling): name
        for name, scheme in SCHEMES.items()
        for spelling in (name, scheme.paper_name, *scheme.aliases)
        if spelling
    }


def _installed(text: str) -> str:
    from importlib.metadata import entry_points

    names = sorted(entry_points(group=ENTRY_POINT_GROUP).names)
    if text in names:
        return text
    alike = [name for name in names if folded(name) == folded(text)]
    if len(alike) == 1:
        return alike[0]
    known = [*SCHEMES, *names]
    text = shortened(text)
    hint = suggestion(text, known)
    built_in = _built_in_spellings()
    if not hint and (nearest := get_close_matches(folded(text), built_in, n=1)):
        hint = f"Did you mean '{built_in[nearest[0]]}'?"
    hint = hint or f"Use one of {', '.join(known)}, or file.py:function."
    raise HjdistError(f"unknown scheme {text!r}. {hint}")
