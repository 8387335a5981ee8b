"""Sweeps through the driver: in this process, on plain processes and on a local Ray."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import ROOT, hjdist_command, local_run, paced_scheme, stored_trials, swept

import hjdist
from hjdist._engine import driver, progress
from hjdist._engine.ray.executor import RayExecutor
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._store.parts import Parts
from hjdist._util.locks import locked

TROUBLE = """
import ctypes, os, pathlib
import hjdist
hjdist.solve(hjdist.draw(1))  # so that no solve's clock pays for these imports
def trouble(channels, scenario):
    first = hjdist.draw(8, scenario=scenario).relay_bob[:, 0]
    draws = {{draw for draw in range(8) if first[draw] in channels.relay_bob[:, 0]}}
    if pathlib.Path({cured!r}).exists():
        draws = set()
    if 1 in draws:
        ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock, as a stuck solver may
    if 3 in draws:
        ctypes.string_at(0)
    if 5 in draws:
        raise ZeroDivisionError("draw five")
    if 6 in draws and not pathlib.Path({cured!r} + "-once").exists():
        pathlib.Path({cured!r} + "-once").touch()
        os.kill(os.getpid(), 9)
    best = hjdist.solve(channels, scenario=scenario)
    return best.W, best.Q
"""
SOMETIMES = """
import hjdist

def sometimes(channels, scenario):
    best = hjdist.solve(channels, scenario=scenario)
    return best.W * (2 if scenario.ps_dbm == 30 else 1), best.Q, {"spent": best.relay_power}
"""


@pytest.mark.parametrize(
    "settings",
    [
        {"schemes": list(SCHEMES)[:5], "draws": 3000, "sweep": {"antennas": [2, 9], "helpers": [0, 9]}},
        {"schemes": list(SCHEMES), "draws": 3, "error_samples": 4},
        {"schemes": list(SCHEMES), "draws": 5, "error_samples": 30, "error_protocol": "fixed-estimate"},
        {"schemes": list(SCHEMES), "draws": 2, "error_samples": 2, "search": "grid"},
        {
            "schemes": ["optimal", "isotropic"],
            "draws": 2,
            "antennas": 2,
            "helpers": 1,
            "method": "full",
            "search": "grid",
        },
    ],
    ids=["closed form", "fixed actual", "fixed estimate", "grid", "full grid"],
)
def test_trials_are_identical_with_one_plain_process_two_ray_workers_and_none(tmp_path, ray, settings):
    one, _ = swept(tmp_path / "one", 1, engine="local", **settings)
    two, _ = swept(tmp_path / "two", 2, engine="ray", **settings)
    alone = local_run(tmp_path / "alone", **settings)
    assert set(one.trials["status"].to_pylist()) == {"ok"}
    assert one.trials.equals(two.trials) and one.trials.equals(alone.trials)
    assert one.curves.equals(two.curves) and one.outage.equals(alone.outage)


@pytest.mark.mlflow
@pytest.mark.linux
def test_the_main_job_runs_on_ray_and_logs_to_mlflow(tmp_path):
    command = [sys.executable, ROOT / "jobs/sweep.py", "--set", "draws=2", "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    run = hjdist.load(tmp_path / "runs/quickstart")
    assert run.trials.equals(local_run(tmp_path / "here", **run.settings).trials)
    assert (run.folder / "figures/main.png").is_file()
    with closing(sqlite3.connect(tmp_path / "runs/mlflow.db")) as database:
        assert database.execute("SELECT DISTINCT status FROM runs").fetchall() == [("FINISHED",)]


def test_a_batch_gives_the_same_bits_as_its_draws_one_by_one():
    for scheme, settings in (("optimal", {"helpers": 9}), ("isotropic", {"antennas": 17}), ("non-robust", {})):
        channels = hjdist.draw(2500, errors=True, **settings)
        whole = hjdist.solve(channels, scheme)
        for draw in range(0, 2500, 83):
            single = hjdist.solve(channels[draw], scheme)
            assert (single.rate[0], single.bound[0]) == (whole.rate[draw], whole.bound[draw])


def test_a_grid_stores_every_cell_shares_them_and_picks_the_best(tmp_path):
    finished, _ = swept(tmp_path, schemes=["optimal", "non-robust", "robust", "robust-sdr"], draws=6, search="grid")
    cells, trials = pq.read_table(tmp_path / "cells").to_pandas(), finished.trials.to_pandas()
    assert {"draw", "error_sample", "gamma_e", "gamma_b", "status", "solver", "seconds", "node"} < set(cells)
    assert set(cells.problem) == {"optimal", "robust-sdr"}
    assert not cells.duplicated(["problem", "draw", "gamma_e"]).any()
    cells["rate"] = np.log2((1 + cells.gamma_b) / (1 + cells.gamma_e)).clip(lower=0) / 2
    for scheme, rows in trials.groupby("scheme"):
        by_draw = cells[cells.problem == SCHEMES[scheme].problem.name].groupby("draw").rate
        np.testing.assert_allclose(rows.bound, by_draw.max(), atol=1e-12)
        assert list(rows.solves) == list(by_draw.size())
    best = hjdist.solve(hjdist.draw(6)).rate
    np.testing.assert_allclose(trials[trials.scheme == "optimal"].rate, best, rtol=0, atol=1e-4)


def test_a_grid_resumes_from_its_stored_cells(tmp_path):
    settings = {"schemes": ["optimal", "robust-exact"], "draws": 10, "search": "grid"}
    trials, cells = swept(tmp_path, **settings)[0].trials, len(pq.read_table(tmp_path / "cells"))
    for file in (tmp_path / "trials").iterdir():
        file.unlink()
    assert swept(tmp_path, **settings)[0].trials.equals(trials)
    assert len(pq.read_table(tmp_path / "cells")) == cells


def test_the_protocols_judge_designs_on_the_channels_that_they_should(tmp_path):
    common = {"schemes": ["optimal", "robust-exact", "non-robust"], "draws": 3, "error_samples": 40}
    actual, estimate = (
        local_run(tmp_path / protocol, error_protocol=protocol, **common).trials.to_pandas()
        for protocol in ("fixed-actual", "fixed-estimate")
    )
    for trials, designs_per_draw in ((actual, 40), (estimate, 1)):
        perfect, robust = trials[trials.scheme == "optimal"], trials[trials.scheme != "optimal"]
        assert len(perfect) == 3 and (perfect.achieved == perfect.rate).all()
        assert (robust.achieved >= robust.rate - 1e-9).all()
        exact = robust[robust.scheme == "robust-exact"].groupby("draw")
        assert (exact.bound.nunique() == designs_per_draw).all() and (exact.achieved.nunique() == 40).all()
    # With the actual channel fixed, no design can beat the optimum for it.
    best = actual[actual.scheme == "optimal"].rate.to_numpy()
    assert (actual.achieved <= best[actual.draw] + 1e-9).all()


def test_more_draws_values_and_schemes_compute_only_what_is_missing(tmp_path):
    small = {"schemes": ["optimal"], "draws": 10, "sweep": {"ps_dbm": [0]}}
    large = {"schemes": ["optimal", "structured"], "draws": 25, "sweep": {"ps_dbm": [5, 0]}}
    swept(tmp_path / "grown", **small)
    grown, printed = swept(tmp_path / "grown", **large)
    assert "90 trials to compute" in printed
    assert grown.trials.equals(local_run(tmp_path / "whole", **large).trials)
    assert "to compute" not in swept(tmp_path / "grown", **large)[1]
    assert swept(tmp_path / "grown", **small)[0].curves.equals(local_run(tmp_path / "small", **small).curves)
    assert (stored_trials(tmp_path / "grown"), len(pq.read_table(tmp_path / "grown/trials"))) == (100, 10)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed was 0, and is now 1"),
        ({"pr_dbm": [10, 20]}, "pr_dbm was 10.0, and is now swept"),
        ({"method": "reduced"}, "method was auto"),
    ],
)
def test_a_changed_setting_is_named_and_undoing_it_costs_nothing(tmp_path, change, named):
    before = local_run(tmp_path / "run", draws=3).trials
    changed, printed = swept(tmp_path / "run", draws=3, **change)
    assert named in printed and "3 trials to compute" in printed
    assert changed.trials.equals(local_run(tmp_path / "new", draws=3, **change).trials)
    undone, printed = swept(tmp_path / "run", draws=3)
    assert undone.trials.equals(before) and "to compute" not in printed


def test_a_corrected_algorithm_is_computed_again(tmp_path, monkeypatch):
    before = local_run(tmp_path, draws=4).trials
    monkeypatch.setattr("hjdist._relay.experiment.sampler.MODEL_VERSION", 99)
    again, printed = swept(tmp_path, draws=4)
    assert "optimal gives corrected values" in printed and "4 trials to compute" in printed
    assert again.trials.equals(before) and stored_trials(tmp_path / "superseded") == 4


def test_a_changed_channel_file_is_computed_again_and_appended_draws_are_added(tmp_path):
    file = tmp_path / "channels.npz"
    np.savez(file, **hjdist.draw(4).arrays())
    local_run(tmp_path / "run", channels=file)
    np.savez(file, **hjdist.draw(7).arrays())
    assert "3 trials to compute" in swept(tmp_path / "run", channels=file)[1]
    np.savez(file, **hjdist.draw(7, seed=1).arrays())
    changed, printed = swept(tmp_path / "run", channels=file)
    assert "The draws that you give have changed, so 7 trials of optimal" in printed
    np.testing.assert_array_equal(changed.trials["rate"], hjdist.solve(hjdist.draw(7, seed=1)).rate)
    assert swept(tmp_path / "run", draws=7)[0].trials.equals(local_run(tmp_path / "drawn", draws=7).trials)


def test_a_second_writer_is_refused_and_a_users_files_are_not_overwritten(tmp_path):
    with locked(tmp_path):
        assert f"process {os.getpid()} on" in hjdist_command("run", "--out", tmp_path, expect=2).stderr
    (tmp_path / "campaign.yaml").write_text("draws: 3  # mine\n")
    assert "would overwrite" in hjdist_command("run", tmp_path, "--out", tmp_path, expect=2).stderr
    assert (tmp_path / "campaign.yaml").read_text() == "draws: 3  # mine\n"


@pytest.mark.parametrize("damage", ["truncated", "emptied", "scrambled"])
def test_a_damaged_part_is_set_aside_and_recomputed(tmp_path, damage):
    local_run(tmp_path, draws=1000)
    (first,) = (tmp_path / "trials").iterdir()
    clean = local_run(tmp_path, draws=1500).trials
    data = first.read_bytes()
    first.write_bytes(
        {"truncated": data[:-100], "emptied": b"", "scrambled": data[:12000] + bytes(50) + data[12050:]}[damage]
    )
    assert f"{first} is damaged" in hjdist_command("verify", tmp_path, expect=1).stdout
    if damage == "scrambled":  # its footer is whole, so only reading all of it shows the damage
        hjdist_command("verify", tmp_path, "--repair", expect=1)
    mended, printed = swept(tmp_path, draws=1500)
    assert "1,000 trials to compute" in printed
    assert mended.trials.equals(clean)
    assert (tmp_path / "damaged" / first.name).exists()


@pytest.mark.slow
def test_solves_that_hang_crash_or_raise_are_recorded_and_can_be_retried(tmp_path, engine):
    (tmp_path / "trouble.py").write_text(TROUBLE.format(cured=str(tmp_path / "cured")))
    settings = {"schemes": ["optimal", f"{tmp_path}/trouble.py:trouble"], "draws": 8, "solve_timeout_s": 2}
    settings["engine"] = engine
    finished, _ = swept(tmp_path / "run", **settings)
    assert {row["draw"]: (row["status"], row["detail"]) for row in finished.failures.to_pylist()} == {
        1: ("timeout", "no answer within 2 s; solve_timeout_s sets the limit"),
        3: ("crashed", "the process died of SIGSEGV"),
        5: ("error", "ZeroDivisionError: draw five (trouble.py, line 15)"),
    }
    best = hjdist.solve(hjdist.draw(8)).rate
    curve = finished.curves.to_pylist()[-1]
    assert (curve["trials"], curve["failed"], curve["mean"]) == (8, 3, pytest.approx(best[[0, 2, 4, 6, 7]].mean()))
    assert "trouble.py:trouble     5       3     0" in hjdist_command("status", tmp_path / "run").stdout

    (tmp_path / "cured").touch()
    assert len(swept(tmp_path / "run", **settings)[0].failures) == 3
    retried, printed = swept(tmp_path / "run", retry_failed=True, **settings)
    assert "3 trials to compute" in printed and len(retried.failures) == 0
    np.testing.assert_allclose(retried.trials["rate"].to_numpy(), np.tile(best, 2), atol=1e-9)


def test_changing_a_schemes_code_recomputes_only_the_schemes_of_that_file(tmp_path):
    example = (ROOT / "examples/matched.py").read_text()
    softer = "from shares import SHARE\nfrom plain import matched\n\ndef softer(*given):\n    W, Q = matched(*given)\n"
    softer += "    return W, Q * SHARE * {}\n"
    for name, text in {"shares": "SHARE = 0.5", "plain": example, "mine": softer.format(1)}.items():
        (tmp_path / f"{name}.py").write_text(text)
    settings = {"schemes": ["optimal", f"{tmp_path}/plain.py:matched", f"{tmp_path}/mine.py:softer"], "draws": 20}
    first = swept(tmp_path / "run", **settings)[0].curves.to_pandas()

    (tmp_path / "plain.py").write_text(f"# a comment\n{example}")
    (tmp_path / "mine.py").write_text(softer.format(0.1))
    second, printed = swept(tmp_path / "run", **settings)
    assert "20 trials to compute" in printed and "mine.py:softer has changed" in printed
    assert set(first.scheme[first["mean"] != second.curves.to_pandas()["mean"]]) == {"mine.py:softer"}
    assert (len(second.trials), stored_trials(tmp_path / "run/superseded")) == (60, 20)

    (tmp_path / "shares.py").write_text("SHARE = 40\n")
    failures = swept(tmp_path / "run", **settings)[0].failures.to_pylist()
    assert {(row["scheme"], row["status"]) for row in failures} == {("mine.py:softer", "over-budget")}
    assert sum(row["count"] for row in failures) == 20


def test_workers_have_one_blas_thread_and_the_users_home(tmp_path, engine):
    (tmp_path / "probe.py").write_text(
        "import os, scipy.linalg, threadpoolctl\n"
        "def probe(channels, scenario):\n"
        "    threads = {pool['num_threads'] for pool in threadpoolctl.threadpool_info()}\n"
        "    raise RuntimeError(threads, os.environ.get('HOME'))\n"
    )
    run, _ = swept(tmp_path / "run", engine=engine, schemes=[f"{tmp_path}/probe.py:probe"], draws=1)
    (failure,) = run.failures.to_pylist()
    assert f"({{1}}, {os.environ.get('HOME')!r})" in failure["detail"]


@pytest.mark.workers
def test_drawing_to_a_target_interval_is_reproducible_and_capped(tmp_path):
    settings = {"draws": 50, "target_interval": 0.1}
    first, _ = swept(tmp_path / "a", 1, **settings)
    row = first.curves.to_pylist()[1]
    halved = local_run(tmp_path / "half", draws=row["trials"] // 2).curves.to_pylist()[1]
    assert row["high"] - row["low"] <= 0.1 < halved["high"] - halved["low"]
    local_run(tmp_path / "b", draws=9000)
    assert swept(tmp_path / "b", 2, **settings)[0].curves.equals(first.curves)
    capped, printed = swept(tmp_path / "c", max_draws=120, **settings)
    assert capped.settings["draws"] == 120 and "max_draws was reached" in printed


def test_a_target_interval_does_not_stop_on_rates_that_are_all_zero(tmp_path):
    settings = {"antennas": 1, "helpers": 0, "eve_distance_m": 1, "target_interval": 0.5, "draws": 4}
    finished, printed = swept(tmp_path, **settings)
    assert not finished.trials["rate"].to_numpy()[:4].any() and "some mean has no interval yet" in printed
    assert finished.settings["draws"] > 4 and all(row["supported"] for row in finished.curves.to_pylist())


@pytest.mark.usefixtures("ray")
def test_the_api_leaves_a_running_ray_alone(tmp_path):
    import ray

    kept = ray.put("still here")
    finished = hjdist.run({"name": "api", "draws": 5}, out=tmp_path, tracking_uri="none", quiet=True, pr_dbm="20 dBm")
    assert ray.get(kept) == "still here"
    np.testing.assert_array_equal(finished.trials["rate"].to_numpy(), hjdist.solve(hjdist.draw(5), pr_dbm=20).rate)


def test_the_pool_and_the_status_hear_of_the_slow_work_that_is_left_beside_quick_work(tmp_path, ray, monkeypatch):
    asked, noted = [], []

    def note(_, seconds):
        noted.append(seconds or 0)
        if noted[-1] > 100 or len(noted) > 30:
            (tmp_path / "hurry").touch()

    monkeypatch.setattr(RayExecutor, "expect", lambda _, seconds: asked.append(seconds))
    monkeypatch.setattr(progress, "note_pace", note)
    schemes = [paced_scheme(tmp_path), "optimal", "isotropic", "no-jamming"]
    swept(tmp_path / "run", schemes=schemes, draws=2500, sweep={"ps_dbm": [20, 30]})
    assert max(asked) > 100 and max(noted) > 100  # 5,000 draws sleep for 1,000 s


def test_parts_that_workers_encode_hold_the_same_trials_and_hide_no_failure(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(SOMETIMES)
    schemes = ["optimal", "structured", f"{tmp_path}/own.py:sometimes"]
    settings = {"schemes": schemes, "draws": 600, "sweep": {"ps_dbm": [20, 30]}}
    add_packed, packed = Parts.add_packed, []
    monkeypatch.setattr(driver, "_PACKED_TASK_ROWS", 1)
    monkeypatch.setattr(Parts, "add_packed", lambda parts, part: (packed.append(part), add_packed(parts, part)))
    run, printed = swept(tmp_path / "run", **settings)
    assert len(packed) > 4 and "3,600/3,600 trials, 600 failed" in printed and "failed on draw" in printed
    assert run.trials.equals(local_run(tmp_path / "here", **settings).trials)
    assert pq.read_table(run.folder / "trials")["spent"].null_count == 3000
    assert hjdist_command("verify", run.folder).stdout.startswith("ok: 3,600 trials complete")
