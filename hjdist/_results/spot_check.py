"""The spot check: do stored trials of a user's code still come out the same?

No watching sees all that a function depends on, so a few trials of each scheme are computed again before stored ones
are used, and when a sweep ends. The sample has a trial of each new session, which is one command on one host.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from hjdist._campaign.columns import column_of
from hjdist._campaign.experiment import MALFORMED, Task
from hjdist._campaign.rows import failed_rows, filled_columns, last_values
from hjdist._engine.fresh_process import Budget
from hjdist._results.recomputing import (
    CHANGED,
    SAME_RESULT,
    STATUS,
    Mismatch,
    Recomputer,
    Sample,
    Verdict,
    never_repeats,
    samples_in,
)
from hjdist._store.manifest import WAYS_ON, Check, write_manifest
from hjdist._store.part_format import Group, Key, read_group
from hjdist._store.selection import point_key
from hjdist._store.store import Store
from hjdist._usercode.self_seeding import self_seeding
from hjdist._util.errors import HjdistError

STOP = "stop"
RECOMPUTE = "recompute"
TRUST = "trust"
_MOST_SESSIONS = 16  # that one scheme samples
_MOST_POINTS = 200  # up to here, code that takes batches has a trial at every point
_TRIALS_FOR_A_SAMPLE = 10  # those samples add at most a tenth to the work
_BATCHES = 4, 128  # draws; the second if the first were quick, since a yes/no metric may agree on a few by chance
_QUICK_SECONDS = 0.05
_FIRST, _MIDDLE, _LAST = range(3)


class FailedCheck(HjdistError):
    """The run's stored trials cannot be relied on, and its manifest now says so."""


def choice_of(recompute: bool | None, trust: bool | None) -> str:
    """What to do on a mismatch, given the user's two options."""
    if recompute and trust:
        raise HjdistError("'recompute' sets aside the trials that 'trust' would keep. Give only one of the two.")
    return RECOMPUTE if recompute else TRUST if trust else STOP


class SpotCheck:
    def __init__(self, store: Store, recomputer: Recomputer, on_mismatch: str = STOP, *, may_fail: bool = False):
        """`may_fail` says that the trials were computed elsewhere, and that this machine may lack what they need."""
        self._store = store
        self._recomputer = recomputer
        self._inputs = recomputer.inputs
        self._on_mismatch = on_mismatch
        self._may_fail = may_fail

    def before_use(self) -> None:
        """Check the trials that the folder holds."""
        failures = self._check(only_new=False)
        if failures and self._on_mismatch == RECOMPUTE:
            self._store.notify("\n".join([*failures.values(), f"The trials of {', '.join(failures)} are set aside."]))
            self._store.reject(failures)
        elif failures:
            raise FailedCheck(_refusal(failures))

    def after_sweep(self) -> None:
        """Check the trials that were added since the last check."""
        if failures := self._check(only_new=True):
            raise FailedCheck(_refusal(failures))

    def rehearse(self, *, for_a_cluster: bool) -> None:
        """Try the schemes that have no trial yet, to refuse a batched model whose draws depend on their batch.

        A cluster's nodes have only the files that the code is known to use, so there any code is tried first.
        """
        campaign = self._inputs.campaign
        sampler = self._inputs.sampler
        is_batched = sampler.is_batched and campaign.model is not None
        middle = {name: values[len(values) // 2] for name, values in campaign.sweep.items()}
        labels = [label for label, groups in self._groups().items() if not groups]
        if not labels or not (is_batched or for_a_cluster):
            return
        points = {label: campaign.outlines[label].own_point(middle) for label in labels}
        batches = [(label, size) for size in (_BATCHES if is_batched else [1]) for label in labels]
        batches = [(labels[0], 1)] * is_batched + batches  # the first call may be slow for reasons of its own

        def tasks() -> list[list[Task]]:
            return [[sampler.task(points[label], (label,), range(size)) for label, size in batches]]

        budget = Budget(len(labels) + is_batched, _QUICK_SECONDS * len(labels))
        (outcome,) = self._recomputer.run(tasks, budget)
        samples = []
        for label, rows in dict(item for tables in outcome.tables for item in tables.items() if is_batched).items():
            if failed_rows(rows).all() and rows[STATUS][0].as_py() == MALFORMED:
                raise HjdistError(f"{campaign.experiment.name}, with the scheme '{label}': {rows['detail'][0]}")
            solved = np.flatnonzero(~failed_rows(rows))[1::2].tolist()
            samples += samples_in((point_key(points[label]), label), rows, filled_columns(rows), solved)
        mismatches = self._recomputer.compare(samples, SAME_RESULT).mismatches
        if mismatches and self._on_mismatch != TRUST:
            cause = mismatches[0].cause.replace(f"{CHANGED} Or a", "So a")
            raise HjdistError(f"computed in a batch and then alone, {mismatches[0]}. {cause}")

    def _check(self, *, only_new: bool) -> dict[str, str]:
        """Run the check, and record how it went. Returns what is wrong, by label."""
        manifest = self._store.manifest
        before = repr(manifest.checks)
        groups = self._groups()
        versions = self._inputs.sampler.versions
        checks = {label: manifest.checks.setdefault(label, Check(versions[label])) for label in groups}
        new = {
            label: [group for group in groups[label] if group.session not in checks[label].passed] for label in groups
        }
        labels = [label for label in groups if new[label] or not only_new]
        samples = [
            sample
            for turn, label in enumerate(labels)
            for sample in self._samples(label, groups[label], new[label], checks[label], turn)
        ]
        verdict = self._recomputer.compare(samples, SAME_RESULT, {label: checks[label].unsteady for label in labels})
        for label, names in verdict.unsteady.items():
            checks[label].unsteady += names
            self._store.notify(never_repeats(label, names))
        failures = {}
        for label in labels:
            check = checks[label]
            check.failure = self._failure(label, verdict.mismatches)
            if new[label] and not check.failure:
                check.failure = self._one_draw(groups[label], check)
            sessions = sorted({group.session for group in groups[label]})
            if check.failure and self._on_mismatch == TRUST:
                self._store.notify(f"warning: {check.failure}\nThe trials of {label} stay, since you gave --trust.")
                _trust(check, label, sessions, samples, verdict)
            if check.failure:
                failures[label] = check.failure
            else:
                check.passed = sessions
        if failures:
            manifest.summary = None
        if failures or repr(manifest.checks) != before:
            write_manifest(self._store.folder, manifest)
        return failures

    def _groups(self) -> dict[str, list[Group]]:
        """The current groups that hold a success, oldest first, for each scheme that has a user's code."""
        trials = self._store.trials
        labels = filter(self._inputs.sampler.functions, self._inputs.campaign.outlines)
        groups: dict[str, list[Group]] = {label: [] for label in labels}
        for group in sorted(trials.all_groups(trials.folder), key=lambda group: group.file.name):
            if group.key[1] in groups and group.succeeded and trials.selection.accepts(group):
                groups[group.key[1]].append(group)
        return groups

    def _samples(
        self, label: str, groups: Sequence[Group], new: Sequence[Group], check: Check, turn: int
    ) -> Iterator[Sample]:
        """Choose a scheme's trials. Those that were trusted must give what they gave then."""
        trusted = {group.key: group for group in groups if group.session in check.trusted}
        references = [(trusted[point, label], row) for point, row in check.references if (point, label) in trusted]
        for group, row in references:
            yield _sample(group, _FIRST)._replace(row=row)
        if references:
            groups = [group for group in groups if group.session not in check.trusted]
        picks = _spread(new or groups)
        if new:
            picks += [(group, _LAST) for group in groups if group.session in check.passed][:1]
        unseen = list({group.session: group for group in new}.values())
        unseen = [group for group in unseen if group.session not in {group.session for group, _ in picks}]
        # The schemes take turns with the hosts of a large cluster.
        start = turn * _MOST_SESSIONS % max(len(unseen), 1)
        picks += [(group, _LAST) for group in (unseen[start:] + unseen[:start])[:_MOST_SESSIONS]]
        if self._inputs.sampler.is_batched:
            picks += _at_each_point(new, {group.key for group, where in picks if where == _MIDDLE})
        samples = [_sample(group, where) for group, where in picks]
        yield from {str(sample): sample for sample in samples}.values()

    def _failure(self, label: str, mismatches: Sequence[Mismatch]) -> str:
        found = [each for each in mismatches if each.sample.key[1] == label]
        found = [each for each in found if each.name != STATUS or not self._may_fail]
        return f"{found[0]}. {found[0].cause}" if found else ""

    def _one_draw(self, groups: Sequence[Group], check: Check) -> str:
        """Say why all of a scheme's draws are one and the same, unless they differ or it draws nothing."""
        if not _are_constant(groups, {*check.unsteady, "seconds"}):
            return ""
        sample = _sample(groups[0], _FIRST)
        if cause := self_seeding(*(self._recomputer.task_for(sample, draw) for draw in (0, 1))):
            return (
                f"{sample.key[1]} gives the same result in every draw, since {cause}. Take the randomness from the "
                "generator that hjdist hands your function. Draw what is meant to be fixed at the top of the file."
            )
        return ""


def _spread(groups: Sequence[Group]) -> list[tuple[Group, int]]:
    """The oldest trial, the newest and one between them, from three points if there are that many."""
    if not groups:
        return []
    first = groups[0]
    last = ([group for group in groups if group.key != first.key] or groups)[-1]
    others = [group for group in groups if group.key not in (first.key, last.key)] or groups
    return [(first, _FIRST), (others[len(others) // 2], _MIDDLE), (last, _LAST)]


def _at_each_point(groups: Sequence[Group], done: set[Key]) -> list[tuple[Group, int]]:
    largest = {group.key: group for group in sorted(groups, key=lambda group: group.succeeded)}
    others = [group for key, group in largest.items() if key not in done]
    count = min(len(others), _MOST_POINTS, sum(group.succeeded for group in groups) // _TRIALS_FOR_A_SAMPLE)
    return [(others[index * len(others) // count], _MIDDLE) for index in range(count)]


def _sample(group: Group, where: int) -> Sample:
    """One of a group's successes. A 0 often stays 0 after a change, so the one taken has as few as any."""
    table = read_group(group)
    columns = [np.nan_to_num(last_values(table[column_of(entry)])) for entry in group.filled]
    telling = np.where(failed_rows(table), -1, np.count_nonzero(columns, axis=0) if columns else 0)
    candidates = np.flatnonzero(telling == telling.max())
    position = candidates[{_FIRST: 0, _MIDDLE: len(candidates) // 2, _LAST: -1}[where]]
    return samples_in(group.key, table, group.filled, [position])[0]


def _are_constant(groups: Sequence[Group], left_out: set[str]) -> bool:
    """Whether there are several draws at some point, and each metric has only one value at every point."""
    values: dict[tuple[Key, str], float] = {}
    draws: Counter[Key] = Counter()
    for group in groups:
        table = read_group(group)
        table = table.filter(~failed_rows(table))
        draws[group.key] += len(table["draw"].unique())
        for name in set(map(column_of, group.filled)) - left_out:
            column = last_values(table[name])
            first = values.setdefault((group.key, name), column[0])
            if not np.allclose(column, first, rtol=SAME_RESULT.of_value, atol=0, equal_nan=True):
                return False
    return bool(values) and max(draws.values()) > 1


def _trust(check: Check, label: str, sessions: list[str], samples: Sequence[Sample], verdict: Verdict) -> None:
    """Record what the sample gives now, so that a later check notices a further change."""
    pairs = zip(samples, verdict.again, strict=True)
    check.references = [[sample.key[0], row] for sample, row in pairs if sample.key[1] == label][:3]
    check.trusted = sessions
    check.failure = ""


def _refusal(failures: dict[str, str]) -> str:
    return "\n".join(["the run has failed its spot check.", *failures.values(), WAYS_ON])
