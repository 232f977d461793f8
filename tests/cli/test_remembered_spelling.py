"""A model fitted from the shell reads a frame's text the way its file was read."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvar
from gpuvar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spelling")
    lines = ["sold;price; Town ;rooms;share;y"]
    for row in range(60):
        sold = "?" if row == 7 else f"{row % 28 + 1:02}/{row % 5 + 1:02}/2024"
        town = ["Bern ", " Chur", "unknown"][row % 3]
        rooms = -999 if row % 4 == 0 else row % 6
        y = row % 28 + 10 * (row % 3) + 20 * (row % 4 == 0) + row % 9
        lines.append(f"{sold};{row % 9 + 1}.{row:03},5 €;{town};{rooms};{row}%;{y}")
    train, model, out = (str(folder / name) for name in ("train.csv", "model", "out.csv"))
    (folder / "train.csv").write_text("\n".join(lines), encoding="utf-8")
    gaps = ["--na-values=-999", "--na-values=unknown"]
    assert (
        main(
            [
                "fit",
                train,
                "--target=y",
                "--n-estimators=40",
                "--random-state=0",
                "-o",
                model,
                *gaps,
            ]
        )
        == 0
    )
    assert main(["predict", model, train, "--method=ms", "-o", out, *gaps]) == 0
    return folder


@pytest.mark.filterwarnings("error:.*unseen")
@pytest.mark.parametrize("rows", [slice(None), slice(5, 6)])  # 06/01/2024 proves nothing alone
@pytest.mark.parametrize("dtype", [None, str])
def test_the_file_read_by_pandas_gives_the_shells_predictions(folder, rows, dtype):
    frame = pd.read_csv(folder / "train.csv", sep=";", dtype=dtype)[rows]
    expected = pd.read_csv(folder / "out.csv")["estimate"][rows]
    assert_allclose(gpuvar.load(folder / "model").predict(frame), expected, rtol=1e-12)


def test_ambiguous_text_is_read_as_in_training(folder):
    schema = gpuvar.load(folder / "model").schema_
    assert schema.encode_values(0, ["01/02/1970"]) == [31 * 86_400]
    assert schema.encode_values(1, ["3.500"]) == [3500]


def test_text_that_proves_another_style_is_read_by_it_with_a_warning(folder):
    schema = gpuvar.load(folder / "model").schema_
    with pytest.warns(UserWarning, match="'month-first', but the training table had 'day-first'"):
        dates = schema.encode_values(0, ["01/31/1970", "01/02/1970"])
    assert list(dates) == [30 * 86_400, 86_400]
    with pytest.warns(UserWarning, match="but the training table had ','"):
        assert list(schema.encode_values(1, ["3.500", "47.6062"])) == [3.5, 47.6062]


@pytest.mark.parametrize(
    ("position", "texts"),
    [
        (0, ["01/31/2024"] + ["01/02/2024"] * 30),
        (1, ["1.5", "2,5", "3,5"]),
        (1, ["$5"]),
        (3, ["4%"]),
        (4, ["12"]),
    ],
)
def test_text_that_contradicts_training_is_an_error(folder, position, texts):
    with pytest.raises(ValueError, match=r"at row 0.*training table wrote"):
        gpuvar.load(folder / "model").schema_.encode_values(position, texts)
