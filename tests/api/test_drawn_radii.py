"""Channels that hjdist drew have the model's error radii, whether or not they were drawn with them."""

import numpy as np
import pytest
from support import hjdist_command, local_run

import hjdist


def rates(channels, **settings):
    return hjdist.solve(channels, "non-robust", **settings).rate


@pytest.mark.parametrize("settings", [{}, {"seed": 3, "eves": 2, "helper_placement": "random", "error_eve": 0.2}])
def test_solving_finds_the_radii_of_any_of_the_draws(settings):
    plain, uncertain = (hjdist.draw(8, errors=errors, **settings) for errors in (False, True))
    np.testing.assert_array_equal(rates(plain), rates(uncertain))
    np.testing.assert_array_equal(rates(plain[2:][[3, 0]]), rates(uncertain[[5, 2]]))


def test_the_robust_optimum_is_that_of_a_campaign(tmp_path):
    stored = local_run(tmp_path, draws=4, schemes="robust-exact").trials["rate"]
    np.testing.assert_allclose(hjdist.solve(hjdist.draw(4), "robust-exact").rate, stored, atol=1e-9)


def test_a_ratio_that_comes_later_scales_the_models_radii():
    plain, uncertain = hjdist.draw(8), hjdist.draw(8, errors=True, error_eve=0.3)
    best = hjdist.solve(uncertain, "non-robust")
    np.testing.assert_array_equal(rates(plain, error_eve=0.3), best.rate)
    np.testing.assert_allclose(hjdist.score(plain, best.W, best.Q, error_eve=0.3).rate, best.rate, atol=1e-9)


def test_a_draw_that_was_changed_gets_its_radii_from_its_own_norms():
    changed = hjdist.draw(8)
    changed.relay_eve[0] /= 2
    expected = [rates(hjdist.Channels(**changed.arrays()))[0], *rates(hjdist.draw(8, errors=True))[1:]]
    np.testing.assert_array_equal(rates(changed), expected)


def test_a_file_and_a_channel_function_keep_the_models_radii(tmp_path):
    hjdist_command("channels", "rate-vs-pr", "--set", "antennas=3", "--set", "draws=4", "--out", tmp_path / "h.mat")
    stored = local_run(tmp_path / "file", channels=tmp_path / "h.mat", schemes="non-robust").trials["rate"]
    np.testing.assert_allclose(stored, rates(hjdist.draw(4, errors=True)), atol=1e-9)

    (tmp_path / "mine.py").write_text(
        "import hjdist\ndef draw(scenario, *, rngs, radii=False):\n"
        "    return hjdist.draw(rngs, scenario=scenario, errors=radii)\n"
    )
    run = local_run(
        tmp_path / "function", channels=f"{tmp_path}/mine.py:draw", schemes="non-robust", radii=[False, True], draws=4
    )
    np.testing.assert_array_equal(*run.trials["rate"].to_numpy().reshape(2, 4))
