"""Under `cudf.pandas` and `cuml.accel`, each in a process of its own."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpuvar.data.proxies import without_proxies

STATE = """
import numpy as np, pandas as pd
days = pd.date_range("2020-01-01", periods=3, tz="Europe/Paris")
frame = pd.DataFrame({"x": [1.0, 2.0, 4.0], "c": pd.Categorical(list("aba"))}, index=days)
state = {
    "frames": [frame, frame.set_index("c", append=True)],
    "nest": {"days": (frame.index,), "types": list(frame.dtypes), days[0]: pd.NaT},
    "values": frame["x"].values,
    "objects": np.array([days[1], "text"], dtype=object),
}
"""
PROXIED = "import cudf.pandas; cudf.pandas.install()\n"
BAGGING = """
import numpy as np, pandas as pd, gpuvar
from sklearn.linear_model import Ridge
X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
model = gpuvar.MatchedBaggingRegressor(Ridge(), n_estimators=4, n_jobs=2, random_state=0)
"""


def output_of(script):
    return subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True)


def test_a_state_is_left_alone_without_cudf_pandas():
    state = {"index": pd.RangeIndex(3)}
    assert without_proxies(state) is state


@pytest.mark.rapids
def test_a_state_of_proxies_loads_as_plain_pandas(tmp_path):
    path, expected = tmp_path / "state.pickle", {}
    script = f"""
import pathlib, pickle
from gpuvar.data.proxies import without_proxies
assert b"cudf" in pickle.dumps(state)
portable = without_proxies(state)
assert portable["values"] is state["values"]  # What copy.copy gets.
pathlib.Path({str(path)!r}).write_bytes(parcel := pickle.dumps(portable))
print(pickle.loads(parcel)["frames"][0]["x"].sum())
"""
    assert float(output_of(PROXIED + STATE + script)) == 7
    assert b"cudf" not in path.read_bytes()
    found = pickle.loads(path.read_bytes())
    exec(STATE, expected)
    expected = expected["state"]
    assert type(found) is dict
    for ours, theirs in zip(found["frames"], expected["frames"], strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_freq=False)
    assert repr(found["nest"]["types"]) == repr(expected["nest"]["types"])
    assert list(found["nest"]) == list(expected["nest"])
    assert found["nest"]["days"][0].equals(expected["nest"]["days"][0])
    for name in ("values", "objects"):
        assert type(found[name]) is np.ndarray
        assert_array_equal(found[name], expected[name])


@pytest.mark.rapids
def test_bagging_takes_a_proxied_frame():
    script, expected = BAGGING + "total = model.fit(X, X.a).predict(X)[0]\n", {}
    exec(script.replace("n_jobs=2", "n_jobs=1"), expected)
    assert float(output_of(PROXIED + script + "print(total)")) == pytest.approx(expected["total"])


@pytest.mark.rapids
def test_accelerated_members_are_fitted_in_one_process():
    # With positive=True, cuml.accel hands the fit back to scikit-learn, so it needs no GPU.
    script = """
import multiprocessing
model.set_params(estimator__positive=True).fit(X, X.a)
print(cuml.accel.is_proxy(model.estimator), len(multiprocessing.active_children()))
"""
    output = output_of("import cuml.accel; cuml.accel.install()\n" + BAGGING + script)
    assert output.splitlines()[-1] == "True 0"
