"""Other libraries' private parts stay in one file each, and those libraries stop at the tested version."""

import re
import tomllib
from importlib import metadata

import pytest
from support import ROOT

from hjdist._engine.ray import ray_internals
from hjdist._mlflow import mlflow_internals
from hjdist._sdp import cvxpy_internals


@pytest.mark.parametrize(
    ("pattern", "allowed"),
    [
        (r"\bray\.(_|scripts)|from ray import _", ["ray_internals.py"]),
        (
            r"(import|from) sqlite3|\bmlflow\.(server|store)|from mlflow import .*\b(server|store)\b",
            ["mlflow_internals.py"],
        ),
        (r"from cvxpy\.(atoms|problems|reductions|transforms)|problem\._[a-z]", ["cvxpy_internals.py"]),
        (r"unittest", []),
    ],
)
def test_no_other_file_uses_them(pattern, allowed):
    files = [file for folder in ("hjdist", "jobs", "examples") for file in (ROOT / folder).rglob("*.py")]
    assert [file.name for file in files if re.search(pattern, file.read_text())] == allowed


@pytest.mark.parametrize(("name", "module"), [("ray[default]", ray_internals), ("mlflow", mlflow_internals)])
def test_the_cap_is_the_version_under_test(name, module):
    major, minor = map(int, module.TESTED_VERSION.split("."))
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (text for text in dependencies if text.startswith(f"{name}>="))
    assert allowed.endswith(f",<{major}.{minor + 1}")
    assert metadata.version(name.partition("[")[0]).startswith(f"{major}.{minor}.")


def test_cvxpy_is_held_to_the_versions_under_test():
    oldest, *_, newest = cvxpy_internals.TESTED_VERSIONS
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"cvxpy>={oldest},<1.{int(newest.partition('.')[2]) + 1}" in dependencies
    assert metadata.version("cvxpy").rpartition(".")[0] in cvxpy_internals.TESTED_VERSIONS


def test_the_sweep_uses_no_word_of_the_radio():
    words = r"\b(alice|bob|eves?|secrecy|gamma\w*|γ̄e|relays?|antennas?|jam\w*|harvest\w*|beams?|sinr|channels?|csi)\b"
    packages = ("_campaign", "_store", "_engine", "_results", "_report", "_mlflow")
    files = [
        file for name in packages for file in (ROOT / "hjdist" / name).rglob("*") if file.suffix in (".py", ".jinja")
    ]
    files.remove(ROOT / "hjdist/_store/migrations.py")  # which names what earlier formats stored
    found = {file.name: re.findall(words, file.read_text(), re.IGNORECASE) for file in files}
    assert len(found) > 50 and {name: words for name, words in found.items() if words} == {}
