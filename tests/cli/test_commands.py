"""The commands give what the library gives on the same table, read by plain pandas."""

import io

import numpy as np
import pandas as pd
import pytest

import gpuvar
from gpuvar.cli import main
from gpuvar.cli.folders import check_folder_run
from gpuvar.cli.parser import FOREST_PARAMETERS, RUNNING_PARAMETERS, build_parser
from gpuvar.forests.registry import KINDS

pytestmark = pytest.mark.filterwarnings("ignore:.*trees are too few")

SMALL = "--n-estimators 400 --random-state 3"
SETTINGS = {"n_estimators": 400, "random_state": 3}
FEATURES = ["area", "rooms", "town", "sold"]
ONLY_FEATURES = "--drop id,home,weight,rent,size"
RUN = f"run train.csv new.csv {SMALL}"


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    n = 126
    area = rng.uniform(30, 200, n).round(1)
    table = pd.DataFrame(
        {
            "id": [f"{row:04d}" for row in range(n)],
            "area": area,
            "rooms": np.where(rng.random(n) < 0.1, np.nan, rng.integers(1, 6, n)),
            "town": rng.choice(["Bern", "Genève", "Chur"], n),
            "sold": np.datetime64("2024-01-01") + rng.integers(365, size=n).astype("m8[D]"),
            "home": np.arange(n) // 3,
            "weight": rng.integers(1, 4, n),
            "price": (3 * area + rng.normal(0, 30, n)).round(2),
            "rent": (area / 9 + rng.normal(0, 2, n)).round(2),
            "size": np.where(area + rng.normal(0, 30, n) > 110, "large", "small"),
        }
    )
    monkeypatch.chdir(tmp_path)
    train, new = table[:120], table[120:].reset_index(drop=True)
    train.to_csv("train.csv", index=False)
    new[["id", *FEATURES]].to_csv("new.csv", index=False)
    return train, new


@pytest.fixture
def gpuvar_command(capsys):
    """Run a command that must succeed; return its results and its messages."""

    def call(arguments):
        status = main(arguments.split())
        out, err = capsys.readouterr()
        assert status == 0, err
        return pd.read_csv(io.StringIO(out), dtype={"id": str}) if out else None, err

    return call


def assert_same(results, intervals):
    expected = intervals.to_frame()
    np.testing.assert_allclose(results.iloc[:, -expected.shape[1] :], expected, rtol=1e-9)


def test_every_parameter_has_a_flag():
    flags = {*FOREST_PARAMETERS, *RUNNING_PARAMETERS}.union(*(kind.parameters for kind in KINDS))
    forests = (
        gpuvar.MatchedForestRegressor,
        gpuvar.MatchedForestClassifier,
        gpuvar.MatchedSurvivalForest,
    )
    assert flags == {name for forest in forests for name in forest().get_params()}


def test_debias(tables, gpuvar_command, capsys):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS, debias=True)
    expected = forest.fit(train[FEATURES], train["price"]).predict_interval(new[FEATURES])
    fit = f"fit train.csv --target price {ONLY_FEATURES} {SMALL} --debias -o m.gpuvar"
    assert f"R² {forest.oob_score_:.3f}" in gpuvar_command(fit)[1]
    assert_same(gpuvar_command("predict m.gpuvar new.csv")[0], expected)
    train.assign(price=train["price"] > train["price"].mean()).to_csv("train.csv", index=False)
    assert main([*fit.split(), "--classify", "--link", "log"]) == 1
    assert "--link are for a count or an amount" in capsys.readouterr().err


def test_fit_then_predict_and_run_match_the_library(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS).fit(train[FEATURES], train["price"])
    expected = forest.predict_interval(new[FEATURES], level=0.9)

    out, err = gpuvar_command(f"fit train.csv --target price {ONLY_FEATURES} {SMALL} -o m.gpuvar")
    assert out is None
    assert "120 with 4 features\n  Trees       400, each" in err
    for command in ("predict m.gpuvar new.csv", f"{RUN} --target price {ONLY_FEATURES}"):
        results, _ = gpuvar_command(f"{command} --level 0.9 --keep id")
        assert list(results) == ["id", "estimate", "std", "lower", "upper"]
        assert results["id"].tolist() == new["id"].tolist()
        assert_same(results, expected)


def test_flags_reach_the_estimator(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(
        max_samples=0.25, max_features=1, max_depth=3, min_samples_leaf=2, **SETTINGS
    )
    forest.fit(train[FEATURES], train["price"], train["weight"], clusters=train["home"])
    results, _ = gpuvar_command(
        f"{RUN} --target PRICE --drop id --drop rent,size --weights weight --clusters home "
        "--max-samples 0.25 --max-features 1 --max-depth 3 --min-samples-leaf 2 --method ms"
    )
    assert_same(results, forest.predict_interval(new[FEATURES], method="ms"))


def test_prediction_intervals(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS).fit(train[FEATURES], train["price"])
    expected = forest.predict_interval(new[FEATURES], kind="prediction")
    gpuvar_command(f"fit train.csv --target price {ONLY_FEATURES} {SMALL} -o m.gpuvar")
    for command in ("predict m.gpuvar new.csv", f"{RUN} --target price {ONLY_FEATURES}"):
        assert_same(gpuvar_command(f"{command} --kind prediction")[0], expected)


def test_quantiles_are_written_beside_the_mean(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS).fit(train[FEATURES], train["price"])
    expected = forest.predict_quantiles(new[FEATURES], [0.1, 0.9], level=0.8)
    gpuvar_command(f"fit train.csv --target price {ONLY_FEATURES} {SMALL} -o m.gpuvar")
    for command in ("predict m.gpuvar new.csv", f"{RUN} --target price {ONLY_FEATURES}"):
        results, _ = gpuvar_command(f"{command} --quantiles 0.1,0.9 --quantiles 0.9 --level 0.8")
        assert_same(results.iloc[:, :4], forest.predict_interval(new[FEATURES], 0.8))
        np.testing.assert_allclose(results.iloc[:, 4:], expected.to_frame())
        assert list(results)[4::7] == ["quantile_0.1_estimate", "quantile_0.9_upper"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target size", "not for classes"),
        ("--target price,rent", "one target at a time"),
        ("--target price --quantiles 5,95", "expected fractions"),
    ],
)
def test_quantiles_that_cannot_be_had_are_refused(flags, message, capsys):
    table = pd.read_csv("train.csv")
    table.to_csv("new.csv", index=False)
    try:
        status = main(f"{RUN} {flags} --drop id --quantiles 0.5".split())
    except SystemExit as stop:
        status = stop.code
    assert status
    assert message in capsys.readouterr().err


def test_several_targets(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS)
    forest.fit(train[FEATURES], train[["price", "rent"]])
    results, _ = gpuvar_command(f"{RUN} --target price,rent --drop id,home,weight,size")
    assert list(results)[3:5] == ["price_upper", "rent_estimate"]
    assert_same(results, forest.predict_interval(new[FEATURES]))


def test_a_text_target_is_classified(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestClassifier(**SETTINGS).fit(train[FEATURES], train["size"])
    columns = "--target size --drop id,home,weight,rent,price"
    _, err = gpuvar_command(f"fit train.csv {columns} {SMALL} -o m.gpuvar")
    assert "'size' holds labels, so classifying" in err
    for command in ("predict m.gpuvar new.csv", f"{RUN} {columns}"):
        results, _ = gpuvar_command(command)
        assert list(results)[::4] == ["large_estimate", "small_estimate"]
        assert_same(results, forest.predict_interval(new[FEATURES]))


def test_numbered_classes_keep_their_order(tables, gpuvar_command):
    train, _ = tables
    train[FEATURES].assign(grade=train["weight"] * 4.0).to_csv("train.csv", index=False)
    results, err = gpuvar_command(f"{RUN} --target grade --classify")
    assert list(results)[::4] == ["4_estimate", "8_estimate", "12_estimate"]
    assert "classifying" not in err


def test_rows_with_an_empty_target_are_dropped_and_counted(tables, gpuvar_command):
    train, new = tables
    gappy = train[FEATURES].assign(price=train["price"].mask(train.index < 7))
    gappy.to_csv("train.csv", index=False, na_rep="n/a")
    forest = gpuvar.MatchedForestRegressor(**SETTINGS).fit(gappy[FEATURES][7:], gappy["price"][7:])
    results, err = gpuvar_command(f"{RUN} --target price")
    assert "Dropped 7 rows with an empty 'price'" in err
    assert_same(results, forest.predict_interval(new[FEATURES]))


def test_other_formats_and_conventions_change_nothing(tables, gpuvar_command):
    train, new = tables
    expected, _ = gpuvar_command(f"{RUN} --target price {ONLY_FEATURES} --keep id")
    train.to_parquet("train.parquet")
    european = new.iloc[:, ::-1].rename(columns=str.upper)
    european.to_csv("eu.csv.gz", sep=";", decimal=",", encoding="utf-16", date_format="%d.%m.%Y")
    out, _ = gpuvar_command(
        f"run train.parquet eu.csv.gz {SMALL} --target price {ONLY_FEATURES},id "
        "--keep id -o out.parquet"
    )
    assert out is None
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").rename(columns={"ID": "id"}), expected, check_dtype=False
    )


def test_a_long_file_streams_with_one_warning(tables, gpuvar_command, monkeypatch):
    train, _ = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS).fit(train[FEATURES], train["price"])
    forest.save("m.gpuvar")
    many = train[FEATURES].copy()
    many.loc[[5, 50, 100], "town"] = ["Sion", "Zug", "Biel"]
    many.to_csv("many.csv", index=False)
    monkeypatch.setattr("gpuvar.files.table.TableFile._chunk_rows", lambda _: 40)
    results, err = gpuvar_command("predict m.gpuvar many.csv")
    assert err.count("unseen") == 1
    with pytest.warns(UserWarning, match="unseen"):
        assert_same(results, forest.predict_interval(many))


def test_a_long_file_reports_each_cause_once(tables, gpuvar_command, monkeypatch):
    many = pd.DataFrame({name: list("ab") * 60 for name in ("q1", "q2")})
    gpuvar.MatchedForestRegressor(**SETTINGS).fit(many, tables[0]["price"]).save("m.gpuvar")
    many.loc[[5, 50, 101], "q1"] = ["c", "d", "e"]
    many.loc[100, "q2"] = "f"
    many.to_csv("many.csv", index=False)
    monkeypatch.setattr("gpuvar.files.table.TableFile._chunk_rows", lambda _: 40)
    _, err = gpuvar_command("predict m.gpuvar many.csv")
    assert (err.count("'q1'"), err.count("'f' in column 'q2'")) == (1, 1)


def test_the_model_decides_how_columns_are_read(tables, gpuvar_command):
    train, _ = tables
    coded = pd.DataFrame({"code": train["town"].map({"Bern": "01", "Chur": "1"}).fillna("2")})
    coded.assign(y=(coded["code"] == "01") * 100).to_csv("train.csv", index=False)
    pd.DataFrame({"code": ["01", "1"]}).to_csv("new.csv", index=False)
    gpuvar_command(f"fit train.csv --target y --categorical code {SMALL} -o m.gpuvar")
    results, _ = gpuvar_command("predict m.gpuvar new.csv")
    np.testing.assert_allclose(results["estimate"], [100, 0], atol=1e-6)


def test_a_model_without_column_names_takes_columns_in_order(tables, gpuvar_command):
    train, new = tables
    forest = gpuvar.MatchedForestRegressor(**SETTINGS)
    forest.fit(train[["area", "rooms"]].to_numpy(), train["price"]).save("m.gpuvar")
    new[["id", "area", "rooms"]].to_csv("new.csv", index=False)
    results, _ = gpuvar_command("predict m.gpuvar new.csv --keep id")
    assert_same(results, forest.predict_interval(new[["area", "rooms"]].to_numpy()))


def test_identifiers_and_a_saved_index_draw_warnings(tables, gpuvar_command):
    train, _ = tables
    train[["area", "price"]].assign(ref="ref-" + train["id"]).to_csv("train.csv")
    _, err = gpuvar_command(f"fit train.csv --target price {SMALL} -o m.gpuvar")
    assert "gpuvar: warning: Column 'ref' of X looks like an identifier" in err
    assert "column 1 has no name and is left out" in err
    assert list(gpuvar.load("m.gpuvar").feature_names_in_) == ["area", "ref"]


def test_progress_goes_to_standard_error(gpuvar_command):
    fit = f"fit train.csv --target price {ONLY_FEATURES} {SMALL} -o m.gpuvar"
    for command in (fit, "predict m.gpuvar new.csv"):
        assert "%|" in gpuvar_command(f"{command} --verbose")[1]
        assert "%|" not in gpuvar_command(command)[1]


def test_a_dask_scheduler_gives_the_same_result(gpuvar_command, capsys):
    distributed = pytest.importorskip("distributed")
    flags = f"--target price {ONLY_FEATURES}"
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        on_cluster = f"{flags} --scheduler {cluster.scheduler_address}"
        shared, _ = gpuvar_command(f"{RUN} {on_cluster}")
        assert cluster.scheduler.n_tasks > 0
        assert main(f"fit train.csv -o model {SMALL} {on_cluster}".split()) == 0
        assert "Out of bag  R² 0." in capsys.readouterr().err
    pd.testing.assert_frame_equal(shared, gpuvar_command(f"{RUN} {flags}")[0])
    pd.testing.assert_frame_equal(shared, gpuvar_command("predict model new.csv")[0])


def test_demo(capsys):
    assert main(["demo"]) == 0
    _, _, table, explanation, _ = capsys.readouterr().out.split("\n\n")
    shown = pd.read_csv(io.StringIO(table), sep=r"\s+")
    assert ((shown["lower"] < shown["estimate"]) & (shown["estimate"] < shown["upper"])).all()
    assert shown["observed"].tolist()[:2] == [151, 75]
    assert "expected prediction" in explanation


def test_honesty_and_class_weights():
    flags = "--target rooms --classify --honest --no-store-trees --class-weight 1=4,2=0.5"
    assert main(f"fit train.csv -o model {SMALL} {ONLY_FEATURES} {flags}".split()) == 0
    found = gpuvar.load("model").get_params()
    assert (found["honest"], found["store_trees"]) == (True, False)
    assert found["class_weight"] == {1: 4, 2: 0.5}
    assert (
        main(["fit", "train.csv", "-o", "model", "--target", "area", "--class-weight", "balanced"])
        == 1
    )


def test_a_parquet_folder_and_a_workbook_need_no_cluster(tables, gpuvar_command, tmp_path):
    train, new = tables
    flags = f"{SMALL} --target price {ONLY_FEATURES}"
    (tmp_path / "parts").mkdir()
    train[:50].to_parquet("parts/9.parquet")
    train[50:].to_parquet("parts/10.parquet")
    new.to_excel("new.xlsx", index=False)
    pd.testing.assert_frame_equal(
        gpuvar_command(f"run parts new.xlsx {flags}")[0],
        gpuvar_command(f"run train.csv new.csv {flags}")[0],
    )


def test_quantiles_are_refused_for_folders_on_a_cluster():
    args = build_parser().parse_args(["run", "a", "b", "--target", "y", "--quantiles", "0.5"])
    with pytest.raises(ValueError, match="--quantiles does not apply to folders"):
        check_folder_run(args)
