"""What a campaign asks of its machines: CPUs, memory and packages."""

import shutil
import sys

import pytest
from support import swept, tiny_wheel

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._engine.machine import usable_memory
from hjdist._store.folder import read_manifest
from hjdist._util.errors import HjdistError
from hjdist._version import software_versions

PROBE = """
import os, time
import numba, threadpoolctl

def trial(scheme, rng):
    start = time.time()
    time.sleep(0.05)
    blas = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    threads = {"blas": blas, "omp": int(os.environ["OMP_NUM_THREADS"]), "numba": numba.config.NUMBA_NUM_THREADS}
    return threads | {"start": start, "end": time.time()}
"""


@pytest.fixture
def probe(tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    return f"{tmp_path}/probe.py:trial"


def ran_one_at_a_time(run):
    trials = run.trials.to_pandas().sort_values("start")
    return (trials.start.to_numpy()[1:] >= trials.end.to_numpy()[:-1]).all()


def memory_of(engine):
    return (sys.modules["ray"].cluster_resources()["memory"] if engine == "ray" else usable_memory()) / 2**30


@pytest.mark.slow
def test_cpus_per_task_reach_the_scheduler_and_the_threads(tmp_path, probe, engine):
    run, said = swept(tmp_path / "run", 2, engine=engine, model=probe, draws=20, cpus_per_task=2)
    assert "on 1 worker." in said and ran_one_at_a_time(run)
    assert {value for name in ("blas", "omp", "numba") for value in run.trials[name].to_pylist()} == {2}
    # The setting outdates no trial. But this model's result is its number of threads, and the spot check sees that.
    with pytest.raises(HjdistError, match=r"had 2\.0 for blas, and now has 1\.0"):
        swept(tmp_path / "run", 2, engine=engine, model=probe, draws=20)
    assert "to compute" not in swept(tmp_path / "run", 2, engine=engine, model=probe, draws=20, cpus_per_task=2)[1]


@pytest.mark.slow
def test_tasks_that_need_most_of_the_memory_take_turns(tmp_path, probe, engine):
    most = 0.6 * memory_of(engine)
    run, said = swept(tmp_path / "run", 2, engine=engine, model=probe, draws=20, memory_per_task_gb=most)
    assert "on 1 worker." in said and ran_one_at_a_time(run)


@pytest.mark.parametrize("name", ["cpus_per_task", "memory_per_task_gb"])
def test_a_task_that_fits_on_no_machine_is_refused(tmp_path, probe, engine, name):
    with pytest.raises(HjdistError, match=f"'{name}' is 4000, but the sweep has only"):
        swept(tmp_path / "run", 2, engine=engine, model=probe, **{name: 4000})


@pytest.mark.slow
@pytest.mark.workers
def test_without_ray_requirements_are_checked_and_their_versions_recorded(tmp_path, probe):
    wanted = ["rich>=1", "numpy<1", "not-there", "elsewhere; python_version < '3'"]
    with pytest.raises(HjdistError, match=r"numpy is at 2.*, not-there is not .* pip install 'numpy<1' not-there$"):
        swept(tmp_path / "run", engine="local", model=probe, requirements=wanted)
    swept(tmp_path / "run", engine="local", model=probe, draws=1, requirements=["rich>=1,<1000"])
    assert "rich" in read_manifest(tmp_path / "run").versions


@pytest.mark.parametrize("text", ["requirements.txt", "-r more", "./mine-1-py3-none-any.whl", "<3"])
def test_what_is_no_requirement_is_refused(text):
    with pytest.raises(HjdistError, match="'requirements' takes packages"):
        load_campaign({"requirements": [text]})


@pytest.mark.parametrize("name", ["requirements", "cpus_per_task", "memory_per_task_gb", "engine", "backup", "keep"])
def test_a_parameter_that_has_a_name_of_ours_must_be_renamed(tmp_path, name):
    (tmp_path / "m.py").write_text(f"def trial(scheme, rng, *, {name}=1.0):\n    return {{'x': {name}}}\n")
    with pytest.raises(HjdistError, match=f"the parameter '{name}' .* clashes with .* Rename it"):
        hjdist.run({"model": f"{tmp_path}/m.py:trial"}, out=tmp_path / "run", **{name: 5000})


def test_of_two_installed_versions_the_one_that_is_imported_is_recorded(tmp_path, monkeypatch):
    for version in ("1.0", "2.0"):
        shutil.unpack_archive(tiny_wheel(tmp_path, version), tmp_path / version, "zip")
        monkeypatch.syspath_prepend(tmp_path / version)
    assert software_versions.__wrapped__("tiny")["tiny"] == "2.0"
