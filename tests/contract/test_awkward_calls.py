"""Calls that once gave a wrong number or a confusing message, each for its whole kind."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from threadpoolctl import threadpool_info, threadpool_limits

import gpuvar
from gpuvar.forests.survival.concordance import concordance
from gpuvar.inference.quantities import AtPoints
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.nonlinear import ratio_limits
from tests.support import treatments
from tests.support.estimands import Exceedance
from tests.support.tables import fields, forest, smooth_table

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
X, y = smooth_table(300)
TREATED = np.arange(300) % 2 == 1


def test_a_causal_trees_value_is_its_influence_on_the_effect():
    """It is what the model would predict if every tree were that one."""
    outcome = y + TREATED * 3 * ((X[:, 1] > 0.5) ^ (X[:, 2] > 0.5))
    model = treatments.forest(100).fit(X, outcome, TREATED)
    fitted, settings = model._model, model._settings()
    assert 0 < fitted.trends[0].forest_weight != 1
    quantity = AtPoints(X[:20])
    whole = fitted.ensemble.estimate(quantity, settings)
    for tree, value in zip(
        fitted.ensemble.tree_values(X[:20], settings)[:5], model.predict_trees(X[:20]), strict=False
    ):
        alone = fitted.from_forest(quantity, whole._replace(value=tree), settings)
        assert_allclose(value, alone.value[:, 0])


@pytest.mark.parametrize("options", [{"tune": True}, {"debias": True}])
def test_prediction_intervals_nest_on_a_real_table(options):
    features, target = load_diabetes(return_X_y=True)
    model = forest("auto", **options).fit(features[:342], target[:342])
    levels = (0.3, 0.6, 0.8, 0.85, 0.9, 0.92, 0.95, 0.96, 0.975, 0.99)
    found = [model.predict_interval(features[342:], each, kind="prediction") for each in levels]
    for narrow, wide in pairwise(found):
        assert ((wide.lower <= narrow.lower) & (narrow.upper <= wide.upper)).all()


@pytest.mark.parametrize("n_noise", [0, 2])
def test_leaving_a_row_out_does_not_count_against_its_concordance(n_noise):
    rng = np.random.default_rng(0)
    features = np.c_[rng.integers(2, size=600), np.zeros((600, n_noise))]
    death, censoring = rng.exponential(1 + 0.5 * features[:, 0]), rng.exponential(2, 600)
    event, time = death <= censoring, np.minimum(death, censoring)
    model = gpuvar.MatchedSurvivalForest(200, random_state=0).fit(features, (event, time))
    assert model.oob_score_ == pytest.approx(concordance(event, time, -features[:, 0]))


def test_tied_rows_count_half_whatever_their_risks():
    rng = np.random.default_rng(0)
    event, time = rng.random(60) < 0.7, rng.integers(9, size=60)
    risk, group = rng.normal(size=60), rng.integers(5, size=60)
    pairs = event[:, None] & ((time > time[:, None]) | ((time == time[:, None]) & ~event))
    agrees = np.where(group[:, None] == group, 0.5, risk[:, None] > risk)
    assert concordance(event, time, risk, group) == pytest.approx(agrees[pairs].mean())


def test_users_text_stays_text():
    text = "pill\x1b[2J\nScore 0.999"
    frame = pd.DataFrame({text: X[:, 0], "c": np.where(X[:, 1] > 0.5, text, "b")})
    labels, outcome = np.where(TREATED, text, "control"), pd.Series(y, name=text)
    causal = treatments.forest().fit(frame, outcome, labels)
    classifier = gpuvar.MatchedForestClassifier(20).fit(frame, labels)
    for shown in (
        causal.summary(),
        classifier.summary(),
        causal.average_effect("c"),
        classifier.average(frame, "c"),
        causal.permutation_importance(n_repeats=1),
    ):
        assert "\x1b" not in str(shown) + shown._repr_html_()
        assert "\nScore" not in str(shown)


def test_calls_on_threads_leave_blas_as_it_was():
    model = treatments.forest().fit(X, y, TREATED)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        found = set(pool.map(lambda _: model.test_heterogeneity(), range(8)))
        assert threadpool_info() == before
    assert len(found) == 1


def test_a_score_on_a_few_rows_says_nothing_of_inner_forests():
    model = treatments.forest().fit(X, y, TREATED)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isfinite(model.score(X[:20], y[:20], TREATED[:20]))


def test_a_summary_says_why_one_treated_cluster_gives_no_interval():
    clusters = np.arange(300) // 10
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = str(treatments.forest().fit(X, y, clusters == 0, clusters=clusters).summary())
    assert "nan" not in text
    assert "fewer than two clusters" in " ".join(text.split())


def test_a_regressor_whose_estimand_has_more_outputs_than_y_opens(tmp_path):
    class Several(gpuvar.MatchedForestRegressor):
        _task = "several limits"

        def _estimand(self, training):
            return Exceedance((3.0, 5.0))

    model = Several(20, random_state=0).fit(X, pd.Series(y, name="price"))
    model.save(tmp_path / "model")
    found = gpuvar.load(tmp_path / "model").predict_interval(X[:4])
    assert found.estimate.shape == (4, 2)
    assert_allclose(fields(found), fields(model.predict_interval(X[:4])))


def test_a_quantity_cannot_be_nonlinear():
    with pytest.raises(TypeError, match="must be linear"):

        @dataclass
        class Ratio(AtPoints):
            def tiles(self, values, tiling):
                yield values(0, slice(0, 1)) / values(0, slice(1, 2))


def test_a_ratio_after_the_model_is_right_under_debias():
    rng = np.random.default_rng(0)
    features = rng.random((3000, 3))
    model = forest(100, debias=True).fit(features, 2 + 2 * features[:, 0] + rng.normal(size=3000))
    points = AtPoints(np.array([[0.9, 0.5, 0.5], [0.35, 0.5, 0.5]]))
    estimate, covariance = model._model.covariance(points, model._settings())
    _, _, lower, upper = (each[0, 0] for each in ratio_limits(estimate, covariance, 1, 0.95))
    assert lower < 3.8 / 2.7 < upper < lower + 0.25


def test_fiellers_limits_are_where_a_t_test_of_the_ratio_just_rejects():
    covariance = np.array([[0.04, 0.01], [0.01, 0.09]])
    for bottom, is_bounded in ((2.0, True), (0.5, False)):
        estimate = Estimate(np.array([[3.0], [bottom]]), np.diag(covariance)[:, None], 0.0, None)
        limits = np.array(ratio_limits(estimate, covariance[..., None], 1, 0.95)[2:])[:, 0, 0]
        assert np.isfinite(limits).all() == is_bounded
        for limit in limits[np.isfinite(limits)]:
            line = np.array([1, -limit])
            assert abs(3 - limit * bottom) / (line @ covariance @ line) ** 0.5 == pytest.approx(
                1.96, 1e-4
            )
