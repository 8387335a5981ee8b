"""A paper: the campaigns of its figures, which share their trials. A plain campaign is a paper with one figure."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from hjdist._campaign.campaign import Campaign
from hjdist._util.errors import HjdistError, shortened, suggestion

FIGURES_KEY = "figures"
SOLE_FIGURE = ""  # the name of a plain campaign's, whose run is the paper's folder itself
_NAME = re.compile(r"\w([\w.-]{0,58}\w)?")
# A figure's run lies in the paper's folder, beside these. Windows keeps the rest for itself.
_RESERVED = re.compile(
    r"figures|export|job|shards|inputs|trials|(campaign\.yaml|report\.html|run\.json)|(con|prn|aux|nul|com\d|lpt\d)(\..*)?"
)


@dataclass(frozen=True)
class Paper:
    name: str
    figures: Mapping[str, Campaign]  # those to run
    names: Sequence[str]  # of all its figures, in order
    shared: frozenset[str] = frozenset()  # the settings that are given once for all

    @classmethod
    def of(cls, campaign: Campaign) -> "Paper":
        return cls(campaign.name, {SOLE_FIGURE: campaign}, [SOLE_FIGURE])

    def only(self, names: Collection[str]) -> "Paper":
        """The paper with just these figures to run. None at all leaves it whole."""
        for name in names:
            if SOLE_FIGURE in self.figures:
                raise HjdistError(f"'{self.name}' has no '{FIGURES_KEY}' to choose from. Leave out --only.")
            if name not in self.figures:
                hint = suggestion(name, self.figures, f"It has {', '.join(self.figures)}.")
                raise HjdistError(f"'{self.name}' has no figure '{shortened(name)}'. {hint}")
        chosen = {name: campaign for name, campaign in self.figures.items() if name in names or not names}
        return dataclasses.replace(self, figures=chosen)


def check_figure_name(name: str, earlier: Collection[str]) -> None:
    """Refuse a name that could not be that of a file and a folder on every system."""
    if not _NAME.fullmatch(name):
        raise HjdistError(
            f"the figure's name {shortened(name)!r} becomes a file's name, so it must have 1 to 60 letters and digits, "
            "with -, _ or . between them."
        )
    if _RESERVED.fullmatch(name.lower()):
        raise HjdistError(
            f"a figure cannot be called '{name}', since a folder of that name has another use. Rename it."
        )
    if same := next((each for each in earlier if each.lower() == name.lower()), None):
        raise HjdistError(f"the figures '{same}' and '{name}' would share their files. Rename one of them.")
