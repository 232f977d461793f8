"""Every kind of forest and every public method, on device input and on tables that are tiny."""

import pickle
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.datasets import make_friedman1
from sklearn.linear_model import Ridge

import gpuvar
from tests.contract.cases import NEED_BARE_TREES
from tests.support import fake_cudf
from tests.support.cluster import client_in_this_process
from tests.support.fake_cupy import cupy

N_ROWS, POINTS = 240, 12
X, Y = make_friedman1(N_ROWS, 5, noise=1.0, random_state=0)
X[::9, 3] = np.nan
RANDOM = np.random.default_rng(0)
WEIGHTS, DOSE = RANDOM.random(N_ROWS) + 0.5, RANDOM.normal(size=N_ROWS)
ARMS, EVENTS = RANDOM.integers(3, size=N_ROWS), RANDOM.random(N_ROWS) < 0.7
CLUSTERS = RANDOM.integers(80, size=N_ROWS)
FRAME = pd.DataFrame(X, columns=list("abcde")).assign(
    text=RANDOM.choice(["farm", "town", "port", None], N_ROWS),
    grade=pd.Categorical(RANDOM.choice(["low", "high"], N_ROWS)),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(99, size=N_ROWS), "D"),
    rooms=pd.array(RANDOM.choice([1, 2, 3, None], N_ROWS), "Int64"),
)
WEIGHTED = {"sample_weight": WEIGHTS, "clusters": CLUSTERS}
TIMES = np.column_stack([EVENTS, Y + 5])

regressor, classifier = gpuvar.MatchedForestRegressor, gpuvar.MatchedForestClassifier
survival, causal = gpuvar.MatchedSurvivalForest, gpuvar.MatchedCausalForest
MODELS = {
    # The estimator, and the arguments of its fit.
    "regression": (regressor, {"y": Y}),
    "tuned and debiased": (partial(regressor, tune=True, debias=True), {"y": Y}),
    "debiased and weighted": (partial(regressor, debias=True), {"y": Y, **WEIGHTED}),
    "rates": (partial(regressor, debias=True, link="log"), {"X": FRAME, "y": Y, **WEIGHTED}),
    "risks": (partial(classifier, debias=True), {"y": np.digitize(Y, [12, 16])}),
    "honest and weighted": (partial(regressor, honest=True), {"y": Y, **WEIGHTED}),
    "outputs": (partial(regressor, max_samples=0.25), {"y": np.column_stack([Y, DOSE])}),
    "scaled": (partial(regressor, max_samples=0.55, store_trees=False), {"y": Y}),
    "bootstrap": (partial(regressor, max_samples=0.55, large_subsample="bootstrap"), {"y": Y}),
    "float32": (regressor, {"X": np.asfortranarray(X, np.float32), "y": Y.astype(np.float32)}),
    "frame": (regressor, {"X": FRAME, "y": pd.Series(Y)}),
    "binary": (partial(classifier, tune=True), {"y": Y > 14}),
    "classes": (
        partial(classifier, class_weight="balanced_subsample", honest=True),
        {"y": np.digitize(Y, [12, 16]), **WEIGHTED},
    ),
    "survival": (partial(survival, max_periods=4, tune=True), {"y": TIMES}),
    "weighted survival": (partial(survival, max_periods=4, honest=True), {"y": TIMES, **WEIGHTED}),
    "two arms": (partial(causal, tune=True, debias=True), {"y": Y, "treatment": ARMS > 0}),
    "three arms": (causal, {"y": Y, "treatment": ARMS, "control": 0, **WEIGHTED}),
    "dose": (causal, {"y": Y, "treatment": DOSE}),
    "bagging": (partial(gpuvar.MatchedBaggingRegressor, Ridge()), {"X": np.nan_to_num(X), "y": Y}),
}

CALLS = {
    # By the name of the method. `f` is a fitted forest, and `X` a few rows on the device.
    "apply": lambda f, X: f.apply(X),
    "average": lambda f, X: (f.average(X), f.average(X, *on_device(ARMS[:POINTS], Y[:POINTS]))),
    "average_effect": lambda f, X: (f.average_effect(), f.average_effect(*on_device(EVENTS))),
    "average_survival": lambda f, X: f.average_survival(X, ARMS[:POINTS], simultaneous=True),
    "contrast": lambda f, X: f.contrast(X, X),
    "feature_importances_": lambda f, X: f.feature_importances_,
    "group_indices": lambda f, X: f.group_indices(0),
    "oob_interval": lambda f, X: f.oob_interval(),
    "oob_score_": lambda f, X: f.oob_score_,
    "partial_dependence": lambda f, X: f.partial_dependence(X, 3, None, 3, simultaneous=True),
    "permutation_importance": lambda f, X: f.permutation_importance(n_repeats=1),
    "predict": lambda f, X: f.predict(X),
    "predict_covariance": lambda f, X: f.predict_covariance(X),
    "predict_cumulative_hazard_function": lambda f, X: f.predict_cumulative_hazard_function(X),
    "predict_interval": lambda f, X: f.predict_interval(X)[1:3].to_frame(),
    "predict_proba": lambda f, X: f.predict_proba(X),
    "predict_quantiles": lambda f, X: f.predict_quantiles(X),
    "predict_survival": lambda f, X: (f.predict_survival(X), f.predict_survival(X, [9], 0.9, True)),
    "predict_survival_function": lambda f, X: f.predict_survival_function(X, return_array=True),
    "predict_trees": lambda f, X: f.predict_trees(X),
    "predict_variance": lambda f, X: f.predict_variance(X, return_error=True),
    "propensity_": lambda f, X: f.propensity_,
    "restricted_mean": lambda f, X: f.restricted_mean(X, 20),
    "row_weights": lambda f, X: f.row_weights(X),
    "save": lambda f, X: [each.predict(X) for each in saved_copies(f)],
    "summary": lambda f, X: str(f.summary()),
    "targeting_curve": lambda f, X: f.targeting_curve(),
    "test_heterogeneity": lambda f, X: f.test_heterogeneity(),
    "to_shap": lambda f, X: f.to_shap(ratio=True),
    "to_treelite": lambda f, X: f.to_treelite(ratio=True),
    "unique_times_": lambda f, X: f.unique_times_,
}
CALLED_APART = {"fit", "fit_predict_interval", "map_intervals", "score"}


def on_device(*values):
    def moved(value):
        if isinstance(value, pd.DataFrame | pd.Series):
            return fake_cudf.from_pandas(value)
        return cupy.asarray(value) if isinstance(value, np.ndarray) else value

    return list(map(moved, values))


def saved_copies(forest):
    with tempfile.TemporaryDirectory() as folder:
        forest.save(path := Path(folder, "model.gpuvar"))
        return gpuvar.load(path), pickle.loads(pickle.dumps(forest))


def unfitted(model, engine):
    forest = MODELS[model][0](n_estimators=8, n_jobs=1, random_state=0)
    if model in ("scaled", "bootstrap"):
        forest.set_params(n_estimators=24)  # With fewer, some rows are never out of bag.
    return forest if model == "bagging" else forest.set_params(engine=engine, max_depth=3)


def fitted(model, engine):
    """The forest, and the first rows of its X, y and any treatment."""
    given = {"X": X, **MODELS[model][1]}
    forest = unfitted(model, engine).fit(
        **dict(zip(given, on_device(*given.values()), strict=True))
    )
    rows = (given[name][:POINTS] for name in ("X", "y", "treatment") if name in given)
    return forest, *on_device(*rows)


def call_methods(model, engine, names=CALLS):
    forest, points, *_ = fitted(model, engine)
    refused = {*NEED_BARE_TREES} if forest.get_params().get("debias") else set()
    refused = refused | {"predict_quantiles"} if model == "outputs" else refused
    for name in names:
        if hasattr(type(forest), name) and name not in refused:
            CALLS[name](forest, points)


def call_with_other_options(engine):
    for model in ("regression", "honest and weighted", "outputs", "scaled", "classes", "bagging"):
        forest, points, y = fitted(model, engine)
        forest.predict_variance(points, "ms", return_error=True)
        forest.predict_covariance(points, "ms")
        forest.predict_interval(points[:1], method="ms-smooth")
        forest.contrast(points, points[:1], method="ms")
        forest.permutation_importance(points, y, n_repeats=1)
    for model in ("regression", "debiased and weighted", "outputs"):
        forest, points, _ = fitted(model, engine)
        forest.predict(points, return_std=True)
        forest.predict_interval(points, kind="prediction")
        forest.oob_interval(kind="prediction")
    forest, points, y = fitted("weighted survival", engine)
    forest.contrast(points, points[:1], simultaneous=True)
    forest.permutation_importance(points, y, n_repeats=1)
    forest.score(points, y)
    forest, *rows = fitted("dose", engine)
    forest.targeting_curve(*on_device(Y))
    forest.score(*rows)


def fit_in_one_pass(engine, model, **options):
    unfitted(model, engine).fit_predict_interval(*on_device(X, Y, X[:POINTS]), **options)


def fit_a_large_table(engine):
    """The splines are fitted to a sample, a column has more values than bins, and the weighted
    forest has several blocks of trees."""
    features, y = make_friedman1(60_000, 5, noise=1.0, random_state=0)
    features[:, 4] = np.exp(12 * features[:, 4]) + 1e7 * (features[:, 4] > 0.9)
    features, y = on_device(features, y)
    unfitted("tuned and debiased", engine).fit(features, y).predict_interval(features[:POINTS])
    forest = unfitted("regression", engine).set_params(n_estimators=80, max_depth=1)
    forest.fit(features, y, features[:, 0]).predict_interval(features[:POINTS])


def fit_on_a_cluster(engine):
    parts = [dask.delayed(upload)(part) for part in np.split(X, 2)]
    table = da.concatenate([da.from_delayed(each, (N_ROWS // 2, 5), float) for each in parts])
    with client_in_this_process(n_workers=1) as client:
        forest = unfitted("regression", engine).fit(table, Y, client=client)
        forest.predict(table)
        client.compute(forest.map_intervals(table)).result()


def upload(part):
    """Dask can pickle this by name, as it cannot the test double's own function."""
    return cupy.asarray(part)


def call_functions(engine):
    values = cupy.asarray(Y[:24])
    gpuvar.matched_variance(values.reshape(4, 3, 2))
    gpuvar.u_statistic(cupy.mean, values[:8], k=2)

    def axes():
        return Figure().subplots()

    forest, points, y = fitted("regression", engine)
    gpuvar.plot_intervals(forest.predict_interval(points), y, ax=axes())
    gpuvar.plot_band(forest.predict_interval(points), points[:, 0], ax=axes())
    gpuvar.plot_quantiles(forest.predict_quantiles(points), points[:, 0], ax=axes())
    gpuvar.plot_importance(forest.permutation_importance(n_repeats=1), ax=axes())
    forest.set_params(n_estimators=40).fit(*on_device(X, Y))
    gpuvar.plot_convergence(forest, points[:2], ax=axes())
    forest, points, _ = fitted("weighted survival", engine)
    gpuvar.plot_survival(forest.predict_survival(points[:2]), ax=axes())
    gpuvar.plot_targeting(fitted("dose", engine)[0].targeting_curve(), ax=axes())
