"""What makes a stored trial stale: its fingerprint is no longer that of the campaign.

A fingerprint has a digest of the settings, the version of the code, and a digest of each file that the code used.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hjdist._util.files import short_digest

WRITTEN = "written"  # stands for the digest of a file that the code itself makes, whose content does not count
DATA = "the draws"  # among the files, the digests of the user's own draws, by their number
Digests = Mapping[str, str]  # by the text of each use


class CodeVersion(NamedTuple):
    version: str
    files: Mapping[str, Digests]  # by what used them, such as a function's label
    has_all_files: bool = True


class Fingerprint(NamedTuple):
    """All that some stored rows depend on. Rows with an empty one never count."""

    settings: str = ""  # as `settings_digest` gives it
    codes: tuple[CodeVersion, ...] = ()  # the one that made them, and those that were shown to give the same


class Demand(NamedTuple):
    """What a run asks of the code of a stored trial. Such a trial may have used fewer files than others have."""

    code: CodeVersion  # of the trials that are computed now
    needed: Mapping[str, list[str]] = {}  # the uses that every trial has
    former_versions: tuple[str, ...] = ()  # what earlier releases called this very code

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> "Demand":
        code, needed, former_versions = stored
        return cls(CodeVersion(*code), needed, tuple(former_versions))

    def accepts(self, stored: CodeVersion) -> bool:
        if stored.version not in (self.code.version, *self.former_versions):
            return False
        if (DATA in stored.files) != (DATA in self.code.files):
            return False
        if not all(_agree(digests, self.code.files.get(user, {})) for user, digests in stored.files.items()):
            return False
        has_needed = all(set(uses) <= set(stored.files.get(user, ())) for user, uses in self.needed.items())
        return has_needed or not stored.has_all_files


def settings_digest(model: str | None, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """Digest the model's name and the settings in `defaults`, which are those that act on a scheme.

    A setting at its default is left out, so one that a later release adds changes no digest.
    """
    chosen = {name: value for name, value in values.items() if name in defaults and value != defaults[name]}
    return short_digest(json.dumps([model, chosen], sort_keys=True))


def _agree(stored: Digests, current: Digests) -> bool:
    return all(digest == WRITTEN or current.get(use) in (digest, WRITTEN) for use, digest in stored.items())
