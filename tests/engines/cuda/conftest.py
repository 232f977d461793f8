import pytest

from tests.support import host_cuda


@pytest.fixture
def host():
    """The test double device, whose memory and counters a test may set and read."""
    if not host_cuda.AVAILABLE:
        pytest.skip("needs g++ on Linux")
    with host_cuda.installed() as gpu:
        yield gpu


@pytest.fixture(params=["host", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    """Runs a test twice: on host threads, and on a GPU if there is one."""
    if request.param == "host":
        request.getfixturevalue("host")
    return request.param


@pytest.fixture
def small_geometry():
    with host_cuda.small_geometry():
        yield
