"""What makes a stored trial stale: its fingerprint is no longer that of the campaign.

A fingerprint holds what is cheap and certain to know. What it cannot see is left to `_results/spot_check.py`.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from hjdist._util.files import short_digest

WRITTEN = "written"  # stands for the digest of a file that the code itself makes, whose content does not count
DATA = "the draws"  # among the files, the digests of the user's own draws, by their number
Digests = Mapping[str, str]  # by the text of each use


class Fingerprint(NamedTuple):
    """The code, files and settings that some rows depend on."""

    version: str  # of a built-in scheme, or the digest of a user's code
    files: Mapping[str, Digests]  # by what used them, such as a function's label
    settings: str = ""  # as `settings_digest` gives it; empty where it stands for all the points of a scheme

    def accepts(self, stored: "Fingerprint") -> bool:
        """Whether stored rows come from this code and these files. They may have used fewer files."""
        if stored.version != self.version or (DATA in stored.files) != (DATA in self.files):
            return False
        return all(_agree(digests, self.files.get(user, {})) for user, digests in stored.files.items())


def settings_digest(model: str | None, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """Digest the model's name and the settings in `defaults`, which are those that act on a scheme.

    A setting at its default is left out, so one that a later release adds changes no digest.
    """
    chosen = {name: value for name, value in values.items() if name in defaults and value != defaults[name]}
    return short_digest(json.dumps([model, chosen], sort_keys=True))


def _agree(stored: Digests, current: Digests) -> bool:
    return all(digest == WRITTEN or current.get(use) in (digest, WRITTEN) for use, digest in stored.items())
