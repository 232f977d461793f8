import numpy as np
import pytest

from gpuvar import baseline_variance


def draw(n, k, n_trees):
    rng = np.random.default_rng(0)
    return rng.normal(size=n), np.argsort(rng.random((n_trees, n)))[:, :k]


def test_each_baseline_is_its_formula_written_with_loops():
    n, k, n_trees = 12, 4, 60
    data, rows = draw(n, k, n_trees)
    h = data[rows].max(axis=1)
    inbag = np.array([[i in each for each in rows] for i in range(n)])
    counts, means = inbag.sum(axis=1), np.array([h[mask].mean() for mask in inbag])
    spread, total = h.var(ddof=1), counts.sum()
    within = sum(((h[mask] - h[mask].mean()) ** 2).sum() for mask in inbag) / (total - n)
    between = (counts * (means - h.mean()) ** 2).sum()
    jackknife = sum(np.cov(mask, h, bias=True)[0, 1] ** 2 for mask in inbag)
    expected = {
        "bm": k**2 / n * means.var(ddof=1) + spread / n_trees,
        "bm-cor": k**2 / n * (between - (n - 1) * within) / (total - (counts**2).sum() / total),
        "ij": (jackknife - inbag.var(axis=1).sum() * spread / n_trees) / (1 - k / n) ** 2,
    }
    for method, value in expected.items():
        assert baseline_variance(h, rows, n, method) == pytest.approx(value)


@pytest.mark.parametrize("method", ["bm", "bm-cor", "ij"])
def test_small_subsamples_of_a_mean_give_the_textbook_variance(method):
    data, rows = draw(100, 3, 30_000)
    variance = baseline_variance(data[rows].mean(axis=1), rows, 100, method)
    assert variance == pytest.approx(data.var(ddof=1) / 100, rel=0.07)


def test_bad_arguments_are_named():
    data, rows = draw(50, 2, 5)
    with pytest.raises(ValueError, match="method='x'"):
        baseline_variance(data[:5], rows, 50, "x")
    with pytest.raises(ValueError, match="every row"):
        baseline_variance(data[:5], rows, 50, "bm")
    with pytest.raises(ValueError, match="from 0 to n - 1"):
        baseline_variance(data[:5], rows, 10, "ij")
