import numpy as np
import pandas as pd
import pytest

from gpuvar import MatchedSurvivalForest


@pytest.fixture(scope="session")
def patients():
    """A raw table, with text, gaps and row labels; and its y."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"age": rng.uniform(30, 80, 300), "ward": rng.choice(list("abc"), 300)},
        index=pd.RangeIndex(1000, 1300, name="patient"),
    )
    death = rng.exponential(np.exp((80 - X["age"]) / 20 + (X["ward"] == "b")))
    dropout = rng.uniform(0, 20, 300)
    X.loc[::17, "age"] = np.nan
    return X, pd.DataFrame({"died": death <= dropout, "years": np.minimum(death, dropout)})


@pytest.fixture(scope="session")
def forest(patients):
    return MatchedSurvivalForest(random_state=0).fit(*patients)
