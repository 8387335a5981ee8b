"""A masked value is missing, like NaN, wherever a user can give one."""

import numpy as np
import pytest
from support import model_run

import hjdist
from hjdist._usercode.user_metrics import Returned

GAPPY = np.ma.array([1.0, 5.0], mask=[False, True])


def test_a_masked_metric_fails_and_is_left_out_of_the_mean(tmp_path):
    model = "def trial(scheme, rng):\n    return {'x': np.ma.masked_where([rng.random() < 0.5], [1.0]).mean()}"
    (row,) = model_run(tmp_path, model, draws=20).curves.to_pylist()
    assert row["mean"] == 1 and 0 < row["failed"] < 20


@pytest.mark.parametrize(
    "values",
    [
        GAPPY,
        GAPPY.astype(int),
        GAPPY > 0,
        list(GAPPY),
        np.ma.vstack([GAPPY, GAPPY]).T,
        [GAPPY[:1], GAPPY],
        [[1.0], list(GAPPY)],
        np.array([GAPPY[:1], GAPPY], object),
    ],
)
def test_in_a_batch_or_a_history_it_fails_that_draws_metric(values):
    returned = Returned(2)
    returned.add_batch(np.arange(2), {"x": values})
    np.testing.assert_array_equal(returned.columns["x"].numbers, [1, np.nan])
    assert list(returned.faults()) == [1]


def test_a_masked_design_fails_and_masked_channels_or_settings_are_refused():
    channels = hjdist.draw(2)
    best = hjdist.solve(channels)
    relay = np.ma.array(best.W)
    relay[1, 0, 0] = np.ma.masked
    for given in (relay, list(relay)):
        assert hjdist.score(channels, given, best.Q).status.tolist() == ["ok", "invalid"]
    link = np.ma.array(channels.relay_eve)
    link[1, 0] = np.ma.masked
    with pytest.raises(hjdist.HjdistError, match=r"relay_eve\[1, 0\] is \(?nan"):
        hjdist.solve(hjdist.Channels(**channels.arrays() | {"relay_eve": link}))
    with pytest.raises(hjdist.HjdistError, match="'ps_dbm' is masked"):
        hjdist.run({"sweep": {"ps_dbm": GAPPY}})
