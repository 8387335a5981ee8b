"""A campaign with its files read and checked: all that can be wrong is found here, before Ray starts."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Sampler
from hjdist._provenance.fingerprint import DATA, CodeVersion, Demand
from hjdist._provenance.watching import Seen
from hjdist._store import migrations
from hjdist._store.part_format import Group, run_folder_of
from hjdist._store.selection import CellSelection, Selection
from hjdist._usercode.function import UserFunction

_MAX_DRAWS_ALONE = (
    "'max_draws' does nothing here: it limits 'target_interval' and 'target_events'. Set one, or 'draws'."
)


@dataclass(frozen=True, eq=False)
class Inputs:
    """A campaign with its sampler. What its trials depend on grows as stored ones are recalled and code is watched."""

    campaign: Campaign
    sampler: Sampler
    _data_lengths: set[int] = field(default_factory=set)  # draws may have been appended to the data
    _former_versions: dict[str, set[str]] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """A sentence for each setting that has no effect, and for whatever else could mislead."""
        campaign = self.campaign
        # A resolved campaign has the length of its data there.
        is_chosen = "max_draws" in campaign.explicit and (campaign.defaulted or not self.sampler.data_draws)
        if is_chosen and campaign.target is None:
            return [*self.sampler.warnings, _MAX_DRAWS_ALONE]
        return list(self.sampler.warnings)

    def with_draws_of(self, other: Campaign) -> "Inputs":
        return dataclasses.replace(self, campaign=self.campaign.with_draws(other.draws, other.point_draws))

    def gathered(self, folder: Path) -> Campaign:
        """Copy the campaign's files into `folder`/inputs, and return it with paths that are relative to `folder`."""
        return self.campaign.changed(self.sampler.gather(folder))

    @cached_property
    def functions(self) -> list[UserFunction]:
        return list(dict.fromkeys(each for label in self.campaign.outlines for each in self.sampler.functions(label)))

    def trials(self) -> Selection:
        demands = {label: self._demand(label, label, version) for label, version in self.sampler.versions.items()}
        return Selection(self.campaign, demands, self.sampler.required)

    def cells(self) -> Selection:
        demands = {name: self._demand(name, label, version) for name, (label, version) in self._searches.items()}
        return CellSelection(self.campaign, demands)

    def recall_trials(self, groups: Iterable[Group]) -> None:
        """Look again at the files that stored trials used, so that those trials count if nothing has changed."""
        self._recall(groups, {label: (label, version) for label, version in self.sampler.versions.items()})

    def recall_cells(self, groups: Iterable[Group]) -> None:
        self._recall(groups, self._searches)

    def learn(self, reports: Iterable[Seen]) -> bool:
        """Take in what a task used. Returns whether its rows are good, and otherwise it must be run again."""
        verdicts = [each.learn(seen) for seen in reports for each in self.functions if each.identity == seen.function]
        return all(verdicts)

    def changed_files(self, label: str, stored: CodeVersion) -> dict[Path, str]:
        """The files that have changed since this version, each with the label of a function that used it."""
        return {
            file: function.label
            for function in self.sampler.functions(label)
            for file in function.changed_files(stored.files.get(function.label, {}))
        }

    def has_same_data(self, stored: CodeVersion) -> bool:
        digests = stored.files.get(DATA, {})
        same = all(self.sampler.data_digest(int(draws)) == digest for draws, digest in digests.items())
        return same and bool(digests) == bool(self.sampler.data_draws)

    def take_over(self, label: str, stored: CodeVersion) -> None:
        """Depend on all the files that this version of the code used."""
        self._data_lengths.update(map(int, stored.files.get(DATA, ())))
        for function in self.sampler.functions(label):
            function.recall(stored.files.get(function.label, {}))

    @cached_property
    def _searches(self) -> dict[str, tuple[str, str]]:
        """The label of a scheme that has each search, and its version, by the search's name."""
        first = {name: values[0] for name, values in self.campaign.sweep.items()}
        found = {}
        for labels in self.sampler.groups:
            if search := self.sampler.rounds(self.campaign.outlines[labels[0]].own_point(first), labels):
                found[search.name] = labels[0], search.version
        return found

    def _recall(self, groups: Iterable[Group], current: Mapping[str, tuple[str, str]]) -> None:
        looked_at: list[tuple[str, CodeVersion, Path]] = []
        for group in groups:
            for code in group.fingerprint.codes if group.key[1] in current else ():
                if (entry := (group.key[1], code, run_folder_of(group.file))) not in looked_at:
                    looked_at.append(entry)
        for name, code, folder in looked_at:
            label, version = current[name]
            if code.version != version:
                if migrations.version_today(code, self.sampler.functions(label), folder) != version:
                    continue
                self._former_versions.setdefault(name, set()).add(code.version)
            if self.has_same_data(code) and not self.changed_files(label, code):
                self.take_over(label, code)

    def _demand(self, name: str, label: str, version: str) -> Demand:
        functions = self.sampler.functions(label)
        files = {function.label: function.digests for function in functions}
        if self.sampler.data_draws:
            lengths = sorted({self.sampler.data_draws, *self._data_lengths})
            files[DATA] = {str(draws): str(self.sampler.data_digest(draws)) for draws in lengths}
        needed = {function.label: function.needed for function in functions}
        former = tuple(sorted(self._former_versions.get(name, ())))
        return Demand(CodeVersion(version, files), needed, former)


def read_inputs(campaign: Campaign, *, solves_here: bool = True) -> Inputs:
    sampler = campaign.experiment.sampler(campaign, solves_here=solves_here)
    changes = dict(sampler.fitted)
    if sampler.data_draws:
        changes |= {name: min(getattr(campaign, name), sampler.data_draws) for name in ("draws", "max_draws")}
    return Inputs(campaign.changed(changes), sampler)
