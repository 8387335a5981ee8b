"""What users' functions may return: `feasible`, values that fail, yes/no answers and lists."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import stats
from support import local_run, model_run, opened, rows_where

import hjdist
from hjdist._cli.main import main
from hjdist._engine.costs import CostModel
from hjdist._usercode.parameters import draw_generator

LEAST_POWER = """
def trial(scheme, rng, *, limit=0.8):
    u = rng.random()
    need = u if scheme == "a" else 1.2 - u
    if need > limit:
        return {"feasible": False} if scheme == "a" else {"feasible": False, "power_w": np.inf, "steps": 99}
    return {"power_w": need, "feasible": True, "steps": 3 + u}
"""
OWN_SCHEME = """
import numpy as np
import hjdist

def mine(channels, scenario):
    best = hjdist.solve(channels, scenario=scenario)
    feasible = best.rate > 1.5
    W = np.where(feasible[:, None, None], best.W, np.nan)
    lucky = np.where(best.rate > 2.2, np.nan, best.rate)
    history = [[0, rate] if rate < 2 else [0, 1, rate] for rate in best.rate]
    return W, best.Q, {"feasible": feasible, "lucky": lucky, "history": history}
"""


def uniforms(draws, seed=0):
    return np.array([draw_generator(seed, 0, draw).random() for draw in range(draws)])


def one(table, **wanted):
    (row,) = rows_where(table, **wanted)
    return row


def student(values):
    return pytest.approx((np.mean(values), *stats.ttest_1samp(values, 0).confidence_interval()))


@pytest.fixture(params=[1, 10_000], ids=["one draw a task", "one task"])
def any_task_size(request, monkeypatch):
    """With one draw a task, each also gets a part of its own."""
    monkeypatch.setattr(CostModel, "task_size", lambda *_: request.param)
    monkeypatch.setattr("hjdist._engine.driver._FLUSH_ROWS", 0)


@pytest.mark.slow
def test_infeasible_draws_are_a_result(tmp_path, any_task_size):
    u = uniforms(120, seed=1)  # enough that their skew leaves the interval Student's
    assert u[0] > 0.8  # so the first trial returns nothing but `feasible`, and must not decide the headline
    run = model_run(tmp_path, LEAST_POWER, schemes="a,b", draws=120, seed=1)
    assert len(run.failures) == 0 and set(run.trials["status"].to_pylist()) == {"ok"}
    assert opened(run).outline.headline == "power_w"
    for scheme, need in (("a", u), ("b", 1.2 - u)):
        feasible = need <= 0.8
        row = one(run.curves, scheme=scheme, quantity="feasible")
        exact = stats.binomtest(int(feasible.sum()), 120).proportion_ci()
        assert (row["trials"], row["mean"], row["low"], row["high"]) == pytest.approx((120, feasible.mean(), *exact))
        row = one(run.curves, scheme=scheme, quantity="power_w")
        assert (row["trials"], row["infeasible"], row["failed"]) == (feasible.sum(), (~feasible).sum(), 0)
        assert (row["mean"], row["low"], row["high"]) == student(need[feasible])
        assert one(run.curves, scheme=scheme, quantity="steps")["mean"] == pytest.approx(3 + u[feasible].mean())
        assert rows_where(run.cdf, scheme=scheme, quantity="power_w")[-1]["rate"] == need[feasible].max()

    both = (u >= 0.4) & (u <= 0.8)
    (row,) = hjdist.compare(run).to_pylist()
    assert (row["trials"], row["infeasible"], row["failed"]) == (both.sum(), (~both).sum(), 0)
    assert (row["difference"], row["low"], row["high"]) == student((1.2 - 2 * u)[both])
    (row,) = hjdist.compare(run, quantity="feasible").to_pylist()
    assert (row["trials"], row["difference"]) == (120, pytest.approx((u >= 0.4).mean() - (u <= 0.8).mean()))
    assert main(["verify", str(run.folder)]) == 0


def test_a_point_with_no_feasible_draw_has_no_mean_and_is_no_failure(tmp_path, capsys):
    run = model_run(tmp_path, LEAST_POWER, schemes="a,b", draws=10, limit=[-1, 0.8])
    row = one(run.curves, limit=-1, scheme="b", quantity="power_w")
    assert (row["mean"], row["trials"], row["infeasible"], row["failed"]) == (None, 0, 10, 0)
    assert main(["report", str(run.folder)]) == main(["compare", str(run.folder)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "over the feasible draws only, which are 0% to" in printed and "both schemes are feasible" in printed
    assert "<small>0 feasible of 10</small>" in (run.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("np.nan", "is nan"),
        ("-np.inf", "is -inf"),
        ("None", "is None"),
        ("[1, None]", "holds a NaN"),
        ("[]", "is an e"),
    ],
)
def test_a_bad_value_fails_its_metric_alone(tmp_path, bad, cause, capsys):
    text = f"def trial(scheme, rng):\n    u = rng.random()\n    return dict(u=u, odd=u if u > 0.5 else {bad})"
    run = model_run(tmp_path, text, draws=30)
    u = uniforms(30)
    whole, odd = run.curves.to_pylist()
    assert (whole["failed"], whole["mean"]) == (0, pytest.approx(u.mean()))
    assert (odd["failed"], odd["mean"]) == ((u <= 0.5).sum(), pytest.approx(u[u > 0.5].mean()))
    (failure,) = run.failures.to_pylist()
    assert (failure["quantity"], failure["count"], failure["draw"]) == ("odd", odd["failed"], np.argmax(u <= 0.5))
    assert failure["detail"].startswith(f"the metric 'odd' {cause}")
    assert main(["report", str(run.folder)]) == main(["verify", str(run.folder)]) == 0
    assert main(["replay", str(run.folder), "--scheme", "default", "--draw", str(failure["draw"])]) == 1
    assert capsys.readouterr().out.count(f"the metric 'odd' {cause}") == 2


def test_a_metric_that_always_fails_or_is_sometimes_left_out_is_shown(tmp_path, any_task_size):
    text = "def trial(scheme, rng):\n    return dict(never=None, u=1) | (dict(some=1) if rng.random() > 0.5 else {})"
    run = model_run(tmp_path, text, draws=8)
    lacking = (uniforms(8) <= 0.5).sum()
    assert {row["quantity"]: row["failed"] for row in run.curves.to_pylist()} == {"never": 8, "u": 0, "some": lacking}
    assert run.failures["detail"].to_pylist() == ["the metric 'never' is None.", "the metric 'some' was not returned."]


def test_returning_none_fails_one_trial_even_the_first(tmp_path):
    (tmp_path / "mine.py").write_text("def trial(scheme, rng):\n    u = rng.random()\n    if u < 0.5: return {'u': u}")
    run = hjdist.run({"model": f"{tmp_path}/mine.py:trial", "draws": 20}, out=tmp_path / "run", tracking_uri="none")
    (failure,) = run.failures.to_pylist()
    assert (failure["draw"], failure["count"]) == (0, (uniforms(20) >= 0.5).sum())
    assert "returned None" in failure["detail"]


@pytest.mark.parametrize(
    ("answer", "is_yes_no"), [("u > 2", True), ("np.bool_(u > 2)", True), ("0.0", False), ("u > 0.5 and u", False)]
)
def test_only_flags_are_yes_no(tmp_path, answer, is_yes_no, any_task_size):
    run = model_run(tmp_path, f"def trial(scheme, rng):\n    u = rng.random()\n    return dict(x={answer})", draws=6)
    assert opened(run).outline.metrics["x"].is_yes_no == is_yes_no
    assert run.trials["x"].type == "double"  # as earlier releases stored it
    assert (run.curves["high"][0].as_py() == pytest.approx(1 - 0.025 ** (1 / 6))) == is_yes_no


@pytest.mark.slow
def test_lists_are_stored_as_they_are_and_hold_their_last_values(tmp_path, any_task_size, capsys):
    text = """
    def trial(scheme, rng):
        u = rng.random()
        history = u * np.arange(1, 2 + int(4 * u))
        return {"history": u if scheme == "closed" else history, "feasible": u < 0.9, "rate": u}
    """
    run = model_run(tmp_path, text, schemes="closed,steps", draws=24)
    u = uniforms(24)
    lists = [list(each * np.arange(1, 2 + int(4 * each))) for each in u]
    assert min(map(len, lists)) == 1  # an array of one counts as a number, until other trials show it to be a list
    assert run.trials["history"].to_pylist() == [[each] for each in u] + lists
    assert pq.read_table(run.folder / "trials")["history"].null_count == 0
    assert opened(run).outline.headline == "feasible"

    held = np.array([each + each[-1:] * (4 - len(each)) for each in lists])[u < 0.9]
    rows = rows_where(run.series, scheme="steps", quantity="history")
    assert [(row["index"], row["trials"]) for row in rows] == [(index, len(held)) for index in range(4)]
    assert [row["mean"] for row in rows] == pytest.approx(held.mean(0))
    assert (rows[0]["mean"], rows[0]["low"], rows[0]["high"]) == student(held[:, 0])
    assert one(run.curves, scheme="steps", quantity="history")["mean"] == pytest.approx(held[:, -1].mean())
    assert one(run.series, scheme="closed")["mean"] == pytest.approx(u[u < 0.9].mean())

    out = tmp_path / "trial.npz"
    assert main(["replay", str(run.folder), "--scheme", "steps", "--draw", "0", "--out", str(out)]) == 0
    assert np.load(out)["history"].tolist() == lists[:1] and main(["verify", str(run.folder)]) == 0


def test_kinds_outlast_narrowing_and_growing_a_run(tmp_path):
    text = "def trial(scheme, rng): return dict(rare=rng.random() > 2, steps=[1, rng.random()], never=None)"
    whole = model_run(tmp_path, text, draws=9)
    curves, series = whole.curves, whole.series
    metrics = opened(model_run(tmp_path, text, draws=4)).outline.metrics
    assert metrics["rare"].is_yes_no and metrics["steps"].is_list and "never" in metrics
    again = model_run(tmp_path, text, draws=9)
    assert again.curves.equals(curves) and again.series.equals(series)


def test_verify_finds_a_list_that_differs_before_its_end(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("FIRST", "5")
    run = model_run(tmp_path, "import os\ndef trial(s, rng): return dict(steps=[int(os.getenv('FIRST')), 1])", draws=3)
    monkeypatch.setenv("FIRST", "6")
    assert main(["verify", str(run.folder)]) == 1
    assert "had [5.0, 1.0] for steps, and now has [6.0, 1.0]" in capsys.readouterr().out


@pytest.mark.slow
def test_an_own_scheme_has_all_of_this_too(tmp_path):
    Path(tmp_path, "mine.py").write_text(OWN_SCHEME)
    scheme = f"{tmp_path}/mine.py:mine"
    run = local_run(tmp_path / "run", schemes=["optimal", scheme], draws=40)
    rate = hjdist.solve(hjdist.draw(40)).rate
    feasible = rate > 1.5
    assert 0 < (rate > 2.2).sum() < feasible.sum() < 40 and set(run.trials["status"].to_pylist()) == {"ok"}
    rows = {row["quantity"]: row for row in rows_where(run.curves, scheme="mine.py:mine")}
    assert rows["feasible"]["mean"] == feasible.mean()
    assert (rows["rate"]["mean"], rows["rate"]["failed"]) == (pytest.approx(rate[feasible].mean()), 0)
    assert one(run.curves, scheme="optimal", quantity="rate")["mean"] == pytest.approx(rate.mean())
    assert rows["lucky"]["failed"] == one(run.failures, quantity="lucky")["count"] == (rate > 2.2).sum()
    middle = np.where(rate < 2, rate, 1)[feasible].mean()
    assert run.series["mean"].to_pylist() == pytest.approx([0, middle, rate[feasible].mean()])
    (row,) = hjdist.compare(run).to_pylist()
    assert (row["trials"], row["difference"]) == (feasible.sum(), pytest.approx(0, abs=1e-6))
    assert main(["verify", str(run.folder)]) == main(["report", str(run.folder)]) == 0
    assert (run.folder / "figures/convergence-history.pdf").exists()
    assert hjdist.solve(hjdist.draw(40), scheme).metrics["history"][:, -1] == pytest.approx(rate)
