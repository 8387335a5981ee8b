"""Telling the user what has changed since a run's trials were stored, and what that costs."""

from collections import Counter
from pathlib import Path

from hjdist._provenance.fingerprint import Fingerprint
from hjdist._provenance.libraries import package_versions
from hjdist._store import spans
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import Manifest, deciding_settings, parameter_values, setting_changes, stored_deciding
from hjdist._store.part_format import Group
from hjdist._store.parts import Parts
from hjdist._store.selection import any_accepts, model_name
from hjdist._store.supersede import Arrangement
from hjdist._util.errors import counted, warn

_KEEP = "If the edit changes no result, stop and run again with --keep, which checks a sample and then keeps them."


def changes_since(folder: Path, manifest: Manifest, inputs: Inputs, trials: Parts) -> list[str]:
    """The lines to print before anything is computed. `trials` has the selection of these inputs."""
    lines = []
    if manifest.model != model_name(inputs.campaign):
        lines.append(f"The model was {manifest.model or 'built in'}, and is now {inputs.campaign.experiment.name}.")
    elif settings := _changed_settings(folder, manifest, inputs):
        lines.append(f"Since the last run, {'; '.join(settings)}.")
    costs = _costs(folder, manifest, inputs, trials)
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


def cause_of_change(inputs: Inputs, label: str, stored: Fingerprint) -> str:
    """Why the trials of this version do not count, as a sentence without its full stop."""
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
            f"{', '.join(changed)}. They count only if the spot check finds the same numbers."
        )


def _changed_settings(folder: Path, manifest: Manifest, inputs: Inputs) -> list[str]:
    campaign = inputs.campaign
    stored = {**stored_deciding(folder, manifest, campaign.experiment), **manifest.parameters}
    wanted = deciding_settings(campaign) | parameter_values(campaign)
    changed = setting_changes(stored, {name: value for name, value in wanted.items() if name in stored})
    if campaign.draws < (manifest.summary_draws or 0) and not campaign.target:  # more draws cost no trial
        changed.append(f"draws was {manifest.summary_draws}, and is now {campaign.draws}")
    return changed


def _costs(folder: Path, manifest: Manifest, inputs: Inputs, trials: Parts) -> dict[str, Counter[str]]:
    """Count, by cause and label, the wanted trials that were current until now and are no longer."""
    before = manifest.fingerprints
    lost: dict[tuple[str, str], list[Group]] = {}
    for group in trials.all_groups():
        was_rejected = group.session in manifest.rejected.get(group.key[1], ())
        counted_before = not was_rejected and any_accepts(before.get(group.key[1], ()), group.fingerprints)
        if counted_before and not trials.selection.accepts(group):
            lost.setdefault((group.key[1], group.settings), []).append(group)
    again: Counter[str] = Counter()
    for key, draws in trials.selection.wanted() if lost else ():
        if groups := lost.get((key[1], trials.selection.settings_digest(key))):
            numbering = groups[0].numbering
            lacking = spans.missing(trials.covered(key), 0, draws * numbering.cases_per_draw)
            stored = spans.union(span for group in groups for span in group.spans)
            again[key[1]] += spans.size(spans.intersection(lacking, stored)) * numbering.trials_per_case
    costs: dict[str, Counter[str]] = {}
    for label, count in (+again).items():
        if any_accepts(trials.selection.fingerprints[label], before[label]):
            cause = "The stored trials lack a metric that you ask for"
        else:
            cause = cause_of_change(inputs, label, inputs.as_of_today(label, before[label][0], folder))
        costs.setdefault(cause, Counter())[label] = count
    return costs
