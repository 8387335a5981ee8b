"""hjdist installed from a wheel and from a git URL, without MOSEK and with it, and used away from the checkout."""

import os
import shutil
import site
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from support import ROOT, needs

import hjdist
from hjdist._sdp.solve import compile_sdp_solver

LIBRARIES = Path(site.getsitepackages()[0])
PLUGIN = """
[build-system]
build-backend = "hatchling.build"
requires = ["hatchling"]
[project]
name = "matched"
version = "1"
[project.entry-points."hjdist.schemes"]
installed-matched = "matched:matched"
"""
WITHOUT_MOSEK = """
import cvxpy as cp, hjdist
from hjdist._cli.main import main

X = cp.Variable((2, 2), PSD=True)
problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == 1])
assert "MOSEK" not in cp.installed_solvers() and abs(problem.solve() - 2) < 1e-3
hjdist.solve_sdp(problem, solver="MOSEK")
assert abs(problem.value - 2) < 1e-6
assert hjdist.solve(hjdist.draw(1, antennas=3), method="full").rate[0] > 0
assert main(["run", "--set", "solver=mosek"]) == 2
"""


class Environment:
    """A new one, which borrows the libraries of ours, but neither hjdist nor MOSEK."""

    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "venv/bin"
        self.run(sys.executable, "-m", "venv", "--without-pip", "venv")
        (self.libraries,) = folder.glob("venv/lib/*/site-packages")
        for entry in LIBRARIES.iterdir():
            if "hjdist" in entry.name or entry.name.lower().startswith("mosek"):
                continue
            if entry.suffix == ".dist-info":  # uv follows no link here. Without a RECORD it can remove no file of ours.
                shutil.copytree(entry, self.libraries / entry.name, ignore=shutil.ignore_patterns("RECORD", "licenses"))
            else:
                (self.libraries / entry.name).symlink_to(entry)

    def run(self, *words):
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        result = subprocess.run(words, capture_output=True, text=True, cwd=self.folder, env=variables)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    def install(self, *words):
        """Install with the dependencies, for which only this folder is searched. pip takes 6 s to go through them."""
        offline = ("--no-config", "--no-cache", "--no-index", "--find-links", ".", "--no-build-isolation")
        self.run(pytest.importorskip("uv").find_uv_bin(), "pip", "install", "--python", "venv", *offline, *words)

    def offer_mosek(self):
        """Make a wheel that leads to our MOSEK, which is too large to pack."""
        (self.folder / "real").mkdir()
        (self.folder / "real/mosek").symlink_to(LIBRARIES / "mosek")
        version = metadata.version("mosek")
        info = f"mosek-{version}.dist-info"
        with zipfile.ZipFile(self.folder / f"mosek-{version}-py3-none-any.whl", "w") as wheel:
            wheel.writestr("mosek.pth", str(self.folder / "real"))
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: mosek\nVersion: {version}\n")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            wheel.writestr(f"{info}/RECORD", "")

    def quickstart(self, *words):
        self.run(self.bin / "hjdist", "run", "--set", "draws=2", "--workers", "1", "--tracking-uri", "none", *words)
        assert (self.folder / "runs/quickstart/report.html").exists()
        run = hjdist.load(self.folder / "runs/quickstart")
        assert len(run.trials) == 3 * 7 * 2 and len(run.failures) == 0
        return run.curves.to_pandas().query("quantity == 'rate'")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_quickstart_without_mosek_and_with_it(tmp_path, source):
    new = Environment(tmp_path)
    new.offer_mosek()
    if source == "wheel":
        subprocess.run(
            [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
        )
        (package,) = (file.as_uri() for file in tmp_path.glob("hjdist-*.whl"))
    else:
        needs("git")
        package = f"git+file://{ROOT}"

    new.install(f"hjdist @ {package}")
    assert not list(new.libraries.glob("mosek*"))
    new.quickstart()
    if source == "wheel":
        compile_sdp_solver()
        for file in ROOT.glob("hjdist/**/*.compiled"):  # compiling them again would take a minute
            (copy := new.libraries / file.relative_to(ROOT)).parent.mkdir(exist_ok=True)
            shutil.copy(file, copy)
        assert "MOSEK, which is not installed" in new.run(new.bin / "python", "-c", WITHOUT_MOSEK)

    (plugin := tmp_path / "plugin").mkdir()
    shutil.copy(ROOT / "examples/matched.py", plugin)
    (plugin / "pyproject.toml").write_text(PLUGIN)
    new.install(f"hjdist[mosek] @ {package}", plugin)
    assert str(new.libraries) in new.run(new.bin / "python", "-c", "import hjdist, mosek; print(hjdist.__file__)")
    shutil.rmtree(tmp_path / "runs")
    curves = new.quickstart("--set", "schemes=optimal,plugin/matched.py:matched,installed-matched")
    best, from_file, installed = (rows["mean"].to_numpy() for _, rows in curves.groupby("scheme", sort=False))
    assert (from_file == installed).all() and (from_file > 0).all() and (from_file < best).all()
