"""Telling the user what has changed since a run's trials were stored, and what that costs."""

from collections import Counter
from pathlib import Path

from hjdist._base.errors import counted, warn
from hjdist._base.libraries import package_versions
from hjdist._base.snapshot import BESIDE, Use, is_kept
from hjdist._base.source import DATA, WRITTEN, Source
from hjdist._sweep.store import spans
from hjdist._sweep.store.arranging import Arrangement
from hjdist._sweep.store.earlier_formats import demands_of
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.part_format import Group
from hjdist._sweep.store.parts import Parts
from hjdist._sweep.store.record import (
    Record,
    deciding_settings,
    parameter_values,
    setting_changes,
    stored_deciding,
)
from hjdist._sweep.store.selection import model_name

_KEEP = "If the edit changes no result, stop and run again with --keep, which checks a sample and then keeps them."


def changes_since(folder: Path, record: Record, inputs: Inputs, trials: Parts) -> list[str]:
    """The lines to print before anything is computed. `trials` has the selection of these inputs."""
    lines = []
    if record.model != model_name(inputs.campaign):
        lines.append(f"The model was {record.model or 'built in'}, and is now {inputs.campaign.experiment.name}.")
    elif settings := _changed_settings(folder, record, inputs):
        lines.append(f"Since the last run, {'; '.join(settings)}.")
    costs = _costs(record, inputs, trials)
    for cause, by_label in costs.items():
        lines.append(
            f"{cause}, so {counted(by_label.total(), 'trial')} of {', '.join(by_label)} must be computed again."
        )
    arrangement = Arrangement(trials)
    if returning := arrangement.returning():
        lines.append(f"{counted(returning, 'trial')} from superseded/ can be used again.")
    if leaving := arrangement.leaving():
        lines.append(f"{counted(leaving, 'stored trial')} will wait in superseded/, in case you undo the change.")
    if any(inputs.sampler.functions(label) for by_label in costs.values() for label in by_label):
        lines.append(_KEEP)
    return lines


def cause_of_change(inputs: Inputs, label: str, stored: Source) -> str:
    """Why trials from this source do not count, as a sentence without its full stop."""
    if not inputs.has_same_data(stored):
        return "The draws that you give have changed"
    if files := inputs.changed_files(label, stored):
        names = ", ".join(map(str, list(files)[:3])) + " and more" * (len(files) > 3)
        return f"{names}, which {next(iter(files.values()))} uses, {'has' if len(files) == 1 else 'have'} changed"
    return inputs.sampler.change(label, stored.version)


def packages_of(inputs: Inputs) -> dict[str, str]:
    return package_versions(name for function in inputs.functions for name in function.imports)


def warn_of_other_packages(stored: dict[str, str], packages: dict[str, str]) -> None:
    changed = [f"{name} {stored[name]} (now {now})" for name, now in packages.items() if stored.get(name, now) != now]
    if changed:
        warn(
            f"the stored trials were computed with other versions of packages that your code imports: "
            f"{', '.join(changed)}. They are kept. `hjdist verify` checks whether they still come out the same."
        )


def unrecorded_files(trials: Parts) -> list[str]:
    """The files that the code uses, and of which trials of formats 1 and 2 do not yet say how they found them."""
    names = set()
    for group in trials.all_groups():
        if trials.selection.accepts(group) and not any(source.watched for source in group.origin.sources):
            recorded = group.origin.sources[0].files
            for user, digests in trials.selection.demands[group.key[1]].source.files.items():
                uses = [Use.from_text(text) for text in digests.keys() - recorded.get(user, {}).keys() if user != DATA]
                names |= {use.place.path for use in uses if digests[str(use)] != WRITTEN and not _was_kept(use, trials)}
    return sorted(names)


def _was_kept(use: Use, trials: Parts) -> bool:
    """Whether an earlier release copied the file into the run, and so held it to its digest."""
    copies = [folder for folder in trials.folder.parent.glob("inputs/*/*") if not is_kept(folder)]
    return use.place.start == BESIDE and any((folder / use.place.path).is_file() for folder in copies)


def _changed_settings(folder: Path, record: Record, inputs: Inputs) -> list[str]:
    campaign = inputs.campaign
    stored = {**stored_deciding(folder, record, campaign.experiment), **record.parameters}
    wanted = deciding_settings(campaign) | parameter_values(campaign)
    changed = setting_changes(stored, {name: value for name, value in wanted.items() if name in stored})
    if campaign.draws < (record.summary_draws or 0) and not campaign.target:  # more draws cost no trial
        changed.append(f"draws was {record.summary_draws}, and is now {campaign.draws}")
    return changed


def _costs(record: Record, inputs: Inputs, trials: Parts) -> dict[str, Counter[str]]:
    """By cause and label, the trials that are wanted, counted until now, and count no longer."""
    before = demands_of(record)
    lost: dict[tuple[str, str], list[Group]] = {}
    for group in trials.all_groups():
        demand = before.get(group.key[1])
        if demand and any(map(demand.accepts, group.origin.sources)) and not trials.selection.accepts(group):
            lost.setdefault((group.key[1], group.origin.stamp), []).append(group)
    again: Counter[str] = Counter()
    for key, draws in trials.selection.wanted() if lost else ():
        if groups := lost.get((key[1], trials.selection.stamp(key))):
            numbering = groups[0].numbering
            lacking = spans.missing(trials.covered(key), 0, draws * numbering.cases_per_draw)
            stored = spans.union(span for group in groups for span in group.spans)
            again[key[1]] += spans.size(spans.intersection(lacking, stored)) * numbering.trials_per_case
    costs: dict[str, Counter[str]] = {}
    for label, count in (+again).items():
        if trials.selection.demands[label].accepts(before[label].source):
            cause = "The stored trials lack a metric that you ask for"
        else:
            cause = cause_of_change(inputs, label, before[label].source)
        costs.setdefault(cause, Counter())[label] = count
    return costs
