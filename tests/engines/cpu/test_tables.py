import numpy as np
import pytest

from gpuvar.engines.cpu import tables
from gpuvar.trees.binning import BinnedFeatures, column_bins, column_codes


@pytest.mark.parametrize("n_values", [1, 15, 16, 17, 240, 241, 255, 256])
def test_codes_are_those_of_a_sorted_search(n_values):
    bins = column_bins(np.arange(float(n_values)), 0, 256)
    values = np.append(np.arange(-1, 300, 0.5), np.nan)
    codes = BinnedFeatures.room_for(len(values), 1)
    tables.encode(values[:, None].copy(), bins, codes)
    np.testing.assert_array_equal(codes[:, 0], column_codes(values, bins))
