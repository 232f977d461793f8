"""Dask tables are fitted and scored where they are, with the local results."""

import gc
import pickle
import re
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from distributed import stealing
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge

import gpuvar
from gpuvar.cli import main
from gpuvar.data import collections
from gpuvar.execution.cluster import table as cluster_table
from gpuvar.execution.cluster.tasks import WorkerJob
from gpuvar.trees import training
from tests.support.cluster import eventually, kill
from tests.support.tables import fields, forest, mixed_table, smooth_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few|were negative)")
X, y = mixed_table(900)
X = X.assign(town=X["town"].where(X.index > 300, "a")).set_axis(np.arange(900) * 3)
TABLE = X.assign(y=y, weight=np.arange(900) % 4, home=[f"h{at // 3}" for at in range(900)])


def partitioned(frame, count=4):
    """With an empty partition."""
    return dd.concat([dd.from_pandas(frame[:0], 1), dd.from_pandas(frame, count)])


def test_every_method_equals_the_local_one(client, monkeypatch):
    monkeypatch.setattr(cluster_table, "CELLS_PER_BUNDLE", 1800)
    monkeypatch.setattr(training, "CELLS_PER_FETCH", 2500)
    monkeypatch.setattr(collections, "BYTES_PER_BATCH", 15_000)
    rows, model = partitioned(TABLE), forest("auto", honest=True)
    local = clone(model).fit(X, y, TABLE["weight"], TABLE["home"])
    target = dd.from_pandas(TABLE["y"], 7)
    model.fit(rows[list(X)], target, rows["weight"], rows["home"], client=client)
    assert model.schema_ == local.schema_
    for call in (
        lambda each, table: each.predict(table),
        lambda each, table: fields(each.predict_interval(table, kind="prediction")),
        lambda each, table: fields(each.predict_quantiles(table)),
        lambda each, table: fields(each.oob_interval(kind="prediction")),
        lambda each, table: fields(each.oob_interval()),
        lambda each, table: [each.oob_score_, *each.feature_importances_],
        lambda each, table: fields(each.average(table, by="town")),
        lambda each, table: fields(each.permutation_importance(n_repeats=1)),
        lambda each, table: each.predict_variance(X[:3], "ms-smooth"),
        lambda each, table: fields(pickle.loads(pickle.dumps(each)).oob_interval()),
    ):
        assert_array_equal(call(model, rows), call(local, X))


def test_a_debiased_forest_equals_the_local_one(client):
    rows, model = partitioned(TABLE), forest(60, debias=True)
    local = clone(model).fit(X, y)
    model.fit(rows[list(X)], rows["y"], client=client)
    assert_allclose(fields(model.oob_interval()), fields(local.oob_interval()), rtol=1e-9)
    for kind in ("confidence", "prediction"):
        lazily = client.compute(model.map_intervals(rows, kind=kind)).result()
        assert_frame_equal(lazily, local.predict_interval(X, kind=kind).to_frame(), rtol=1e-9)


def test_labels_and_named_columns_of_a_table_on_the_workers(client):
    rows, local = partitioned(TABLE[[*X, "y"]]), forest(20).fit(X, y)
    model = forest(20).fit(rows, "y", client=client)
    assert_frame_equal(model.oob_interval().to_frame(), local.oob_interval().to_frame())
    assert model.predict_interval(rows).index.equals(X.index)
    assert model.summary().facts == local.summary().facts
    for (_, remote), (_, own) in zip(
        model.summary().columns[1:], local.summary().columns[1:], strict=True
    ):
        assert re.sub(r"\d+ missing", "some missing", re.sub(r", \d+% true", "", own)) == remote


def test_the_client_gets_only_samples_and_workers_hold_a_byte_a_cell(client, monkeypatch):
    numbers, target = smooth_table(5000, 16)
    monkeypatch.setattr("gpuvar.inference.extent.SAMPLED_ROWS", 50)
    fetched, take = [], cluster_table.ClusterTable.take
    monkeypatch.setattr(
        cluster_table.ClusterTable,
        "take",
        lambda t, rows: fetched.append(len(rows)) or take(t, rows),
    )
    model = forest(200).fit(da.from_array(numbers, (1200, 5)), target, client=client)
    assert fetched == [1000, 500, 50], "to look for y among the features; anchors; columns' tails"

    def held(dask_worker):
        values = list(dask_worker.data.values())
        codes = [v.job.training.features.codes.nbytes for v in values if isinstance(v, WorkerJob)]
        return max(codes), sum(v.nbytes for v in values if isinstance(v, np.ndarray))

    for codes, numbers_held in client.run(held).values():
        assert codes == 5000 * 16
        assert numbers_held <= 50 * 16 * 8, "the last sample may not have been released yet"
    assert_array_equal(
        model.predict(numbers[:9]), forest(200).fit(numbers, target).predict(numbers[:9])
    )


def test_a_bad_cell_is_named_by_its_row_in_the_whole_table(client):
    spoiled = X.assign(size=X["size"].mask(X.index == 2100, np.inf))
    with pytest.raises(ValueError, match=r"'size'.*infinity, first at row 700"):
        forest().fit(partitioned(spoiled), y, client=client)
    with pytest.raises(ValueError, match="X has 900 rows, but y has 899"):
        forest().fit(partitioned(X), partitioned(TABLE["y"][1:]), client=client)


def in_another_order_each_time(frame):
    return dd.from_pandas(frame, 3).map_partitions(lambda part: part.sample(frac=1))


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("source", ["merge", "random"])
def test_x_and_y_are_computed_together(source, on_cluster, request):
    a = np.random.default_rng(0).random(3000)
    left, right = (
        pd.DataFrame({"key": range(3000), "a": a}),
        pd.DataFrame({"key": range(3000), "y": a}),
    )
    s = dd.from_pandas(left, 6).merge(dd.from_pandas(right, 5), on="key")
    s = s if source == "merge" else in_another_order_each_time(left.assign(y=a))
    client = request.getfixturevalue("client") if on_cluster else None
    model = forest(10).fit(s[["a"]], s.y, client=client)
    assert model.score(left[["a"]], a) > 0.99
    if not on_cluster:
        assert model.permutation_importance(s[["a"]], s.y).estimate == pytest.approx(1 / 6, rel=0.1)


@pytest.mark.parametrize("kind", ["confidence", "prediction"])
@pytest.mark.parametrize("where", ["threads", "sent", "cluster", "regrown"])
def test_map_intervals_is_predict_interval(client, where, kind):
    model = forest(40, max_samples=0.6, store_trees=where != "regrown")
    expected = clone(model).fit(X, y).predict_interval(X, 0.8, kind=kind).to_frame()
    model.fit(X, y, client=client if where in ("cluster", "regrown") else None)
    result = model.map_intervals(partitioned(TABLE), 0.8, kind)
    del model
    gc.collect()
    assert (result.npartitions, list(result.columns)) == (5, list(expected))
    found = (
        result.compute(scheduler="threads")
        if where == "threads"
        else client.compute(result).result()
    )
    assert_frame_equal(found, expected, check_exact=True)


def test_map_intervals_is_lazy_and_takes_classes_arrays_and_bagging():
    numbers, target = smooth_table(90)
    classes = gpuvar.MatchedForestClassifier(20).fit(numbers, np.where(target > 3, "hi", "lo"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = classes.map_intervals(da.from_array(numbers, 40)).compute()
    assert ["too few" in str(each.message) for each in caught] == [True]
    assert_array_equal(found["lo_upper"], classes.predict_interval(numbers).upper[:, 1])
    bag = gpuvar.MatchedBaggingRegressor(Ridge(), 8, n_jobs=1).fit(X[["rooms"]], y)
    rows = dd.from_pandas(X, 2)
    assert bag.map_intervals(rows).divisions == rows.divisions
    assert_array_equal(bag.map_intervals(rows)["estimate"].compute(), bag.predict(X))
    failing = bag.map_intervals(dd.from_delayed([dask.delayed(lambda: 1 / 0)()], meta=X[:0]))
    with pytest.raises(ZeroDivisionError):
        failing.compute()
    with pytest.raises(ValueError, match=r"missing columns.*rooms"):
        bag.map_intervals(rows[["size"]])
    with pytest.raises(TypeError, match="use predict_interval"):
        bag.map_intervals(X)


def test_map_partitions_with_a_model_on_the_cluster_names_map_intervals(client):
    model = forest(10).fit(X, y, client=client)
    scores = dd.from_pandas(X, 2).map_partitions(
        lambda part: pd.Series(model.predict(part)), meta=(0, float)
    )
    with pytest.raises(RuntimeError, match="map_intervals"):
        client.compute(scores).result(timeout=60)


def test_from_a_parquet_folder_to_a_parquet_folder(client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dd.from_pandas(TABLE.assign(y=TABLE["y"].mask(X.index < 9)), 12).to_parquet("train")
    command = (
        f"run train train -o out --scheduler {client.scheduler.address} --target y "
        "--weights weight --drop home --keep home --categorical rooms "
        "--n-estimators 20 --random-state 0 --level 0.8"
    ).split()
    assert main(command) == 0
    typed = X.astype({"rooms": "category"})
    model = forest(20).fit(typed[3:], y[3:], TABLE["weight"][3:])
    found = pd.read_parquet("out")
    assert list(found.pop("home")) == list(TABLE["home"])
    assert_array_equal(found, model.predict_interval(typed, 0.8).to_frame())
    for flags, cause in {"": "new folder", "-o b --na-values 9": "--na-values"}.items():
        assert main(command + flags.split()) == 1
        assert cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "train"]


def replace_every_worker(client):
    for address in list(client.nthreads()):
        kill(client, address)
        eventually(lambda dead=address: len(set(client.nthreads()) - {dead}) == 2)


def test_killing_a_worker_changes_nothing_or_says_so(client):
    model, local = forest(40).fit(partitioned(X), y, client=client), forest(40).fit(X, y)
    rows = in_another_order_each_time(TABLE)
    unrepeatable = forest(40).fit(rows[list(X)], rows["y"], client=client)
    replace_every_worker(client)
    assert_array_equal(fields(model.oob_interval()), fields(local.oob_interval()))
    found = client.compute(model.map_intervals(partitioned(X))).result()
    assert_frame_equal(found, local.predict_interval(X).to_frame(), check_exact=True)
    with pytest.raises(RuntimeError, match="came back with other rows"):
        unrepeatable.oob_interval()


def test_a_lazy_frame_outlives_every_worker(client):
    rows = partitioned(X)
    result = forest(40).fit(rows, y, client=client).map_intervals(rows)
    replace_every_worker(client)
    expected = forest(40).fit(X, y).predict_interval(X).to_frame()
    assert_frame_equal(client.compute(result).result(timeout=60), expected, check_exact=True)


def test_dask_does_not_steal_tasks_on_parked_partitions():
    assert key_split(cluster_table._unstealable_key()) in stealing.fast_tasks
