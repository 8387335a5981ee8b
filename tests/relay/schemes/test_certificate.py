"""The exported certificates, and examples/check_certificate.py, which shares no code with hjdist."""

import ast
import dataclasses
import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import hjdist_command, local_run, slow_except

import hjdist
from benchmarks.certificates import CHECKER, KINDS, solved_files
from hjdist._usercode.pickling import unpickled

ROBUST = {"errors": True, "ps_dbm": 40, "pr_dbm": 20, "helpers": 2}


@pytest.fixture
def check(checker, tmp_path, capsys):
    """From channels, a scheme and a change to the file of designs, to the checker's exit code and its output."""

    def run(channels, scheme, tamper=lambda arrays: None, **settings):
        first, second = solved_files(tmp_path, channels, scheme, **settings)
        arrays = dict(np.load(second))
        tamper(arrays)
        np.savez(second, **arrays)
        return checker.main(first, second), capsys.readouterr().out

    return run


@pytest.fixture
def checker():
    spec = importlib.util.spec_from_file_location("check_certificate", CHECKER)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_checkers_defaults_are_ours(checker):
    ours = {name: getattr(hjdist.Scenario(), name) for name in checker.DEFAULTS}
    assert ours | {"sensitivity_dbm": -np.inf, "saturation_dbm": np.inf} == checker.DEFAULTS


def test_the_checker_needs_only_numpy():
    tree = ast.parse(Path(CHECKER).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", None) or node.names[0].name for node in imports}
    assert {name.partition(".")[0] for name in modules} - sys.stdlib_module_names == {"numpy"}


@pytest.mark.filterwarnings("ignore:.*(call for a null|does nothing here)")
@pytest.mark.parametrize(
    "kind", slow_except(KINDS, "exact", "exact, arrays", "errors", "errors, rectifiers", "errors, several Eves")
)
def test_every_kind_of_draw_is_proved(check, kind):
    scheme, draw = KINDS[kind]
    code, output = check(draw(3), scheme)
    assert code == 0 and output.startswith("3 of 3 draws"), output


@pytest.mark.parametrize("settings", [{"search": "grid"}, {"solver": "clarabel"}], ids=str)
@pytest.mark.parametrize("scheme", ["optimal", "robust-exact"])
def test_every_search_exports_the_proof(check, scheme, settings):
    assert check(hjdist.draw(2, **ROBUST), scheme, **settings)[0] == 0


def scaled(name, factor):
    def tamper(arrays):
        rows = arrays["certificate_draw"] == 1 if name.startswith("certificate") else 1
        arrays[name][rows] *= factor

    return tamper


def lowered(arrays):
    arrays["rate_ceiling"][1] -= 2e-5


def indefinite(arrays):
    arrays["Q"][1, 0] += np.trace(arrays["Q"][1, 0]) * np.diag([2, -2, 0])


FORGERIES = {
    "a lowered ceiling": (lowered, "does not prove"),
    "no ceiling": (scaled("rate_ceiling", np.nan), "states no rate_ceiling"),
    "a low price": (scaled("certificate_price", 0.5), "does not prove"),
    "a high price": (scaled("certificate_price", 1e6), "price is too high"),
    "a negative price": (scaled("certificate_price", -1), "price is negative"),
    "no proof": (scaled("certificate_draw", -1), "no certificate"),
    "the relay over its budget": (scaled("W", 1.00001), "the relay spends more"),
    "helpers over their budgets": (scaled("Q", 1e3), "a helper spends more"),
    "a Q that is no covariance": (indefinite, "positive semidefinite"),
}


@pytest.mark.parametrize("forgery", FORGERIES)
@pytest.mark.parametrize(
    ("scheme", "sizes"),
    [("optimal", {}), ("optimal", {"eves": 2, "eve_antennas": 2}), ("robust-exact", {}), ("robust-exact", {"eves": 2})],
    ids=str,
)
def test_a_forgery_is_rejected_and_its_draw_is_named(check, scheme, sizes, forgery):
    tamper, words = FORGERIES[forgery]
    code, output = check(hjdist.draw(3, **ROBUST, **sizes), scheme, tamper)
    first, summary = output.splitlines()
    assert code == 1 and first.startswith("draw 1: ") and words in first and summary.startswith("2 of 3")


@pytest.mark.parametrize("link", ["relay_bob", "relay_eve", "helper_bob", "helper_eve", "alice_helper"])
@pytest.mark.parametrize("eves", [1, 2])
def test_a_moment_outside_its_ball_is_rejected(check, link, eves):
    code, output = check(hjdist.draw(3, **ROBUST, eves=eves), "robust-exact", scaled(f"certificate_{link}", 1.0001))
    assert code == 1 and output.startswith(f"draw 1: {link} has a moment outside its ball")


def test_the_settings_are_those_of_the_channels(check):
    code, output = check(hjdist.draw(2), "optimal", pr_dbm=0)
    assert code == 1 and output.startswith("draw 0: ") and output.endswith("than the channels': pr_dbm.\n")


def test_a_worst_case_proof_does_not_pass_for_perfect_csi(check):
    def relabel(arrays):
        arrays["hjdist_settings"] = np.array('{"scheme": "optimal"}')

    assert "outside its ball" in check(hjdist.draw(1, **ROBUST), "robust-exact", relabel)[1]


def test_only_the_two_optima_have_a_certificate():
    channels = hjdist.draw(2, errors=True, eves=2)
    assert list(hjdist.solve(channels).certificate) == ["draw", "price"]
    assert hjdist.solve(channels, "robust-exact").certificate["helper_eve"].shape[1:3] == (5, 2)
    assert all(hjdist.solve(channels, name).certificate == {} for name in ("zero-forcing", "non-robust"))


@pytest.mark.parametrize(("scheme", "eves"), [("robust-exact", 1), ("optimal", 2), ("robust-exact", 2)])
def test_a_pickled_solution_outlives_a_move_of_the_classes_in_its_proofs(scheme, eves):
    solution = hjdist.solve(hjdist.draw(2, errors=True, eves=eves), scheme)
    moved = pickle.dumps(solution, protocol=0).replace(b"hjdist._relay.", b"hjdist._elsewhere.")
    np.testing.assert_equal(unpickled(moved).certificate, solution.certificate)


def test_draws_keep_their_numbers_across_chunks(check, monkeypatch):
    monkeypatch.setattr("hjdist._api.designing.chunk_size", lambda scenario: 2)
    assert check(hjdist.draw(5, **ROBUST), "robust-exact")[0] == 0


@pytest.mark.filterwarnings("ignore:.*does nothing here")
def test_a_safe_budget_leaves_a_gap_that_covers_the_designs_that_spend_more():
    harvester = {"rectifier": "per-antenna", "sensitivity_dbm": -12, "error_alice_helper": 0.05}
    channels = hjdist.draw(12, errors=True, antennas=1, helper_antennas=2, error_eve=0.01, **harvester)
    solution = hjdist.solve(channels, "robust-exact")
    # With two antennas, a fine scan of the ball's edge gives the least harvest. Exact links then hand out that much.
    angles = np.linspace(0, np.pi / 2, 20001)[:, None, None, None]
    losses = np.sqrt(channels.eps_alice_helper)[..., None] * np.cos(angles - [0, np.pi / 2])
    received = np.maximum(abs(channels.alice_helper) - losses, 0) ** 2
    least = (received * (received >= 10**-4.2)).sum(-1).min(0) * (1 - 1e-3)
    exact = dataclasses.replace(channels, alice_helper=np.sqrt(least)[..., None] * [1, 0], eps_alice_helper=0 * least)
    real = hjdist.solve(exact, "robust-exact", sensitivity_dbm=None).rate
    is_beaten = real > solution.rate + 1e-4
    assert is_beaten.any() and (solution.open_gap[is_beaten] > 0).all() and (real <= solution.rate_ceiling).all()


def run_checker(*paths):
    return subprocess.run([sys.executable, CHECKER, *paths], capture_output=True, text=True, check=False)


def test_the_commands_write_what_the_checker_reads(tmp_path):
    channels, designs = tmp_path / "channels.npz", tmp_path / "designs.npz"
    np.savez(channels, **hjdist.draw(2).arrays())  # with no settings and no radii, the defaults hold
    hjdist_command("solve", channels, "--scheme", "robust-exact", "--out", designs)
    assert run_checker(channels, designs).returncode == 0
    missing = run_checker(channels, tmp_path / "none.npz")
    assert missing.returncode == 1 and missing.stderr.startswith("Nothing is proved")


def test_a_replayed_trial_has_its_proof(tmp_path):
    run, trial = local_run(tmp_path / "run", schemes=["robust-exact"], draws=2), tmp_path / "trial.npz"
    hjdist_command("replay", run.folder, "--scheme", "robust-exact", "--draw", "1", "--out", trial)
    assert run_checker(trial, trial).stdout.startswith("1 of 1 draws")
    assert len(hjdist.read_channels(trial)) == 1
