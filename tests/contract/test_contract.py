"""What must hold for every public call of every kind, under every option."""

import pickle
from functools import cache
from itertools import pairwise, product
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gpuvar
from gpuvar.arrays import is_device_array, to_host
from gpuvar.forests.base.estimator import in_one_pool
from tests.contract import cases
from tests.contract.cases import CALLS, KINDS, OPTIONS, Rows, X, has, made, refusal, working
from tests.support import fake_cudf
from tests.support.cluster import client_in_this_process
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEVELS = (0.5, 0.9, 0.95, 0.975)
fitted = cache(cases.fitted)


def combinations(quick_options):
    """Each kind runs a few options in the quick suite, and all of them in the slow one."""
    return pytest.mark.parametrize(
        ("kind", "option"),
        [
            pytest.param(k, o, marks=[pytest.mark.slow] * ((i - j) % len(OPTIONS) >= quick_options))
            for (i, k), (j, o) in product(enumerate(KINDS), enumerate(OPTIONS))
        ],
    )


def numbers(result):
    if isinstance(result, gpuvar.Intervals):
        parts = result.estimate, result.std, result.lower, result.upper
        return np.stack(list(map(to_host, parts)))
    return np.asarray(to_host(result), float)


def results(forest, kind, **given):
    return {call: made(forest, call, Rows(kind, **given)) for call in working(kind)}


@cache
def expected(kind, option):
    return results(fitted(kind, option), kind)


def assert_same(found, kind, option, tolerance=1e-9):
    for call, result in expected(kind, option).items():
        ours, theirs = numbers(found[call]), numbers(result)
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=call)
        for name in ("kind", "outputs", "comparison", "level"):
            assert getattr(found[call], name, None) == getattr(result, name, None), call


def own_public_names(estimator):
    ours = [each for each in type(estimator).__mro__ if each.__module__.startswith("gpuvar")]
    names = {name for each in ours for name in vars(each) if not name.startswith(("_", "set_"))}
    return ours, names - {"store_trees"}


@pytest.mark.parametrize("kind", KINDS)
def test_every_public_method_is_listed_and_shares_one_memory_pool(kind):
    chain, names = own_public_names(forest := cases.unfitted(kind, "plain"))
    assert len(chain) <= 7
    assert names <= {*map(cases.method_of, CALLS), *cases.TESTED_APART}
    methods = [getattr(type(forest), name) for name in names]
    unpooled = {
        each.__name__
        for each in methods
        if callable(each) and each.__code__ is not in_one_pool(len).__code__
    }
    assert unpooled <= {"fit", "fit_predict_interval", "save"}, "these open their own, or need none"


def test_the_manual_has_the_same_table():
    assert cases.table() in (Path(__file__).parents[2] / "docs" / "api.md").read_text()


@combinations(2)
def test_a_call_works_or_is_refused_by_name(kind, option):
    forest = fitted(kind, option)
    assert "Out of bag" in str(forest.summary())
    for call, result in expected(kind, option).items():
        assert not np.isnan(numbers(result)).any(), call
    for call in CALLS:
        if has(kind, call) and (words := refusal(kind, call)):
            with pytest.raises((ValueError, AttributeError), match=words):
                made(forest, call, Rows(kind))


@combinations(2)
def test_limits_are_ordered_and_nest_as_the_level_rises(kind, option):
    for call, result in expected(kind, option).items():
        if not isinstance(result, gpuvar.Intervals):
            continue
        found = [made(fitted(kind, option), call, Rows(kind, level)) for level in LEVELS]
        for each, level in zip(found, LEVELS, strict=True):
            assert each.level == level, call
            assert (each.lower <= each.upper).all(), call
            assert (each.std >= 0).all(), call
            assert_allclose(each.estimate, result.estimate, err_msg=call)
            assert (each.lower <= each.estimate + 1e-12).all(), call
            assert (each.estimate <= each.upper + 1e-12).all(), call
        for narrow, wide in pairwise(found):
            assert (wide.lower <= narrow.lower + 1e-12).all(), call
            assert (narrow.upper <= wide.upper + 1e-12).all(), call


@combinations(2)
def test_calls_agree_with_one_another(kind, option):
    found, forest, rows = expected(kind, option), fitted(kind, option), Rows(kind)
    if kind == "survival":
        curves = found["predict_survival"].estimate
        assert_allclose(found["predict_survival(simultaneous=True)"].estimate, curves)
        other = forest.predict_survival(rows.other).estimate
        assert_allclose(found["contrast"].estimate, curves - other, atol=1e-9)
        return
    intervals = found["predict_interval"]
    assert_allclose(found.get("predict_proba", found["predict"]), intervals.estimate, atol=1e-9)
    assert_allclose(found["predict_trees"].mean(axis=0), intervals.estimate, atol=1e-9)
    assert_allclose(found["predict_variance"], intervals.std**2, atol=1e-12)
    assert_allclose(np.einsum("ii...->i...", found["predict_covariance"]), intervals.std**2)
    other = forest.predict_interval(rows.other).estimate
    assert_allclose(found["contrast"].estimate, intervals.estimate - other, atol=1e-9)
    each, first = forest.predict_interval(X).estimate, ~cases.GROUPS.to_numpy()
    mean = np.average(each[first], axis=0, weights=cases.WEIGHTS[first])
    assert_allclose(found["average"].estimate[0], mean, atol=1e-9)
    lazy = forest.map_intervals(dd.from_pandas(rows.new, 2, sort=False), 0.9)
    assert_allclose(lazy.compute(scheduler="sync"), intervals.to_frame(), atol=1e-9)
    if has(kind, "fit_predict_interval"):
        by_row = {k: v for k, v in OPTIONS[option].items() if isinstance(v, pd.Series)}
        once = cases.unfitted(kind, option).fit_predict_interval(X, rows.y, rows.new, 0.9, **by_row)
        assert_allclose(numbers(once), numbers(intervals), atol=1e-9)


def drawn(plot, *arguments, **options):
    """Every coordinate of the points, lines, bars and bands."""
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    parts = [np.ravel(line.get_xydata()) for line in ax.lines]
    for each in ax.collections:
        parts += [np.ravel(each.get_offsets()), *(p.vertices.ravel() for p in each.get_paths())]
    return ax, np.concatenate(parts)


@combinations(1)
def test_plots_show_what_methods_return(kind, option):
    found, forest = expected(kind, option), fitted(kind, option)
    plots = {
        "predict_interval": gpuvar.plot_intervals,
        "partial_dependence": gpuvar.plot_band,
        "average_effect": gpuvar.plot_band,
        "permutation_importance": gpuvar.plot_importance,
        "predict_quantiles": gpuvar.plot_quantiles,
        "predict_survival": gpuvar.plot_survival,
        "targeting_curve": gpuvar.plot_targeting,
    }
    for call in plots.keys() & found.keys():
        result, options = found[call], {}
        limits = numbers(result)[[0, 2, 3]]
        if result.outputs and call not in ("predict_quantiles", "predict_survival"):
            limits, options = limits[..., -1], {"output": result.outputs[-1]}
        if call == "predict_quantiles":
            options = {"x": X.a[: cases.FEW]}
        shown = drawn(plots[call], result, **options)[1]
        assert np.isclose(limits.reshape(-1, 1), shown).any(axis=1).all(), call
    if kind != "survival":
        intervals = found["predict_interval"]
        output = intervals.outputs[-1] if intervals.outputs else None
        ax, shown = drawn(gpuvar.plot_convergence, forest, X[:1], output=output)
        value, error = (np.ravel(each[0])[-1] for each in (intervals.estimate, intervals.std))
        assert ax.lines[0].get_ydata()[-1] == pytest.approx(value)
        assert np.isclose(shown, value + error).any()


@combinations(2)
def test_saved_and_pickled_models_agree(kind, option, tmp_path):
    copies = [pickle.loads(pickle.dumps(fitted(kind, option)))]
    if has(kind, "save"):
        fitted(kind, option).save(tmp_path / "model")
        copies.append(gpuvar.load(tmp_path / "model"))
    for copy in copies:
        assert_same(results(copy, kind), kind, option)
        assert str(copy.summary()) == str(fitted(kind, option).summary())


@pytest.fixture(scope="module")
def client():
    with client_in_this_process(n_workers=2) as client:
        yield client


@combinations(1)
def test_a_cluster_agrees(kind, option, client):
    def partitioned(table):
        return dd.from_pandas(table, 2, sort=False)

    forest = cases.fitted(kind, option, partitioned, client)
    assert_same(results(forest, kind, convert=partitioned), kind, option)


@combinations(1)
def test_device_input_gives_the_same_numbers_on_the_device(kind, option):
    expected(kind, option)
    with cpu_engine_on_the_test_double(), fake_cudf.installed():
        forest = cases.fitted(kind, option, fake_cudf.from_pandas, engine="cuml")
        found = results(forest, kind, convert=fake_cudf.from_pandas)
        assert is_device_array(found["contrast"].lower)
        assert_same(found, kind, option, 1e-6)


INDEXED = [
    # A kind, an argument, and a call that passes it through `p`.
    ("regressor", "y", lambda f, r, p: f.fit(X, p(r.y))),
    ("regressor", "sample_weight", lambda f, r, p: f.fit(X, r.y, p(r.weights))),
    ("regressor", "X", lambda f, r, p: f.fit({"a": X.a, "b": p(X.b)}, r.y)),
    ("regressor", "sample_weight", lambda f, r, p: f.fit(X.to_numpy(), r.y, p(r.weights))),
    ("bagging", "clusters", lambda f, r, p: f.fit(X, r.y, clusters=p(cases.CLUSTERS))),
    ("regressor", "y", lambda f, r, p: f.fit_predict_interval(X, p(r.y), r.new)),
    ("two outputs", "y", lambda f, r, p: f.score(X, p(r.y))),
    ("two classes", "y", lambda f, r, p: f.score(X, p(r.y))),
    ("two classes", "sample_weight", lambda f, r, p: f.score(X, r.y, p(r.weights))),
    ("debias", "by", lambda f, r, p: f.average(X, p(r.groups))),
    ("debias", "weights", lambda f, r, p: f.average(X, None, p(r.weights))),
    ("regressor", "y", lambda f, r, p: f.permutation_importance(X, p(r.y), 1)),
    ("survival", "y", lambda f, r, p: f.fit(X, (r.y.event, p(r.y.time)))),
    ("survival", "y", lambda f, r, p: f.score(X, p(r.y))),
    ("survival", "y", lambda f, r, p: f.permutation_importance(X, p(r.y), 1)),
    ("survival", "by", lambda f, r, p: f.average_survival(X, p(r.groups))),
    ("causal", "treatment", lambda f, r, p: f.fit(X, r.y, p(*r.treatment))),
    ("causal", "propensity", lambda f, r, p: f.fit(X, r.y, *r.treatment, p(r.weights / 2))),
    ("causal", "treatment", lambda f, r, p: f.score(X, r.y, p(*r.treatment))),
    ("causal", "by", lambda f, r, p: f.average_effect(p(r.groups))),
    ("causal", "priority", lambda f, r, p: f.targeting_curve(p(X.a))),
    (
        "regressor",
        "observed",
        lambda f, r, p: drawn(gpuvar.plot_intervals, f.oob_interval(), p(r.y)),
    ),
    ("regressor", "x", lambda f, r, p: drawn(gpuvar.plot_band, f.oob_interval(), p(X.a))),
    (
        "regressor",
        "x",
        lambda f, r, p: drawn(gpuvar.plot_quantiles, f.predict_quantiles(X), p(X.a)),
    ),
    ("regressor", "X_b", lambda f, r, p: f.contrast(X, p(X))),
    ("survival", "X_b", lambda f, r, p: f.contrast(X, p(X))),
]


@pytest.mark.parametrize(("kind", "argument", "call"), INDEXED)
def test_an_index_in_another_order_draws_the_same_warning_everywhere(kind, argument, call, recwarn):
    def warnings_with(change):
        recwarn.clear()
        call(pickle.loads(pickle.dumps(fitted(kind, "plain"))), Rows(kind), change)
        return [str(w.message).split()[0] for w in recwarn if "another order" in str(w.message)]

    assert warnings_with(lambda given: given) == []
    assert warnings_with(lambda given: given.sort_index()) == [argument]


@pytest.mark.parametrize("kind", ["regressor", "debias", "causal", "bagging"])
@pytest.mark.parametrize("scale", [2.0**330, 2.0**-330])
def test_results_scale_with_a_huge_or_tiny_y(kind, scale):
    rows = Rows(kind)
    forest = cases.unfitted(kind, "plain").fit(X, scale * rows.y, *rows.treatment)
    squared = ("predict_variance", "predict_covariance", "permutation_importance")
    for call, result in expected(kind, "plain").items():
        if isinstance(result, gpuvar.Intervals) or call.startswith("predict"):
            found = numbers(made(forest, call, rows)) / scale ** (1 + (call in squared))
            assert_allclose(found, numbers(result), rtol=1e-5, atol=1e-6, err_msg=call)
