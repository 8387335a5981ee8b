"""What a run's folder holds so far, read from its footers without disturbing a writer."""

from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from hjdist._campaign.experiment import FindExperiment
from hjdist._results.aggregate import failure_rows
from hjdist._results.run import current_campaign
from hjdist._store import spans
from hjdist._store.folder import (
    edited_originals,
    latest,
    paper_folder,
    read_manifest,
    recorded_trials,
    run_and_shards,
    shards_in,
    whole_run,
)
from hjdist._store.manifest import WAYS_ON, seconds_left
from hjdist._store.selection import series_key
from hjdist._store.supersede import Arrangement
from hjdist._util.errors import command_line
from hjdist._util.locks import is_locked


class Stock(NamedTuple):
    name: str
    schemes: dict[str, Counter[str]]  # trials that are done, failed and left
    causes: Counter[tuple[str, str, str]]  # failures by scheme, status and detail
    superseded: Counter[str]  # stored trials that do not count, by scheme
    damaged: list[Path]
    advice: str


def take_stock(folder: Path, find: FindExperiment) -> Stock:
    folder = whole_run(folder)
    shards = shards_in(folder)
    member = latest(run_and_shards(folder)) if shards else folder
    manifest = read_manifest(member)
    campaign = current_campaign(member, manifest, find)
    trials = recorded_trials(folder, campaign, manifest)
    schemes: dict[str, Counter[str]] = {}
    causes: Counter[tuple[str, str, str]] = Counter()
    for point, scheme in campaign.stored_series():
        label = scheme.label
        numbering = scheme.numbering
        key = series_key(point, scheme)
        draws = campaign.draws_at(point)
        left = (
            spans.size(spans.missing(trials.covered(key), 0, draws * numbering.cases_per_draw))
            * numbering.trials_per_case
        )
        failed = 0
        for row in failure_rows(trials, key, draws):
            causes[label, row["status"], row["detail"]] += row["count"]
            failed += row["count"]
        done = draws * numbering.trials_per_draw - left - failed
        schemes.setdefault(label, Counter()).update(done=done, failed=failed, left=left)

    paper = paper_folder(folder)
    if writers := [each for each in run_and_shards(folder) if is_locked(each)]:
        advice = f"Running now{f', in {len(writers)} shards' if shards else ''}, {_time_left(writers)}."
    elif failures := [each for member in run_and_shards(folder) for each in read_manifest(member).failed_checks]:
        advice = "\n".join(["The run has failed its spot check.", *failures, WAYS_ON])
    elif shards:
        merge = command_line("merge", paper)
        advice = f"Not running. It has shards that are not merged. When nothing is left: {merge}"
    elif any(tally["left"] for tally in schemes.values()) or manifest.summary is None:
        advice = f"Not finished, and not running. Resume it with: {command_line('run', paper)}"
    elif causes:
        advice = f"Finished. To try the failures again: {command_line('run', paper, '--retry-failed')}"
    else:
        advice = "Finished."
    advice = "\n".join(filter(None, [edited_originals(member), advice]))
    return Stock(campaign.name, schemes, causes, Arrangement(trials).unused(), trials.damaged, advice)


def _time_left(writers: list[Path]) -> str:
    known = [seconds for folder in writers if (seconds := seconds_left(folder)) is not None]
    return f"with about {timedelta(seconds=round(max(known)))} left" if known else "and its time left is not known yet"
