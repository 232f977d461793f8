"""Time the CSV reader against plain pandas.read_csv: `python -m benchmarks.reading`."""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from gpuvar.files.table import TableFile

COLUMNS = 20
MOST_ALLOWED = 1.5


def numeric_table(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(rows, COLUMNS)).round(6)).add_prefix("x")


def mixed_table(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Counts, gaps, two text columns, a boolean and a date, which pandas leaves as text."""
    table = numeric_table(rows, rng)
    table["x0"] = rng.integers(1000, size=rows)
    table["x1"] = table["x1"].mask(rng.random(rows) < 0.2)
    table["x2"] = rng.choice(["Entire home", "Private room", "Shared room"], rows)
    table["x3"] = rng.choice([f"district {number}" for number in range(200)], rows)
    table["x4"] = rng.random(rows) < 0.5
    table["x5"] = np.datetime64("2020-01-01") + rng.integers(1500, size=rows).astype("m8[D]")
    return table


def read_with_gpuvar(path: Path) -> pd.DataFrame:
    return TableFile(path).read().values


def best_times(readers: list[Callable[[Path], object]], path: Path, repeats: int) -> list[float]:
    """The readers take turns, so that a busy spell slows both."""
    times = np.empty((repeats, len(readers)))
    for repeat, position in np.ndindex(times.shape):
        start = time.perf_counter()
        readers[position](path)
        times[repeat, position] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()

    print(f"{args.rows:,} x {COLUMNS}, best of {args.repeats}, pandas {pd.__version__}\n")
    print("| table | pandas.read_csv | gpuvar | ratio |\n|---|---|---|---|")
    ratios = []
    for name, build in [("numbers", numeric_table), ("mixed", mixed_table)]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table.csv")
            table = build(args.rows, np.random.default_rng(0))
            table.to_csv(path, index=False)
            pd.testing.assert_frame_equal(
                read_with_gpuvar(path).reset_index(drop=True).astype(table.dtypes), table
            )
            peer, ours = best_times([pd.read_csv, read_with_gpuvar], path, args.repeats)
        ratios.append(ours / peer)
        print(f"| {name} | {peer:.2f} s | {ours:.2f} s | {ratios[-1]:.2f} |", flush=True)
    met = max(ratios) <= MOST_ALLOWED
    print(f"\nTarget of at most {MOST_ALLOWED}: {'met' if met else 'missed'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
