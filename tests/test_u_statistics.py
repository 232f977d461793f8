from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gpuvar import matched_samples, matched_variance, u_statistic

DATA = np.random.default_rng(3).exponential(size=8)


def gini(pair):
    return abs(pair[0] - pair[1])


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_mean_kernel_gives_the_textbook_standard_error(k):
    result = u_statistic(np.mean, DATA, k)
    assert result.estimate == pytest.approx(DATA.mean())
    assert result.std**2 == pytest.approx(DATA.var(ddof=1) / 8)
    assert result.upper - result.estimate == pytest.approx(1.959964 * result.std)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_the_complete_estimator_is_tree_variance_less_spread(k):
    h = {rows: DATA[list(rows)].max() for rows in combinations(range(8), k)}
    disjoint = [(h[a], h[b]) for a, b in product(h, h) if not set(a) & set(b)]
    variance = u_statistic(np.max, DATA, k).std ** 2
    tree_variance = np.mean([(a - b) ** 2 / 2 for a, b in disjoint])
    assert variance == pytest.approx(tree_variance - np.var(list(h.values())))
    # Wang and Lindsay's second-moment form.
    products = np.mean([a * b for a, b in disjoint])
    assert variance == pytest.approx(np.mean(list(h.values())) ** 2 - products)


def test_pairs_agree_with_the_hoeffding_form_of_schucany_and_bankson():
    h = np.abs(DATA[:, None] - DATA)
    apart = np.mean([h[i, j] * h[k, m] for i, j, k, m in permutations(range(8), 4)])
    first = np.mean([h[i, j] * h[i, k] for i, j, k in permutations(range(8), 3)]) - apart
    second = np.mean([h[i, j] ** 2 for i, j in permutations(range(8), 2)]) - apart
    assert u_statistic(gini, DATA, 2).std ** 2 == pytest.approx((2 * 6 * first + second) / 28)


def test_all_partitions_as_matched_groups_give_the_complete_estimator():
    groups = np.array(list(permutations(range(6)))).reshape(-1, 3, 2)
    anova_form = matched_variance(DATA[groups].max(axis=2))
    assert u_statistic(np.max, DATA[:6], 2).std ** 2 == pytest.approx(anova_form)


def test_large_problems_use_matched_groups():
    data = np.random.default_rng(0).normal(size=120)
    result = u_statistic(np.median, data, 30, n_groups=300, random_state=5)
    values = np.median(data[matched_samples(120, 30, 300, random_state=5)], axis=2)
    assert result.estimate == pytest.approx(values.mean())
    assert result.std**2 == pytest.approx(matched_variance(values))
    assert u_statistic(np.mean, data, 60, random_state=0).std == pytest.approx(120**-0.5, rel=0.1)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_and_vector_kernels(library):
    frame = library.DataFrame({"a": DATA, "b": 3 * DATA})
    result = u_statistic(lambda rows: [rows["a"].mean(), rows["b"].mean()], frame, 2)
    np.testing.assert_allclose(result.std, np.array([1, 3]) * DATA.std(ddof=1) / 8**0.5)
    assert result.to_frame().shape == (2, 4)


def test_a_scalar_result_prints():
    assert "95%" in repr(u_statistic(gini, DATA, 2))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.mean, DATA, 5), {}, "k=5 with n=8"),
        ((np.mean, np.ones(200), 50), {"complete": True}, "cannot enumerate"),
        ((lambda rows: np.nan, DATA, 2), {}, "NaN or infinity on rows"),
        ((lambda rows: "a", DATA, 2), {}, "must return numbers"),
        ((np.mean, DATA, 2), {"level": 95}, "level=95"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        u_statistic(*arguments, **options)
