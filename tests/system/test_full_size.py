"""`method: full` against the reference values, where that takes many solves at the printed size."""

import pytest
from support import EXPECTED, cut, full_problem, judged, reference_case, to_matrices

from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import solve_batch

CASES = ["paper-nt3", "two-antennas", "weak-source", "low-noise", "parallel-and-zero", "one-antenna"]
ROBUST = ["robust-sdr", "robust-eqv", "robust-no-jamming", "robust-exact"]
FULL, REDUCED = Options(method="full", solver="clarabel"), Options(method="reduced")


@pytest.mark.parametrize(("case", "scheme"), [(case, scheme) for case in CASES for scheme in EXPECTED[case]["rate"]])
def test_the_design_at_the_best_cap_has_the_reference_rate(case, scheme):
    channels, scenario = reference_case(case)
    expected = EXPECTED[case]["rate"][scheme]
    caps = solve_batch([scheme], channels, scenario, Options())[scheme].gamma_e
    for draw in range(2 if (case, scheme) == ("weak-source", "optimal") else len(channels)):
        designed = solve_batch([scheme], channels[draw], scenario, FULL, gamma_e=float(caps[draw]))[scheme]
        rate, overdraft = judged(channels[draw], scenario, *to_matrices(designed.design, channels[draw], scenario))
        assert overdraft[0] <= 1e-9
        for value in (rate[0], designed.bound[0]):
            assert value == pytest.approx(expected[draw], abs=EXPECTED[case].get("tolerance", 1e-6))


@pytest.mark.parametrize("case", ["two-antennas", "parallel-and-zero", "one-antenna"])
def test_the_search_finds_the_reference_rate(case):
    channels, scenario = reference_case(case)
    for scheme, expected in EXPECTED[case]["rate"].items():
        draws = slice(1, 3) if case == "two-antennas" else slice(None)
        designed = solve_batch([scheme], channels[draws], scenario, FULL)[scheme]
        assert designed.rate == pytest.approx(expected[draws], abs=EXPECTED[case].get("tolerance", 1e-6))


@pytest.mark.parametrize("case", ["paper-nt3", "two-antennas"])
def test_cells_match_the_reference(case):
    channels, scenario = reference_case(case)
    for cap, expected in EXPECTED[case]["cells"]["optimal"].items():
        problems = [full_problem("optimal", channels[draw], scenario, "clarabel") for draw in range(len(channels))]
        values = [problem.cell(float(cap)).gamma_b for problem in problems]
        assert values == pytest.approx(expected, rel=1e-4)
        # The reference's cells are good to about 1e-6, and the closed form's to rounding.
        closed = solve_batch(["optimal"], channels, scenario, Options(), gamma_e=float(cap))["optimal"]
        assert values == pytest.approx(closed.gamma_b, rel=1e-7)


@pytest.mark.parametrize("name", ["robust-sdr", "robust-eqv"])
def test_full_equals_reduced_where_the_relay_jams_with_two_beams(name):
    channels, scenario = reference_case("robust-weak-source")
    channels = cut(channels[0], 3, 1)
    full, reduced = (solve_batch([name], channels, scenario, how, gamma_e=1.0)[name] for how in (FULL, REDUCED))
    assert full.gamma_b == pytest.approx(reduced.gamma_b, rel=1e-5)
    assert full.rate[0] >= full.bound[0] > 0


@pytest.mark.parametrize("name", ROBUST)
def test_the_search_finds_the_reference_bound(name):
    channels, scenario = reference_case("robust-two-antennas")
    channels = channels[1]
    designed = solve_batch([name], channels, scenario, FULL)[name]
    rate, overdraft = judged(channels, scenario, *to_matrices(designed.design, channels, scenario))
    assert designed.bound[0] == pytest.approx(EXPECTED["robust-two-antennas"]["bound"][name][1], abs=1e-4)
    assert rate[0] >= designed.bound[0] - 1e-4
    assert overdraft[0] <= 1e-9
