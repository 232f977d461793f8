"""Files that must be refused. Edited ones have valid checksums, so only the checks catch them."""

import copy
import io
import json
import pickle
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpuvar

FOLDER = Path(__file__).parent / "version_1"
WHOLE = FOLDER / "classifier.gpuvar"

pytestmark = pytest.mark.filterwarnings("ignore:.*weighted model")


def members_of(path):
    with np.load(path) as file:
        members = dict(file)
    return json.loads(members.pop("model.json")), members


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.fixture
def load(tmp_path):
    def load_members(manifest, arrays, compression=zipfile.ZIP_STORED):
        with zipfile.ZipFile(tmp_path / "edited", "w", compression) as archive:
            text = manifest if isinstance(manifest, str) else json.dumps(manifest)
            archive.writestr("model.json", text)
            for name, array in arrays.items():
                archive.writestr(f"{name}.npy", array if isinstance(array, bytes) else npy(array))
        return gpuvar.load(tmp_path / "edited")

    return load_members


def test_a_damaged_first_stage_is_refused(load, tmp_path):
    X = np.random.default_rng(0).random((80, 2))
    gpuvar.MatchedForestRegressor(8, debias=True).fit(X, X[:, 0] ** 2).save(tmp_path / "model")
    manifest, arrays = members_of(tmp_path / "model")
    assert load(manifest, arrays).debias
    for name, edit in {
        "debias/folds": lambda array: array + np.int8(5),
        "debias/target": lambda array: array[1:],
        "debias/0/1/curves": lambda array: -array,
        "debias/0/2/error_root": lambda array: array * np.nan,
    }.items():
        with pytest.raises(ValueError, match="damaged"):
            load(manifest, {**arrays, name: edit(arrays[name])})
    manifest["debias"][0]["splines"][0][0][0]["column"] = 2
    with pytest.raises(ValueError, match="damaged"):
        load(manifest, arrays)


def test_the_unedited_members_load(load):
    assert load(*members_of(WHOLE)).n_estimators_ == gpuvar.load(WHOLE).n_estimators_


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", pickle.dumps({}), npy(np.ones(3))])
def test_other_files(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(ValueError, match="other is not a gpuvar model file"):
        gpuvar.load(tmp_path / "other")


def test_other_archives(load, tmp_path):
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    with pytest.raises(ValueError, match="not a gpuvar model file"):
        gpuvar.load(tmp_path / "arrays.npz")
    with pytest.raises(ValueError, match="not a gpuvar model file"):
        load([], {})


def test_a_newer_version(load):
    with pytest.raises(ValueError, match=r"version 99 of the model format.*Upgrade gpuvar"):
        load({"format": "gpuvar model", "version": 99}, {})


def test_truncation(tmp_path):
    whole = WHOLE.read_bytes()
    for length in [*range(4, len(whole), 97), len(whole) - 1]:
        (tmp_path / "short").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="is damaged: it is truncated"):
            gpuvar.load(tmp_path / "short")


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    whole, path, rng = WHOLE.read_bytes(), tmp_path / "flipped", np.random.default_rng(0)
    refusals = []
    for position in rng.choice(len(whole), 150, replace=False):
        flipped = bytearray(whole)
        flipped[position] ^= 1 << rng.integers(8)
        path.write_bytes(flipped)
        try:
            loaded = gpuvar.load(path)
        except ValueError as error:
            refusals.append(str(error))
        else:  # A date, or another ZIP field that nothing reads.
            loaded.save(path)
            for actual, expected in zip(contents(path), contents(WHOLE), strict=True):
                np.testing.assert_equal(actual, expected)
    assert all(str(path) in message for message in refusals)
    assert any("CRC" in message for message in refusals)


def contents(path):
    manifest, arrays = members_of(path)
    return {**manifest, "written_by": None}, arrays


FIRST_LEAF = "first leaf"
CELLS = [
    ("forest/offsets", 0, 2, "laid end to end"),
    ("forest/offsets", 1, 0, "laid end to end"),
    ("forest/offsets", 1, -(2**63), "laid end to end"),
    ("forest/offsets", -1, 2**62, "laid end to end"),
    ("forest/child", 0, 0, "after its parent"),
    ("forest/child", 0, -5, "after its parent"),
    ("forest/child", 0, 2**31 - 1, "outside its tree"),
    ("forest/child", 0, 2, "no parent, or several"),
    ("forest/child", FIRST_LEAF, 0, "leaf points to another"),
    ("forest/split", 0, 99 << 3 | 1, "column that does not exist"),
    ("forest/split", 0, -7, "column that does not exist"),
    ("forest/split", 0, 2, "neither a leaf nor a split"),
    ("forest/split", 0, 0 << 3 | 5, "whether a column is a category"),
    ("forest/split", 0, 1 << 3 | 1, "whether a column is a category"),
    ("forest/value", 0, np.nan, "not finite"),
    ("forest/value", FIRST_LEAF, -1, "leaf's number"),
    ("forest/value", FIRST_LEAF, 0.5, "leaf's number"),
    ("forest/value", FIRST_LEAF, 99, "leaf's number"),
    ("forest/leaf_values", (0, 0), np.inf, "not finite"),
    ("forest/ranks", (0, 0), 3, "rank is out of range"),
    ("companion/child", 0, 0, "after its parent"),
    ("training/features", (0, 0), np.inf, "holds infinity"),
    ("training/features", (0, 1), 3, "code that column 'town' lacks"),
    ("training/features", (0, 1), -1, "code that column 'town' lacks"),
    ("training/features", (0, 1), 0.5, "code that column 'town' lacks"),
    ("training/response", (0, 0), np.nan, "not finite"),
    ("training/weights", 1, -1, "negative"),
    ("training/weights", 1, 0, "not those of positive weight"),
    ("training/sampled_rows", 0, 10**6, "not in the training table"),
    ("training/sampled_rows", 0, -1, "not in the training table"),
    ("training/sampled_rows", slice(2), 1, "repeated"),
    ("training/cluster_starts", 1, 0, "do not partition"),
    ("training/cluster_starts", -1, 10**9, "do not partition"),
    ("calibration/growth", 0, np.nan, "out of range"),
    ("row_labels", (0, 0), 10**6, "code is out of range"),
    ("classes", slice(2), "low", "repeated"),
]


@pytest.mark.parametrize(("name", "at", "value", "message"), CELLS)
def test_a_wrong_cell(name, at, value, message, load):
    manifest, arrays = members_of(WHOLE)
    arrays[name][np.argmax(arrays["forest/split"] == 0) if at == FIRST_LEAF else at] = value
    with pytest.raises(ValueError, match=f"is damaged: .*{message}"):
        load(manifest, arrays)


def test_every_array_needs_its_shape_and_type(load):
    manifest, arrays = members_of(WHOLE)
    for name, array in arrays.items():
        edits = [array[..., :-1], array[None], array.astype(object), npy(array)[:-1], b""]
        if name.split("/")[0] not in ("classes", "row_labels"):
            edits.append(np.zeros(array.shape, np.int16))
        for edit in edits:
            with pytest.raises(ValueError, match="is damaged"):
                load(manifest, {**arrays, name: edit})
        with pytest.raises(ValueError, match=f"{name}.npy is missing"):
            load(manifest, {key: each for key, each in arrays.items() if key != name})


def places(node, path=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*path, key)
            yield from places(node[key], (*path, key))


def test_any_wrong_field_is_refused_or_leaves_a_model_that_works(load):
    manifest, arrays = members_of(WHOLE)
    refusals = []
    for *parents, last in places(manifest):
        if parents[:1] in (["parameters"], ["schema"]):
            continue  # The estimator and the schema check their own.
        for value in (None, -1, 1, 10**30, "x"):
            edited = node = copy.deepcopy(manifest)
            for key in parents:
                node = node[key]
            node[last] = value
            try:
                loaded = load(edited, arrays)
            except ValueError as error:
                refusals.append(str(error))
                continue
            with warnings.catch_warnings(action="ignore"):
                points = pd.DataFrame({name: [None] for name in loaded.feature_names_in_})
                assert np.isfinite(loaded.predict_variance(points)).all()
    assert len(refusals) > 150
    assert all("edited" in message for message in refusals)


def test_a_declared_size_allocates_nothing(load):
    manifest, arrays = members_of(WHOLE)
    header = io.BytesIO()
    claim = {"descr": "<i4", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with pytest.raises(ValueError, match=r"declares shape .* but holds 0 bytes"):
        load(manifest, {**arrays, "training/sampled_rows": header.getvalue()})


def test_compressed_members_are_never_expanded(load):
    with pytest.raises(ValueError, match="compressed"):
        load(*members_of(WHOLE), zipfile.ZIP_DEFLATED)


@pytest.mark.parametrize("zone", ["Europe", "Nowhere/City", "dateutil/UTC", "../zone"])
def test_a_time_zone_is_only_looked_up_by_name(zone, load):
    manifest, arrays = members_of(WHOLE)
    manifest["row_labels"]["names"][0] = {"timestamp": ["2024-01-01T00:00:00+00:00", zone]}
    with pytest.raises(ValueError, match=r"time zone .* is unknown"):
        load(manifest, arrays)


def test_endless_nesting(load):
    with pytest.raises(ValueError, match="is damaged"):
        load("[" * 10**6, {})


def test_a_model_too_large_for_the_machine():
    with (
        mock.patch("gpuvar.memory.ALWAYS_FITS", 0),
        mock.patch("gpuvar.memory.available_bytes", return_value=1000),
        pytest.raises(MemoryError, match="Loading this model would need"),
    ):
        gpuvar.load(WHOLE)
