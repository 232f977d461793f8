"""Processor time of the splines of debias=True, on one thread, here and in the last release."""

import argparse

from benchmarks.release import LAST_RELEASE, Version


def seconds(n_points: int, n_columns: int, released: bool) -> dict[str, float]:
    import time

    import numpy as np
    from sklearn.datasets import make_friedman1
    from threadpoolctl import threadpool_limits

    from gpuvar import MatchedForestRegressor

    def least(call, points) -> float:
        times = []
        for _ in range(2):
            start = time.process_time()
            call(points)
            times.append(time.process_time() - start)
        return min(times)

    X, y = make_friedman1(5000, n_columns, noise=1.0, random_state=0)
    points = np.random.default_rng(1).random((n_points, n_columns))
    # With so few trees, nearly all the time of a call is the splines'.
    model = MatchedForestRegressor(
        8, max_depth=2, debias=True, engine="cpu", n_jobs=1, random_state=0, verbose=False
    )
    with threadpool_limits(1):
        model.fit(X, y).predict_interval(points[:10])
        (trend,) = (model._ensemble.debiasing if released else model._model).trends
        mean = trend.predict if released else lambda points: trend.predict(points, 1)
        return {
            "the splines' mean": least(mean, points),
            "predict": least(model.predict, points[: n_points // 10]),
            "predict_interval": least(model.predict_interval, points[: n_points // 10]),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000, help="public calls get a tenth")
    parser.add_argument("--columns", type=int, default=20)
    arguments = parser.parse_args()
    with Version(LAST_RELEASE) as release, Version() as checkout:
        before = release(seconds, arguments.points, arguments.columns, True)
        after = checkout(seconds, arguments.points, arguments.columns, False)
    print("| call | release, s | checkout, s | ratio |\n|---|---|---|---|")
    for name, old in before.items():
        print(f"| {name} | {old:.2f} | {after[name]:.2f} | {old / after[name]:.1f} |")


if __name__ == "__main__":
    main()
