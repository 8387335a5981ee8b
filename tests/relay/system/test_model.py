"""Draws, error samples and the scorer."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import judged, to_matrices

import hjdist
from hjdist._relay.system.channels import LINKS, UNCERTAIN_LINKS, without_errors
from hjdist._relay.system.design import from_matrices
from hjdist._relay.system.draws import draw_channels, link_offsets, perturb
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import achieved_rate, score_design


def power(vectors):
    return (abs(vectors) ** 2).sum(-1)


def random_design(channels, seed, rank):
    random = np.random.default_rng(seed)
    draws, helpers, antennas = channels.alice_helper.shape
    relay, beams = (
        random.normal(size=(*shape, 2)) @ [1, 1j]
        for shape in ((draws, antennas, antennas), (draws, helpers, antennas, rank))
    )
    return 10 ** random.uniform(-1, 3) * relay, 1e-4 * beams @ beams.conj().swapaxes(-1, -2)


def test_a_draw_depends_only_on_seed_and_index():
    many = draw_channels(Scenario(), 5, np.arange(3000))
    for name, array in draw_channels(Scenario(), 5, np.array([2999, 17])).arrays().items():
        np.testing.assert_array_equal(array, getattr(many, name)[[2999, 17]])
    assert not np.isin(draw_channels(Scenario(), 6, np.arange(3000)).relay_bob, many.relay_bob).any()


def test_more_antennas_and_helpers_and_other_powers_keep_the_fading():
    rayleigh = {"rician_factor": 0, "path_loss_exponent": 0}
    small, large = hjdist.draw(9, **rayleigh), hjdist.draw(9, antennas=6, helpers=7, ps_dbm=0, **rayleigh)
    np.testing.assert_array_equal(small.relay_eve, large.relay_eve[:, :3])
    np.testing.assert_array_equal(small.helper_bob, large.helper_bob[:, :5, :3])


def test_geometry_is_the_papers():
    offsets = {link: offset.ravel() for link, offset in link_offsets(Scenario(helpers=4)).items()}
    np.testing.assert_allclose(offsets["relay_eve"], [5 * np.exp(-1j * np.pi / 6)])
    helpers = offsets["relay_bob"] - offsets["helper_bob"]
    np.testing.assert_allclose(helpers, [-3, -5 + 2j, -7, -5 - 2j], atol=1e-12)


@pytest.mark.parametrize(("los_norm", "los_power"), [("total", 1), ("per-antenna", 3)])
def test_rician_links_have_their_line_of_sight_and_their_mean_power(los_norm, los_power):
    channels = hjdist.draw(100_000, errors=True, shadowing_db=0, los_norm=los_norm)
    gain = 1e-3 / 25
    steering = np.sqrt(0.75 * gain * los_power / 3) * np.exp(1j * np.pi * np.arange(3) / 2)
    np.testing.assert_allclose(channels.relay_bob.mean(0), steering, rtol=0.015)
    assert power(channels.relay_bob).mean() == pytest.approx(gain * (0.75 * los_power + 0.75), rel=0.01)
    for link in UNCERTAIN_LINKS:
        expected = (0.1 if "eve" in link else 0.01) * power(getattr(channels, link)).mean(0)
        np.testing.assert_allclose(getattr(channels, f"eps_{link}")[0], expected, rtol=0.01)


def test_fading_is_gaussian_and_independent_and_shadowing_is_log_normal():
    channels = hjdist.draw(20_000, shadowing_db=0, rician_factor=0, path_loss_exponent=0, reference_gain_db=0)
    entries = np.concatenate([getattr(channels, link).reshape(20_000, -1) for link in LINKS], axis=1)
    parts = np.sqrt(2) * entries.view(float)
    assert stats.kstest(parts.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(np.c_[parts[1:], parts[:-1]].T) - np.eye(2 * parts.shape[1])).max() < 5.5 / np.sqrt(20_000)
    shadowed = hjdist.draw(20_000, rician_factor=0, path_loss_exponent=0, reference_gain_db=0)
    decibels = 10 * np.log10(power(shadowed.helper_eve) / power(channels.helper_eve))
    assert stats.kstest(decibels.ravel() / 4, "norm").pvalue > 0.01


def test_errors_are_uniform_in_the_complex_ball():
    channels = hjdist.draw(1, errors=True)[np.zeros(20_000, int)]
    moved = perturb(channels, 0, np.zeros(20_000, int), np.arange(20_000))
    np.testing.assert_array_equal(moved.alice_relay, channels.alice_relay)
    for link in UNCERTAIN_LINKS:
        errors = (getattr(moved, link) - getattr(channels, link)) / np.sqrt(getattr(channels, f"eps_{link}"))[..., None]
        assert stats.kstest(power(errors).ravel() ** 3, "uniform").pvalue > 0.002
        assert stats.kstest(abs(errors[..., 1].ravel()) ** 2, stats.beta(1, 3).cdf).pvalue > 0.002


@given(
    st.integers(1, 4), st.integers(0, 3), st.integers(1, 3), st.sampled_from([0, 1e-3, 0.05, 0.9]), st.integers(0, 999)
)
def test_the_scorer_agrees_with_the_papers_equations(antennas, helpers, rank, error, seed):
    scenario = Scenario(antennas=antennas, helpers=helpers, error_eve=error, eve_distance_m=60)
    channels = draw_channels(scenario, seed, np.arange(2))
    relay, jamming = random_design(channels, seed, rank)
    design = from_matrices(relay, jamming, channels, scenario)
    score, (rate, overdraft) = score_design(design, channels, scenario), judged(channels, scenario, relay, jamming)
    np.testing.assert_allclose(score.rate, rate, atol=1e-8)
    np.testing.assert_allclose(score.overdraft, np.maximum(overdraft, 0), rtol=1e-9, atol=1e-12)
    for back, matrices in zip(to_matrices(design, channels, scenario), (relay, jamming), strict=True):
        np.testing.assert_allclose(back, matrices, atol=1e-12 * abs(matrices).max(initial=0))


def test_each_receiver_has_its_own_noise():
    scenario = Scenario(helpers=0, noise_relay_dbm=-40, noise_bob_dbm=-55, noise_eve_dbm=-45)
    channels = hjdist.draw(4, scenario=scenario)
    relay, jamming = random_design(channels, 0, 1)
    score = score_design(from_matrices(relay, jamming, channels, scenario), channels, scenario)
    for sinr, link, noise in (
        (score.sinr_bob, channels.relay_bob, 10**-8.5),
        (score.sinr_eve, channels.relay_eve, 10**-7.5),
    ):
        row = np.einsum("di,dij->dj", link, relay)
        np.testing.assert_allclose(sinr, abs((row * channels.alice_relay).sum(-1)) ** 2 / (1e-7 * power(row) + noise))


def test_a_helper_spends_no_more_than_it_actually_harvested():
    scenario, channels = Scenario(), hjdist.draw(6)
    best = hjdist.solve(channels, "zero-forcing")
    actual = dataclasses.replace(channels, alice_helper=channels.alice_helper / 2)
    achieved = achieved_rate(from_matrices(best.W, best.Q, channels, scenario), actual, scenario)
    np.testing.assert_allclose(achieved, judged(without_errors(actual), scenario, best.W, best.Q / 4)[0], atol=1e-12)
    assert (achieved < best.rate).all()


def test_mismatched_channels_are_refused():
    arrays = hjdist.draw(4).arrays()
    with pytest.raises(hjdist.HjdistError, match=r"helper_eve must have shape \(4, 5, 3\)"):
        hjdist.Channels(**arrays | {"helper_eve": arrays["helper_eve"][:, :4]})
