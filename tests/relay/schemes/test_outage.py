"""`robust-outage`, judged on errors that it has not seen."""

import numpy as np
import pytest
from support import judged, local_run, stored_trials

import hjdist
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import solve_batch
from hjdist._relay.system.draws import perturb
from hjdist._relay.system.score import achieved_rate

SAMPLES = 4000


def outage_rates(designed, channels, scenario, target):
    rows = np.repeat(np.arange(len(channels)), SAMPLES)
    actual = perturb(channels[rows], 0, rows, np.tile(np.arange(SAMPLES), len(channels)), scenario.error_law)
    return np.quantile(achieved_rate(designed.design[rows], actual, scenario).reshape(-1, SAMPLES), target, axis=1)


@pytest.mark.parametrize(
    ("target", "settings"),
    [
        (0.03, {"pr_dbm": 20}),
        (0.2, {"eves": 2, "antennas": 4, "helper_antennas": 2, "ps_dbm": 45}),
        (0.05, {"error_law": "gaussian", "antennas": 2, "ps_dbm": 45, "error_alice_helper": 0.3, "sensitivity_dbm": 0}),
        (0.05, {"helpers": 0, "pr_dbm": 30}),
    ],
)
def test_it_beats_its_rivals_and_its_bound_is_its_outage_rate(target, settings):
    scenario = hjdist.Scenario(**{"helpers": 2} | settings)
    channels = hjdist.draw(6, errors=True, scenario=scenario)
    results = solve_batch(
        ["robust-outage", "robust-exact", "non-robust"], channels, scenario, Options(outage_target=target)
    )
    own, *rivals = (outage_rates(each, channels, scenario, target) for each in results.values())
    assert (own > np.max(rivals, 0) - 0.02).all() and own.mean() > np.mean(rivals, 1).max() + 0.01
    np.testing.assert_allclose(results["robust-outage"].bound, own, atol=0.07)  # what two sets of samples differ by
    assert abs(np.mean(results["robust-outage"].bound - own)) < 0.03


def test_its_rate_is_the_worst_case_and_no_draw_depends_on_the_others():
    channels = hjdist.draw(4, errors=True, eves=2, helpers=2)
    solution = hjdist.solve(channels, "robust-outage")
    rate, overdraft = judged(channels, hjdist.Scenario(), solution.W, solution.Q)
    np.testing.assert_allclose(solution.rate, rate, atol=1e-6)
    assert overdraft.max() <= 1e-9 and (solution.bound > solution.rate).all() and np.isnan(solution.rate_ceiling).all()
    np.testing.assert_allclose(hjdist.solve(channels[2], "robust-outage").bound, solution.bound[2], atol=1e-9)
    with pytest.raises(hjdist.HjdistError, match="no one cap"):
        hjdist.solve(channels, "robust-outage", gamma_e=1)


def test_a_failed_candidate_fails_the_draw(monkeypatch):
    from hjdist._relay.schemes import solve

    def failing(scheme, seen, *others):
        designed = closed_form(scheme, seen, *others)
        designed.fail(1, "unsolved", "no luck")
        return designed

    closed_form = solve._by_closed_form
    monkeypatch.setattr(solve, "_by_closed_form", failing)
    solution = hjdist.solve(hjdist.draw(3), "robust-outage")
    assert solution.status.tolist() == ["ok", "unsolved", "ok"] and solution.detail[1] == "a candidate design: no luck"


def test_the_target_is_swept_and_changed_for_this_scheme_alone(tmp_path):
    common = {"schemes": ["robust-outage", "robust-exact"], "draws": 2, "helpers": 1}
    swept = local_run(tmp_path / "swept", outage_target=[0.02, 0.3], **common).curves.to_pandas()
    bounds = swept[(swept.scheme == "robust-outage") & (swept.quantity == "bound")]["mean"].tolist()
    assert bounds[0] < bounds[1] and stored_trials(tmp_path / "swept") == 6
    for target, bound in zip((0.02, 0.3), bounds, strict=True):
        trials = local_run(tmp_path / "fixed", outage_target=target, **common).trials.to_pandas()
        assert trials[trials.scheme == "robust-outage"].bound.mean() == pytest.approx(bound)
