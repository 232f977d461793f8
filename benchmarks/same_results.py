"""Every kind of forest and every method, on this checkout and on a release, with the same seeds."""

import argparse
from typing import Any

import numpy as np

from benchmarks.release import LAST_RELEASE, Version
from benchmarks.study import print_table

ROUNDING = 1e-9
SETTINGS = {
    "plain": ({}, ()),
    "weights and clusters": ({}, ("sample_weight", "clusters")),
    "honest, regrown, auto": ({"honest": True, "store_trees": False, "n_estimators": "auto"}, ()),
    "over half the rows": ({"max_samples": 0.7}, ("sample_weight",)),
    "bootstrap": ({"max_samples": 0.7, "large_subsample": "bootstrap"}, ()),
}
KINDS = ("regressor", "two outputs", "debias", "debias, yes or no", "two classes", "three classes")
KINDS += ("survival", "causal", "causal, debias", "dose", "bagging")


def results(kind: str, parameters: dict[str, Any], given: tuple[str, ...]) -> dict[str, Any]:
    import pandas as pd
    from sklearn.linear_model import Ridge

    import gpuvar

    rng, n = np.random.default_rng(0), 400
    X = pd.DataFrame(rng.random((n, 3)), columns=list("abc"))
    y = 3 * X.a + 4 * ((X.b > 0.5) ^ (X.c > 0.3)) * np.sin(9 * X.a) + rng.normal(size=n)
    w, death, lost = rng.random(n) < X.b / 2 + 0.25, rng.exponential(1 + X.a), 4 * rng.random(n)
    if kind != "bagging":
        X = X.assign(c=X.c.mask(rng.random(n) < 0.1), d=rng.choice(list("xyz"), n))
    weights = rng.random(n) * (rng.random(n) > 0.05)
    extras = {"sample_weight": weights, "clusters": rng.integers(150, size=n)}
    extras = {name: extras[name] for name in given}
    regressor, causal = gpuvar.MatchedForestRegressor, gpuvar.MatchedCausalForest
    forest, target, *treatment = {
        "regressor": (regressor(), y),
        "two outputs": (regressor(), np.c_[y, y > 2]),
        "debias": (regressor(debias=True), y),
        "debias, yes or no": (regressor(debias=True), 1.0 * (y > 2)),
        "two classes": (gpuvar.MatchedForestClassifier(), y > 2),
        "three classes": (
            gpuvar.MatchedForestClassifier(class_weight="balanced_subsample"),
            np.digitize(y, [0, 2]),
        ),
        "survival": (gpuvar.MatchedSurvivalForest(), (death < lost, np.minimum(death, lost))),
        "causal": (causal(), y + w * X.a, w),
        "causal, debias": (causal(debias=True), y + w * X.a, w),
        "dose": (causal(), y + lost * X.a, lost),
        "bagging": (gpuvar.MatchedBaggingRegressor(Ridge()), y),
    }[kind]
    parameters = {"n_estimators": 60, "random_state": 1, "n_jobs": 1} | parameters
    forest.set_params(**{k: v for k, v in parameters.items() if k in forest.get_params()})
    forest.fit(X, target, *treatment, **extras)
    new, other = X[:6], X[6:12]
    calls = {
        "predict_interval": lambda call: [call(new, method=m) for m in ("pooled", "ms")],
        "predict_interval, prediction": lambda call: [call(new, kind="prediction")],
        "predict_variance": lambda call: [call(new, "ms-smooth")],
        "predict_covariance": lambda call: [call(new)],
        "predict_survival": lambda call: [call(new), call(new, simultaneous=True)],
        "restricted_mean": lambda call: [call(new, horizon) for horizon in (0.01, 1, 3)],
        "contrast": lambda call: [call(new, other)],
        "average": lambda call: [call(X, by=X.a > 0.5)],
        "average_effect": lambda call: [call(X.a > 0.5)],
        "oob_interval": lambda call: [call()],
        "partial_dependence": lambda call: [call(new, "a")],
        "partial_dependence, band": lambda call: [call(new, "a", simultaneous=True)],
        "permutation_importance": lambda call: [call()],
        "oob_score_": lambda value: [value],
        "feature_importances_": lambda value: [value],
    }
    if "debias" in kind:
        calls["predict_interval"] = lambda call: [call(new)]
    found = {}
    for name, use in calls.items():
        try:
            values = use(getattr(forest, name.partition(",")[0]))
        except (AttributeError, ValueError):
            continue
        tables = [each.to_frame() if hasattr(each, "to_frame") else each for each in values]
        found[name] = [np.asarray(each, dtype=float) for each in tables]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=LAST_RELEASE)
    rows = []
    with Version() as now, Version(parser.parse_args().release) as before:
        for kind in KINDS:
            gaps: dict[str, float] = {}
            for setting in SETTINGS.values():
                ours, theirs = (version(results, kind, *setting) for version in (now, before))
                for name, arrays in theirs.items():
                    for new, old in zip(ours[name], arrays, strict=True):
                        gap = np.abs(new - old).max() / (np.abs(old).max() or 1)
                        gaps[name] = max(gaps.get(name, 0), gap)
            moved = [f"{name}: {gap:.1e}" for name, gap in gaps.items() if not gap < ROUNDING]
            rows.append([kind, str(len(gaps)), "; ".join(moved) or "none"])
    print_table(["kind", "methods", "moved by more than rounding"], rows)


if __name__ == "__main__":
    main()
