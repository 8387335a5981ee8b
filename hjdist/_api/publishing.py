"""Showing a run to its user: in the terminal, as figures and a page, and in MLflow."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from rich.console import Console

from hjdist._api.opening import find_experiment, open_figures, open_results
from hjdist._mlflow.track import Tracker, close_open_run
from hjdist._report.publish import main_figures, publish, retract
from hjdist._report.terminal import print_results
from hjdist._results.run import Results
from hjdist._store.folder import figure_folders, read_manifest, shards_in
from hjdist._util.errors import HjdistError, warn


class Publisher(ExitStack):
    """A publisher that shows nothing, as on a cluster's head. Enter one while the run's folder is locked."""

    imports: Sequence[str] = ()  # the modules that `publish` needs, which can load while the workers start
    is_following = False

    def follow(self, *, may_compute: bool) -> None:
        """Begin to follow the run, whose folder now holds the campaign."""
        self.is_following = True

    def publish(self, finished: Mapping[str, Results]) -> None:
        """Show the figures, by their names. Those that were run have all their trials and tables."""

    def withdraw(self, folder: Path) -> None:
        """Have what was shown of the run say that it has failed its spot check."""


class FullPublisher(Publisher):
    imports = ("matplotlib", "matplotlib.figure", "scipy.special", "matplotlib.backends.backend_pdf", "jinja2")
    _has_shown = False

    def __init__(self, folder: Path, tracking_uri: str | None, console: Console, others: Sequence[Path] = ()) -> None:
        """MLflow's run begins now, or with the first shard of this folder or of the `others` that join it."""
        super().__init__()
        runs = [run for each in (folder, *others) for run in figure_folders(each).values()]
        starts = [read_manifest(shard).started for run in runs for shard in shards_in(run)]
        started = min(filter(None, [time.time(), *starts]))
        self._tracker = Tracker(folder, tracking_uri, find_experiment, console.print, started)
        self._folder = folder
        self._console = console

    def follow(self, *, may_compute: bool) -> None:
        super().follow(may_compute=may_compute)
        self.enter_context(self._tracker)
        self.callback(self._retract)  # the results may yet be overtaken, and the sweep then be stopped
        self._tracker.follow(may_compute=may_compute)

    def publish(self, finished: Mapping[str, Results]) -> None:
        runs = list(finished.values())
        show(runs, self._console, from_here=True)
        self._has_shown = True
        self._console.print(self._tracker.finish(*runs))

    def withdraw(self, folder: Path) -> None:
        runs = []
        for each in figure_folders(folder.absolute()).values():
            with suppress(HjdistError):  # the failed check is the thing to tell
                runs.append(open_results(each))
        if runs:
            with suppress(HjdistError):
                publish(*runs, from_here=True)
                self._has_shown = True
        if not self.is_following:  # or else MLflow is told as the block ends
            self._tracker.__exit__(None, HjdistError("the run has failed its spot check."), None)

    def _retract(self) -> None:
        if not self._has_shown:
            retract(self._folder)


def show(runs: Sequence[Results], console: Console, *, force: bool = False, from_here: bool = False) -> None:
    """Print the results of a paper's figures, draw them, and say where they are."""
    for index, run in enumerate(runs):
        console.print(end="\n" * bool(index))
        print_results(run, console)
    report = publish(*runs, force=force, from_here=from_here)[-1]
    figures = [f"Figure:  {figure}" for figure in main_figures(runs)]
    lines = [f"Results: {report.parent}", *figures, f"Report:  {report}"]
    console.print("\n".join(lines), markup=False, highlight=False, emoji=False, soft_wrap=True)


def publish_stored(folder: Path, publisher: Publisher) -> dict[str, Results]:
    """Publish a run whose trials were all computed elsewhere."""
    with publisher:
        publisher.follow(may_compute=False)
        finished = open_figures(folder.absolute())
        publisher.publish(finished)
        return finished


def close_left_open(folder: Path) -> None:
    """End the MLflow run of a sweep that could not end it."""
    if problem := close_open_run(folder, find_experiment):
        warn(problem)
