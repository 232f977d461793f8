import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.sampling.design import Units
from gpuvar.trees import binning
from gpuvar.trees.training import TrainingSet, TreeRules


def binned(column, max_bins=256):
    column = np.asarray(column, float)[:, None]
    training = TrainingSet(column, 0 * column, np.zeros(1, np.int32), None, Units(len(column)))
    table, bins, _ = CpuEngine().prepare(training, TreeRules(1, 2, 1, 9, max_bins))
    return table.codes[:, 0].astype(int), bins


@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=60), st.integers(2, 20))
def test_every_value_lies_in_its_bin(values, max_bins):
    values = np.array(values)
    codes, bins = binned(values, max_bins)
    present = ~np.isnan(values)
    assert (codes[~present] == bins.missing_code[0]).all()
    assert (codes[present] < bins.missing_code[0]).all()
    assert bins.missing_code[0] <= max_bins
    assert (bins.lower[0, codes[present]] <= values[present]).all()
    assert (values[present] <= bins.upper[0, codes[present]]).all()


def test_256_distinct_values_are_kept_apart():
    values = np.random.default_rng(0).permutation(np.repeat(np.arange(256), 3))
    np.testing.assert_array_equal(binned(values**3)[0], values)


def test_heavy_tails_get_fine_bins_and_the_middle_is_not_starved():
    codes, _ = binned(np.random.default_rng(0).standard_cauchy(50_000))
    counts = np.bincount(codes)
    assert len(counts) > 240
    assert max(counts[0], counts[-1]) <= 2
    assert counts.max() < 2.5 * 50_000 / 256


def test_no_bin_straddles_the_gap_between_two_modes():
    rng = np.random.default_rng(0)
    _, bins = binned(rng.normal(size=20_000) + 1000 * (rng.random(20_000) < 0.37))
    used = slice(bins.missing_code[0])
    assert (bins.upper[0, used] - bins.lower[0, used]).max() < 10


def test_a_long_column_is_binned_alike_in_runs_of_any_length(monkeypatch):
    values = np.random.default_rng(0).standard_t(2, 20_000)
    whole = binning.column_bins(values, 0, 256)
    monkeypatch.setattr(binning, "RUN", 7)
    np.testing.assert_array_equal(binning.column_bins(values, 0, 256).upper, whole.upper)
    codes = binning.column_codes(values, whole)
    assert ((whole.lower[0, codes] <= values) & (values <= whole.upper[0, codes])).all()
