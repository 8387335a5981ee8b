"""A solver that stands in for the one that was asked for is counted where the user looks."""

import mosek
import numpy as np
import pytest
from support import local_run

import hjdist
from hjdist._cli.main import main
from hjdist._sdp import mosek_licence


@pytest.fixture(autouse=True)
def licence_server_has_gone(monkeypatch):
    def refuse(_):
        raise mosek.Error(mosek.rescode.err_license_server, "gone")

    monkeypatch.setattr(mosek_licence, "_licence_found", True)
    monkeypatch.setattr(mosek.Task, "optimize", refuse)


def test_solve_counts_its_fallbacks(tmp_path, capsys):
    np.savez(file := tmp_path / "channels.npz", **hjdist.draw(2).arrays())
    assert main(["solve", str(file), "--scheme=optimal", "--set=solver=mosek", f"--out={tmp_path}/designs.npz"]) == 0
    assert "Draws by solver: clarabel 2 (2 fell back from mosek)" in capsys.readouterr().out


def test_a_run_counts_its_fallbacks(tmp_path, capsys):
    local_run(tmp_path, draws=2, solver="mosek")
    assert main(["run", str(tmp_path), "--tracking-uri", "none"]) == 0
    assert "Trials by solver: clarabel 2 (2 fell back from mosek)" in capsys.readouterr().out
