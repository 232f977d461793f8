import pytest

from tests.support.cluster import local_client


@pytest.fixture(scope="module")
def shared_client():
    with local_client() as client:
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=60)
    return shared_client
