"""A user's function in a campaign: its code, and the files that it has been seen to use."""

import dataclasses
import inspect
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hjdist._campaign.sources import PICKLED, function_label
from hjdist._provenance.code_digest import imports_of
from hjdist._provenance.fingerprint import WRITTEN, Digests
from hjdist._provenance.libraries import is_library
from hjdist._provenance.snapshot import (
    ABSENT,
    FILE,
    MAX_DATA_BYTES,
    MODULE,
    Copy,
    Snapshot,
    Use,
    is_kept,
    is_visible_in,
    kept_snapshot,
)
from hjdist._provenance.watching import Seen
from hjdist._usercode.code_kinds import DRAW, Code, InFile, InPickle, Installed, Model, pickled_file
from hjdist._usercode.loading import Function, Source, current_command, running, seen_on_import
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import is_file, short_digest

_MOST_WRITTEN = 100  # files that are remembered as the code's own; one for each trial would fill the footers


class UserFunction:
    """On the driver it learns of the files that the code uses. Each task takes along what is known by then."""

    def __init__(self, label: str, code: Code, snapshot: Snapshot) -> None:
        self.label = label
        self.identity = f"{label} in {snapshot.home}"
        self.snapshot = snapshot.with_uses(code.modules).with_copies(
            snapshot.original(use.place) for use in code.others
        )
        self.code = code
        self._written: set[Path] = set()
        self._command = ""
        on_import = [use for use, digest in self._import_here().items() if use.kind == MODULE and digest != ABSENT]
        self.modules = {*code.modules, *on_import}  # those that every call depends on
        with self.loaded() as loaded:
            functions = loaded[:2] if isinstance(loaded, Model) else [loaded]
            self.defaults = [default for function in functions for default in _plain_defaults(function)]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: vars(self)[name] for name in ("label", "identity", "snapshot", "code")}
        return state | {"_command": self._command or current_command()}

    def loaded(self) -> AbstractContextManager[Any]:
        return running(self._source)

    def check_here(self) -> None:
        with self.loaded():
            pass

    @property
    def digest(self) -> str:
        """A digest of its own code, its modules, its defaults, and the names of its `data_files`."""
        modules = sorted({self.snapshot.digests[use] for use in self.modules})
        return short_digest(repr([self.code.digest, modules, self.defaults, sorted(map(tuple, self.snapshot.named))]))

    @property
    def digests(self) -> Digests:
        return {str(use): digest for use, digest in sorted(self.snapshot.digests.items())}

    @property
    def copy_name(self) -> str:
        """The name of the folder in which a run keeps its files."""
        return short_digest(repr([self.digest, self.digests]))

    @property
    def imports(self) -> set[str]:
        """The top-level modules that its code names, but for the user's own."""
        own = {part for file in self._helpers() for part in self.snapshot.place_of(file).path.split("/")}
        own = {name.removesuffix(".py") for name in (*own, self.code.name)}
        return {*self.code.imports, *self._helpers_imports()} - own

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
        for use in wrong if seen.snapshot == self.snapshot.name else ():
            can_use_the_copy = seen.in_place and self.snapshot.original(use.place) in self.snapshot.copies
            if not can_use_the_copy:  # another try would find the same
                raise HjdistError(self._mismatch(use, seen.uses[use]))
        return not wrong

    def changed_files(self, stored: Digests) -> list[Path]:
        """The files of a stored trial that are no longer as it found them."""
        uses = _read_in(stored)
        changed = [use for use, digest in uses.items() if self.snapshot.digest_of(use) not in (digest, WRITTEN)]
        return sorted({self.snapshot.original(use.place) for use in changed})

    def recall(self, stored: Digests) -> None:
        """Depend on all the files that a stored trial used, as they are now."""
        known = self.snapshot.digests
        written = [Use.from_text(text) for text, digest in stored.items() if digest == WRITTEN]
        read = [use for use in _read_in(stored) if use not in known]
        self._extend(read, [use for use in written if known.get(use) != WRITTEN])

    def take_along(self, stored: Digests) -> list[Path]:
        """Have the files that a trial looked for travel, but count only once they are used. Returns the new ones."""
        before = self.snapshot
        self.snapshot = before.with_copies(
            before.original(use.place) for use in _read_in(stored) if before.may_travel(use)
        )
        return sorted(self.snapshot.copies.keys() - before.copies.keys())

    def reconcile(self, found: Digests) -> list[Path]:
        """Compare the files that a cluster saw the code use with ours. Returns those that it must be sent first.

        For a file that only the cluster has, its word counts.
        """
        uses = _read_in(found)
        different = [use for use, digest in uses.items() if self.snapshot.digest_of(use) not in (digest, WRITTEN)]
        theirs = {use: uses[use] for use in different if self.snapshot.digest_of(use) == ABSENT}
        self.snapshot = dataclasses.replace(self.snapshot, digests={**self.snapshot.digests, **theirs})
        wrong = [use for use in different if use not in theirs]
        lacking = self.take_along({str(use): uses[use] for use in wrong})
        if wrong and not lacking:
            raise HjdistError(self._mismatch(wrong[0], uses[wrong[0]]))
        return lacking

    def copy_into(self, folder: Path, inside: Path) -> str:
        """Write its files under `folder`/`inside`, and return its entry as seen from `folder`."""
        home = inside / self.copy_name
        if self.snapshot.copies:
            self.snapshot.keep_in(folder / home)
        if isinstance(self.code, Installed):
            return self.label
        return f"{home.as_posix()}/{self.label if isinstance(self.code, InFile) else self.code.name}"

    def data_copies(self, home: Path) -> list[str]:
        """Where its `data_files` are, once its files have been written to `home`."""
        snapshot = self.snapshot
        files = map(snapshot.original, snapshot.named)
        return [(home / snapshot.kept_name(file) if file in snapshot.copies else file).as_posix() for file in files]

    def take_data(self, files: Iterable[Path]) -> None:
        """Have these travel, and count as its code."""
        snapshot = self.snapshot
        originals = [snapshot.kept.get(file, file) for file in files]
        places = tuple(snapshot.place_of(file, is_relative=not self._source.file) for file in originals)
        named = dataclasses.replace(snapshot, named=places).with_copies(originals)
        self.snapshot = named.with_uses(Use(FILE, place) for place in places)

    def holds(self, file: Path) -> bool:
        """Whether the file lies in the function's folder, or in the copy of that which a run keeps."""
        return file in self.snapshot.kept or bool(self._source.file and file.is_relative_to(self.snapshot.home))

    @property
    def _source(self) -> Source:
        file = self.snapshot.home / self.code.name if isinstance(self.code, InFile) else None
        others = [self.snapshot.original(use.place) for use in self.code.others]
        return Source(self.identity, self.snapshot, file, others, self.code.load, self._command)

    def _import_here(self) -> dict[Use, str]:
        while not self.learn(seen := seen_on_import(self._source)):
            pass
        return seen.uses

    def _extend(self, read: Sequence[Use], written: Sequence[Use]) -> None:
        if not read and not written:
            return
        self.snapshot = self.snapshot.with_written(written).with_uses(read)
        # A helper that imports the function's own file can reach any part of it.
        if (file := self._source.file) and file.stem in self._helpers_imports():
            self.snapshot = self.snapshot.with_uses([Use(MODULE, self.snapshot.place_of(file))])

    def _helpers(self) -> list[Path]:
        files = [self.snapshot.original(use.place) for use in self.snapshot.digests if use.kind == MODULE]
        return [file for file in files if file in self.snapshot.copies and file != self._source.file]

    def _helpers_imports(self) -> set[str]:
        sources = [self.snapshot.copies[file].content for file in self._helpers()]
        return {name.partition(".")[0] for source in sources for name in imports_of(source)}

    def _is_written(self, use: Use) -> bool:
        return bool(self._written) and use.kind == FILE and self.snapshot.original(use.place) in self._written

    def _mismatch(self, use: Use, found: str) -> str:
        file = self.snapshot.original(use.place)
        if found == ABSENT:
            return (
                f"{self.label} reads {file}, which a worker's machine lacks. Name it in 'data_files' and open it from "
                f"Path(__file__).parent, or put it at that path on every node. Up to {MAX_DATA_BYTES // 2**20} MiB "
                "can travel."
            )
        return (
            f"{self.label} reads {file}, which has changed since the run began, or differs between machines. "
            "Make it the same everywhere, and run the campaign file again."
        )


def stored_function(entry: str) -> UserFunction:
    """The function that an entry names, in either kind of file. It is imported here, once."""
    path, _, function = (entry, "", "") if entry.endswith(PICKLED) else entry.rpartition(":")
    snapshot = _snapshot_of(Path(path))
    return UserFunction(function_label(entry), _read_code(snapshot, Path(path), function), snapshot)


def model_function(entry: str, scheme: str = DRAW) -> UserFunction:
    """What runs one scheme of a model: its one function, or else its `draw` with the scheme's own function."""
    if not entry.endswith((".py", PICKLED)):
        return stored_function(entry)
    file = Path(entry)
    snapshot = _snapshot_of(file)
    code = _read_code(snapshot, file, scheme, is_model=True)
    if not code.function:
        return UserFunction(function_label(entry), code, snapshot)
    # A run keeps one copy for all schemes. Each finds out anew which of those files it uses.
    digests = {
        use: each for use, each in snapshot.digests.items() if snapshot.original(use.place) not in snapshot.copies
    }
    label = function_label(entry) + f":{scheme}" * (scheme != DRAW)
    return UserFunction(label, code, dataclasses.replace(snapshot, digests=digests))


def copy_together(functions: Sequence[UserFunction], folder: Path, inside: Path) -> tuple[str, tuple[str, ...]]:
    """Write one copy for all the schemes of a model. Returns the model's entry, and its `data_files`."""
    first = functions[0]
    if not isinstance(first.code, InFile | InPickle) or not first.code.is_model:
        return first.copy_into(folder, inside), data_copies([first], inside)
    home = inside / short_digest(repr(sorted(function.copy_name for function in functions)))
    copies = dict(item for function in functions for item in function.snapshot.copies.items())
    digests = dict(item for function in functions for item in function.snapshot.digests.items())
    dataclasses.replace(first.snapshot, copies=copies, digests=digests).keep_in(folder / home)
    return (home / first.code.name).as_posix(), tuple(first.data_copies(home))


def session_function(function: Function | Mapping[str, Function], former_digests: Sequence[str] = ()) -> UserFunction:
    """A function object, under its own name. `former_digests` are those that earlier releases gave its code."""
    name, content = pickled_file(function, former_digests)
    copies = {Path.cwd() / name: Copy(short_digest(content), content)}
    snapshot = dataclasses.replace(new_snapshot(Path.cwd()), copies=copies)
    return UserFunction(function_label(name), InPickle.read(name, content), snapshot)


def installed_function(group: str, name: str) -> UserFunction:
    return UserFunction(name, Installed.read(group, name), new_snapshot(Path.cwd()))


def new_snapshot(home: Path) -> Snapshot:
    search_path = tuple(str(entry) for entry in sys.path if not is_library(str(entry)))
    return Snapshot(home, Path.cwd(), search_path)


def share_data(entries: Sequence[str], functions: Sequence[UserFunction]) -> None:
    """Give each of `data_files` to the functions in whose folder it lies, or else to all."""
    files = [file for entry in entries for file in _files_at(Path(entry))]
    if files and not functions:
        warn("'data_files' does nothing here: the campaign has no function of yours that could read them.")
    elsewhere = {file for file in files if not any(function.holds(file) for function in functions)}
    for function in functions:
        function.take_data(dict.fromkeys(file for file in files if function.holds(file) or file in elsewhere))


def data_copies(functions: Iterable[UserFunction], inside: Path) -> tuple[str, ...]:
    return tuple(dict.fromkeys(copy for each in functions for copy in each.data_copies(inside / each.copy_name)))


def _snapshot_of(file: Path) -> Snapshot:
    snapshot = kept_snapshot(file.parent) if is_kept(file.parent) else new_snapshot(file.parent)
    return snapshot.with_copies([snapshot.home / file.name])


def _read_code(snapshot: Snapshot, file: Path, function: str, *, is_model: bool = False) -> InFile | InPickle:
    if not file.name.endswith(PICKLED):
        return InFile.read(snapshot, file.name, function, is_model=is_model)
    try:
        return InPickle.read(file.name, snapshot.content_of(snapshot.home / file.name) or b"", function)
    except (ValueError, TypeError, KeyError) as error:
        raise HjdistError(f"cannot read {file}: {error}. Give hjdist.run the function again.") from None


def _files_at(path: Path) -> list[Path]:
    """A file, or the visible files under a folder. What Python and hjdist put there is left out."""
    if is_file(path):
        return [path]
    if not os.path.isdir(path):  # noqa: PTH112
        raise HjdistError(f"cannot read the data file {path}: there is no such file or folder. Check 'data_files'.")
    entries = [entry for entry in sorted(path.iterdir()) if is_visible_in(entry, path) and entry.exists()]
    entries = [entry for entry in entries if entry.name not in ("runs", "__pycache__") and not _is_run(entry)]
    return [file for entry in entries if entry.is_file() or not entry.is_symlink() for file in _files_at(entry)]


def _is_run(folder: Path) -> bool:
    return is_file(folder / "run.json")


def _read_in(digests: Digests) -> dict[Use, str]:
    uses = {Use.from_text(text): digest for text, digest in digests.items() if digest != WRITTEN}
    return {use: digest for use, digest in uses.items() if use.kind in (MODULE, FILE)}


def _plain_defaults(function: Function) -> list[tuple[str, str]]:
    """Its defaults, which the code may compute from something unseen, such as the environment. Paths are left out."""
    try:
        defaults = [(name, each.default) for name, each in inspect.signature(function).parameters.items()]
    except (TypeError, ValueError):
        return []
    plain = [(name, value) for name, value in defaults if isinstance(value, int | float | str)]
    return [(name, str(value)) for name, value in plain if "/" not in str(value).replace(os.sep, "/")]
