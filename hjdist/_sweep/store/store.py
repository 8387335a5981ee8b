"""A run's folder, open for writing."""

import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from hjdist._base.errors import HjdistError, warn
from hjdist._base.experiment import FindExperiment
from hjdist._base.files import UNFINISHED
from hjdist._base.source import Demand
from hjdist._base.watching import Seen
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.dump import dump_campaign
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.store.arranging import arrange, set_failures_aside
from hjdist._sweep.store.changes import changes_since, packages_of, unrecorded_files, warn_of_other_packages
from hjdist._sweep.store.earlier_formats import demands_of, write_stamps
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.part_format import SUPERSEDED, DamagedPart, part_files
from hjdist._sweep.store.parts import Parts
from hjdist._sweep.store.record import (
    SHARDS,
    Record,
    as_json,
    deciding_settings,
    is_run,
    read_record,
    recorded_campaign,
    write_record,
)
from hjdist._sweep.store.selection import CellSelection, Selection
from hjdist._sweep.store.shards import Shard, stored_parts
from hjdist._version import software_versions

Notify = Callable[[str], None]


class Store:
    """Use it inside `locked`, and begin with `admit` or `reopen`."""

    def __init__(self, folder: Path, notify: Notify) -> None:
        self.folder = folder
        self.notify = notify
        self.record = read_record(folder) if is_run(folder) else Record()
        self.trials = Parts(folder / "trials")
        self.cells = Parts(folder / "cells")
        self._is_read = False
        self._admitted: Inputs | None = None

    def read_footers(self, find: FindExperiment) -> None:
        """A run of an earlier format is brought up to date first."""
        if self._is_read:
            return
        self.trials = stored_parts(self.folder, [self.folder], find)
        self.cells = stored_parts(self.folder, [self.folder], find, "cells")
        self._is_read = True
        if self.record.format_version >= 3:
            return
        for parts in (self.trials, self.cells):
            self._despite_damage(write_stamps, parts)
        cells = [group for group in self.cells.all_groups() if group.origin.stamp]
        self.record.searches = as_json({group.key[1]: Demand(group.origin.sources[0]) for group in cells})
        self.record.demands = as_json(demands_of(self.record))
        self.record.scheme_versions = {}
        campaign = recorded_campaign(self.folder, self.record, find)
        self.record.deciding = self.record.deciding or deciding_settings(campaign)
        write_record(self.folder, self.record)

    def recall(self, inputs: Inputs) -> None:
        """Find the stored rows that count for these inputs. The run's campaign and results stay as they are."""
        self.read_footers(inputs.campaign.find)
        inputs.recall_trials(self.trials.all_groups())
        inputs.recall_cells(self.cells.all_groups())
        self._select(_at_its_largest(inputs))

    def check_is_ours(self, campaign: Campaign) -> None:
        if is_run(self.folder):
            return
        # A first start that was killed may have left its resolved campaign, which begins with the format version.
        text = self._campaign_text()
        is_users = bool(text) and not text.startswith(b"format_version:")
        # Where there are shards, a report is one of their trials so far.
        has_report = any((self.folder / name).exists() for name in ("report.html", "figures"))
        if is_users or part_files(self.trials.folder) or (has_report and not (self.folder / SHARDS).is_dir()):
            raise HjdistError(
                f"{self.folder} is not a run's folder, and holds files that '{campaign.name}' would overwrite. "
                "Choose a new or empty folder with --out."
            )

    def admit(self, inputs: Inputs, shard: Shard | None = None) -> None:
        """Make this the folder's campaign, with its trials in `trials/` and all others in `superseded/`."""
        self.check_is_ours(inputs.campaign)
        self.recall(inputs)
        record = self.record
        for line in changes_since(self.folder, record, inputs, self.trials) if is_run(self.folder) else ():
            self.notify(line)
        packages = packages_of(inputs)
        if any(map(self.trials.selection.accepts, self.trials.all_groups())):
            warn_of_other_packages(record.packages, packages)
            packages |= record.packages
        record.packages = packages
        record.shard = list(shard) if shard else None
        record.started = time.time()
        record.versions = record.versions or software_versions()
        campaign = inputs.gathered(self.folder)
        has_other_demands = as_json(self.trials.selection.demands) != record.demands
        if has_other_demands or dump_campaign(campaign).encode() != self._campaign_text():
            record.summary = record.summary_draws = None
            record.point_draws = {}
        self._admitted = inputs
        self._write(inputs, campaign)
        self._warn_of_unrecorded_files()
        self.tidy()

    def reopen(self, campaign: Campaign) -> None:
        """Select the rows of the stored campaign, by the record alone."""
        self.read_footers(campaign.find)
        searches = {name: Demand.from_json(stored) for name, stored in self.record.searches.items()}
        self.trials.select(Selection(campaign, demands_of(self.record), self.record.required))
        self.cells.select(CellSelection(campaign, searches))

    def learn(self, reports: Sequence[Seen]) -> bool:
        """Record the files that a task used. Returns whether its rows are good, and otherwise it must be run again."""
        inputs = self._admitted
        assert inputs is not None
        if not any(seen.has_news or seen.written for seen in reports):
            return True
        before = {function.copy_name for function in inputs.functions}
        is_good = inputs.learn(reports)
        if outgrown := before - {function.copy_name for function in inputs.functions}:
            self._select(_at_its_largest(inputs))
            self.record.packages = packages_of(inputs) | self.record.packages
            self._write(inputs, inputs.gathered(self.folder))
            self._delete_copies(lambda name: name in outgrown)  # the new ones hold all that they did
            if self._warn_of_unrecorded_files():
                self._despite_damage(arrange, self.trials)
        return is_good

    def clean(self, campaign: Campaign) -> tuple[int, int]:
        """Delete what does not count for the stored campaign. Returns the number of trials, and of bytes."""
        self.reopen(self.record.with_its_draws(campaign) if self.record.summary else campaign.at_its_largest())
        self.tidy()
        trials = sum(group.rows for group in self.trials.all_groups(self.trials.superseded))
        size = _size_of(self.folder)
        shutil.rmtree(self.folder / SUPERSEDED, ignore_errors=True)
        named = self._campaign_text().decode()
        self._delete_copies(lambda name: name not in named)
        return trials, size - _size_of(self.folder)

    def forget_failures(self) -> None:
        for parts in (self.trials, self.cells):
            self._despite_damage(set_failures_aside, parts)

    def set_aside(self, file: Path) -> None:
        target = self.folder / "damaged" / file.name
        target.parent.mkdir(exist_ok=True)
        file.replace(target)
        self.trials.forget([file])
        self.cells.forget([file])
        self.notify(f"{file} is damaged. It goes to {target.parent}, and the run will compute its rows again.")

    def flush(self) -> None:
        self.cells.flush()
        self.trials.flush()

    def tidy(self) -> None:
        """Leave in `trials/` each current trial once, and nothing else."""
        for parts in (self.trials, self.cells):
            while parts.damaged:
                self.set_aside(parts.damaged.pop())
            self._despite_damage(arrange, parts)
        for folder in (self.folder, self.trials.folder, self.cells.folder, self.folder / "figures"):
            for leftover in folder.glob(f".*{UNFINISHED}"):
                leftover.unlink()

    def _select(self, inputs: Inputs) -> None:
        self.trials.select(inputs.trials())
        self.cells.select(inputs.cells())

    def _write(self, inputs: Inputs, gathered: Campaign) -> None:
        record = self.record
        sampler = inputs.sampler
        record.demands = as_json(self.trials.selection.demands)
        record.searches = as_json(self.cells.selection.demands)
        record.required = list(sampler.required)
        record.data_digest = sampler.data_digest(sampler.data_draws)
        record.data_draws = sampler.data_draws
        write_record(self.folder, record, gathered)

    def _delete_copies(self, is_doomed: Callable[[str], bool]) -> None:
        for copy in self.folder.glob("inputs/*/*/"):
            if copy.is_dir() and is_doomed(copy.name):
                shutil.rmtree(copy)

    def _warn_of_unrecorded_files(self) -> bool:
        if names := unrecorded_files(self.trials):
            warn(
                f"an earlier release kept no record of {', '.join(names[:3])}, which your code uses. The trials "
                "that it stored are assumed to have read the same contents. `hjdist verify` checks that."
            )
        return bool(names)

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
    """Until a campaign has settled on its draws, all that it may ask for stay where they are."""
    return inputs.with_draws_of(inputs.campaign.at_its_largest())
