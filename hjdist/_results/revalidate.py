"""`--keep`: letting stored trials count after an edit, once a sample of them has come out the same."""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np

from hjdist._campaign.rows import ROW_COLUMNS
from hjdist._provenance.fingerprint import CodeVersion, Fingerprint
from hjdist._results.recomputing import Row, computed_again, difference
from hjdist._store import spans
from hjdist._store.inputs import Inputs
from hjdist._store.part_format import Group, Key
from hjdist._store.parts import rows_of, successes_and_failures
from hjdist._store.selection import describe_key
from hjdist._store.store import Store
from hjdist._store.supersede import change_fingerprints
from hjdist._util.errors import HjdistError, counted

_SMALLEST_SAMPLE = 20  # of each scheme
_MOST_POINTS = 200  # up to here, the sample has a trial at every point
_RELATIVE_TOLERANCE = 1e-7
_ROUNDING = 1e-12  # of a metric's largest value in the sample

Offer = tuple[Key, Group, spans.Spans]  # a stored group's successes that a key lacks


def revalidate(store: Store, inputs: Inputs) -> None:
    """Raises for the schemes that differ. Those that agree are kept even then."""
    store.recall(inputs)
    outcomes = {
        label: _keep(store, inputs, label) for label in inputs.campaign.outlines if inputs.sampler.functions(label)
    }
    if not any(outcomes.values()):
        store.notify("--keep has nothing to do: no stored trial that is wanted comes from other code or files.")
    if different := [outcome for outcome in outcomes.values() if isinstance(outcome, str)]:
        raise HjdistError(
            "the edit changes results, so these trials cannot be kept:\n  "
            + "\n  ".join(different)
            + "\nRun without --keep to compute them again, or undo the edit."
        )


def _keep(store: Store, inputs: Inputs, label: str) -> int | str:
    """The number of trials kept. Where none is, how the first that was tried differs."""
    kept = 0
    different = ""
    tried: list[CodeVersion] = []
    while offers := _next_offers(store, inputs, label, tried):
        sources = [source for _, group, _ in offers for source in group.fingerprint.codes]
        tried += sources
        sample = list(_sample(offers))
        if found := _first_difference(inputs, sample):
            different = different or found
            continue
        for source in sources:
            inputs.take_over(label, source)
        _add_source(store, inputs, label, [group for _, group, _ in offers])
        count = sum(spans.size(cases) * group.numbering.trials_per_case for _, group, cases in offers)
        store.notify(f"{label}: a sample of {len(sample)} came out the same, so {counted(count, 'trial')} can stay.")
        kept += count
    return kept or different or 0


def _next_offers(store: Store, inputs: Inputs, label: str, tried: Sequence[CodeVersion]) -> list[Offer]:
    """Those of one earlier edition of the code: first the one that the run had last, and then the newest other."""
    offers = [offer for offer in _offers(store, inputs, label) if offer[1].fingerprint.codes[-1] not in tried]
    last = store.manifest.demands.get(label)
    latest = [offer for offer in offers if last and any(map(last.accepts, offer[1].fingerprint.codes))]
    if latest or not offers:
        return latest
    newest = max((group for _, group, _ in offers), key=lambda group: group.file.name).fingerprint.codes[-1]
    return [offer for offer in offers if offer[1].fingerprint.codes[-1] == newest]


def _offers(store: Store, inputs: Inputs, label: str) -> Iterator[Offer]:
    selection = store.trials.selection
    by_settings: dict[str, list[Group]] = {}
    for group in store.trials.all_groups():
        if group.key[1] == label and group.succeeded and group.fingerprint.codes and selection.could_use(group):
            by_settings.setdefault(group.fingerprint.settings, []).append(group)
    for key, draws in selection.wanted():
        for group in by_settings.get(selection.settings_digest(key), ()) if key[1] == label else ():
            lacking = spans.missing(store.trials.covered(key), 0, draws * group.numbering.cases_per_draw)
            cases = spans.intersection(lacking, successes_and_failures(group)[0])
            if cases and _is_at(group, key) and inputs.has_same_data(group.fingerprint.codes[-1]):
                yield key, group, cases


def _is_at(group: Group, key: Key) -> bool:
    """Whether the group is at this point. After an edit of a default, two points can share a fingerprint."""
    stored = json.loads(group.key[0])
    return all(stored.get(name, value) == value for name, value in json.loads(key[0]).items())


def _sample(offers: Sequence[Offer]) -> Iterator[tuple[Key, Row]]:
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
            stored = rows_of(group, [(case, case + 1)]).slice(0, 1).to_pylist()[0]
            yield (
                keys[position],
                {name: value for name, value in stored.items() if name not in json.loads(group.key[0])},
            )


def _first_difference(inputs: Inputs, sample: Sequence[tuple[Key, Row]]) -> str:
    outline = inputs.campaign.experiment.outline(inputs.campaign, {})
    timings = {name for name, metric in outline.metrics.items() if metric.tolerance == math.inf} if outline else set()
    for key, stored in sample:
        point = json.loads(key[0])
        again = computed_again(inputs, point, key[1], stored)
        names = [name for name, value in {**stored, **again}.items() if not isinstance(value, str)]
        names = [name for name in names if name not in (*ROW_COLUMNS, *point, *timings)]

        def tolerance(name: str, stored: Row = stored) -> float:
            largest = max(_size(row.get(name)) for _, row in sample)
            return max(_RELATIVE_TOLERANCE * _size(stored.get(name)), _ROUNDING * largest)

        if found := difference(stored, again, names, tolerance):
            return f"{describe_key(key)}, draw {stored['draw']} {found}"
    return ""


def _size(value: float | list[float] | None) -> float:
    return float(np.fmax.reduce(abs(np.array(value or 0, float)), axis=None, initial=0))


def _add_source(store: Store, inputs: Inputs, label: str, groups: Sequence[Group]) -> None:
    """They keep their earlier source too, so that undoing the edit loses nothing."""
    source = inputs.trials().demands[label].code
    change_fingerprints(
        store.trials, groups, lambda fingerprint: Fingerprint(fingerprint.settings, (*fingerprint.codes, source))
    )
    store.recall(inputs)
