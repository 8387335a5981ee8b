"""The spot check: do stored trials of a user's code still come out the same?

No watching sees all that a function depends on, so a few trials of each scheme are computed again before stored ones
are used, and when a sweep ends. The sample has a trial of each new session, which is one command on one host.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from hjdist._campaign.columns import SECONDS, column_of
from hjdist._campaign.designs import split_designs
from hjdist._campaign.experiment import MALFORMED, Task
from hjdist._campaign.rows import failed_rows, filled_columns, last_values
from hjdist._engine.fresh_process import Budget, RunFresh
from hjdist._engine.resources import Resources
from hjdist._provenance.watching import Seen
from hjdist._results.recomputing import (
    CHANGED,
    SAME_RESULT,
    STATUS,
    Code,
    Recomputer,
    Row,
    Sample,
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
    """Checks the figures of a paper together, since they share most of their code."""

    def __init__(
        self,
        stores: Sequence[Store],
        resources: Resources,
        on_mismatch: str = STOP,
        run: RunFresh | None = None,
        *,
        may_fail: bool = False,
    ) -> None:
        """`may_fail` says that the trials were computed elsewhere, and that this machine may lack what they need."""
        self._stores = stores
        self._recomputer = Recomputer([store.inputs for store in stores], resources, self._learn, run)
        self._on_mismatch = on_mismatch
        self._may_fail = may_fail

    def before_use(self) -> None:
        """Check the trials that the folders hold."""
        failed = self._check(self._schemes())
        if failed and self._on_mismatch != RECOMPUTE:
            raise FailedCheck(_refusal(failed))
        for scheme in failed:
            scheme.store.notify(f"{scheme.check.failure}\nThe trials of {scheme.label} are set aside.")
            scheme.store.reject([scheme.label])

    def after_sweep(self, seconds: float) -> None:
        """Check the trials that were added since the last check, which took up to these seconds each."""
        self._recomputer.trial_seconds = seconds
        if failed := self._check([scheme for scheme in self._schemes() if scheme.new]):
            raise FailedCheck(_refusal(failed))

    def rehearse(self, *, for_a_cluster: bool) -> None:
        """Try the schemes that have no trial yet, to refuse a batched model whose draws depend on their batch.

        A cluster's nodes have only the files that the code is known to use, so there any code is tried first.
        """
        schemes = self._schemes()
        tried = {scheme.code for scheme in schemes if scheme.groups}
        untried = {scheme.code: scheme for scheme in schemes if scheme.code not in tried}.values()
        batched = [scheme for scheme in untried if scheme.is_batched_model]
        singles = [(scheme, 1) for scheme in untried if for_a_cluster or scheme in batched[:1]]
        calls = singles + [(scheme, size) for size in _BATCHES for scheme in batched]
        if not calls:
            return
        # The first call may be slow for reasons of its own, and the budget begins after it.
        budget = Budget(len(calls) - len(batched), _QUICK_SECONDS * len(batched))
        (outcome,) = self._recomputer.run(lambda: [[scheme.first_draws(size) for scheme, size in calls]], budget)
        largest = {scheme: tables[scheme.label] for (scheme, _), tables in zip(calls, outcome.tables, strict=False)}
        samples = [sample for scheme in batched for sample in scheme.batch_samples(largest[scheme])]
        mismatches = self._recomputer.compare(samples, SAME_RESULT).mismatches
        if mismatches and self._on_mismatch != TRUST:
            cause = mismatches[0].cause.replace(f"{CHANGED} Or a", "So a")
            raise HjdistError(f"computed in a batch and then alone, {mismatches[0]}. {cause}")

    def _learn(self, reports: Sequence[Seen]) -> bool:
        verdicts = [store.learn(reports) for store in self._stores]
        return all(verdicts)

    def _schemes(self) -> list["_Scheme"]:
        return [scheme for store in self._stores for scheme in _schemes_in(store)]

    def _check(self, schemes: Sequence["_Scheme"]) -> list["_Scheme"]:
        """Run the check, and record how it went. Returns the schemes that have failed."""
        samples: list[Sample] = []
        unsteady: dict[Code, list[str]] = {}
        for turn, scheme in enumerate(schemes):
            samples += scheme.samples(turn, is_further_figure=any(each.code == scheme.code for each in samples))
            unsteady.setdefault(scheme.code, []).extend(scheme.check.unsteady)
        verdict = self._recomputer.compare(samples, SAME_RESULT, unsteady)
        for code, names in verdict.unsteady.items():
            unsteady[code] += names
            self._stores[0].notify(never_repeats(code[0], names))
        mismatches = [each for each in verdict.mismatches if each.name != STATUS or not self._may_fail]
        failures = {each.sample.code: f"{each}. {each.cause}" for each in reversed(mismatches)}
        for scheme in schemes:
            scheme.check.unsteady = sorted(set(unsteady[scheme.code]))
            failure = failures.get(scheme.code, "") if scheme.groups else ""
            failure = failure or scheme.why_draws_are_one()
            if failure and self._on_mismatch == TRUST:
                scheme.trust(failure, zip(samples, verdict.again, strict=True))
                failure = ""
            scheme.record(failure)
        for store in dict.fromkeys(scheme.store for scheme in schemes):
            write_manifest(store.folder, store.manifest)
        return [scheme for scheme in schemes if scheme.check.failure]


class _Scheme:
    """The trials of one scheme in one figure."""

    def __init__(self, store: Store, label: str, groups: list[Group]) -> None:
        """`groups` are the current ones that hold a success, oldest first."""
        self.store = store
        self.label = label
        self.groups = groups
        self._inputs = inputs = store.inputs
        self.code = label, inputs.sampler.versions[label]
        self.check = store.manifest.checks.setdefault(label, Check(self.code[1]))
        self.new = [group for group in groups if group.session not in self.check.passed]
        self.is_batched_model = inputs.sampler.is_batched and inputs.campaign.model is not None
        middle = {name: values[len(values) // 2] for name, values in inputs.campaign.sweep.items()}
        self._middle = inputs.campaign.outlines[label].own_point(middle)

    def first_draws(self, count: int) -> Task:
        return self._inputs.sampler.task(self._middle, (self.label,), range(count))

    def batch_samples(self, rows: pa.Table) -> list[Sample]:
        """Every other success among the rows of `first_draws`."""
        rows, _ = split_designs(rows)
        if failed_rows(rows).all() and rows[STATUS][0].as_py() == MALFORMED:
            model = self._inputs.campaign.experiment.name
            raise HjdistError(f"{model}, with the scheme '{self.label}': {rows['detail'][0]}")
        solved = np.flatnonzero(~failed_rows(rows))[1::2].tolist()
        return samples_in(self._inputs, (point_key(self._middle), self.label), rows, filled_columns(rows), solved)

    def samples(self, turn: int, *, is_further_figure: bool) -> list[Sample]:
        """Choose its trials. Those that were trusted must give what they gave then."""
        check = self.check
        trusted = {group.key[0]: group for group in self.groups if group.session in check.trusted}
        references = [
            self._sample(trusted[point], _FIRST)._replace(row=row)
            for point, row in check.references
            if point in trusted
        ]
        groups = [group for group in self.groups if not references or group.session not in check.trusted]
        picks = _spread(self.new or groups)[-1 if is_further_figure else 0 :]
        if self.new:
            picks += [(group, _LAST) for group in groups if group.session in check.passed][:1]
        sampled = {group.session for group, _ in picks}
        unseen = list({group.session: group for group in self.new if group.session not in sampled}.values())
        # The schemes take turns with the hosts of a large cluster.
        start = turn * _MOST_SESSIONS % max(len(unseen), 1)
        picks += [(group, _LAST) for group in (unseen[start:] + unseen[:start])[:_MOST_SESSIONS]]
        if self._inputs.sampler.is_batched:
            picks += _at_each_point(self.new, {group.key for group, where in picks if where == _MIDDLE})
        samples = [*references, *(self._sample(group, where) for group, where in picks)]
        return list({str(sample): sample for sample in samples}.values())

    def why_draws_are_one(self) -> str:
        """Say why all of its draws are one and the same, unless they differ or it draws nothing."""
        if not self.new or not _are_constant(self.groups, {*self.check.unsteady, SECONDS}):
            return ""
        sample = self._sample(self.groups[0], _FIRST)
        if cause := self_seeding(sample.task(draw=0), sample.task(draw=1)):
            return (
                f"{self.label} gives the same result in every draw, since {cause}. Take the randomness from the "
                "generator that hjdist hands your function. Draw what is meant to be fixed at the top of the file."
            )
        return ""

    def trust(self, failure: str, results: Iterable[tuple[Sample, Row]]) -> None:
        """Record what its samples give now, so that a later check notices a further change."""
        self.store.notify(f"warning: {failure}\nThe trials of {self.label} stay, since you gave --trust.")
        own = [(sample, row) for sample, row in results if sample.inputs is self._inputs and sample.code == self.code]
        self.check.references = [[sample.key[0], row] for sample, row in own[:3]]
        self.check.trusted = self._sessions()

    def record(self, failure: str) -> None:
        self.check.failure = failure
        if failure:
            self.store.manifest.summary = None
        else:
            self.check.passed = self._sessions()

    def _sessions(self) -> list[str]:
        return sorted({group.session for group in self.groups})

    def _sample(self, group: Group, where: int) -> Sample:
        """One of a group's successes. A 0 often stays 0 after a change, so the one taken has as few as any."""
        table = read_group(group)
        columns = [np.nan_to_num(last_values(table[column_of(entry)])) for entry in group.filled]
        telling = np.where(failed_rows(table), -1, np.count_nonzero(columns, axis=0) if columns else 0)
        candidates = np.flatnonzero(telling == telling.max())
        position = candidates[{_FIRST: 0, _MIDDLE: len(candidates) // 2, _LAST: -1}[where]]
        return samples_in(self._inputs, group.key, table, group.filled, [position])[0]


def _schemes_in(store: Store) -> list[_Scheme]:
    """The schemes that have a user's code."""
    trials = store.trials
    labels = filter(store.inputs.sampler.functions, store.inputs.campaign.outlines)
    groups: dict[str, list[Group]] = {label: [] for label in labels}
    for group in sorted(trials.all_groups(trials.folder) if groups else (), key=lambda group: group.file.name):
        if group.key[1] in groups and group.succeeded and trials.selection.accepts(group):
            groups[group.key[1]].append(group)
    return [_Scheme(store, label, each) for label, each in groups.items()]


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


def _refusal(failed: Sequence[_Scheme]) -> str:
    failures = dict.fromkeys(scheme.check.failure for scheme in failed)
    return "\n".join(["the run has failed its spot check.", *failures, WAYS_ON])
