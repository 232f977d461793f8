"""Whether the effect varies, whom to treat, what matters, and which forest is better."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV

import gpuvar
from gpuvar.ensemble.auxiliary import in_this_process
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.causal.heterogeneity import sequential_test
from gpuvar.forests.causal.targeting import SHARES, targeting_curve
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet
from tests.support.treatments import CHANCE, EFFECT, X, forest, holds, study, w, y

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def test_an_effect_that_varies_is_found(model, of_arms):
    assert max(model.test_heterogeneity().pvalue, of_arms.test_heterogeneity().pvalue) < 1e-6
    assert forest().fit(X, y + w * (1 - EFFECT), w).test_heterogeneity().pvalue > 0.05


def test_the_statistic_is_standard_normal_where_clusters_share_their_noise():
    def statistic(seed):
        rng, home = np.random.default_rng(seed), np.arange(240) // 4
        features, scores = rng.random((60, 1))[home], rng.normal(size=(60, 1))[home]
        units = Units.of(240, None, home)
        table = TrainingSet(features, 5 + scores, np.zeros(1, np.int64), np.ones(240), units)
        return sequential_test(table, seed, in_this_process(RunSettings(1, False))).statistic

    def is_standard_normal(values):
        """The distance between distributions is nearly blind to their width, so that is apart."""
        low, high = stats.chi2(len(values)).interval(0.99)
        return low < values @ values < high and stats.kstest(values, "norm").pvalue > 0.01

    found = np.array([statistic(seed) for seed in range(80)])
    assert is_standard_normal(found)
    assert not is_standard_normal(1.5 * found)
    assert not is_standard_normal(found / 1.5)


def test_the_curve_is_a_difference_of_means_with_the_bootstraps_error():
    rng = np.random.default_rng(0)
    priority = rng.normal(size=1000)
    scores = 3 * priority + rng.normal(size=1000)

    def gains(rows):
        ranked = scores[rows][np.argsort(-priority[rows])]
        return np.array([ranked[: round(1000 * share)].mean() - ranked.mean() for share in SHARES])

    rows = np.arange(1000)
    found = targeting_curve(scores[:, None], priority[:, None], np.ones(1000), rows, 0 * rows, 0)
    assert_allclose(found.value[:, 0], gains(rows), atol=1e-9)
    spread = np.std([gains(rng.choice(1000, 1000)) for _ in range(400)], axis=0)
    assert_allclose(found.variance[:-1, 0] ** 0.5, spread[:-1], rtol=0.15)


def test_a_rows_own_noise_does_not_rank_it_among_rows_with_the_same_features():
    def gain(seed):
        rng = np.random.default_rng(seed)
        features, treated = rng.integers(2, size=(400, 2)), rng.random(400) < 0.5
        curve = forest(40).fit(features, rng.normal(size=400), treated, 0.5).targeting_curve()
        return curve.estimate[0]

    # There is no effect. One run's error is about 0.25.
    assert abs(np.mean([gain(seed) for seed in range(12)])) < 0.2


def test_the_gain_from_treating_the_town_first(model):
    town = np.mean(EFFECT > 0)
    truth = 2 * np.minimum(town / SHARES.to_numpy(), 1) - 2 * town
    for priority in (None, EFFECT):
        assert holds(model.targeting_curve(priority, level=0.99)[:-1], truth[:-1]).all()
    assert holds(model.targeting_curve("age", level=0.99), 0).all()
    assert_allclose(model.targeting_curve(np.ones(1500)).estimate, 0, atol=1e-12)
    for priority, message in [("height", "not a column"), ("home", "numbers"), (1, "each")]:
        with pytest.raises(ValueError, match=message):
            model.targeting_curve(priority)


def test_a_confounder_has_no_importance(model):
    found = model.permutation_importance(level=0.99)
    # Shuffling moves half of the rows to the other home, where the effect differs by 2.
    assert holds(found, [0, 2]).all()
    assert found.std[1] < 0.3
    assert_allclose(model.feature_importances_, [0, 1], atol=0.02)


def test_the_score_is_the_share_of_the_r_loss_that_is_removed(model):
    new, outcome, treated, chance, effect = study(1500, seed=1)
    centred, excess = outcome - 5 * new["age"] - chance * effect, treated - chance
    losses = [np.sum((centred - each * excess) ** 2) for each in (effect, effect.mean())]
    found = model.score(new, outcome, treated)
    assert found == pytest.approx(1 - losses[0] / losses[1], abs=0.02)
    assert forest().fit(X, y + w * (2 - 2 * EFFECT), w).score(new, outcome, treated, chance) < 0
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.score(new, outcome)
    with pytest.raises(ValueError, match="treatment has 2, and the forest's arms"):
        model.score(new, outcome, 2 * treated)


@pytest.mark.usefixtures("few_centring_trees")
def test_a_search_passes_the_treatment_on():
    search = GridSearchCV(forest(), {"min_samples_leaf": [5, 20]}, cv=2, error_score="raise")
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X[:600], y[:600], treatment=w[:600], propensity=CHANCE[:600])
    assert (search.cv_results_["mean_test_score"] > 0.05).all()


def test_plots_say_what_is_compared_and_show_zero(model, of_arms):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    for plot, result, compared in [
        (gpuvar.plot_targeting, model.targeting_curve(), "True against False"),
        (gpuvar.plot_targeting, of_arms.targeting_curve(), "each arm against placebo"),
        (gpuvar.plot_band, of_arms.average_effect("home"), "each arm against placebo"),
        (gpuvar.plot_intervals, model.predict_interval(X[:3]), "True against False"),
    ]:
        ax = plot(result, ax=figure.add_subplot())
        assert compared in ax.get_ylabel()
        assert any(list(line.get_ydata()) == [0, 0] for line in ax.lines)
    with pytest.raises(ValueError, match="result of targeting_curve"):
        gpuvar.plot_targeting(model.average_effect())
