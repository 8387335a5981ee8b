"""jobs/install.py, with a site's index that is a folder, and a stand-in for uv."""

import json
import os
import runpy
import subprocess
import sys
import zipfile

import pytest
from support import ROOT

UV_VERSION = runpy.run_path(str(ROOT / "jobs/install.py"))["UV"].partition("==")[2]
UV = "import json, os, sys; json.dump([sys.argv, dict(os.environ)], open(os.environ['NOTES'], 'w')); sys.exit({})"


def wheel(index, name, version, code=""):
    (index / name).mkdir(parents=True)
    file, info = f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    with zipfile.ZipFile(index / name / file, "w") as archive:
        archive.writestr(f"{name}.py", code)
        archive.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    (index / name / "index.html").write_text(f'<!DOCTYPE html><a href="{file}">{file}</a>')


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    return tmp_path_factory.mktemp("install") / "venv"


@pytest.mark.parametrize("uv_exit", [None, 0, 1], ids=["no uv", "uv works", "uv fails"])
def test_uv_gets_pips_index_and_pip_steps_in_where_it_must(tmp_path, venv, uv_exit):
    index, notes = tmp_path / "index", tmp_path / "notes"
    wheel(index, "wanted", "1")
    if uv_exit is not None:
        wheel(index, "uv", UV_VERSION, UV.format(uv_exit))
    (tmp_path / "pip.conf").write_text(
        f"[global]\nindex-url = file:///nowhere\n"
        f"[install]\nindex-url = {index.as_uri()}\nextra-index-url = {index.as_uri()}\n"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PIP_", "XDG_"))}
    environment |= {"PIP_CONFIG_FILE": str(tmp_path / "pip.conf"), "PIP_FIND_LINKS": f"{index} {tmp_path}"}
    environment |= {"PIP_DISABLE_PIP_VERSION_CHECK": "1", "NOTES": str(notes)}
    for file in venv.glob("lib/*/site-packages/*"):
        if file.name.startswith(("uv", "wanted")):
            file.rename(tmp_path / file.name)

    subprocess.run([sys.executable, ROOT / "jobs/install.py", venv, "wanted"], env=environment, check=True)
    assert (venv / "bin/pip").exists()
    assert any(venv.glob("lib/*/site-packages/wanted.py")) == (uv_exit != 0)
    if uv_exit is not None:
        words, variables = json.loads(notes.read_text())
        assert words[-1] == "wanted" and index.as_uri() not in " ".join(words)
        assert (variables["UV_DEFAULT_INDEX"], variables["UV_FIND_LINKS"]) == (index.as_uri(), f"{index},{tmp_path}")
