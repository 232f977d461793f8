"""Fitting and predicting in one pass, which keeps no trees."""

from typing import Any

from gpuvar.ensemble.model import Foreseen, Points
from gpuvar.forests.base import intervals, summary
from gpuvar.forests.base.estimator import MatchedEstimator
from gpuvar.forests.base.fitting import check_fit
from gpuvar.forests.base.scored import rows_to_score
from gpuvar.inference.new_rows import NewRows
from gpuvar.intervals import Intervals
from gpuvar.warn import recorded

NO_SCORE = [("Out of bag", "no score, as fit_predict_interval keeps no trees")]


def in_one_pass(
    estimator: MatchedEstimator,
    X_new: Any,
    request: intervals.Request,
    X: Any,
    client: Any,
    with_score: bool = False,
    **by_row: Any,
) -> Intervals:
    with recorded() as messages:
        fit = check_fit(estimator, X, by_row, client, keep=False)
    new = NewRows(X_new, fit.attributes["schema_"], type(estimator).__name__, client)
    with recorded() as later:
        model, settings = fit.model(), fit.compute.settings
    fit.attributes["_notes"]["warnings"] += messages + later
    before = dict(vars(estimator))
    try:
        estimator._adopt(model, fit.attributes)
        if with_score:  # The pass over the trees then scores these rows too.
            (sample,) = Points.of_training(model.training, rows_to_score(model.ensemble))
            model.ensemble.foreseen = Foreseen(sample)
        new = estimator._watched(new)
        found = intervals.at_new_rows(estimator, X_new, new, request)
        intervals.prepare(estimator, request)
        results = estimator._family.results(model, settings) if with_score else NO_SCORE
        contents = summary.contents(estimator, results)
        estimator.__dict__.update(_after_one_pass=contents, _model=None)
    except BaseException:
        estimator.__dict__ = before
        raise
    return found
