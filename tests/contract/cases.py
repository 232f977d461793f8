"""Every kind of forest, every option and every public call.

`python -m tests.contract.cases` prints the manual's table of what works with what.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import gpuvar

N, FEW = 180, 6
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.random((N, 3)), columns=list("abc"), index=_rng.permutation(N) + 1000)
_mean = 3 * X.a + 4 * ((X.b > 0.5) ^ (X.c > 0.4))
Y, DOSE = _mean + _rng.normal(size=N), X.b + _rng.normal(size=N)
ARMS = pd.Series(_rng.integers(3, size=N), X.index)
TIMES = pd.DataFrame({"event": _rng.random(N) < 0.75, "time": _rng.exponential(1 + X.a)}, X.index)
WEIGHTS, CLUSTERS = 0.5 + X.c, pd.Series(np.arange(N) // 2, X.index)
GROUPS = X.a > 0.5

_regressor, _classifier = gpuvar.MatchedForestRegressor, gpuvar.MatchedForestClassifier
_causal, _both = gpuvar.MatchedCausalForest, pd.DataFrame({"y": Y, "dose": DOSE})
KINDS = {
    # The estimator, y and any treatment.
    "regressor": (_regressor, Y),
    "debias": (partial(_regressor, debias=True), Y),
    "debias, log link": (partial(_regressor, debias=True, link="log"), Y.clip(0).round()),
    "debias, three classes": (partial(_classifier, debias=True), Y // 3 % 3),
    "two outputs": (_regressor, _both),
    "debias, two outputs": (partial(_regressor, debias=True), _both),
    "two classes": (_classifier, Y > 3),
    "three classes": (partial(_classifier, class_weight="balanced_subsample"), Y // 3 % 3),
    "survival": (partial(gpuvar.MatchedSurvivalForest, max_periods=5), TIMES),
    "causal": (_causal, Y + 4 * X.a * (ARMS > 0), ARMS > 0),
    "three arms, debias": (partial(_causal, debias=True), Y + X.a * ARMS, ARMS.astype("category")),
    "continuous treatment": (_causal, Y + X.a * DOSE, DOSE),
    "bagging": (partial(gpuvar.MatchedBaggingRegressor, Ridge()), Y),
}
OPTIONS = {
    "plain": {},
    "weights and clusters": {"sample_weight": WEIGHTS, "clusters": CLUSTERS},
    "honest and regrown": {"honest": True, "store_trees": False},
    "scaled": {"max_samples": 0.55},
    "bootstrap": {"max_samples": 0.55, "large_subsample": "bootstrap"},
    "tuned": {"tune": True},
}
COLUMNS = {
    "Regressor": "regressor",
    "With `debias`": "debias",
    "Classifier": "two classes",
    "Survival": "survival",
    "Causal": "causal",
    "Bagging": "bagging",
}


class Rows:
    """What the calls are given. `convert` makes another type of table, or of column."""

    def __init__(self, kind, level=0.9, convert=lambda table: table):
        self.level, self.convert = level, convert
        self.X, self.y, *self.treatment = map(convert, (X, *KINDS[kind][1:]))
        self.new, self.other = convert(X[:FEW]), convert(X[FEW : 2 * FEW])
        self.groups, self.weights = convert(GROUPS), convert(WEIGHTS)


# By the method's name, and any option. `m` is the method, and `r` the Rows.
CALLS = {
    "predict": lambda m, r: m(r.new),
    "predict_proba": lambda m, r: m(r.new),
    "predict_interval": lambda m, r: m(r.new, r.level),
    'predict_interval(kind="prediction")': lambda m, r: m(r.new, r.level, kind="prediction"),
    'predict_interval(method="ms")': lambda m, r: m(r.new, r.level, "ms"),
    'predict_interval(method="ms-smooth")': lambda m, r: m(r.new, r.level, "ms-smooth"),
    "oob_interval": lambda m, r: m(r.level),
    'oob_interval(kind="prediction")': lambda m, r: m(r.level, "prediction"),
    "predict_variance": lambda m, r: m(r.new),
    "predict_covariance": lambda m, r: m(r.new),
    "predict_trees": lambda m, r: m(r.new),
    "predict_quantiles": lambda m, r: m(r.new, level=r.level),
    "contrast": lambda m, r: m(r.new, r.other, level=r.level),
    "average": lambda m, r: m(r.X, r.groups, r.weights, r.level),
    "partial_dependence": lambda m, r: m(r.new, "a", [0.2, 0.8], level=r.level),
    "partial_dependence(simultaneous=True)": lambda m, r: m(r.new, "a", None, 3, r.level, True),
    "permutation_importance": lambda m, r: m(n_repeats=1, level=r.level),
    "feature_importances_": lambda value, r: value,
    "score": lambda m, r: m(r.X, r.y, *r.treatment),
    "oob_score_": lambda value, r: value,
    "predict_survival": lambda m, r: m(r.new, level=r.level),
    "predict_survival(simultaneous=True)": lambda m, r: m(r.new, None, r.level, True),
    "predict_survival_function": lambda m, r: m(r.new, return_array=True),
    "predict_cumulative_hazard_function": lambda m, r: m(r.new, return_array=True),
    "restricted_mean": lambda m, r: m(r.new, 1.5, r.level),
    "average_survival": lambda m, r: m(r.X, r.groups, level=r.level),
    "unique_times_": lambda value, r: value,
    "average_effect": lambda m, r: m(r.groups, r.level),
    "test_heterogeneity": lambda m, r: m(),
    "targeting_curve": lambda m, r: m(level=r.level),
    "propensity_": lambda value, r: value,
    "apply": lambda m, r: m(r.new),
    "row_weights": lambda m, r: m(r.new).toarray(),
    "group_indices": lambda m, r: np.concatenate(m(0)),
    "to_shap": lambda m, r: len(m(ratio=True)["trees"]),
    "to_treelite": lambda m, r: m(ratio=True).num_tree,
}
TESTED_APART = ("fit", "summary", "save", "fit_predict_interval", "map_intervals")
NEED_BARE_TREES = ("feature_importances_", "row_weights", "to_shap", "to_treelite")


def method_of(call):
    return call.partition("(")[0]


def unfitted(kind, option):
    forest = KINDS[kind][0](n_estimators=24, n_jobs=1, random_state=0)
    return forest.set_params(
        **{name: value for name, value in OPTIONS[option].items() if name in forest.get_params()}
    )


def fitted(kind, option, convert=lambda table: table, client=None, **parameters):
    forest, rows = unfitted(kind, option), Rows(kind, convert=convert)
    forest.set_params(**{k: v for k, v in parameters.items() if k in forest.get_params()})
    by_row = {k: convert(v) for k, v in OPTIONS[option].items() if isinstance(v, pd.Series)}
    return forest.fit(rows.X, rows.y, *rows.treatment, client=client, **by_row)


def has(kind, call):
    return hasattr(type(unfitted(kind, "plain")), method_of(call))


def refusal(kind, call):
    """What the error must name, if a kind has a method but cannot make this call."""
    if kind.startswith("debias") and call in NEED_BARE_TREES:
        return f"{call} does not work with debias=True"
    if "prediction" in call and (KINDS[kind][2:] or "classes" in kind):
        return "kind='prediction' is for regression"
    if call == "predict_quantiles" and "two outputs" in kind:
        return "predict_quantiles is for one output"
    return None


def working(kind):
    return [call for call in CALLS if has(kind, call) and not refusal(kind, call)]


def made(forest, call, rows):
    return CALLS[call](getattr(forest, method_of(call)), rows)


def table():
    """Calls that work with the same kinds share a row."""
    rows = {}
    for call in [*TESTED_APART, *CALLS]:
        works = tuple(has(kind, call) and not refusal(kind, call) for kind in COLUMNS.values())
        if method_of(call) == call or f"`{method_of(call)}`" not in rows.get(works, ()):
            rows.setdefault(works, []).append(f"`{call}`")
    lines = [["Call", *COLUMNS], ["---"] * (1 + len(COLUMNS))]
    for works, calls in sorted(rows.items(), reverse=True):
        lines.append([", ".join(calls), *("yes" if each else "no" for each in works)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    print(table())
