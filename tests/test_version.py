"""The digest by which a node shows that it runs the driver's code."""

import runpy
import shutil

from support import ROOT


def test_an_edit_to_any_module_changes_the_build(tmp_path):
    package = shutil.copytree(ROOT / "hjdist", tmp_path / "hjdist", ignore=shutil.ignore_patterns("__pycache__"))
    build_id = runpy.run_path(str(package / "_version.py"))["build_id"]
    builds = {build_id()}
    files = sorted(package.rglob("__init__.py"))
    for file in files:
        file.write_text(file.read_text() + "\n")
        builds.add(build_id())
        file.write_bytes(file.read_bytes().replace(b"\r", b"").replace(b"\n", b"\r\n"))
        builds.add(build_id())  # the same, since line ends are no edit
    assert len(builds) == len(files) + 1 > 10
