import pytest

from tests.support.treatments import ARM, Y_OF_ARMS, X, forest, w, y


@pytest.fixture(scope="session")
def model():
    return forest(200).fit(X, y, treatment=w)


@pytest.fixture(scope="session")
def of_arms():
    return forest(200).fit(X, Y_OF_ARMS, treatment=ARM)


@pytest.fixture
def few_centring_trees(monkeypatch):
    monkeypatch.setattr("gpuvar.first_stage.cross_fit.NUISANCE_PAIRS", 8)
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
