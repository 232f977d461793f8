"""What is asked of the training rows: the average effect, whether it varies, and whom to treat."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import namespace, ratio, to_host
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.collections import computed_together
from gpuvar.ensemble.auxiliary import exactly_beside
from gpuvar.ensemble.model import Points
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.first_stage.model import TwoStage
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.importance import permutation_importance
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.causal import targeting
from gpuvar.forests.causal.family import effects_out_of_bag
from gpuvar.forests.causal.heterogeneity import HeterogeneityTest, sequential_test
from gpuvar.forests.causal.priorities import own_priorities
from gpuvar.forests.causal.treatment import finite
from gpuvar.inference import permutation
from gpuvar.inference.grouping import Grouping
from gpuvar.intervals import Intervals

ROWS_FOR_NOISE = 1000


class EffectQuestions(InferenceMethods):
    _row_values: Any

    @in_one_pool
    def average_effect(self, by: Any = None, level: float = 0.95) -> Intervals:
        """The average treatment effect (ATE) in the training population, or in each group of it.

        It is the mean of the AIPW scores, and so doubly robust: errors in the models of the outcome
        and of the treatment matter only through their product.

        Parameters
        ----------
        by : str, list of str, or array of shape (training rows,), optional
            Features to group by, or a label for each training row. The treatment itself gives
            the effect on the rows of each arm, such as the ATT. Labels must not come from y, or
            from the forest's own effects: for those use `targeting_curve`.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (groups,) or (groups, effects), and its index is the labels.
        """
        check_level(level)
        model, rows, (by,) = self._fitted(), self._row_values, computed_together(by)
        training = model.training
        warn_if_reordered(self._training_index, by=by)
        grouping = Grouping.of(self._named_features(by), training.n_rows, by, rows.sample_weight)
        effects = effects_out_of_bag(model, self._settings())
        limits = rows.average_effects(training, effects, grouping).limits(level)
        about = {"index": grouping.labels, "kind": "function"}
        return self._family.intervals(limits, level, "level", namespace(training.features), **about)

    @in_one_pool
    def test_heterogeneity(self) -> HeterogeneityTest:
        """Test whether the effect varies with the features in a way that can be predicted.

        Each fifth of the rows in turn is predicted by a GAM and a forest fitted to the fifths
        before it. Several arms are tested together.

        Returns
        -------
        named tuple of (statistic, pvalue)
            A small p-value is evidence against a constant effect. A large one does not show that
            the effect is constant.
        """
        model = self._fitted()
        compute = exactly_beside(model.ensemble, self._settings())
        return sequential_test(model.training, model.ensemble.plan.seed(KINDS_OWN), compute)

    @in_one_pool
    def targeting_curve(self, priority: Any = None, level: float = 0.95) -> Intervals:
        """The TOC curve: the average effect in the top share of the rows, less that in all.

        Parameters
        ----------
        priority : str or array of shape (training rows,), optional
            A numeric feature, or a number for each training row that was not fitted to its
            outcome. The highest come first, and ties are shared out. By default it is the
            forest's own effect, from a GAM and trees that never saw the row's fifth of the table.
        level : float, default=0.95
            The nominal coverage, at each share on its own.

        Returns
        -------
        Intervals
            Its arrays have shape (20,) or (20, effects), and its index is the share treated.
        """
        check_level(level)
        model, rows, (priority,) = self._fitted(), self._row_values, computed_together(priority)
        training, effects = model.training, effects_out_of_bag(model, self._settings())
        folds, noise = np.zeros(training.n_rows), np.zeros(effects.shape[1])
        if priority is None:
            trends, given = rows.gams(model)
            ranked = partial(own_priorities, model, trends, given, self._settings())
            priorities, folds = model.ensemble.remembered("own priorities", ranked)
            noise = self._share_of_noise()
        else:
            priorities = np.broadcast_to(self._priorities(priority)[:, None], effects.shape)
        units = training.units.of_rows(training.n_rows)
        by_row = rows.scores(training, effects), priorities, rows.sample_weight, units, folds
        scores, priorities, weights, units, folds = map(training.sampled, by_row)
        curve = targeting.targeting_curve(scores, priorities, weights, units, folds, noise)
        compared = f"{self._family.axis_label}: top share less average"
        about = {"index": targeting.SHARES, "kind": "function", "comparison": compared}
        xp = namespace(training.features)
        return self._family.intervals(curve.limits(level), level, "change", xp, **about)

    @in_one_pool
    def permutation_importance(
        self, *, n_repeats: int = 3, level: float = 0.95, random_state: Any = 0
    ) -> Intervals:
        """How much the squared error of the effects rises when a feature is shuffled.

        It is measured out of bag, on up to 5,000 training rows. A feature that sways only the
        outcome or the treatment has none. Several arms are summed.

        Parameters
        ----------
        n_repeats : int, default=3
            Shuffles of each feature.
        level : float, default=0.95
            The nominal coverage.
        random_state : int, Generator or RandomState, default=0
            The seed of the shuffles.

        Returns
        -------
        Intervals
            Its arrays have shape (features,), and its index is the feature names.
        """
        compared = f"{self._family.axis_label}: rise in squared error when shuffled"
        options = n_repeats, level, random_state
        return permutation_importance(self, None, None, *options, False, comparison=compared)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each feature's share in how the estimated effects vary. They sum to one.

        That is so even where all the variation is noise: `permutation_importance` has intervals.
        It is computed on first use.
        """
        model = self._fitted()

        def shares() -> np.ndarray:
            test = permutation.TestRows.of_training(model.training, 0)
            changes: Any = permutation.of_model(model, test, 1, 0, self._settings()).changes
            return ratio(changes, changes.sum())

        return model.ensemble.remembered("feature_importances_", shares).copy()

    def _share_of_noise(self) -> np.ndarray:
        """In the variance of the estimated effects over the rows."""
        model = self._fitted()
        rows = model.training.units.sample_of_rows(ROWS_FOR_NOISE, seed=0)
        (points,) = Points.of_training(model.training, rows)
        if isinstance(model, TwoStage) and (rule := self._row_values.rule):
            model = replace(model, rule=rule._replace(covers="confidence"))
        found = model.out_of_bag(points, self._settings())
        noise, spread = to_host(found.variance).mean(axis=0), to_host(found.value).var(axis=0)
        return np.minimum(ratio(noise, spread, 1.0), 1.0)

    def _priorities(self, priority: Any) -> np.ndarray:
        if isinstance(priority, str):
            if priority not in (named := self._named_features(priority)):
                raise ValueError(f"priority={priority!r} is not a column of X.")
            priority = named[priority]
        else:
            warn_if_reordered(self._training_index, priority=priority)
        if np.isscalar(priority):
            raise ValueError(f"priority must be a number for each training row; got {priority!r}.")
        return finite(priority, self._fitted().training.n_rows, "priority")

    def _named_features(self, by: Any) -> pd.DataFrame:
        """The training columns that `by` names, if it does. The treatment is one."""
        wanted = [by] if isinstance(by, str) else by if isinstance(by, list) else []
        names = self.schema_.names or ()
        columns = {name: names.index(name) for name in wanted if name in names}
        batches = self._fitted().training.feature_batches() if columns else ()
        codes = [to_host(rows[:, list(columns.values())]) for _, rows in batches]
        found = {
            name: self.schema_.decode_values(column, np.concatenate(codes)[:, at])
            for at, (name, column) in enumerate(columns.items())
        }
        return pd.DataFrame(self._row_values.treatment_column(wanted) | found)
