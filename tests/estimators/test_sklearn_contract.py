import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpuvar import MatchedBaggingRegressor, MatchedForestClassifier, MatchedForestRegressor
from tests.support.tables import forest, smooth_table

REPEATS = "Repeating a row changes n, and so every subsample; a weight does not."


@parametrize_with_checks(
    [
        MatchedForestRegressor(20),
        MatchedForestClassifier(20),
        MatchedBaggingRegressor(Ridge(), 6, n_jobs=1),
    ],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": REPEATS for kind in ("dense", "sparse")
    },
)
@pytest.mark.filterwarnings("ignore:.*too few")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_and_grid_search():
    X, y = smooth_table()
    pipeline = make_pipeline(StandardScaler(), forest())
    search = GridSearchCV(pipeline, {"matchedforestregressor__max_depth": [1, None]}, cv=3).fit(
        X, y
    )
    assert search.best_params_ == {"matchedforestregressor__max_depth": None}
    _, std = search.best_estimator_.predict(X, return_std=True)
    assert np.all(std > 0)
