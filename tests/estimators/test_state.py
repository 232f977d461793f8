"""Pickles, and the work that a fitted estimator leaves for later."""

import pickle
import pickletools
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.utils.validation import check_is_fitted

from gpuvar import MatchedBaggingRegressor, MatchedForestClassifier, MatchedForestRegressor
from gpuvar.engines import bagging
from gpuvar.ensemble import model as ensembles
from gpuvar.execution.grower import Grower
from tests.support.tables import fields, forest, mixed_table, smooth_table

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
X, y = smooth_table(100)


def bag(estimator, n_estimators=40, **parameters):
    settings = {"n_jobs": 1, "random_state": 0, **parameters}
    return MatchedBaggingRegressor(estimator, n_estimators, **settings)


def fitted_models():
    frame, target = mixed_table(60)
    weights, clusters = 1 + np.arange(60) % 3, np.arange(60) // 2
    yield forest(20, max_samples=0.7, honest=True).fit(frame, target, weights, clusters), frame
    yield MatchedForestClassifier(20, class_weight={True: 3}).fit(frame, target > 3), frame
    yield forest(20, store_trees=False).fit(frame, target), frame
    yield bag(Ridge(), 8).fit(frame[["rooms", "garden"]], target), frame
    yield bag(Ridge(), 8).fit(X, y), X


def test_a_pickle_names_nothing_internal_grows_nothing_and_gives_the_same_results():
    for model, points in fitted_models():
        with mock.patch.object(Grower, "grow", side_effect=AssertionError):
            parcel = pickle.dumps(model)
            again = pickle.loads(parcel)
        texts = {text for _, text, _ in pickletools.genops(parcel) if isinstance(text, str)}
        assert {text for text in texts if "gpuvar" in text} == {"gpuvar"}
        assert again.get_params().keys() == model.get_params().keys()
        assert_array_equal(*(fields(each.predict_interval(points)) for each in (again, model)))


def test_a_pickle_from_a_later_format_is_refused():
    state = forest().__getstate__() | {"_format_version": 5}
    with pytest.raises(ValueError, match="Upgrade gpuvar"):
        forest().__setstate__(state)


def test_the_pilot_obeys_later_settings_and_grows_once_for_several_threads(capsys):
    model = forest(n_jobs=2, verbose=True).fit(X, y).set_params(n_jobs=1, verbose=False)
    capsys.readouterr()
    with (
        mock.patch.object(ensembles, "calibrate", wraps=ensembles.calibrate) as calibrate,
        ThreadPoolExecutor(4) as pool,
    ):
        results = list(pool.map(model.predict_variance, [X] * 4))
    assert [call.args[-1][:2] for call in calibrate.call_args_list] == [(1, False)]
    assert not capsys.readouterr().err
    assert_array_equal(results[0], results[3])


def test_a_bagged_pilot_obeys_a_later_n_jobs():
    model = bag(Ridge(), 8).fit(X, y).set_params(n_jobs=3)
    in_this_process = bagging.Parallel(1)
    with mock.patch.object(bagging, "Parallel", return_value=in_this_process) as parallel:
        model.oob_interval()
    assert parallel.call_args.args == (3,)


def test_check_is_fitted_agrees_with_predict_after_one_pass():
    model = forest()
    model.fit_predict_interval(X, y, X[:2])
    with pytest.raises(NotFittedError):
        check_is_fitted(model)
    check_is_fitted(model.fit(X, y))


@pytest.mark.parametrize(("neighbours", "max_samples"), [(30, 0.6), (48, 0.6), (48, 0.5)])
def test_an_estimator_that_needs_more_rows_than_the_pilot_has(neighbours, max_samples):
    model = bag(KNeighborsRegressor(neighbours), 200, max_samples=max_samples).fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    # So many neighbours give nearly the mean of y, whose standard error is known.
    for std in (model.predict_interval(X[:20]).std, model.oob_interval().std):
        assert 0.7 < np.median(std) / (y.std() / 10) < 1.6


def test_fit_says_when_an_estimator_cannot_work_on_half_the_rows():
    model = bag(KNeighborsRegressor(55), max_samples=0.6)
    with pytest.warns(
        UserWarning, match=r"cannot give confidence intervals.*n_neighbors.*bootstrap"
    ):
        model.fit(X, y)
    with warnings.catch_warnings(action="error"):
        model.set_params(large_subsample="bootstrap").fit(X, y)
    assert (model.predict_interval(X[:3]).std > 0).all()


def test_a_response_too_small_to_square_is_refused():
    with pytest.raises(ValueError, match=r"varies by only.*Rescale"):
        forest().fit(X, y * 1e-170)
    tiny, plain = (forest().fit(X, y * scale).predict_interval(X) for scale in (1e-150, 1))
    np.testing.assert_allclose(fields(tiny) * 1e150, fields(plain), rtol=1e-9)


def test_a_subclass_written_for_an_earlier_release():
    class Shallow(MatchedForestRegressor):
        def __init__(self, n_estimators=20):
            super().__init__(n_estimators, max_depth=1, random_state=0)

    expected = forest(20, max_depth=1).fit(X, y).predict(X)
    assert_array_equal(Shallow().fit(X, y).predict(X), expected)
