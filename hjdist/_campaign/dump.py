"""A campaign as YAML: resolved, as a run's folder keeps it, or commented, as `hjdist init` writes it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from hjdist._campaign.campaign import Campaign, build_campaign, public_requirements, setting_table
from hjdist._campaign.experiment import Experiment
from hjdist._campaign.paper import FIGURES_KEY
from hjdist._campaign.parsing.document import file_entries
from hjdist._campaign.parsing.given import Given
from hjdist._campaign.settings import Role, Setting
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._version import FORMAT_VERSION


def dump_campaign(campaign: Campaign) -> str:
    """YAML with every setting, which loads as an equal campaign but for the secrets in its requirements."""
    table = campaign.table
    lines = [f"format_version: {FORMAT_VERSION}"]
    lines += [
        setting_line(table[name], value)
        for name, value in public_requirements(campaign).settings().items()
        if not _is_left_to_scheme(table[name], value)
    ]
    lines.append("sweep:" if campaign.sweep else "sweep: {}")
    lines += [f"  {setting_line(table[name], tuple(values))}" for name, values in campaign.sweep.items()]
    return "\n".join(lines) + "\n"


def dump_paper(name: str, figures: Iterable[str]) -> str:
    """YAML for a paper whose figures each have a resolved campaign, in a folder of their name."""
    lines = [f"format_version: {FORMAT_VERSION}", f"name: {_yaml(name, quoted=True)}", f"{FIGURES_KEY}:"]
    lines += [f"  {_yaml(figure, quoted=True)}: {_yaml(figure, quoted=True)}" for figure in figures]
    return "\n".join(lines) + "\n"


def read_resolved(text: str, experiment: Experiment) -> Campaign:
    """Rebuild a stored campaign. Its files and installed schemes may be gone, so none is looked up."""
    given = Given(setting_table(experiment))
    given.apply(file_entries(text, CAMPAIGN_FILE, given.table.knows))
    return public_requirements(build_campaign(experiment, given.fixed, given.sweep))


def commented_defaults(settings: Mapping[str, Setting]) -> str:
    """A comment line for each setting, under headings. Those have two marks, to stay comments when a block is freed."""
    sections: dict[str, list[str]] = {
        "The run": [],
        "The system: a list or range sweeps any of these": [],
        "Solving": [],
    }
    run, system, solving = sections.values()
    for each in settings.values():
        lines = system if each.sweepable else solving if each.role == Role.SOLVING else run
        lines.append(f"# {setting_line(each, each.default):<32} # {_meaning(each)}\n")
    return "".join(f"\n## {heading}\n{''.join(lines)}" for heading, lines in sections.items() if lines)


def setting_line(setting: Setting, value: Any) -> str:
    return f"{setting.name}: {_yaml(value, quoted=setting.kind == 'text')}"


def _is_left_to_scheme(setting: Setting, value: Any) -> bool:
    """Whether this is a default of a user's scheme, which is not written.

    The scheme's code holds that default, and the campaign still loads with the scheme taken out.
    """
    return setting.is_users and setting.role == Role.PARAMETER and value == setting.default


def _meaning(setting: Setting) -> str:
    detail = ", ".join(setting.choices) or setting.shown_unit
    return f"{setting.doc} ({detail})" if detail else setting.doc


def _yaml(value: Any, quoted: bool) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_yaml(key, True)}: {_yaml(item, True)}' for key, item in value.items())}}}"
    if isinstance(value, tuple):
        return f"[{', '.join(_yaml(item, quoted) for item in value)}]"
    style = '"' if quoted and isinstance(value, str) else None
    return yaml.safe_dump(value, default_style=style, allow_unicode=True, width=math.inf).partition("\n")[0]
