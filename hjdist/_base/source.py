"""What made a trial, apart from its settings: a version of its scheme, and the files that were used."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

WRITTEN = "written"  # stands for the digest of a file that the code itself makes, whose content does not count
DATA = "the draws"  # among a source's files, the digests of the user's own draws, by their number
Digests = Mapping[str, str]  # by the text of each use


class Source(NamedTuple):
    version: str
    files: Mapping[str, Digests]  # by what used them, such as a function's label
    watched: bool = True  # formats 1 and 2 did not record all the files


class Demand(NamedTuple):
    """What a run asks of the source of a stored trial. Such a trial may have used fewer files than others have."""

    source: Source  # of the trials that are computed now
    needed: Mapping[str, list[str]] = {}  # the uses that every trial has
    former_versions: tuple[str, ...] = ()  # of formats 1 and 2, which stand for this version

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> "Demand":
        source, needed, former_versions = stored
        return cls(Source(*source), needed, tuple(former_versions))

    def accepts(self, stored: Source) -> bool:
        if (DATA in stored.files) != (DATA in self.source.files):
            return False
        if not all(_agree(digests, self.source.files.get(user, {})) for user, digests in stored.files.items()):
            return False
        if stored.version in self.former_versions:
            return True
        has_needed = all(set(uses) <= set(stored.files.get(user, ())) for user, uses in self.needed.items())
        # What formats 1 and 2 did not record, they cannot lack.
        return stored.version == self.source.version and (has_needed or not stored.watched)


def _agree(stored: Digests, current: Digests) -> bool:
    return all(digest == WRITTEN or current.get(use) in (digest, WRITTEN) for use, digest in stored.items())
