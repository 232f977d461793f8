"""Draws intervals.png, the README's picture: python docs/images/intervals.py"""

from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

import gpuvar
from gpuvar.files.atomic import atomic_path

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=25, random_state=0)
forest = gpuvar.MatchedForestRegressor(random_state=0).fit(X_train, y_train)

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 11})
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
order = forest.predict(X_test).argsort()
patients = X_test.iloc[order]
gpuvar.plot_intervals(
    forest.predict_interval(patients, kind="prediction"),
    ax=left,
    label="Prediction interval",
    fmt="none",
    color="C0",
    alpha=0.2,
    elinewidth=8,
    capsize=0,
)
gpuvar.plot_intervals(
    forest.predict_interval(patients), ax=left, label="Confidence interval", color="C0", capsize=0
)
left.plot(y_test.to_numpy()[order], "x", color="C1", markeredgewidth=1.5, label="Observed")
left.legend(frameon=False, loc="upper left", fontsize=10)
left.set(
    title="Predictions, with 95% intervals",
    xlabel="25 held-out patients, in order of prediction",
    ylabel="Progression of diabetes",
    xticks=[],
)
gpuvar.plot_band(forest.partial_dependence(X_train, "bmi", grid_resolution=40), ax=right)
right.set(
    title="Partial dependence, with a 95% band", xlabel="Body mass index", ylabel="Mean prediction"
)

with atomic_path(Path(__file__).with_suffix(".png")) as temporary:
    figure.savefig(temporary, format="png", dpi=130)
