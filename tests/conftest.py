import os

import pytest
from hypothesis import HealthCheck, settings

from harness import SHARED

pytest_plugins = ["support.stores"]

os.environ.update(
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    DO_NOT_TRACK="1",
    OPENBLAS_NUM_THREADS="1",
    ULTIMO_CACHE="off",  # or a test that compares two runs would compare a checkpoint with itself
)
for name in ("PREFECT_API_URL", "ULTIMO_STORE", "ULTIMO_WORKERS", "ULTIMO_DASK"):
    os.environ.pop(name, None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_prefect_home(tmp_path_factory):
    """No test reads or leaves anything in the user's own Prefect home."""
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect"))


@pytest.fixture
def shared():
    """The path of a file or folder beside the repository; the test is skipped without it."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is not here")
        return SHARED / name

    return find
