import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def table():
    """A small table with every kind of column, and a response."""
    rng = np.random.default_rng(0)
    n = 60
    X = pd.DataFrame(
        {
            "size": np.where(rng.random(n) < 0.1, np.nan, rng.random(n)),
            "town": rng.choice(["Alder", "Birch", "Cédre"], n),
            "grade": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "hi"], ordered=True),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 99, n), "D"),
            "flag": rng.random(n) < 0.5,
        },
        index=pd.Index([f"row {i}" for i in range(n)], name="id"),
    )
    y = 3 * X["size"].fillna(0) + 2 * (X["town"] == "Birch") + rng.normal(size=n)
    return X, y.rename("price")
