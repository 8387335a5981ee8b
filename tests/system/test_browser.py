"""The report and `hjdist ui`, as a person meets them."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit
from urllib.request import urlopen

import psutil
import pytest
from hostile import HOSTILE_LABEL, HOSTILE_NAME, hostile_run
from support import hjdist_process, local_run, opened, wait_until
from tracked import sweeping, track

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
            yield process, re.findall(r"http://\S+", printed)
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


@pytest.fixture
def page():
    """A page that fails the test if it asks for anything beyond loopback, or runs a name as a script."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_QUIET_CHROMIUM)
        page, hosts, dialogs = browser.new_page(viewport={"width": 1400, "height": 900}), set(), []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        page.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.dismiss()))
        yield page
        browser.close()
    assert hosts <= {None, "127.0.0.1"} and not dialogs


def test_the_report_stands_alone(run, page, tmp_path):
    page.goto(shutil.copy(run.folder / "report.html", tmp_path / "alone.html").as_uri())
    assert page.inner_text("h1") == HOSTILE_NAME
    assert HOSTILE_LABEL in page.locator("thead th").all_inner_texts()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1400, 1400]
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def curves_of(run):
    curves = {}
    for row in run.table("curves").to_pylist():
        if row["quantity"] == "rate" and row["mean"] is not None:
            curves.setdefault(row["scheme"], []).append([row["ps_dbm"], row["mean"]])
    return curves


def drawn(page):
    """The distinct lines of the page's chart. MLflow draws each twice."""
    traces = page.evaluate(
        """(document.querySelector('.js-plotly-plot')?.data ?? []).map(
            trace => trace.x.map((x, i) => [x, trace.y[i]]))"""
    )
    return sorted(trace for index, trace in enumerate(traces) if trace and trace not in traces[:index])


def test_curves_grow_on_an_open_page_and_two_campaigns_are_compared_by_rate(page, tmp_path):
    folder = tmp_path / "runs/slow"
    other = opened(local_run(tmp_path / "runs/few", name="few", helpers=1, draws=50, sweep={"ps_dbm": [10, 20, 30]}))
    with sweeping(tmp_path, "slow") as sweep:
        wait_until((folder / ".logging.json").exists, "the sweep has begun")
        with ui(folder, other.folder) as (_, (overlay, campaigns, live, *_)):
            page.goto(live)
            page.wait_for_selector(".js-plotly-plot .js-line", state="attached")
            early = wait_until(lambda: drawn(page), "there are curves")
            later = wait_until(lambda: (now := drawn(page)) != early and now, "the curves have moved")
            assert sweep.poll() is None and all(len(dict(line)) == len(line) for line in later)

            (tmp_path / "hurry").touch()
            assert sweep.wait(300) == 0
            finished = open_results(folder)
            page.goto(overlay)
            wanted = sorted([*curves_of(finished).values(), *curves_of(other).values()])
            wait_until(lambda: drawn(page) == wanted, "the final curves alone are overlaid", 60)
            assert all(name in page.inner_text("body") for name in ("slow: optimal", "few: optimal"))

            page.goto(campaigns)
            rates = [sum(rate for _, rate in curves_of(each)["optimal"]) / 3 for each in (finished, other)]
            row = "\n".join(f"{rate:.3f}".rstrip("0") for rate in rates)
            wait_until(lambda: row in page.inner_text("body"), "the campaigns' rates stand side by side", 60)
            assert "\nrate_optimal\n" in page.inner_text("body")


def test_the_printed_link_overlays_the_schemes_curves(run, page):
    wanted = curves_of(run)
    with ui(run.folder) as (process, (comparison, all_runs)):
        page.goto(comparison)
        page.wait_for_function("document.querySelectorAll('.js-plotly-plot .scatterlayer .js-line').length >= 3")
        assert drawn(page) == sorted(wanted.values())
        assert all(scheme in page.inner_text("body") for scheme in wanted)
        assert not page.get_by_placeholder("Ask a question").is_visible()

        page.goto(all_runs)
        page.get_by_text(f"odd run ({HOSTILE_NAME})", exact=True).wait_for()
        assert_stops_cleanly(process, signal.SIGINT)


def test_one_folder_gives_a_link_that_compares_the_campaigns_by_name(page, tmp_path):
    for name, helpers in (("two", 2), ("eight", 8)):
        assert "logged to" in track(opened(local_run(tmp_path / "runs" / name, name="study", helpers=helpers, draws=5)))
    with ui(tmp_path / "runs") as (_, (campaigns, *_)):
        assert campaigns.endswith("/all/campaigns")
    with ui(tmp_path / "runs/two") as (_, (campaigns, *_)):
        page.goto(campaigns)
        page.get_by_text("Comparing 2 Runs").first.wait_for()
        for name in ("two (study)", "eight (study)"):
            page.get_by_text(name, exact=True).first.wait_for()


def test_a_fetched_folder_serves_its_artifacts_on_loopback_only(run):
    with ui(run.folder.parent) as (process, links):
        address = f"http://{urlsplit(links[0]).netloc}"
        sockets = psutil.Process(process.pid).net_connections()
        assert [found.laddr.ip for found in sockets] == ["127.0.0.1"]
        (parent,) = (folder.name for folder in (run.folder.parent / "mlartifacts").iterdir())
        with urlopen(f"{address}/get-artifact?run_uuid={parent}&path=figures/main.png") as response:
            assert response.read() == (run.folder / "figures" / "main.png").read_bytes()
        with urlopen(f"{address}/api/2.0/mlflow/artifacts/list?run_id={parent}") as response:
            assert "report.html" in [file["path"] for file in json.load(response)["files"]]
        assert_stops_cleanly(process, signal.SIGTERM)


def test_ui_logs_the_runs_that_the_database_lacks(run, tmp_path):
    shutil.copytree(run.folder, tmp_path / "copy")  # its note of being logged comes along
    with ui(tmp_path) as (_, (comparison, _)), urlopen(comparison) as response:
        query = parse_qs(re.search(r"/#/metric\?([^\"]+)", response.read().decode())[1])
    assert len(json.loads(query["runs"][0])) == 3 and json.loads(query["metric"][0]) == "rate_vs_ps_dbm"
    assert {file.name for file in tmp_path.glob("[!.]*")} == {"copy", "mlflow.db", "mlartifacts"}


def test_a_taken_port_is_avoided_unless_it_was_asked_for(run, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(server, "DEFAULT_PORT", port)
        with server.listen(None) as listener:
            assert listener.getsockname()[1] != port
        assert "Leave out --port" in hjdist_process("ui", run.folder, "--port", port, expect=2).stderr


def test_ui_says_when_there_is_nothing_to_show(tmp_path):
    assert "holds no run" in hjdist_process("ui", expect=2, cwd=tmp_path).stderr
