"""`plot` in a campaign, in `hjdist report --set` and in `hjdist.plot`, and a Run in a notebook."""

import base64
import dataclasses
import shutil
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from hostile import flaky_scheme, hostile_run
from matplotlib.figure import Figure
from support import ROOT, local_run, opened

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._campaign.dump import dump_campaign, read_resolved
from hjdist._cli.main import main
from hjdist._report.charts import charts
from hjdist._report.choices import usable_choices
from hjdist._report.figures import column_figure
from hjdist._report.panels import Line, draw_lines
from hjdist._report.publish import publish
from hjdist._report.view import View
from hjdist._util.errors import HjdistError, HjdistWarning

STUDY = {"schemes": ["optimal", "non-robust"], "draws": 10, "sweep": {"ps_dbm": [10, 20, 30], "antennas": [2, 4]}}
TEX = r"Proposed, $\rho = \frac{1}{2}, N=3$ # from 'here'"
PLOT = {
    "x": "antennas",
    "y": "achieved",
    "schemes": ("non-robust",),
    "xlabel": "",
    "ylabel": "$R_s$",
    "xlim": (1.0, 5.0),
    "ylim": (0.5, None),
    "yscale": "log",
    "bands": False,
    "legend": "upper left",
    "labels": {"non-robust": TEX},
    "colours": {"non-robust": "#ff0000"},
    "at": {"ps_dbm": "20"},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return local_run(tmp_path_factory.mktemp("plot") / "run", **STUDY)


@pytest.fixture
def ax():
    return Figure().subplots()


def stored_figures(folder):
    results = opened(hjdist.load(folder))
    view = View(results, usable_choices(results.campaign, results.outline))
    return {chart.name: column_figure(view, chart) for chart in charts(view)}


def means(run, **wanted):
    return [row["mean"] for row in run.curves.to_pylist() if wanted.items() <= row.items()]


def texts(legend):
    return [text.get_text() for text in legend.get_texts() if text.get_text() != "too few samples"]


def assert_follows_plot(axes, run):
    line = axes.lines[0]
    assert (line.get_label(), line.get_color(), line.get_xdata().tolist()) == (TEX, "#ff0000", [2, 4])
    assert line.get_ydata().tolist() == means(run, scheme="non-robust", quantity="achieved", ps_dbm=20)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_yscale()) == ("", "$R_s$", "log")
    assert (axes.get_xlim(), axes.get_ylim()[0]) == ((1, 5), 0.5)
    assert not axes.collections and "_" not in [line.get_marker() for line in axes.lines]


def test_a_file_words_and_a_mapping_give_the_same_plot_which_is_stored_whole(tmp_path):
    (tmp_path / "c.yaml").write_text(
        r"""
plot:
  x: antennas
  y: achieved
  schemes: [non-robust]
  labels:
    non-robust: 'Proposed, $\rho = \frac{1}{2}, N=3$ # from ''here'''
  colours: {non-robust: '#ff0000'}
  xlabel: ''
  ylabel: $R_s$
  xlim: [1,5]
  ylim: [0.5, null]
  yscale: log
  bands: false
  legend: upper left
plot.at.ps_dbm: 20
"""
    )
    overrides = ["schemes=optimal,non-robust", "ps_dbm=10,20", "antennas=2,4"]
    words = [
        "plot={x: antennas, xlabel: '', y: bound}",
        "plot.y=achieved",
        "plot.schemes=non-robust",
        "plot.bands=false",
        "plot.legend=upper left",
    ]
    words += [
        "plot.labels={optimal: Gone}",
        f"plot.labels.non-robust={TEX}",
        "plot.labels.optimal=",
        "plot.colours.non-robust=#ff0000",
    ]
    words += ["plot.ylabel=$R_s$", "plot.xlim=1,5", "plot.ylim=[0.5,]", "plot.yscale=log", "plot.at={ps_dbm: 20}"]
    for campaign in (
        load_campaign(tmp_path / "c.yaml", overrides),
        load_campaign(STUDY, words),
        load_campaign(STUDY, {"plot": PLOT | {"colours": {"non-robust": (1, 0, 0)}, "xlim": np.array([1, 5])}}),
    ):
        assert campaign.plot == PLOT
        assert read_resolved(dump_campaign(campaign), campaign.experiment) == campaign
    assert load_campaign(STUDY, [*words, "plot="]).plot is None


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        ({"ylable": "a"}, "unknown plot key 'ylable'. Did you mean 'ylabel'"),
        ({"colors": {"optimal": "red"}}, "Did you mean 'colours'"),
        ({"bands": "off"}, "must be true, false, bars or auto"),
        ({"y": "acheived"}, "'acheived', which is no metric.*Did you mean 'achieved'"),
        ({"y": "antennas"}, "takes a metric"),
        ({"x": "pr_dbm"}, "'pr_dbm', which is no swept setting.*ps_dbm, antennas"),
        ({"schemes": ["optimum"]}, "'optimum', which is no scheme"),
        ({"schemes": []}, "is empty"),
        ({"labels": {"robust": "a"}}, "'robust', which is no scheme or swept setting"),
        ({"labels": ["a", "b"]}, "must be a mapping"),
        ({"colours": {"optimal": "crimsen"}}, "unknown colour 'crimsen'. Did you mean 'crimson'"),
        ({"colours": {"optimal": None}}, "begins with # in quotes"),
        ({"labels": {"optimal": r"$\alhpa$"}}, r"labels.optimal' has TeX.*alhpa"),
        ({"xlabel": "$P_s"}, "without its partner"),
        ({"ylabel": "$\alpha$"}, "control character"),
        ({"ylim": [1]}, "two different numbers"),
        ({"ylim": [0, 1], "yscale": "log"}, "above 0"),
        ({"yscale": "neper"}, "linear, log, db or dbm"),
        ({"yscale": "dbm"}, "converts from watts, but rate is not in watts"),
        ({"xscale": "db"}, "ps_dbm is in dBm already"),
        ({"xscale": "log", "xlim": [0, 30]}, "above 0"),
        ({"x": "acheived"}, "Did you mean 'achieved'"),
        ({"curves": "pr_dbm"}, "'pr_dbm', which is no swept setting"),
        ({"curves": "antennas", "x": "antennas"}, "both name 'antennas'"),
        ({"curves": "outage_rates"}, "only the figure outage-probability"),
        ({"legend": "top"}, "must be one of auto, above, none, best, upper left"),
        ({"size": [89, 60]}, "from 1 to 20 inches"),
        ({"markers": {"optimal": "cirle"}}, "unknown marker 'cirle'. Did you mean 'circle'"),
        ({"linestyles": {"optimal": "wavy"}}, "unknown style 'wavy'"),
        ({"at": {"antennas": 3}}, r"one of the values of 'antennas', \[2, 4\]"),
        ({"at": {"antennas": 2}, "x": "N"}, "is the x axis"),
    ],
)
def test_a_wrong_choice_is_named_before_the_sweep_and_by_plot(run, ax, plot, message):
    with pytest.raises(HjdistError, match=message):
        load_campaign(STUDY, {"plot": plot})
    with pytest.raises(HjdistError, match=message):
        hjdist.plot(run, ax, **plot)
    assert not ax.lines


def test_a_map_needs_two_swept_settings():
    with pytest.raises(HjdistError, match="needs two swept settings"):
        load_campaign({"figure": "map", "ps_dbm": [1, 2], "antennas": [3]})


def test_names_alone_are_checked_without_matplotlib():
    script = (
        "import sys; from hjdist._api.opening import load_campaign;"
        "load_campaign({'plot': {'y': 'rate', 'labels': {'optimal': 'Best'}}}); print('matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


@pytest.mark.slow
def test_report_adds_to_the_stored_plot_and_solves_nothing(run, tmp_path, capsys):
    stored = PLOT | {"y": "bound"}
    folder = local_run(shutil.copytree(run.folder, tmp_path / "run"), **STUDY, plot=stored).folder
    assert main(["report", str(folder), "--set", "plot.y=speed"]) == 2
    assert hjdist.load(folder).settings["plot"] == stored
    assert main(["report", str(folder), "--set", "plot.y=achieved"]) == 0
    assert "its label is still '$R_s$'" in capsys.readouterr().err
    assert hjdist.load(folder).settings["plot"] == PLOT
    assert {file.name for file in folder.glob("trials/*")} == {file.name for file in run.folder.glob("trials/*")}
    assert {file.stem for file in folder.glob("figures/*")} == {"main", "mean-rate", "mean-bound"}
    figures = stored_figures(folder)
    assert_follows_plot(figures["main"].axes[0], run)
    (further,) = figures["mean-rate"].axes
    assert texts(further.get_legend()) == [TEX] and further.get_yscale() == "linear"

    assert_follows_plot(hjdist.plot(folder, Figure().subplots()), run)
    assert hjdist.plot(folder, Figure().subplots(), y="rate").get_ylabel() == "Mean worst-case rate (bit/s/Hz)"


def test_plot_draws_into_the_axes_and_leaves_matplotlib_alone(run, ax):
    with matplotlib.rc_context({"font.size": 17}):
        before = dict.copy(matplotlib.rcParams)
        assert hjdist.plot(run, ax, **PLOT) is ax
        assert dict.copy(matplotlib.rcParams) == before
    assert_follows_plot(ax, run)
    assert ax.get_legend().get_texts()[0].get_fontsize() == 17


def test_further_settings_become_curves_beside_the_users_own(run, ax):
    ax.plot([10, 30], [9, 9], label="theory")
    hjdist.plot(run, ax, labels={"optimal": "Best", "antennas": "$M$"})
    names = [f"{scheme}, $M$ = {count}" for count in (2, 4) for scheme in ("Best (perfect CSI)", "non-robust")]
    assert texts(ax.get_legend()) == ["theory", *names] and ax.get_ylim()[1] > 9
    lines = {line.get_label(): line for line in ax.lines}
    assert lines[names[3]].get_ydata().tolist() == means(run, scheme="non-robust", quantity="rate", antennas=4)
    assert len({(lines[name].get_color(), lines[name].get_linestyle()) for name in names}) == 4


def test_other_kinds_of_figure_and_a_new_axes(run, ax):
    from matplotlib import pyplot

    with pytest.raises(HjdistError, match="has 2 panels"):
        hjdist.plot(run, ax, figure="map")
    assert hjdist.plot(run, ax, figure="map", schemes=["non-robust"]).collections[0].get_array().shape == (2, 3)
    for keys, axes, title in (
        ({"figure": "map"}, 3, "optimal (perfect CSI)"),
        ({"figure": "outage", "at": {"outage": "20%", "N": 2}}, 1, "$N$ = 2, 20% outage †"),
        ({"at": {"ps_dbm": 10, "N": 2}}, 1, "$P_s$ = 10 dBm, $N$ = 2"),
    ):
        made = hjdist.plot(run, **keys)
        assert (len(made.figure.axes), made.get_title()) == (axes, title)
        pyplot.close(made.figure)


@pytest.mark.slow
def test_an_own_model_gets_plot_and_a_wrong_metric_costs_no_figure(tmp_path, ax):
    settings = {"model": f"{ROOT}/examples/wiretap.py:trial", "schemes": ["zero-forcing", "matched"], "draws": 8}
    plot = {"y": "eve_rat", "labels": {"matched": "Mine", "snr_db": "SNR (dB)"}}
    run = local_run(tmp_path, **settings, snr_db=[0, 10], plot=plot)
    with pytest.warns(HjdistWarning, match="Did you mean 'eve_rate'"):
        publish(opened(run))
    assert "Geometry" not in (tmp_path / "report.html").read_text()
    hjdist.plot(run, ax, y="eve_rate", schemes=["matched"])
    assert (texts(ax.get_legend()), ax.get_xlabel()) == (["Mine"], "SNR (dB)")
    assert ax.lines[0].get_ydata().tolist() == means(run, scheme="matched", quantity="eve_rate")


@pytest.mark.slow
def test_a_run_shows_itself_in_a_notebook_as_text_and_writes_nothing(tmp_path, ax):
    run = hostile_run(tmp_path, schemes=[flaky_scheme(tmp_path), "non-robust"])
    files = set(run.folder.rglob("*"))
    shown = run._repr_html_()
    assert set(run.folder.rglob("*")) == files
    assert "<script" not in shown and "<b>" not in shown and "trials failed" in shown
    assert f"{means(run, scheme='non-robust', quantity='rate')[0]:#.3g}" in shown
    assert base64.b64encode(publish(opened(run))[0].read_bytes()).decode() in shown and run._repr_html_() == shown

    hjdist.plot(run, ax, colours={"flaky": "red"}).figure.savefig(tmp_path / "mine.png")
    assert ax.lines[0].get_color() == "red"
    with pytest.raises(HjdistError, match="none of the schemes to draw has"):
        hjdist.plot(run, ax, schemes=["flaky"], y="bound")


def test_swept_words_and_tables_take_labels_and_are_wrapped(tmp_path, ax):
    table = "-20:-26 -10:-15 0:-4 10:5 20:14"
    run = local_run(tmp_path, draws=3, sweep={"harvester": ["linear", "logistic", table]})
    ticks = [
        tick.get_text() for tick in hjdist.plot(run, ax, figure="mean", labels={"linear": "Ideal"}).get_xticklabels()
    ]
    assert ticks[:2] == ["Ideal", "logistic"] and "\n" in ticks[2] and ticks[2].split() == table.split()
    rows = [list(map(float, pair.split(":"))) for pair in table.split()]
    pinned = hjdist.plot(run, Figure().subplots(), at={"harvester": rows}, labels={table: "Measured"})
    assert pinned.get_title().endswith("= Measured")


def test_an_open_limit_beyond_the_data_does_not_turn_the_axis_round(run, ax):
    with pytest.warns(HjdistWarning, match=r"'plot\.ylim' leaves out all the data"):
        low, high = hjdist.plot(run, ax, ylim=[50, None]).get_ylim()
    assert low < high < 50


def test_a_long_legend_lists_the_schemes_and_the_panels_apart(tmp_path, ax):
    run = local_run(tmp_path, **STUDY | {"sweep": {"ps_dbm": [10, 20], "antennas": [2, 3, 4, 5, 6]}})
    assert texts(hjdist.plot(run, ax).get_legend())[1:] == ["non-robust", *(f"$N$ = {n}" for n in range(2, 7))]


def test_an_interval_between_points_that_have_none_is_a_bar(run, ax):
    view = View(opened(run))
    chart = charts(view)[0]
    curve = chart.curves[0]
    lone = dataclasses.replace(curve, low=curve.low * [np.nan, 1, np.nan])
    draw_lines(ax, view, chart, [Line(lone, view.campaign.outlines["optimal"].style, "")], intervals=True)
    (bar,) = (line for line in ax.lines if line.get_marker() == "_")
    assert list(bar.get_ydata()[:2]) == [curve.low[1], curve.high[1]]
