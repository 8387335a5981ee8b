"""A run's folder, open for writing."""

import dataclasses
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.dump import dump_campaign
from hjdist._campaign.experiment import FindExperiment
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._provenance.watching import Seen
from hjdist._store import migrations
from hjdist._store.changes import changes_since, packages_of, warn_of_other_packages
from hjdist._store.folder import Shard, read_manifest, stored_parts
from hjdist._store.formulas import write_formulas
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import Manifest, is_run, write_manifest
from hjdist._store.ownership import DAMAGED, FIGURES, delete_copy, delete_files
from hjdist._store.part_format import DamagedPart, new_part_name, part_files
from hjdist._store.parts import Parts
from hjdist._store.selection import CellSelection, Selection
from hjdist._store.supersede import arrange, set_failures_aside
from hjdist._util.files import delete, move, unfinished_files
from hjdist._version import software_versions

Notify = Callable[[str], None]


class Store:
    """A run's folder, open for writing. Use it inside `claimed`, and begin with `admit` or `reopen`."""

    def __init__(self, folder: Path, notify: Notify) -> None:
        self.folder = folder
        self.notify = notify
        self.manifest = read_manifest(folder) if is_run(folder) else Manifest()
        self.trials = Parts(folder / "trials")
        self.cells = Parts(folder / "cells")
        self.designs = Parts(folder / "designs")
        self._is_read = False
        self._admitted: Inputs | None = None

    @property
    def inputs(self) -> Inputs:
        """Those that were admitted."""
        assert self._admitted is not None
        return self._admitted

    @property
    def tables(self) -> tuple[Parts, ...]:
        """In the order in which they are written, so that a trial on disk has its design and its cells."""
        return self.designs, self.cells, self.trials

    def read_footers(self, find: FindExperiment) -> None:
        """Index the folder's parts. A run of an earlier format is migrated first."""
        if self._is_read:
            return
        self.trials = stored_parts(self.folder, [self.folder], find)
        self.cells = stored_parts(self.folder, [self.folder], find, "cells")
        self.designs = stored_parts(self.folder, [self.folder], find, "designs")
        self._is_read = True
        if migrations.is_due(self.manifest):
            for parts in (self.trials, self.cells):
                self._despite_damage(migrations.write_fingerprints, parts)
            migrations.write_migrated_manifest(self.folder, self.manifest, self.cells, find)

    def recall(self, inputs: Inputs) -> None:
        """Find the stored rows that count for these inputs. The run's campaign and results stay as they are."""
        self.read_footers(inputs.campaign.find)
        inputs.reject(self.manifest.rejected)
        inputs.recall_trials(self.trials.all_groups())
        inputs.recall_cells(self.cells.all_groups())
        self._select(_at_its_largest(inputs))

    def admit(self, inputs: Inputs, shard: Shard | None = None) -> None:
        """Make this the folder's campaign, with its trials in `trials/` and all others in `superseded/`."""
        self.recall(inputs)
        self.trials.find_damage()
        self.cells.find_damage()
        manifest = self.manifest
        for line in changes_since(self.folder, manifest, inputs, self.trials) if is_run(self.folder) else ():
            self.notify(line)
        packages = packages_of(inputs)
        if any(map(self.trials.selection.accepts, self.trials.all_groups())):
            warn_of_other_packages(manifest.packages, packages)
            packages |= manifest.packages
        manifest.packages = packages
        manifest.shard = list(shard) if shard else None
        manifest.started = time.time()
        manifest.versions = manifest.versions or software_versions()
        campaign = inputs.gathered(self.folder)
        has_other_trials = (self.trials.selection.fingerprints, inputs.rejected) != (
            manifest.fingerprints,
            manifest.rejected,
        )
        if has_other_trials or dump_campaign(campaign).encode() != self._campaign_text():
            manifest.summary = manifest.summary_draws = None
            manifest.point_draws = {}
        versions = inputs.sampler.versions
        manifest.checks = {
            label: check for label, check in manifest.checks.items() if check.version == versions.get(label)
        }
        self._admitted = inputs
        write_formulas(self.folder, inputs.formulas[1])
        self._write(inputs, campaign)
        self.tidy()

    def reopen(self, campaign: Campaign) -> None:
        """Select the rows of the stored campaign, by the manifest alone."""
        self.read_footers(campaign.find)
        manifest = self.manifest
        self.trials.select(Selection(campaign, manifest.fingerprints, manifest.rejected, manifest.required))
        self.cells.select(CellSelection(campaign, manifest.searches, manifest.rejected))
        self.designs.select(Selection(campaign, manifest.fingerprints, manifest.rejected))

    def learn(self, reports: Sequence[Seen]) -> bool:
        """Record the files that a task used. Returns whether its rows are good, and otherwise it must be run again."""
        inputs = self.inputs
        if not any(seen.has_news or seen.written for seen in reports):
            return True
        before = {function.copy_name for function in inputs.functions}
        is_good = inputs.learn(reports)
        if before != {function.copy_name for function in inputs.functions}:
            self.manifest.packages = packages_of(inputs) | self.manifest.packages
            self.renew()
        return is_good

    def renew(self) -> None:
        """Record that the admitted inputs have come to depend on more files, or to reject more sessions."""
        before = self._campaign_text().decode()
        self._select(_at_its_largest(self.inputs))
        self._write(self.inputs, self.inputs.gathered(self.folder))
        after = self._campaign_text().decode()
        self._delete_copies(lambda name: name in before and name not in after)  # the new ones hold all that they did

    def unfinish(self) -> None:
        """Record that the summary no longer stands for the trials."""
        if self.manifest.summary is not None:
            self.manifest.summary = None
            write_manifest(self.folder, self.manifest)

    def clean(self, campaign: Campaign) -> tuple[int, int]:
        """Delete what does not count for the stored campaign. Returns the number of trials, and of bytes."""
        self.reopen(self.manifest.with_its_draws(campaign) if self.manifest.summary else campaign.at_its_largest())
        self.tidy()
        trials = sum(group.rows for group in self.trials.all_groups(self.trials.superseded))
        size = _size_of(self.folder)
        delete_files([*part_files(self.trials.superseded), *part_files(self.cells.superseded)], self.folder)
        named = self._campaign_text().decode()
        self._delete_copies(lambda name: name not in named)
        return trials, size - _size_of(self.folder)

    def forget_failures(self) -> None:
        for parts in (self.trials, self.cells):
            self._despite_damage(set_failures_aside, parts)

    def reject(self, labels: Collection[str]) -> None:
        """Move these schemes' trials and cells to `superseded/`, from where no later run takes them."""
        inputs = self.inputs
        searches = [name for name, (label, _) in inputs.searches.items() if label in labels]
        for parts, names in ((self.trials, labels), (self.cells, searches)):
            groups = list(filter(parts.selection.accepts, parts.all_groups()))
            inputs.reject({name: [group.session for group in groups if group.key[1] == name] for name in names})
        self.manifest.summary = None
        self.manifest.checks = {label: check for label, check in self.manifest.checks.items() if label not in labels}
        self.renew()
        self.tidy()

    def set_aside(self, file: Path) -> None:
        target = self.folder / DAMAGED / file.name
        if target.exists():
            target = new_part_name(target.parent)
        target.parent.mkdir(exist_ok=True)
        move(file, target)
        for parts in self.tables:
            parts.forget([file])
        self.notify(f"{file} is damaged. It goes to {target.parent}, and the run will compute its rows again.")

    def flush(self) -> None:
        for parts in self.tables:
            parts.flush()

    def tidy(self) -> None:
        """Leave in `trials/` each current trial once, and nothing else."""
        for parts in self.tables:
            while parts.damaged:
                self.set_aside(parts.damaged.pop())
            self._despite_damage(arrange, parts)
        for folder in (self.folder, *(parts.folder for parts in self.tables), self.folder / FIGURES):
            for leftover in unfinished_files(folder):
                delete(leftover)

    def _select(self, inputs: Inputs) -> None:
        self.trials.select(inputs.trials())
        self.cells.select(inputs.cells())
        self.designs.select(dataclasses.replace(self.trials.selection, required=()))

    def _write(self, inputs: Inputs, gathered: Campaign) -> None:
        manifest = self.manifest
        sampler = inputs.sampler
        manifest.fingerprints = {label: list(each) for label, each in self.trials.selection.fingerprints.items()}
        manifest.searches = {name: list(each) for name, each in self.cells.selection.fingerprints.items()}
        manifest.summary = manifest.summary if manifest.rejected == inputs.rejected else None
        manifest.rejected = dict(inputs.rejected)
        manifest.required = list(sampler.required)
        manifest.data_digest = sampler.data_digest(sampler.data_draws)
        manifest.data_draws = sampler.data_draws
        write_manifest(self.folder, manifest, gathered)

    def _delete_copies(self, is_doomed: Callable[[str], bool]) -> None:
        for copy in self.folder.glob("inputs/*/*/"):
            if is_doomed(copy.name):
                delete_copy(copy)

    def _despite_damage(self, action: Callable[[Parts], None], parts: Parts) -> None:
        while True:
            try:
                return action(parts)
            except DamagedPart as damage:
                self.set_aside(damage.file)

    def _campaign_text(self) -> bytes:
        file = self.folder / CAMPAIGN_FILE
        return file.read_bytes() if file.is_file() else b""


def _size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def _at_its_largest(inputs: Inputs) -> Inputs:
    """The inputs with all the draws that a target may ask for, so that none is set aside before it has settled."""
    return inputs.with_draws_of(inputs.campaign.at_its_largest())
