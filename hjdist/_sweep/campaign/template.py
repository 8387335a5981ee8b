"""The commented campaign that `hjdist init` writes."""

from hjdist._base.settings import Setting, settings_of
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._radio.schemes.options import Options
from hjdist._sweep.campaign.campaign import SETTINGS, Campaign
from hjdist._sweep.campaign.dump import setting_line

# Prose has two marks, so that it is still a comment when an editor uncomments a block.
START = f"""\
## Built-in schemes: {", ".join(SCHEMES)}
schemes: [optimal, zero-forcing, no-jamming]
draws: 500
sweep:
  ps_dbm: 0:5:30  # FROM:STEP:TO, or a list such as [0, 10, 20]

## The other settings follow with their defaults. To change one, remove the "# " before it.
"""
IN_START = ("schemes", "draws", "ps_dbm")
HEADINGS = {Campaign: "The run", Scenario: "The scenario: a list or range sweeps any of these", Options: "Solving"}


def campaign_template(name: str) -> str:
    lines = [setting_line("name", name), START.rstrip()]
    for group, heading in HEADINGS.items():
        lines += ["", f"## {heading}"]
        lines += [_commented(SETTINGS[key]) for key in settings_of(group) if key not in ("name", *IN_START)]
    return "\n".join(lines) + "\n"


def meaning(setting: Setting) -> str:
    """The setting's doc, with its unit or choices."""
    detail = ", ".join(setting.choices) or ("" if setting.unit == "ratio" else setting.unit)
    return f"{setting.doc} ({detail})" if detail else setting.doc


def _commented(setting: Setting) -> str:
    return f"# {setting_line(setting.name, setting.default):<32} # {meaning(setting)}"
