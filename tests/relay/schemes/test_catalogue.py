"""Declaring a scheme: what a new one needs, and what the declarations promise."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from support import judged

import hjdist
from hjdist._relay.schemes.catalogue import SCHEMES, Scheme, by_name, problem_of, version_of
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.problem import DirectProblem
from hjdist._relay.schemes.solve import cap_search, has_cells, solve_batch
from hjdist._relay.schemes.validation import check_scheme
from hjdist._relay.system.design import silent_design

STYLE = SCHEMES["optimal"].style
SCENARIO = hjdist.Scenario()


def maximum_ratio(channels, scenario):
    """All of the relay's power straight at Bob, and no jamming."""
    direction = channels.relay_bob.conj() / np.linalg.norm(channels.relay_bob, axis=-1, keepdims=True)
    return dataclasses.replace(silent_design(channels), beam=np.sqrt(scenario.pr_watts) * direction)


@pytest.fixture
def declare(monkeypatch):
    def declare(function=maximum_ratio, **details):
        monkeypatch.setitem(SCHEMES, "mrt", Scheme("mrt", "", DirectProblem("mrt", function), STYLE, **details))
        return SCHEMES["mrt"]

    return declare


def judged_mrt(channels):
    """The rate of W ∝ h̃0* h0ᴴ at full power."""
    relay = np.einsum("di,dj->dij", channels.relay_bob.conj(), channels.alice_relay.conj())
    signal = np.linalg.norm(np.einsum("dij,dj->di", relay, channels.alice_relay), axis=-1) ** 2
    spent = SCENARIO.ps_watts * signal + SCENARIO.noise_watts("relay") * np.linalg.norm(relay, axis=(1, 2)) ** 2
    relay *= np.sqrt(SCENARIO.pr_watts / spent)[:, None, None]
    return judged(channels, SCENARIO, relay, np.zeros((len(channels), 5, 3, 3)))[0]


@pytest.mark.parametrize(
    "settings",
    [{}, {"search": "grid"}, {"solver": "builtin"}, *({"method": m} for m in ("closed-form", "reduced", "full"))],
    ids=str,
)
def test_a_scheme_that_is_one_function_gives_its_own_design_under_any_options(declare, settings):
    scheme, options, channels = declare(), Options(**settings), hjdist.draw(20)
    check_scheme(scheme, hjdist.Scenario(antennas=100), options)
    designed = solve_batch(["mrt"], channels, SCENARIO, options)["mrt"]
    assert not has_cells(scheme, options)
    assert set(designed.status) == {"ok"} and np.isnan(designed.bound).all() and designed.rate.max() > 1
    np.testing.assert_allclose(designed.rate, judged_mrt(channels), rtol=0, atol=1e-9)


def test_a_direct_scheme_can_be_judged_under_errors(declare):
    declare(robust=True)
    channels = hjdist.draw(5, errors=True)
    rate = solve_batch(["mrt"], channels, SCENARIO, Options())["mrt"].rate
    assert rate.max() > 0
    np.testing.assert_allclose(rate, judged_mrt(channels), rtol=0, atol=1e-6)


def test_a_direct_design_over_its_budget_is_a_failure(declare):
    def greedy(channels, scenario):
        design = maximum_ratio(channels, scenario)
        design.beam[1] *= 1.01
        return design

    declare(greedy)
    designed = solve_batch(["mrt"], hjdist.draw(3), SCENARIO, Options())["mrt"]
    assert list(designed.status) == ["ok", "over-budget", "ok"] and np.isnan(designed.rate[1])


def test_a_direct_scheme_refuses_a_cap(declare):
    declare()
    with pytest.raises(hjdist.HjdistError, match="no cap on Eve's SINR"):
        solve_batch(["mrt"], hjdist.draw(1), SCENARIO, Options(), gamma_e=1.0)


def test_a_name_without_functions_is_no_scheme():
    with pytest.raises(TypeError, match="'mrt' needs an SdpProblem or a DirectProblem"):
        Scheme("mrt", "", "mrt", STYLE)


def test_a_design_for_errors_must_be_judged_under_them():
    with pytest.raises(ValueError, match="needs robust=True"):
        Scheme("mine", "", SCHEMES["robust"].problem, STYLE)


@pytest.mark.parametrize(
    ("scheme", "problem", "twice"), [("optimal", "mrt", "schemes"), ("mrt", "optimal", "problems")]
)
def test_a_name_cannot_be_taken_twice(scheme, problem, twice):
    with pytest.raises(ValueError, match=f"two {twice} are named 'optimal'"):
        by_name([*SCHEMES.values(), Scheme(scheme, "", DirectProblem(problem, maximum_ratio), STYLE)])


@pytest.mark.parametrize(
    ("scheme", "method", "stored"),
    [
        ("structured", "auto", "optimal"),
        ("structured", "full", "structured"),
        ("non-robust", "full", "optimal"),
        ("robust", "auto", "robust-sdr"),
        *((name, "auto", name) for name in ("zero-forcing", "isotropic", "no-jamming")),
        *((name, "auto", name) for name in ("robust-eqv", "robust-no-jamming", "robust-exact")),
    ],
)
def test_problems_keep_the_names_that_stored_cells_have(scheme, method, stored):
    assert problem_of(SCHEMES[scheme], Options(method=method)) == stored


@pytest.mark.parametrize(("name", "last"), [("robust", 5), ("robust-exact", 100), ("optimal", 100)])
def test_only_the_papers_robust_grids_end_at_gamma_e_max(name, last):
    options = Options(search="grid", gamma_e_max=5)
    assert has_cells(SCHEMES[name], options) and not has_cells(SCHEMES[name], Options())
    assert cap_search(SCHEMES[name], options).next_caps()[-1] == last


def test_only_schemes_whose_values_were_corrected_have_left_their_first_version():
    def corrected(options, **settings):
        scenarios = [hjdist.Scenario(), hjdist.Scenario(**settings)]
        return {name for name, scheme in SCHEMES.items() if version_of(scheme, options, scenarios) != "1"}

    robust = {name for name, scheme in SCHEMES.items() if scheme.robust} - {"robust-outage"}  # which is new
    assert corrected(Options()) == corrected(Options(method="reduced")) == robust
    assert corrected(Options(search="grid")) == robust - {"robust-exact"}
    assert corrected(Options(search="grid"), eves=2) == robust | {"robust-outage"}
    assert corrected(Options(search="grid"), rectifier="per-antenna", harvester="logistic") == robust


def test_the_catalogue_loads_no_solver():
    code = (
        "import sys, hjdist._relay.schemes.catalogue; "
        "print(*{'scipy', 'numba', 'cvxpy', 'clarabel'}.intersection(sys.modules), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120) == ""
