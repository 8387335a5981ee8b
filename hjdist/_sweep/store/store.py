"""A run's folder, open for writing."""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hjdist._base.atomic import UNFINISHED
from hjdist._base.errors import HjdistError
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.store.inputs import Inputs, gather_files
from hjdist._sweep.store.parts import Parts, part_files
from hjdist._sweep.store.record import (
    Record,
    differences,
    is_run,
    read_record,
    software_versions,
    stored_trials,
    write_record,
)

Notify = Callable[[str], None]
_LOCK_FILE = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The kernel holds the lock, so it ends with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / _LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise HjdistError(f"cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                raise HjdistError(
                    f"the file system of {folder} has no locks ({error.strerror}), so two writers could collide. "
                    "Choose a folder on another file system."
                ) from error
            holder = os.read(descriptor, 200).decode(errors="replace").strip() or "another process"
            raise HjdistError(f"{holder} is writing to {folder}. Wait for it, or choose another --out.") from None
        with suppress(OSError):  # the name is only a courtesy, and the disk may be full
            os.pwrite(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(200).encode(), 0)
        yield
    finally:
        os.close(descriptor)


def refuse_unlike(folder: Path, inputs: Inputs) -> None:
    """Stop where the results in this run's or shard's folder and the wanted ones would not be the same experiment."""
    record, stored = read_record(folder)
    found = differences(stored, inputs.campaign)
    if record.channels_digest != inputs.channels_digest(record.channels_draws):
        found.append(f"the channels were {stored.channels or 'drawn'}, and now differ")
    found += [
        f"'{label}' had algorithm version {record.scheme_versions[label]}, and now has {version}"
        for label, version in inputs.versions.items()
        if label in SCHEMES and record.scheme_versions.get(label, version) != version
    ]
    if found:
        raise HjdistError(
            f"{folder} holds results that cannot be mixed with these: {'; '.join(found)}. "
            "Keep them in separate folders, or undo the change."
        )


class Store:
    """Use it inside `locked`."""

    def __init__(self, folder: Path, notify: Notify) -> None:
        self.folder, self._notify = folder, notify
        self.record = Record()
        self.campaign: Campaign | None = None
        if is_run(folder):
            self.record, self.campaign = read_record(folder)
        self.read_footers()

    def read_footers(self) -> None:
        self.trials, self.cells = stored_trials(self.folder, self.record), Parts(self.folder / "cells")

    def admit(self, inputs: Inputs, shard: tuple[int, int] | None = None) -> None:
        """Make the folder ready for this campaign's trials, or refuse without having changed anything."""
        if self.campaign is not None:
            refuse_unlike(self.folder, inputs)
        else:
            self._refuse_foreign_files(inputs.campaign)
        record, versions = self.record, self.record.scheme_versions | inputs.versions
        for label, before in record.scheme_versions.items():
            if versions[label] != before:
                self._notify(f"{label} {_change(before, versions[label])}, so its old trials go to superseded/.")
        campaign = gather_files(inputs, self.folder)
        if (campaign, versions) != (self.campaign, record.scheme_versions):
            record.summary = None
        changed, record.scheme_versions, self.campaign = versions != record.scheme_versions, versions, campaign
        record.channels_digest, record.channels_draws = inputs.channels_digest(), len(inputs.channels or ())
        record.shard, record.started = list(shard) if shard else None, time.time()
        record.versions = record.versions or software_versions()
        write_record(self.folder, record, campaign)
        if changed:
            self.read_footers()
        self.tidy()

    def forget_failures(self) -> None:
        for parts in (self.trials, self.cells):
            parts.remove_failed(self.folder / "superseded" / parts.folder.name)

    def set_aside(self, file: Path) -> None:
        target = self.folder / "damaged" / file.name
        target.parent.mkdir(exist_ok=True)
        file.replace(target)
        self.trials.forget(file)
        self.cells.forget(file)
        self._notify(f"{file} is damaged. It goes to {target.parent}, and the run will compute its rows again.")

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

    def _refuse_foreign_files(self, campaign: Campaign) -> None:
        own_file = self.folder / CAMPAIGN_FILE
        # A first start that was killed may have left its resolved campaign, which begins with the format version.
        users = own_file.is_file() and not own_file.read_bytes().startswith(b"format_version:")
        if (
            users
            or part_files(self.trials.folder)
            or any((self.folder / name).exists() for name in ("report.html", "figures"))
        ):
            raise HjdistError(
                f"{self.folder} is not a run's folder, and holds files that '{campaign.name}' would overwrite. "
                "Choose a new or empty folder with --out."
            )


def _change(before: str, after: str) -> str:
    """What differs between two versions of a user's scheme, each of which ends in how it is judged."""
    (old_code, _), (new_code, csi) = before.rsplit(" ", 1), after.rsplit(" ", 1)
    return "has changed" if old_code != new_code else f"is now judged with {csi} CSI (the setting own_csi decides)"
