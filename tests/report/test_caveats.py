"""Numbers that are not what their names suggest are marked wherever they appear, and constants are not."""

import csv
import html
import re
import shutil

import pyarrow.parquet as pq
import pytest
from scipy.io import loadmat
from support import ROOT, local_run, opened

import hjdist
from hjdist._cli.main import main
from hjdist._report.charts import charts
from hjdist._report.figures import column_figure
from hjdist._report.view import View

MARKED = "optimal (perfect CSI)"
MODEL = """
def trial(scheme, rng, *, size=1.0):
    noise = rng.normal()
    return {"constant": size * len(scheme), "rare": noise * (size > 1)}
"""


def command(capsys, *words):
    assert main(list(map(str, words))) == 0
    return " ".join(capsys.readouterr().out.split())


def figures(run):
    view = View(opened(run))
    return {chart.name: column_figure(view, chart) for chart in charts(view)}


def legend(figure):
    (found,) = figure.legends or filter(None, (axes.get_legend() for axes in figure.axes))
    return [text.get_text() for text in (found.get_title(), *found.get_texts())]


def tables(run):
    page = html.unescape((run.folder / "report.html").read_text())
    return dict(re.findall(r"<summary>(.*?)</summary>(.*?)</details>", page, re.DOTALL))


def exported(run, name):
    return list(csv.DictReader((run.folder / "export" / f"{name}.csv").read_text().splitlines()))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    schemes = ["optimal", "non-robust", "isotropic"]
    return local_run(tmp_path_factory.mktemp("mixed"), schemes=schemes, draws=12, sweep={"ps_dbm": [20, 30]})


def test_figures_mark_perfect_csi_and_the_estimate(mixed):
    drawn = figures(mixed)
    assert {MARKED, "non-robust", "isotropic (perfect CSI)"} <= set(legend(drawn["main"]))
    assert "on the estimate" in drawn["mean-achieved"].axes[0].get_ylabel()
    assert "no error samples" in legend(drawn["mean-achieved"])[0]


def test_the_report_and_the_terminal_mark_them(mixed, capsys):
    assert MARKED in command(capsys, "report", mixed.folder)
    found = tables(mixed)
    assert MARKED in found["Mean worst-case secrecy rate (bit/s/Hz)"]
    assert "Each scheme minus non-robust, in worst-case secrecy rate (bit/s/Hz)" in found
    outages = [title for title in found if "outage" in title.lower()]
    assert outages and all("on the estimate" in title for title in outages)
    assert not any("actual channel" in title or "minus optimal," in title for title in found)


def test_a_worst_case_is_not_compared_with_optimal_unless_asked(mixed, capsys):
    for quantity in ("rate", "bound"):
        rows = hjdist.compare(mixed, quantity=quantity).to_pylist()
        assert {(row["baseline"], row["baseline_mark"], row["scheme_mark"]) for row in rows} == {
            ("non-robust", "", "perfect CSI")
        }
    assert f"minus {MARKED}" in command(capsys, "compare", mixed.folder, "--baseline", "optimal")
    assert "achieved (no error samples)" in command(capsys, "compare", mixed.folder, "--quantity", "achieved")


def test_exports_flag_them(mixed, capsys):
    assert "no worst case" in command(capsys, "export", mixed.folder)
    assert list(exported(mixed, "curves")[0])[4:7] == [
        "rate_optimal_failed",
        "rate_optimal_supported",
        "rate_non_robust",
    ]
    for name in ("curves", "outage", "outage_probability", "cdf"):
        row = exported(mixed, name)[0]
        assert row["optimal_perfect_csi"] == row["achieved_no_error_samples"] == "1"
        assert "non_robust_perfect_csi" not in row
    command(capsys, "export", mixed.folder, "--format", "mat")
    mat = loadmat(mixed.folder / "export" / "results.mat", squeeze_me=True)
    assert mat["scheme_perfect_csi"].tolist() == [1, 0, 1] and mat["achieved_no_error_samples"]


@pytest.mark.parametrize("settings", [{"schemes": ["optimal"]}, {"schemes": ["non-robust"], "error_samples": 2}])
def test_nothing_is_marked_where_nothing_misleads(tmp_path, settings):
    view = View(opened(local_run(tmp_path, draws=2, **settings)))
    assert view.notes() == [] and list(map(view.name_with_caveat, view.schemes)) == view.schemes


def test_a_constant_is_not_doubtful_but_a_rare_event_is(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    run = local_run(tmp_path / "run", model=f"{tmp_path}/model.py:trial", schemes=["a", "bb"], draws=40, size=[1, 2])
    drawn = figures(run)
    assert "too few samples" not in legend(drawn["main"]) and "too few samples" in legend(drawn["mean-rare"])
    assert "†" not in command(capsys, "report", run.folder)
    found = tables(run)
    for title in ("Mean constant", "Each scheme minus a, in constant"):
        assert "in every trial" in found[title] and "too few" not in found[title]
    assert found["Mean rare"].count("too few samples") == 2
    assert "in every trial" in command(capsys, "compare", run.folder)
    command(capsys, "export", run.folder)
    rows = exported(run, "curves")
    assert [row["rare_a_supported"] for row in rows] == ["0", "1"] and rows[0]["rare_a_low"] == "nan"


def test_the_first_formats_means_are_supported_where_their_interval_has_a_width(tmp_path):
    run = hjdist.load(shutil.copytree(ROOT / "tests/stored/version-1", tmp_path / "run"))
    assert "supported" not in pq.read_schema(run.folder / "curves.parquet").names
    assert all(row["supported"] == (row["low"] < row["high"]) for row in View(opened(run)).curves.to_pylist())
    assert figures(run)
