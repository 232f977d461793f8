"""Pool threads work as the thread that made them would."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_friedman1
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gpuvar import MatchedBaggingRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def test_a_bagged_pipeline_sees_the_callers_configuration():
    X, y = make_friedman1(60, 5, random_state=0)

    def predictions(columns):
        chooser = make_column_transformer(("passthrough", columns))
        pipeline = make_pipeline(StandardScaler(), chooser, Ridge())
        model = MatchedBaggingRegressor(pipeline, 4, n_jobs=1, random_state=0)
        return model.fit(X, y).predict(X)

    with config_context(transform_output="pandas"):
        by_name = predictions(["x1", "x3"])
    np.testing.assert_allclose(by_name, predictions([1, 3]))
