import pickle

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import ExtraTreeRegressor

from gpuvar import MatchedBaggingRegressor
from tests.support.tables import fields, mixed_table, smooth_table

X, y = smooth_table(100)
pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def bag(kernel, n_estimators=20, **parameters):
    return MatchedBaggingRegressor(
        kernel, n_estimators, **{"n_jobs": 1, "random_state": 0, **parameters}
    )


def test_bagged_least_squares_has_the_textbook_standard_errors():
    rng = np.random.default_rng(0)
    X, points = rng.normal(size=(1000, 3)), rng.normal(size=(30, 3))
    y = X @ [1, -2, 0.5] + rng.normal(size=1000)
    design, at = (np.column_stack([np.ones(len(each)), each]) for each in (X, points))
    noise = np.linalg.lstsq(design, y)[1][0] / (1000 - 4)
    textbook = np.sqrt(noise * np.diag(at @ np.linalg.inv(design.T @ design) @ at.T))
    ratios = bag(LinearRegression(), 600).fit(X, y).predict_interval(points).std / textbook
    assert ratios.mean() == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(ratios, 1, atol=0.15)


def test_a_pipeline_gets_the_frame_and_the_weights_of_its_own_rows():
    frame, target = mixed_table()
    weights = np.linspace(1, 3, len(target))
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["town"]),
        ("passthrough", ["rooms"]),
    )
    pipeline = make_pipeline(encoder, Ridge())
    model = bag(pipeline).fit(frame, target, weights)
    rows = model.group_indices(1)[0]
    expected = pipeline.fit(frame.iloc[rows], target[rows], ridge__sample_weight=weights[rows])
    np.testing.assert_allclose(model.predict_trees(frame.iloc[:, ::-1])[2], expected.predict(frame))
    towns = model.partial_dependence(frame[:40], "town").to_frame()["estimate"]
    assert set(towns.nlargest(3).index) == set("adf")
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(frame), model.predict(frame)
    )
    with pytest.raises(ValueError, match="'rooms'"):
        model.predict(frame.drop(columns="rooms"))
    with pytest.raises(ValueError, match="numeric features"):
        model.predict_variance(frame, "ms-smooth")


def test_random_kernels_get_their_own_seeds_whatever_the_processes():
    one, two = (bag(ExtraTreeRegressor(random_state=5), n_jobs=jobs).fit(X, y) for jobs in (1, 2))
    np.testing.assert_array_equal(fields(one.predict_interval(X)), fields(two.predict_interval(X)))
    members = one._model.forest.gather()[0][0].estimators
    assert len({member.random_state for member in members}) == 20


def test_every_inference_method_works():
    model = bag(None, 60).fit(X, y)
    for result in (
        model.oob_interval(),
        model.contrast(X[:5], X[5:10]),
        model.permutation_importance(X[:10], y[:10], n_repeats=1),
        model.predict_interval(X, kind="prediction"),
    ):
        assert (result.lower <= result.estimate).all()
        assert (result.estimate < result.upper).all()


@pytest.mark.parametrize("kernel", ["ridge", Ridge, LogisticRegression()])
def test_only_regressors_are_taken(kernel):
    with pytest.raises(ValueError, match="must be a regressor"):
        bag(kernel).fit(X, y)


def test_weights_need_a_kernel_that_takes_them():
    with pytest.raises(ValueError, match="does not take sample_weight"):
        bag(KNeighborsRegressor()).fit(X, y, np.arange(100.0) + 1)
