"""The speed and memory of whole sweeps, and how much work one driver can take."""

import dataclasses
import multiprocessing
import os
import pickle
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pyarrow.parquet as pq
from rich.console import Console

from benchmarks.baseline import ROBUST, baseline
from benchmarks.designs import design_seconds
from benchmarks.measure import Row, duration, watched_command
from hjdist._api.campaigns import run_paper
from hjdist._api.opening import load_campaign, load_paper
from hjdist._api.publishing import Publisher
from hjdist._engine.costs import LONGEST_TASK_SECONDS, CostModel, largest_task
from hjdist._engine.driver import Driver
from hjdist._engine.environment import ONE_THREAD
from hjdist._engine.executor import Order
from hjdist._engine.machine import Needs
from hjdist._engine.plan import plan
from hjdist._engine.ray.session import ray_session
from hjdist._engine.resources import Resources
from hjdist._engine.worker import execute
from hjdist._store.inputs import read_inputs
from hjdist._store.store import Store
from hjdist._usercode.function import stored_function
from hjdist._usercode.loading import reports
from hjdist._usercode.parameters import draw_generator
from hjdist._usercode.seeding import shared_generators
from hjdist._util.locks import locked

WORKERS = 2
_SOLVING_SECONDS = 54  # at the target, the command then takes a minute
_DRIVER_TASKS = 1000
_WATCHED_DRAWS = 300


def grid_rows(folder: Path) -> Iterator[Row]:
    with ray_session("local", WORKERS):
        seconds = min(_sweep_seconds(folder / str(attempt), draws=8000, search="grid") for attempt in range(3))
    each = WORKERS * seconds / len(pq.read_table(folder / "0/cells", columns=["draw"]))
    factor = baseline("optimal") / each
    what = "a `reduced` cell in a grid sweep, with its share of Ray, storage and recovery"
    yield Row(what, "150× a baseline cell", f"{factor:,.0f}× ({each * 1e3:.2f} ms of a core)", factor >= 150)


def efficiency_rows(folder: Path) -> Iterator[Row]:
    """A command of about a minute against the bare solver on as many cores, which is measured before and after it."""
    before = _bare_rate()
    draws, campaign = round(_SOLVING_SECONDS * before), folder / "minute.yaml"
    scenario = f"pr_dbm: {ROBUST.pr_dbm}\nerror_legitimate: {ROBUST.error_legitimate}"
    campaign.write_text(f"schemes: robust-exact\ndraws: {draws}\n{scenario}\n")
    start = time.time()
    whole = watched_command("run", campaign, "--out", folder / "run", "--workers", WORKERS).seconds
    after_curves = start + whole - (folder / "run/curves.parquet").stat().st_mtime
    ideal = draws / ((before + _bare_rate()) / 2)
    what = f"a `robust-exact` sweep, from the command to its exit, against {WORKERS} bare solvers"
    measured = f"{ideal / whole:.0%} ({whole:.0f} s, of which {after_curves:.1f} s follow the curves)"
    yield Row(what, "at least 90%", measured, ideal / whole >= 0.9)


def _bare_rate() -> float:
    with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:
        timings = pool.starmap(design_seconds, [("robust-exact", 30_000, 1)] * WORKERS)
    return sum(1 / seconds for seconds in timings)


_SMALL_MODEL = """
import numpy as np

def trial(scheme, rng, *, snr_db=10.0):
    gains = rng.exponential(size=4)
    gain = {"first": gains[0], "best": gains.max(), "combined": gains.sum()}[scheme]
    return {"rate": np.log2(1 + 10 ** (snr_db / 10) * gain)}
"""
_PLAIN_SCRIPT = """
import matplotlib.pyplot as plt
import numpy as np
from model import trial

snrs = [0, 5, 10, 15, 20]
for scheme in ("first", "best", "combined"):
    rates = [[trial(scheme, np.random.default_rng(draw), snr_db=snr)["rate"] for draw in range(100)] for snr in snrs]
    plt.plot(snrs, np.mean(rates, axis=1), label=scheme)
plt.xlabel("SNR (dB)")
plt.ylabel("rate")
plt.legend()
plt.savefig("rate.png")
"""
# What the plain script takes once it has loaded a run's libraries, and has saved a PDF as journals want it.
_FULLER_SCRIPT = f"""
import jinja2, pyarrow.compute, pyarrow.parquet, rich.console, scipy.special, yaml
{_PLAIN_SCRIPT}
plt.rcParams["pdf.fonttype"] = 42
plt.savefig("rate.pdf")
"""


def small_model_rows(folder: Path) -> Iterator[Row]:
    """Each command starts in a new folder, and so with a new MLflow store. They take turns."""
    (folder / "model.py").write_text(_SMALL_MODEL)
    (folder / "plain.py").write_text(_PLAIN_SCRIPT)
    (folder / "fuller.py").write_text(_FULLER_SCRIPT)
    campaign = "model: model.py:trial\nschemes: [first, best, combined]\ndraws: 100\nsnr_db: 0:5:20\n"
    (folder / "small.yaml").write_text(campaign)

    def seconds(*words: str) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, *words], cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start

    environment = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    run = ("-m", "hjdist", "run", "small.yaml", "--out")
    rounds = []
    for n in range(7):
        commands = ["plain.py"], ["fuller.py"], [*run, f"a{n}/run", "--tracking-uri", "none"], [*run, f"b{n}/run"]
        rounds.append([seconds(*words) for words in commands])
    plain, fuller, untracked, tracked = map(statistics.median, zip(*rounds, strict=True))
    what = f"1,500 cheap trials of an own model, against a plain script of {plain:.2f} s"
    yield Row(what, "at most 2×", f"{untracked / plain:.1f}× ({untracked:.2f} s)", untracked <= 2 * plain)
    yield Row(
        "the same with MLflow", "at most 3.5×", f"{tracked / plain:.1f}× ({tracked:.2f} s)", tracked <= 3.5 * plain
    )
    yield Row("the plain script with a run's libraries and a PDF", "", f"{fuller / plain:.1f}× ({fuller:.2f} s)", None)


def dry_run_rows(folder: Path) -> Iterator[Row]:
    sweep = "{ps_dbm: {from: 0, to: 49.9, step: 0.1}, pr_dbm: {from: 0, to: 39.8, step: 0.2}}"
    schemes = "[optimal, structured, zero-forcing, isotropic, no-jamming]"
    (folder / "wide.yaml").write_text(f"schemes: {schemes}\nsweep: {sweep}\n")
    seconds = watched_command("run", folder / "wide.yaml", "--out", folder / "run", "--dry-run").seconds
    yield Row("`--dry-run` of 100,000 points and 5 schemes", "under 10 s", f"{seconds:.1f} s", seconds < 10)


def scale_rows(folder: Path) -> Iterator[Row]:
    (folder / "one.yaml").write_text("schemes: optimal\n")
    small, large, again = (
        watched_command("run", folder / "one.yaml", "--out", folder / str(draws) / "run", "--set", f"draws={draws}")
        for draws in (10**6, 10**7, 10**7)
    )
    times, memory = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
    what = "10⁷ trials of one curve point against 10⁶"
    yield Row(f"{what}: time", "at most 11×", f"{times:.1f}× ({large.seconds:.0f} s)", times <= 11)
    measured = f"{memory:.2f}× ({large.peak_bytes / 1e6:.0f} MB)"
    yield Row(
        f"{what}: driver's memory", "at most 1.5×, under 1.5 GB", measured, memory <= 1.5 and large.peak_bytes < 1.5e9
    )
    yield Row("resuming the finished 10⁷ trials", "under 10 s", f"{again.seconds:.1f} s", again.seconds < 10)


def point_rows(folder: Path) -> Iterator[Row]:
    """Ray's start is left out, since it would flatter the ratio."""
    (folder / "model.py").write_text("def trial(scheme, rng, *, gain=1.0):\n    return {'x': gain * rng.random()}\n")
    with ray_session("local", WORKERS):
        seconds = [
            _sweep_seconds(folder / str(points), model=f"{folder}/model.py:trial", draws=5, gain=range(points))
            for points in (10, 500, 5000)  # the first warms the workers up
        ]
    times = seconds[2] / seconds[1]
    yield Row("5,000 points against 500", "about 10×", f"{times:.1f}× ({seconds[2]:.0f} s)", times <= 11)


_MILLISECOND = """
from pathlib import Path
import numpy as np

def trial(scheme, rng, *, steps=1):
    gain = float((Path(__file__).parent / "gain.txt").read_text())
    h = rng.normal(size=(4, 4))
    return {"x": gain * sum(np.linalg.eigvalsh(h @ h.T)[-1] for _ in range(steps))}
"""


def watching_rows(folder: Path) -> Iterator[Row]:
    """A trial that reads a file and makes many small calls, in a process that has no audit hook and then in a task."""
    (folder / "model.py").write_text(_MILLISECOND)
    (folder / "gain.txt").write_text("2")
    spawn = multiprocessing.get_context("spawn")
    with spawn.Pool(1) as plain, spawn.Pool(1) as watched:
        steps = round(100 * 1e-3 / plain.apply(_plain_seconds, (folder, 100)))
        pairs = [
            (plain.apply(_plain_seconds, (folder, steps)), watched.apply(_watched_seconds, (folder, steps)))
            for _ in range(15)
        ]
    bare, whole = (min(times) for times in zip(*pairs, strict=True))
    measured = f"{whole / bare - 1:.1%} of {duration(bare)}"
    yield Row("what watching and seeding add to a trial of 1 ms", "under 5%", measured, whole / bare < 1.05)


def _plain_seconds(folder: Path, steps: int) -> float:
    trial = runpy.run_path(str(folder / "model.py"))["trial"]
    rngs = [draw_generator(0, 0, draw) for draw in range(_WATCHED_DRAWS)]
    start = time.process_time()
    for rng in rngs:
        trial("default", rng, steps=steps)
    return (time.process_time() - start) / _WATCHED_DRAWS


def _watched_seconds(folder: Path, steps: int) -> float:
    function = stored_function(f"{folder}/model.py:trial")
    with function.loaded() as trial:
        trial("default", draw_generator(0, 0, 0))
    function.learn(reports()[0])
    function.check_here()
    rngs = [draw_generator(0, 0, draw) for draw in range(_WATCHED_DRAWS)]
    start = time.process_time()
    with function.loaded() as trial, shared_generators(trial, 0, 0) as shared:
        for draw, rng in enumerate(rngs):
            shared.call([draw], partial(trial, "default", rng, steps=steps))
    return (time.process_time() - start) / _WATCHED_DRAWS


def driver_rows(folder: Path) -> Iterator[Row]:
    """The real driver, Ray and store, with workers that hand back a stored result at once instead of solving."""
    from hjdist._engine.ray import executor as ray_executor

    design = design_seconds("robust-exact", 5000)
    inputs = read_inputs(load_campaign({"schemes": "robust-exact", "draws": 10**9, **dataclasses.asdict(ROBUST)}))
    (job,) = plan(inputs, lambda _: [])
    size = min(round(LONGEST_TASK_SECONDS / design), largest_task(job))
    job.cases = [(0, size * _DRIVER_TASKS)]
    with (
        ray_session("local", WORKERS),
        locked(folder / "run"),
        patch.object(ray_executor, "remote_call", lambda: _canned_call(folder / "result")),
        patch.object(CostModel, "task_size", lambda *_: size),
    ):
        store = Store(folder / "run", print)
        store.admit(inputs)
        order = Order(job.task(range(size)), 600, packer=store.trials.packer([job.key("robust-exact")], job.numbering))
        (folder / "result").write_bytes(pickle.dumps(execute(pickle.dumps(order))[1]))
        start = time.process_time()
        with Driver("intake", Resources(), Needs(), Console(quiet=True)) as driver:
            driver.compute({store: [job]})
        rate = _DRIVER_TASKS / (time.process_time() - start)
    megabytes = rate * (folder / "result").stat().st_size / 1e6
    intake = f"{rate:,.0f} tasks, {rate * size:,.0f} rows, {megabytes:,.0f} MB"
    yield Row("the driver's intake, for each second of its CPU", "", intake)
    what, cores = "cores that one driver can feed with `robust-exact` (a projection)", rate * size * design
    yield Row(what, "", f"{cores:,.0f}")


def _sweep_seconds(folder: Path, **settings: Any) -> float:
    paper = load_paper(settings)
    start = time.perf_counter()
    run_paper(paper, folder, Resources(), Publisher(), Console(quiet=True))
    return time.perf_counter() - start


def _canned_call(result: Path) -> Any:
    import ray

    from hjdist._engine.ray.executor import TASK_OPTIONS

    def answer(*_: object) -> tuple[str, object, str, str, dict[str, str]]:
        return "done", pickle.loads(result.read_bytes()), "", "", {}

    return ray.remote(**TASK_OPTIONS)(answer)
