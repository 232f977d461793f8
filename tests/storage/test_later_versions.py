"""Files and pickles from version 2 of the format on must keep their meaning."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvar

FOLDER = Path(__file__).parent
EXPECTED = {
    f"{path.parent.name}/{name}": expected
    for path in sorted(FOLDER.glob("version_[2-9]/expected.json"))
    for name, expected in json.loads(path.read_text(encoding="utf-8")).items()
}
pytestmark = pytest.mark.filterwarnings("ignore:.*too few", "ignore:.*none missing in training")


@pytest.fixture(params=["gpuvar", "pickle"])
def stored(request):
    def read(name):
        path = FOLDER / f"{name}.{request.param}"
        return gpuvar.load(path) if request.param == "gpuvar" else pickle.loads(path.read_bytes())

    return read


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
def test_a_model_gives_what_it_gave(name, stored):
    expected = EXPECTED[name]
    for quantity, values in results(stored(name), pd.DataFrame(expected["points"])).items():
        assert_allclose(values, expected[quantity], rtol=1e-8, atol=1e-12, err_msg=quantity)


def test_a_model_remembers_what_it_was_told_and_what_it_chose(stored):
    tuned = stored("version_3/tuned")
    assert tuned.tuned_params_ == EXPECTED["version_3/tuned"]["tuned_params"]
    assert "copies of other rows" in str(stored("version_3/warned").summary())
    assert "against placebo" in stored("version_3/arms").average_effect().comparison
    survival, points = stored("version_3/survival"), pd.DataFrame({"a": [0.1, 0.9], "c": "x"})
    # The riskier row fails first, if 2 is still the event.
    assert survival.score(points, pd.DataFrame({"status": [1, 2], "time": [5.0, 1.0]})) == 1
