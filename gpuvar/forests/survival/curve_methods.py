"""The methods that give survival curves, with their bands."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gpuvar.arrays import move, move_all, namespace
from gpuvar.curves import Curves
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.censored import check_times
from gpuvar.data.collections import computed_together
from gpuvar.data.tables import library_of, row_labels
from gpuvar.forests.base.estimator import MatchedEstimator, in_one_pool
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.survival import scoring
from gpuvar.forests.survival.bands import at_times
from gpuvar.forests.survival.follow_up import FollowUp
from gpuvar.inference.grouping import Grouping
from gpuvar.inference.new_rows import paired_rows
from gpuvar.inference.quantities import GroupMeans
from gpuvar.intervals import Intervals, intervals_from
from gpuvar.memory import require_memory
from gpuvar.variance.estimate import Limits
from gpuvar.variance.matched import join


class CurveMethods(MatchedEstimator):
    times_: np.ndarray

    @in_one_pool
    def predict_survival(
        self, X: Any, times: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> Intervals:
        """The chance of outliving each time, with a band that stays in [0, 1] and never rises.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        times : number or array of shape (times,), optional
            From 0 to the last follow-up. By default `times_`.
        level : float, default=0.95
            The nominal coverage.
        simultaneous : bool, default=False
            Cover a point's whole curve at once, from the earliest of `times` to the latest, instead
            of each time on its own.

        Returns
        -------
        Intervals
            Its arrays have shape (points, times), its index is that of X, and its outputs are the
            times.
        """
        new = self._batches(X)

        def knots_of(bands: scoring.Bands) -> Limits:
            return join([bands.curves(each) for each in new])

        return replace(
            self._curves(knots_of, X, None, times, level, simultaneous), index=new.labels
        )

    @in_one_pool
    def average_survival(
        self,
        X: Any,
        by: Any = None,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> Intervals:
        """The mean of the survival curves of the rows of X, or of each group of them, with a band.

        The rows are held fixed: the band allows for another training set, not for another X.
        A forest draws groups towards one another, and the band leaves that bias out. So this
        understates a modest difference, and does not compare the arms of a trial.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            The rows to average over. A frame may have more columns than the model uses.
        by : str, list of str, or array of shape (rows,), optional
            Columns of X to group by, or a label for each row. Missing labels form a group.
        times, level, simultaneous
            As in `predict_survival`.

        Returns
        -------
        Intervals
            Its arrays have shape (groups, times), its index is the labels, and its outputs are the
            times.
        """
        self._fitted()
        table, by = computed_together(X, by)
        warn_if_reordered(row_labels(table), by=by)
        rows = self._encode(table)
        subject = f"The curves of {len(rows):,} rows"
        require_memory(10 * 8 * len(rows) * self.n_outputs_, subject, "Pass a sample of them.")
        labels, order, shares, ends_group, _ = Grouping.of(table, len(rows), by, None)
        groups = GroupMeans(rows[move(order, namespace(rows))], shares, ends_group)
        knots_of = partial(scoring.Bands.averages, groups=groups)
        return self._curves(knots_of, X, labels, times, level, simultaneous)

    @in_one_pool
    def restricted_mean(self, X: Any, horizon: float, level: float = 0.95) -> Intervals:
        """The restricted mean survival time (RMST): the area under the curve up to `horizon`.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        horizon : float
            Positive, and at most the last follow-up.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (points,), in the unit of the times, and its index is that of X.
        """
        level, (follow_up, ends) = check_level(level), self._time_axis()
        if not isinstance(horizon, Real) or not float(horizon) > 0:
            raise ValueError(f"horizon must be a positive number; got horizon={horizon!r}.")
        (horizon,) = check_times(horizon, follow_up.end, "horizon").tolist()
        bands, areas, new = self._bands(level), follow_up.areas(horizon, ends), self._batches(X)
        found = join([bands.rmst(each, areas) for each in new])
        self._warn_if_too_few_trees()
        bands.warn_if_not_followed(horizon)
        limits = (each.clip(None, horizon) for each in found)
        return intervals_from(limits, level, library_of(X), index=new.labels)

    @in_one_pool
    def contrast(
        self,
        X_a: Any,
        X_b: Any,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> Intervals:
        """The survival curve at X_a less that at X_b, row by row, with a band.

        Parameters
        ----------
        X_a, X_b : array or data frame of shape (points, features)
            Either may have a single row, which is then compared with every row of the other.
        times, level, simultaneous
            As in `predict_survival`.

        Returns
        -------
        Intervals
            Its arrays have shape (points, times), and its outputs are the times.
        """
        self._fitted()
        first, second, index = paired_rows(self._batches, X_a, X_b)
        knots_of = partial(scoring.Bands.differences, first=first, second=second)
        return self._curves(knots_of, X_a, index, times, level, simultaneous, True)

    def _time_axis(self) -> tuple[FollowUp, np.ndarray]:
        """With the ends of the periods."""
        return scoring.follow_up_of(self._fitted().ensemble)

    def _bands(self, level: float, periods: slice | None = None) -> scoring.Bands:
        return scoring.Bands(self._fitted(), level, periods, self._settings())

    def _curves(
        self,
        knots_of: Callable[[scoring.Bands], Limits],
        X: Any,
        index: Any,
        times: Any,
        level: float,
        simultaneous: bool,
        is_difference: bool = False,
    ) -> Intervals:
        (follow_up, ends), level = self._time_axis(), check_level(level)
        times = self.times_ if times is None else check_times(times, follow_up.end, "times")
        between = follow_up.interpolation(times, ends)
        knots = knots_of(bands := self._bands(level, between.periods if simultaneous else None))
        self._warn_if_too_few_trees()
        bands.warn_if_not_followed(float(times.max()))
        xp, count = namespace(knots.estimate), len(knots.estimate)
        if np in (xp, library_of(X)):
            subject = f"Curves at {count:,} points and {len(times):,} times"
            require_memory(8 * 8 * count * len(times), subject, "Pass fewer of either.")
        value, std, lower, upper = at_times(
            knots, move_all(between, xp), bands.table_falls, is_difference
        )
        certain = move((times == 0) & (between.after == 0), xp)
        lower = xp.where(certain, value, xp.minimum(lower, value))
        upper = xp.where(certain, value, xp.maximum(upper, value))
        about: Any = {"index": index, "outputs": tuple(times.tolist())}
        about |= {"simultaneous": bool(simultaneous), "is_difference": is_difference}
        return intervals_from((value, std, lower, upper), level, library_of(X), Curves, **about)
