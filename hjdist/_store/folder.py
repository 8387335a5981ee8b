"""Reading a run's folder, with its shards. Until they are merged, those are small runs of their own inside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.dump import dump_campaign, dump_paper
from hjdist._campaign.experiment import FindExperiment
from hjdist._campaign.paper import SOLE_FIGURE, Paper
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._provenance.snapshot import changed_originals, is_kept
from hjdist._store import migrations
from hjdist._store.inputs import Inputs, read_inputs
from hjdist._store.manifest import (
    MANIFEST_FILE,
    SHARDS,
    Manifest,
    is_run,
    listed_figures,
    read_json,
    reading,
    stored_deciding,
)
from hjdist._store.part_format import SUPERSEDED, part_files, read_footer
from hjdist._store.parts import Parts
from hjdist._store.selection import Selection, model_name
from hjdist._util.errors import HjdistError
from hjdist._util.files import write_text

Shard = tuple[int, int]  # I of N, counted from 0

_MORE_TO_COME = "# The paper has more figures, which have not run here yet.\n"


def read_manifest(folder: Path) -> Manifest:
    stored = read_json(folder)
    with reading(folder / MANIFEST_FILE):
        return migrations.manifest_from(stored)


def inputs_for(campaign: Campaign, folders: Sequence[Path], *, solves_here: bool = True) -> Inputs:
    """Read the campaign's inputs, for adding to these runs and shards. They keep a default that has changed since."""
    manifests = {folder: read_manifest(folder) for folder in folders}
    for folder, manifest in manifests.items():
        if manifest.model != model_name(campaign):
            continue
        stored = stored_deciding(folder, manifest, campaign.experiment)
        kept = {
            name: stored[name]
            for name, setting in campaign.table.items()
            if name not in campaign.explicit and name in stored and stored[name] in setting.former_defaults
        }
        campaign = campaign.changed(kept)
    inputs = read_inputs(campaign, solves_here=solves_here)
    for manifest in manifests.values():
        inputs.reject(manifest.rejected)
    return inputs


def figure_folders(folder: Path) -> dict[str, Path]:
    """The run of each of a paper's figures, by name. Any other folder is its own sole figure."""
    names = listed_figures(folder)
    return {name: folder / name for name in names or [SOLE_FIGURE]}


def paper_folder(folder: Path) -> Path:
    """The folder of the paper whose figure this is, or else the folder itself."""
    whole = folder.resolve()
    return whole.parent if whole.name in listed_figures(whole.parent) else folder


def other_figures(folder: Path, figure: str) -> list[Path]:
    """The runs and shards in a paper's folder whose trials a figure may take, those of former figures included."""
    others = sorted(entry for entry in folder.glob("*/") if entry.name != figure) if figure != SOLE_FIGURE else []
    return [member for other in others for member in run_and_shards(other)]


def write_paper(folder: Path, paper: Paper) -> None:
    """List the figures that the folder has, unless the paper is a plain campaign."""
    if SOLE_FIGURE not in paper.figures:
        names = [name for name in paper.names if name in paper.figures or run_and_shards(folder / name)]
        note = _MORE_TO_COME if len(names) < len(paper.names) else ""
        write_text(folder / CAMPAIGN_FILE, dump_paper(paper.name, names) + note)


def has_figures_to_come(folder: Path) -> bool:
    """Whether the paper's file had figures that have never run in this folder."""
    return bool(listed_figures(folder)) and (folder / CAMPAIGN_FILE).read_text("utf-8").endswith(_MORE_TO_COME)


def frozen_paper(name: str, figures: Mapping[str, Inputs], folder: Path) -> dict[Path, str]:
    """Copy the figures' code and data into `folder`. Returns the campaign files that go with them, for a later job."""
    files = {
        folder / figure / CAMPAIGN_FILE: dump_campaign(each.gathered(folder / figure))
        for figure, each in figures.items()
    }
    return {folder / CAMPAIGN_FILE: dump_paper(name, figures)} | files


def check_kind_of_folder(folder: Path, paper: Paper) -> None:
    """Refuse to put a paper into the folder of a plain run, or the reverse."""
    if SOLE_FIGURE in paper.figures and listed_figures(folder):
        raise HjdistError(
            f"{folder} holds a paper, but '{paper.name}' has no 'figures'. Choose a new folder with --out."
        )
    if SOLE_FIGURE not in paper.figures and run_and_shards(folder):
        raise HjdistError(
            f"{folder} holds a plain run, but '{paper.name}' has 'figures'. Choose a new folder with --out. To use "
            "that run's trials there, move it into the new folder first."
        )


def shard_folder(folder: Path, shard: Shard) -> Path:
    return folder / SHARDS / f"{shard[0]}-of-{shard[1]}"


def shards_in(folder: Path) -> list[Path]:
    return sorted(filter(is_run, (folder / SHARDS).glob("*")))


def whole_run(folder: Path) -> Path:
    """The run that a shard's folder belongs to, or the folder itself."""
    inside = folder.resolve().parent.name == SHARDS and is_run(folder) and read_manifest(folder).shard
    return folder.resolve().parents[1] if inside else folder


def run_and_shards(folder: Path) -> list[Path]:
    """The run and its shards, as far as they exist."""
    return [folder, *shards_in(folder)] if is_run(folder) else shards_in(folder)


def latest(folders: Sequence[Path]) -> Path:
    """The one whose campaign was asked for last."""
    return max(folders, key=lambda folder: read_manifest(folder).started)


def stored_parts(folder: Path, members: Sequence[Path], find: FindExperiment, table: str = "trials") -> Parts:
    """All that these runs and shards hold of one table, current or not."""
    parts = Parts(folder / table)
    for member in members:
        reader = migrations.footer_reader(member, read_manifest(member), table, find) if is_run(member) else read_footer
        parts.index(part_files(member / table), reader)
        parts.index(part_files(member / SUPERSEDED / table))
    return parts


def recorded_trials(folder: Path, campaign: Campaign, manifest: Manifest) -> Parts:
    """The trials of a stored campaign in a run and its shards, for reading. No code of the user's is run."""
    selection = Selection(campaign, manifest.fingerprints, manifest.rejected, manifest.required)
    return stored_parts(folder, run_and_shards(folder), campaign.find).select(selection)


def usable_trials(folder: Path, inputs: Inputs, others: Sequence[Path] = ()) -> Parts:
    """The trials in a run, its shards and the `others` that these inputs need not compute again."""
    parts = stored_parts(folder, [*run_and_shards(folder), *others], inputs.campaign.find)
    inputs.recall_trials(parts.all_groups())
    return parts.select(inputs.trials())


def check_shardable(campaign: Campaign) -> None:
    if campaign.target:
        raise HjdistError(f"'{campaign.target}' needs all draws in one place, so it cannot be sharded. Set 'draws'.")


def edited_originals(folder: Path) -> str:
    """A sentence on the user's files that differ from the run's copies of them. It is empty where none does."""
    named = (folder / CAMPAIGN_FILE).read_text("utf-8")
    copies = [copy for copy in sorted(folder.glob("inputs/*/*")) if copy.name in named and is_kept(copy)]
    files = list(dict.fromkeys(file for copy in copies for file in changed_originals(copy)))
    if not files:
        return ""
    return (
        f"Changed since this run made its copy: {', '.join(map(str, files[:3]))}{' and more' * (len(files) > 3)}. "
        "To use your files as they are now, run the campaign file and not the run's folder."
    )
