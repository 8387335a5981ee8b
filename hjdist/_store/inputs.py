"""A campaign with its files read and checked: all that can be wrong is found here, before Ray starts."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pyarrow as pa

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import Sampler
from hjdist._provenance.fingerprint import DATA, Fingerprint
from hjdist._provenance.watching import Seen
from hjdist._store import migrations
from hjdist._store.formulas import formula_table
from hjdist._store.part_format import Group, run_folder_of
from hjdist._store.selection import CellSelection, Selection
from hjdist._usercode.function import UserFunction, stored_function

_FORMULA_COPIES = Path("inputs", "formulas")
_MAX_DRAWS_ALONE = (
    "'max_draws' does nothing here: it limits 'target_interval' and 'target_events'. Set one, or 'draws'."
)


@dataclass(frozen=True, eq=False)
class Inputs:
    """A campaign with its sampler. What its trials depend on grows as stored ones are recalled and code is watched."""

    campaign: Campaign
    sampler: Sampler
    rejected: dict[str, list[str]] = field(default_factory=dict)  # by label or search, the sessions that never count
    _data_lengths: set[int] = field(default_factory=set)  # draws may have been appended to the data
    _aliases: dict[str, list[Fingerprint]] = field(default_factory=dict)  # of this very code, by earlier releases

    @property
    def warnings(self) -> list[str]:
        """A sentence for each setting that has no effect, and for whatever else could mislead."""
        campaign = self.campaign
        # A resolved campaign has the length of its data there.
        is_chosen = "max_draws" in campaign.explicit and (campaign.defaulted or not self.sampler.data_draws)
        if is_chosen and campaign.target is None:
            return [*self.sampler.warnings, _MAX_DRAWS_ALONE]
        return list(self.sampler.warnings)

    @property
    def timeout(self) -> float:
        """The seconds that one solve may take."""
        return self.campaign.solve_timeout_s or self.sampler.timeout_s

    def with_draws_of(self, other: Campaign) -> "Inputs":
        return dataclasses.replace(self, campaign=self.campaign.with_draws(other.draws, other.point_draws))

    def gathered(self, folder: Path) -> Campaign:
        """Copy the campaign's files into `folder`/inputs, and return it with paths that are relative to `folder`."""
        formulas = {label: each.copy_into(folder, _FORMULA_COPIES) for label, each in self.formulas[0].items()}
        gathered = self.campaign.changed(self.sampler.gather(folder))
        return dataclasses.replace(gathered, formulas=formulas or None)

    @cached_property
    def formulas(self) -> tuple[dict[str, UserFunction], pa.Table]:
        """The campaign's formulas by scheme, and their values."""
        functions = {label: stored_function(entry) for label, entry in (self.campaign.formulas or {}).items()}
        return functions, formula_table(self.campaign, functions)

    @cached_property
    def functions(self) -> list[UserFunction]:
        return list(dict.fromkeys(each for label in self.campaign.outlines for each in self.sampler.functions(label)))

    def trials(self) -> Selection:
        current = {label: self._fingerprints(label, label, version) for label, version in self.sampler.versions.items()}
        return Selection(self.campaign, current, self.rejected, self.sampler.required)

    def cells(self) -> Selection:
        current = {name: self._fingerprints(name, *search) for name, search in self.searches.items()}
        return CellSelection(self.campaign, current, self.rejected)

    def reject(self, sessions: Mapping[str, Iterable[str]]) -> None:
        for name, more in sessions.items():
            self.rejected[name] = sorted({*self.rejected.get(name, ()), *more})

    def large_copies(self) -> dict[str, bytes]:
        """The contents of the files that tasks leave behind, by their digests."""
        return dict(item for function in self.functions for item in function.snapshot.large_copies().items())

    def recall_trials(self, groups: Iterable[Group]) -> None:
        """Look again at the files that stored trials used, so that those trials count if nothing has changed."""
        self._recall(groups, {label: (label, version) for label, version in self.sampler.versions.items()})

    def recall_cells(self, groups: Iterable[Group]) -> None:
        self._recall(groups, self.searches)

    def learn(self, reports: Iterable[Seen]) -> bool:
        """Take in what a task used. Returns whether its rows are good, and otherwise it must be run again."""
        verdicts = [each.learn(seen) for seen in reports for each in self.functions if each.identity == seen.function]
        return all(verdicts)

    def as_of_today(self, label: str, stored: Fingerprint, folder: Path) -> Fingerprint:
        """A fingerprint from the run in `folder`, with the digests that this release gives to what is unchanged."""
        return migrations.renewed(stored, self.sampler.functions(label), folder)

    def changed_files(self, label: str, stored: Fingerprint) -> dict[Path, str]:
        """The files that have changed since this version, each with the label of a function that used it."""
        return {
            file: function.label
            for function in self.sampler.functions(label)
            for file in function.changed_files(stored.files.get(function.label, {}))
        }

    def has_same_data(self, stored: Fingerprint) -> bool:
        digests = stored.files.get(DATA, {})
        same = all(self.sampler.data_digest(int(draws)) == digest for draws, digest in digests.items())
        return same and bool(digests) == bool(self.sampler.data_draws)

    def take_over(self, label: str, stored: Fingerprint) -> None:
        """Depend on all the files that this version of the code used."""
        self._data_lengths.update(map(int, stored.files.get(DATA, ())))
        for function in self.sampler.functions(label):
            function.recall(stored.files.get(function.label, {}))

    @cached_property
    def searches(self) -> dict[str, tuple[str, str]]:
        """The label of a scheme that has each search, and its version, by the search's name."""
        first = {name: values[0] for name, values in self.campaign.sweep.items()}
        found = {}
        for labels in self.sampler.groups:
            if search := self.sampler.rounds(self.campaign.outlines[labels[0]].own_point(first), labels):
                found[search.name] = labels[0], search.version
        return found

    def _recall(self, groups: Iterable[Group], current: Mapping[str, tuple[str, str]]) -> None:
        looked_at: list[tuple[str, Fingerprint, Path]] = []
        for group in groups:
            for stored in group.fingerprints if group.key[1] in current else ():
                if (entry := (group.key[1], stored._replace(settings=""), run_folder_of(group.file))) not in looked_at:
                    looked_at.append(entry)
        for name, stored, folder in looked_at:
            label, version = current[name]
            today = stored if stored.version == version else self.as_of_today(label, stored, folder)
            if today.version == version and self.has_same_data(today) and not self.changed_files(label, today):
                self.take_over(label, today)
                if today != stored and stored not in self._aliases.setdefault(name, []):
                    self._aliases[name].append(stored)

    def _fingerprints(self, name: str, label: str, version: str) -> list[Fingerprint]:
        files = {function.label: function.digests for function in self.sampler.functions(label)}
        if self.sampler.data_draws:
            lengths = sorted({self.sampler.data_draws, *self._data_lengths})
            files[DATA] = {str(draws): str(self.sampler.data_digest(draws)) for draws in lengths}
        return [Fingerprint(version, files), *sorted(self._aliases.get(name, ()), key=repr)]


def read_inputs(campaign: Campaign, *, solves_here: bool = True) -> Inputs:
    sampler = campaign.experiment.sampler(campaign, solves_here=solves_here)
    changes = dict(sampler.fitted)
    if sampler.data_draws:
        changes |= {name: min(getattr(campaign, name), sampler.data_draws) for name in ("draws", "max_draws")}
    return Inputs(campaign.changed(changes), sampler)
