"""How runs of earlier formats are read and upgraded. The rest of the code knows the present format alone.

Reading migrates a run in memory, and the first command that writes to it puts the result on disk.

Formats 1 and 2 had no fingerprints in their parts. Their manifest named one version for each scheme, with its
parameters in that text, and did not record all the files that the code used. Format 1 also lacked `deciding`, and some
columns of `curves`. Formats 2 and 3 digested users' code in other ways, and let a parameter have a setting's name.
"""

import json
import re
import types
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.experiment import FindExperiment
from hjdist._campaign.settings import folded
from hjdist._provenance.fingerprint import DATA, WRITTEN, CodeVersion, Demand, Fingerprint
from hjdist._provenance.snapshot import BESIDE, FILE, MODULE, Use, is_kept
from hjdist._store.manifest import Manifest, deciding_settings, recorded_campaign, write_manifest
from hjdist._store.part_format import Footer, Group, NewGroup, footer_entries, read_footer, read_group
from hjdist._store.parts import Parts
from hjdist._store.selection import CellSelection, Selection, as_json
from hjdist._store.supersede import new_group
from hjdist._usercode.code_kinds import InFile, InPickle
from hjdist._usercode.function import UserFunction, new_snapshot
from hjdist._usercode.pickling import Digester
from hjdist._util.errors import HjdistError, warn

_FORMAT_1_NAMES = {"channels_digest": "data_digest", "channels_draws": "data_draws"}  # in the manifest
WITHOUT_CEILINGS = "come from a release that had no ceilings"  # what a report says of the trials of format 1
_FIRST_CELLS = "1.1"  # format 1 gave cells no version, and all of them had this one
_PARAMETERS_IN_A_VERSION = re.compile(r" \w+=.*?(?=( (im)?perfect)?( drawn by \w+)?$)", re.DOTALL)
_DIGEST = re.compile("[0-9a-f]{16}")
# A scheme's parameter with one of these names, or with that of a built-in setting, was ignored.
_FORMAT_2_SETTINGS = (
    *("name", "model", "scheme", "schemes", "data_files", "draws", "seed", "outage", "outage_rates", "target_interval"),
    *("max_draws", "figure", "plot", "solve_timeout", "solve_timeout_s", "sweep", "format_version"),
)
# Where hjdist's objects were in formats 2 and 3. The digest of a pickled function held those names.
_FORMER_MODULES = {
    **dict.fromkeys(("draw", "read_channels", "score", "solve"), "hjdist._api.designing"),
    **dict.fromkeys(("Run", "compare", "load", "run"), "hjdist._api.running"),
    **dict.fromkeys(("Channels", "harvested_power"), "hjdist._radio.model.channels"),
    **dict.fromkeys(("Errors", "Weights"), "hjdist._radio.schemes.ceiling"),
    **dict.fromkeys(("Network", "Senders"), "hjdist._radio.schemes.spans"),
    "Design": "hjdist._radio.model.design",
    "HjdistError": "hjdist._base.errors",
    "Proof": "hjdist._radio.schemes.certificate",
    "Scenario": "hjdist._radio.model.scenario",
    "Solution": "hjdist._radio.solution",
    "plot": "hjdist._api.plotting",
    "solve_sdp": "hjdist._sdp.solve",
}


# The manifest and the summaries


def is_due(manifest: Manifest) -> bool:
    """Whether the run's parts lack fingerprints, and `trials/` may still hold those of a wider campaign."""
    return manifest.format_version < 3


def manifest_from(stored: Mapping[str, Any]) -> Manifest:
    """Build the manifest from `run.json` of any format. It keeps the stored `format_version`."""
    fields = {_FORMAT_1_NAMES.get(name, name): value for name, value in stored.items()}
    versions = fields.pop("scheme_versions", {})
    if fields.get("deciding") is None:
        fields["deciding"] = None if fields["format_version"] < 3 else {}
    manifest = Manifest(**fields)
    if is_due(manifest):
        manifest.demands = {label: Demand(_code(manifest, version)) for label, version in versions.items()}
    return manifest


def write_migrated_manifest(folder: Path, manifest: Manifest, cells: Parts, find: FindExperiment) -> None:
    """Write the manifest in the present format. It comes after the parts, so that a kill loses nothing."""
    groups = [group for group in cells.all_groups() if group.fingerprint.settings]
    manifest.searches = {group.key[1]: Demand(group.fingerprint.codes[0]) for group in groups}
    manifest.deciding = manifest.deciding or deciding_settings(recorded_campaign(folder, manifest, find))
    write_manifest(folder, manifest)


def without_ignored_parameters(declaration: Mapping[str, Any], built_in: Collection[str]) -> dict[str, Any]:
    """Drop the parameters of a stored run's schemes that were no settings. `built_in` has folded names."""
    taken = {*built_in, *map(folded, _FORMAT_2_SETTINGS)}
    schemes = {
        label: {name: declared for name, declared in parameters.items() if folded(name) not in taken}
        for label, parameters in declaration.get("schemes", {}).items()
    }
    return {**declaration, "schemes": schemes} if schemes else dict(declaration)


def with_later_columns(name: str, table: pa.Table) -> pa.Table:
    """Give a stored summary table the columns that formats 1 and 2 lacked."""
    later = {}
    if name == "curves":
        later["supported"] = pa.array(table["low"].to_numpy() < table["high"].to_numpy())
        later["certified"] = later["open_gaps"] = pa.array(np.zeros(len(table), np.int64))
        later["largest_open_gap"] = pa.nulls(len(table), pa.float64())
    elif name == "failures":
        later["quantity"] = pa.nulls(len(table), pa.string())
    for column, values in later.items():
        if column not in table.column_names:
            table = table.append_column(column, values)
    return table


def summary_column(name: str, campaign: Campaign) -> str:
    """The name of a summary table's own column. Where a stored run sweeps that name, such as `index`, it gets a `_`."""
    return f"{name}_" if name in campaign.sweep else name


# The parts


def footer_reader(folder: Path, manifest: Manifest, table: str, find: FindExperiment) -> Callable[[Path], Footer]:
    """A reader that gives each group the fingerprint that the manifest implies, where the format has none.

    In a run of a later format, a part without fingerprints has come from elsewhere, and never counts.
    """
    if not is_due(manifest):
        return read_footer
    campaign = recorded_campaign(folder, manifest, find)
    cells = CellSelection(campaign, {})

    @cache
    def trials(label: str) -> Selection:
        # A scheme that was taken out of the campaign has its trials here still.
        schemes = campaign.schemes if label in campaign.outlines else (*campaign.schemes, label)
        return Selection(campaign.changed({"schemes": schemes}), {})

    def fingerprint(group: Group, version: str) -> Fingerprint:
        if table == "cells":
            return Fingerprint(cells.settings_digest(group.key), (_code(manifest, version or _FIRST_CELLS),))
        selection = trials(group.key[1])
        if not _is_as_recorded(group, version, manifest, selection.campaign):
            return Fingerprint()
        return Fingerprint(selection.settings_digest(group.key), (_code(manifest, version),))

    def read(file: Path) -> Footer:
        footer = read_footer(file)
        if footer.has_fingerprints:
            return footer
        pairs = zip(footer.groups, footer_entries(file), strict=True)
        groups = [group._replace(fingerprint=fingerprint(group, entry["version"])) for group, entry in pairs]
        return footer._replace(groups=groups)

    return read


def write_fingerprints(parts: Parts) -> None:
    """Replace each part that has its fingerprints only in memory."""
    groups = parts.all_groups()
    shared = {name for group in groups for name in (*group.filled, *json.loads(group.key[0]))}

    def remake(group: Group) -> Iterator[tuple[Path, NewGroup]]:
        rows = read_group(group)
        padding = [name for name in rows.column_names if name in shared and rows[name].null_count == len(rows)]
        yield group.file.parent, new_group(group, rows.drop_columns(padding))

    known = {group.file for group in groups if group.fingerprint.settings}
    parts.replace({file for file in known if not parts.footers[file].has_fingerprints}, remake)


def adopt_files(parts: Parts) -> None:
    """Have the rows of formats 1 and 2 depend on every file that their code has since been seen to use."""

    def adopted(group: Group) -> Fingerprint:
        if not parts.selection.accepts(group):
            return group.fingerprint
        demand = parts.selection.demands[group.key[1]]
        today = demand.code._replace(has_all_files=False)
        codes = (today if not code.has_all_files and demand.accepts(code) else code for code in group.fingerprint.codes)
        return group.fingerprint._replace(codes=tuple(codes))

    def remake(group: Group) -> Iterator[tuple[Path, NewGroup]]:
        yield group.file.parent, new_group(group, read_group(group))._replace(fingerprint=adopted(group))

    migrated = [
        group for group in parts.all_groups() if not all(code.has_all_files for code in group.fingerprint.codes)
    ]
    changed = [group for group in migrated if adopted(group) != group.fingerprint]
    if names := sorted({name for group in changed for name in _unrecorded_files(group, parts)}):
        warn(
            f"an earlier release kept no record of {', '.join(names[:3])}, which your code uses. The trials "
            "that it stored are assumed to have read the same contents. `hjdist verify` checks that."
        )
    parts.replace({group.file for group in changed}, remake)


def _unrecorded_files(group: Group, parts: Parts) -> Iterator[str]:
    """The files that the code uses, and of which the run has neither a digest nor a copy."""
    recorded = group.fingerprint.codes[0].files
    copies = [folder for folder in parts.folder.parent.glob("inputs/*/*") if not is_kept(folder)]
    for user, digests in parts.selection.demands[group.key[1]].code.files.items():
        for text in digests.keys() - recorded.get(user, {}).keys() if user != DATA else ():
            place = Use.from_text(text).place
            was_copied = place.start == BESIDE and any((folder / place.path).is_file() for folder in copies)
            if digests[text] != WRITTEN and not was_copied:
                yield place.path


def _code(manifest: Manifest, version: str) -> CodeVersion:
    data = {DATA: {str(manifest.data_draws): str(manifest.data_digest)}} if manifest.data_draws else {}
    return CodeVersion(version, data, has_all_files=False)


def _is_as_recorded(group: Group, version: str, manifest: Manifest, campaign: Campaign) -> bool:
    """Whether the campaign has all the settings of these rows. Their version names their scheme's fixed parameters."""
    label = group.key[1]
    point = json.loads(group.key[0])
    parameters = campaign.outlines[label].parameters
    deciding = {name for name, setting in campaign.table.items() if setting.decides_values}
    if label not in manifest.demands or version != manifest.demands[label].code.version:
        return False
    if not point.keys() <= deciding | parameters.keys():
        return False
    unexplained = f"{version} "
    for name in parameters.keys() & campaign.values.keys() - deciding - point.keys():
        value = campaign.values[name]
        named = f" {name}={value!r} "
        if named not in unexplained and as_json(value) not in (None, parameters[name]):
            return False
        unexplained = unexplained.replace(named, " ")
    return "=" not in unexplained


# The digests of users' code


def version_today(stored: CodeVersion, functions: Sequence[UserFunction], folder: Path) -> str:
    """Put today's digests into a stored version, where it has those that an earlier release gave to these functions.

    A version ends with a digest for each function, in their order.
    """
    version = stored.version if stored.has_all_files else _PARAMETERS_IN_A_VERSION.sub("", stored.version)
    words = version.split(" ")
    places = [index for index, word in enumerate(words) if _DIGEST.fullmatch(word)]
    for index, function in zip(reversed(places), reversed(functions), strict=False):
        if _had_digest(function, words[index], folder):
            words[index] = function.digest
    return " ".join(words)


def former_digests(function: Callable[..., Any]) -> list[str]:
    """The digests that formats 2 and 3 gave to this function of a script."""
    digests = []
    for digester in (_Format2Digester(), _Format3Digester()):
        with suppress(Exception):  # that format could not store such a function
            digests.append(digester.digest(function))
    return digests


def _had_digest(function: UserFunction, digest: str, folder: Path) -> bool:
    """Whether an earlier format gave the function this digest. Formats 1 and 2 named its copy in `folder` by it."""
    code = function.code
    if isinstance(code, InFile):
        copies = [copy for copy in folder.glob(f"inputs/*/{digest}") if not is_kept(copy)]
        return any(_is_copy_of(function, code, copy) for copy in copies)
    header = code.header if isinstance(code, InPickle) else {}
    former = [code.digest, header.get("former_digest"), *header.get("former_digests", ())]
    return digest in former or digest in map(function.digest_with, filter(None, former))


def _is_copy_of(function: UserFunction, code: InFile, copy: Path) -> bool:
    kept = new_snapshot(copy)
    files = [file for file in copy.rglob("*") if file.is_file() and file != copy / code.name]
    files = [file for file in files if "__pycache__" not in file.parts]
    uses = [Use(MODULE if file.suffix == ".py" else FILE, kept.place_of(BESIDE, file)) for file in files]
    with suppress(HjdistError):
        is_same_code = InFile.read(kept, code.name, code.function).digest == code.digest
        return is_same_code and all(function.digest_of(use) == kept.digest_now(use) for use in uses)
    return False


class _Format3Digester(Digester):
    def _library_of(self, value: types.FunctionType | type) -> str:
        is_ours = value.__module__.startswith("hjdist.")
        return _FORMER_MODULES[value.__qualname__] if is_ours else value.__module__


class _Format2Digester(_Format3Digester):
    def _parts(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return value.co_code, value.co_exceptiontable, value.co_consts, value.co_argcount, *names
        return self._plain_parts(value)
