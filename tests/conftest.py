import importlib.util

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def has_gpu():
    if importlib.util.find_spec("cupy") is None:
        return False
    import cupy

    return cupy.cuda.is_available()


def pytest_collection_modifyitems(items):
    lacking = {}
    if not has_gpu():
        lacking["gpu"] = "no CUDA device"
    if importlib.util.find_spec("cuml") is None:
        lacking["rapids"] = "RAPIDS is not installed; see `make test-rapids`"
    for item in items:
        for marker, reason in lacking.items():
            if item.get_closest_marker(marker):
                item.add_marker(pytest.mark.skip(reason=reason))
