"""The report and `hjdist ui`, as a person meets them."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit
from urllib.request import urlopen

import psutil
import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, hostile_run
from mlflow import MlflowClient
from support import hjdist_command, hjdist_process, local_run, opened, wait_until
from tracked import children_of, parent_in, sweeping, track

from hjdist._api.opening import open_results
from hjdist._mlflow import server

_QUIET_CHROMIUM = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
]


@contextmanager
def ui(*folders):
    """Yields the process and the links that it printed."""
    command = [sys.executable, "-m", "hjdist", "ui", *folders, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            printed = ""
            while "Ctrl-C" not in printed:
                printed += (line := process.stdout.readline())
                assert line, printed
            yield process, {link.partition("/compare/")[2]: link for link in re.findall(r"http://\S+", printed)}
        finally:
            process.kill()


def assert_stops_cleanly(process, number):
    process.send_signal(number)
    assert process.wait(60) == 0
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run that was logged on a cluster's head, and then fetched into a folder with an awkward name."""
    head = tmp_path_factory.mktemp("head")
    run = opened(hostile_run(head))
    assert "logged to" in track(run, None)
    laptop = run.folder.parent.rename(tmp_path_factory.mktemp("laptop") / "my runs 100% é")
    return open_results(laptop / run.folder.name)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_QUIET_CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A page that fails the test if it asks for anything beyond loopback, or runs a name as a script."""
    page, hosts, dialogs = browser.new_page(viewport={"width": 1400, "height": 900}), set(), []
    page.set_default_timeout(120_000)
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    page.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert hosts <= {None, "127.0.0.1"} and not dialogs


def test_the_report_stands_alone_and_fits_a_phone(run, page, tmp_path):
    page.goto(shutil.copy(run.folder / "report.html", tmp_path / "alone.html").as_uri())
    assert page.inner_text("h1") == HOSTILE_NAME
    assert HOSTILE_LABEL in page.locator("thead th").all_inner_texts()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1400, 1400]
    with page.expect_download() as saving:
        page.get_by_text("figures/main.pdf").click()
    assert saving.value.path().read_bytes() == (run.folder / "figures/main.pdf").read_bytes()

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    first = page.locator(".numbers tbody th").first
    before = first.bounding_box()
    assert page.locator(".scroll").first.evaluate("table => (table.scrollLeft = 1000, table.scrollLeft)") > 0
    assert first.bounding_box()["x"] == pytest.approx(before["x"], abs=1) and before["width"] < 390 / 2


@pytest.fixture(scope="module")
def served(run):
    """One server for all tests: its process and links. `ui` itself logs all but the first run."""
    runs = run.folder.parent
    study = {"name": "study", "schemes": ["optimal", "no-jamming"], "draws": 5}
    local_run(runs / "coarse", **study, ps_dbm="0:10:30")
    local_run(runs / "fine", **study, ps_dbm="0:2.5:30", helpers=2)
    local_run(runs / "other", **study, eta=[0.25, 0.5])
    with ui(*(runs / name for name in ("coarse", "fine", "other")), run.folder) as (process, links):
        yield process, links
        assert_stops_cleanly(process, signal.SIGINT)


def client_of(runs):
    return MlflowClient(f"sqlite:///{quote(str(runs))}/mlflow.db")


def curve_of(folder, scheme="optimal"):
    run = open_results(folder)
    rows = [row for row in run.table("curves").to_pylist() if (row["quantity"], row["scheme"]) == ("rate", scheme)]
    return [[row[next(iter(run.campaign.sweep))], row["mean"]] for row in rows if row["mean"] is not None]


def charts(page, count=1):
    """Each chart's lines by name, once `count` of them are drawn: their points and colours."""
    script = """[...document.querySelectorAll('.js-plotly-plot')].map(chart => Object.fromEntries(
        (chart.data ?? []).filter(line => line.x?.length).map(
            line => [line.name, [line.x.map((x, i) => [x, line.y[i]]), line.marker?.color]])))"""
    page.wait_for_selector(".js-plotly-plot", state="attached")
    wait_until(lambda: sum(map(len, page.evaluate(script))) >= count, "the lines are drawn", 120)
    return page.evaluate(script)


def test_the_overlay_has_a_line_for_each_run_and_an_axis_for_each_setting(run, served, page):
    page.set_viewport_size({"width": 1400, "height": 1200})
    page.goto(served[1]["all/curves"])
    by_power, by_eta = charts(page, 4)[:2]
    runs = run.folder.parent
    assert {name: points for name, (points, _) in by_power.items()} == {
        "coarse (study): optimal": curve_of(runs / "coarse"),
        "fine (study): optimal": curve_of(runs / "fine"),
        f"odd run ({HOSTILE_NAME}): optimal": curve_of(run.folder),
    }
    assert len({colour for _, colour in by_power.values()}) == 3
    assert by_eta["other (study): optimal"][0] == curve_of(runs / "other")

    page.goto(served[1]["all/campaigns"])
    page.get_by_text("Settings that differ").wait_for()
    (bars,) = charts(page)[0].values()
    means = [sum(rate for _, rate in curve) / len(curve) for curve in map(curve_of, (runs / "coarse", runs / "fine"))]
    assert all(pytest.approx(mean) in [x for x, _ in bars[0]] for mean in means)
    assert "rate_optimal" in page.inner_text("body")


def test_a_run_that_is_clicked_stays_in_the_layout_for_runs(served, page):
    page.goto(served[1]["all/runs"])
    page.get_by_text("coarse (study)", exact=True).click()
    page.get_by_text("rate_optimal").first.wait_for()
    page.goto(page.url.partition("?")[0])
    page.reload()
    page.get_by_text("rate_optimal").first.wait_for()
    assert "Evaluation runs" not in page.inner_text("body")
    assert not page.get_by_placeholder("Ask a question").is_visible()


def test_a_changed_run_shows_only_its_new_curves_as_they_come_and_when_its_terminal_closes(run, served, page):
    runs = run.folder.parent
    folder = runs / "other"
    client = client_of(runs)
    old = parent_in(client, folder).info.run_id
    assert client.list_artifacts(old, "figures")
    with sweeping(runs, "study", "--out", "other") as sweep:
        wait_until(lambda: parent_in(client, folder).info.status == "RUNNING", "the sweep has begun")
        page.goto(served[1]["other"])
        lines = charts(page)[0]
        assert sweep.poll() is None and all(name.endswith("(partial)") for name in lines)
        assert {x for points, _ in lines.values() for x, _ in points} <= {10, 20, 30}
        assert not client.list_artifacts(old, "figures") and not list(folder.glob("figures/*"))
        os.killpg(sweep.pid, signal.SIGHUP)
        wait_until(lambda: not (folder / ".logging.json").exists(), "the logger has ended the run")
    parent = parent_in(client, folder)
    assert {each.info.status for each in (parent, *children_of(client, parent))} == {"KILLED"}
    page.goto(served[1]["other"])
    assert charts(page, 2)[0]["other (study): optimal (partial)"][0] == curve_of(folder)
    page.goto((folder / "report.html").as_uri())
    assert page.inner_text("h1") == "Not finished"


def test_report_updates_mlflow_and_a_link_to_a_run_that_is_gone_says_so(run, served):
    process, links = served
    address = f"http://{urlsplit(links['all/runs']).netloc}"
    assert [found.laddr.ip for found in psutil.Process(process.pid).net_connections() if found.status == "LISTEN"] == [
        "127.0.0.1"
    ]
    client = client_of(run.folder.parent)
    parent = parent_in(client, run.folder).info.run_id
    figure = run.folder / "figures/main.png"
    before = figure.read_bytes()
    hjdist_command("report", run.folder, "--set", "plot.ylabel=Rate")
    with urlopen(f"{address}/get-artifact?run_uuid={parent}&path=figures/main.png") as response:
        assert response.read() == figure.read_bytes() != before

    client.delete_run(parent)
    with urlopen(links["odd%20run"]) as response:
        assert "Its run was deleted" in response.read().decode()
    client.restore_run(parent)
    with pytest.raises(HTTPError) as unknown:
        urlopen(f"{address}/compare/nothing")
    assert "no run called nothing" in unknown.value.read().decode()


def test_a_paper_is_logged_beside_its_folder_and_compared_figure_by_figure(tmp_path):
    (tmp_path / "paper.yaml").write_text("draws: 3\nfigures: {power: {ps_dbm: [0, 10]}, size: {helpers: [1, 2]}}")
    assert hjdist_process("run", "paper.yaml", "--workers", "1", cwd=tmp_path).stdout.count("MLflow: logged") == 1
    shutil.copytree(tmp_path / "runs/paper", tmp_path / "runs/copy")
    with ui(tmp_path / "runs/paper", tmp_path / "runs/copy") as (process, links):
        assert {"all/curves/power", "all/campaigns/size", "paper/power", "copy/size"} <= set(links)
        with urlopen(links["paper/size"]) as response:
            assert "figure/rate_by_helpers" in response.read().decode()
        assert_stops_cleanly(process, signal.SIGTERM)
    client = client_of(tmp_path / "runs")
    parents = client.search_runs(["1"], "tags.hjdist.paper = 'paper'")
    parents = {each.info.run_name: each.info.run_id for each in parents if ":" not in each.info.run_name}
    assert set(parents) == {"paper/power", "paper/size"}
    assert [file.path for file in client.list_artifacts(parents["paper/size"], "figures")] == [
        "figures/size.pdf",
        "figures/size.png",
    ]


def test_a_taken_port_is_avoided_unless_it_was_asked_for(run, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(server, "DEFAULT_PORT", port)
        with server.listen(None) as listener:
            assert listener.getsockname()[1] != port
        assert "Leave out --port" in hjdist_process("ui", run.folder, "--port", port, expect=2).stderr


def test_ui_says_when_there_is_nothing_to_show(tmp_path):
    assert "holds no run" in hjdist_process("ui", expect=2, cwd=tmp_path).stderr
