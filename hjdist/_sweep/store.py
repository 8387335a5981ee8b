"""A run's folder, open for writing."""

import errno
import fcntl
import os
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from hjdist._atomic import UNFINISHED
from hjdist._campaign.campaign import Campaign
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._errors import HjdistError
from hjdist._model.arrays import Array
from hjdist._schemes.catalogue import SCHEMES
from hjdist._sweep.inputs import Inputs, gather_files
from hjdist._sweep.parts import Parts
from hjdist._sweep.record import Record, differences, is_run, read_record, software_versions, write_record

Notify = Callable[[str], None]
SHARDS = "shards"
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


def refuse_unlike(
    folder: Path, record: Record, stored: Campaign, wanted: Campaign, versions: Mapping[str, str], digest: str | None
) -> None:
    """Stop where the folder's results and the wanted ones would not be the same experiment."""
    found = differences(stored, wanted)
    if record.channels_digest != digest:
        found.append(f"the channels were {stored.channels or 'drawn'}, and now differ")
    found += [
        f"'{label}' had algorithm version {record.scheme_versions[label]}, and now has {version}"
        for label, version in versions.items()
        if label in SCHEMES and record.scheme_versions.get(label, version) != version
    ]
    if found:
        raise HjdistError(
            f"{folder} holds results that cannot be mixed with these: {'; '.join(found)}. "
            "Choose a new folder with --out, or undo the change."
        )


class Store:
    """Use it inside `locked`."""

    def __init__(self, folder: Path, notify: Notify) -> None:
        self.folder, self._notify = folder, notify
        self.record = Record()
        self.campaign: Campaign | None = None
        if is_run(folder):
            self.record, self.campaign = read_record(folder)
        self.trials, self.cells = Parts(folder / "trials"), Parts(folder / "cells")

    def admit(self, inputs: Inputs, shard: tuple[int, int] | None = None) -> None:
        """Make the folder ready for this campaign's trials, or refuse without having changed anything."""
        versions = {entry.label: entry.version for entry in inputs.entries}
        if self.campaign is not None:
            refuse_unlike(self.folder, self.record, self.campaign, inputs.campaign, versions, inputs.channels_digest)
        else:
            self._refuse_foreign_files(inputs.campaign)
        self._tidy()
        for label, version in versions.items():
            if self.record.scheme_versions.get(label, version) != version:
                self._notify(f"{label} has changed, so its trials are computed anew. The old ones go to superseded/.")
                self.trials.remove(
                    lambda key, _, label=label: key[1] == label,  # type: ignore[misc]
                    lambda table: np.ones(len(table), bool),
                    self.folder / "superseded" / "trials",
                )
        self.record.scheme_versions |= versions
        self.record.channels_digest = inputs.channels_digest
        self.record.shard = list(shard) if shard else None
        self.record.versions = self.record.versions or software_versions()
        self.campaign = gather_files(inputs, self.folder)
        write_record(self.folder, self.record, self.campaign)

    def forget_failures(self) -> None:
        for parts in (self.trials, self.cells):
            parts.remove(
                lambda _, group: group.failed > 0, _failed_rows, self.folder / "superseded" / parts.folder.name
            )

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

    def _tidy(self) -> None:
        for parts in (self.trials, self.cells):
            while parts.damaged:
                self.set_aside(parts.damaged.pop())
        for folder in (self.folder, self.trials.folder, self.cells.folder, self.folder / "figures"):
            for leftover in folder.glob(f".*{UNFINISHED}"):
                leftover.unlink()

    def _refuse_foreign_files(self, campaign: Campaign) -> None:
        own_file = self.folder / CAMPAIGN_FILE
        # A first start that was killed may have left its resolved campaign, which begins with the format version.
        users = own_file.is_file() and not own_file.read_bytes().startswith(b"format_version:")
        if users or self.trials.files() or any((self.folder / name).exists() for name in ("report.html", "figures")):
            raise HjdistError(
                f"{self.folder} is not a run's folder, and holds files that '{campaign.name}' would overwrite. "
                "Choose a new or empty folder with --out."
            )


def _failed_rows(table: pa.Table) -> Array:
    return np.array(table["gamma_b"].is_null().to_pylist(), bool)
