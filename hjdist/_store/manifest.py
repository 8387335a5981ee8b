"""The manifest, `run.json`, and `campaign.yaml`, which say what a run's folder holds results of, and what made them.

A running sweep also leaves a note there, which tells other processes how long it still needs.
"""

import dataclasses
import json
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from hjdist._campaign.campaign import Campaign, build_campaign
from hjdist._campaign.dump import dump_campaign, read_resolved
from hjdist._campaign.experiment import Experiment, FindExperiment
from hjdist._campaign.paper import FIGURES_KEY
from hjdist._campaign.settings import Role
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._provenance.fingerprint import Fingerprint
from hjdist._store.part_format import check_format, part_files
from hjdist._store.selection import as_json, model_name
from hjdist._util.errors import HjdistError, command_line
from hjdist._util.files import delete, write_text
from hjdist._version import FORMAT_VERSION

MANIFEST_FILE = "run.json"
SHARDS = "shards"
WAYS_ON = (  # after a failed spot check
    "Nothing is lost. Undo the change, or give --recompute to set those schemes' trials aside and compute them again, "
    "or --trust to go on with them. In Python, give recompute=True or trust=True."
)
_SWEPT = {"swept": True}  # no setting's value is a mapping
_PACE_FILE = ".pace.json"


@dataclass
class Check:
    """What the spot checks have found out about one version of a scheme's code."""

    version: str
    failure: str = ""  # why the last one failed
    passed: list[str] = field(default_factory=list)  # the sessions that agreed in the last one that did not
    unsteady: list[str] = field(default_factory=list)  # the metrics that never repeat
    trusted: list[str] = field(default_factory=list)  # the sessions of `--trust`
    references: list[Any] = field(default_factory=list)  # points, each with the row that a trusted trial gave then


@dataclass
class Manifest:
    format_version: int = FORMAT_VERSION
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    versions: dict[str, str] = field(default_factory=dict)  # of the software that last added trials
    model: str | None = None  # the name of a user's own model
    declaration: Any = None  # what opens the run without that model's code
    # The settings that decide the trials' values. They are empty while they change, and None leaves it to the campaign.
    deciding: dict[str, Any] | None = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)  # those that only some of the schemes take
    fingerprints: dict[str, list[Fingerprint]] = field(default_factory=dict)  # by label, as a `Selection` has them
    searches: dict[str, list[Fingerprint]] = field(default_factory=dict)  # the same for the cells of each search
    checks: dict[str, Check] = field(default_factory=dict)  # by label
    rejected: dict[str, list[str]] = field(default_factory=dict)  # by label or search, the sessions of `--recompute`
    packages: dict[str, str] = field(default_factory=dict)  # the versions of those that the user's code imports
    required: list[str] = field(default_factory=list)  # the metrics without which a trial does not count
    data_digest: str | None = None  # of the user's own draws
    data_draws: int = 0  # in that file, to which more may be appended
    started: float = 0.0  # when the campaign was last asked for, in seconds since 1970
    shard: list[int] | None = None  # I and N
    summary: str | None = None  # a digest of the trials and settings that the curves were made from
    summary_draws: int | None = None  # the draws in them, which `target_interval` may have raised
    point_draws: dict[str, int] = field(default_factory=dict)  # those that `target_events` has raised, by point
    filled: dict[str, list[str]] = field(default_factory=dict)  # by label, the columns with numbers in those trials

    def __post_init__(self) -> None:
        for by_name in (self.fingerprints, self.searches):
            by_name |= {name: [Fingerprint(*each) for each in stored] for name, stored in by_name.items()}
        self.checks = {label: Check(**cast(Any, stored)) for label, stored in self.checks.items()}

    @property
    def failed_checks(self) -> list[str]:
        return [check.failure for check in self.checks.values() if check.failure]

    def with_its_draws(self, campaign: Campaign) -> Campaign:
        """The stored campaign, with the draws that its target has led to so far."""
        raised = self.summary_draws if self.summary or campaign.target else None
        return campaign.with_draws(raised or campaign.draws, self.point_draws if campaign.target_events else None)


def is_run(folder: Path) -> bool:
    return (folder / MANIFEST_FILE).is_file()


def listed_figures(folder: Path) -> list[str]:
    """The figures that `dump_paper` has listed in this folder. There are none unless it is a paper's."""
    with suppress(OSError, ValueError):
        text = (folder / CAMPAIGN_FILE).read_text("utf-8")
        if text.startswith("format_version:") and not is_run(folder):
            return re.findall(r'^  "(\w[\w.-]*)":', text.partition(f"\n{FIGURES_KEY}:\n")[2], re.MULTILINE)
    return []


def read_json(folder: Path) -> dict[str, Any]:
    """The manifest as it is stored, in this format or an earlier one."""
    if not is_run(folder):
        hint = "Name a run's folder."
        if figures := listed_figures(folder):
            hint = f"It is a paper, so name the folder of one of its figures, such as {folder / figures[0]}."
        elif (folder / CAMPAIGN_FILE).is_file() and part_files(folder / "trials"):
            hint = f"To rebuild that: {command_line('verify', folder, '--repair')}"
        elif (folder / SHARDS).is_dir():
            hint = f"Join its shards first: {command_line('merge', folder)}"
        elif (folder / "job").is_dir():
            hint = "Its batch job has not started yet."
        raise HjdistError(f"{folder} is not a run: it has no {MANIFEST_FILE}. {hint}")
    with reading(folder / MANIFEST_FILE):
        stored = json.loads((folder / MANIFEST_FILE).read_bytes())
        check_format(stored["format_version"], folder / MANIFEST_FILE)
        return dict(stored)


def stored_campaign(folder: Path, manifest: Manifest, find: FindExperiment) -> Campaign:
    """The folder's campaign, for reading its results. No file that it names is opened, and no user's code is run."""
    with reading(folder / MANIFEST_FILE):
        experiment = find(manifest.model, manifest.declaration)
    campaign = dataclasses.replace(_campaign_in(folder, experiment), find=find)
    stored = stored_deciding(folder, manifest, experiment) if manifest.deciding else {}
    if stored and (edits := setting_changes(stored, deciding_settings(campaign))):
        raise HjdistError(
            f"{folder / CAMPAIGN_FILE} no longer describes the trials beside it: {'; '.join(edits)}. Undo that edit, "
            "and make the change with --set or in a campaign file of your own."
        )
    return campaign


def stored_deciding(folder: Path, manifest: Manifest, experiment: Experiment) -> Mapping[str, Any]:
    """The deciding settings of a run of this Experiment. A built-in one that came later was at its default."""
    if manifest.deciding is None:
        return deciding_settings(_campaign_in(folder, experiment))
    if not manifest.deciding:
        return {}
    return ({} if manifest.model else deciding_settings(build_campaign(experiment, {}))) | manifest.deciding


def recorded_campaign(folder: Path, manifest: Manifest, find: FindExperiment) -> Campaign:
    """The folder's campaign, with the manifest's settings wherever `campaign.yaml` has been edited."""
    with reading(folder / MANIFEST_FILE):
        campaign = _campaign_in(folder, find(manifest.model, manifest.declaration))
    fixed = {name: value for name, value in (manifest.deciding or {}).items() if value != _SWEPT}
    values = {**campaign.values, **{name: fixed[name] for name in campaign.experiment.settings if name in fixed}}
    return dataclasses.replace(campaign.changed(fixed), values=values)


def write_manifest(folder: Path, manifest: Manifest, campaign: Campaign | None = None) -> None:
    """Write the manifest. A campaign that is given becomes the folder's."""
    if campaign is not None:
        deciding = deciding_settings(campaign)
        if is_run(folder) and manifest.deciding != deciding:
            # Were the writer killed between the two files, they would seem to contradict each other.
            _write_json(folder, read_json(folder) | {"deciding": {}, "summary": None})
        manifest.model = model_name(campaign)
        manifest.declaration = campaign.experiment.declaration()
        manifest.deciding = deciding
        manifest.parameters = parameter_values(campaign)
        write_text(folder / CAMPAIGN_FILE, dump_campaign(campaign))
    manifest.format_version = FORMAT_VERSION
    _write_json(folder, dataclasses.asdict(manifest))


def deciding_settings(campaign: Campaign) -> dict[str, Any]:
    return {name: value for name, value in _all_settings(campaign).items() if campaign.table[name].decides_values}


def parameter_values(campaign: Campaign) -> dict[str, Any]:
    settings = _all_settings(campaign)
    return {name: value for name, value in settings.items() if campaign.table[name].role == Role.PARAMETER}


def setting_changes(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """How two sets of deciding settings differ. One that only one side has counts if it is swept."""
    found = []
    for name in {**stored, **wanted}:
        old = stored.get(name, "absent")
        new = wanted.get(name, "absent")
        if old != new and (_SWEPT in (old, new) or (name in stored and name in wanted)):
            found.append(
                f"{name} was {'swept' if old == _SWEPT else old}, and is now {'swept' if new == _SWEPT else new}"
            )
    return found


def _all_settings(campaign: Campaign) -> dict[str, Any]:
    return as_json(campaign.settings() | dict.fromkeys(campaign.sweep, _SWEPT))


def _write_json(folder: Path, content: dict[str, Any]) -> None:
    write_text(folder / MANIFEST_FILE, json.dumps(content, indent=1) + "\n")


def _campaign_in(folder: Path, experiment: Experiment) -> Campaign:
    with reading(folder / CAMPAIGN_FILE):
        return read_resolved((folder / CAMPAIGN_FILE).read_text("utf-8"), experiment)


@contextmanager
def reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError) as error:
        remedy = "Restore it, or use a new folder."
        if file.name == MANIFEST_FILE and isinstance(error, ValueError):
            remedy = f"To rebuild it: {command_line('verify', file.parent, '--repair')}"
        raise HjdistError(f"cannot read {file}: {error}. {remedy}") from error


def note_pace(folder: Path, seconds: float | None) -> None:
    """Note the time that the sweep still needs, for `hjdist status`. None takes the note away."""
    if seconds is None:
        delete(folder / _PACE_FILE)
    else:
        write_text(folder / _PACE_FILE, json.dumps({"seconds_left": seconds}))


def seconds_left(folder: Path) -> float | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return float(json.loads((folder / _PACE_FILE).read_bytes())["seconds_left"])
    return None
