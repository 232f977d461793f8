"""Time the CSV reader: `python -m benchmarks.reading`.

It takes turns with plain pandas.read_csv, and is then given awkward files of two sizes, to show
that its time grows in proportion to theirs.
"""

import argparse
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from gpuvar.files.table import TableFile

COLUMNS = 20
MOST_GROWTH = 6  # for four times the size; quadratic time would give 16
AWKWARD = {
    "a cell of digits": lambda n: "a,b\n1,2\n" + "9" * 50 * n + "x,3\n4,5\n",
    "a cell of accents": lambda n: "a,b\n1,x" + "\u0301\u0316" * 10 * n + "\n",
    "a cell of quotes": lambda n: "a,b\n1," + '""' * 25 * n + "\n",
    "blank rows": lambda n: "a,b\n" + "1,2\n\n,\n" * 5 * n,
    "short rows and line breaks": lambda n: "a,b\n" + '1,"x\ny"\n2\n' * 5 * n,
    "distinct dates": lambda n: (
        "a\n" + "".join(f"13/1/{1000 + i // 60} 0:{i % 60:02}\n" for i in range(n))
    ),
    "columns": lambda n: "\n".join(",".join(f"{c}{i}" for i in range(n // 10)) for c in "a12"),
}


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


def gappy_table(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """A gap in the last column looks like a short row, and has to be told from one."""
    table = numeric_table(rows, rng)
    return table.mask(rng.random(table.shape) < 0.05)


def seconds_to_read(path: Path, with_pandas: bool = False) -> float:
    """Processor time over all threads, which other work on the machine disturbs least."""
    start = time.process_time()
    pd.read_csv(path) if with_pandas else TableFile(path).read()
    return time.process_time() - start


def compare(path: Path, rows: int, repeats: int) -> None:
    print(f"{rows:,} x {COLUMNS}, medians of {repeats}, pandas {pd.__version__}\n")
    print("| table | pandas.read_csv | gpuvar | ratio |\n|---|---|---|---|")
    builders = {"numbers": numeric_table, "mixed": mixed_table, "gaps": gappy_table}
    for name, build in builders.items():
        table = build(rows, np.random.default_rng(0))
        table.to_csv(path, index=False)
        found = TableFile(path).read().values.reset_index(drop=True)
        pd.testing.assert_frame_equal(found.astype(table.dtypes), table)
        times = [[seconds_to_read(path, plain) for plain in (False, True)] for _ in range(repeats)]
        ours, theirs = np.median(times, axis=0)
        print(f"| {name} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} |", flush=True)


def growth(path: Path) -> bool:
    def seconds(text: str) -> float:
        path.write_text(text, encoding="utf-8")
        start = time.process_time()
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            seconds_to_read(path)
        return time.process_time() - start

    print("\n| awkward file | time | at four times the size | ratio |\n|---|---|---|---|")
    ratios = []
    for name, build in AWKWARD.items():
        small, large = (min(seconds(build(n)) for _ in range(2)) for n in (10_000, 40_000))
        ratios.append(large / small)
        print(f"| {name} | {small:.3f} s | {large:.3f} s | {ratios[-1]:.1f} |", flush=True)
    return max(ratios) <= MOST_GROWTH


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--repeats", type=int, default=11)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        compare(path, args.rows, args.repeats)
        is_linear = growth(path)
    print(f"\nLinear in size: {is_linear}.")
    return 0 if is_linear else 1


if __name__ == "__main__":
    sys.exit(main())
