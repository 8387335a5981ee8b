"""The schemes against several Eves and arrays: reference values, properties, and the methods against each other."""

import dataclasses
import json

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.linalg
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import REFERENCE, judged, local_run

import hjdist
from hjdist import HjdistError, Scenario
from hjdist._api.opening import load_campaign
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.ceiling import highest_rate, make_dual_feasible
from hjdist._relay.schemes.global_optimum import certified_designs
from hjdist._relay.schemes.networks.perfect_csi import PerfectPaths
from hjdist._relay.schemes.networks.robust_exact import RobustPaths
from hjdist._relay.schemes.span_reduction import reduce_network
from hjdist._relay.system.channels import LINKS, with_errors
from hjdist._sdp.solver_choice import SolveFailed

CASES = json.loads((REFERENCE / "networks" / "expected.json").read_text())
PERFECT = ("optimal", "zero-forcing", "isotropic", "no-jamming")
quickly = settings(max_examples=12, phases=[Phase.generate])
scenarios = st.builds(
    Scenario,
    antennas=st.integers(1, 4),
    helper_antennas=st.integers(1, 3),
    helpers=st.integers(0, 2),
    eves=st.integers(2, 3),
    ps_dbm=st.floats(10, 50),
    pr_dbm=st.floats(0, 40),
    eve_distance_m=st.floats(3, 20),
)


def solved(scenario, scheme="optimal", draws=2, **changes):
    channels = hjdist.draw(draws, errors=True, scenario=dataclasses.replace(scenario, **changes))
    return hjdist.solve(channels, scheme)


@pytest.mark.filterwarnings("ignore:'eta' does nothing here")
@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name):
    case, channels = CASES[name], hjdist.read_channels(REFERENCE / "networks" / f"{name}.npz")
    scenario = Scenario(**case["settings"])
    for scheme in (*case["rate"], *case.get("also", ())):
        solution = hjdist.solve(channels, scheme, **case["settings"])
        rate, overdraft = judged(channels, scenario, solution.W, solution.Q)
        assert overdraft.max() <= 1e-9
        np.testing.assert_allclose(solution.rate, rate, rtol=0, atol=1e-6)
        if scheme in case["rate"]:
            np.testing.assert_allclose(rate, case["rate"][scheme], atol=case["tolerance"])
        if SCHEMES[scheme].has_ceiling:
            assert (solution.open_gap == 0).all() and (solution.rate_ceiling >= rate - 1e-7).all()
        else:
            assert np.isnan(solution.rate_ceiling).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does nothing here")
@quickly
@given(scenarios)
def test_a_further_eve_or_antenna_or_collusion_never_raises_the_rate(scenario):
    rate = solved(scenario).rate
    for change in ({"eves": scenario.eves + 1}, {"eve_antennas": 2}, {"eves_collude": True}):
        assert (solved(scenario, **change).rate <= rate + 1e-6).all(), change
    worst = [solved(scenario, "robust-exact", eves=eves).rate for eves in (1, scenario.eves)]
    assert (worst[1] <= worst[0] + 1e-5).all() and (worst[1] <= rate + 1e-6).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does nothing here")
@quickly
@given(scenarios)
def test_a_duplicated_eve_changes_nothing_and_one_eve_gets_the_values_of_the_fast_path(scenario):
    scenario = dataclasses.replace(scenario, eves=1)
    one = hjdist.draw(2, errors=True, scenario=scenario)
    twins = {
        name: np.stack([array] * 2, 1 + ("helper" in name)) for name, array in one.arrays().items() if "eve" in name
    }
    for name in (*PERFECT, "robust-exact"):
        scheme = SCHEMES[name]
        if scheme.min_helper_antennas > one.helper_antennas:
            continue
        rate, seen = hjdist.solve(one, name).rate, one if scheme.robust else hjdist.draw(2, scenario=scenario)
        for found in (
            hjdist.solve(dataclasses.replace(one, **twins), name),
            certified_designs(scheme.problem, seen, scenario),
        ):
            np.testing.assert_allclose(found.rate, rate, rtol=0, atol=1e-5 if scheme.robust else 1e-6, err_msg=name)


@pytest.mark.parametrize(("antennas", "eve_antennas"), [(1, 1), (3, 1), (2, 3), (3, 2), (5, 4)])
def test_without_jamming_or_first_hop_noise_the_rate_is_half_the_wiretap_capacity(antennas, eve_antennas):
    """Khisti and Wornell's capacity is log2 of the top generalised eigenvalue of (I + P hᴴh, I + P GᴴG)."""
    channels = hjdist.draw(6, antennas=antennas, eve_antennas=eve_antennas, eve_distance_m=8, noise_relay_dbm=-150)
    rate = hjdist.solve(channels, "no-jamming").rate
    for draw, found in enumerate(rate):
        bob, eve = (
            np.atleast_2d(link[draw].reshape(-1, antennas)) for link in (channels.relay_bob, channels.relay_eve)
        )
        pencil = (np.eye(antennas) + 1e6 * rows.conj().T @ rows for rows in (bob, eve))
        capacity = max(np.log2(scipy.linalg.eigvalsh(*pencil)[-1]), 0)
        assert found == pytest.approx(capacity / 2, abs=2e-6)
    assert rate.max() > 0.1


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(
    ("scheme", "sizes"),
    [
        ("optimal", {"eves": 2, "antennas": 4}),
        ("zero-forcing", {"eve_antennas": 2}),
        ("isotropic", {"eves": 2, "eves_collude": True}),
        ("no-jamming", {"eves": 3, "antennas": 1, "eve_distance_m": 20}),
        ("robust-exact", {"eves": 2, "antennas": 2}),
    ],
)
def test_a_cell_is_that_of_the_unreduced_problem(scheme, sizes, solver):
    channels = hjdist.draw(1, errors=True, helpers=1, helper_antennas=2, ps_dbm=45, **sizes)
    fast, full = (
        hjdist.solve(channels, scheme, gamma_e=0.3, **how) for how in ({}, {"method": "full", "solver": solver})
    )
    assert (fast.solver, full.solver) == ("builtin", solver) and full.gamma_b > 0.3
    np.testing.assert_allclose([fast.gamma_b, full.sinr_bob], [full.gamma_b] * 2, rtol=1e-4)
    assert max(fast.sinr_eve, full.sinr_eve) < 0.3001


@pytest.mark.parametrize(
    ("scheme", "how"),
    [
        *((name, {"search": "grid"}) for name in (*PERFECT, "robust-exact", "non-robust")),
        ("optimal", {"method": "full", "solver": "clarabel"}),
        ("robust-exact", {"solver": "clarabel"}),
    ],
)
def test_every_search_finds_the_rate_of_the_path(scheme, how):
    channels = hjdist.draw(1 if "solver" in how else 4, errors=True, eves=2, antennas=2, helpers=1, ps_dbm=40)
    path, searched = hjdist.solve(channels, scheme), hjdist.solve(channels, scheme, **how)
    assert path.rate.max() > 0.5
    np.testing.assert_allclose(searched.bound, path.bound, atol=2e-4)
    np.testing.assert_allclose(searched.rate, path.rate, atol=0.02 if scheme == "non-robust" else 2e-4)
    np.testing.assert_array_equal(searched.rate_ceiling, path.rate_ceiling)


def test_a_cap_of_zero_is_a_null_and_a_huge_one_is_none():
    channels = hjdist.draw(3, eves=2, noise_relay_dbm=-150)
    bob, nulled = channels.relay_bob, hjdist.solve(channels, gamma_e=0)
    free = [np.linalg.norm(b @ scipy.linalg.null_space(g)) ** 2 for b, g in zip(bob, channels.relay_eve, strict=True)]
    np.testing.assert_allclose([nulled.gamma_b, nulled.sinr_bob], [1e6 * np.array(free)] * 2, rtol=1e-6)
    assert nulled.sinr_eve.max() < 1e-20
    np.testing.assert_allclose(hjdist.solve(channels, gamma_e=1e20).gamma_b, 1e6 * (abs(bob) ** 2).sum(-1), rtol=1e-5)
    assert (hjdist.solve(channels, "robust-exact", gamma_e=0).gamma_b == 0).all()


def test_a_campaign_stores_the_cells_of_a_grid(tmp_path):
    common = {"schemes": ["optimal", "robust-exact"], "draws": 2, "helpers": 1, "sweep": {"eves": [1, 2]}}
    grid = local_run(tmp_path / "grid", search="grid", **common)
    adaptive = local_run(tmp_path / "path", **common)
    cells = pq.read_table(grid.folder / "cells").group_by(["eves", "scheme", "draw"]).aggregate([("gamma_e", "count")])
    assert len(cells) == 8 and min(cells["gamma_e_count"].to_pylist()) > 3 and len(grid.failures) == 0
    np.testing.assert_allclose(grid.trials["rate"], adaptive.trials["rate"], atol=2e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("how", ["zero", "parallel"])
def test_channels_that_vanish_or_coincide(link, how):
    channels = hjdist.draw(2, eves=2, helpers=1, ps_dbm=40)
    array = getattr(channels, link)
    like_bob = channels.relay_bob if "relay" in link else channels.helper_bob
    parallel = 0.5j * np.broadcast_to(like_bob[..., None, :] if "eve" in link else like_bob, array.shape)
    channels = dataclasses.replace(channels, **{link: parallel * (how == "parallel")})
    for name in (*PERFECT, "robust-exact"):
        solution, scenario = hjdist.solve(channels, name), Scenario(ps_dbm=40)
        seen = with_errors(channels, scenario) if SCHEMES[name].robust else channels
        rate, overdraft = judged(seen, scenario, solution.W, solution.Q)
        assert overdraft.max() <= 1e-9 and not (solution.open_gap > 0).any()
        np.testing.assert_allclose(solution.rate, rate, atol=1e-6)


@pytest.mark.parametrize(("kind", "scheme"), [(PerfectPaths, "optimal"), (RobustPaths, "robust-exact")])
def test_no_duals_however_wrong_give_a_ceiling_under_the_optimum(kind, scheme):
    scenario, random = Scenario(eves=2, helpers=2, ps_dbm=45), np.random.default_rng(0)
    channels = hjdist.draw(10, errors=scheme != "optimal", scenario=scenario)
    network, rate = reduce_network(channels, scenario, "optimal"), hjdist.solve(channels, scheme).rate
    paths = kind(network, kind.PRESETS[0])
    true = paths.ends.duals.copy()
    for size in (1e-6, 1e-3, 0.1, 10, np.nan):
        paths.ends.duals[:] = true * (1 + size * random.normal(size=(*true.shape, 2)) @ [1, 1j])
        excess = highest_rate([make_dual_feasible(network, paths.weights(), 0.0)[1]], network.rho, network.nu)[0] - rate
        assert excess.min() > -1e-9 and (size > 1e-6 or np.isnan(size) or np.median(excess) < 1e-4)


@pytest.mark.parametrize("index", [5, 221])
def test_a_relay_with_power_to_spare_is_certified(index):
    from benchmarks.networks import random_network

    scenario = dataclasses.replace(random_network(index), eve_antennas=1, eves_collude=False)
    solution = hjdist.solve(hjdist.draw(index + 1, errors=True, scenario=scenario)[index], "robust-exact")
    assert solution.rate > 0.2 and solution.open_gap == 0


@pytest.mark.parametrize(
    ("given", "words"),
    [
        *(({"schemes": [name], "eves": [1, 2]}, "only for one Eve") for name in ("structured", "robust", "robust-eqv")),
        ({"schemes": ["robust-sdr", "robust-no-jamming"], "eves": 2}, "only for one Eve"),
        ({"schemes": ["robust-exact"], "eve_antennas": 2}, "no exact worst case .* an array"),
        ({"schemes": ["non-robust"], "eves": 2, "eves_collude": [False, True]}, "no exact worst case .* colluding"),
        ({"schemes": ["robust-outage"], "eve_antennas": [1, 2]}, "no exact worst case"),
        ({"eves": 2, "method": "closed-form"}, "is for one Eve"),
        ({"eves": 2, "method": "full", "antennas": 17}, "at most 16"),
        ({"eves": 8, "helpers": 500}, "too large"),
    ],
)
def test_what_is_not_defined_is_refused_before_the_run(given, words):
    with pytest.raises(HjdistError, match=words):
        load_campaign(given)


def test_a_channel_file_is_refused_before_the_run_too(tmp_path):
    np.savez(tmp_path / "mine.npz", **hjdist.draw(4, eves=2).arrays())
    with pytest.raises(HjdistError, match="only for one Eve"):
        local_run(tmp_path / "run", channels=tmp_path / "mine.npz", schemes=["robust"])
    assert not (tmp_path / "run").exists()
    run = local_run(tmp_path / "run", channels=tmp_path / "mine.npz", eves_collude=[False, True], solver="builtin")
    assert run.settings["eves"] == 2 and np.diff(run.curves.to_pandas().query("quantity == 'rate'")["mean"]) < 0


def test_solvers_that_find_nothing_leave_a_failure_or_an_open_gap(monkeypatch):
    from hjdist._relay.schemes.networks import cvxpy_cell

    def give_up(*_, **__):
        raise SolveFailed("no luck")

    monkeypatch.setattr(PerfectPaths, "PRESETS", [options._replace(iterations=1) for options in PerfectPaths.PRESETS])
    monkeypatch.setattr(cvxpy_cell, "CvxpyCell", give_up)
    channels = hjdist.draw(1, eves=2, helpers=1)
    assert hjdist.solve(channels, "zero-forcing").status == "gap" and hjdist.solve(channels).open_gap > 0.1
    assert hjdist.solve(channels, search="grid").detail == "no luck"
