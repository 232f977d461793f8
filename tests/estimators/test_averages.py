"""Averages by group, and importance out of bag."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gpuvar import MatchedForestClassifier, matched_variance
from gpuvar.engines.cpu.engine import CpuEngine
from tests.support.tables import fields, forest, mixed_table, smooth_table, subsamples

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
X, y = mixed_table(300)
NEW = mixed_table(150, seed=1)[0].assign(people=np.arange(150) % 5 + 1.0)


@pytest.fixture(scope="module")
def model():
    return forest(1200).fit(X, y)


@pytest.mark.parametrize("weighted_fit", [False, True])
def test_it_is_the_grouped_mean_of_predictions_whatever_the_tiles(monkeypatch, weighted_fit):
    monkeypatch.setattr(CpuEngine, "tile_cells", lambda self: 1)
    model = forest(40).fit(X, y, np.arange(300) % 3 + 1 if weighted_fit else None)
    found = model.average(NEW, by=["town", "garden"], weights="people")
    totals = NEW.assign(sum=model.predict(NEW) * NEW["people"])
    totals = totals.groupby(["town", "garden"], dropna=False)[["sum", "people"]].sum()
    assert found.index.equals(totals.index)
    assert_allclose(found.estimate, totals["sum"] / totals["people"])
    assert_allclose(model.average(NEW).estimate, [model.predict(NEW).mean()])


def test_its_variance_is_the_matched_one_of_the_trees_means(model):
    found = model.average(NEW, by="garden")
    trees = model.predict_trees(NEW)
    means = np.stack([trees[:, NEW["garden"] == flag].mean(axis=1) for flag in (False, True)], 1)
    raw = matched_variance(means.reshape(600, 2, 2))
    monte_carlo_error = 2 / np.sqrt(600) * (means.var(axis=0) / 2 - raw)
    assert (np.abs(found.std**2 - raw) < monte_carlo_error).all()
    assert (monte_carlo_error < raw / 2).all()
    assert (found.index.name, found.kind) == ("garden", "confidence")


def test_labels_may_be_names_arrays_or_columns_of_any_frame(model):
    expected = fields(model.average(NEW, by="garden"))
    shuffled_index = NEW["garden"].set_axis(np.arange(150)[::-1])
    for by in (NEW["garden"].to_numpy(), list(NEW["garden"]), shuffled_index, NEW[["garden"]]):
        assert_allclose(fields(model.average(NEW, by=by)), expected)
    assert_allclose(fields(model.average(pl.from_pandas(NEW), by="garden")), expected)


def test_class_shares_add_up():
    classifier = MatchedForestClassifier(60, random_state=0).fit(X, y > 3)
    found = classifier.average(NEW, by="garden")
    assert_allclose(found.estimate.sum(axis=1), 1)
    assert 0 <= found.lower.min() <= found.upper.max() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "county"}, "by='county' is not a column of X"),
        ({"by": ["town", "county"]}, "name columns of X, or give a label for each of its 150"),
        ({"by": np.zeros((150, 2))}, "one label a row"),
        ({"weights": -NEW["people"]}, "^weights must be finite and non-negative"),
        ({"by": "garden", "weights": NEW["garden"]}, "weights of group False are all 0"),
    ],
)
def test_bad_groups_and_weights(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.average(NEW, **options)


def test_importance_out_of_bag_agrees_with_new_rows_and_clears_noise():
    model = forest(200).fit(*smooth_table(500))
    ours, held_out = (
        model.permutation_importance(),
        model.permutation_importance(*smooth_table(4000, seed=1), 1),
    )
    assert (np.abs(ours.estimate - held_out.estimate) < 2.5 * ours.std).all()
    assert list(ours.lower > 0) == [True, False, False, True]
    with pytest.raises(ValueError, match="both X_test and y_test, or neither"):
        model.permutation_importance(X)


def test_importance_out_of_bag_uses_only_trees_that_never_saw_a_row(monkeypatch):
    features, target = smooth_table(40, 2)
    donors = np.roll(np.arange(40), 1)
    monkeypatch.setattr("gpuvar.inference.permutation.shuffle", lambda *_: donors[None])
    model = forest(30).fit(features, target)
    unseen = np.array([~np.isin(np.arange(40), rows) for rows in subsamples(model)])
    errors = (model.predict_trees(features) - target) ** 2
    shuffled = (model.predict_trees(np.c_[features[donors, 0], features[:, 1]]) - target) ** 2
    by_row = pd.DataFrame(shuffled - errors).where(unseen).mean()
    assert model.permutation_importance().estimate[0] == pytest.approx(by_row.mean())
