"""The public function that draws a run into the user's own Axes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._api.running import Run, results_of
from hjdist._campaign.parsing.plot import changed_plot, keys_of_axis
from hjdist._report.charts import main_chart
from hjdist._report.choices import BY_NAME, LEVELS, number_choices, refuse_unused, resolve_choices
from hjdist._report.view import View, company_of
from hjdist._results.run import Results
from hjdist._util.errors import HjdistError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(run: Run | str | Path, ax: "Axes | None" = None, **keys: Any) -> "Axes":
    r"""Draw a run's main figure into a Matplotlib Axes. Nothing is solved, and nothing in the run's folder changes.

    A new figure gets the style "hjdist.journal", and your own Axes keeps your style. No rcParams change. Where further
    settings are swept, each of their values gets curves of its own, unless `at` picks one.

    Parameters
    ----------
    run : Run, str or Path
        A run, or its folder.
    ax : matplotlib.axes.Axes, optional
        Where to draw. What it already holds stays. The default is a new pyplot figure.
    **keys
        The keys of a campaign's `plot`, each in place of the run's own. None restores a default.

        x : str
            The swept setting on the x axis, or a metric, which draws a trade-off along the sweep.
        y : str
            The metric, such as "achieved" or one of your own. If it is not the run's, the run's `ylabel`, `ylim` and
            `yscale` are left out, as are its `xlabel`, `xlim` and `xscale` with another `x`. A metric that is a list
            is drawn against its index.
        curves : str
            A second swept setting, whose values get a line style each.
        schemes : list
            The schemes to draw, in the legend's order.
        labels, colours, markers, linestyles : dict
            By scheme. `labels` also renames swept settings and metrics. A label may hold TeX between dollar signs.
        xlabel, ylabel : str
        xlim, ylim : pair of float or None
        xscale, yscale : {"linear", "log", "db", "dbm"}
            "dbm" converts from watts. The mean is taken first, and converted afterwards.
        bands : bool, "bars" or "auto"
            How the 95% intervals show. "auto" shades them, but draws bars where the shading would overlap.
        legend : str
            A place of Matplotlib's, such as "upper left", or "above" or "none".
        size : pair of float
            The width and the height of a new figure, in inches.
        at : dict
            The only value to draw, for any swept settings and for "outage" or "outage_rates".
        figure : {"auto", "mean", "cdf", "outage", "outage-probability", "map"}
            In place of the run's setting. An Axes holds one scheme's map. Without `ax`, each gets a panel.

    Returns
    -------
    matplotlib.axes.Axes
        The one that was drawn into, or the first panel of a map.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> campaign = {"name": "powers", "schemes": ["optimal", "isotropic"], "sweep": {"ps_dbm": [10, 30]}}
    >>> run = hjdist.run(campaign, draws=20, tracking_uri="none", quiet=True)
    >>> ax = hjdist.plot(run, Figure().subplots(), labels={"optimal": r"Proposed, $\eta = 0.5$"}, ylim=(0, 5))
    >>> print(*(text.get_text() for text in ax.get_legend().get_texts()), sep="; ")
    Proposed, $\eta = 0.5$; isotropic
    >>> ax.figure.savefig("rates.pdf")
    """
    import matplotlib
    from matplotlib.axes import Axes

    from hjdist._report.figures import draw_into, draw_new

    if ax is not None and not isinstance(ax, Axes):
        raise HjdistError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}. Name the keys, as in y='rate'.")
    results = results_of(run)
    campaign = results.campaign
    figure = campaign.table["figure"].checked(keys.pop("figure", None) or campaign.figure)
    campaign = campaign.changed({"figure": figure, "plot": changed_plot(_still_apt(results, figure, keys), "", keys)})
    # A real LaTeX knows more than Matplotlib's own parser does.
    choices = resolve_choices(campaign, results.outline, check_tex=not matplotlib.rcParams["text.usetex"])
    refuse_unused([choices], [number_choices(results.campaign, results.outline, BY_NAME)])
    view = View(results, choices, company_of(results))
    if ax is not None and keys.get("size") is not None:
        raise HjdistError("'size' is that of a new figure, and your Axes has its own. Leave out one of the two.")
    chart = main_chart(view)
    return draw_new(view, chart) if ax is None else draw_into(ax, view, chart)


def _still_apt(results: Results, figure: str, keys: dict[str, Any]) -> dict[str, Any]:
    """The run's own keys of `plot`, less those that describe an axis that now shows something else."""
    stored = dict(results.campaign.plot or {})
    before = View(results, number_choices(results.campaign, results.outline, ("x", "y", "curves", "at")))
    is_other_kind = figure not in (results.campaign.figure, before.usual_kind)
    is_other_y = keys.get("y", before.main_quantity) != before.main_quantity
    x = before.choices.x_metric or (None if before.kind == "convergence" else before.axis)
    is_list = keys.get("y") in before.metrics and before.metrics[keys["y"]].is_list
    is_other_x = keys.get("x", x) != x or (is_other_y and (is_list or before.kind in ("cdf", "convergence")))
    outdated = keys_of_axis("x") * (is_other_kind or is_other_x)
    outdated += keys_of_axis("y") * (is_other_kind or is_other_y)
    outdated += ["x"] * (is_other_kind and before.kind == "trade-off")
    # These cannot go with what is now asked for.
    outdated += ["curves"] * (figure == "map" or (is_other_kind and stored.get("curves") in LEVELS))
    outdated += ["curves"] * (stored.get("curves") in (keys.get("x"), *(keys.get("at") or ())))
    return {key: value for key, value in stored.items() if key not in outdated}
