"""Pickles that a release wrote open whole, and can be pickled again."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from tests.support.tables import smooth_table

FOLDER = Path(__file__).parent / "pickles"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(too few|weighted model)", "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def read(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("again", [False, True])
def test_a_fitted_model_gives_what_it_gave(name, again):
    model, expected = read(name), EXPECTED[name]
    if again:
        model = pickle.loads(pickle.dumps(model))
    points = pd.DataFrame(expected["points"])
    points = points.to_numpy() if expected["as_array"] else points
    found = {
        "trees": model.predict_trees(points),
        "ms": model.predict_variance(points, "ms"),
        "pooled": model.predict_variance(points),
        "out_of_bag": model.oob_interval().estimate,
    }
    # Smoothing used to count rows of weight zero, which "bagged_numbers" has.
    if expected["smooth"] is not None and name != "bagged_numbers":
        found["smooth"] = model.predict_variance(points, "ms-smooth")
    for quantity, values in found.items():
        assert_allclose(values, expected[quantity], rtol=1e-9, atol=1e-12, err_msg=quantity)
    assert [rows.tolist() for rows in model.group_indices(0)] == expected["first_group"]
    assert clone(model).get_params().keys() == type(model)().get_params().keys() | {
        name for name in model.get_params() if "__" in name
    }


def test_a_weighted_forest_says_that_its_weights_had_little_effect():
    with pytest.warns(UserWarning, match="earlier gpuvar.*fit it again"):
        read("weighted_regressor")


def test_unfitted_estimators_can_be_fitted():
    X, y = smooth_table(40)
    for model, n_estimators in zip(read("unfitted"), (7, 8, 9), strict=True):
        assert model.n_estimators == n_estimators
        assert model.set_params(n_jobs=1).fit(X, y > 3).predict(X).shape == (40,)


def test_a_one_pass_estimator_and_its_intervals():
    model, intervals = read("one_pass")
    assert model.n_estimators_ == 12
    assert intervals.to_frame().shape == (4, 4)
    assert "95%" in repr(intervals)
    with pytest.raises(NotFittedError):
        model.predict([[0, 1, 2, 3]])
