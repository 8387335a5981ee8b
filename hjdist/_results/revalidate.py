"""`--keep`: letting stored trials count after an edit, once a sample of them has come out the same."""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np

from hjdist._engine.resources import Resources
from hjdist._provenance.fingerprint import Fingerprint
from hjdist._results.recomputing import SEVEN_DIGITS, Recomputer, Sample, never_repeats, samples_in
from hjdist._store import spans
from hjdist._store.inputs import Inputs
from hjdist._store.part_format import Group, Key
from hjdist._store.parts import rows_of, successes_and_failures, with_key
from hjdist._store.selection import any_accepts
from hjdist._store.store import Store
from hjdist._store.supersede import add_fingerprint
from hjdist._util.errors import HjdistError, counted

_SMALLEST_SAMPLE = 20  # of each scheme
_MOST_POINTS = 200  # up to here, the sample has a trial at every point

Offer = tuple[Key, Group, spans.Spans]  # a stored group's successes that a key lacks


def revalidate(store: Store, inputs: Inputs, resources: Resources) -> None:
    """Keep the stored trials of each scheme whose sample agrees, and then raise if any scheme's did not."""
    recomputer = Recomputer([inputs], resources, inputs.learn)
    store.recall(inputs)
    labels = filter(inputs.sampler.functions, inputs.campaign.outlines)
    outcomes = {label: _keep(store, inputs, recomputer, label) for label in labels}
    if not any(outcomes.values()):
        store.notify("--keep has nothing to do: no stored trial that is wanted comes from other code or files.")
    if different := [outcome for outcome in outcomes.values() if isinstance(outcome, str)]:
        raise HjdistError(
            "the edit changes results, so these trials cannot be kept:\n  "
            + "\n  ".join(different)
            + "\nRun without --keep to compute them again, or undo the edit."
        )


def _keep(store: Store, inputs: Inputs, recomputer: Recomputer, label: str) -> int | str:
    """The number of trials kept. Where none is, how the first that was tried differs."""
    kept = 0
    different = ""
    tried: list[Fingerprint] = []
    while offers := _next_offers(store, inputs, label, tried):
        groups = [group for _, group, _ in offers]
        tried += map(_code_of, groups)
        sample = list(_sample(inputs, offers))
        verdict = recomputer.compare(sample, SEVEN_DIGITS)
        if verdict.mismatches:
            different = different or str(verdict.mismatches[0])
            continue
        for names in verdict.unsteady.values():
            store.notify(never_repeats(label, names))
        for stored in (stored for group in groups for stored in group.fingerprints):
            inputs.take_over(label, stored)
        # They keep their earlier fingerprint too, so that undoing the edit loses nothing.
        current = inputs.trials().fingerprints[label][0]
        origins = {(group.session, group.settings) for group in groups}
        designs = [each for each in store.designs.all_groups() if each.key[1] == label]
        add_fingerprint(store.designs, [each for each in designs if (each.session, each.settings) in origins], current)
        add_fingerprint(store.trials, groups, current)
        store.recall(inputs)
        count = sum(spans.size(cases) * group.numbering.trials_per_case for _, group, cases in offers)
        store.notify(f"{label}: a sample of {len(sample)} came out the same, so {counted(count, 'trial')} can stay.")
        kept += count
    return kept or different or 0


def _code_of(group: Group) -> Fingerprint:
    return group.fingerprints[-1]._replace(settings="")


def _next_offers(store: Store, inputs: Inputs, label: str, tried: Sequence[Fingerprint]) -> list[Offer]:
    """The offers of one earlier version of the code: first the one that the run had last, then the newest other."""
    offers = [offer for offer in _offers(store, inputs, label) if _code_of(offer[1]) not in tried]
    last = store.manifest.fingerprints.get(label, ())
    latest = [offer for offer in offers if any_accepts(last, offer[1].fingerprints)]
    if latest or not offers:
        return latest
    newest = _code_of(max((group for _, group, _ in offers), key=lambda group: group.file.name))
    return [offer for offer in offers if _code_of(offer[1]) == newest]


def _offers(store: Store, inputs: Inputs, label: str) -> Iterator[Offer]:
    selection = store.trials.selection
    by_settings: dict[str, list[Group]] = {}
    for group in store.trials.all_groups():
        if group.key[1] == label and group.succeeded and group.fingerprints and selection.could_use(group):
            by_settings.setdefault(group.settings, []).append(group)
    for key, draws in selection.wanted():
        for group in by_settings.get(selection.settings_digest(key), ()) if key[1] == label else ():
            lacking = spans.missing(store.trials.covered(key), 0, draws * group.numbering.cases_per_draw)
            cases = spans.intersection(lacking, successes_and_failures(group)[0])
            if cases and _is_at(group, key) and inputs.has_same_data(_code_of(group)):
                yield key, group, cases


def _is_at(group: Group, key: Key) -> bool:
    """Whether the group is at this point. After an edit of a default, two points can share a fingerprint."""
    stored = json.loads(group.key[0])
    return all(stored.get(name, value) == value for name, value in json.loads(key[0]).items())


def _sample(inputs: Inputs, offers: Sequence[Offer]) -> Iterator[Sample]:
    """Stored trials, spread evenly over the points."""
    random = np.random.default_rng(0)
    by_key: dict[Key, list[Offer]] = {}
    for offer in offers:
        by_key.setdefault(offer[0], []).append(offer)
    keys = list(by_key)
    share = math.ceil(_SMALLEST_SAMPLE / len(keys))
    for position in sorted(random.permutation(len(keys))[:_MOST_POINTS]):
        runs = [(group, span) for _, group, cases in by_key[keys[position]] for span in cases]
        ends = np.cumsum([stop - start for _, (start, stop) in runs])
        for index in random.choice(ends[-1], min(share, ends[-1]), replace=False).tolist():
            run = int(np.searchsorted(ends, index, side="right"))
            group, (_, stop) = runs[run]
            case = stop - int(ends[run] - index)
            rows = with_key(rows_of(group, [(case, case + 1)]), group.key, keys[position])
            yield from samples_in(inputs, keys[position], rows, group.filled, [0])
