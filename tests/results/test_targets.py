"""`target_events` and `target_interval`: how many draws each point gets, and what the other commands make of it."""

import math
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import stats
from support import killed_after, local_run, model_run, rows_where, swept

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main

COIN = """
def trial(scheme, rngs, *, chance=0.5):
    luck = np.array([rng.random() for rng in rngs]) / (chance * (2 if scheme == "often" else 1))
    return {"lost": luck < 1, "luck": luck, "far": luck < 0.25}
"""
STREAMS = """
import numpy as np

def trial(scheme, rngs, *, place=0):
    chance = 0.04 * 2 ** (place / 400)
    return {"lost": np.array([rng.random(place + 1)[-1] for rng in rngs]) < chance}
"""
SETTINGS = {"schemes": ["rarely", "often"], "draws": 50, "target_events": 20, "chance": [0.45, 0.1, 0.01]}


def draws_of(run, **wanted):
    return [row["trials"] for row in rows_where(run.curves, **{"scheme": "rarely", "quantity": "lost"} | wanted)]


def first_enough(events, target, start):
    """The first doubling of `start` at which these events, one for each draw, reach the target."""
    return next(draws for draws in start * 2 ** np.arange(20) if events[:draws].sum() >= target)


@pytest.fixture(scope="module")
def luck(tmp_path_factory):
    """What each draw's generator gives."""
    return model_run(tmp_path_factory.mktemp("luck"), COIN, draws=25_600, chance=1).trials["luck"].to_numpy()


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return model_run(tmp_path_factory.mktemp("fresh"), COIN, **SETTINGS)


def test_each_point_stops_at_the_first_doubling_that_has_seen_enough(fresh, luck):
    wanted = [first_enough(luck < chance, 20, 50) for chance in SETTINGS["chance"]]
    assert draws_of(fresh) == draws_of(fresh, scheme="often") == wanted
    assert wanted[0] < wanted[1] < wanted[2]
    means = [row["mean"] for row in rows_where(fresh.curves, scheme="rarely", quantity="lost")]
    assert means == [(luck[:draws] < chance).mean() for draws, chance in zip(wanted, SETTINGS["chance"], strict=True)]
    assert len(fresh.trials) == len(pq.read_table(fresh.folder / "trials")) == 2 * sum(wanted)
    assert hjdist.compare(fresh)["trials"].to_pylist() == wanted


@pytest.mark.parametrize(
    ("settings", "share"),
    [
        ({"plot": {"y": "far"}}, 0.25),
        ({"plot": {"y": "luck"}}, 1),
        ({"plot": {"y": "luck"}, "figure": "outage-probability", "outage_rates": [2, 0.125]}, 0.125),
    ],
)
def test_the_event_is_that_of_the_main_figure_or_else_the_headline(tmp_path, luck, settings, share):
    run = model_run(tmp_path, COIN, **SETTINGS | {"chance": [0.45, 0.1]} | settings)
    assert draws_of(run) == [first_enough(luck < chance * share, 20, 50) for chance in (0.45, 0.1)]


def test_the_built_in_model_counts_outages(tmp_path):
    settings = {"figure": "outage-probability", "outage_rates": [2], "ps_dbm": [-5, 30], "draws": 20}
    run = local_run(tmp_path, target_events=15, **settings)
    rows = rows_where(run.outage_probability, quantity="achieved")
    assert all(round(row["probability"] * row["trials"]) >= 15 for row in rows)
    assert rows[0]["trials"] < rows[1]["trials"]


def test_a_file_of_channels_limits_the_draws(tmp_path, capsys):
    np.savez(tmp_path / "h.npz", **hjdist.draw(70).arrays())
    settings = {"channels": str(tmp_path / "h.npz"), "outage_rates": [0.001], "target_events": 60}
    assert len(local_run(tmp_path / "run", draws=20, **settings).trials) == 70
    assert "max_draws was reached" in capsys.readouterr().out


def test_points_that_share_a_schemes_trials_share_their_draws(tmp_path):
    (tmp_path / "s.py").write_text(
        "import hjdist\ndef design(channels, scenario, *, share=1.0):\n"
        "    best = hjdist.solve(channels, scenario=scenario)\n    return best.W, share * best.Q\n"
    )
    settings = {"schemes": ["optimal", f"{tmp_path}/s.py:design"], "share": [0, 1], "ps_dbm": [10, 30]}
    run = local_run(tmp_path / "run", draws=20, target_events=10, outage_rates=[2], **settings)
    weak, strong = ({row["trials"] for row in rows_where(run.curves, ps_dbm=power)} for power in (10, 30))
    assert len(weak) == len(strong) == 1 and weak != strong
    assert main(["verify", str(run.folder)]) == 0


def test_an_event_that_never_comes_ends_at_max_draws(tmp_path, capsys):
    run = model_run(tmp_path, COIN, **SETTINGS | {"chance": [0.45, 1e-12], "max_draws": 300})
    assert draws_of(run)[1] == 300
    assert "max_draws was reached before target_events (20) at 1 point." in capsys.readouterr().out


def test_the_result_is_the_same_whatever_was_stored_before(tmp_path, fresh):
    shutil.copytree(fresh.folder, tmp_path / "used/run")
    model_run(tmp_path / "used", COIN, **SETTINGS | {"target_events": 80})
    used = model_run(tmp_path / "used", COIN, must_not_compute=True, **SETTINGS)
    assert used.curves.equals(fresh.curves)
    assert len(pq.read_table(used.folder / "trials")) == len(fresh.trials)

    assert main(["clean", str(used.folder)]) == 0
    assert not (used.folder / "superseded").exists()
    assert model_run(tmp_path / "used", COIN, must_not_compute=True, **SETTINGS).trials.equals(fresh.trials)

    fixed = model_run(tmp_path / "used", COIN, must_not_compute=True, **SETTINGS | {"target_events": None})
    assert draws_of(fixed) == [50, 50, 50]


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_trials_and_resumes_to_the_same_result(tmp_path, fresh):
    for writes in (8, 11, 14):  # the first few come before any trial
        folder = tmp_path / str(writes)
        with killed_after(writes):
            model_run(folder, COIN, **SETTINGS)
        stored = len(pq.read_table(folder / "run/trials"))
        assert main(["clean", str(folder / "run")]) == 0
        assert len(pq.read_table(folder / "run/trials")) == stored
        assert model_run(folder, COIN, **SETTINGS).curves.equals(fresh.curves)


@pytest.mark.slow
def test_the_other_commands_know_each_points_draws(tmp_path, capsys, fresh):
    run = hjdist.load(shutil.copytree(fresh.folder, tmp_path / "run"))
    curves, folder = run.curves, str(run.folder)
    fewest, _, most = draws_of(run)
    (run.folder / "curves.parquet").unlink()
    assert main(["report", folder, "--set", "plot.y=far"]) == 0
    assert hjdist.load(folder).curves.equals(curves)
    assert f"{fewest} to {most:,} draws" in (run.folder / "report.html").read_text()
    assert main(["report", folder, "--set", "plot.y=lost"]) == 0
    for words in (["verify"], ["verify", "--repair"], ["status"], ["export", "--format", "tex"], ["merge"]):
        assert main([words[0], folder, *words[1:]]) == 0
    replay = ["replay", folder, "--scheme", "rarely", "--draw", str(most - 1), "--set"]
    assert main([*replay, "chance=0.01"]) == 0
    assert main([*replay, "chance=0.45"]) != 0
    assert main(["merge", str(tmp_path / "copy"), folder]) == 0
    assert hjdist.load(tmp_path / "copy").curves.equals(curves)
    capsys.readouterr()
    assert main(["run", folder, "--shard", "0/2"]) != 0
    assert "'target_events' needs all draws in one place" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.workers
@pytest.mark.parametrize("workers", [1, 2])
def test_the_result_does_not_depend_on_the_workers(tmp_path, fresh, workers):
    run, _ = swept(tmp_path, workers, model=f"{fresh.folder.parent}/mine.py:trial", **SETTINGS)
    assert run.curves.equals(fresh.curves)


@pytest.mark.slow
@pytest.mark.workers
def test_the_intervals_cover_although_the_events_decide_when_to_stop(tmp_path):
    """Each of 400 points has a stream of its own, and a chance that puts the target elsewhere between two doublings."""
    (tmp_path / "mine.py").write_text(STREAMS)
    settings = {"model": f"{tmp_path}/mine.py:trial", "draws": 50, "target_events": 10, "place": list(range(400))}
    curves = swept(tmp_path / "run", 1, **settings)[0].curves
    chance = 0.04 * 2 ** (curves["place"].to_numpy() / 400)
    covered = (curves["low"].to_numpy() <= chance) & (chance <= curves["high"].to_numpy())
    assert len(set(curves["trials"].to_pylist())) >= 3
    assert covered.sum() >= stats.binom.ppf(0.01, 400, 0.95)


@pytest.mark.parametrize(("target", "worst", "bias"), [(10, 0.945, 1.09), (100, 0.935, 1.021)])
def test_the_coverage_and_the_bias_under_the_stopping_rule_are_as_documented(target, worst, bias):
    """Exactly, by carrying the distribution of the count through the doublings."""
    chance = 1e-4
    coverages = []
    for start in np.geomspace(target / chance / 64, target / chance / 32, 40).astype(int):
        going_on = np.ones(1)
        draws = coverage = mean = 0
        while going_on.sum() > 1e-9:
            step = draws or start
            draws += step
            counts = np.convolve(going_on, stats.binom.pmf(np.arange(8 * target + 60), step, chance))
            going_on, stopping = counts[:target], counts[target:]
            events = target + np.arange(len(stopping))
            tail = np.minimum(stats.binom.cdf(events, draws, chance), stats.binom.sf(events - 1, draws, chance))
            coverage += stopping[tail >= 0.025].sum()  # where Clopper and Pearson's interval holds the chance
            mean += stopping @ events / draws
        coverages.append(coverage)
        assert 1 <= mean / chance <= bias
    assert min(coverages) >= worst and np.mean(coverages) >= 0.95


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs an event to count"),
        ({"target_interval": 0.1}, "Leave one out"),
        ({"max_draws": 10}, "at least 'draws'"),
        ({"target_events": 0}, "must be from 1"),
    ],
)
def test_a_target_that_cannot_act_is_refused_before_the_run(settings, message):
    with pytest.raises(hjdist.HjdistError, match=message):
        load_campaign({"target_events": 10} | settings)


def test_a_model_without_an_event_is_told_so_and_keeps_its_trials(tmp_path):
    model = "def trial(scheme, rng): return {'gain': rng.random()}"
    with pytest.raises(hjdist.HjdistError, match="'gain' is a number"):
        model_run(tmp_path, model, draws=30, target_events=5)
    assert len(model_run(tmp_path, model, draws=30, must_not_compute=True).trials) == 30


NORMAL = "def trial(scheme, rngs): return {'x': np.array([rng.normal() for rng in rngs])}"


def test_an_interval_that_is_out_of_reach_is_told_after_the_first_round(tmp_path, capsys):
    model_run(tmp_path, NORMAL, draws=400, target_interval=0.01, max_draws=1600)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith(("With", "warning"))]
    assert "target_interval (0.01) is out of reach" in lines[1]
    assert sum("out of reach" in line for line in lines) == 1
    needed = int(lines[1].split("need about ")[1].split()[0].replace(",", ""))
    assert math.isclose(needed, (2 * 1.96 / 0.01) ** 2, rel_tol=0.25)


def test_an_interval_within_reach_gets_no_warning(tmp_path, capsys):
    assert len(model_run(tmp_path, NORMAL, draws=25, target_interval=0.11, max_draws=1600).trials) == 1600
    assert "warning" not in capsys.readouterr().out
