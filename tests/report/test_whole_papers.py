"""A paper's figures and its one report, and formulas beside simulations."""

import base64
import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import loadmat
from support import hjdist_command

import hjdist
from hjdist._api.opening import load_paper, open_results
from hjdist._engine.driver import Driver
from hjdist._report import figures
from hjdist._report.formulas import formula_verdict
from hjdist._report.page import typeset
from hjdist._report.styles import styles
from hjdist._report.view import plotted_view

MODEL = """
import numpy as np

def draw(rng, *, snr=1.0, branches=1):
    return snr * rng.exponential(size=branches)

def best(gains, rng):
    return {"power_w": gains.max(), "lost": gains.max() < 1}

def first(gains, rng):
    return {"power_w": gains[0], "lost": gains[0] < 1}

def brittle(gains, rng):
    if gains[0] < 0.5:
        raise ValueError("too faint")
    return {"power_w": gains[0], "lost": False}

def lost(snr, branches):
    return (1 - np.exp(-1 / snr)) ** branches

def slipped(snr, branches):
    return lost(snr * 1.15, branches)

def floored(snr, branches):
    return lost(snr, branches) + 0.01

def mean(snr, branches):
    return snr * sum(1 / k for k in range(1, branches + 1))

def mean_slipped(snr, branches):
    return 1.1 * mean(snr, branches)
"""
TOP = """
model: m.py
draws: 20
plot: {labels: {best: Proposed, first: Fixed, branches: $L_r$, power_w: Power}, colours: {first: green}}
figures:
  power: {schemes: [best, brittle], sweep: {snr: [1, 2]}, plot: {yscale: dbm}}
"""
SIZE = "  size: {schemes: [first, brittle], sweep: {branches: [1, 2]}}\n"
FOLDER = Path("runs/paper")


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODEL)
    Path("paper.yaml").write_text(TOP + SIZE)


@pytest.fixture
def drawn(monkeypatch):
    """The swept settings of each figure that gets drawn. Its files hold only that."""
    calls = []

    def render(view, chart, suffixes):
        calls.append(view.axis)
        return {suffix: f"{suffix} of {view.axis}".encode() for suffix in suffixes}

    monkeypatch.setattr(figures, "render", render)
    return calls


def stems():
    return sorted(file.stem for file in FOLDER.glob("figures/*.pdf"))


@pytest.mark.slow
def test_each_figure_is_drawn_once_into_one_report_and_leaves_with_its_entry(drawn):
    assert "warning" not in hjdist_command("run", "paper.yaml").stderr
    assert (drawn, stems()) == (["snr", "branches"], ["power", "size"])
    assert list(FOLDER.rglob("*.html")) == [FOLDER / "report.html"]

    Path("paper.yaml").write_text(TOP + SIZE.replace("}}", "}, plot: {legend: above}}"))
    hjdist_command("report", "paper.yaml")
    hjdist_command("run", "paper.yaml")
    assert drawn[2:] == ["branches"]
    pdfs = re.findall(r'download="(\w+).pdf" href="data:[^,]+,([^"]+)', (FOLDER / "report.html").read_text())
    assert {name: base64.b64decode(data) for name, data in pdfs} == {"power": b"pdf of snr", "size": b"pdf of branches"}

    (FOLDER / "figures/mine.pdf").write_text("mine")
    Path("paper.yaml").write_text(re.sub(r"plot: \{labels.*", "", TOP))
    hjdist_command("run", "paper.yaml")
    assert stems() == ["mine", "power"] and "size.pdf" not in (FOLDER / "report.html").read_text()


@pytest.mark.slow
def test_the_page_says_what_was_run_in_the_figures_words_and_its_commands_work(drawn):
    hjdist_command("run", "paper.yaml")
    hjdist_command("report", "paper", cwd="runs")  # which leaves the commands for the sweep's folder
    page = (FOLDER / "report.html").read_text()
    top = page[page.index("<h1>") : page.index("<nav>")]
    assert "runs/paper" in top and "draws: 20" in top and "seed" not in top
    in_dbm = 10 * np.log10(hjdist.load(FOLDER / "power").curves["mean"][0].as_py()) + 30
    for piece in ("Power (dBm)", f">{in_dbm:.1f}<small>", ">Proposed<", "<i>L<sub>r</sub></i> = 2"):
        assert piece in page
    commands = re.findall(r">(hjdist [^<]+)<", page)
    assert {command.split()[1] for command in commands} == {"replay", "run"}
    replay, *_, again = (shlex.split(html.unescape(command))[1:] for command in commands)
    replayed = hjdist_command(*replay, expect=1)
    assert "too faint" in replayed.stdout + replayed.stderr
    hjdist_command(*again)


@pytest.mark.slow
def test_a_changed_figure_and_the_report_do_not_outlast_an_interruption(drawn, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    hjdist_command("run", "paper.yaml")
    Path("paper.yaml").write_text(TOP + SIZE.replace("sweep", "snr: 3, sweep"))
    with monkeypatch.context() as patch:
        patch.setattr(Driver, "compute", interrupt)
        hjdist_command("run", "paper.yaml", expect=130)
    page = (FOLDER / "report.html").read_text()
    assert stems() == ["power"] and "outdated" in page and "<img" not in page and "hjdist run runs/paper<" in page
    hjdist_command("run", "paper.yaml")
    assert drawn == ["snr", "branches", "branches"] and stems() == ["power", "size"]


def test_only_an_entry_that_no_figure_uses_is_reported_and_the_others_hold(drawn):
    with pytest.raises(hjdist.HjdistError, match="'frist', which is no scheme"):
        load_paper("paper.yaml", ["plot.colours.frist=red"])
    errors = hjdist_command("run", "paper.yaml", "--set", "plot.labels.powr_w=P").stderr
    assert errors.count("warning") == 1 and "'powr_w'" in errors
    assert "'bets'" in hjdist_command("report", FOLDER, "--set", "plot.labels.bets=B", expect=2).stderr
    hjdist_command("run", FOLDER / "power")  # alone, it has entries for the other figure
    power, size = (plotted_view(open_results(FOLDER / name)) for name in ("power", "size"))
    assert power.choices.labels == {"best": "Proposed", "power_w": "Power"} and size.choices.labels["first"] == "Fixed"
    looks = [styles(view.company, view.choices) for view in (power, size)]
    assert looks[0]["brittle"] == looks[1]["brittle"] and looks[1]["first"].weight < looks[1]["best"].weight
    assert hjdist.plot(FOLDER / "size", Figure().subplots()).lines[0].get_color() == "green"


def test_a_label_is_typeset_and_never_markup():
    assert typeset(r"<b> $\eta_{\mathrm{max}}^2$ \$") == "&lt;b&gt; <i>η<sub>max</sub><sup>2</sup></i> $"


def analysed(formula, y, snr=(1, 2, 4), draws=1500):
    settings = {"model": "m.py", "schemes": ["best"], "sweep": {"snr": list(snr), "branches": [1, 3]}, "draws": draws}
    plot = {"y": y, "curves": "branches"}
    return hjdist.run(settings, formulas={"best": f"m.py:{formula}"}, plot=plot, out="run")


@pytest.mark.slow
@pytest.mark.parametrize(("right", "wrong", "y"), [("lost", "slipped", "lost"), ("mean", "mean_slipped", "power_w")])
def test_a_right_formula_passes_and_a_slip_is_found(drawn, capsys, right, wrong, y):
    analysed(right, y)
    assert "The formulas agree with the simulation at all 6 points." in capsys.readouterr().out
    assert "at all 6 points" in Path("run/report.html").read_text()
    count = len(drawn)
    analysed(wrong, y)
    assert "A formula differs from the simulation" in capsys.readouterr().out and len(drawn) == 2 * count
    assert "<li>best at snr=1, branches=" in Path("run/report.html").read_text()


def test_a_probability_with_no_events_bounds_a_formula_from_above(drawn):
    for formula, misses in (("lost", 0), ("floored", 4)):
        run = analysed(formula, "lost", snr=[1e6, 1e7], draws=600)
        assert set(run.curves.to_pandas().query("quantity == 'lost'")["mean"]) == {0}
        assert len(formula_verdict(plotted_view(open_results("run"))).misses) == misses


def test_the_check_allows_for_the_number_of_points(drawn, monkeypatch):
    """With no event in 100 draws, 0.045 lies outside one 95% interval, but inside each of four."""
    Path("m.py").write_text(MODEL.replace("+ 0.01", "+ 0.045"))
    run = analysed("floored", "lost", snr=[1e6, 1e7], draws=100)
    assert run.curves.to_pandas().query("quantity == 'lost'")["high"].max() < 0.045
    assert formula_verdict(plotted_view(open_results("run"))).agrees


def test_a_formula_is_the_line_and_the_simulation_its_markers_in_exports_too(drawn):
    run = analysed("mean", "power_w", draws=30)
    ax = hjdist.plot(run, Figure().subplots(), yscale="db", bands=False)
    for branches, (line, markers) in zip((1, 11 / 6), (ax.lines[:2], ax.lines[2:]), strict=True):
        x, y = line.get_xydata().T
        assert len(x) > 100 and y == pytest.approx(10 * np.log10(x * branches)) and not line.get_marker()
        assert (markers.get_linestyle(), markers.get_xdata().tolist()) == ("None", [1, 2, 4])
    assert len(hjdist.plot(run, Figure().subplots(), y="lost", bands=False).lines) == 2  # it is no formula for that

    for kind in ("csv", "mat", "tex"):
        hjdist_command("export", "run", "--format", kind)
    table = np.genfromtxt("run/export/formulas.csv", delimiter=",", names=True)
    assert table["formula_best_branches_3"] == pytest.approx(table["snr"] * 11 / 6)
    arrays = loadmat("run/export/results.mat", simplify_cells=True)
    assert arrays["formula_value"].tolist() == run.formulas["value"].to_pylist()
    assert r"& $7.33$ \\" in Path("run/export/table.tex").read_text()


def test_a_formula_stands_beside_its_scheme_in_the_legend_and_the_table(drawn):
    settings = {"model": "m.py", "name": "gain", "schemes": ["best", "first"], "draws": 60, "snr": [0.5, 4]}
    run = hjdist.run(settings, formulas={"best": "m.py:mean"}, out="run")
    legend = hjdist.plot(run, Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["best (line: analysis)", "first"]

    hjdist_command("export", "run", "--format", "tex")
    table = Path("run/export/table.tex").read_text()
    assert r"\caption{Mean power\_w, from 60 draws." in table and r"\label{tab:gain}" in table
    assert r"\label{tab:gain:lost}" in Path("run/export/table-lost.tex").read_text()
    assert r"\multicolumn{2}{c}{best} & first" in table and "& simulation & analysis &" in table
    rows = re.findall(r"^\$[\d.]+\$ & (.*)", table, re.M)
    assert [row.split(" & ")[1] for row in rows] == ["$0.50$", "$4.00$"]
    assert {len(decimals) for row in rows for decimals in re.findall(r"\.(\d+)", row)} == {2}


@pytest.mark.slow
def test_the_table_of_a_metric_that_is_gone_is_deleted_unless_it_was_edited(drawn):
    Path("m.py").write_text("def trial(scheme, rng): return dict(x=1, gone=2, edited=3, kept=4)")
    hjdist.run({"model": "m.py:trial", "draws": 2}, out="run")
    hjdist_command("export", "run", "--format", "tex")
    Path("run/export/table-edited.tex").write_text("mine")
    Path("m.py").write_text("def trial(scheme, rng): return dict(x=1, kept=4)")
    hjdist.run({"model": "m.py:trial", "draws": 2}, out="run")
    assert {file.stem for file in Path("run/export").iterdir()} == {"table", "table-edited", "table-kept"}
