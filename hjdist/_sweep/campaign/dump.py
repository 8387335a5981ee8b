"""The resolved campaign that a run's folder keeps."""

import math
from typing import Any

import yaml

from hjdist._sweep.campaign.campaign import SETTINGS, Campaign
from hjdist._sweep.campaign.given import FORMAT_VERSION, Given
from hjdist._sweep.campaign.load import build_campaign
from hjdist._sweep.campaign.parsing.document import file_entries
from hjdist._sweep.campaign.parsing.entry import located
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE


def dump_campaign(campaign: Campaign) -> str:
    """YAML with every setting, which loads as an equal campaign."""
    lines = [f"format_version: {FORMAT_VERSION}"]
    lines += [setting_line(name, value) for name, value in campaign.settings().items()]
    lines.append("sweep:" if campaign.sweep else "sweep: {}")
    lines += [f"  {setting_line(name, tuple(values))}" for name, values in campaign.sweep.items()]
    return "\n".join(lines) + "\n"


def read_resolved(text: str) -> Campaign:
    """Rebuild a stored campaign. Its files and installed schemes may be gone, so none is looked up."""
    given = Given()
    given.apply(file_entries(text, CAMPAIGN_FILE))
    with located(CAMPAIGN_FILE):
        return build_campaign(given.fixed, given.sweep)


def setting_line(name: str, value: Any) -> str:
    return f"{name}: {_yaml(value, quoted=SETTINGS[name].kind == 'text')}"


def _yaml(value: Any, quoted: bool) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(_yaml(item, quoted) for item in value)}]"
    style = '"' if quoted and value is not None else None
    return yaml.safe_dump(value, default_style=style, allow_unicode=True, width=math.inf).partition("\n")[0]
