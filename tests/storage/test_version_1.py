"""Files that an earlier release wrote must keep their meaning."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvar

FOLDER = Path(__file__).parent / "version_1"
pytestmark = [
    pytest.mark.parametrize("name", ["regressor", "classifier"]),
    pytest.mark.filterwarnings("ignore:.*(too few|weighted model)"),
]


def read(name):
    return gpuvar.load(FOLDER / f"{name}.gpuvar"), json.loads((FOLDER / f"{name}.json").read_text())


def test_predictions_and_variances(name):
    forest, expected = read(name)
    points = pd.DataFrame(expected["points"])
    assert_array_equal(forest.predict_trees(points), expected["trees"])
    assert_allclose(forest.predict_variance(points, "ms"), expected["ms"], rtol=1e-10, atol=1e-14)


def test_the_sampling_generator_still_gives_the_rows_that_the_trees_saw(name):
    """A file stores seeds and no rows, so another generator would spoil every out-of-bag result."""
    forest, expected = read(name)
    groups = [list(map(list, forest.group_indices(b))) for b in range(forest.n_groups_)]
    assert groups == expected["groups"]
    assert_allclose(forest.oob_interval().estimate, expected["out_of_bag"], rtol=1e-10, atol=1e-14)


def test_the_writer_still_writes_this_format(name, tmp_path):
    read(name)[0].save(tmp_path / "again")
    with np.load(FOLDER / f"{name}.gpuvar") as old, np.load(tmp_path / "again") as new:
        assert old.keys() == new.keys()
        before, after = (json.loads(each["model.json"]) | {"written_by": ""} for each in (old, new))
        assert after == before
        for member in old.keys() - {"model.json"}:
            assert_array_equal(new[member], old[member], strict=True)
