"""The refit under each link, against scikit-learn's generalised linear models."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from gpuvar.ensemble.auxiliary import in_this_process
from gpuvar.execution.protocol import Functional, RunSettings
from gpuvar.first_stage import refit
from gpuvar.first_stage.gam.basis import column_bases
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.trend import Items
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.links import LINKS
from tests.support.cluster import client_in_this_process
from tests.support.tables import forest

N, AT = 6000, np.array([[0.1], [0.8]])
RANDOM = np.random.default_rng(0)
x, WEIGHTS = RANDOM.random(N), 0.5 + RANDOM.random(N)
FAMILIES = {
    # The response, the variance as a function of the linear predictor, and the peer.
    "identity": (3 * x + RANDOM.normal(size=N), np.ones_like, LinearRegression()),
    "log": (RANDOM.poisson(np.exp(2 * x - 1)), np.exp, PoissonRegressor(alpha=0, tol=1e-10)),
    "logit": (
        RANDOM.random(N) < expit(4 * x - 3),
        lambda eta: expit(eta) * expit(-eta),
        LogisticRegression(C=1e12, tol=1e-10),
    ),
}


def line_through(training, link):
    start = Spline([(column_bases(0, x, False)["line"],)], np.zeros(2), np.eye(2))
    given = (
        refit.Batches.of(training, 0),
        in_this_process(RunSettings(2, False)),
        LINKS.get(link),
        x[:, None],
    )
    return Items.of(refit.refitted(start, training, 0, *given), Functional(AT))


@pytest.mark.parametrize("link", FAMILIES)
def test_a_line_is_the_generalised_linear_models(link):
    y, variance, peer = FAMILIES[link]
    units = Units.of(N, WEIGHTS, None)
    found = line_through(
        TrainingSet(x[:, None], 1.0 * y[:, None], np.zeros(1), WEIGHTS, units), link
    )
    peer.fit(x[:, None], y, WEIGHTS)
    line = np.r_[np.ravel(peer.intercept_), np.ravel(peer.coef_)]
    design, at = np.c_[np.ones(N), x], np.c_[np.ones(2), AT]
    assert_allclose(found.value(), at @ line, atol=0.01)
    weighted = design.T * variance(design @ line) * WEIGHTS
    bread = at @ np.linalg.inv(weighted @ design)
    assert_allclose(
        found.within, np.diag(bread @ (weighted * WEIGHTS @ design) @ bread.T), rtol=0.15
    )


def test_the_sums_of_a_dask_table_are_taken_on_its_workers(monkeypatch):
    frame, y = pd.DataFrame({"x": x}), FAMILIES["log"][0]
    expected = line_through(forest(2, max_depth=1).fit(frame, y)._model.training, "log")
    with client_in_this_process(n_workers=2) as client:
        model = forest(2, max_depth=1).fit(dd.from_pandas(frame, 3), y, client=client)
        training = model._model.training
        for way in ("features_at", "feature_batches"):
            monkeypatch.setattr(TrainingSet, way, None)
        for ours, theirs in zip(line_through(training, "log"), expected, strict=True):
            assert_allclose(ours, theirs)
