"""A paper from start to finish, as the commands and the public functions run it. Begin with `run_paper`.

A plain campaign is a paper with one figure.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from hjdist._api.opening import find_experiment, open_figures
from hjdist._api.publishing import Publisher
from hjdist._campaign.load import read_campaign
from hjdist._campaign.paper import SOLE_FIGURE, Paper
from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._engine.driver import Driver
from hjdist._engine.machine import needs_of
from hjdist._engine.plan import plan, plan_together
from hjdist._engine.resources import Resources
from hjdist._mlflow.contents import failed_schemes
from hjdist._report.publish import retract
from hjdist._report.view import View
from hjdist._results.revalidate import revalidate
from hjdist._results.run import Results
from hjdist._results.spot_check import STOP, FailedCheck, SpotCheck
from hjdist._results.summary import growing_draws, summarise
from hjdist._store.backup import backed_up, inside
from hjdist._store.changes import changes_since
from hjdist._store.folder import (
    Shard,
    check_kind_of_folder,
    check_shardable,
    edited_originals,
    figure_folders,
    inputs_for,
    latest,
    other_figures,
    paper_folder,
    read_manifest,
    run_and_shards,
    shard_folder,
    usable_trials,
    whole_run,
    write_paper,
)
from hjdist._store.inputs import Inputs
from hjdist._store.manifest import is_run, listed_figures, stored_campaign
from hjdist._store.merging import merging, other_sources
from hjdist._store.ownership import check_run_folder, claimed, was_a_run
from hjdist._store.part_format import DamagedPart, run_folder_of
from hjdist._store.sharing import take_shared
from hjdist._store.store import Notify, Store
from hjdist._usercode.loading import begin_command
from hjdist._util.errors import HjdistError, command_line, counted, warn
from hjdist._util.printing import plain_console


class Resuming(NamedTuple):
    """What a run does about trials that are stored already."""

    retry_failed: bool = False
    keep: bool = False
    backup: str | None = None
    on_mismatch: str = STOP  # in the spot check
    rejected: Mapping[str, list[str]] = {}  # sessions that another copy of the run has set aside


Stores = Mapping[str, Store]  # by the name of each figure
_PLAINLY = Resuming()
THIS_MACHINE = Resources(engine="local")


def run_paper(
    paper: Paper,
    folder: Path,
    resources: Resources,
    publisher: Publisher,
    console: Console,
    resuming: Resuming = _PLAINLY,
) -> dict[str, Results]:
    """Load, plan, compute, summarise and publish. Only the trials that the folder lacks are computed."""
    figures = load_inputs(paper, folder, console)
    with opened_for(paper, figures, folder, resources, resuming, console.print) as stores, publisher:
        has_orders = resuming.retry_failed or resuming.on_mismatch != STOP
        publisher.follow(may_compute=has_orders or any(store.manifest.summary is None for store in stores.values()))
        driver = Driver(paper.name, resources, needs_of(*paper.figures.values()), console, publisher.imports)
        check = SpotCheck(list(stores.values()), resources, resuming.on_mismatch, driver.run_fresh)
        with withdrawn_on_failure(folder, publisher), driver:
            _complete(folder, stores, driver, check, for_a_cluster=resources.uses_ray)
        finished = open_figures(folder.absolute())
        publisher.publish(finished)
        return finished


def _complete(folder: Path, stores: Stores, driver: Driver, check: SpotCheck, *, for_a_cluster: bool) -> None:
    """Compute the trials that the stores lack, and summarise them all."""
    while True:
        try:
            check.before_use()
            share_trials(folder, stores)
            check.rehearse(for_a_cluster=for_a_cluster)
            wanted: dict[Store, Inputs] = {}
            for further in _rounds(stores):
                wanted |= further
                plans = plan_together([(inputs, store.trials.covered) for store, inputs in further.items()])
                driver.compute(dict(zip(further, plans, strict=True)))
                if len(stores) > 1:
                    share_trials(folder, stores)
                    # What one figure has computed for another may not count there after all.
                    driver.compute({store: plan(inputs, store.trials.covered) for store, inputs in further.items()})
            check.after_sweep(driver.longest_solve)
            for store, inputs in wanted.items():
                summarise(store, inputs.campaign)
            return
        except DamagedPart as damage:
            _set_aside(damage, stores)  # the next plan has its trials again


def _rounds(stores: Stores) -> Iterator[dict[Store, Inputs]]:
    """What each figure wants computed. There is one round, unless a target adds draws."""
    growing = [growing_draws(store.inputs, store, store.notify) for store in stores.values()]
    for wanted in zip_longest(*growing):
        yield {store: inputs for store, inputs in zip(stores.values(), wanted, strict=True) if inputs}


def share_trials(folder: Path, stores: Stores) -> None:
    for name, store in stores.items():
        take_shared(store, other_figures(folder, name))


def _set_aside(damage: DamagedPart, stores: Stores) -> None:
    owner = next((store for store in stores.values() if store.folder == run_folder_of(damage.file)), None)
    if owner is None:
        raise damage
    owner.set_aside(damage.file)


@contextmanager
def withdrawn_on_failure(folder: Path, publisher: Publisher) -> Iterator[None]:
    try:
        yield
    except FailedCheck:
        publisher.withdraw(folder)
        raise


def file_name(name: str) -> str:
    return re.sub(r"[^\w.]+", "-", name).strip("-.")[:60] or "campaign"


def default_folder(source: object, paper: Paper) -> Path:
    """A run's own folder where that or its campaign was named, and otherwise runs/NAME."""
    if isinstance(source, str | Path):
        folder = Path(source).parent if Path(source).name == CAMPAIGN_FILE else Path(source)
        figures = figure_folders(folder).values()
        for run in filter(is_run, figures):
            stored_campaign(run, read_manifest(run), find_experiment)  # refuses a hand edit of its settings
        if any(is_run(each) or was_a_run(each) for each in figures):
            return whole_run(folder)
    return Path("runs", file_name(paper.name))


def load_inputs(paper: Paper, folder: Path, console: Console, *, solves_here: bool = True) -> dict[str, Inputs]:
    """Read each figure's code and data, work out its formulas, and tell the user what was found."""
    begin_command()
    check_kind_of_folder(folder, paper)
    figures = {}
    notes = []
    for name, campaign in paper.figures.items():
        figures[name] = inputs = inputs_for(campaign, run_and_shards(folder / name), solves_here=solves_here)
        inputs.formulas  # noqa: B018, so that one that fails stops the run before it begins
        copies = [copy for function in inputs.functions for copy in function.snapshot.kept]
        if is_run(folder / name) and any(copy.is_relative_to(folder.resolve()) for copy in copies):
            notes.append(edited_originals(folder / name))
        if inputs.sampler.data_note:
            notes.append(f"{inputs.sampler.data_note}, with {counted(inputs.campaign.draws, 'draw')} in use.")
    for warning in _warnings(paper, figures):
        warn(warning)
    for note in dict.fromkeys(filter(None, notes)):
        console.print(note)
    return figures


def _warnings(paper: Paper, figures: Mapping[str, Inputs]) -> list[str]:
    """The figures' warnings. A setting that is given once for all of them need not act on each."""

    def is_needed(warning: str) -> bool:
        idle = re.match(r"'(\w+)' does nothing", warning)
        if not idle or idle[1] not in paper.shared:
            return True
        return all(any(each.startswith(idle[0]) for each in inputs.warnings) for inputs in figures.values())

    return list(filter(is_needed, dict.fromkeys(each for inputs in figures.values() for each in inputs.warnings)))


@contextmanager
def opened_for(
    paper: Paper, figures: Mapping[str, Inputs], folder: Path, resources: Resources, resuming: Resuming, notify: Notify
) -> Iterator[Stores]:
    """Each figure's store, locked, with its inputs as its campaign and with the trials of its shards."""
    with ExitStack() as stack:
        for each in dict.fromkeys([folder, *(folder / name for name in figures)]):
            stack.enter_context(claimed(each))
        stores = {}
        for name, inputs in figures.items():
            inputs.reject(resuming.rejected)
            backup = _backup_of(resuming, folder, folder / name)
            stores[name] = store = stack.enter_context(backed_up(folder / name, backup, _naming(name, notify)))
            with merging(store, inputs):
                if resuming.keep:
                    revalidate(store, inputs, resources)
                store.admit(inputs)
            if resuming.retry_failed:
                store.forget_failures()
        write_paper(folder, paper)
        retract(folder)
        yield stores


def _backup_of(resuming: Resuming, folder: Path, run: Path) -> str | None:
    if resuming.backup is None or run == folder:
        return resuming.backup
    return inside(resuming.backup, run.relative_to(folder).as_posix())


def _naming(figure: str, notify: Notify) -> Notify:
    """Have each line say which figure it concerns."""
    return (lambda line: notify(f"[{figure}] {line}")) if figure else notify


def run_shard(
    paper: Paper, folder: Path, shard: Shard, resources: Resources, console: Console, resuming: Resuming = _PLAINLY
) -> None:
    """Compute one shard into folders of its own. Curves and MLflow are left to the merge."""
    for campaign in paper.figures.values():
        check_shardable(campaign)
    figures = load_inputs(paper, folder, console)
    check_run_folder(folder)
    with ExitStack() as stack:
        stores = []
        coverage = []
        for name, inputs in figures.items():
            whole = folder / name
            check_run_folder(whole)
            own = shard_folder(whole, shard)
            stack.enter_context(claimed(own))
            store = stack.enter_context(backed_up(own, _backup_of(resuming, folder, own), _naming(name, console.print)))
            stored = usable_trials(
                whole, inputs, other_figures(folder, name)
            )  # those of all shards, and of all figures
            for line in changes_since(whole, read_manifest(whole), inputs, stored) if is_run(whole) else ():
                store.notify(line)
            store.admit(inputs, shard)
            stores.append(store)
            coverage.append((inputs, stored.covered))
        write_paper(folder, paper)
        # The merge checks the shards against each other.
        check = SpotCheck(stores, resources, resuming.on_mismatch)
        check.before_use()
        check.rehearse(for_a_cluster=False)
        with Driver(paper.name, resources, needs_of(*paper.figures.values()), console) as driver:
            driver.compute(dict(zip(stores, plan_together(coverage, shard), strict=True)))
            check.after_sweep(driver.longest_solve)
    place = folder if len(stores) > 1 else stores[0].folder
    console.print(f"Shard {shard[0]}/{shard[1]} is in {place}. When all are done: {command_line('merge', folder)}")


def settle_before_a_job(paper: Paper, folder: Path, resuming: Resuming, console: Console) -> None:
    """Do what `--keep`, `--recompute` and `--trust` ask, for trials that a batch job will add to."""
    figures = load_inputs(paper, folder, plain_console(quiet=True), solves_here=False)
    with opened_for(paper, figures, folder, THIS_MACHINE, resuming, console.print) as stores:
        check_here(stores, resuming.on_mismatch).before_use()


def check_here(stores: Stores, on_mismatch: str) -> SpotCheck:
    """The spot check, on this machine, of trials that other machines compute."""
    return SpotCheck(list(stores.values()), THIS_MACHINE, on_mismatch, may_fail=True)


def exit_code(finished: Mapping[str, Results]) -> int:
    """The exit code of a finished run, which is 1 only where a scheme has nothing but failures."""
    return int(any(failed_schemes(View(figure).totals()) for figure in finished.values()))


def merge(folder: Path, others: Sequence[Path], notify: Notify, on_mismatch: str = STOP) -> None:
    """Finish the campaign that was last asked of this folder, or else of the others, from the trials they all hold."""
    names = next(filter(None, map(listed_figures, [folder, *others])), [SOLE_FIGURE])
    stores = {}
    shard_counts: set[int] = set()
    with ExitStack() as stack:
        for name in names:
            sources = other_sources(
                folder / name, [each / name for each in others if not name or (each / name).is_dir()]
            )
            if name:
                stack.enter_context(claimed(folder / name))
            ours = run_and_shards(folder / name)
            newest = latest(ours or sources)
            inputs = inputs_for(
                read_campaign(newest, (), find_experiment), [newest, *ours, *sources], solves_here=False
            )
            shard_counts |= {shard[1] for member in (*ours, *sources) if (shard := read_manifest(member).shard)}
            stores[name] = store = Store(folder / name, _naming(name, notify))
            with merging(store, inputs, sources):
                store.admit(inputs)
        if names != [SOLE_FIGURE] and not listed_figures(folder):
            write_paper(folder, Paper(folder.name, {}, names))
        retract(folder)
        share_trials(folder, stores)
        check_here(stores, on_mismatch).before_use()
        summarise_stored(stores, shard_counts)


def summarise_stored(stores: Stores, shard_counts: Collection[int] = ()) -> None:
    """Summarise trials that were all computed elsewhere."""
    for store in stores.values():
        for wanted in growing_draws(store.inputs, store, store.notify):
            _require_complete(store, wanted, shard_counts)
        summarise(store, wanted.campaign)


def _require_complete(store: Store, inputs: Inputs, shard_counts: Collection[int]) -> None:
    if not (lacking := sum(job.trials for job in plan(inputs, store.trials.covered))):
        return
    shards = [f"{i}/{n}" for n in sorted(shard_counts) for i in range(n) if plan(inputs, store.trials.covered, (i, n))]
    which = f", from the shards {', '.join(shards[:20])}" if shards else ""
    raise HjdistError(
        f"{lacking:,} trials are still missing{which}. The others are merged. "
        f"Run those shards and merge again, or finish here with `{command_line('run', paper_folder(store.folder))}`."
    )
