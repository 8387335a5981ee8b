"""report.html, the table in the terminal, and `hjdist report`."""

import html
import io
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, hostile_run
from rich.console import Console
from support import hjdist_command, local_run, model_run, opened

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._report.publish import publish
from hjdist._report.terminal import print_results
from hjdist._report.text import DOWN, UP, significant
from hjdist._util.locks import locked


def printed(run, width=200, **settings):
    results = opened(run)
    results.campaign = results.campaign.changed(settings)
    console = Console(file=io.StringIO(), width=width)
    print_results(results, console)
    return console.file.getvalue()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    run = hostile_run(tmp_path_factory.mktemp("report"))
    publish(opened(run))
    return run


@pytest.fixture
def copy(run, tmp_path):
    return hjdist.load(shutil.copytree(run.folder, tmp_path / run.folder.name))


def test_the_page_holds_the_results_and_keeps_names_as_text(run):
    source = (run.folder / "report.html").read_text()
    assert "<script" not in source and "<b>" not in source
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', source))
    text = html.unescape(source)
    curves = [row for row in run.curves.to_pylist() if row["quantity"] == "rate"]
    wanted = [
        f"{row['mean']:#.3g}<small>{significant(row['low'], DOWN)} to {significant(row['high'], UP)}"
        for row in curves
        if row["mean"]
    ]
    wanted += [f"<h1>{HOSTILE_NAME}</h1>", HOSTILE_LABEL, "over-budget", "closed-form (80)", "minus optimal"]
    wanted += [f"{max(row['largest_gap'] or 0 for row in curves):.1e} bit/s/Hz", "path_loss_exponent"]
    assert [piece for piece in [*wanted, opened(run).manifest.versions["hjdist"]] if piece not in text] == []


def test_the_command_on_the_page_names_the_same_campaign(run):
    command = re.search(r'<pre id="command">(.*)</pre>', (run.folder / "report.html").read_text())[1]
    program, verb, file, option, out = shlex.split(html.unescape(command))
    assert (program, verb, option) == ("hjdist", "run", "--out") and not (run.folder.parent / out).exists()
    campaign = load_campaign(run.folder.parent / file)
    assert (campaign.name, campaign.sweep) == (HOSTILE_NAME, run.settings["sweep"])


def test_what_is_up_to_date_is_not_drawn_again(run):
    script = (
        "import sys; from hjdist._report.publish import publish;"
        "from hjdist._api.opening import open_results;"
        "print(publish(open_results(sys.argv[1]))[0].name, 'matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, run.folder], text=True) == "main.png False\n"


def test_a_truncated_figure_is_drawn_again(copy):
    figure = copy.folder / "figures" / "main.pdf"
    whole = figure.read_bytes()
    figure.write_bytes(whole[:100])
    publish(opened(copy))
    assert figure.read_bytes() == whole


def test_report_rebuilds_tables_applies_settings_and_removes_only_its_own_figures(copy):
    curves = copy.curves
    (copy.folder / "curves.parquet").unlink()
    (copy.folder / "figures" / "mine.png").touch()
    hjdist_command("report", copy.folder, "--set", "figure=outage", "--set", "outage=40%")
    again = hjdist.load(copy.folder)
    assert again.curves == curves
    assert set(again.outage["probability"].to_pylist()) == {0.4} and again.settings["figure"] == "outage"
    assert {file.name for file in (copy.folder / "figures").iterdir()} == {"main.png", "main.pdf", "mine.png"}


def test_report_refuses_what_would_need_solving(copy, tmp_path):
    assert "does not apply here" in hjdist_command("report", copy.folder, "--set", "draws=9", expect=2).stderr
    assert "is not a run" in hjdist_command("report", tmp_path / "absent", expect=2).stderr
    assert not (tmp_path / "absent").exists()
    with locked(copy.folder):
        assert "is writing to" in hjdist_command("report", copy.folder, expect=2).stderr
    next((copy.folder / "trials").iterdir()).unlink()
    assert (
        "are missing. Finish the run with"
        in hjdist_command("report", copy.folder, "--set", "figure=cdf", expect=2).stderr
    )
    assert hjdist.load(copy.folder).settings["figure"] == "auto"


def test_the_terminal_shows_results_failures_and_a_way_to_replay_one(run):
    text = printed(run)
    assert HOSTILE_NAME[:50] in text and HOSTILE_LABEL in text
    assert "0.439 [0.31, 0.58]" in text and run.curves["mean"][0].as_py() == pytest.approx(0.439, abs=5e-4)
    assert f"{sum(run.failures['count'].to_pylist())} trials failed" in text and "over-budget" in text
    draw = str(run.failures["draw"][0].as_py())
    assert shlex.split(text.splitlines()[-1]) == [
        *("hjdist", "replay", str(run.folder), "--scheme", HOSTILE_LABEL, "--draw", draw),
        *("--set", "ps_dbm=-10", "--out", "trial.npz"),
    ]


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    sweep = {"ps_dbm": list(range(8)), "helpers": list(range(8))}
    return local_run(tmp_path_factory.mktemp("large"), schemes=["optimal", "no-jamming"], draws=2, sweep=sweep)


@pytest.mark.parametrize("figure", ["mean", "cdf", "outage"])
def test_a_large_sweep_stays_short_and_narrow(large, figure):
    lines = printed(large, 80, figure=figure)
    assert re.search(r"Only \d+ of \d+ \w+ .*are shown", lines) and "…" not in lines
    assert len(lines.splitlines()) <= 40 and max(map(len, lines.splitlines())) <= 80


def test_a_wide_terminal_gets_every_column(large):
    assert "columns" in printed(large, 80) and "columns" not in printed(large, 200)


@pytest.mark.parametrize(
    ("values", "width", "blocks"), [("1:7", 90, ["1234", "567"]), ("1:3", 40, ["123"])], ids=["shared", "stacked"]
)
def test_no_column_is_left_alone_where_all_but_one_would_fit(tmp_path, values, width, blocks):
    run = model_run(tmp_path, "def trial(scheme, rng, n=1): return {'x': n + rng.random()}", draws=9, n=values)
    text = printed(run, width)
    assert ["".join(line.split()[1:]) for line in text.splitlines() if line.startswith("n ")] == blocks
    assert len(re.findall(r"±\d", text)) == len("".join(blocks))


def test_a_small_mean_keeps_its_digits(tmp_path):
    run = model_run(tmp_path, "def trial(scheme, rng): return {'power_w': 0.00349}", draws=3)
    publish(opened(run))
    assert "0.00349" in printed(run) and "0.00349" in (run.folder / "report.html").read_text()
