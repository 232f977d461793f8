import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuvar.engines.cpu import tables
from gpuvar.sampling.design import Design, Units, shuffle
from gpuvar.sampling.generator import permute, substream

KEYS = st.lists(st.integers(0, 2**64 - 1), min_size=1, max_size=3).map(
    lambda keys: np.array(keys, np.uint64)
)


def test_the_stream_is_splitmix64():
    reference = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [substream(1234567, at) for at in range(3)] == reference


@given(KEYS, st.integers(1, 6000))
def test_every_key_names_a_permutation_and_its_inverse(keys, size):
    forward = permute(keys, np.arange(size), size)
    np.testing.assert_array_equal(np.sort(forward), np.tile(np.arange(size), (len(keys), 1)))
    backward = permute(keys, np.arange(size), size, inverse=True)
    np.testing.assert_array_equal(backward, np.argsort(forward))


@pytest.mark.parametrize("size", [1, 2, 5, 64, 65, 200, 4097, 1_000_003, 2**31 - 1])
def test_numba_gives_the_same_integers_as_numpy(size):
    keys, count = np.array([0, 7, 2**64 - 1], np.uint64), min(size, 2500)
    np.testing.assert_array_equal(tables.shuffle(keys, count, size), shuffle(keys, count, size))


def test_a_group_does_not_depend_on_the_others_drawn_with_it():
    design = Design(50, 10, 3, 9, seed=4)
    np.testing.assert_array_equal(design.draw(range(9))[5:7], design.draw(range(5, 7)))


def test_held_out_units_are_never_drawn_and_all_others_are():
    drawn = Design(20, 4, 2, 200, seed=0, held_out=(0, 7, 19)).draw(range(200))
    assert set(drawn.ravel()) == set(range(20)) - {0, 7, 19}


def test_bootstrap_draws_hold_the_expected_share_of_distinct_rows():
    drawn = Design(100, 80, 1, 500, seed=0, with_replacement=True).draw(range(500))[:, 0]
    distinct = np.mean([len(set(rows)) for rows in drawn])
    assert distinct == pytest.approx(100 * (1 - 0.99**80), rel=0.01)


def test_the_out_of_bag_mask_is_the_complement_of_the_draw():
    design = Design(23, 5, 3, 6, seed=1)
    expected = [
        ~np.isin(np.arange(-1, 23), rows) for rows in design.draw(range(2, 6)).reshape(-1, 5)
    ]
    np.testing.assert_array_equal(design.out_of_bag(range(2, 6), np.arange(-1, 23)), expected)


def test_clusters_expand_to_their_rows_of_positive_weight():
    units = Units.of(7, np.array([1, 1, 0, 1, 1, 0, 1.0]), np.array([0, 1, 0, 2, 0, 3, 2]))
    rows, offsets = units.expand(np.array([[2, 0], [1, 2]]))
    assert (units.count, rows.tolist(), offsets.tolist()) == (3, [3, 6, 0, 4, 1, 3, 6], [0, 4, 7])
    assert units.of_rows(7).tolist() == [0, 1, -1, 2, 0, -1, 2]
