"""A paper: several figures from one file, through its revisions."""

import json
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from support import ROOT, hjdist_command, local_run, rows_where, stored_trials

import hjdist
from hjdist._api.opening import load_paper
from hjdist._api.publishing import FullPublisher, Publisher
from hjdist._engine.ray import job_bundle
from hjdist._store.inputs import read_inputs

MODEL = """
import numpy as np
from pathlib import Path

def note(name):
    with open(Path(__file__).with_name("calls"), "a") as file:
        file.write(name + " ")

def draw(rng, *, size=4, power=1.0):
    return power * rng.exponential(size=size)

def proposed(gains, rng, *, penalty=0.1):
    note("proposed")
    return {"rate": gains.sum() - penalty, "design": {"w": 1j * gains}}

def first_only(gains, rng):
    note("first")
    return {"rate": gains[0]}

def mean_rate(size, power, penalty):
    return size * power - penalty
"""
NEW_SCHEME = """
def best(gains, rng):
    note("best")
    return {"rate": gains.max()}
"""
PAPER = """
model: m.py
schemes: [proposed, first-only]
draws: 10
figures:
  power: {sweep: {power: [1, 2, 3]}}
  size: {sweep: {size: [4, 8]}, formulas: {proposed: m.py:mean_rate}}
"""
FIGURES = {"power": {"power": [1, 2, 3]}, "size": {"size": [4, 8]}}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODEL)
    Path("paper.yaml").write_text(PAPER)
    if not request.node.get_closest_marker("slow"):  # drawing would take most of the time
        monkeypatch.setattr(FullPublisher, "publish", Publisher.publish)


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


def calls_of(*words):
    Path("calls").write_text("")
    hjdist_command(*words)
    return Counter(Path("calls").read_text().split())


def assert_as_separate_runs(folder="runs/paper"):
    for name, figure in hjdist.load(folder).figures.items():
        alone = local_run(f"alone-{name}", model="m.py", schemes="proposed,first-only", draws=10, sweep=FIGURES[name])
        assert figure.trials.equals(alone.trials) and figure.curves.equals(alone.curves)
        assert np.array_equal(figure.design("proposed", 9, **{name: FIGURES[name][name][0]})["w"], 1j * gains(9))


def gains(draw):
    return hjdist.generator(draw).exponential(size=4)


@pytest.mark.slow
def test_a_revision_computes_only_what_it_must():
    def assert_calls(checks, words=("run", "paper.yaml"), **needed):
        """Each spot check takes at most 3 trials of a scheme, 1 for each further figure, and 1 older one in each."""
        calls = calls_of(*words)
        for name in {*calls, *needed}:
            assert 0 <= calls[name] - needed.get(name, 0) <= checks * 8, (name, calls)

    assert_calls(1, proposed=40, first=40)  # the figures have one of their five points in common
    assert_as_separate_runs()
    edit("m.py", "gains[0]", "gains[1]")
    assert_calls(1, first=40)
    Path("m.py").write_text(Path("m.py").read_text() + NEW_SCHEME)
    edit("paper.yaml", "first-only]", "first-only, best]")
    assert_calls(1, best=40)
    edit("paper.yaml", "draws: 10", "draws: 20")
    assert_calls(2, proposed=40, first=40, best=40)
    Path("paper.yaml").write_text(Path("paper.yaml").read_text() + "  penalty: {sweep: {penalty: [0.1, 0.2, 0.3]}}\n")
    assert_calls(2, proposed=40)
    before = Path("runs/paper/figures/power.png").read_bytes()
    edit("paper.yaml", "figures:", "plot: {labels: {proposed: Ours}}\nfigures:")
    assert not calls_of("report", "paper.yaml")
    assert Path("runs/paper/figures/power.png").read_bytes() != before
    assert "to compute" not in hjdist_command("run", "paper.yaml").stdout
    assert all(Path(f"runs/paper/figures/{name}.pdf").is_file() for name in ("power", "size", "penalty"))
    level = rows_where(hjdist.load("runs/paper").figures["penalty"].curves, scheme="best")
    assert len(level) == 3 and len({row["mean"] for row in level}) == 1


def test_figures_share_their_trials_one_pool_and_one_progress_line():
    assert "paper: 80 trials to compute" in hjdist_command("run", "paper.yaml", "--dry-run").stdout
    said = hjdist_command("run", "paper.yaml").stdout
    assert said.count("trials to compute") == 1 and "paper: 80 trials to compute" in said
    assert_as_separate_runs()
    with pytest.raises(hjdist.HjdistError, match=r"is a paper.*run\.figures\['power'\]"):
        _ = hjdist.load("runs/paper").curves
    assert "name the folder of one of its figures" in hjdist_command("compare", "runs/paper", expect=2).stderr


def test_only_runs_some_figures_and_a_renamed_figure_costs_nothing():
    assert "paper: 40 trials to compute" in hjdist_command("run", "paper.yaml", "--only", "size").stdout
    assert list(hjdist.load("runs/paper").figures) == ["size"]
    hjdist.run("paper.yaml", only="power", quiet=True)
    assert_as_separate_runs()
    edit("paper.yaml", "  power:", "  fig2:")
    assert "to compute" not in hjdist_command("run", "paper.yaml").stdout
    assert list(hjdist.load("runs/paper").figures) == ["fig2", "size"]
    assert "Did you mean 'size'" in hjdist_command("run", "paper.yaml", "--only", "sizes", expect=2).stderr


def test_the_commands_that_look_after_a_run_take_a_paper():
    hjdist_command("run", "paper.yaml")
    edit("m.py", "gains[0]", "gains[1]")
    hjdist_command("run", "paper.yaml")
    assert hjdist_command("status", "runs/paper").stdout.count("Finished.") == 2
    assert "Deleted 50 superseded trials" in hjdist_command("clean", "runs/paper").stdout
    Path("runs/paper").rename("moved")
    Path("m.py").rename("gone.py")
    assert hjdist_command("verify", "moved").stdout.count(": ok:") == 2
    assert "80 trials to compute" in hjdist_command("run", "moved", "--set", "draws=20").stdout
    hjdist_command("export", "moved")
    hjdist_command("export", "moved", "--out", "all.mat")
    assert Path("moved/export/power/curves.csv").is_file() and Path("all-size.mat").is_file()


def test_shards_of_a_frozen_job_merge_into_the_paper():
    hjdist_command("slurm", "paper.yaml", "--array", 2)
    Path("m.py").write_text("raise SystemExit")
    for shard in ("0/2", "1/2"):
        said = hjdist_command("run", "runs/paper/job/campaign.yaml", "--out", "runs/paper", "--shard", shard).stdout
        assert "paper: 40 trials to compute" in said
    hjdist_command("merge", "runs/paper")
    Path("m.py").write_text(MODEL)
    assert_as_separate_runs()


def test_a_lost_paper_resumes_from_its_backup():
    hjdist_command("run", "paper.yaml", "--backup", "backup")
    assert "to compute" not in hjdist_command("run", "paper.yaml", "--backup", "backup", "--out", "again").stdout
    assert_as_separate_runs("again")


def test_a_paper_goes_to_a_clusters_head_and_its_trials_come_back():
    figures = {name: read_inputs(campaign) for name, campaign in load_paper("paper.yaml").figures.items()}
    submission = job_bundle.Submission("build", "head", None, None, retry_failed=False, keep=False, on_mismatch="stop")
    job_bundle.pack_paper("paper", figures, submission, Path("parcel").absolute())
    hjdist_command("run", "parcel/campaign.yaml", "--out", "head")
    reply = job_bundle.take_reply(job_bundle.reply_text(Path("head"), figures, ()), Path("runs/paper"), figures)
    assert reply.manifests.keys() == figures.keys()
    assert "to compute" not in hjdist_command("run", "paper.yaml").stdout
    assert_as_separate_runs()


def test_a_failed_spot_check_stops_every_figure_and_recompute_mends_them_all(monkeypatch):
    edit("m.py", "gains[0]", "gains[0] * float(__import__('os').environ['GAIN'])")
    monkeypatch.setenv("GAIN", "2")
    hjdist_command("run", "paper.yaml")
    monkeypatch.setenv("GAIN", "1")
    monkeypatch.setattr(FullPublisher, "withdraw", Publisher.withdraw)
    hjdist_command("run", "paper.yaml", expect=2)
    assert hjdist_command("status", "runs/paper").stdout.count("failed its spot check") == 2
    assert "paper: 40 trials to compute" in hjdist_command("run", "paper.yaml", "--recompute").stdout
    assert_as_separate_runs()


def test_a_figure_changes_the_settings_above_it_and_an_override_changes_all():
    Path("paper.yaml").write_text(
        "name: study\nmodel: m.py\nschemes: [proposed]\nsweep: {size: [2, 3]}\n"
        "plot: {labels: {proposed: A}, bands: false}\n"
        "figures:\n  plain:\n  own: {draws: 7, seed: 1, sweep: {power: [1, 2]}, plot: {labels: {size: B}}}\n"
    )
    paper = load_paper("paper.yaml", ["seed=5"])
    plain, own = paper.figures.values()
    assert (paper.name, plain.name, plain.draws, own.draws, plain.seed, own.seed) == ("study", "plain", 500, 7, 5, 5)
    assert list(plain.sweep) == ["size"] and list(own.sweep) == ["power", "size"]
    assert own.plot["labels"] == {"proposed": "A", "size": "B"} and own.plot["bands"] == plain.plot["bands"]


def test_a_setting_at_the_top_need_not_act_on_every_figure():
    paper = {"model": "m.py", "draws": 2, "penalty": 0.5}
    figures = {"a": {"schemes": "proposed"}, "b": {"schemes": "first-only"}}
    with warnings.catch_warnings(action="error", category=UserWarning):
        hjdist.run(paper | {"figures": figures}, quiet=True)
    with pytest.warns(UserWarning, match="'penalty' does nothing here"):
        hjdist.run(paper | {"figures": {"b": figures["b"]}}, quiet=True)


def test_built_in_figures_share_trials_but_not_across_settings():
    figures = {"a": {"ps_dbm": [20, 30]}, "b": {"pr_dbm": [10, 20]}, "c": {"ps_dbm": [20, 30], "antennas": 2}}
    Path("paper.yaml").write_text(json.dumps({"draws": 5, "ps_dbm": 30, "pr_dbm": 10, "figures": figures}))
    assert "25 trials to compute" in hjdist_command("run", "paper.yaml").stdout
    for name, figure in hjdist.load("runs/paper").figures.items():
        assert figure.trials.equals(local_run(name, **{"draws": 5, "ps_dbm": 30, "pr_dbm": 10} | figures[name]).trials)


def test_a_figure_with_a_target_gets_its_own_draws():
    edit("paper.yaml", "[4, 8]},", "[4, 8]}, target_interval: 2,")
    hjdist_command("run", "paper.yaml")
    figures = hjdist.load("runs/paper").figures
    assert figures["size"].settings["draws"] > figures["power"].settings["draws"] == 10


def test_a_formula_is_stored_on_a_fine_grid_for_every_curve():
    edit("paper.yaml", "[1, 2, 3]}}", "[1, 2, 3], size: [2, 4]}, formulas: {proposed: m.py:mean_rate}}")
    figures = hjdist.run("paper.yaml", penalty=0.5, quiet=True).figures
    Path("m.py").unlink()
    table = figures["power"].formulas.to_pandas()
    assert list(table) == ["power", "size", "scheme", "value"] and len(table) == 2 * 101
    assert {1, 2, 3} <= set(table.power) and np.allclose(table.value, table.power * table["size"] - 0.5)
    assert figures["size"].formulas["size"].to_pylist() == [4, 5, 6, 7, 8]


def test_editing_a_formula_computes_no_trial_and_removing_it_removes_its_table():
    hjdist_command("run", "paper.yaml")
    edit("m.py", "size * power - penalty", "7")
    assert "to compute" not in hjdist_command("run", "paper.yaml").stdout
    assert set(hjdist.load("runs/paper/size").formulas["value"].to_pylist()) == {7}
    hjdist_command("run", "paper.yaml", "--set", "formulas=")
    assert not len(hjdist.load("runs/paper/size").formulas) and not Path("runs/paper/size/formulas.parquet").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("m.py", "def draw", "def drew", "m.py has no function 'draw'"),
        ("paper.yaml", "first-only]", "first-one]", "m.py has no function 'first_one'. Did you mean 'first_only'?"),
        ("paper.yaml", "schemes: [proposed, first-only]\n", "", "'schemes: [proposed, first-only]'"),
        ("m.py", "first_only(gains, rng)", "first_only(gains)", "must take two arguments: system and rng"),
        ("m.py", "penalty=0.1", "penalty=0.1, size=5", "'size' has the default 4 in draw, but 5 in m.py:proposed"),
        ("paper.yaml", "  power:", "  ../up:", "line 6: the figure's name '../up' becomes a file's name"),
        ("paper.yaml", "  power:", "  'fig 1':", "becomes a file's name"),
        ("paper.yaml", "  power:", "  figures2:\n  CON:", "cannot be called 'CON'"),
        ("paper.yaml", "  power:", "  Size:", "'Size' and 'size' would share their files"),
        ("paper.yaml", "power: [1, 2, 3]", "powr: [1, 2, 3]", "line 6: unknown setting 'powr'. Did you mean 'power'?"),
        ("paper.yaml", "  power: {", "  power: {figures: {a: {}}, ", "cannot have 'figures' of its own"),
        ("paper.yaml", "  power: {sweep: {power: [1, 2, 3]}}", "  power: other.yaml", "no campaign file"),
        (
            "m.py",
            "size * power - penalty",
            "1 / (size - 6)",
            "m.py:mean_rate fails at size=6, power=1.0, penalty=0.1: Z",
        ),
        ("m.py", "size * power - penalty", "float('nan')", "must give one finite real number"),
        ("m.py", "mean_rate(size, power,", "mean_rate(size, powr,", "takes 'powr', which is no setting. Did you mean"),
        ("paper.yaml", "{proposed: m.py", "{propsed: m.py", "one for 'propsed', which is not among the schemes"),
        ("paper.yaml", "m.py:mean_rate", "mean_rate", "must name a function, as in model.py:exact"),
    ],
)
def test_bad_input_is_refused_before_anything_is_computed(file, old, new, message):
    edit(file, old, new)
    assert message in hjdist_command("run", "paper.yaml", expect=2).stderr
    assert not Path("calls").exists() and not Path("runs").exists()


def test_a_plain_run_and_a_paper_do_not_take_each_others_folders():
    local_run("plain", model="m.py", schemes="proposed", draws=10)
    assert "move it into the new folder" in hjdist_command("run", "paper.yaml", "--out", "plain", expect=2).stderr
    Path("both").mkdir()
    Path("plain").rename("both/plain")
    assert "70 trials to compute" in hjdist_command("run", "paper.yaml", "--out", "both").stdout
    assert "holds a paper" in hjdist_command("run", "quickstart", "--out", "both", expect=2).stderr
    assert stored_trials("both/plain") == 10


@pytest.mark.slow
def test_the_example_paper_has_its_figures_and_its_formulas_fit():
    run = hjdist.run(ROOT / "examples/paper/paper.yaml", only=["convergence", "outage"], draws=400, quiet=True)
    assert (run.folder / "figures/outage.pdf").is_file() and (run.folder / "figures/convergence.pdf").is_file()
    outage = run.figures["outage"]
    simulated = outage.curves.to_pandas().query("quantity == 'outage'").merge(outage.formulas.to_pandas())
    assert (
        len(simulated) == 20 and ((simulated.low <= simulated.value) & (simulated.value <= simulated.high)).sum() > 17
    )


@pytest.mark.slow
def test_a_label_for_a_figure_that_is_still_to_come_is_no_mistake():
    edit("paper.yaml", "figures:", "plot: {labels: {power: P, size: N}}\nfigures:")
    assert "warning" not in hjdist_command("run", "paper.yaml", "--only", "size").stderr


@pytest.mark.slow
def test_exports_follow_the_results_unless_the_user_has_edited_them():
    hjdist_command("run", "paper.yaml")
    for suffix in ("tex", "csv", "mat"):
        hjdist_command("export", "runs/paper", "--format", suffix)
    Path("runs/paper/export/power/table.tex").write_text("mine")
    before = Path("runs/paper/export/size/table.tex").read_text()
    edit("m.py", "gains[0]", "gains[1]")
    assert "runs/paper/export/power is out of date" in hjdist_command("run", "paper.yaml").stderr
    assert Path("runs/paper/export/power/table.tex").read_text() == "mine"
    for suffix in ("tex", "csv", "mat"):
        hjdist_command("export", "runs/paper", "--format", suffix, "--out", "fresh")
    kept, fresh = Path("runs/paper/export/size"), Path("fresh/size")
    assert before != (kept / "table.tex").read_text() == (fresh / "table.tex").read_text()
    assert (kept / "curves.csv").read_text() == (fresh / "curves.csv").read_text()
    np.testing.assert_array_equal(*(loadmat(each / "results.mat")["rate"] for each in (kept, fresh)))
