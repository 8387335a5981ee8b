"""The public function that draws a run into the user's own Axes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hjdist._api.running import Run, results_of
from hjdist._base.errors import HjdistError
from hjdist._sweep.campaign.parsing.plot import changed_plot
from hjdist._sweep.report.charts import main_chart
from hjdist._sweep.report.choices import chosen
from hjdist._sweep.report.view import View
from hjdist._sweep.results.run import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(run: Run | str | Path, ax: "Axes | None" = None, **keys: Any) -> "Axes":
    r"""Draw a run's main figure into a Matplotlib Axes. Nothing is solved, and nothing in the run's folder changes.

    It draws in your own Matplotlib style, and changes no rcParams. Where further settings are swept, each of their
    values gets curves of its own, unless `at` picks one.

    Parameters
    ----------
    run : Run, str or Path
        A run, or its folder.
    ax : matplotlib.axes.Axes, optional
        Where to draw. What it already holds stays. The default is a new pyplot figure.
    **keys
        The keys of a campaign's `plot`, each in place of the run's own. None restores a default.

        x : str
            The swept setting on the x axis.
        y : str
            The metric, such as "achieved" or one of your own. If it is not the run's, the run's `ylabel`, `ylim` and
            `yscale` are left out, as are its `xlabel` and `xlim` with another `x`.
        schemes : list
            The schemes to draw, in the legend's order.
        labels, colours : dict
            By scheme. `labels` also renames swept settings. A label may hold TeX between dollar signs.
        xlabel, ylabel : str
        xlim, ylim : pair of float or None
        yscale : {"linear", "log"}
        bands : bool, "bars" or "auto"
            How the 95% intervals show. "auto" shades them, but draws bars where the shading would overlap.
        at : dict
            The only value to draw, for any swept settings and for "outage".
        figure : {"auto", "mean", "cdf", "outage", "map"}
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

    from hjdist._sweep.report.overlay import draw_into

    if ax is not None and not isinstance(ax, Axes):
        raise HjdistError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}. Name the keys, as in y='rate'.")
    results = results_of(run)
    campaign = results.campaign
    figure = campaign.table["figure"].checked(keys.pop("figure", None) or campaign.figure)
    campaign = campaign.changed({"figure": figure, "plot": changed_plot(_still_apt(results, figure, keys), "", keys)})
    # A real LaTeX knows more than Matplotlib's own parser does.
    view = View(results, chosen(campaign, results.outline, check_tex=not matplotlib.rcParams["text.usetex"]))
    return draw_into(ax, view, main_chart(view))


def _still_apt(results: Results, figure: str, keys: dict[str, Any]) -> dict[str, Any]:
    """The run's own keys, less those that describe an axis that now shows something else."""
    stored = dict(results.campaign.plot or {})
    axes = {key: stored[key] for key in ("x", "y", "at") if key in stored}
    view = View(results, chosen(results.campaign.changed({"plot": axes}), None))
    is_other_kind = figure not in (results.campaign.figure, view.kind)
    is_other_y = keys.get("y", view.main_quantity) != view.main_quantity
    is_other_x = keys.get("x", view.axis) != view.axis or (is_other_y and view.kind == "cdf")
    outdated = ["xlabel", "xlim"] * (is_other_kind or is_other_x)
    outdated += ["ylabel", "ylim", "yscale"] * (is_other_kind or is_other_y)
    return {key: value for key, value in stored.items() if key not in outdated}
