"""Files and pickles in version 2 of the format must keep their meaning."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvar

FOLDER = Path(__file__).parent / "version_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def results(forest, points):
    """Limits are left out, as a later release may improve them."""
    if isinstance(forest, gpuvar.MatchedSurvivalForest):
        curves = forest.predict_survival(points, [2, 5])
        return {"estimate": curves.estimate, "std": curves.std, "score": forest.oob_score_}
    intervals = forest.predict_interval(points)
    found = {"estimate": intervals.estimate, "std": intervals.std}
    if isinstance(forest, gpuvar.MatchedCausalForest):
        found["average"] = forest.average_effect().estimate
    return found | {"out_of_bag": forest.oob_interval().estimate[:5]}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("suffix", ["gpuvar", "pickle"])
def test_a_model_gives_what_it_gave(name, suffix):
    path = FOLDER / f"{name}.{suffix}"
    forest = gpuvar.load(path) if suffix == "gpuvar" else pickle.loads(path.read_bytes())
    expected = EXPECTED[name]
    for quantity, values in results(forest, pd.DataFrame(expected["points"])).items():
        assert_allclose(values, expected[quantity], rtol=1e-8, atol=1e-12, err_msg=quantity)
