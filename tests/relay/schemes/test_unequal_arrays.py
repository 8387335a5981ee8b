"""With one Eve, every scheme takes any helper array that it can use, and any harvester."""

import numpy as np
import pytest
from support import judged

import hjdist
from hjdist._relay.schemes.catalogue import SCHEMES

SIZES = [(3, 1), (1, 3), (2, 4)]


@pytest.mark.parametrize(("antennas", "helper_antennas"), SIZES)
def test_every_scheme_is_within_budget_and_scored_as_the_judge_scores_it(antennas, helper_antennas):
    scenario = hjdist.Scenario(
        antennas=antennas, helper_antennas=helper_antennas, helpers=2, ps_dbm=45, harvester="logistic", eve_distance_m=7
    )
    for name, scheme in SCHEMES.items():
        channels = hjdist.draw(3, errors=scheme.robust, scenario=scenario)
        if antennas < scheme.min_antennas or helper_antennas < scheme.min_helper_antennas:
            with pytest.raises(hjdist.HjdistError, match="needs at least 2 antennas"):
                hjdist.solve(channels, name)
            continue
        solution = hjdist.solve(channels, name)
        rate, overdraft = judged(channels, scenario, solution.W, solution.Q)
        assert solution.Q.shape == (3, 2, helper_antennas, helper_antennas) and overdraft.max() < 1e-9, name
        assert rate.max() > 0 and set(solution.detail) == {""}, name
        np.testing.assert_allclose(solution.rate, rate, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("name", "antennas", "helper_antennas"),
    [("optimal", 2, 1), ("zero-forcing", 1, 3), ("isotropic", 2, 4), ("robust", 2, 1), ("robust-exact", 1, 2)],
)
def test_a_cell_is_that_of_the_full_problem(name, antennas, helper_antennas):
    channels = hjdist.draw(1, errors=True, antennas=antennas, helper_antennas=helper_antennas, helpers=2, ps_dbm=45)
    fast, full = (hjdist.solve(channels, name, gamma_e=0.5, method=method) for method in ("auto", "full"))
    assert full.gamma_b > 0.1
    np.testing.assert_allclose(fast.gamma_b, full.gamma_b, rtol=1e-4)
