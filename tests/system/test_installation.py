"""hjdist installed from a wheel and from a git URL, and used away from the checkout."""

import os
import shutil
import site
import subprocess
import sys

import pytest
from support import ROOT, needs

import hjdist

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


def run(*words, **options):
    result = subprocess.run(words, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_bundled_campaign_with_the_example_scheme(tmp_path, source):
    offline = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation")
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("hjdist-*.whl")
    else:
        needs("git")
        package = f"git+file://{ROOT}"
    # The new environment borrows the libraries of this one, but not its hjdist.
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    (libraries,) = venv.glob("lib/*/site-packages")
    (libraries / "borrowed.pth").write_text(site.getsitepackages()[0])
    (plugin := tmp_path / "plugin").mkdir()
    shutil.copy(ROOT / "examples/matched.py", plugin)
    (plugin / "pyproject.toml").write_text(PLUGIN)
    away = {"cwd": tmp_path, "env": {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}}
    run(venv / "bin/python", "-m", "pip", "install", "--ignore-installed", *offline, package, plugin, **away)
    assert str(venv) in run(venv / "bin/python", "-c", "import hjdist; print(hjdist.__file__)", **away)

    schemes = "schemes=optimal,plugin/matched.py:matched,installed-matched"
    run(venv / "bin/hjdist", "run", "rate-vs-ps", "--set", schemes, "--tracking-uri", "none", **away)
    curves = hjdist.load(tmp_path / "runs/rate-vs-ps").curves.to_pandas().query("quantity == 'rate'")
    best, from_file, installed = (rows["mean"].to_numpy() for _, rows in curves.groupby("scheme", sort=False))
    assert (
        (curves.failed == 0).all()
        and (from_file == installed).all()
        and (from_file > 0).all()
        and (from_file < best).all()
    )
    assert (tmp_path / "runs/rate-vs-ps/report.html").exists()
