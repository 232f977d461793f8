from hypothesis import given
from hypothesis import strategies as st

from gpuvar.execution.protocol import PairwiseMerge


def bracketing(items):
    total = PairwiseMerge(lambda earlier, later: f"({earlier} {later})")
    for item in items:
        total.add(item)
    return total.pop_total()


def test_values_merge_in_order_as_a_balanced_tree():
    assert bracketing("abcdefg") == "(((a b) (c d)) ((e f) g))"


@given(st.integers(1, 70), st.sampled_from([1, 2, 4, 16]))
def test_aligned_shards_give_the_same_bracketing(count, size):
    shards = [bracketing(range(count)[at : at + size]) for at in range(0, count, size)]
    assert bracketing(shards) == bracketing(range(count))
