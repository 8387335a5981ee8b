"""A campaign from start to finish: the sweep, then figures, report and MLflow. Commands and functions share it."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from hjdist._base.errors import command_line, counted, warn
from hjdist._base.locks import locked
from hjdist._experiments.choice import find_experiment, open_results
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.campaign.sources import CAMPAIGN_FILE
from hjdist._sweep.cluster.engines import Resources
from hjdist._sweep.engine.driver import sweep, sweep_shard
from hjdist._sweep.report.publish import publish
from hjdist._sweep.report.terminal import print_results
from hjdist._sweep.report.view import View
from hjdist._sweep.results.keeping import keep_trials
from hjdist._sweep.results.run import Results
from hjdist._sweep.store.backup import backed_up, inside
from hjdist._sweep.store.earlier_formats import continued
from hjdist._sweep.store.inputs import Inputs
from hjdist._sweep.store.merging import absorb
from hjdist._sweep.store.record import is_run, read_record, stored_campaign
from hjdist._sweep.store.shards import Shard, check_shardable, run_and_shards, shard_folder, shards_in, whole_run
from hjdist._sweep.store.store import Store
from hjdist._sweep.tracking.contents import failed_schemes
from hjdist._sweep.tracking.track import Tracker, check_tracking_uri, put_right


class Resuming(NamedTuple):
    """What a run does about trials that are stored already."""

    retry_failed: bool = False
    keep: bool = False
    backup: str | None = None


_PLAINLY = Resuming()
_FOR_THE_REPORT = ("matplotlib", "matplotlib.figure", "scipy.special", "matplotlib.backends.backend_pdf", "jinja2")


def plain_console(quiet: bool = False) -> Console:
    """A console that takes no text for markup, and leaves long paths unbroken."""
    return Console(
        file=sys.stdout, markup=False, highlight=False, emoji=False, soft_wrap=True, quiet=quiet, force_jupyter=False
    )


def file_name(name: str) -> str:
    return re.sub(r"[^\w.]+", "-", name).strip("-.")[:60] or "campaign"


def default_folder(source: object, campaign: Campaign) -> Path:
    """A run's own folder where that or its campaign was named, and otherwise runs/NAME."""
    if isinstance(source, str | Path):
        folder = Path(source).parent if Path(source).name == CAMPAIGN_FILE else Path(source)
        if is_run(folder):
            stored_campaign(folder, read_record(folder), find_experiment)  # refuses a hand edit of its settings
            return whole_run(folder)
    return Path("runs", file_name(campaign.name))


def run_campaign(
    campaign: Campaign,
    folder: Path,
    resources: Resources,
    tracking_uri: str | None,
    console: Console,
    resuming: Resuming = _PLAINLY,
) -> Results:
    check_tracking_uri(tracking_uri)
    started = min(time.time(), shards_started(folder))
    inputs = announced_inputs(campaign, folder, console)
    tracker = Tracker(folder, tracking_uri, find_experiment, console.print, started)
    with opened_for(inputs, folder, resuming, console) as store, tracker:
        tracker.follow(may_compute=resuming.retry_failed or store.record.summary is None)
        sweep(inputs, store, resources, console, _FOR_THE_REPORT)
        return present(folder, tracker, console)


@contextmanager
def opened_for(inputs: Inputs, folder: Path, resuming: Resuming, console: Console) -> Iterator[Store]:
    """The folder's store, locked, with these inputs as its campaign and with the trials of its shards."""
    with locked(folder), backed_up(folder, resuming.backup, console.print) as store:
        absorb(store, inputs, shards_in(folder), before_admitting=keep_trials if resuming.keep else None)
        if resuming.retry_failed:
            store.forget_failures()
        yield store


def shards_started(folder: Path) -> float:
    """When the first of the folder's shards was started, or else now."""
    return min(filter(None, (read_record(shard).started for shard in shards_in(folder))), default=time.time())


def close_left_open(folder: Path) -> None:
    """End the MLflow run of a sweep that could not end it."""
    if problem := put_right(folder, find_experiment):
        warn(problem)


def run_shard(
    campaign: Campaign, folder: Path, shard: Shard, resources: Resources, console: Console, backup: str | None = None
) -> None:
    """A shard has a folder of its own, and leaves curves and MLflow to the merge."""
    check_shardable(campaign)
    inputs = announced_inputs(campaign, folder, console)
    own_folder = shard_folder(folder, shard)
    own_backup = backup and inside(backup, own_folder.relative_to(folder).as_posix())
    with locked(own_folder), backed_up(own_folder, own_backup, console.print) as store:
        sweep_shard(inputs, store, shard, resources, console)
    merge = command_line("merge", folder)
    console.print(f"Shard {shard[0]}/{shard[1]} is in {own_folder}. When all are done: {merge}")


def keep_before_a_job(campaign: Campaign, folder: Path, console: Console) -> None:
    """What `--keep` does, for trials that a batch job will add to."""
    inputs = continued(campaign, run_and_shards(folder), solves_here=False)
    with opened_for(inputs, folder, Resuming(keep=True), console):
        pass


def announced_inputs(campaign: Campaign, folder: Path, console: Console) -> Inputs:
    inputs = continued(campaign, run_and_shards(folder))
    for warning in inputs.sampler.warnings:
        warn(warning)
    if inputs.sampler.data_note:
        console.print(f"{inputs.sampler.data_note}, with {counted(inputs.campaign.draws, 'draw')} in use.")
    return inputs


def present(folder: Path, tracker: Tracker, console: Console) -> Results:
    finished = open_results(folder.absolute())
    print_results(finished, console)
    main_figure = publish(finished)[0]
    console.print(f"Results: {finished.folder}\nFigure:  {main_figure}\nReport:  {finished.folder / 'report.html'}")
    console.print(tracker.finish(finished))
    return finished


def exit_code(finished: Results) -> int:
    """Failed trials are results like any other, unless a scheme has nothing else."""
    return int(bool(failed_schemes(View(finished).totals())))
