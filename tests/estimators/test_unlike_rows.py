"""The warnings about new rows that the training table can say nothing about."""

import importlib
import pickle
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import gpuvar
from gpuvar import MatchedBaggingRegressor, MatchedForestRegressor
from gpuvar.cli import main
from gpuvar.inference.extent import extent_of
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import setting

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "size": RNG.uniform(0, 10, 400),
        "age": np.where(np.arange(400) == 7, np.nan, RNG.normal(size=400)),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(400), "D"),
        "town": RNG.choice(["a", "b"], 400),
    }
)
Y = TABLE["size"] + RNG.normal(size=400)
ODD = TABLE[:6].assign(size=[50, -40, np.nan, 11, 5, 5], age=[99, 0, 0, 0, np.nan, 0])
FAR = "2 of 6 rows lie far outside the training table, in columns 'size', 'age'."
GAP = "1 of 6 rows lack a value in column 'size', which had none missing in training."


def said(call, *arguments):
    """The first sentence of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    texts = [str(each.message).partition(". ")[0] + "." for each in caught]
    return [text for text in texts if "too few" not in text]


def small(**options):
    return MatchedForestRegressor(8, random_state=0, **options)


@pytest.fixture(scope="module")
def forest():
    return small().fit(TABLE, Y)


@pytest.mark.parametrize("method", ["predict", "predict_interval", "average", "predict_covariance"])
def test_each_cause_has_one_warning_with_its_columns_and_rows(forest, method):
    assert said(getattr(forest, method), ODD) == [FAR, GAP]
    assert said(getattr(forest, method), TABLE[:20]) == []


def test_dates_can_be_far_and_categories_can_have_gaps(forest):
    later = TABLE[:2].assign(day=pd.to_datetime(["2021-03-01", "2030-01-01"]), town=["a", None])
    far, gap = said(forest.predict, later)
    assert far == "1 of 2 rows lie far outside the training table, in column 'day'."
    assert "column 'town'" in gap
    (unseen,) = said(forest.predict, TABLE[:2].assign(town="z"))
    assert "unseen" in unseen


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.random(shape),
        lambda rng, shape: rng.normal(size=shape),
        lambda rng, shape: rng.lognormal(size=shape),
        lambda rng, shape: rng.poisson(0.2, shape),
        lambda rng, shape: (rng.random(shape) < 0.05) * rng.exponential(size=shape),
        lambda rng, shape: 1.7e308 * rng.uniform(-1, 1, shape),
    ],
)
def test_rows_from_the_same_population_draw_no_warning(draw):
    X = draw(np.random.default_rng(1), (3000, 5))
    assert said(small(max_depth=1).fit(X[:1000], np.arange(1000)).predict, X[1000:]) == []


def test_constant_and_empty_columns_are_never_far():
    X = np.column_stack([Y, np.ones(400), np.full(400, np.nan)])
    assert said(small().fit(X, Y).predict, [[5, 1e9, 1e9]]) == []


def test_rows_of_weight_zero_do_not_count_as_training():
    table = pd.concat([TABLE, ODD])
    weighted = small().fit(table, np.r_[Y, Y[:6]], np.arange(406) < 400)
    assert said(weighted.predict, ODD) == [FAR, GAP]


def test_bagged_estimators_may_extrapolate():
    bag = MatchedBaggingRegressor(LinearRegression(), 4, n_jobs=1).fit(TABLE[["size"]], Y)
    assert said(bag.predict, ODD[["size"]][:2]) == []


def test_stored_and_lazy_models_warn_alike(forest, tmp_path):
    forest.save(tmp_path / "model")
    for other in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(forest))):
        lazy = other.map_intervals(dd.from_pandas(ODD, 1))
        assert said(lambda table: table.compute(scheduler="sync"), lazy) == [FAR, GAP]


@pytest.mark.parametrize("name", ["version_1/regressor", "version_2/regrown", "version_2/debiased"])
def test_released_models_warn(name):
    old = gpuvar.load(Path(__file__).parents[1] / "storage" / f"{name}.gpuvar")
    row = old._fitted().training.features[0]
    new = pd.DataFrame({c.name: c.decode(row[[at]]) for at, c in enumerate(old.schema_.columns)})
    number = next(column.name for column in old.schema_.columns if column.kind == "number")
    assert said(old.predict, new) == []
    assert "far outside" in said(old.predict, new.assign(**{number: 1e12}))[0]


@pytest.mark.parametrize("options", [{}, {"store_trees": False, "honest": True}])
def test_a_table_on_a_cluster_is_measured_there(forest, options, monkeypatch):
    monkeypatch.setattr("gpuvar.data.collections.BYTES_PER_BATCH", 1)
    with local_client() as client:
        remote = small(**options).fit(dd.from_pandas(TABLE, 3), Y, client=client)
        assert said(remote.predict, dd.from_pandas(ODD, 3)) == [FAR, GAP]
    extents = (extent_of(each._model.ensemble, each._settings()) for each in (remote, forest))
    for ours, theirs in zip(*extents, strict=True):
        np.testing.assert_array_equal(ours[:3], theirs[:3])


def test_a_table_on_a_device_is_measured_there():
    with setting("cpu-engine-on-the-test-double"):
        put, numbers = importlib.import_module("cupy").asarray, ["size", "age"]
        on_device = small(engine="cuml").fit(put(TABLE[numbers].to_numpy()), put(Y.to_numpy()))
        found = said(on_device.predict, put(ODD[numbers].to_numpy()))
    assert found == [text.replace("size", "x0").replace("age", "x1") for text in (FAR, GAP)]


def test_the_command_line_warns(forest, tmp_path, capsys):
    forest.save(tmp_path / "model")
    ODD.to_csv(tmp_path / "new.csv", index=False)
    assert main(["predict", str(tmp_path / "model"), str(tmp_path / "new.csv")]) == 0
    messages = capsys.readouterr().err
    assert messages.count(FAR) == messages.count(GAP) == 1


def test_one_pass_warns_too():
    assert said(small().fit_predict_interval, TABLE, Y, ODD) == [FAR, GAP]
