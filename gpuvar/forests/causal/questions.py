"""What is asked of the training rows: the average effect, whether it varies, and whom to treat."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import namespace, ratio, to_host
from gpuvar.data.collections import computed_together
from gpuvar.ensemble.model import Points
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.causal import importance, targeting
from gpuvar.forests.causal.averages import average_effects
from gpuvar.forests.causal.effects import Centred, Ratios, share_of_loss_removed
from gpuvar.forests.causal.heterogeneity import HeterogeneityTest, sequential_test
from gpuvar.forests.causal.model import Effects
from gpuvar.forests.causal.priorities import own_priorities
from gpuvar.forests.causal.treatment import finite, shown
from gpuvar.inference.grouping import Grouping
from gpuvar.inference.permutation import by_feature
from gpuvar.intervals import Intervals
from gpuvar.reports import Lines
from gpuvar.sampling.sizes import check_integer, resolve_seed

ROWS_FOR_NOISE = 1000


class EffectQuestions(InferenceMethods):
    _row_values: Centred | Ratios

    def average_effect(self, by: Any = None, level: float = 0.95) -> Intervals:
        """The true average effect in the population of the training rows, or in each group of it.

        It is doubly robust: errors in the models of the outcome and of the treatment matter only
        through their product.

        Parameters
        ----------
        by : str, list of str, or array of shape (training rows,), optional
            Features to group by, or a label for each training row. The treatment itself gives
            the effect on the rows of each arm. Labels must not come from y, or from the forest's
            own effects: for those use `targeting_curve`.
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
        grouping = Grouping.of(self._named_features(by), training.n_rows, by, rows.sample_weight)
        event = model.terms.event_size if isinstance(model, Effects) else 0.0
        estimate = average_effects(training, rows, self._effects_out_of_bag(), grouping, event)
        if isinstance(model, Effects):
            bounds = model.terms.bounds
            estimate = estimate._replace(value=bounds.clip(estimate.value), bounds=bounds)
        xp = namespace(training.features)
        return self._intervals(
            estimate.limits(level), level, "level", xp, grouping.labels, "function"
        )

    def test_heterogeneity(self) -> HeterogeneityTest:
        """Test whether the effect varies with the features in a way that can be predicted.

        Each fifth of the rows in turn is predicted by splines and a forest fitted to the fifths
        before it. Several arms are tested together.

        Returns
        -------
        named tuple of (statistic, pvalue)
            A small p-value is evidence against a constant effect. A large one does not show that
            the effect is constant.
        """
        model = self._fitted()
        return sequential_test(
            model.training, model.ensemble.plan.seed(KINDS_OWN), self._settings()
        )

    def targeting_curve(self, priority: Any = None, level: float = 0.95) -> Intervals:
        """The gain from treating the top share first: its average effect, less that of all rows.

        Parameters
        ----------
        priority : str or array of shape (training rows,), optional
            A numeric feature, or a number for each training row that was not fitted to its
            outcome. The highest come first, and ties are shared out. By default it is the
            forest's own effect, from splines and trees that never saw the row's fifth of the table.
        level : float, default=0.95
            The nominal coverage, at each share on its own.

        Returns
        -------
        Intervals
            Its arrays have shape (20,) or (20, effects), and its index is the share treated.
        """
        check_level(level)
        model, rows, (priority,) = self._fitted(), self._row_values, computed_together(priority)
        training, effects = model.training, self._effects_out_of_bag()
        folds, noise = np.zeros(training.n_rows), np.zeros(effects.shape[1])
        if priority is None:
            priorities, folds = model.ensemble.remembered(
                "own priorities", lambda: own_priorities(model, self._settings())
            )
            noise = self._share_of_noise()
        else:
            priorities = np.broadcast_to(self._priorities(priority)[:, None], effects.shape)
        units = training.units.of_rows(training.n_rows)
        by_row = rows.scores(training, effects), priorities, rows.sample_weight, units, folds
        scores, priorities, weights, units, folds = map(training.sampled, by_row)
        curve = targeting.targeting_curve(scores, priorities, weights, units, folds, noise)
        xp = namespace(training.features)
        found = self._intervals(
            curve.limits(level), level, "change", xp, targeting.SHARES, "function"
        )
        return replace(found, comparison=f"{self._comparison}: top share less average")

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
        check_level(level)
        check_integer("n_repeats", n_repeats, 1)
        model, seed = self._fitted(), resolve_seed(random_state)
        rise = importance.shuffled(model, n_repeats, seed, self._settings()).rise
        found = by_feature(rise, level, self.schema_, namespace(model.training.features))
        quantity = f"{self._comparison}: rise in squared error when shuffled"
        return replace(found, comparison=quantity)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each feature's share in how the estimated effects vary. They sum to one.

        That is so even where all the variation is noise: `permutation_importance` has intervals.
        It is computed on first use.
        """
        model = self._fitted()
        return model.ensemble.remembered(
            "feature_importances_",
            lambda: importance.shuffled(model, 1, 0, self._settings()).shares,
        ).copy()

    @property
    def _comparison(self) -> str:
        """A model in version 2 of the format does not know its arms."""
        return vars(self).get("_compared", "Effect of the treatment")

    def _effects_out_of_bag(self) -> np.ndarray:
        def predict() -> np.ndarray:
            effects = predict_out_of_bag(self._fitted(), self._settings())
            effects.require_two_trees()
            return to_host(effects.mean)

        return self._fitted().ensemble.remembered("effects out of bag", predict)

    def _results(self) -> Lines:
        """On every row, as a sample would widen the interval."""
        try:
            found = self.average_effect()
        except (ValueError, MemoryError) as error:
            return [("Average effect", f"none: {error}")]
        names = [f", {shown(arm)}" for arm in found.outputs] if found.outputs else [""]
        values = zip(names, found.to_frame().to_numpy().reshape(-1, 4), strict=True)
        averages = [
            (
                f"Average effect{name}",
                f"{effect:.4g}, with a 95% interval of {low:.4g} to {high:.4g}",
            )
            for name, (effect, _, low, high) in values
        ]
        score = share_of_loss_removed(self._fitted().training, self._effects_out_of_bag())
        judged = "Out of bag", f"score {score:.3f}, where one effect for all rows would score 0"
        return [("Compares", self._comparison), *averages, judged]

    def _share_of_noise(self) -> np.ndarray:
        """In the variance of the estimated effects over the rows."""
        model = self._fitted()
        rows = model.training.units.sample_of_rows(ROWS_FOR_NOISE, seed=0)
        (points,) = Points.of_training(model.training, rows)
        if isinstance(model, Effects):
            model = replace(model, terms=model.terms._replace(covers="confidence"))
        found = model.out_of_bag(points, self._settings())
        noise, spread = to_host(found.variance).mean(axis=0), to_host(found.value).var(axis=0)
        return np.minimum(ratio(noise, spread, 1.0), 1.0)

    def _priorities(self, priority: Any) -> np.ndarray:
        if isinstance(priority, str):
            if priority not in (named := self._named_features(priority)):
                raise ValueError(f"priority={priority!r} is not a column of X.")
            priority = named[priority]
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
        if isinstance(self._row_values, Centred):
            values, arms, name = self._row_values.treatment
            if name is not None and name in wanted:
                found.setdefault(name, pd.Index(arms)[values.astype(int)] if arms else values)
        return pd.DataFrame(found)
