"""`gpuvar demo`: intervals on the diabetes table that scikit-learn ships."""

from sklearn.datasets import load_diabetes

from gpuvar.forests import registry

_HELD_OUT = 8
_EXPLANATION = """\
Each 95% interval covers the forest's expected prediction for that patient: what it
would predict on average, were it trained again and again on new samples of this size.
It leaves out the forest's bias and a patient's own noise, so observed values often
fall outside it. For intervals that cover those, use --kind prediction.

On your own table:  gpuvar run train.csv new.csv --target COLUMN"""


def demo() -> None:
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    train, new = slice(_HELD_OUT, None), slice(_HELD_OUT)
    print(
        f"Diabetes progression after one year, from {X.shape[1]} measurements of "
        f"{len(X) - _HELD_OUT} patients.\nThe first run compiles the engine, and takes longer.\n",
        flush=True,
    )
    forest = registry.public("MatchedForestRegressor")(random_state=0).fit(X[train], y[train])
    intervals = forest.predict_interval(X[new], level=0.95).to_frame()
    table = X[new][["age", "bmi", "bp"]].astype({"age": int}).join(intervals)
    table["observed"] = y[new].astype(int)
    print(f"{_HELD_OUT} patients that the {forest.n_estimators_:,} trees never saw:\n")
    print(table.to_string(index=False, float_format="{:.1f}".format, col_space=8))
    print(f"\n{_EXPLANATION}")
