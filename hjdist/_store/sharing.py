"""Taking into one figure's run the trials that the other figures of its paper already hold."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from hjdist._store import spans
from hjdist._store.folder import read_manifest, stored_parts
from hjdist._store.part_format import MOST_GROUPS, NewGroup, write_parts
from hjdist._store.parts import Parts, rows_of, successes_and_failures, with_key
from hjdist._store.store import Store
from hjdist._store.supersede import new_group


def take_shared(store: Store, others: Sequence[Path]) -> None:
    """Copy what the store lacks from these runs, each trial with its fingerprint, its session and its design."""
    if not others:
        return
    inputs = store.inputs
    trials, designs = (stored_parts(store.folder, others, inputs.campaign.find, name) for name in ("trials", "designs"))
    for other in others:
        inputs.reject(read_manifest(other).rejected)
    inputs.recall_trials(trials.all_groups())
    store.renew()
    for theirs, ours in ((designs, store.designs), (trials, store.trials)):
        lacking = _lacking(theirs.select(ours.selection), ours)
        while groups := list(islice(lacking, MOST_GROUPS)):
            store.unfinish()
            ours.index(write_parts(ours.folder, groups, ours.schema()))


def _lacking(theirs: Parts, ours: Parts) -> Iterator[NewGroup]:
    """Failures come along only from this very command, so that `--retry-failed` gets none back."""
    for key, draws in ours.selection.wanted():
        for group, cases in theirs.claims(key):
            missing = spans.missing(ours.covered(key), 0, draws * group.numbering.cases_per_draw)
            if missing and not group.session.startswith(ours.command):
                cases = spans.intersection(cases, successes_and_failures(group)[0])
            if taken := spans.intersection(cases, missing):
                yield new_group(group, with_key(rows_of(group, taken), group.key, key))._replace(key=key)
