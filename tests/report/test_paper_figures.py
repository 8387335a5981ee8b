"""The figures that papers have, in the files, in `hjdist.plot`, and in the terminal, the exports and MLflow."""

import io
import re
import subprocess

import numpy as np
import pytest
from hostile import HOSTILE_NAME, flaky_scheme
from matplotlib.figure import Figure
from matplotlib.path import Path as MarkerPath
from rich.console import Console
from scipy.io import loadmat
from support import ROOT, local_run, model_run, needs, opened, rows_where

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._campaign.campaign import Campaign
from hjdist._cli.main import main
from hjdist._mlflow.contents import logged_runs, main_metric
from hjdist._report.charts import charts, main_chart
from hjdist._report.choices import resolve_choices
from hjdist._report.export import export_csv, export_mat
from hjdist._report.figures import column_figure, draw_into
from hjdist._report.latex import export_tex
from hjdist._report.page import Part, Picture, report_page
from hjdist._report.styles import paper_style
from hjdist._report.terminal import print_results
from hjdist._report.text import interval_ends, plain_names
from hjdist._report.view import View
from hjdist._util.errors import HjdistWarning

MODEL = """
def trial(scheme, rng, *, gain=1.0, law="normal"):
    fade = rng.exponential() * gain * (2 if scheme == "ZF+" else 1)
    steps = [fade * (1 - 0.5**step) for step in range(3 if scheme == "ZF+" else 5)]
    return {"rate": np.log2(1 + fade), "power_w": 1e-3 * fade * len(law), "lost": fade < 1, "history": steps}
"""
GAINS = [1.0, 10.0, 1e6]
LAWS = ["zipf", "normal", "+a"]
AT = {"at": {"law": "zipf"}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sweep = {"gain": GAINS, "law": LAWS}
    return model_run(tmp_path_factory.mktemp("paper"), MODEL, schemes=["ZF+", "ZF-"], draws=60, sweep=sweep)


def viewed(run, figure="auto", **plot):
    results = opened(run)
    results.campaign = results.campaign.changed({"figure": figure, "plot": plot})
    return View(results, resolve_choices(results.campaign, results.outline))


@pytest.fixture(params=["file", "plot"])
def drawn(request, run):
    """The main figure's first Axes, by either way of getting it."""

    def axes(figure="auto", **plot):
        if request.param == "plot":
            return hjdist.plot(run, Figure().subplots(), figure=figure, **plot)
        view = viewed(run, figure, **plot)
        with paper_style():
            return column_figure(view, main_chart(view)).axes[0]

    return axes


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label() == label)
    return found


def column(table, name, **wanted):
    return np.array([row[name] for row in rows_where(table, **{"scheme": "ZF+", "law": "zipf"} | wanted)], float)


def printed(view):
    console = Console(file=io.StringIO(), width=200)
    print_results(view.run, console)
    return console.file.getvalue()


def read_csv(file):
    header, *rows = (each.split(",") for each in file.read_text().splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def logged(view, key):
    (child,) = (each for each in logged_runs(View(view.run)) if each.key == "ZF+, law=zipf")
    return [(step, value) for name, value, step in child.metrics if name == key]


def test_a_list_is_drawn_against_its_index_and_holds_its_last_value(run, drawn):
    axes = drawn(y="history", at={"law": "zipf", "gain": "10"})
    means = column(run.series, "mean", gain=10)
    assert line(axes, "ZF+").get_xydata().tolist() == np.c_[range(5), means[[0, 1, 2, 2, 2]]].tolist()


def test_a_trade_off_has_one_mean_against_another(run, drawn):
    axes = drawn(x="power_w", y="rate", xscale="dbm", **AT)
    power, rate = (column(run.curves, "mean", quantity=name) for name in ("power_w", "rate"))
    np.testing.assert_allclose(line(axes, "ZF+").get_xydata(), np.c_[10 * np.log10(power) + 30, rate])
    assert axes.get_xlabel() == "Mean power_w (dBm)"


@pytest.mark.parametrize(("scale", "offset", "unit"), [("db", 0, "(dB)"), ("dbm", 30, "(dBm)")])
def test_decibels_are_those_of_the_mean(run, drawn, scale, offset, unit):
    axes = drawn(y="power_w", yscale=scale, xscale="db", bands="bars", **AT)
    mean = column(run.trials, "power_w").reshape(3, -1).mean(1)
    np.testing.assert_allclose(line(axes, "ZF+").get_xydata(), np.c_[[0, 10, 60], 10 * np.log10(mean) + offset])
    ends = 10 * np.log10(column(run.curves, "low", quantity="power_w")) + offset
    np.testing.assert_allclose(axes.lines[1].get_ydata()[::3], ends)
    assert axes.get_ylabel().endswith(unit) and axes.get_yscale() == axes.get_xscale() == "linear"


def test_an_interval_that_reaches_zero_runs_off_a_scale_in_decibels(tmp_path):
    run = model_run(tmp_path, "def trial(scheme, rng, a=1.0): return dict(p=a * rng.exponential())", draws=2, a=[1, 2])
    assert run.curves["low"][0].as_py() < 0
    axes = hjdist.plot(run, Figure().subplots(), yscale="db")
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() < axes.get_ylim()[0] > -30


@pytest.mark.parametrize("scale", ["log", "linear"])
def test_the_x_scale_is_as_chosen(drawn, scale):
    assert drawn(xscale=scale, **AT).get_xscale() == scale


@pytest.mark.parametrize(
    "keys",
    [{"figure": "outage-probability", "at": {"law": "zipf", "outage_rates": "1"}}, {"y": "lost", "yscale": "log"}],
)
def test_a_probability_of_zero_shows_as_its_upper_limit(run, drawn, keys):
    axes = drawn(**AT | keys)
    shares = column(run.curves, "mean", quantity="lost")
    assert shares[1] > shares[2] == 0 and axes.get_yscale() == "log"
    np.testing.assert_array_equal(line(axes, "ZF+").get_ydata(), [*shares[:2], np.nan])
    limits = [each.get_xydata().tolist() for each in axes.lines if isinstance(each.get_marker(), MarkerPath)]
    assert limits == [[[1e6, pytest.approx(1 - 0.025 ** (1 / 60))]]] * 2 and axes.get_xlim()[1] > 1e6
    legend = axes.get_legend() or axes.figure.legends[0]
    assert legend.get_texts()[-1].get_text().startswith("upper limit")


@pytest.mark.parametrize("bands", [True, "bars"])
def test_the_interval_of_one_event_runs_off_a_log_axis(run, bands):
    view = viewed(run, y="lost", yscale="log", bands=bands, schemes=["ZF+"], **AT)
    chart = main_chart(view)
    (curve,) = chart.curves
    curve.y[1], curve.low[1] = 1 / 60, 0.025 / 60
    axes = Figure().subplots()
    assert 1 / 300 < draw_into(axes, view, chart).get_ylim()[0] < 1 / 120
    axes.clear()
    axes.plot([1], [1e-5])  # what the user has drawn stays in view
    assert draw_into(axes, view, chart).get_ylim()[0] < 1e-5


def test_a_second_setting_shares_the_panel_with_a_line_style_for_each_value(run, drawn):
    axes = drawn(y="power_w", curves="law", markers={"ZF+": "square", "ZF-": "x"}, colours={"ZF-": "red"})
    assert len(axes.figure.axes) == 1
    for scheme, marker in (("ZF+", "s"), ("ZF-", "x")):
        lines = [line(axes, f"{scheme}, law = {law}") for law in LAWS]
        assert len({each.get_color() for each in lines}) == 1 and {each.get_marker() for each in lines} == {marker}
        assert len({each._unscaled_dash_pattern for each in lines}) == 3
        means = column(run.curves, "mean", quantity="power_w", scheme=scheme, law="normal")
        assert lines[1].get_ydata().tolist() == means.tolist()


def test_a_limit_of_zero_on_an_axis_that_became_logarithmic_is_explained(drawn):
    with pytest.warns(HjdistWarning, match="a log axis ends above 0"):
        axes = drawn(figure="outage-probability", ylim=[0, 1])
    assert 0 < axes.get_ylim()[0] < axes.get_ylim()[1] == 1


def test_line_styles_are_as_chosen(drawn):
    axes = drawn(linestyles={"ZF+": "solid", "ZF-": "none"}, **AT)
    assert (line(axes, "ZF+").get_linestyle(), line(axes, "ZF-").get_linestyle()) == ("-", "None")


def test_swept_words_keep_their_order(run, drawn):
    axes = drawn(x="law", y="power_w", at={"gain": "1"})
    assert [tick.get_text() for tick in axes.get_xticklabels()] == LAWS
    means = [column(run.curves, "mean", quantity="power_w", gain=1, law=law)[0] for law in LAWS]
    assert line(axes, "ZF+").get_ydata().tolist() == means


def test_each_metric_gets_the_figure_that_suits_it(run):
    def names(*arguments, **plot):
        return [chart.stem for chart in charts(viewed(run, *arguments, **AT, **plot))]

    assert names() == names("outage-probability") == ["main", "mean-power_w", "mean-lost", "convergence-history"]
    assert names("cdf") == ["main", "cdf-power_w", "mean-lost", "convergence-history"]
    assert names(y="history") == ["main", "mean-rate", "mean-power_w", "mean-lost"]
    assert names(x="power_w")[:3] == ["main", "mean-rate", "mean-power_w"]


def test_the_built_in_model_gets_the_same_figures(tmp_path):
    settings = {"schemes": ["optimal", "isotropic"], "metrics": "harvested_power_w", "outage_rates": [0.5, 1]}
    run = local_run(tmp_path, **settings, draws=30, ps_dbm=[10, 20, 30])
    axes = hjdist.plot(run, Figure().subplots(), x="harvested_power_w", xscale="dbm")
    assert np.diff(line(axes, "optimal").get_xdata()) == pytest.approx([10, 10])
    assert axes.get_xlabel() == "Mean harvested power (dBm)"
    axes = hjdist.plot(run, Figure().subplots(), figure="outage-probability", curves="outage_rates")
    rates = np.reshape([row["rate"] for row in rows_where(run.trials, scheme="optimal")], (3, 30))
    assert line(axes, "optimal, secrecy rate ≤ 1 bit/s/Hz").get_ydata()[0] == (rates[0] <= 1).mean()


def test_the_terminal_follows_plot_and_keeps_a_probability_between_0_and_1(run):
    text = printed(viewed(run, y="power_w", yscale="dbm"))
    assert "mean power_w in dBm" in text
    mean, low, high = (
        10 * np.log10(column(run.curves, name, quantity="power_w")[0]) + 30 for name in ("mean", "low", "high")
    )
    assert f"{mean:.3f} [{low:.2f}, {high:.2f}]" in text
    text = printed(viewed(run, y="lost"))
    assert "probability of lost" in text and "<0.06" in text and "±" not in text


def test_an_interval_that_reaches_zero_is_explained_in_decibels(tmp_path):
    text = "def trial(scheme, rng, *, gain=1.0): return {'power_w': gain * rng.normal()}"
    run = model_run(tmp_path, text, draws=30, sweep={"gain": [1, -1]})
    assert max(run.curves["low"].to_pylist()) < 0
    view = viewed(run, yscale="dbm")
    assert "[-inf, " in printed(view) and "-inf says that it reaches 0" in printed(view)
    table = export_tex(view, tmp_path / "tex")[0].read_text()
    assert r"[-\infty, " in table and "no lower end" in table and r"\pm" not in table


def test_outage_tables_are_shown_only_where_they_were_asked_for(tmp_path):
    def shown(**settings):
        run = model_run(tmp_path, MODEL, draws=20, **settings)
        view = View(opened(run), resolve_choices(opened(run).campaign, opened(run).outline))
        page = report_page([Part("", view)], "run")
        return "% outage" in printed(view), "% quantile of" in page, "Outage probability:" in page

    assert shown() == shown(outage=0.1, outage_rates=0.5, plot={"y": "lost"}) == (False, False, False)
    assert shown(outage=0.1) == (True, True, False)
    assert shown(outage_rates=0.5) == (False, False, True)


def test_a_caption_gives_the_range_of_draws(run, monkeypatch):
    monkeypatch.setattr(Campaign, "draws_at", lambda _, point: 30 if point["gain"] == 1 else 60)
    view = viewed(run)
    assert "The points have 30 to 60 draws." in report_page(
        [Part("", view, [Picture(main_chart(view), "main", {"png": b"", "pdf": b""})])], "run"
    )


def test_the_exports_have_the_series_the_figure_and_the_signs(run, tmp_path):
    figure = viewed(run, x="power_w", xscale="dbm")
    tables = {file.stem: read_csv(file) for file in export_csv(View(opened(run)), tmp_path, figure)}
    curves = tables["curves"]
    for name, scheme in (("ZF_plus", "ZF+"), ("ZF_minus", "ZF-")):
        means = column(run.curves, "mean", quantity="power_w", scheme=scheme, law="+a").tolist()
        assert curves[f"power_w_{name}_law_plus_a"].tolist() == means
    assert len(curves) == 1 + 4 * 2 * len(LAWS) * 5  # x, and five columns for each metric, scheme and law
    series = column(run.series, "mean", gain=10)[[0, 1, 2, 2, 2]].tolist()
    assert tables["series"]["history_ZF_plus_gain_10_law_zipf"].tolist() == series
    power = column(run.curves, "mean", quantity="power_w")
    assert tables["figure"]["rate_ZF_plus_law_zipf_x"] == pytest.approx(10 * np.log10(power) + 30)
    assert loadmat(export_mat(figure, tmp_path)[0])["history_series"][1, 0, 0].tolist() == series


def test_signs_survive_from_the_campaign_file_to_every_output(tmp_path, capsys):
    (tmp_path / "m.py").write_text("def trial(scheme, rng): return {'x': {'ZF+': 1, 'ZF-': 2, 'ZF': 3}[scheme]}")
    (tmp_path / "c.yaml").write_text("model: m.py:trial\nschemes: [ZF-, ZF+, ZF]\nplot: {markers: {ZF-: s, ZF+: x}}")
    assert load_campaign(tmp_path / "c.yaml", ["schemes=ZF+,ZF-"]).schemes == ("ZF+", "ZF-")
    run = local_run(tmp_path / "run", **load_campaign(tmp_path / "c.yaml", {"draws": 3}).settings())
    folder = run.folder
    for kind in ("csv", "mat", "tex"):
        assert main(["export", str(folder), "--format", kind]) == 0
    curves = read_csv(folder / "export/curves.csv")
    assert [curves[name].tolist() for name in ("x_ZF_minus", "x_ZF_plus", "x_ZF")] == [[2], [1], [3]]
    arrays = loadmat(folder / "export/results.mat", simplify_cells=True)
    assert dict(zip(map(str.strip, arrays["scheme"]), arrays["x"], strict=True)) == {"ZF-": 2, "ZF+": 1, "ZF": 3}
    assert r"ZF- & ZF+ & ZF \\" in (folder / "export/table.tex").read_text()
    headlines = {name: value for name, value, _ in logged_runs(View(opened(run)))[0].metrics}
    assert [headlines[name] for name in ("x_ZF_minus", "x_ZF_plus", "x_ZF")] == [2, 1, 3]
    differences = hjdist.compare(run, baseline="ZF").to_pylist()
    assert {row["scheme"]: row["difference"] for row in differences} == {"ZF-": -1, "ZF+": -2}
    lines = hjdist.plot(run, figure="mean").get_legend_handles_labels()
    assert lines[1] == ["ZF-", "ZF+", "ZF"]


def test_a_swept_word_keeps_its_column_beside_one_that_differs_by_a_sign(tmp_path):
    run = model_run(tmp_path, "def trial(scheme, rng, n=1, law='a'): return {'x': len(law)}", n=[1, 2], law=["a+", "a"])
    curves = read_csv(export_csv(View(opened(run)), tmp_path)[0])
    assert [curves[f"x_default_law_{name}"][0] for name in ("a_plus", "a")] == [2, 1]


@pytest.mark.parametrize(
    ("names", "spelled"),
    [
        (["zero-forcing", "mine.py:f", "a-b", "a_b"], ["zero_forcing", "mine_py_f", "a_b", "a_b"]),
        (["ZF+", "ZF", "k=-1"], ["ZF_plus", "ZF", "k_equals_minus_1"]),
        (["A*", "A'", "A"], ["A_star", "A_prime", "A"]),
        (["α-fair", "β-fair"], ["alpha_fair", "beta_fair"]),
    ],
)
def test_symbols_are_spelled_where_a_name_would_lose_its_meaning(names, spelled):
    assert list(plain_names(names).values()) == spelled


def test_metrics_that_differ_only_in_case_get_files_of_their_own(tmp_path):
    run = model_run(tmp_path, "def trial(scheme, rng): return dict(x=1, R=2, r=3)", draws=2)
    view = View(opened(run))
    assert len({chart.name.lower() for chart in charts(view)}) == 3
    for out in (tmp_path, tmp_path / "mine.tex"):
        assert len({file.name.lower() for file in export_tex(view, out)}) == 3


def test_mlflow_gets_each_figures_curves(run):
    def main_curve(*arguments, **plot):
        view = viewed(run, *arguments, **plot)
        return np.array(logged(view, main_metric(View(view.run))))

    power, rate = (column(run.curves, "mean", quantity=name) for name in ("power_w", "rate"))
    in_dbm = 10 * np.log10(power) + 30
    np.testing.assert_allclose(main_curve(y="power_w", yscale="dbm"), np.c_[GAINS, in_dbm])
    np.testing.assert_allclose(main_curve(x="power_w", xscale="dbm"), np.c_[np.round(1000 * in_dbm), rate])
    np.testing.assert_allclose(main_curve(y="history"), np.c_[range(3), column(run.series, "mean", gain=1)])
    lost = column(run.curves, "mean", quantity="lost")
    np.testing.assert_allclose(main_curve("outage-probability"), np.c_[GAINS, lost])
    headlines = {name: value for name, value, _ in logged_runs(View(opened(run)))[0].metrics}
    assert headlines["rate_ZF_plus"] > headlines["rate_ZF_minus"]
    assert [name for name in headlines if name.startswith("rate_ZF")] == ["rate_ZF_plus", "rate_ZF_minus"]


def compiled(folder, files, preamble="", *options):
    """The characters that pdfLaTeX sets for these tables, where the preamble has it list them."""
    needs("pdflatex")
    inputs = "".join(rf"\input{{{file}}}\clearpage" for file in files)
    preamble = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}"
    (folder / "paper.tex").write_text(rf"{preamble}\begin{{document}}{inputs}\end{{document}}")
    command = ["pdflatex", "-interaction=batchmode", "-halt-on-error", "-no-shell-escape", *options, "paper.tex"]
    code = subprocess.run(command, cwd=folder, capture_output=True, timeout=120).returncode
    log = (folder / "paper.log").read_text("latin-1")
    assert code == 0, log[-2000:]
    return "".join(re.findall(r"^\.+\\TS?1/\S+ (.)$", log, re.M))


def test_the_latex_tables_compile_and_keep_users_text_as_text(run, tmp_path):
    schemes = [r"a_b&c#1%", r"\input{x}~^", "[opt]*", "<α--β>|", '"$x$"', "<script>"]
    text = "def trial(scheme, rng, law='a'): return dict(p_w=1e-9 * rng.random(), feasible=rng.random() < 0.8)"
    labels = {"law": r"Law $\alpha_1 \%$ & more"}
    odd = model_run(
        tmp_path, text, name=HOSTILE_NAME, schemes=schemes, draws=20, law=["[x]", "$"], plot={"labels": labels}
    )
    built_in = local_run(tmp_path / "built-in", schemes=["robust", flaky_scheme(tmp_path)], draws=4, ps_dbm=[-10, 40])
    for each in (odd, built_in):
        assert main(["export", str(each.folder), "--format", "tex"]) == 0
    files = [*odd.folder.glob("export/*.tex"), *built_in.folder.glob("export/*.tex")]
    files += export_tex(viewed(run, "outage-probability"), tmp_path / "outage.tex")
    files += export_tex(viewed(run, y="power_w", yscale="dbm"), tmp_path / "power.tex")
    assert len(files) == 2 + 3 + 4 + 4
    compiled(tmp_path, files)
    assert (tmp_path / "paper.pdf").stat().st_size > 10_000
    shown = compiled(tmp_path, files, r"\usepackage[T1]{fontenc}\showoutput", "-draftmode")
    assert [
        each for each in (*schemes[:3], schemes[4], "<script>", "&more", "feasibledrawsonly") if each not in shown
    ] == []
    in_dbm = 10 * np.log10(column(run.curves, "mean", quantity="power_w")[0]) + 30
    assert f"${in_dbm:.2f}$" in (tmp_path / "power.tex").read_text()


@pytest.mark.slow
def test_a_table_of_rare_events_fits_a_journals_column(tmp_path):
    text = """
    def trial(scheme, rngs, *, snr_db=10.0):
        gains = np.array([rng.exponential(size=2) for rng in rngs])
        combined = {"one-antenna": gains[:, 0], "selection": gains.max(1), "matched": gains.sum(1)}[scheme]
        return {"rate": np.log2(1 + 10 ** (snr_db / 10) * combined)}
    """
    labels = {"one-antenna": "One antenna", "selection": "Better of two", "matched": "Both, matched"}
    plot = {"labels": labels | {"snr_db": "Mean SNR (dB)", "rate": "Rate (bit/s/Hz)"}}
    settings = {"figure": "outage-probability", "outage_rates": [1], "snr_db": "0:6:30", "plot": plot}
    run = opened(model_run(tmp_path, text, schemes=list(labels), draws=3000, **settings))
    (file,) = export_tex(View(run, resolve_choices(run.campaign, run.outline)), tmp_path)
    compiled(tmp_path, [file], r"\setlength{\textwidth}{3.5in}")
    assert "Overfull" not in (tmp_path / "paper.log").read_text("latin-1")
    assert "Threshold of Rate (bit/s/Hz): $1$." in file.read_text()


@pytest.mark.parametrize(
    ("low", "high", "ends"), [(0.99632, 1, ("0.996", "1")), (0.621, 0.968, ("0.62", "0.97")), (0, 1, ("0", "1"))]
)
def test_the_ends_of_an_interval_have_the_digits_that_tell_them_apart(low, high, ends):
    assert interval_ends(low, high) == ends


def test_a_script_that_pdflatex_lacks_is_named(run, tmp_path):
    with pytest.warns(HjdistWarning, match="pdfLaTeX cannot set Ж"):
        export_tex(viewed(run, labels={"ZF+": "Ж"}), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convergence", "power", "size", "outage", "times"])
def test_each_figure_of_the_example_paper_fits_its_page(tmp_path, name):
    paper = hjdist.run(ROOT / "examples/paper/paper.yaml", draws=12, only=name, out=tmp_path, quiet=True)
    run = opened(paper.figures[name])
    view = View(run, resolve_choices(run.campaign, run.outline))
    with paper_style():
        figure = column_figure(view, main_chart(view))
        figure.canvas.draw()
        content = figure.get_tightbbox()
    assert (view.kind, len(figure.axes), len(run.table("failures"))) == (
        name if name == "convergence" else "mean",
        1,
        0,
    )
    assert (content.min >= -0.01).all() and (content.max <= figure.get_size_inches() + 0.01).all()


def test_the_bars_of_a_long_curve_stand_at_its_markers(tmp_path):
    run = model_run(tmp_path, "def trial(scheme, rng): return {'history': list(rng.random(16).cumsum())}", draws=40)
    curve, bars = hjdist.plot(run, Figure().subplots(), bands="bars").lines[:2]
    assert sorted(set(bars.get_xdata())) == curve.get_markevery() == list(range(0, 16, 2))
