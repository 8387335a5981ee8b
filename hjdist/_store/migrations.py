"""How runs of earlier formats are read and upgraded. The rest of the code knows the present format alone.

Reading migrates a run in memory, and the first command that writes to it puts the result on disk.

Formats 1 and 2 had no fingerprints in their parts. Their manifest named one version for each scheme, with its
parameters in that text, and did not record all the files that the code used. Format 1 also lacked `deciding`, and some
columns of `curves`. Formats 2 and 3 digested users' code in other ways, and let a parameter have a setting's name.
The parts of format 3 stay as they are: `renewed` recognises their fingerprints, and the manifest then lists those too.
"""

import ast
import dataclasses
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
from hjdist._campaign.experiment import FindExperiment, Sampler
from hjdist._campaign.settings import folded
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._provenance.code_digest import reachable_code, running_code
from hjdist._provenance.fingerprint import DATA, Digests, Fingerprint
from hjdist._provenance.snapshot import FILE, INDEX_FILE, MODULE, Snapshot, Use, is_kept, read_snapshot
from hjdist._store.manifest import MANIFEST_FILE, Manifest, deciding_settings, recorded_campaign, write_manifest
from hjdist._store.part_format import (
    DamagedPart,
    Footer,
    Group,
    NewGroup,
    footer_entries,
    part_files,
    read_footer,
    read_group,
)
from hjdist._store.parts import Parts
from hjdist._store.selection import CellSelection, Selection, as_json, model_name
from hjdist._store.supersede import new_group
from hjdist._usercode.code_kinds import InFile, InPickle, installed_code
from hjdist._usercode.function import UserFunction, new_snapshot
from hjdist._usercode.pickling import Digester, steps_of
from hjdist._util.errors import HjdistError
from hjdist._util.files import short_digest, write_text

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
    if fields["format_version"] == 3:
        fields["fingerprints"] = {label: _accepted_by(*each) for label, each in fields.pop("demands").items()}
        fields["searches"] = {name: _accepted_by(*each) for name, each in fields["searches"].items()}
    manifest = Manifest(**fields)
    if is_due(manifest):
        manifest.fingerprints = {label: [_implied(manifest, version)] for label, version in versions.items()}
    return manifest


def restore_former_manifest(folder: Path, campaign: Campaign, sampler: Sampler) -> None:
    """Write a lost manifest of format 1 or 2, without which those parts never count. Later parts need none."""
    versions: dict[str, str] = {}
    for file in part_files(folder / "trials"):  # the latest last
        with suppress(DamagedPart):
            if not read_footer(file).has_fingerprints:
                versions |= {entry["key"][1]: entry["version"] for entry in footer_entries(file)}
    stated = re.match(r"format_version: ([12])\n", (folder / CAMPAIGN_FILE).read_text("utf-8"))
    if stated:
        stored = {
            "format_version": int(stated[1]),
            "model": model_name(campaign),
            "declaration": campaign.experiment.declaration(),
            "scheme_versions": versions,
            "data_digest": sampler.data_digest(sampler.data_draws),
            "data_draws": sampler.data_draws,
        }
        write_text(folder / MANIFEST_FILE, json.dumps(stored))


def write_migrated_manifest(folder: Path, manifest: Manifest, cells: Parts, find: FindExperiment) -> None:
    """Write the manifest in the present format. It comes after the parts, so that a kill loses nothing."""
    groups = [group for group in cells.all_groups() if group.settings]
    manifest.searches = {group.key[1]: [group.fingerprints[0]._replace(settings="")] for group in groups}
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


def _accepted_by(code: Sequence[Any], needed: object, former_versions: Sequence[str]) -> list[Fingerprint]:
    """The fingerprints that a "demand" of format 3 accepted."""
    version, files, _ = code
    return [Fingerprint(each, files) for each in (version, *former_versions)]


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

    def fingerprints(group: Group, version: str) -> tuple[Fingerprint, ...]:
        if table == "cells":
            return (_implied(manifest, version or _FIRST_CELLS, cells.settings_digest(group.key)),)
        selection = trials(group.key[1])
        if not _is_as_recorded(group, version, manifest, selection.campaign):
            return ()
        return (_implied(manifest, version, selection.settings_digest(group.key)),)

    def read(file: Path) -> Footer:
        footer = read_footer(file)
        if footer.has_fingerprints:
            return footer
        pairs = zip(footer.groups, footer_entries(file), strict=True)
        groups = [group._replace(fingerprints=fingerprints(group, entry["version"])) for group, entry in pairs]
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

    known = {group.file for group in groups if group.settings}
    parts.replace({file for file in known if not parts.footers[file].has_fingerprints}, remake)


def _implied(manifest: Manifest, version: str, settings: str = "") -> Fingerprint:
    data = {DATA: {str(manifest.data_draws): str(manifest.data_digest)}} if manifest.data_draws else {}
    return Fingerprint(version, data, settings)


def _is_as_recorded(group: Group, version: str, manifest: Manifest, campaign: Campaign) -> bool:
    """Whether the campaign has all the settings of these rows. Their version names their scheme's fixed parameters."""
    label = group.key[1]
    point = json.loads(group.key[0])
    parameters = campaign.outlines[label].parameters
    deciding = {name for name, setting in campaign.table.items() if setting.decides_values}
    if label not in manifest.fingerprints or version != manifest.fingerprints[label][0].version:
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


def renewed(stored: Fingerprint, functions: Sequence[UserFunction], folder: Path) -> Fingerprint:
    """Put today's digests into a stored fingerprint, where it has those that an earlier release gave to the same code.

    A version ends with a digest for each function, in their order. `folder` is the run's.
    """
    words = _PARAMETERS_IN_A_VERSION.sub("", stored.version).split(" ")
    places = [index for index, word in enumerate(words) if _DIGEST.fullmatch(word)]
    files = dict(stored.files)
    for index, function in zip(reversed(places), reversed(functions), strict=False):
        copies = _copies_made_for(words[index], folder)
        if words[index] in _former_function_digests(function) or any(_is_copy_of(function, each) for each in copies):
            words[index] = function.digest
        if function.label in files:
            files[function.label] = _renewed_files(files[function.label], function.snapshot, copies)
    return Fingerprint(" ".join(words), files)


def former_digests(function: Callable[..., Any]) -> list[str]:
    """The digests that formats 2 and 3 gave to this function of a script."""
    digests = []
    for digester in (_Format2Digester(), _Format3Digester()):
        with suppress(Exception):  # that format could not store such a function
            digests.append(digester.digest(function))
    return digests


def _former_function_digests(function: UserFunction) -> list[str]:
    """The digests that this Python gave the function in formats 2 and 3, which came from `ast.unparse`."""
    code = function.code
    snapshot = function.snapshot
    if isinstance(code, InFile):
        source = snapshot.content_of(snapshot.home / code.name) or b""
        own = [short_digest(ast.unparse(reachable_code(source, code.function)))]
    elif isinstance(code, InPickle):
        own = [code.digest, code.header.get("former_digest", ""), *code.header.get("former_digests", ())]
    else:
        own = [short_digest("\0".join(map(ast.unparse, installed_code(code.group, code.label))))]
    modules = [use for use in function.modules if use.place.path.endswith(".py")]
    surroundings = sorted({_former_module_digest(snapshot, use) for use in modules}), function.defaults
    return [*own, *(short_digest(repr([each, *surroundings])) for each in own)]


def _former_module_digest(snapshot: Snapshot, use: Use) -> str:
    source = snapshot.content_of(snapshot.original(use.place))
    with suppress(SyntaxError, ValueError):
        return short_digest(ast.unparse(running_code(source))) if source is not None else ""
    return ""


def _copies_made_for(digest: str, folder: Path) -> list[Snapshot]:
    """The run's copies of the function that had this digest. They tell its code, whichever Python stored it."""
    copies = []
    for copy in folder.glob("inputs/*/*/"):
        with suppress(HjdistError):
            if not is_kept(copy) and copy.name == digest:  # formats 1 and 2
                files = [file for file in copy.rglob("*") if file.is_file() and "__pycache__" not in file.parts]
                bare = new_snapshot(copy)
                uses = [Use(MODULE if file.suffix == ".py" else FILE, bare.place_of(file)) for file in files]
                copies.append(bare.with_copies(files).with_uses(uses))
            elif is_kept(copy):
                kept = read_snapshot(copy)
                digests = {str(use): each for use, each in kept.digests.items()}
                if copy.name == short_digest(repr([digest, digests])) and _is_of_format_3(copy):
                    copies.append(kept)
    return copies


def _is_of_format_3(copy: Path) -> bool:
    return "format_version" not in json.loads((copy / INDEX_FILE).read_bytes())


def _is_copy_of(function: UserFunction, copy: Snapshot) -> bool:
    code = function.code
    bare = dataclasses.replace(copy, digests={})
    uses = [use for use in copy.digests if copy.original(use.place) in copy.copies and use.place.path != code.name]
    with suppress(HjdistError):
        is_same_code = isinstance(code, InFile) and InFile.read(bare, code.name, code.function).digest == code.digest
        return is_same_code and all(function.snapshot.digest_of(use) == bare.digest_of(use) for use in uses)
    return False


def _renewed_files(stored: Digests, snapshot: Snapshot, copies: Sequence[Snapshot]) -> Digests:
    """Give modules today's digests. The listings of folders, which format 3 recorded, are left to the spot check."""
    renewed = {}
    for text, digest in stored.items():
        use = Use.from_text(text)
        holders = [each for each in copies if each.digests.get(use) == digest]
        holders = [each for each in holders if each.original(use.place) in each.copies]
        if use.kind == MODULE and (holders or digest == _former_module_digest(snapshot, use)):
            renewed[text] = dataclasses.replace([*holders, snapshot][0], digests={}).digest_of(use)
        elif use.kind in (MODULE, FILE):
            renewed[text] = digest
    return renewed


class _Format3Digester(Digester):
    def _library_of(self, value: types.FunctionType | type) -> str:
        is_ours = value.__module__.startswith("hjdist.")
        return _FORMER_MODULES[value.__qualname__] if is_ours else value.__module__

    def _code_parts(self, code: types.CodeType) -> Any:
        steps = [(step.opname, step.argval) for step in steps_of(code)]
        return steps, code.co_exceptiontable, code.co_varnames, code.co_argcount


class _Format2Digester(_Format3Digester):
    def _parts(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return value.co_code, value.co_exceptiontable, value.co_consts, value.co_argcount, *names
        return self._plain_parts(value)
