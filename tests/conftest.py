import os
import sys
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", DO_NOT_TRACK="true", MLFLOW_MODEL_CATALOG_URI="")
for name in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS"):
    os.environ.pop(name, None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


# The Ray cluster takes longest, and shares the cores best with tests that start no processes of their own.
FIRST = ("system/test_ray_cluster.py", "radio/", "sdp/", "system/")


def pytest_collection_modifyitems(items):
    """Slow files go first, so that no core is left alone with one at the end."""
    items.sort(key=lambda item: [not item.nodeid.startswith(f"tests/{start}") for start in FIRST])


@pytest.fixture(scope="session")
def _ray_holder():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def ray(_ray_holder):
    """A real local Ray with two workers. It takes seconds to start, so it is left running for the next file."""
    from hjdist._sweep.cluster.session import ray_session

    if not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
        _ray_holder.enter_context(ray_session("local", 2))


@pytest.fixture
def no_ray(_ray_holder):
    _ray_holder.close()
