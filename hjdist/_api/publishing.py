"""Showing a run to its user: in the terminal, as figures and a page, and in MLflow."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from rich.console import Console

from hjdist._api.opening import find_experiment, open_results
from hjdist._mlflow.track import Tracker, close_open_run
from hjdist._report.publish import publish
from hjdist._report.terminal import print_results
from hjdist._results.run import Results
from hjdist._store.folder import read_manifest, shards_in
from hjdist._store.ownership import REPORT
from hjdist._util.errors import HjdistError, warn


class Publisher(ExitStack):
    """A publisher that shows nothing, as on a cluster's head. Enter one while the run's folder is locked."""

    imports: Sequence[str] = ()  # the modules that `publish` needs, which can load while the workers start
    is_following = False

    def follow(self, *, may_compute: bool) -> None:
        """Begin to follow the run, whose folder now holds the campaign."""
        self.is_following = True

    def publish(self, finished: Results) -> None:
        """Show the run, which has all its trials and tables."""

    def withdraw(self, folder: Path) -> None:
        """Have what was shown of the run say that it has failed its spot check."""


class FullPublisher(Publisher):
    imports = ("matplotlib", "matplotlib.figure", "scipy.special", "matplotlib.backends.backend_pdf", "jinja2")

    def __init__(self, folder: Path, tracking_uri: str | None, console: Console, others: Sequence[Path] = ()) -> None:
        """MLflow's run begins now, or with the first shard of this folder or of the `others` that join it."""
        super().__init__()
        starts = [read_manifest(shard).started for each in (folder, *others) for shard in shards_in(each)]
        started = min(filter(None, [time.time(), *starts]))
        self._tracker = Tracker(folder, tracking_uri, find_experiment, console.print, started)
        self._console = console

    def follow(self, *, may_compute: bool) -> None:
        super().follow(may_compute=may_compute)
        self.enter_context(self._tracker)
        self._tracker.follow(may_compute=may_compute)

    def publish(self, finished: Results) -> None:
        console = self._console
        print_results(finished, console)
        main_figure = publish(finished)[0]
        console.print(f"Results: {finished.folder}\nFigure:  {main_figure}\nReport:  {finished.folder / REPORT}")
        console.print(self._tracker.finish(finished))

    def withdraw(self, folder: Path) -> None:
        with suppress(HjdistError):  # the failed check is the thing to tell
            publish(open_results(folder.absolute()))


def publish_stored(folder: Path, publisher: Publisher) -> Results:
    """Publish a run whose trials were all computed elsewhere."""
    with publisher:
        publisher.follow(may_compute=False)
        finished = open_results(folder.absolute())
        publisher.publish(finished)
        return finished


def close_left_open(folder: Path) -> None:
    """End the MLflow run of a sweep that could not end it."""
    if problem := close_open_run(folder, find_experiment):
        warn(problem)
