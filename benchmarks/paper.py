"""The paper's coverage and bias tables and its coverage figure, beside the published numbers."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import designs
from benchmarks.designs import Setting
from benchmarks.published import PUBLISHED
from benchmarks.study import (
    Record,
    hits,
    normal_intervals,
    percent,
    print_table,
    relative_bias,
    repeat,
    study_options,
)
from gpuvar import MatchedForestRegressor, baseline_variance
from gpuvar.engines.cpu import tables
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.statistics import Predictions, TreeValues
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, Request, RunSettings
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

REPETITIONS = {2000: 1000, 20_000: 200}
MATCHED = {"MS": "ms", "MS-s": "ms-smooth"}
BASELINES = {"BM": "bm", "BM-cor": "bm-cor", "IJ": "ij"}
POINTS = np.random.default_rng(0).random((50, 6))


def once(setting: Setting, n_trees: int, repetition: int) -> Record:
    """Each method's (estimate, variance) at the 50 points."""
    X, y = setting.training(repetition)
    parameters = setting.parameters(repetition)
    forest = MatchedForestRegressor(n_trees, large_subsample="bootstrap", **parameters).fit(X, y)
    mean = forest.predict(POINTS)
    record = {name: [mean, forest.predict_variance(POINTS, how)] for name, how in MATCHED.items()}

    # The baselines need independent subsamples, which are groups of one.
    design = Design(setting.n, setting.k, 1, n_trees, seed=repetition)
    training = TrainingSet(X, y[:, None], np.zeros(6, np.int32), None, Units(setting.n))
    rules = TreeRules(**setting.trees, min_samples_leaf=1, max_depth=UNLIMITED_DEPTH, max_bins=256)
    request = Request(design, [TreeValues(Predictions(POINTS))])
    [[values]] = LocalRunner(Job(CpuEngine(), training, rules)).stream(
        [request], RunSettings(1, False)
    )
    values, rows = values[:, :, 0], design.draw(range(n_trees), np, tables.shuffle)[:, 0]
    for name, how in BASELINES.items():
        record[name] = [values.mean(axis=0), baseline_variance(values, rows, setting.n, how)]
    return {name: np.array(pair) for name, pair in record.items()}


def covered(runs: np.ndarray, level: float = 0.9) -> np.ndarray:
    return hits(normal_intervals(runs[:, 0], runs[:, 1], level))


def draw_figure(results: dict[tuple[str, int, int], Record], path: Path) -> None:
    import matplotlib.pyplot as plt

    levels, sizes = np.linspace(0.8, 0.95, 7), (100, 50, 25)
    most = max(n_trees for _, _, n_trees in results)
    figure, axes = plt.subplots(2, 3, figsize=(10, 6.2), sharey="row", layout="constrained")
    for (above, below), k in zip(axes.T, sizes, strict=True):
        names = list(results["MARS", k, most])
        for n_trees in sorted({key[2] for key in results}):
            shift = 0.2 if n_trees == most else -0.2
            above.boxplot(
                [covered(runs).mean(axis=0) for runs in results["MARS", k, n_trees].values()],
                positions=np.arange(len(names)) + shift,
                widths=0.32,
                patch_artist=True,
                boxprops={"facecolor": "0.55" if n_trees == most else "white"},
                medianprops={"color": "black"},
                flierprops={"markersize": 2},
                label=f"{n_trees:,} trees",
            )
        above.axhline(0.9, color="black", linewidth=0.8, linestyle=":")
        above.set(title=f"MARS, n = 200, k = {k}", xticks=range(len(names)), xticklabels=names)
        for name, runs in results["MARS", k, most].items():
            below.plot(levels, [covered(runs, level).mean() for level in levels], ".-", label=name)
        below.plot(levels, levels, color="black", linewidth=0.8, linestyle=":")
        below.set(xlabel="Nominal level", xticks=levels[::2])
    axes[0, 0].set_ylabel("Coverage of 90% intervals, by point")
    axes[1, 0].set_ylabel(f"Mean coverage, {most:,} trees")
    for axis in axes[:, -1]:
        axis.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
    print(f"The figure is in {path}")


def main() -> None:
    options = study_options(__doc__)
    repetitions = {2000: 25} if options.quick else REPETITIONS
    settings = [
        s for s in designs.paper_settings((100, 50, 25, 160)) if re.search(options.only, s.label)
    ]
    results = {}
    for n_trees, count in repetitions.items():
        for setting in settings:
            own_data = replace(setting, name=f"{setting.name} paper {n_trees}")
            task = partial(once, own_data, n_trees)
            results[setting.name, setting.k, n_trees] = repeat(own_data.label, task, count, options)

    scores = {
        "Coverage of 90% intervals": lambda runs: percent(covered(runs)),
        "Relative bias of the variance, %": lambda runs: relative_bias(runs[:, 0], runs[:, 1]),
    }
    for which, (title, score) in enumerate(scores.items()):
        print(f"{title}: ours (published)\n")
        rows = [
            [f"{setting.name}, k = {setting.k}, {n_trees:,}"]
            + [
                f"{score(runs)} ({PUBLISHED[setting.name, setting.k, name][which][n_trees > 2000]})"
                for name, runs in results[setting.name, setting.k, n_trees].items()
            ]
            for setting in settings
            for n_trees in repetitions
        ]
        print_table(["model, k, trees", *MATCHED, *BASELINES], rows)
    if not options.only:
        draw_figure(results, options.runs / "paper-coverage.png")


if __name__ == "__main__":
    main()
