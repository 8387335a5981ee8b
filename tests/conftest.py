import os
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", DO_NOT_TRACK="true", MLFLOW_MODEL_CATALOG_URI="")
os.environ["HJDIST_COMPILE_SIGN"] = "nowhere"  # or what a test prints would depend on which one compiles first
if sys.flags.utf8_mode:  # the commands that the tests start must then write as they read
    os.environ["PYTHONUTF8"] = "1"
if sys.platform != "linux":
    os.environ["MPLBACKEND"] = "agg"  # or a test's figure would open a window
for name in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS"):
    os.environ.pop(name, None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


# The Ray cluster takes longest, and shares the cores best with tests that start no processes of their own.
FIRST = ("system/test_ray_cluster.py", "relay/", "sdp/", "system/")
LINUX_ONLY = ("test_slurm.py", "test_autoscaler.py", "test_ray_internals.py", "test_processes.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Slow files go first, so that no core is left alone with one at the end."""
    for item in items:
        if item.nodeid.startswith("tests/system/") or "ray" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if sys.platform != "linux" and (item.get_closest_marker("linux") or item.path.name in LINUX_ONLY):
            item.add_marker(pytest.mark.skip("needs Linux"))
    items.sort(key=lambda item: [not item.nodeid.startswith(f"tests/{start}") for start in FIRST])


@pytest.fixture(autouse=True)
def _light_by_default(request, monkeypatch):
    """A sweep runs in the test's own process and logs nothing, unless the test is marked `workers` or `mlflow`."""
    if request.node.nodeid.startswith("tests/system/"):
        return
    if not request.node.get_closest_marker("mlflow"):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")
    if not request.node.get_closest_marker("workers") and not {"ray", "engine"} & set(request.fixturenames):
        from support import InProcess, Resources

        for name in ("open_executor", "fresh_process_ahead", "run_fresh"):
            monkeypatch.setattr(Resources, name, getattr(InProcess, name))
        monkeypatch.setattr("hjdist._mlflow.process.started_ahead", lambda *_, **__: nullcontext())


@pytest.fixture(autouse=True)
def _links_need_rights_on_windows(monkeypatch):
    link = Path.symlink_to

    def skip_if_ours(*arguments, **options):
        if Path(sys._getframe(1).f_code.co_filename).is_relative_to(Path(__file__).parent):
            pytest.skip("needs symbolic links")
        link(*arguments, **options)  # pytest makes one for each temporary folder

    if sys.platform == "win32":
        monkeypatch.setattr(Path, "symlink_to", skip_if_ours)


@pytest.fixture(scope="module")
def ray():
    """A real local Ray with two workers, for the rest of the file."""
    from hjdist._engine.ray.session import ray_session

    with ray_session("local", 2):
        yield


@pytest.fixture(params=["local", pytest.param("ray", marks=pytest.mark.slow)])
def engine(request):
    if request.param == "ray":
        request.getfixturevalue("ray")
    return request.param
