"""A user's own system model, through the same sweep as harvest-and-jam."""

import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import linalg, stats
from scipy.io import loadmat
from support import ROOT, local_run, opened, stored_trials, swept

import hjdist
from hjdist._api.campaigns import plain_console, run_shard
from hjdist._api.opening import load_campaign, load_paper
from hjdist._cli.main import main
from hjdist._engine.resources import Resources
from hjdist._mlflow.contents import logged_runs, main_metric
from hjdist._report.view import View
from hjdist._usercode.parameters import draw_generator

WIRETAP = f"{ROOT}/examples/wiretap.py:trial"
SHIFTED = """
def trial(scheme, rng, *, shift=-3.0, count=2, law="normal", flipped=False, scale=None, taps=(1.0, 1.0)):
    noise = getattr(rng, law)(size=count).sum() * (scale or 1) * sum(taps) / 2
    numbers = {"level": shift + (-noise if flipped else noise) + len(scheme), "outage": noise < 0}
    return numbers | ({"tiny_w": 1e-12 * noise} if scheme == "bb" else {})
"""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")


def model(text=SHIFTED):
    Path("mine.py").write_text(text)
    return "mine.py:trial"


def command(capsys, line, expect=0):
    capsys.readouterr()
    code = main(shlex.split(line))
    printed = "".join(capsys.readouterr())
    assert code == expect, printed
    return printed


def noise(draws, seed=0):
    return np.array([draw_generator(seed, 0, draw).normal(size=2).sum() for draw in range(draws)])


def test_the_wiretap_sdp_reaches_the_known_capacity():
    run = local_run("run", model=WIRETAP, schemes="sdp,zero-forcing,matched", draws=6, antennas=[2, 4], snr_db=[-5, 20])
    fading, trials = runpy.run_path(WIRETAP.rpartition(":")[0])["fading"], run.trials.to_pylist()
    assert len(trials) == 72 and min(row["secrecy_rate"] for row in trials) < 0
    for row in trials:
        links = fading(draw_generator(0, 0, row["draw"]), row["antennas"])
        pencil = [np.eye(row["antennas"]) + 10 ** (row["snr_db"] / 10) * np.outer(v, v.conj()) for v in links]
        gap = np.log2(linalg.eigh(*pencil, eigvals_only=True)[-1]) - row["secrecy_rate"]
        assert abs(gap) < 1e-5 if row["scheme"] == "sdp" else gap > 0


@pytest.mark.slow
@pytest.mark.workers
def test_the_wiretap_trials_are_the_same_with_one_worker_and_two():
    settings = {"model": WIRETAP, "schemes": "sdp,matched", "draws": 12, "snr_db": [0, 10]}
    one, two = (swept(Path(str(workers)), workers, **settings)[0] for workers in (1, 2))
    assert one.trials.equals(two.trials) and one.curves.equals(two.curves) and len(one.failures) == 0


def test_every_scheme_and_point_shares_its_draws_and_no_interval_assumes_a_rate():
    run = local_run("run", model=model(), schemes="a,bb", draws=30, seed=5, shift=[-30, 0], outage_rates=[-29])
    trials = run.trials.to_pandas()
    for (shift, scheme), rows in trials.groupby(["shift", "scheme"]):
        np.testing.assert_allclose(rows.level, shift + len(scheme) + noise(30, seed=5))
    row = run.curves.to_pylist()[0]
    interval = stats.ttest_1samp(noise(30, seed=5) - 29, 0).confidence_interval()
    assert (row["quantity"], row["low"], row["high"]) == ("level", *map(pytest.approx, interval))
    assert run.outage_probability["probability"][0].as_py() == (noise(30, seed=5) <= 0).mean()
    assert hjdist.compare(run)["difference"].to_pylist() == pytest.approx([1, 1])
    curves = run.curves.to_pandas()
    assert set(curves[curves.quantity == "tiny_w"].scheme) == {"bb"} and not curves.failed.any()


def test_each_kind_of_setting_is_read_swept_and_passed():
    Path("c.yaml").write_text(f"model: {model()}\ndraws = 3\nSHIFT = 0;\ntaps: [2, 2]\nsweep:\n  flipped: [no, yes]\n")
    campaign = load_campaign("c.yaml", ["law=normal,random", "scale=0.5", "count=2"])
    assert campaign.sweep == {"flipped": (False, True), "law": ("normal", "random")}
    run = local_run("run", **campaign.settings(), sweep=campaign.sweep)
    levels = run.trials.to_pandas().query("law == 'normal'").level.to_numpy() - len("default")
    np.testing.assert_allclose(levels, np.r_[noise(3), -noise(3)])
    assert main(["report", "run", "--set", "figure=mean"]) == main(["verify", "run"]) == main(["export", "run"]) == 0


def test_a_run_is_extended_and_every_part_has_every_column():
    swept(Path("run"), model=model(), schemes="a", draws=5, shift=[0])
    large = {"model": model(), "schemes": "a,bb", "draws": 9, "shift": [0, 1]}
    grown, printed = swept(Path("run"), **large)
    assert "31 trials to compute" in printed and grown.trials.equals(local_run("whole", **large).trials)
    assert all("tiny_w" in pq.read_schema(file).names for file in Path("run/trials").iterdir())
    assert stored_trials("run") == 36

    edited, printed = swept(Path("run"), **large | {"model": model(SHIFTED.replace("+ len", "- len"))})
    assert "36 trials to compute" in printed and stored_trials("run/superseded") == 36
    assert hjdist.compare(edited)["difference"].to_pylist() == pytest.approx([-1, -1])


@pytest.mark.slow
def test_the_commands_work_on_shards_and_on_a_folder_that_has_moved(capsys):
    Path("c.yaml").write_text(f"model: {model()}\nschemes: [a, bb]\ndraws: 8\nshift: [-2.5, 0, 5]\n")
    assert "48 calls" in command(capsys, "run c.yaml --dry-run")
    for shard in (0, 1):
        run_shard(load_paper("c.yaml"), Path("first"), (shard, 2), Resources(), plain_console())
        assert "24 trials to compute" in capsys.readouterr().out
    assert "mean level, from 8 draws" in command(capsys, "merge first")
    assert "Wrote" in command(capsys, "slurm c.yaml --out queued --array 2")
    Path("mine.py").unlink()
    assert load_campaign("queued/job").sweep == load_campaign("first").sweep
    shutil.move("first", "run")

    assert "Finished." in command(capsys, "status run")
    assert command(capsys, "verify run").startswith("ok: 48 trials complete; 48 recomputed, within 0.")
    assert f"level = {float(5 + noise(8)[7] + 2)!r}" in command(
        capsys, "replay run --scheme bb --draw 7 --set shift=5 --out t.npz"
    )
    assert np.load("t.npz")["tiny_w"] == 1e-12 * noise(8)[7]
    assert "Mean outage, each scheme minus a" in command(capsys, "compare run --quantity outage")
    command(capsys, "export run --format mat")
    mat = loadmat("run/export/results.mat", squeeze_me=True)
    assert mat["level"][2, 1] == pytest.approx(7 + noise(8).mean()) and mat["m_outage"][0, 0] == (noise(8) < 0).mean()
    assert mat["outage"].tolist() == [0.03, 0.05, 0.2, 0.3]

    page = Path("run/report.html").read_text()
    assert f"{1e-12 * noise(8).mean():.2e}" in page and "bit/s/Hz" not in page and "Solvers" not in page
    assert {file.stem for file in Path("run/figures").iterdir()} == {"main", "mean-outage", "mean-tiny_w"}
    view = View(opened(hjdist.load("run")))
    assert main_metric(view) == "level_vs_shift_x10"
    assert [step for key, _, step in logged_runs(view)[1].metrics if key == main_metric(view)] == [-25, 0, 50]


def test_a_stored_run_opens_without_running_its_code():
    run = local_run("run", model=model(), draws=3)
    (copy,) = Path("run/inputs").rglob("mine.py")
    copy.write_text("import a_package_that_this_machine_lacks\n")
    assert hjdist.load("run").trials.equals(run.trials) and main(["report", "run"]) == 0


@pytest.mark.slow
@pytest.mark.workers
def test_a_trial_that_hangs_crashes_or_raises_is_counted():
    text = f"""
import os, time
DRAWS = {noise(6).tolist()}

def trial(scheme, rng):
    draw = DRAWS.index(rng.normal(size=2).sum())
    if draw == 1:
        time.sleep(600)
    if draw == 2:
        os._exit(3)
    return {{"inverse": 1 / (draw - 3), "nan": 0 if draw != 4 else float("nan")}}
"""
    run, _ = swept(Path("run"), model=model(text), draws=6, solve_timeout_s=1.5)
    assert run.trials["status"].to_pylist() == ["ok", "timeout", "crashed", "error", "ok", "ok"]
    row = run.curves.to_pylist()[0]
    assert (row["trials"], row["failed"], row["mean"]) == (6, 3, pytest.approx((1 / 2 - 1 / 3 + 1) / 3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shfit": 1}, "unknown setting 'shfit'. Did you mean 'shift'"),
        ({"ps_dbm": 1}, "belongs to the built-in system.*takes shift, count"),
        ({"error_samples": 5}, "belongs to the built-in system"),
        ({"count": 2.5}, "whole number.*decimal point"),
        ({"flipped": "perhaps"}, "true or false"),
        ({"shift": [0, "inf"]}, "infinite value"),
        ({"model": "mine.py"}, "mine.py:trial"),
        ({"model": "mine.py:tiral"}, "Did you mean 'trial'"),
        ({"model": "gone.py:trial"}, "does not exist"),
        ({"model": "wiretap"}, "must name one file or function"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(hjdist.HjdistError, match=message):
        load_campaign({"model": model()} | settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def trial(rng): ...", "two arguments: scheme and rng"),
        ("def trial(scheme, rng, *, snr_db): ...", "'snr_db' of mine.py:trial needs a default"),
        (
            "def trial(scheme, rng, *, seed=1): ...",
            "'seed' of mine.py:trial clashes with the setting 'seed'. Rename it",
        ),
        ("def trial(scheme, rng): return 1.5", "a dict of numbers.*not float"),
        ("def trial(scheme, rng): return {}", "an empty dict"),
        (
            "def trial(scheme, rng): return {'rate': '1.5'}",
            "'rate' must be a number or a flat list of numbers, not str",
        ),
        ("def trial(scheme, rng): return {'rate': None}", "invalid: the metric 'rate' is None"),
        ("def trial(scheme, rng): return {'rate': rng.normal(size=(3, 2))}", r"an array of shape \(3, 2\)"),
        ("def trial(scheme, rng): return {'rate': [[1], [2, 3]]}", "a flat list of numbers, not this list"),
        ("def trial(scheme, rng): return {'feasible': [True, True]}", "True or False, not a list"),
        ("def trial(scheme, rngs): return {'rate': 1.0}", "'rate' has the wrong length"),
        ("def trial(scheme, rng): return {'rate': 1j}", "is complex"),
        ("def trial(scheme, rng): return {'a/b': 1}", "must begin with a letter"),
        ("def trial(scheme, rng): return {'draw': 1}", "name of a column"),
    ],
)
def test_a_bad_function_is_named(text, message):
    with pytest.raises(hjdist.HjdistError, match=message):
        local_run("run", model=model(text), draws=2)


def test_a_setting_with_the_name_of_a_column_cannot_be_swept():
    entry = model("def trial(scheme, rng, *, rate=1.0): return {'out': rng.random() < rate}")
    assert local_run("run", model=entry, draws=2, rate=2).curves["mean"].to_pylist() == [1]
    with pytest.raises(hjdist.HjdistError, match="'rate' names a column"):
        load_campaign({"model": entry, "rate": [1, 2]})
