"""Draws intervals.png, the README's picture: python docs/images/intervals.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpuvar
from gpuvar.files.atomic import atomic_path


def truth(X: np.ndarray) -> np.ndarray:
    return 3 * np.sin(2 * np.pi * X[:, 0]) + 4 * (X[:, 1:5] - 0.5).sum(axis=1)


rng = np.random.default_rng(0)
X = rng.random((500, 8))
y = truth(X) + rng.normal(size=500)
along = np.linspace(0, 1, 120)
line = np.column_stack([along, np.full((120, 7), 0.5)])
observed = truth(line) + rng.normal(size=120)

plain, debiased = (
    gpuvar.MatchedForestRegressor(random_state=0, debias=debias).fit(X, y)
    for debias in (False, True)
)
panels = {
    "The forest's expected prediction\n(the default)": plain.predict_interval(line),
    "The true function\n(debias=True)": debiased.predict_interval(line),
    'A new observation\n(kind="prediction")': plain.predict_interval(line, kind="prediction"),
}

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 11})
figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), sharey=True, layout="constrained")
for ax, (title, found) in zip(axes, panels.items(), strict=True):
    ax.fill_between(along, found.lower, found.upper, alpha=0.25, lw=0, label="95% interval")
    ax.plot(along, found.estimate, label="Prediction")
    ax.plot(along, truth(line), "k--", lw=1.2, label="True function")
    ax.set(title=title, xlabel="One of eight features, the others held fixed")
axes[2].plot(along, observed, ".", color="C1", ms=4, label="New observations")
axes[0].set_ylabel("y")
figure.legend(
    *axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
)

with atomic_path(Path(__file__).with_suffix(".png")) as temporary:
    figure.savefig(temporary, format="png", dpi=130)
