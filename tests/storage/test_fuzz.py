"""Random edits with valid checksums: `load` refuses the file, or gives a model that can be used."""

import copy
import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuvar
from gpuvar.data.spelling import Spelling

pytestmark = pytest.mark.filterwarnings("ignore")

EXAMPLES = 100
ODD_VALUES = [None, True, -1, 0, 1, 2, 2**31, 2**70, 0.5, 1e308, "", "x", "date", [], [[]], {}]
ODD_CELLS = [-1, 0, 1, 2, 7, 255, 2**31 - 1, -(2**31), np.nan, np.inf, 1e308]


@pytest.fixture(scope="module")
def saved(table, tmp_path_factory):
    """The members of a few kinds of model, and where to write an edited one."""
    (X, y), path = table, tmp_path_factory.mktemp("fuzz") / "model"
    rows, common = np.arange(len(X)), {"n_estimators": 8, "random_state": 0, "n_jobs": 1}
    models = [
        gpuvar.MatchedForestRegressor(**common).fit(X, y, rows % 3, clusters=rows // 2),
        gpuvar.MatchedForestRegressor(**common, store_trees=False, honest=True).fit(X, y),
        gpuvar.MatchedForestClassifier(**common, max_samples=0.7).fit(X, X["town"]),
    ]
    models[0].schema_ = models[0].schema_.spelled(dict.fromkeys(X, Spelling(True, gaps=("-9",))))
    members = []
    for model in models:
        model.save(path)
        with np.load(path) as file:
            arrays = dict(file)
        members.append((json.loads(arrays.pop("model.json")), arrays))
    return members, path


def places(node):
    """Every (container, key) in a JSON document."""
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(min(len(node), 5)):
            yield node, key
            yield from places(node[key])


def is_refused_or_usable(path, manifest, arrays):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps(manifest))
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array)
            archive.writestr(f"{name}.npy", buffer.getvalue())
    try:
        model = gpuvar.load(path)
    except ValueError as error:
        return str(path) in str(error)
    rows = [[None] * model.n_features_in_] * 2
    try:
        return len(model.predict(rows)) == 2
    except (ValueError, MemoryError) as error:
        # The constructor's arguments are checked when they are used, as after set_params.
        return any(name in str(error) for name in model.get_params())


@settings(max_examples=EXAMPLES)
@given(st.randoms(use_true_random=True))
def test_an_edited_manifest(saved, random):
    members, path = saved
    manifest, arrays = copy.deepcopy(random.choice(members))
    container, key = random.choice(list(places(manifest)))
    if random.random() < 0.15:
        del container[key]
    else:
        container[key] = random.choice(ODD_VALUES)
    assert is_refused_or_usable(path, manifest, arrays), (key, container)


@settings(max_examples=EXAMPLES)
@given(st.randoms(use_true_random=True))
def test_an_edited_array(saved, random):
    members, path = saved
    manifest, arrays = copy.deepcopy(random.choice(members))
    name = random.choice(sorted(arrays))
    array = arrays[name]
    if array.size and random.random() < 0.7:
        array.flat[random.randrange(array.size)] = np.array(random.choice(ODD_CELLS)).astype(
            array.dtype
        )
    else:
        reshaped = [array[:-1], array[:0], array[::-1], array[None], array.astype(bytes)]
        arrays[name] = random.choice(reshaped)
    assert is_refused_or_usable(path, manifest, arrays), name
