"""Paired differences, checked against SciPy's paired t interval on the stored trials."""

import csv

import numpy as np
import pytest
from hostile import HOSTILE_LABEL, flaky_scheme
from scipy import stats
from support import hjdist_command, local_run

from hjdist import compare
from hjdist._relay.files.channels import write_channels
from hjdist._relay.system.draws import draw_channels
from hjdist._relay.system.scenario import Scenario
from hjdist._util.errors import HjdistError

SCHEMES = ["isotropic", "optimal", "no-jamming"]


def per_draw(run, scheme, column="rate", **point):
    rows = [row for row in run.trials.to_pylist() if row["scheme"] == scheme and point.items() <= row.items()]
    return np.array([row[column] for row in rows], float).reshape(run.settings["draws"], -1)


def assert_paired_t(row, ours, theirs):
    """A marked tail lengthens the interval on its own side alone."""
    student, skew = stats.ttest_rel(ours, theirs).confidence_interval(), stats.skew(ours - theirs) / np.sqrt(len(ours))
    assert row["difference"] == pytest.approx(np.mean(ours - theirs))
    assert row["low"] < student.low if skew < -0.1 else row["low"] == pytest.approx(student.low)
    assert row["high"] > student.high if skew > 0.1 else row["high"] == pytest.approx(student.high)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return local_run(tmp_path_factory.mktemp("run"), schemes=SCHEMES, draws=30, sweep={"ps_dbm": [20, 30]})


def test_schemes_are_compared_with_optimal_at_each_point(run):
    rows = compare(run).to_pylist()
    assert [(row["ps_dbm"], row["scheme"], row["baseline"]) for row in rows] == [
        (power, scheme, "optimal") for power in (20, 30) for scheme in ("isotropic", "no-jamming")
    ]
    for row in rows:
        assert_paired_t(row, *(per_draw(run, row[side], ps_dbm=row["ps_dbm"])[:, 0] for side in ("scheme", "baseline")))


def test_naming_the_default_baseline_as_the_scheme_picks_another(run):
    assert set(compare(run, scheme="optimal")["baseline"].to_pylist()) == {"isotropic"}


def test_two_runs_meet_on_their_shared_points_schemes_and_draws(run, tmp_path):
    other = local_run(tmp_path, schemes=["optimal", "zero-forcing"], draws=12, ps_dbm=30, pr_dbm=20)
    (row,) = compare(run, other).to_pylist()
    assert (row["ps_dbm"], row["scheme"], row["trials"]) == (30, "optimal", 12)
    assert_paired_t(row, per_draw(run, "optimal", ps_dbm=30)[:12, 0], per_draw(other, "optimal")[:, 0])
    assert compare(other, run)["difference"].to_pylist() == [-row["difference"]]
    assert compare(run, other, baseline="zero-forcing")["scheme"].to_pylist() == SCHEMES


@pytest.mark.parametrize("protocol", ["fixed-actual", "fixed-estimate"])
def test_error_samples_of_one_draw_count_as_one_unit(tmp_path, protocol):
    run = local_run(tmp_path, schemes=["optimal", "non-robust"], draws=8, error_samples=5, error_protocol=protocol)
    (row,) = compare(run, quantity="achieved").to_pylist()
    assert (row["trials"], row["units"]) == (40, 8)
    assert_paired_t(row, per_draw(run, "non-robust", "achieved").mean(1), per_draw(run, "optimal", "achieved")[:, 0])


def test_failed_trials_are_counted_and_widen_the_interval(tmp_path):
    run = local_run(tmp_path / "run", schemes=["optimal", flaky_scheme(tmp_path)], draws=40)
    (row,) = compare(run).to_pylist()
    gaps = (per_draw(run, HOSTILE_LABEL) - per_draw(run, "optimal"))[:, 0]
    solved = gaps[~np.isnan(gaps)]
    assert 0 < row["failed"] == 40 - len(solved)
    assert row["difference"] == pytest.approx(solved.mean())
    plain = stats.ttest_1samp(solved, 0).confidence_interval()
    assert row["low"] < plain.low and plain.high < row["high"]
    with pytest.raises(HjdistError, match="has no bound"):
        compare(run, scheme=HOSTILE_LABEL, quantity="bound")

    result = hjdist_command("compare", run.folder, "--out", tmp_path / "gaps.csv")
    assert f"{row['failed']}/40" in result.stdout
    (written,) = csv.DictReader((tmp_path / "gaps.csv").read_text().splitlines())
    assert (written["scheme"], float(written["difference"])) == (f"'{HOSTILE_LABEL}", row["difference"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seed": 1}, "seeds are 0 and 1"),
        ({"channels": "channels.npz"}, "same file"),
        ({"ps_dbm": 5}, "share no value of 'ps_dbm'"),
        ({"schemes": ["zero-forcing"]}, "share no scheme"),
    ],
)
def test_runs_with_nothing_to_pair_are_refused(run, tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    write_channels(tmp_path / "channels.npz", draw_channels(Scenario(), 7, np.arange(4)))
    with pytest.raises(HjdistError, match=message):
        compare(run, local_run(tmp_path / "other", draws=4, **settings))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "optimla"}, "Did you mean 'optimal'"),
        ({"baseline": "optimal", "scheme": "optimal"}, "two different schemes"),
        ({"quantity": "speed"}, "no metric"),
    ],
)
def test_bad_options_are_named(run, options, message):
    with pytest.raises(HjdistError, match=message):
        compare(run, **options)


def test_the_command_says_how_two_runs_differ(run, tmp_path):
    other = local_run(tmp_path, draws=10, eta=0.9)
    assert "eta: 0.5 against 0.9" in hjdist_command("compare", run.folder, other.folder).stdout
    assert "name a second run" in hjdist_command("compare", other.folder, expect=2).stderr


def test_runs_on_a_channel_file_that_was_appended_to_are_paired(tmp_path):
    runs = []
    for draws, seed in ((6, 7), (9, 7), (9, 8)):
        write_channels(tmp_path / "channels.npz", draw_channels(Scenario(), seed, np.arange(draws)))
        runs.append(local_run(tmp_path / f"{draws}-{seed}", channels=tmp_path / "channels.npz", pr_dbm=draws))
    (row,) = compare(runs[1], runs[0]).to_pylist()
    assert (row["trials"], row["difference"]) == (
        6,
        pytest.approx(np.mean(per_draw(runs[1], "optimal")[:6] - per_draw(runs[0], "optimal"))),
    )
    with pytest.raises(HjdistError, match="same file"):
        compare(runs[2], runs[0])


def test_schemes_that_are_equal_get_no_interval_of_zero_width(tmp_path):
    (row,) = compare(local_run(tmp_path, schemes=["optimal", "structured"], draws=10)).to_pylist()
    assert (row["difference"], row["low"], row["high"], row["supported"]) == (0, None, None, False)
