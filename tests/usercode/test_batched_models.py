"""Models that take `rngs`, and the built-in channels for them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import ROOT, local_run, model_run, rows_where, swept

import hjdist
from hjdist._cli.main import main
from hjdist._usercode.generators import draw_generators
from hjdist._usercode.parameters import draw_generator

ONE_BY_ONE = """
def trial(scheme, rng, *, scale=1.0):
    u = rng.random()
    if 0.3 < u < 0.35:
        raise ValueError("a hard draw")
    if 0.4 < u < 0.45:
        return None
    odd = np.inf if u < 0.1 else u
    return {"u": scale * u, "rare": u < 0.2, "odd": odd, "feasible": u < 0.9, "steps": [u] * (1 + int(3 * u))}
"""
BATCHED = """
def trial(scheme, rngs, *, scale=1.0):
    u = np.array([rng.random() for rng in rngs])
    if ((0.3 < u) & (u < 0.35)).any():
        raise ValueError("a hard draw")
    if ((0.4 < u) & (u < 0.45)).any():
        return None
    steps = [[each] * (1 + int(3 * each)) for each in u]
    return {"u": scale * u, "rare": u < 0.2, "odd": np.where(u < 0.1, np.inf, u), "feasible": u < 0.9, "steps": steps}
"""


def generators(count, start=0):
    return [np.random.default_rng(seed) for seed in range(start, start + count)]


@given(st.integers(0, 2**53), st.integers(0, 2), st.lists(st.integers(0, 10**9), min_size=1, max_size=4))
def test_a_batch_has_the_generators_of_its_draws(seed, stream, draws):
    for ours, draw in zip(draw_generators(seed, stream, np.array(draws)), draws, strict=True):
        numpys = draw_generator(seed, stream, draw)
        assert ours.bit_generator.state == numpys.bit_generator.state
        assert pickle.loads(pickle.dumps(ours)).spawn(1)[0].random() == ours.spawn(1)[0].random()
        assert ours.spawn(1)[0].random() == numpys.spawn(2)[1].random()


def test_a_batched_model_gives_the_trials_of_one_that_takes_a_draw_at_a_time(tmp_path):
    settings = {"draws": 200, "scale": [1, 2]}
    single = model_run(tmp_path / "single", ONE_BY_ONE, **settings)
    batched = model_run(tmp_path / "batched", BATCHED, **settings)
    assert batched.trials.drop_columns("detail").equals(single.trials.drop_columns("detail"))
    assert batched.curves.equals(single.curves) and batched.series.equals(single.series)
    assert batched.failures.drop_columns("detail").equals(single.failures.drop_columns("detail"))
    assert [row["status"] for row in rows_where(batched.failures, scale=1)] == ["error", "invalid", "invalid"]
    assert main(["verify", str(batched.folder)]) == 0


@pytest.mark.parametrize(
    "body",
    [
        "return {'x': rngs[0].random(len(rngs)) < 1e-9}",
        "u = np.array([rng.random() for rng in rngs]); return {'x': u / u.max()}",
        "u = np.array([rng.random() for rng in rngs]); return {'x': u + np.arange(len(u)) > 10}",
        "u = np.array([rng.random() for rng in rngs]); return {'x': np.c_[u.mean() + 0 * u, u]}",
    ],
)
def test_a_draw_that_depends_on_its_batch_is_refused_before_the_sweep(tmp_path, body):
    with pytest.raises(hjdist.HjdistError, match=r"depends on (its|the) batch.*rngs\[i\] alone"):
        model_run(tmp_path, f"def trial(scheme, rngs): {body}", draws=500)
    assert not list(tmp_path.glob("run/trials/*"))


def test_timings_and_global_generators_pass_the_check(tmp_path):
    text = """
    import time
    def trial(scheme, rngs):
        return {"x": np.random.random(len(rngs)), "seconds": np.full(len(rngs), time.time_ns() % 10**6)}
    """
    assert len(set(model_run(tmp_path, text, draws=20).trials["x"].to_pylist())) == 20


@pytest.mark.workers
def test_a_draw_that_crashes_is_found_and_does_not_end_the_run(tmp_path):
    fatal = draw_generator(0, 0, 2).random()
    Path(tmp_path, "mine.py").write_text(
        f"import os\ndef trial(scheme, rngs):\n    u = [rng.random() for rng in rngs]\n"
        f"    return os._exit(3) if {fatal} in u else dict(u=u)"
    )
    run, _ = swept(tmp_path / "run", model=f"{tmp_path}/mine.py:trial", draws=5)
    assert run.trials["status"].to_pylist() == ["ok", "ok", "crashed", "ok", "ok"]


def test_rayleigh_outage_has_its_known_probability(tmp_path):
    text = """
    def trial(scheme, rngs):
        gains = np.array([rng.exponential(size=2) for rng in rngs])
        return {"rate": np.log2(1 + 10 * (gains.sum(1) if scheme == "matched" else gains[:, 0]))}
    """
    run = model_run(tmp_path, text, schemes="one-antenna,matched", draws=20_000, outage_rates=[1])
    for scheme, antennas in (("one-antenna", 1), ("matched", 2)):
        (row,) = rows_where(run.outage_probability, scheme=scheme)
        assert row["low"] < stats.gamma(antennas).cdf(0.1) < row["high"] < 1.5 * row["low"]


def test_each_generator_decides_its_own_channels():
    batch = generators(6)
    channels = hjdist.draw(batch, antennas=2, errors=True)
    part = hjdist.draw(generators(2, start=4), antennas=2, errors=True)
    assert all(np.array_equal(array[4:], part.arrays()[name]) for name, array in channels.arrays().items())
    assert np.array_equal(hjdist.draw(generators(1)[0]).relay_bob, hjdist.draw(generators(3)).relay_bob[:1])
    assert not np.isin(hjdist.draw(batch, antennas=2).relay_bob, channels.relay_bob).any()
    with pytest.raises(hjdist.HjdistError, match="'seed' has no effect"):
        hjdist.draw(batch, seed=1)


def test_those_channels_follow_the_law_of_a_campaigns():
    settings = {"ps_dbm": 20, "rician_factor": 1, "shadowing_db": 3}
    ours, theirs = (hjdist.solve(hjdist.draw(each, **settings)).rate for each in (generators(4000), 4000))
    assert stats.ks_2samp(ours, theirs).pvalue > 0.01


@pytest.mark.slow
def test_the_direct_link_example_is_the_original_system_without_that_link_and_gains_with_it(tmp_path):
    model = f"{ROOT}/examples/direct_link.py:trial"
    run = local_run(tmp_path, model=model, schemes="redesigned,original", draws=50, direct_snr_db=[-200, 10])
    rates = np.reshape(run.trials["secrecy_rate"].to_pylist(), (2, 2, 50))  # by point, then by scheme's name
    optimum = hjdist.solve(hjdist.draw(draw_generators(0, 0, np.arange(50)), helpers=1)).rate
    np.testing.assert_allclose(rates[0], [optimum, optimum], atol=1e-7)
    original, redesigned = rates[1]
    assert (original <= redesigned).all() and (redesigned <= optimum).all() and (redesigned - original).mean() > 0.01
