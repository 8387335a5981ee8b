"""The public functions that run, open and compare campaigns."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hjdist._api.objects import with_files
from hjdist._api.opening import load_paper, open_results
from hjdist._campaign.campaign import RUN_SETTINGS
from hjdist._campaign.load import read_settings
from hjdist._results.compare import compare_runs
from hjdist._results.run import Results
from hjdist._store.manifest import listed_figures
from hjdist._usercode.parameters import MODEL_STREAM, draw_generator
from hjdist._util.errors import HjdistError, warn
from hjdist._util.files import local_folder


class Run:
    """The results in a run's folder, as `run` and `load` return them.

    Each table is a `pyarrow.Table`, read when it is asked for, with a column for each swept setting and for `scheme`.
    The summaries have a row for each `quantity`, and `low` and `high` are the ends of 95% intervals.
    In a notebook it shows its main figure and its means.

    Parameters
    ----------
    folder : str or Path
        A run's folder.

    Attributes
    ----------
    folder : Path
    partial : bool
        Whether the run is unfinished. Its tables then hold the trials that were stored when it was opened.
    settings : dict
        Every setting by name, with the swept ones under "sweep".
    trials, curves, outage, outage_probability, cdf, failures : pyarrow.Table
        Every trial; means; quantiles; probabilities of lying at or under a threshold; the same at up to 201 values;
        and the causes of failure. Rates are in bit/s/Hz.
    figures : dict
        A `Run` for each figure of a paper, by name. The tables belong to those. A plain run is its own only figure.
    formulas : pyarrow.Table
        The `value` of each scheme's formula, on a fine grid of the swept settings.
    series : pyarrow.Table
        The means of the metrics that are lists, index by index.

    Examples
    --------
    >>> run = hjdist.run({"name": "small", "draws": 20}, tracking_uri="none", quiet=True)
    >>> run.settings["draws"], run.trials.num_rows, run.curves["quantity"].to_pylist()
    (20, 20, ['bound', 'rate', 'achieved'])
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = local_folder(folder)
        self._figures = {name: Run(self.folder / name) for name in listed_figures(self.folder)}
        self._own = None if self._figures else open_results(folder)
        self.partial: bool = any(figure.partial for figure in self._figures.values())
        if self._own:
            self.folder = self._own.folder
            self.partial = self._own.partial
        if self._own and self.partial:
            warn(f"{self.folder} is not finished. {self._own.partial_note}")

    def __repr__(self) -> str:
        what = f"run {self._own.campaign.name!r}" if self._own else f"paper with the figures {', '.join(self._figures)}"
        return f"<hjdist {what} in {self.folder}{', partial' if self.partial else ''}>"

    def _repr_html_(self) -> str:
        from hjdist._report.publish import notebook_html

        return "".join(notebook_html(figure._results) for figure in self.figures.values())

    @property
    def _results(self) -> Results:
        if self._own is None:
            first = next(iter(self._figures))
            raise HjdistError(f"{self.folder} is a paper. Choose one of its figures, as in run.figures[{first!r}].")
        return self._own

    @property
    def figures(self) -> dict[str, "Run"]:
        """A run for each figure of a paper, by name."""
        return dict(self._figures) or {self._results.campaign.name: self}

    @property
    def formulas(self) -> pa.Table:
        """The `value` of each scheme's formula, on a fine grid of the swept settings."""
        return self._results.formulas

    def design(self, scheme: str, draw: int, **point: Any) -> dict[str, Any]:
        """The arrays that one trial returned as its `design`. `point` has a value for each swept setting."""
        from hjdist._results.replay import chosen_trial

        campaign = self._results.campaign
        given = read_settings(point, campaign.experiment, tuple(campaign.sweep))
        whole, label = chosen_trial(campaign, given, scheme, draw)
        return self._results.design(label, draw, whole)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by name, with the swept ones under "sweep"."""
        campaign = self._results.campaign
        return campaign.settings() | {"sweep": dict(campaign.sweep)}

    @property
    def curves(self) -> pa.Table:
        """Means with 95% intervals and failure counts."""
        return self._results.table("curves")

    @property
    def outage(self) -> pa.Table:
        """The outage rate, which is the quantile, at each probability in `outage`."""
        return self._results.table("outage")

    @property
    def outage_probability(self) -> pa.Table:
        """The outage probability at each threshold in `outage_rates`."""
        return self._results.table("outage_probability")

    @property
    def cdf(self) -> pa.Table:
        """The distribution of each quantity, at up to 201 of its values."""
        return self._results.table("cdf")

    @property
    def series(self) -> pa.Table:
        """The mean of each metric that is a list, at each `index` from 0. A shorter list holds its last value."""
        return self._results.table("series")

    @property
    def failures(self) -> pa.Table:
        """Each cause of failure, with its count and its first trial."""
        return self._results.table("failures")

    @property
    def trials(self) -> pa.Table:
        """The trials behind the curves, in order of point, scheme, draw and error sample."""
        return self._results.trials()


def run(
    campaign: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    only: str | Sequence[str] | None = None,
    workers: int | None = None,
    engine: str | None = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    retry_failed: bool = False,
    keep: bool | None = None,
    recompute: bool | None = None,
    trust: bool | None = None,
    backup: str | Path | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Run a campaign, or resume or extend it, as `hjdist run` does.

    Each scheme is computed on the same draws at every combination of the swept settings. The trials go to Parquet, and
    are reduced to curves, figures, a report and MLflow runs. Only what the folder lacks is computed.

    Parameters
    ----------
    campaign : str, Path or mapping
        A campaign file, a run's folder, a bundled name such as "quickstart", or the settings themselves.
    out : str or Path, optional
        The run's folder. The default is runs/NAME.
    only : str or sequence of str, optional
        The figures of a paper to run. The default is all.
    workers : int, optional
        The most cores to use. The default is all.
    engine : {"local", "ray"}, optional
        Plain processes on this machine, or Ray. The default is "local", unless a Ray is at hand or `address` is given.
    address : str, optional
        A Ray cluster's HOST:PORT, "local" or "slurm". A Ray that you have started is used, and left running.
    tracking_uri : str, optional
        Where MLflow keeps runs, or "none". The default is $MLFLOW_TRACKING_URI, else mlflow.db beside the run.
    retry_failed : bool
        Whether to compute the failed trials again.
    keep : bool
        Whether to keep the stored trials across an edit of your code or data, once a sample has come out the same.
    recompute, trust : bool
        What to do where stored trials of your code no longer come out the same: set them aside and compute them
        again, or go on with them. With neither, an `HjdistError` says which differ.
    backup : str or Path, optional
        A folder, or a URI such as s3://bucket/name, in which to keep a copy. An empty `out` resumes from there.
    quiet : bool
        Whether to print nothing.
    **settings
        Settings that replace the campaign's. A list sweeps one, and `sweep` adds to the campaign's sweep.
        Here and in a mapping, `schemes`, `channels`, `formulas` and `model` may be functions, `model` a module, and
        `channels` a `Channels`. Where `schemes` are functions, a function for `model` is its `draw`.

    Returns
    -------
    Run

    Examples
    --------
    >>> campaign = {"name": "powers", "schemes": ["optimal", "isotropic"], "sweep": {"ps_dbm": [10, 30]}}
    >>> run = hjdist.run(campaign, draws=20, tracking_uri="none", quiet=True)
    >>> run.trials.num_rows, (run.folder / "figures" / "main.png").exists()
    (80, True)
    """
    from hjdist._api.campaigns import Resuming, default_folder, plain_console, run_paper
    from hjdist._api.publishing import FullPublisher
    from hjdist._engine.resources import Resources
    from hjdist._results.spot_check import choice_of

    with tempfile.TemporaryDirectory(prefix="hjdist-") as scratch:  # the run's folder gets copies of what is put here
        source, overrides = with_files([campaign, settings], Path(scratch))
        loaded = load_paper(source, overrides).only([only] if isinstance(only, str) else only or ())
        given: dict[str, Any] = {
            "out": out,
            "workers": workers,
            "engine": engine,
            "address": address,
            "keep": keep,
            "backup": backup,
        }
        given |= {"recompute": recompute, "trust": trust, "only": only}
        for name, value in given.items():
            if value is not None and any(name in each.experiment.settings for each in loaded.figures.values()):
                raise HjdistError(
                    f"the parameter '{name}' of your code clashes with a keyword of hjdist.run. Rename it."
                )
        resources = Resources(workers, address, engine)
        resuming = Resuming(retry_failed, bool(keep), str(backup) if backup else None, choice_of(recompute, trust))
        folder = local_folder(out) if out else default_folder(campaign, loaded)
        console = plain_console(quiet)
        publisher = FullPublisher(folder, tracking_uri, console)
        run_paper(loaded, folder, resources, publisher, console, resuming)
        return Run(folder.absolute())


def load(folder: str | Path) -> Run:
    """Open a run. Nothing is solved, and none of your own code is run.

    An unfinished run opens as far as it has come, with a warning and with `partial` set.

    Parameters
    ----------
    folder : str or Path
        The run's folder, of this release or an earlier one. It may have been moved or copied.

    Returns
    -------
    Run

    Examples
    --------
    >>> _ = hjdist.run({"name": "small", "draws": 20}, tracking_uri="none", quiet=True)
    >>> hjdist.load("runs/small").failures.num_rows
    0
    """
    return Run(folder)


def compare(
    first: Run | str | Path,
    second: Run | str | Path | None = None,
    *,
    baseline: str | None = None,
    scheme: str | None = None,
    quantity: str | None = None,
) -> pa.Table:
    """Mean paired differences, mean(x − y) over shared draws, with 95% intervals.

    Schemes, and runs with one seed, see the same draws. So the fading cancels, and a difference has a far narrower
    interval than either mean.

    Parameters
    ----------
    first : Run, str or Path
        A run, or its folder. Alone, each of its schemes has `baseline` subtracted.
    second : Run, str or Path, optional
        A run to subtract from the first, on the schemes, points and draws that both have.
    baseline : str, optional
        The scheme to subtract. The default is "optimal", else the first scheme, and with two runs the same scheme.
        For a worst-case rate it is the first scheme that is judged under the errors.
    scheme : str, optional
        The only scheme to keep.
    quantity : str, optional
        The metric to compare, such as "achieved" or "bound". The default is "rate", or your own model's first metric.

    Returns
    -------
    pyarrow.Table
        A row for each point and scheme, with `difference`, `low` and `high` in the metric's unit. `failed` counts the
        `trials` in which either side failed: they are left out of `difference`, and widen the interval. `units` is the
        number of independent samples. With a metric `feasible`, only the trials in which both sides are feasible count,
        and `infeasible` is the number of the others.
        Where `supported` is false the ends are null, and `all_equal` tells a constant
        difference from too few samples. Beside robust schemes, `scheme_mark` and `baseline_mark` say "perfect CSI"
        of a side that meets no error. `quantity_mark` says "no error samples" where "achieved" has met none.

    Examples
    --------
    >>> campaign = {"name": "powers", "schemes": ["optimal", "isotropic"], "sweep": {"ps_dbm": [10, 30]}}
    >>> rows = hjdist.compare(hjdist.run(campaign, draws=20, tracking_uri="none", quiet=True)).to_pylist()
    >>> [(row["ps_dbm"], row["scheme"], row["difference"] < 0) for row in rows]
    [(10.0, 'isotropic', True), (30.0, 'isotropic', True)]
    """
    return compare_runs(results_of(first), None if second is None else results_of(second), baseline, scheme, quantity)


def results_of(run: Run | str | Path) -> Results:
    return open_results((run if isinstance(run, Run) else Run(run))._results.folder)


def generator(draw: int, seed: int = 0) -> np.random.Generator:
    """The generator that a campaign hands your own model for one draw.

    Parameters
    ----------
    draw : int
        The draw, counted from 0.
    seed : int
        The campaign's `seed`.

    Returns
    -------
    numpy.random.Generator
        A new one, so `proposed(draw(rng), rng)` with it is exactly that trial.

    Examples
    --------
    >>> hjdist.generator(7).random() == hjdist.generator(7, seed=0).random()
    True
    """
    number = RUN_SETTINGS["seed"]
    return draw_generator(number.checked(seed), MODEL_STREAM, replace(number, name="draw").checked(draw))
