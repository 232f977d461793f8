"""Every kind of forest and every method, on this checkout and on a release, with the same seeds.

It exits with an error if a number moved, or a call stopped working, that `CORRECTED` does not list.
"""

import argparse
import re
import sys
from typing import Any

import numpy as np

from benchmarks.release import Version
from benchmarks.study import print_table

RELEASE = "a06eacf"
ROUNDING = 1e-9
SETTINGS = {
    "plain": ({}, ()),
    "weights and clusters": ({}, ("sample_weight", "clusters")),
    "honest, regrown, auto": ({"honest": True, "store_trees": False, "n_estimators": "auto"}, ()),
    "over half the rows": ({"max_samples": 0.7}, ("sample_weight",)),
    "bootstrap": ({"max_samples": 0.7, "large_subsample": "bootstrap"}, ()),
    "tuned": ({"tune": True}, ()),
    "tuned, weights and clusters": ({"tune": True}, ("sample_weight", "clusters")),
}
KINDS = (
    *("regressor", "two outputs", "debias", "debias, two outputs", "debias, yes or no"),
    *("debias, large", "two classes", "three classes", "survival", "causal", "causal, debias"),
    *("causal, yes or no", "three arms", "continuous treatment", "bagging"),
)
CORRECTED = {
    (".*", "predict_interval, prediction at 95%"): "They did not hold the limits of lower levels.",
    ("causal.*|three arms|continuous.*", "predict_trees"): "They left out the forest's weight.",
    ("causal.*|three arms|continuous.*", "permutation_importance"): "They were too narrow.",
    ("debias.*", ".*"): "Intervals left out the error of terms that the search did not admit.",
    (".*", ".*, tuned"): "Faint signals were tuned away, and the choice had no variance.",
    ("survival", "oob_score_"): "Leaving a row out counted against it, among like rows.",
}
"""Patterns of a kind and a call whose numbers differ from the release's on purpose, and why."""


def results(kind: str, parameters: dict[str, Any], given: tuple[str, ...]) -> dict[str, Any]:
    import pandas as pd
    from sklearn.linear_model import Ridge

    import gpuvar

    rng, n = np.random.default_rng(0), 30_000 if "large" in kind else 400
    X = pd.DataFrame(rng.random((n, 3)), columns=list("abc"))
    y = 3 * X.a + 4 * ((X.b > 0.5) ^ (X.c > 0.3)) * np.sin(9 * X.a) + rng.normal(size=n)
    w, death, lost = rng.random(n) < X.b / 2 + 0.25, rng.exponential(1 + X.a), 4 * rng.random(n)
    if kind != "bagging":
        X = X.assign(c=X.c.mask(rng.random(n) < 0.1), d=rng.choice(list("xyz"), n))
    weights = rng.random(n) * (rng.random(n) > 0.05)
    extras = {"sample_weight": weights, "clusters": rng.integers(3 * n // 8, size=n)}
    extras, arm = {name: extras[name] for name in given}, rng.integers(3, size=n)
    regressor, causal = gpuvar.MatchedForestRegressor, gpuvar.MatchedCausalForest
    forest, target, *treatment = {
        "regressor": (regressor(), y),
        "two outputs": (regressor(), np.c_[y, y > 2]),
        "debias": (regressor(debias=True), y),
        "debias, two outputs": (regressor(debias=True), np.c_[y, y > 2]),
        "debias, yes or no": (regressor(debias=True), 1.0 * (y > 2)),
        "debias, large": (regressor(debias=True), y),
        "two classes": (gpuvar.MatchedForestClassifier(), y > 2),
        "three classes": (
            gpuvar.MatchedForestClassifier(class_weight="balanced_subsample"),
            np.digitize(y, [0, 2]),
        ),
        "survival": (gpuvar.MatchedSurvivalForest(), (death < lost, np.minimum(death, lost))),
        "causal": (causal(), y + 4 * w * X.a, w),
        "causal, debias": (causal(debias=True), y + 4 * w * X.a, w),
        "causal, yes or no": (causal(), y + 4 * w * X.a > 3, w),
        "three arms": (causal(), y + 2 * arm * X.a, pd.Categorical(arm, ordered=True)),
        "continuous treatment": (causal(), y + lost * X.a, lost),
        "bagging": (gpuvar.MatchedBaggingRegressor(Ridge()), y),
    }[kind]
    parameters = {"n_estimators": 60, "random_state": 1, "n_jobs": 1} | parameters
    forest.set_params(**{k: v for k, v in parameters.items() if k in forest.get_params()})
    forest.fit(X, target, *treatment, **extras)
    new, other, some = X[:6], X[6:12], X[:400]
    calls = {
        "tuned_params_": lambda chosen: [each or 0 for each in chosen.values()],
        "predict": lambda call: call(new),
        "predict_trees": lambda call: call(new),
        "predict_interval": lambda call: call(new),
        "predict_interval, ms": lambda call: call(new, method="ms"),
        "predict_interval, prediction at 90%": lambda call: call(new, 0.9, kind="prediction"),
        "predict_interval, prediction at 95%": lambda call: call(new, kind="prediction"),
        "predict_variance, ms-smooth": lambda call: call(new, "ms-smooth"),
        "predict_covariance": lambda call: call(new),
        "predict_covariance, ms": lambda call: call(new, "ms"),
        "predict_quantiles": lambda call: call(new),
        "predict_survival": lambda call: call(new),
        "predict_survival, band": lambda call: call(new, simultaneous=True),
        "average_survival": lambda call: call(some, some.a > 0.5),
        "average_survival, band": lambda call: call(some, some.a > 0.5, simultaneous=True),
        "restricted_mean": lambda call: [call(new, at).to_frame() for at in (0.01, 1, 3)],
        "contrast": lambda call: call(new, other),
        "contrast, ms": lambda call: call(new, other, method="ms"),
        "average": lambda call: call(some, by=some.a > 0.5),
        "average_effect": lambda call: call(X.a > 0.5),
        "average_effect, by arm": lambda call: call(np.asarray(treatment[0]) > 0.5),
        "test_heterogeneity": lambda call: call(),
        "targeting_curve": lambda call: call(),
        "targeting_curve, by a feature": lambda call: call("a"),
        "oob_interval": lambda call: call(),
        "partial_dependence": lambda call: call(new, "a"),
        "partial_dependence, band": lambda call: call(new, "a", simultaneous=True),
        "permutation_importance": lambda call: call(),
        "permutation_importance, test rows": lambda call: call(X, target),
        "row_weights": lambda call: call(new).toarray(),
        "score": lambda call: call(X, target, *treatment),
        "oob_score_": lambda value: value,
        "feature_importances_": lambda value: value,
        "propensity_": np.nan_to_num,
    }
    found = {}
    for name, use in calls.items():
        try:
            value = use(getattr(forest, name.partition(",")[0]))
        except (AttributeError, TypeError, ValueError):
            continue  # This kind does not have it.
        found[name] = np.asarray(value.to_frame() if hasattr(value, "to_frame") else value, float)
    return found


def difference(new: np.ndarray | None, old: np.ndarray) -> float:
    """Relative to the largest value. Infinite if the call no longer works."""
    if new is None or new.shape != old.shape or (np.isnan(new) != np.isnan(old)).any():
        return np.inf
    return float(np.nan_to_num(np.abs(new - old)).max() / (np.nan_to_num(np.abs(old)).max() or 1))


def is_corrected(kind: str, call: str) -> bool:
    return any(re.fullmatch(own, kind) and re.fullmatch(its, call) for own, its in CORRECTED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE)
    parser.add_argument("--only", default="", help="compare the kinds that match this")
    options, rows = parser.parse_args(), []
    with Version() as now, Version(options.release) as before:
        for kind in (each for each in KINDS if re.search(options.only, each)):
            moves: dict[str, float] = {}
            for name, setting in SETTINGS.items():
                if "large" in kind and "tuned" not in name:
                    continue  # Without tuning, the release fitted its splines to a sample.
                ours, theirs = (version(results, kind, *setting) for version in (now, before))
                for call, old in theirs.items():
                    label = call + ", tuned" * ("tuned" in name)
                    moves[label] = max(moves.get(label, 0), difference(ours.get(call), old))
            moved: list[list[str]] = [[], []]
            for call, size in moves.items():
                if size >= ROUNDING:
                    is_meant = np.isfinite(size) and is_corrected(kind, call)
                    moved[not is_meant].append(f"{call}: {size:.1e}")
            rows.append([kind, str(len(moves)), *("; ".join(each) or "none" for each in moved)])
    print_table(["kind", "calls", "corrected", "moved by more than rounding"], rows)
    if any(row[-1] != "none" for row in rows):
        sys.exit(f"Results differ from those of {options.release}.")


if __name__ == "__main__":
    main()
