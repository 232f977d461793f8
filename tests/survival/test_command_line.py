"""The commands give what the library gives."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvar
from gpuvar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
OUTCOME = "--time years --event died"
RUN = "run train.csv new.csv --n-estimators 20 --random-state 0"


@pytest.fixture(autouse=True)
def table(patients, tmp_path, monkeypatch):
    X, y = patients
    table = X.reset_index(drop=True).join(y).round(3)
    monkeypatch.chdir(tmp_path)
    table.astype({"died": int}).to_csv("train.csv", index=False)
    table[:4].to_csv("new.csv", index=False)
    return table


def results(command, capsys):
    assert main(command.split()) == 0, capsys.readouterr().err
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_run_and_predict_give_the_librarys_results(table, capsys):
    X, forest = (
        table[["age", "ward"]],
        gpuvar.MatchedSurvivalForest(20, random_state=0, max_periods=8),
    )
    forest.fit(X, table[["died", "years"]])
    wanted = "--times 1,2.5 --simultaneous --horizon 5 --level 0.9 --keep ward"
    found = results(f"{RUN} {OUTCOME} --max-periods 8 {wanted}", capsys)
    assert list(found)[:3] == ["ward", "risk", "survival_1_estimate"]
    assert_allclose(found["risk"], forest.predict(X[:4]))
    curves = forest.predict_survival(X[:4], [1, 2.5], 0.9, simultaneous=True)
    assert_allclose(found.filter(like="survival_"), curves.to_frame())
    assert_allclose(
        found.filter(like="restricted_"), forest.restricted_mean(X[:4], 5, 0.9).to_frame()
    )

    fit = f"fit train.csv {OUTCOME} --n-estimators 20 --random-state 0 --max-periods 8 -o model"
    assert main(fit.split()) == 0
    report = capsys.readouterr().err
    assert f"{table['died'].sum()} events ({table['died'].mean():.0%})" in report
    assert f"concordance {forest.oob_score_:.3f}\n" in report
    pd.testing.assert_frame_equal(results(f"predict model new.csv {wanted}", capsys), found)
    assert results("predict model new.csv", capsys).shape == (4, 1 + 3 * 4)
    assert results("predict model new.csv --horizon 5", capsys).shape == (4, 1 + 4)


def test_events_may_be_words_and_rows_without_a_time_are_dropped(table, capsys):
    expected = results(f"{RUN} {OUTCOME}", capsys)
    table = pd.concat([table, table[:1].assign(years=None)])
    table.assign(died=table["died"].map({True: "Yes", False: "No"})).to_csv(
        "train.csv", index=False
    )
    pd.testing.assert_frame_equal(results(f"{RUN} {OUTCOME}", capsys), expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time years", "--time with --event"),
        ("--target years --event died", "--time with --event"),
        ("--event died", "--target --time is required"),
        (f"{OUTCOME} --target age", "not allowed with"),
        ("--time died --event died", "both --event and --time"),
        (f"{OUTCOME} --drop years", "both --time and --drop"),
        ("--time years --event ward", "column 'ward' holds .* Competing risks"),
        (f"{OUTCOME} --event-value 2", "but --event-value is '2'"),
        (f"{OUTCOME} --start age", "must name dates. Late entry"),
        ("--target years --event-value 2", "--event-value is for a survival forest"),
        ("--time years --event age", "row 3, column 'age': an event must be 1"),
        (f"{OUTCOME} --times 99", "past the last follow-up"),
        (f"{OUTCOME} --times soon", "numbers such as 1,2,5"),
        (f"{OUTCOME} --horizon 0", "horizon must be a positive number"),
        (f"{OUTCOME} --kind prediction", "--kind is for a forest fitted with --target"),
        (f"{OUTCOME} --classify", "--classify is for a forest fitted with --target"),
        ("--target years --times 1", "--times is for a survival forest"),
    ],
)
def test_a_mistake_is_explained(flags, message, capsys):
    assert main(f"{RUN} {flags}".split()) in (1, 2)
    assert re.search(message, capsys.readouterr().err)


def test_a_negative_time_is_found_by_its_row(table, capsys):
    table.assign(years=table["years"].mask(table.index == 5, -1)).to_csv("train.csv", index=False)
    assert main(f"{RUN} {OUTCOME}".split()) == 1
    assert "row 7, column 'years': a time cannot be negative" in capsys.readouterr().err


def test_registry_codes_and_dates_give_the_same_results(table, capsys):
    table["years"] = (100 * table["years"]).round()
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(table.index, "D")
    spans, died = pd.to_timedelta(table["years"], "D"), table["died"]

    def run(flags, **columns):
        table.drop(columns=["died", "years"]).assign(**columns).to_csv("train.csv", index=False)
        status = main(f"{RUN} --time t {flags}".split())
        return capsys.readouterr()[status]

    expected = run("--event e", t=table["years"], e=died)
    assert expected.startswith("risk")
    assert run("--event e", t=spans, e=died.map({True: "Dead", False: "Alive"})) == expected
    assert run("--event e --start s", s=start, t=start + spans, e=died) == expected
    assert run("--event e --event-value 2", t=spans, e=died + 1) == expected
    assert run("--event cnsr --event-value 0", t=spans, cnsr=~died) == expected
    assert "with --event-value" in run("--event e", t=spans, e=died + 1)
    assert "with --start" in run("--event e", t=start + spans, e=died)


@pytest.mark.parametrize(("every", "message"), [(1, "only events remain"), (2, "all censored")])
def test_censored_rows_that_lack_a_time_draw_a_warning(table, capsys, every, message):
    years = table["years"].mask(~table["died"] & (table.index % every == 0))
    table.assign(years=years).to_csv("train.csv", index=False)
    assert main(f"{RUN} {OUTCOME}".split()) == 0
    assert re.search(f"{message}.* last seen", capsys.readouterr().err)


def test_several_words_for_censoring(table, capsys):
    words = np.where(table["died"], "Dead", np.where(table.index % 2, "Alive", "Lost to follow-up"))
    table.assign(died=words).to_csv("train.csv", index=False)
    for flag in ("", "--event-value dead"):
        assert main(f"{RUN} {OUTCOME} {flag}".split()) == 0
        assert f"{table['died'].sum()} events" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "event", "message"),
    [
        (lambda died: ~died, "censored", "give --event-value"),
        (lambda died: ~died, "event_free", "give --event-value"),
        (lambda died: died.where(died), "status", "only events remain"),
    ],
)
def test_a_doubtful_flag_draws_one_warning(table, capsys, change, event, message):
    table.assign(**{event: change(table.pop("died"))}).to_csv("train.csv", index=False)
    assert main(f"{RUN} --time years --event {event}".split()) == 0
    (warning,) = re.findall(r"warning: .*column.*", capsys.readouterr().err, re.IGNORECASE)
    assert message in warning
