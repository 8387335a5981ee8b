"""Showing a run to its user: in the terminal, as figures and a page, and in MLflow."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from rich.console import Console

from hjdist._api.opening import find_experiment, open_figures, open_results
from hjdist._mlflow.track import Tracker, check_tracking_uri, close_open_run
from hjdist._report.publish import publish
from hjdist._report.terminal import print_results
from hjdist._results.run import Results
from hjdist._store.folder import figure_folders, read_manifest, shards_in
from hjdist._store.ownership import REPORT
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import copy_file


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

    def __init__(self, folder: Path, tracking_uri: str | None, console: Console, others: Sequence[Path] = ()) -> None:
        """MLflow's run begins now, or with the first shard of this folder or of the `others` that join it."""
        super().__init__()
        runs = [run for each in (folder, *others) for run in figure_folders(each).values()]
        starts = [read_manifest(shard).started for run in runs for shard in shards_in(run)]
        self._started = min(filter(None, [time.time(), *starts]))
        check_tracking_uri(tracking_uri)
        self._folder = folder
        self._uri = tracking_uri
        self._trackers: dict[str, Tracker] = {}
        self._console = console

    def follow(self, *, may_compute: bool) -> None:
        super().follow(may_compute=may_compute)
        for name, folder in figure_folders(self._folder).items():
            self._trackers[name] = tracker = Tracker(
                folder, self._uri, find_experiment, self._console.print, self._started
            )
            self.enter_context(tracker)
            tracker.follow(may_compute=may_compute)

    def publish(self, finished: Mapping[str, Results]) -> None:
        console = self._console
        for name, run in finished.items():
            print_results(run, console)
            main_figure = publish(run)[0]
            for suffix in (".pdf", ".png") if name else ():
                copy_file(main_figure.with_suffix(suffix), self._folder / "figures" / f"{name}{suffix}")
            console.print(f"Results: {run.folder}\nFigure:  {main_figure}\nReport:  {run.folder / REPORT}")
            console.print(self._trackers[name].finish(run))

    def withdraw(self, folder: Path) -> None:
        for run in figure_folders(folder.absolute()).values():
            with suppress(HjdistError):  # the failed check is the thing to tell
                publish(open_results(run))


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
