"""Fewer trees, fewer nodes and fewer calls, with the same results."""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpuvar
from gpuvar.engines.cpu import engine, scattered
from gpuvar.engines.protocol import Control
from gpuvar.ensemble.model import Points
from gpuvar.ensemble.sizing import enough_trees
from gpuvar.execution import local, progress
from gpuvar.execution.protocol import RunSettings
from tests.support.tables import fields, forest, mixed_table, smooth_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(were negative|too few)")
(X, y), (NEW, NEW_Y) = mixed_table(1200), mixed_table(6, seed=1)
EXTRAS = {"sample_weight": 1 + np.arange(1200) % 5, "clusters": np.arange(1200) // 3}
CALLS = [
    lambda model: model.predict_trees(NEW),
    lambda model: fields(model.predict_interval(NEW)),
    lambda model: model.predict_variance(NEW[:2], "ms-smooth"),
    lambda model: fields(model.predict_interval(NEW, kind="prediction")),
    lambda model: fields(model.oob_interval()),
    lambda model: model.predict_covariance(NEW),
    lambda model: fields(model.contrast(NEW, NEW[:1])),
    lambda model: fields(model.partial_dependence(NEW, "town", simultaneous=True)),
    lambda model: fields(model.permutation_importance(NEW, NEW_Y, n_repeats=1)),
]


@pytest.mark.parametrize("max_samples", [0.5, 0.05, 0.7])
def test_auto_is_nearly_as_narrow_as_a_large_forest_and_does_not_warn(max_samples):
    table, (new, _) = smooth_table(1500), smooth_table(300, seed=1)
    large = forest(3000, max_samples=max_samples).fit_predict_interval(*table, new)
    model = forest("auto", max_samples=max_samples)
    with warnings.catch_warnings(action="error"):
        found = model.fit(*table).predict_interval(new)
    assert 0.9 < np.mean(found.upper - found.lower) / np.mean(large.upper - large.lower) < 1.15
    assert 200 <= model.n_estimators_ <= (1500 if max_samples < 0.1 else 300)
    same = forest(model.n_estimators_, max_samples=max_samples, group_size=model.group_size_)
    assert_array_equal(same.fit(*table).predict(new), found.estimate)


def test_auto_takes_more_trees_where_subsamples_are_small():
    table = smooth_table(3000)
    counts = [forest("auto", max_samples=k).fit(*table).n_estimators_ for k in (1500, 100, 10)]
    assert counts[0] < counts[1] < counts[2] <= 2000


def test_auto_depends_on_the_seed_and_the_data_alone():
    expected = fields(forest("auto", n_jobs=1).fit(X, y).predict_interval(NEW))
    assert_array_equal(fields(forest("auto", n_jobs=3).fit_predict_interval(X, y, NEW)), expected)
    with pytest.raises(ValueError, match="n_estimators='many'"):
        forest("many").fit(X, y)


def test_the_warning_goes_by_width():
    table = smooth_table(3000)
    with warnings.catch_warnings(action="error"):
        forest(150).fit(*table).predict_interval(table[0][:1])
    with pytest.warns(UserWarning, match=r'150 trees are too few.*% wider.*n_estimators="auto"'):
        forest(150, max_samples=30, group_size=5).fit(*table).predict_interval(table[0][:1])


def test_a_refusal_and_a_slow_bar_suggest_auto(capsys, monkeypatch):
    with pytest.raises(MemoryError, match=r'n_estimators="auto".*store_trees=False'):
        forest(10**8).fit(X, y)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress._Bar, "__init__", _eager(progress._Bar.__init__))
    for seconds, n_estimators, suggested in [
        (1e9, 1000, False),
        (0, 1000, True),
        (0, "auto", False),
    ]:
        monkeypatch.setattr(progress, "LONG_SECONDS", seconds)
        forest(n_estimators, max_samples=5, verbose=True).fit(*smooth_table(2000))
        assert ('"auto"' in capsys.readouterr().err) == suggested


def _eager(make):
    return lambda *args, **options: make(*args, **options, mininterval=0)


@pytest.mark.parametrize(
    ("options", "extras"),
    [
        ({}, {}),
        ({"honest": True}, {}),
        ({"honest": True, "max_samples": 0.6}, EXTRAS),
        ({}, EXTRAS),
    ],
)
def test_a_model_without_trees_gives_the_same_bits_from_every_method(options, extras, tmp_path):
    stored = forest(30, **options).fit(X, y, **extras)
    forest(30, store_trees=False, **options).fit(X, y, **extras).save(tmp_path / "model")
    regrown = gpuvar.load(tmp_path / "model")
    for call in CALLS:
        assert_array_equal(call(regrown), call(stored))
    exports = (each.to_treelite(ratio=True).serialize_bytes() for each in (regrown, stored))
    assert next(exports) == next(exports)
    with np.load(tmp_path / "model") as members:
        assert not [name for name in members if name.startswith("forest")]


@pytest.mark.parametrize("honest", [False, True])
def test_only_nodes_that_a_point_reaches_are_split(honest):
    model = forest(2, honest=honest, store_trees=False).fit(X, y)
    grower, design = model._model.forest.runner.grower(1), model._model.plan.forest
    control, point = Control(np.zeros(1, np.uint8)), model.schema_.encode(NEW[:1])
    trees = grower.grow(design, range(1), control, point)
    for at in range(2):
        tree = trees.section(at, at + 1)
        children = tree.child[tree.split != 0]
        # One path: no split has two children that are split.
        assert len(children) > 3
        assert not ((tree.split[children] != 0) & (tree.split[children + 1] != 0)).any()
    with mock.patch.object(type(grower), "grow", wraps=grower.grow) as grow:
        model.predict(NEW), model.predict(X)
    assert [call.args[-1] is None for call in grow.call_args_list] == [False, True]


def test_paths_are_not_followed_for_more_points_than_leaves():
    ensemble = forest(2, store_trees=False, max_depth=2).fit(X, y)._model
    job, design = ensemble.runner.job, ensemble.plan.forest
    four, five = (ensemble.statistics(Points(job.training.features[:count])) for count in (4, 5))
    assert len(job.query_points(design, four)) == 4
    assert job.query_points(design, five) is None


@pytest.mark.parametrize("n_estimators", [64, 86, 134])
@pytest.mark.parametrize("extras", [{}, EXTRAS], ids=["plain", "weighted"])
def test_a_small_call_spans_blocks_and_changes_no_bit(n_estimators, extras, monkeypatch):
    monkeypatch.setattr(engine, "MOST_TREES_PER_BLOCK", 4)
    model = forest(n_estimators).fit(X, y, **extras)
    with mock.patch.object(scattered, "_score", wraps=scattered._score) as score:
        model.predict(NEW[:1])
    assert score.call_count == 1
    together = [call(model) for call in CALLS]
    monkeypatch.setattr(local, "FEWEST_BLOCKS_IN_A_RUN", 10**9)
    for call, expected in zip(CALLS, together, strict=True):
        assert_array_equal(call(model), expected)


def test_rounding_does_not_lift_the_fewest_trees_of_auto():
    ensemble = forest(20).fit(*smooth_table())._model
    pilot = ensemble.calibration(RunSettings(1, False))
    for correlation in np.linspace(0.05, 0.4, 200):
        assert enough_trees(ensemble.plan, pilot._replace(correlation=correlation)) == 200
