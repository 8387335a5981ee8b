"""The settings of harvest-and-jam in a campaign, and what follows from them for each scheme."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import Numbering
from hjdist._campaign.settings import Role, folded, setting, settings_of
from hjdist._campaign.sources import function_entry, function_label
from hjdist._relay.experiment.metrics import METRICS
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.own import ENTRY_POINT_GROUP
from hjdist._relay.schemes.validation import check_scheme, check_size
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import check_worst_case
from hjdist._util.errors import HjdistError, shortened, suggestion
from hjdist._util.files import existing_file

Group = TypeVar("Group")
_MOST_CORNERS = 1024


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Where the channels and their errors come from, and what is measured on them."""

    error_samples: int = setting(
        0, "error samples for each draw; with 0 the draw is the estimate", Role.SAMPLING, "integer", low=0, high=10**7
    )
    error_protocol: str = setting(
        "fixed-actual",
        "fixed-actual designs anew for each sampled estimate; fixed-estimate designs once and samples actual channels",
        Role.SAMPLING,
        "choice",
        choices=("fixed-actual", "fixed-estimate"),
    )
    metrics: tuple[str, ...] = setting(
        (),
        "further metrics to store and summarise",
        Role.SELECTION,
        "choice",
        choices=tuple(name for name, declared in METRICS.items() if declared.optional),
        many=True,
    )
    # What the next three lead to is held to its digest, and the last two are part of a scheme's version.
    channels: str | None = setting(
        None,
        "your own channels in place of the draws: a .npz or .mat file, or file.py:function",
        Role.SELECTION,
        "text",
        is_path=True,
    )
    channel_axes: str | None = setting(
        None,
        "the order of a helper array's axes in that file, such as draws,helpers,antennas",
        Role.SELECTION,
        "text",
        joins_lists=True,
    )
    channel_names: tuple[str, ...] = setting(
        (), "that file's own variable names, such as relay_bob=Hb", Role.SELECTION, "text", many=True
    )
    own_csi: str = setting(
        "auto",
        "whether your own schemes are judged under the errors; auto says yes with error samples or a robust scheme",
        Role.SELECTION,
        "choice",
        choices=("auto", "perfect", "imperfect"),
    )
    own_convention: str = setting(
        "transpose",
        "whether your own schemes and designs take Bob to hear h.'*W, as hjdist does, or h'*W",
        Role.SELECTION,
        "choice",
        choices=("transpose", "hermitian"),
    )


SETTINGS = {**settings_of(Sampling), **settings_of(Scenario), **settings_of(Options)}
_NAMES: dict[type, list[str]] = {group: list(settings_of(group)) for group in (Sampling, Scenario, Options)}


def build(group: type[Group], values: Mapping[str, Any]) -> Group:
    """A Scenario, Options or Sampling from those of the values that are its own."""
    return group(**{name: values[name] for name in _NAMES[group] if name in values})


def corners(sweep: Mapping[str, tuple[Any, ...]]) -> list[Point]:
    """The points at the ends of each swept number, and at each swept word.

    Where they are too many, they keep the last, and vary the sizes and words, which decide what is defined.
    """
    ends = {
        name: sorted(values if isinstance(values[0], str) else {min(values), max(values)})
        for name, values in sorted(sweep.items(), key=lambda item: not isinstance(item[1][0], float))
    }
    found = [
        *itertools.islice(itertools.product(*ends.values()), _MOST_CORNERS),
        tuple(each[-1] for each in ends.values()),
    ]
    return [dict(zip(ends, each, strict=True)) for each in dict.fromkeys(found)]


def check_schemes(campaign: Campaign, point: Point, scenario: Scenario) -> None:
    """Refuse a scheme that is not defined for this point's scenario."""
    check_size(scenario)
    options = build(Options, {**campaign.values, **point})
    for entry in campaign.schemes:
        if entry in SCHEMES:
            check_scheme(SCHEMES[entry], scenario, options)
        elif judged_under_errors(campaign, entry):
            check_worst_case(scenario, scheme_label(entry))


def judged_under_errors(campaign: Campaign, entry: str) -> bool:
    if entry in SCHEMES:
        return SCHEMES[entry].robust
    sampling = build(Sampling, campaign.values)
    if sampling.own_csi != "auto":
        return sampling.own_csi == "imperfect"
    return sampling.error_samples > 0 or any(SCHEMES[name].robust for name in campaign.schemes if name in SCHEMES)


def numbering_of(campaign: Campaign, entry: str) -> Numbering:
    """The numbering of a scheme's trials, in which a case is one design."""
    sampling = build(Sampling, campaign.values)
    if not judged_under_errors(campaign, entry) or sampling.error_samples == 0:
        return Numbering()
    if sampling.error_protocol == "fixed-actual":
        return Numbering(cases_per_draw=sampling.error_samples, protocol="fixed-actual")
    return Numbering(trials_per_case=sampling.error_samples, protocol="fixed-estimate")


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
