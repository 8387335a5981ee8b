"""A run's folder, open for writing."""

import time
from collections.abc import Callable
from pathlib import Path

from hjdist._base.atomic import UNFINISHED
from hjdist._base.errors import HjdistError
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.dump import dump_campaign
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.parts import Parts, part_files
from hjdist._sweep.store.record import (
    SHARDS,
    Record,
    deciding_settings,
    differences,
    is_run,
    model_name,
    read_record,
    software_versions,
    stored_deciding,
    stored_trials,
    write_record,
)

Notify = Callable[[str], None]
Shard = tuple[int, int]  # I of N, counted from 0


def is_alike(folder: Path, inputs: Inputs) -> bool:
    """Whether this run's or shard's folder holds the same experiment. If not, it is refused if it holds any result."""
    record, campaign = read_record(folder), inputs.campaign
    if record.model != model_name(campaign):
        found = [f"the model was {record.model or 'built in'}, and is now {campaign.experiment.name}"]
    else:
        found = differences(stored_deciding(folder, record, campaign.experiment), deciding_settings(campaign))
        if record.data_digest != inputs.sampler.data_digest(record.data_draws):
            found.append(f"the channels were {'your own' if record.data_digest else 'drawn'}, and now differ")
    if found and _holds_results(folder):
        raise HjdistError(
            f"{folder} holds results that cannot be mixed with these: {'; '.join(found)}. "
            "Choose another folder with --out, or undo the change."
        )
    return not found


def _holds_results(folder: Path) -> bool:
    trials = Parts(folder / "trials")
    return bool(trials.damaged) or any(group.succeeded for group in trials.all_groups())


class Store:
    """Use it inside `locked`."""

    def __init__(self, folder: Path, notify: Notify) -> None:
        self.folder, self.notify = folder, notify
        self.record = read_record(folder) if is_run(folder) else Record()
        self.read_footers()

    def read_footers(self) -> None:
        self.trials, self.cells = stored_trials(self.folder, self.record), Parts(self.folder / "cells")

    def campaign_text(self) -> bytes:
        file = self.folder / CAMPAIGN_FILE
        return file.read_bytes() if file.is_file() else b""

    def admit(self, inputs: Inputs, shard: Shard | None = None) -> None:
        """Make the folder ready for this campaign's trials, or refuse without having changed anything."""
        if not is_run(self.folder):
            self._refuse_foreign_files(inputs.campaign)
        elif not is_alike(self.folder, inputs):
            self._start_over()
        record, sampler = self.record, inputs.sampler
        versions = record.scheme_versions | dict(inputs.versions)
        for label, before in record.scheme_versions.items():
            if versions[label] != before:
                self.notify(f"{label} {sampler.change(label, before)}, so its old trials go to superseded/.")
        campaign, has_new_versions = inputs.gathered(self.folder), versions != record.scheme_versions
        if has_new_versions or dump_campaign(campaign).encode() != self.campaign_text():
            record.summary = record.summary_draws = None
        counts_other_rows = has_new_versions or record.required != list(sampler.required)
        record.scheme_versions, record.required = versions, list(sampler.required)
        record.data_digest, record.data_draws = sampler.data_digest(sampler.data_draws), sampler.data_draws
        record.shard, record.started = list(shard) if shard else None, time.time()
        record.versions = record.versions or software_versions()
        write_record(self.folder, record, campaign)
        if counts_other_rows:
            self.read_footers()
        self.tidy()

    def forget_failures(self) -> None:
        for parts in (self.trials, self.cells):
            parts.remove_failed(self.folder / "superseded" / parts.folder.name)

    def set_aside(self, file: Path) -> None:
        target = self.folder / "damaged" / file.name
        target.parent.mkdir(exist_ok=True)
        file.replace(target)
        self.trials.forget({file})
        self.cells.forget({file})
        self.notify(f"{file} is damaged. It goes to {target.parent}, and the run will compute its rows again.")

    def flush(self) -> None:
        self.cells.flush()
        self.trials.flush()

    def tidy(self) -> None:
        """Leave in `trials/` each trial once, and nothing else."""
        for parts in (self.trials, self.cells):
            while parts.damaged:
                self.set_aside(parts.damaged.pop())
        self.trials.remove_replaced(self.folder / "superseded" / "trials")
        for folder in (self.folder, self.trials.folder, self.cells.folder, self.folder / "figures"):
            for leftover in folder.glob(f".*{UNFINISHED}"):
                leftover.unlink()

    def _start_over(self) -> None:
        """Only failures and cells are here, and they are of other settings."""
        self.record.summary, self.record.scheme_versions = None, {}
        write_record(self.folder, self.record)
        for parts in (self.trials, self.cells):
            parts.remove_all(self.folder / "superseded" / parts.folder.name)

    def _refuse_foreign_files(self, campaign: Campaign) -> None:
        # A first start that was killed may have left its resolved campaign, which begins with the format version.
        text = self.campaign_text()
        is_users = bool(text) and not text.startswith(b"format_version:")
        # Where there are shards, a report is one of their trials so far.
        has_report = any((self.folder / name).exists() for name in ("report.html", "figures"))
        if is_users or part_files(self.trials.folder) or (has_report and not (self.folder / SHARDS).is_dir()):
            raise HjdistError(
                f"{self.folder} is not a run's folder, and holds files that '{campaign.name}' would overwrite. "
                "Choose a new or empty folder with --out."
            )
