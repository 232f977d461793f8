import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from gpuvar import MatchedForestClassifier, MatchedForestRegressor
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.protocol import Layout
from gpuvar.trees.treelite_io import from_treelite

treelite = pytest.importorskip("treelite")


def fitted(target, n_levels):
    """A forest, a frame of points with gaps in every column, and the same points encoded."""
    rng = np.random.default_rng(0)
    level = rng.permutation(500) % n_levels
    X = pd.DataFrame(
        {
            "few": rng.choice(["a", "b", "c", None], 500),
            "time": 1.7e9 + rng.permutation(500),
            "level": level.astype(str),
            "gappy": np.where(rng.random(500) < 0.3, np.nan, rng.normal(size=500)),
        }
    )
    y = np.sin(level) + X.gappy.fillna(3) + (X.few == "b") + X.time % 2
    y = {
        "number": y + 1e9,
        "outputs": np.column_stack([y, y**2]),
        "constant": np.ones(500),
        "binary": y > 2,
        "classes": np.digitize(y, [1, 2, 3]),
    }[target]
    kind = MatchedForestClassifier if target in ("binary", "classes") else MatchedForestRegressor
    forest = kind(10, engine="cpu", random_state=0).fit(X, y)
    points = X.mask(rng.random(X.shape) < 0.15)
    expected = forest.predict_trees(points).reshape(10, 500, -1)
    return forest, forest.schema_.encode(points), expected[..., int(target == "binary") :]


CASES = [
    ("number", 5),
    ("number", 50),
    ("number", 200),
    ("outputs", 200),
    ("constant", 5),
    ("binary", 5),
    ("classes", 50),
]


@pytest.mark.parametrize(("target", "n_levels"), CASES)
def test_treelite_predicts_what_the_forest_does(target, n_levels):
    forest, points, expected = fitted(target, n_levels)
    model = treelite.Model.deserialize_bytes(forest.to_treelite().serialize_bytes())
    per_tree = treelite.gtil.predict_per_tree(model, points, nthread=1)
    assert_array_equal(per_tree.transpose(1, 0, 2), expected)
    assert_allclose(treelite.gtil.predict(model, points, nthread=1)[:, 0], expected.mean(axis=0))


@pytest.mark.rapids
@pytest.mark.filterwarnings("ignore:(?s).*newer Treelite")
@pytest.mark.parametrize("device", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
@pytest.mark.parametrize(("target", "n_levels"), CASES)
def test_nvforest_predicts_what_the_forest_does(target, n_levels, device):
    import nvforest

    forest, points, expected = fitted(target, n_levels)
    model = nvforest.load_from_treelite_model(forest.to_treelite(), device=device)
    per_tree = np.array(model.predict_per_tree(points).tolist()).reshape(500, 10, -1)
    assert_array_equal(per_tree.transpose(1, 0, 2), expected)


@pytest.mark.parametrize("kind", [RandomForestRegressor, RandomForestClassifier])
def test_imported_trees_predict_what_scikit_learn_does(kind):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((200, 3)) < 0.1, np.nan, rng.integers(50, size=(200, 3)))
    forest = kind(3, min_samples_leaf=2, random_state=0).fit(X, rng.integers(3, size=200))
    trees = from_treelite(treelite.sklearn.import_model(forest))
    score = CpuEngine().scorer(trees, Layout(np.zeros(3, int), trees.n_outputs))
    expected = [getattr(tree, "predict_proba", tree.predict)(X) for tree in forest.estimators_]
    assert_allclose(score(X).squeeze(), expected)


def test_categorical_tests_are_not_imported():
    with pytest.raises(ValueError, match="x <= threshold"):
        from_treelite(fitted("number", 5)[0].to_treelite())


def test_exporting_without_treelite_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "treelite", None)
    with pytest.raises(ImportError, match=r"gpuvar\[treelite\]"):
        fitted("constant", 5)[0].to_treelite()
