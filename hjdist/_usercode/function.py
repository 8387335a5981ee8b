"""A user's function in a campaign: its code, and the files that it has been seen to use."""

import dataclasses
import inspect
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hjdist._campaign.sources import PICKLED, function_label
from hjdist._provenance.fingerprint import WRITTEN, Digests
from hjdist._provenance.libraries import is_library
from hjdist._provenance.snapshot import (
    ABSENT,
    BESIDE,
    FILE,
    FIXED,
    MAX_DATA_BYTES,
    MODULE,
    ROOT,
    WORKING,
    Place,
    Snapshot,
    Use,
    is_kept,
    kept_name,
    kept_snapshot,
)
from hjdist._provenance.watching import Seen, is_among
from hjdist._usercode.code_kinds import Code, InFile, InPickle, Installed, imports_of, pickled_file
from hjdist._usercode.loading import Function, running, seen_on_import
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import is_file, short_digest

_MOST_WRITTEN = 100  # files that are remembered as the code's own; one for each trial would fill the footers
# These read files only through Python, where they are seen.
_TRANSPARENT = {
    *("numpy", "scipy", "cvxpy", "numba", "hjdist", "math", "cmath", "random", "pathlib", "json", "csv", "time"),
    *("functools", "itertools", "collections", "dataclasses", "typing", "warnings", "sys", "__future__"),
}
_UNSEEN_READERS = {"h5py", "tables", "netCDF4", "mat73", "hdf5storage", "polars"}


class UserFunction:
    """On the driver it learns of the files that the code uses. Each task takes along what is known by then."""

    def __init__(self, label: str, code: Code, snapshot: Snapshot) -> None:
        self.label = label
        self.identity = f"{label} in {snapshot.home}"
        self.snapshot = snapshot.with_uses(code.modules)
        self.code = code
        self._written: set[Path] = set()
        self._data: list[Place] = []
        on_import = {use: digest for use, digest in self._import_here().items() if digest != ABSENT}
        modules = {self.snapshot.digests[use] for use in (*code.modules, *on_import) if use.kind == MODULE}
        with self.loaded() as function:
            self._surroundings = sorted(modules), _plain_defaults(function)
        self.digest = self.digest_with(code.digest)
        self._needed = {use for use in on_import if use.kind != MODULE and use in self.snapshot.digests}

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("label", "identity", "snapshot", "code")}

    def digest_with(self, code_digest: str) -> str:
        """Combine a digest of its own code with those of its modules and with its defaults."""
        return short_digest(repr([code_digest, *self._surroundings]))

    def loaded(self) -> AbstractContextManager[Function]:
        return running(self.identity, self.snapshot, self._own_file, self.code.load)

    def check_here(self) -> None:
        with self.loaded():
            pass

    @property
    def digests(self) -> Digests:
        return {str(use): digest for use, digest in sorted(self.snapshot.digests.items())}

    @property
    def copy_name(self) -> str:
        """The name of the folder in which a run keeps its files."""
        return short_digest(repr([self.digest, self.digests]))

    @property
    def needed(self) -> list[str]:
        """The uses that every call has, since they come with the import or with `data_files`."""
        return sorted(str(use) for use in self._needed if self.snapshot.digests[use] != WRITTEN)

    @property
    def imports(self) -> set[str]:
        """The top-level modules that its code names, but for the user's own."""
        own = {part for place in self._helpers() for part in Path(place.path).with_suffix("").parts}
        return {*self.code.imports, *self._helpers_imports()} - own - {Path(self.code.name).stem}

    def learn(self, seen: Seen) -> bool:
        """Take in what a process saw the code use. Returns whether it found each file as the driver has it."""
        self._written |= seen.written
        known = self.snapshot.digests
        written = [use for use, digest in {**known, **seen.uses}.items() if digest == WRITTEN or self._is_written(use)]
        room = max(_MOST_WRITTEN - list(known.values()).count(WRITTEN), 0)
        newly_written = [use for use in written if known.get(use, WRITTEN) != WRITTEN]
        newly_written += [use for use in written if use not in known][:room]
        read = sorted(seen.uses.keys() - set(written))
        self._extend([use for use in read if use not in known], newly_written)
        wrong = [use for use in read if self.snapshot.digests[use] not in (seen.uses[use], WRITTEN)]
        if wrong and seen.snapshot == self.snapshot.name:  # another try would find the same
            raise HjdistError(self._mismatch(wrong[0], seen.uses[wrong[0]]))
        return not wrong

    def changed_files(self, stored: Digests) -> list[Path]:
        """The files of a stored trial that are no longer as it found them."""
        uses = {Use.from_text(text): digest for text, digest in stored.items() if digest != WRITTEN}
        changed = [use for use, digest in uses.items() if self.digest_of(use) not in (digest, WRITTEN)]
        return sorted({self.snapshot.original(use.place) for use in changed})

    def recall(self, stored: Digests) -> None:
        """Depend on all the files that a stored trial used, as they are now."""
        uses = {Use.from_text(text): digest for text, digest in stored.items()}
        known = self.snapshot.digests
        written = [use for use, digest in uses.items() if digest == WRITTEN and known.get(use) != WRITTEN]
        self._extend([use for use in uses if use not in known and use not in written], written)

    def take_along(self, stored: Digests) -> list[Path]:
        """Have the files that a trial looked for travel, but count only once they are used. Returns the new ones."""
        uses = [Use.from_text(text) for text, digest in stored.items() if digest != WRITTEN]
        before = self.snapshot
        contents = before.with_uses(use for use in uses if use.place.start != FIXED).contents
        self.snapshot = dataclasses.replace(before, contents=contents)
        return sorted(before.original(place) for place in contents.keys() - before.contents.keys())

    def reconcile(self, found: Digests) -> list[Path]:
        """Compare the files that a cluster saw the code use with ours. Returns those that it must be sent first.

        For a file at an absolute path that only the cluster has, its word counts.
        """
        uses = {Use.from_text(text): digest for text, digest in found.items() if digest != WRITTEN}
        different = [use for use, digest in uses.items() if self.digest_of(use) not in (digest, WRITTEN)]
        theirs = [use for use in different if use.place.start in (ROOT, FIXED) and self.digest_of(use) == ABSENT]
        digests = {**self.snapshot.digests, **{use: uses[use] for use in theirs}}
        self.snapshot = dataclasses.replace(self.snapshot, digests=digests)
        wrong = {str(use): uses[use] for use in different if use not in theirs}
        lacking = self.take_along(wrong)
        if wrong and not lacking:
            text, digest = min(wrong.items())
            raise HjdistError(self._mismatch(Use.from_text(text), digest))
        return lacking

    def copy_into(self, folder: Path, inside: Path) -> str:
        """Write its files under `folder`/`inside`, and return its entry as seen from `folder`."""
        home = inside / self.copy_name
        if self.snapshot.contents:
            self.snapshot.keep_in(folder / home)
        if isinstance(self.code, Installed):
            return self.label
        return str(home / (self.label if isinstance(self.code, InFile) else self.code.name))

    def data_copies(self, inside: Path) -> list[str]:
        """Where its `data_files` are after `copy_into`."""
        home = inside / self.copy_name
        travels = self.snapshot.contents
        return [str(home / kept_name(each) if each in travels else self.snapshot.original(each)) for each in self._data]

    def take_data(self, files: Iterable[Path]) -> None:
        """These travel, and count as its code unless it is plain that it reads none of them unseen."""
        start = BESIDE if self._own_file else WORKING
        self._data = [self._kept_place(file) or self.snapshot.place_of(start, file) for file in files]
        counted = [Use(FILE, place) for place in self._data if self._may_read_unseen(Path(place.path).name)]
        self._needed |= set(counted)
        self.snapshot = self.snapshot.with_copies(self._data).with_uses(counted)

    def holds(self, file: Path) -> bool:
        """Whether the file lies in the function's folder, or in the copy of that which a run keeps."""
        return bool(self._kept_place(file) or (self._own_file and file.is_relative_to(self.snapshot.home)))

    @property
    def _own_file(self) -> Place | None:
        return Place(BESIDE, self.code.name) if isinstance(self.code, InFile) else None

    def _import_here(self) -> dict[Use, str]:
        while True:
            seen = seen_on_import(self.identity, self.snapshot, self._own_file, self.code.load)
            if self.learn(seen):
                return seen.uses

    def _extend(self, read: Sequence[Use], written: Sequence[Use]) -> None:
        if not read and not written:
            return
        self.snapshot = self.snapshot.with_written(written).with_uses(read)
        # A helper that imports the function's own file can reach any part of it.
        if self._own_file and Path(self.code.name).stem in self._helpers_imports():
            self.snapshot = self.snapshot.with_uses([Use(MODULE, self._own_file)])

    def _helpers(self) -> dict[Place, bytes]:
        places = [use.place for use in self.snapshot.digests if use.kind == MODULE and use.place != self._own_file]
        return {place: self.snapshot.contents.get(place) or b"" for place in places if place in self.snapshot.contents}

    def _helpers_imports(self) -> set[str]:
        return {name.partition(".")[0] for source in self._helpers().values() for name in imports_of(source)}

    def _kept_place(self, file: Path) -> Place | None:
        folder = self.snapshot.kept_in
        return next(
            (place for place in self.snapshot.contents if folder and Path(folder, kept_name(place)) == file), None
        )

    def _is_written(self, use: Use) -> bool:
        if not self._written or use.kind == MODULE:
            return False
        return is_among(self.snapshot.original(use.place), use.kind, self._written)

    def digest_of(self, use: Use) -> str:
        return self.snapshot.digests.get(use) or self.snapshot.digest_now(use)

    def _may_read_unseen(self, name: str) -> bool:
        if not isinstance(self.code, InFile) or not self.imports <= _TRANSPARENT:
            return True
        return any(name in word for word in self.code.words) or name.encode() in b"".join(self._helpers().values())

    def _mismatch(self, use: Use, found: str) -> str:
        file = self.snapshot.original(use.place)
        if found == ABSENT:
            return (
                f"{self.label} reads {file}, which a worker's machine lacks. A file travels only if it is opened from "
                f"Path(__file__).parent or by a relative path, and all together have under {MAX_DATA_BYTES // 2**20} "
                "MiB. Otherwise put it at that path on every node."
            )
        return (
            f"{self.label} reads {file}, which has changed since the run began, or differs between machines. "
            "Make it the same everywhere, and run the campaign again."
        )


def stored_function(entry: str) -> UserFunction:
    """The function that an entry names, in either kind of file. It is imported here, once."""
    path, _, function = (entry, "", "") if entry.endswith(PICKLED) else entry.rpartition(":")
    file = Path(path)
    place = Place(BESIDE, file.name)
    snapshot = kept_snapshot(file.parent) if is_kept(file.parent) else new_snapshot(file.parent)
    snapshot = snapshot.with_copies([place])
    if function:
        return UserFunction(function_label(entry), InFile.read(snapshot, file.name, function), snapshot)
    try:
        code = InPickle.read(file.name, snapshot.contents.get(place) or b"")
    except (ValueError, TypeError, KeyError) as error:
        raise HjdistError(f"cannot read {entry}: {error}. Give hjdist.run the function again.") from None
    return UserFunction(function_label(entry), code, snapshot)


def session_function(function: Function, former_digests: Sequence[str] = ()) -> UserFunction:
    """A function object, under its own name. `former_digests` are those that earlier releases gave its code."""
    name, content = pickled_file(function, former_digests)
    snapshot = dataclasses.replace(new_snapshot(Path.cwd()), contents={Place(BESIDE, name): content})
    return UserFunction(function_label(name), InPickle.read(name, content), snapshot)


def installed_function(group: str, name: str) -> UserFunction:
    return UserFunction(name, Installed.read(group, name), new_snapshot(Path.cwd()))


def share_data(files: Sequence[str], functions: Sequence[UserFunction]) -> None:
    """Give each of `data_files` to the functions in whose folder it lies, or else to all."""
    paths = [Path(file) for file in files]
    for path in paths:
        if not is_file(path):
            raise HjdistError(f"cannot read the data file {path}: there is no such file. Check 'data_files'.")
    if paths and not functions:
        warn("'data_files' does nothing here: the campaign has no function of yours that could read them.")
    elsewhere = [path for path in paths if not any(function.holds(path) for function in functions)]
    for function in functions:
        function.take_data([path for path in paths if function.holds(path) or path in elsewhere])
        if not paths and (unseen := sorted(function.imports & _UNSEEN_READERS)):
            warn(
                f"{function.label} uses {unseen[0]}, whose files hjdist cannot see. If it reads any, name them in "
                "'data_files', or a change to them will go unnoticed."
            )


def data_copies(functions: Iterable[UserFunction], inside: Path) -> tuple[str, ...]:
    return tuple(dict.fromkeys(copy for function in functions for copy in function.data_copies(inside)))


def _plain_defaults(function: Function) -> list[tuple[str, str]]:
    """The code may compute them from something unseen, such as a variable of the environment. Paths are left out."""
    try:
        defaults = [(name, each.default) for name, each in inspect.signature(function).parameters.items()]
    except (TypeError, ValueError):
        return []
    plain = [(name, value) for name, value in defaults if isinstance(value, int | float | str)]
    return [(name, str(value)) for name, value in plain if os.sep not in str(value)]


def new_snapshot(home: Path) -> Snapshot:
    search_path = tuple(str(entry) for entry in sys.path if not is_library(str(entry)))
    return Snapshot(str(home), str(Path.cwd()), search_path)
