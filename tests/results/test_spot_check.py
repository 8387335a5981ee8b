"""What no fingerprint sees stops a run, and what is harmless does not."""

import os
import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import h5py
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import ROOT, hjdist_command, local_run, stored_trials

import hjdist
from hjdist._api.publishing import FullPublisher, Publisher
from hjdist._provenance import libraries

HEAD = """
import functools, os, random, sqlite3, subprocess, time
from pathlib import Path
import numpy as np
import hjdist
HERE = Path(__file__).parent
"""
FAILED = "failed its spot check"


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GAIN", "1")
    Path("c.yaml").write_text("model: m.py:trial\ndraws: 10\n")
    if "report" not in request.node.name:  # drawing would take most of the time
        monkeypatch.setattr(FullPublisher, "publish", Publisher.publish)
        monkeypatch.setattr(FullPublisher, "withdraw", Publisher.withdraw)


def model(body, top="", arguments="rng, *, a=1.0"):
    Path("m.py").write_text(f"{HEAD}{top}\ndef trial(scheme, {arguments}):\n    {body}\n")


def with_gain(gain, top=""):
    model(f"return dict(x=float({gain}) + 0.001 * rng.random())", top)


def run(*words, expect=0):
    done = hjdist_command("run", "c.yaml", *words, expect=expect)
    return done.stdout + done.stderr


def gains():
    return sorted({round(value) for value in hjdist.load("runs/c").trials["x"].to_pylist()})


def write_h5(value):
    with h5py.File("g.h5", "w") as file:
        file["g"] = value


def write_database(value):
    with closing(sqlite3.connect("g.db")) as database:
        database.execute(f"PRAGMA user_version = {value}")


def write_files(count):
    Path("data").mkdir(exist_ok=True)
    for index in range(count):
        Path("data", str(index)).touch()


# How the model gets its gain, and how that is changed.
UNSEEN = {
    "variable": ("os.environ['GAIN']", lambda value: os.environ.update(GAIN=str(value))),
    "Arrow": (
        "__import__('pyarrow.parquet').parquet.read_table(HERE / 'g.parquet')['g'][0].as_py()",
        lambda value: pq.write_table(pa.table({"g": [value]}), "g.parquet"),
    ),
    "HDF5": ("__import__('h5py').File(HERE / 'g.h5')['g'][()]", write_h5),
    "SQLite": ("sqlite3.connect('g.db').execute('PRAGMA user_version').fetchone()[0]", write_database),
    "program": (
        "subprocess.check_output(['sh', HERE / 'g.sh'])",
        lambda value: Path("g.sh").write_text(f"echo {value}"),
    ),
    "listing": ("len(os.listdir(HERE / 'data'))", write_files),
    "existence": ("1 + (HERE / 'data/1').exists()", write_files),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", UNSEEN)
def test_an_unseen_change_stops_the_run_and_recompute_mends_it(way):
    gain, change = UNSEEN[way]
    with_gain(gain)
    change(1)
    run()
    change(2)
    for words in ((), ("--set", "draws=20")):
        said = run(*words, expect=2)
        assert "default, draw 0 had 1.000" in said and "for x, and now has 2.000" in said and "--recompute" in said
    assert stored_trials("runs/c") == 10
    run("--recompute", "--set", "draws=20")
    assert gains() == [2] and stored_trials("runs/c/superseded") == 10
    assert "to compute" not in run("--set", "draws=20") and hjdist_command("verify", "runs/c")


@pytest.mark.parametrize("gain", ["getattr(Holder, 'ga' + 'in')()", "__import__('pandas').eval('GAIN + 0')"])
def test_a_name_that_is_reached_by_a_text_gives_a_fresh_result_or_stops(gain):
    for value in (1, 2):
        with_gain(gain, f"GAIN = {value}\nclass Holder:\n    gain = staticmethod(lambda: {value})")
        try:
            hjdist.run("c.yaml", quiet=True)
        except hjdist.HjdistError as error:
            assert value == 2 and FAILED in str(error)
        else:
            assert gains() == [value]


def test_a_table_that_the_model_made_and_the_user_edited_stops_the_run():
    top = "def table():\n    if not os.path.exists('t'): np.savetxt('t', [1])\n    return np.loadtxt('t')"
    with_gain("table()", top)
    run()
    Path("t").write_text("2")
    assert FAILED in run(expect=2)


@pytest.mark.slow
@pytest.mark.workers
def test_a_package_that_was_installed_again_stops_the_run(tmp_path, monkeypatch):
    Path("site-packages").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    assert libraries.is_library(str(tmp_path / "site-packages/labtools.py"))
    with_gain("__import__('labtools').GAIN")
    Path("site-packages/labtools.py").write_text("GAIN = 1")
    run()
    Path("site-packages/labtools.py").write_text("GAIN = 2.0")
    assert "an installed package" in run(expect=2)


@pytest.mark.slow
def test_status_the_report_and_verify_say_that_it_failed_until_the_cause_is_gone(monkeypatch):
    with_gain("os.environ['GAIN']")
    run()
    monkeypatch.setenv("GAIN", "2")
    run(expect=2)
    assert (
        FAILED in Path("runs/c/report.html").read_text()
        and "for x, and now has" in Path("runs/c/report.html").read_text()
    )
    assert FAILED in hjdist_command("report", "runs/c").stdout and FAILED in hjdist_command("status", "runs/c").stdout
    assert FAILED in hjdist_command("verify", "runs/c", expect=1).stdout
    with pytest.warns(UserWarning, match=FAILED):
        assert hjdist.load("runs/c").partial
    monkeypatch.setenv("GAIN", "1")
    assert "to compute" not in run()
    assert FAILED not in Path("runs/c/report.html").read_text() + hjdist_command("status", "runs/c").stdout


def test_trust_goes_on_is_remembered_and_does_not_cover_a_further_change(monkeypatch):
    with_gain("os.environ['GAIN']")
    run()
    monkeypatch.setenv("GAIN", "2")
    with pytest.raises(hjdist.HjdistError, match="only one of the two"):
        hjdist.run("c.yaml", trust=True, recompute=True)
    hjdist.run("c.yaml", trust=True, quiet=True)
    assert "to compute" not in run()
    monkeypatch.setenv("GAIN", "3")
    assert FAILED in run(expect=2)
    monkeypatch.setenv("GAIN", "2")
    run("--set", "draws=20")
    assert gains() == [1, 2] and FAILED not in hjdist_command("status", "runs/c").stdout
    hjdist.run("c.yaml", recompute=True, draws=20, quiet=True)
    assert gains() == [1, 2]


def test_only_the_schemes_that_differ_are_set_aside_and_a_copy_does_not_bring_them_back(monkeypatch):
    with_gain("os.environ['GAIN'] if scheme == 'b' else 1")
    run("--set", "schemes=a,b")
    shutil.copytree("runs/c/trials", "copy")
    monkeypatch.setenv("GAIN", "2")
    assert "10 trials to compute" in run("--set", "schemes=a,b", "--recompute")
    shutil.copytree("copy", "runs/c/trials", dirs_exist_ok=True)
    run("--set", "schemes=a,b")
    assert hjdist.load("runs/c").trials.to_pandas().groupby("scheme").x.min().round().to_dict() == {"a": 1, "b": 2}


def test_a_change_during_the_sweep_is_found_when_it_ends():
    model("os.environ['GAIN'] = '2' if a > 1 else os.environ['GAIN']\n    return dict(x=int(os.environ['GAIN']))")
    assert FAILED in run("--set", "a=1,2", expect=2)


def test_the_merge_finds_the_one_shard_that_differs(monkeypatch):
    with_gain("os.environ['GAIN']")
    for shard in range(8):
        monkeypatch.setenv("GAIN", "2" if shard == 2 else "1")
        run("--shard", f"{shard}/8", "--set", "draws=16")
    assert "had 2.000" in hjdist_command("merge", "runs/c", expect=2).stderr
    assert "16 trials to compute" in run("--set", "draws=16", "--recompute") and gains() == [1]


def test_a_batch_job_is_settled_before_it_is_written(monkeypatch):
    with_gain("os.environ['GAIN']")
    run()
    monkeypatch.setenv("GAIN", "2")
    hjdist_command("slurm", "c.yaml", "--recompute")
    assert stored_trials("runs/c/superseded") == 10
    hjdist_command("slurm", "c.yaml", "--trust")
    assert "--trust" in Path("runs/c/job/sweep.sbatch").read_text()


CAUSES = {
    "a geometry without a seed": (
        "PLACE = np.random.default_rng().random()",
        "PLACE",
        "without a seed as it is imported",
    ),
    "a cached array": (
        "steering = functools.cache(lambda: np.ones(2))",
        "steering().__imul__(1.01).sum()",
        "leave something behind",
    ),
    "a cache that ignores a setting": ("FIRST = {}", "FIRST.setdefault('a', a)", "leave something behind|has changed"),
}


@pytest.mark.parametrize(
    "engine_mark", [pytest.param("here"), pytest.param("processes", marks=[pytest.mark.slow, pytest.mark.workers])]
)
@pytest.mark.parametrize("cause", CAUSES)
def test_a_second_look_names_the_cause(cause, engine_mark):
    top, gain, message = CAUSES[cause]
    with_gain(gain, top)
    with pytest.raises(hjdist.HjdistError, match=message):
        hjdist.run("c.yaml", a=[1, 2, 3], workers=1, quiet=True)


@pytest.mark.slow
def test_a_batch_that_leaks_at_one_point_only_is_found():
    body = "h = np.array([rng.random() for rng in rngs])\n    return dict(x=h / h.sum() if a == LEAKY else h)"
    for leaky in (1, 2, 6, 7):
        model(body, f"LEAKY = {leaky}", "rngs, *, a=1.0")
        said = run("--set", "a=1:7", "--set", "draws=40", expect=2)
        assert f"a={leaky}.0" in said and "depends on its batch" in said


def test_a_scheme_whose_draws_leak_into_each_other_is_found():
    leak = "\ndef mine(h, scenario):\n    return *matched(h, scenario), dict(x=[len(h)] * len(h))"
    Path("m.py").write_text((ROOT / "examples/matched.py").read_text() + leak)
    with pytest.raises(hjdist.HjdistError, match="depends on its batch"):
        local_run("run", schemes="m.py:mine", draws=200)


def test_a_grid_does_not_keep_cells_of_channels_that_have_changed(monkeypatch):
    fading = "def fading(scenario, rngs):\n    channels = hjdist.draw(rngs, scenario=scenario)\n"
    fading += "    channels.relay_bob[:] *= float(os.environ['GAIN'])\n    return channels\n"
    Path("m.py").write_text(HEAD + fading)
    settings = {"channels": "m.py:fading", "search": "grid", "draws": 2}
    local_run("run", **settings)
    monkeypatch.setenv("GAIN", "3")
    again = hjdist.run(settings, out="run", recompute=True, quiet=True)
    assert again.trials.equals(local_run("new", **settings).trials)


@pytest.mark.slow
@pytest.mark.parametrize("unsteady", ["time.perf_counter_ns() % 10**6", "np.random.default_rng().random()"])
def test_a_metric_that_never_repeats_stops_nothing_and_hides_nothing(unsteady, monkeypatch):
    body = f"return dict(x=float(os.environ['GAIN']) + rng.random(), t={unsteady})"
    model(body)
    assert "no check covers t," in run() and "no check covers" not in run("--set", "draws=12")
    assert "no check covers t," in hjdist_command("verify", "runs/c").stdout
    model(f"unused = 1\n    {body}")
    assert "12 trials can stay" in run("--keep", "--set", "draws=12")
    monkeypatch.setenv("GAIN", "2")
    assert "for x" in run(expect=2)


def test_it_costs_a_few_trials_for_each_scheme():
    model("open(HERE / 'calls', 'a').write('.')\n    return dict(x=rng.random())")
    words = "--set", "schemes=a,b", "--set", "a=1:20"
    for calls in (400 + 6, 400 + 12):
        run(*words)
        assert len(Path("calls").read_text()) == calls


def test_a_rate_that_is_mostly_zero_is_sampled_where_it_is_not(monkeypatch):
    model("return dict(x=float(os.environ['GAIN']) * max(rng.random() - 0.9, 0))")
    run("--set", "draws=100")
    monkeypatch.setenv("GAIN", "1.01")
    assert FAILED in run("--set", "draws=100", expect=2)


SELF_SEEDED = {
    "global": "np.random.seed(0); h = np.random.rand()",
    "generator": "h = np.random.default_rng(0).random()",
    "in place of ours": "rng = np.random.default_rng(seed=1); h = rng.random()",
    "legacy": "h = np.random.RandomState(0).rand()",
    "python": "random.seed(0); h = random.random()",
    "in a helper": "h = helper()",
    "under another name": "again(0); h = np.random.rand()",
    "scipy": "h = __import__('scipy.stats').stats.norm.rvs(random_state=0)",
    "our channels": "h = abs(hjdist.draw(1).relay_bob[0, 0])",
    "from a setting": "h = np.random.default_rng(int(a)).random()",
}
DRAWS_NOTHING_WRONG = {
    "a formula": "h = a",
    "a rare event": "h = np.random.default_rng(rng.integers(9)).random() + 1 > 5",
    "a fixed geometry": "h = np.random.default_rng(0).random() + rng.random()",
    "a fixed geometry, with a rare event": "h = np.random.default_rng(0).random() + np.random.rand() > 5",
    "a cached geometry": "h = cached()",
}
TOP = "again = np.random.seed\nhelper = lambda: random.Random(3).random()\ncached = functools.cache(helper)"


@pytest.mark.parametrize("way", SELF_SEEDED)
def test_a_trial_that_seeds_itself_is_stopped(way):
    model(f"{SELF_SEEDED[way]}\n    return dict(outage=h < 0.5, h=h, t=time.perf_counter())", TOP)
    assert "the same result in every draw, since it seeds a generator itself" in run("--set", "a=1,2", expect=2)


def test_a_slow_trial_that_seeds_itself_is_stopped_though_each_part_holds_one_draw():
    model("return dict(h=np.random.default_rng(0).random())")
    run("--set", "draws=1")
    assert "in m.py, line 9" in run("--set", "draws=2", expect=2)


@pytest.mark.parametrize("way", DRAWS_NOTHING_WRONG)
def test_a_model_may_be_constant_or_have_a_fixed_part(way):
    model(f"{DRAWS_NOTHING_WRONG[way]}\n    return dict(h=h)", TOP)
    assert FAILED not in run()


def test_a_scheme_may_have_a_seed_of_its_own_since_its_channels_are_drawn_for_it():
    silent = "\ndef mine(h, scenario):\n    W, Q = matched(h, scenario)\n"
    silent += "    return 0 * np.random.default_rng(0).random() * W, Q"
    Path("m.py").write_text((ROOT / "examples/matched.py").read_text() + silent)
    assert set(local_run("run", schemes="m.py:mine", draws=5).trials["rate"].to_pylist()) == {0}


def test_channels_that_are_the_same_in_every_draw_are_refused():
    Path("m.py").write_text(f"{HEAD}def fading(scenario, rngs): return hjdist.draw(1)[np.zeros(len(rngs), int)]")
    with pytest.raises(hjdist.HjdistError, match="the same result in every draw"):
        local_run("run", channels="m.py:fading", draws=5)


def test_compare_runs_no_code_for_channel_files_of_different_lengths():
    scheme = "\nopen(__import__('os').environ['MARK'], 'a').close()\ndef mine(channels, scenario, *, share=1.0):\n"
    Path("m.py").write_text(
        (ROOT / "examples/matched.py").read_text() + scheme + "    return matched(channels, scenario)"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MARK", "mark")  # without it the file cannot be imported
        for draws in (4, 6):
            hjdist_command("channels", "quickstart", "--set", f"draws={draws}", "--out", f"{draws}.npz")
            local_run(f"run{draws}", channels=f"{draws}.npz", schemes="m.py:mine", share=[0.5, 1])
    shutil.copytree("run4", "moved")
    Path("m.py").unlink()
    assert hjdist.compare("moved", "run6")["difference"].to_pylist() == [0, 0]


def test_replay_runs_the_current_code_and_says_whether_the_stored_trial_agrees():
    def replay(*words):
        return hjdist_command("replay", "runs/c", "--scheme", "default", "--draw", 1, *words).stdout

    Path("helper.py").write_text("GAIN = 1")
    model("return dict(x=helper.GAIN + 0 * rng.random())", "import helper")
    run()
    assert (
        "x = 1.0\nThe stored trial agrees." in replay() and "Changed" not in hjdist_command("status", "runs/c").stdout
    )
    Path("helper.py").write_text("GAIN = 2")
    assert "x = 2.0\nThe stored trial differs: it has x = 1.0." in replay()
    assert "x = 1.0\nThe stored trial agrees." in replay("--stored")
    for command in ("status", "run"):
        assert (
            f"Changed since this run made its copy: {Path.cwd() / 'helper.py'}"
            in hjdist_command(command, "runs/c").stdout
        )
    Path("m.py").unlink()
    assert "so the run's copy is used.\nx = 1.0" in replay()


def test_a_breakpoint_in_a_replayed_trial_stops_in_the_users_file(monkeypatch):
    model("return dict(x=rng.random())")
    run()
    model("breakpoint()\n    return dict(x=rng.random())")
    stops = []
    monkeypatch.setattr("sys.breakpointhook", lambda: stops.append(os.sys._getframe(1).f_code.co_filename))
    hjdist_command("replay", "runs/c", "--scheme", "default", "--draw", 1)
    assert stops == [str(Path.cwd() / "m.py")]


EDITED = """
import helper
def table():
    if not os.path.exists("made.txt"):
        np.savetxt("made.txt", [0])
    return np.loadtxt("made.txt")

def trial(scheme, rng, *, a=1.0, b={default}):
    seen = {code} + 2 * helper.VALUE + 4 * np.loadtxt(HERE / "seen.txt") + 8 * b
    unseen = int(os.environ["GAIN"]) + 2 * os.path.getsize(HERE / "unseen.txt") + 4 * table()
    return dict(x=a * rng.random(), seen=seen, unseen=unseen * (scheme != "plain"))
"""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_after_any_edits_a_run_stops_or_equals_a_fresh_one(seed, monkeypatch):
    generator = random.Random(seed)
    state = dict.fromkeys(("code", "default", "helper", "seen", "unseen", "made", "variable"), 0)
    endings = set()
    for step in range(14):
        for name in generator.sample(sorted(state), generator.randrange(3)):
            state[name] ^= 1
        Path("m.py").write_text(HEAD + EDITED.format(**state))
        Path("helper.py").write_text(f"VALUE = {state['helper']}")
        Path("seen.txt").write_text(str(state["seen"]))
        Path("unseen.txt").write_text("." * state["unseen"])
        if step:
            Path("made.txt").write_text(str(state["made"]))
        monkeypatch.setenv("GAIN", str(state["variable"]))
        settings = {
            "model": "m.py:trial",
            "schemes": generator.sample(["plain", "x", "y"], 2),
            "draws": generator.randint(2, 6),
            "seed": int(generator.random() < 0.2),
            "a": generator.choice([1, [1, 2], [2, 3]]),
        }
        recompute = generator.random() < 0.4
        try:
            hjdist.run(settings, out="run", recompute=recompute, keep=generator.random() < 0.2, quiet=True)
        except hjdist.HjdistError as error:
            assert (FAILED in str(error) and not recompute) or "cannot be kept" in str(error)
            endings.add("stopped")
        else:
            assert hjdist.load("run").trials.equals(local_run(f"fresh{step}", **settings).trials)
            endings.add("equal")
    assert "equal" in endings
