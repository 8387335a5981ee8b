"""Which figures a campaign gets, and what is drawn in them."""

import re

import matplotlib
import numpy as np
import pytest
from hostile import HOSTILE_LABEL, hostile_run
from matplotlib.figure import Figure
from support import local_run, model_run, opened

import hjdist
from hjdist._campaign.outline import SOLID, SchemeOutline
from hjdist._campaign.parsing.plot import Choices
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._report.charts import Chart, charts, paged
from hjdist._report.figures import column_figure, render
from hjdist._report.labels import users_texts
from hjdist._report.page import Part, report_page
from hjdist._report.styles import paper_style, styles, warn_of_missing_glyphs
from hjdist._report.view import View
from hjdist._util.errors import HjdistWarning

POWERS = {"ps_dbm": [0, 15, 30]}
SAMPLED = {"schemes": ["non-robust"], "draws": 1, "error_samples": 30}
CASES = {
    "no sweep": ({}, "cdf", 1),
    "one draw": ({"draws": 1}, "mean", 1),
    "one value": ({"sweep": {"ps_dbm": [10]}}, "cdf", 1),
    "text": ({"sweep": {"los_norm": ["total", "per-antenna"]}}, "cdf", 2),
    "text, as means": ({"sweep": {"los_norm": ["total", "per-antenna"]}, "figure": "mean"}, "mean", 1),
    "text first": ({"sweep": {"los_norm": ["total", "per-antenna"], **POWERS}}, "mean", 2),
    "many panels": ({"sweep": {"eta": [0.1, 0.9], "helpers": [1, 2, 3, 4, 5], "antennas": [2, 3]}}, "mean", 6),
    "one channel": (SAMPLED | {"sweep": POWERS, "outage": [0.05, 0.2, 0.3]}, "outage", 3),
    "outage, no sweep": ({"figure": "outage", "outage": [0.01, 0.1, 0.2, 0.3, 0.5]}, "outage", 5),
    "map": ({"figure": "map", "sweep": {**POWERS, "los_norm": ["total", "per-antenna"]}, "draws": 1}, "map", 3),
}


ESCAPED_LABEL = HOSTILE_LABEL.replace("$", r"\$")


def drawn(run, name="main", **choices):
    view = View(opened(run), Choices(**choices))
    with paper_style():
        figure = column_figure(view, next(chart for chart in charts(view) if chart.name == name))
        figure.canvas.draw()
    return figure


def legend_of(figure):
    (legend,) = figure.legends + [axes.get_legend() for axes in figure.axes if axes.get_legend()]
    return legend


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def ink_under(legend, figure):
    """The pixels of curves, markers and bands that lie where the legend is."""
    left, bottom, right, top = map(round, legend.get_window_extent().extents)
    figure.set_layout_engine("none")
    legend.set_visible(False)
    for axes in figure.axes:
        axes.grid(False)
    with paper_style():
        figure.canvas.draw()
    legend.set_visible(True)
    return np.count_nonzero(np.asarray(figure.canvas.buffer_rgba())[::-1][bottom:top, left:right] != 255)


def marks(axes, marker):
    return sorted(x for line in axes.lines if line.get_marker() == marker for x in line.get_xdata())


def column(table, name, **wanted):
    return np.array([row[name] for row in table.to_pylist() if wanted.items() <= row.items()], float)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return hostile_run(tmp_path_factory.mktemp("figures"), sweep={"ps_dbm": [25, -10, 40, 10]})


@pytest.mark.parametrize(("settings", "kind", "panels"), CASES.values(), ids=CASES)
def test_every_shape_of_campaign_gets_a_figure_that_fits(tmp_path, settings, kind, panels):
    run = local_run(tmp_path, **{"schemes": ["optimal", "no-jamming"], "draws": 12} | settings)
    figure = drawn(run)
    assert (View(opened(run)).kind, len(figure.axes), figure.get_figwidth()) == (kind, panels, 3.5)
    assert ink_under(legend_of(figure), figure) == 0
    with paper_style():
        content = figure.get_tightbbox()
    assert (content.min >= -0.01).all() and (content.max <= figure.get_size_inches() + 0.01).all()


def test_lines_and_bands_are_those_of_the_table_in_order_of_x(run):
    (axes,) = drawn(run, bands=True).axes
    order = np.argsort(run.settings["sweep"]["ps_dbm"])
    mean, low, high = (column(run.curves, name, scheme="optimal", quantity="rate") for name in ("mean", "low", "high"))
    assert lines(axes)["optimal"].get_xydata().tolist() == np.c_[[-10, 10, 25, 40], mean[order]].tolist()
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {*low, *high}
    assert axes.get_xlabel().endswith("(dBm)") and axes.get_ylabel().endswith("(bit/s/Hz)")


def test_failures_are_marked_even_where_every_trial_failed(run):
    figure = drawn(run)
    assert marks(figure.axes[0], "$!$") == [-10, 10, 25, 40]
    assert np.isnan(lines(figure.axes[0])[ESCAPED_LABEL].get_ydata()).tolist() == [False, False, False, True]
    label = legend_of(figure).get_texts()[2].get_text()
    assert label.startswith(ESCAPED_LABEL) and label.endswith("% failed)")


def test_the_loss_is_on_a_log_axis_and_names_the_schemes_that_have_none(tmp_path):
    run = local_run(tmp_path, schemes=["optimal", "structured", "no-jamming"], draws=20, sweep={"ps_dbm": [10, 20]})
    figure = drawn(run, "loss")
    best, other = (column(run.curves, "mean", scheme=name, quantity="rate") for name in ("optimal", "no-jamming"))
    assert figure.axes[0].get_yscale() == "log"
    assert lines(figure.axes[0])["no-jamming"].get_ydata() == pytest.approx(best - other)
    assert "structured" in legend_of(figure).get_title().get_text()
    markers = [lines(drawn(run).axes[0])[name].get_markevery() for name in ("optimal", "structured")]
    assert markers == [[0], [1]]


def test_under_errors_each_quantity_has_its_figure(tmp_path):
    run = local_run(tmp_path, **SAMPLED)
    assert [chart.name for chart in charts(View(opened(run)))] == ["main", "cdf-rate", "cdf-bound"]
    for name, quantity in (("main", "achieved"), ("cdf-rate", "rate"), ("cdf-bound", "bound")):
        rates = lines(drawn(run, name).axes[0])["non-robust"].get_xdata()
        assert set(rates) == set(run.trials[quantity].to_pylist())


def test_unsupported_quantiles_are_marked(tmp_path):
    # The perfect-CSI scheme has one trial here, and the other has 30.
    settings = SAMPLED | {"schemes": ["optimal", "non-robust"], "outage": [0.01, 0.5], "sweep": POWERS}
    none, some = drawn(local_run(tmp_path, **settings)).axes
    assert (none.get_title(), marks(none, r"$\dag$")) == ("1% outage †", [])
    assert (some.get_title(), marks(some, r"$\dag$")) == ("50% outage", POWERS["ps_dbm"])


def test_the_pdf_is_one_column_wide_with_truetype_fonts_whatever_the_users_style(run):
    view = View(opened(run))
    with matplotlib.rc_context({"pdf.fonttype": 3, "savefig.bbox": "tight", "text.usetex": True}):
        pdf = render(view, charts(view)[0])["pdf"]
        assert matplotlib.rcParams["pdf.fonttype"] == 3
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_no_panel_is_left_out_and_pages_share_their_scale(tmp_path):
    angles = list(range(0, 360, 30))
    run = local_run(tmp_path, draws=4, rician_factor=100, sweep={"ps_dbm": [20, 30], "eve_angle_deg": angles})
    view = View(opened(run))
    assert [chart.name for chart in charts(view)] == ["main", "main-2"]
    first, second = (column_figure(view, chart) for chart in charts(view))
    titles = [axes.get_title().removesuffix(" †") for axes in first.axes + second.axes]
    assert titles == [f"Eve's bearing = {angle}°" for angle in angles]
    assert first.axes[0].get_ylim() == second.axes[0].get_ylim()
    page = report_page([Part("", view)], "run")
    assert all(f"= 20 dBm,</span> <span>Eve&#39;s bearing = {angle}°<" in page for angle in angles)


@pytest.mark.parametrize("count", [1, 8, 9, 17, 25, 63, 64, 65])
def test_pages_hold_each_panel_once(count):
    pages = paged(Chart("main", "mean", "rate", list(range(count))))
    assert [panel for page in pages for panel in page.panels] == list(range(count))
    assert all(1 <= len(page.panels) <= 8 for page in pages)


def test_a_map_has_each_mean_in_its_cell_on_one_scale(tmp_path):
    sweep = {"ps_dbm": [30, 10, 20], "eve_distance_m": [100, 1, 10]}
    run = local_run(tmp_path, schemes=["optimal", "no-jamming"], draws=3, figure="map", sweep=sweep)
    *panels, bar = drawn(run).axes
    everything = column(run.curves, "mean", quantity="rate")
    for axes, scheme in zip(panels, ("optimal", "no-jamming"), strict=True):
        (mesh,) = axes.collections
        wanted = [
            [
                column(run.curves, "mean", scheme=scheme, quantity="rate", ps_dbm=x, eve_distance_m=y)[0]
                for x in (10, 20, 30)
            ]
            for y in (1, 10, 100)
        ]
        assert (axes.get_title(), mesh.get_array().tolist()) == (scheme, wanted)
        assert mesh.get_clim() == (everything.min(), everything.max())
        assert (axes.get_xlim(), axes.get_yscale()) == ((5, 35), "log")
    assert bar.get_ylabel() == "Mean secrecy rate (bit/s/Hz)"


def test_bands_that_would_overlap_become_bars(run):
    (alone,) = drawn(run, schemes=("optimal",)).axes
    (together,) = drawn(run, schemes=("optimal", "no-jamming")).axes
    assert (len(alone.collections), len(together.collections)) == (1, 0)
    ends = {y for line in together.lines if line.get_marker() == "_" for y in line.get_ydata()}
    assert set(column(run.curves, "high", scheme="no-jamming", quantity="rate")) < ends


@pytest.mark.parametrize(("powers", "ticks"), [("0:5:20", [0, 5, 10, 15, 20]), ("0:2.5:10", [0, 5, 10])])
def test_ticks_fall_on_whole_decibels(tmp_path, powers, ticks):
    assert drawn(local_run(tmp_path, draws=2, ps_dbm=powers)).axes[0].get_xticks().tolist() == ticks


def test_a_script_that_no_font_has_is_named(run):
    khitan = "\U00016fe4\U00018b00"
    with pytest.warns(HjdistWarning, match=f"cannot show 'a {khitan}'") as caught:
        warn_of_missing_glyphs(users_texts(View(opened(run), Choices(labels={"optimal": f"a {khitan}"}))))
        warn_of_missing_glyphs(["Схема", "Πρόταση $x^2$", "שלום"])
    assert len(caught) == 1


def test_styles_differ_and_the_first_scheme_has_the_strongest():
    def looks(*labels):
        return styles(
            SchemeOutline(label=name, style=SCHEMES[name].style if name in SCHEMES else None) for name in labels
        )

    own = [f"mine.py:scheme{number}" for number in range(20)]
    everyone = looks(*SCHEMES, *own)
    assert len({(style.colour, style.marker) for style in everyone.values()}) == len(everyone)
    assert len({everyone[name].marker for name in SCHEMES}) == len(SCHEMES)
    first, *others = looks("zeta", "alpha", "beta").values()
    assert first.dashes == SOLID and all(first.weight > each.weight and each.dashes for each in others)
    assert looks("zeta", "alpha")["alpha"] == others[0]  # a further scheme changes none


SHAPES = """
def trial(scheme, rng, *, x=0, fills=False):
    return {"rate": (int(scheme) if fills else x * x * int(scheme)) * rng.uniform(0.9, 1.1), "lost": x < 1}
"""


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    sweep = {"x": [0, 1, 2, 3], "fills": [False, True]}
    return model_run(tmp_path_factory.mktemp("shapes"), SHAPES, schemes=["1", "2", "3", "4"], draws=100, sweep=sweep)


@pytest.mark.parametrize(("fills", "is_inside"), [(False, True), (True, False)])
def test_the_legend_goes_inside_where_it_covers_nothing(shapes, fills, is_inside):
    labels = {name: f"A scheme with a name as long as {name}" for name in "1234"}
    figure = drawn(shapes, at={"fills": fills}, labels=labels, size=(3.5, 2))
    assert (not figure.legends) == is_inside and figure.get_size_inches().tolist() == [3.5, 2]
    assert ink_under(legend_of(figure), figure) == 0


def test_the_legend_goes_where_it_is_told(shapes):
    def placed(legend):
        return drawn(shapes, at={"fills": False}, legend=legend)

    assert placed("above").legends and not placed("none").legends and not placed("none").axes[0].get_legend()
    figure = placed("lower right")
    left, bottom = figure.axes[0].transAxes.inverted().transform(legend_of(figure).get_window_extent().min)
    assert left > 0.5 and bottom < 0.1 and ink_under(legend_of(figure), figure) > 0


@pytest.mark.slow
def test_a_value_that_many_draws_agree_on_is_plain(shapes, tmp_path):
    assert marks(drawn(shapes, at={"fills": False}).axes[0], r"$\dag$") == []
    assert "too few" not in report_page([Part("", View(opened(shapes)))], "run")
    few = model_run(tmp_path, SHAPES, schemes=["1"], draws=9, x=[0, 1])
    assert marks(drawn(few).axes[0], r"$\dag$") == [0]
    assert marks(drawn(few, bands=False).axes[0], r"$\dag$") == []


def test_without_bands_only_failures_are_marked(shapes, run):
    figure = drawn(shapes, at={"fills": False}, y="lost", yscale="log", bands=False)
    assert [line.get_label() for line in figure.axes[0].lines] == list("1234")
    assert [text.get_text() for text in legend_of(figure).get_texts()] == list("1234")
    assert marks(drawn(run, bands=False).axes[0], "$!$") == [-10, 10, 25, 40]


@pytest.mark.parametrize("markers", [{}, {"1": "s"}, {"1": "x"}])
def test_curves_go_with_line_styles(shapes, markers):
    linestyles = {"1": "dotted", "2": "solid"}
    ax = hjdist.plot(shapes, Figure().subplots(), curves="fills", linestyles=linestyles, markers=markers)
    for scheme, is_solid in (("1", False), ("2", True)):
        pair = [lines(ax)[f"{scheme}, fills = {fills}"] for fills in ("false", "true")]
        assert [line.get_linestyle() == "-" for line in pair] == [is_solid] * 2
        assert len({(line.get_marker(), line.get_fillstyle()) for line in pair}) == 2


def test_a_new_figure_has_the_journal_style_which_users_can_take_too(shapes, tmp_path):
    from matplotlib import pyplot

    ax = hjdist.plot(shapes, size=(4, 3))
    ax.figure.savefig(tmp_path / "mine.pdf")
    pyplot.close(ax.figure)
    pdf = (tmp_path / "mine.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 288 216 ]" in pdf and b"STIXGeneral" in pdf and b"/Type3" not in pdf
    assert matplotlib.rcParams["pdf.fonttype"] == 3
    with pyplot.style.context("hjdist.journal"):
        own = Figure().subplots()
        assert own.plot([0, 1])[0].get_color() == ax.lines[0].get_color()
        assert own.xaxis.label.get_fontproperties() == ax.xaxis.label.get_fontproperties()
