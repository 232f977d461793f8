"""A kind of forest that gpuvar does not know: one estimand and one thin estimator."""

from dataclasses import dataclass

from gpuvar.arrays import namespace
from gpuvar.estimands import Estimand
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.means.methods import MeanMethods
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget

LIMITS = (2.0, 4.0, 6.0)


@dataclass(frozen=True)
class Exceedance(Estimand):
    """The chance that y passes each limit. A tree splits on being above its own rows' mean."""

    name = "exceedance"
    splits_on_table = False
    limits: tuple

    def n_outputs(self, n_responses):
        return len(self.limits)

    def split_target(self, sample):
        centres = Leaves.of(sample.tree).mean(sample.response)
        return SplitTarget((sample.response > centres[sample.tree]) * 1.0, None)

    def leaf_values(self, sample, leaves):
        passed = [(sample.response[:, 0] > limit) * 1.0 for limit in self.limits]
        return leaves.mean(namespace(sample.response).stack(passed, axis=1))


class ExceedanceForest(InferenceMethods, BaseForest):
    _task = "exceedance"
    fit_predict_interval = MeanMethods.fit_predict_interval

    def _estimand(self, training):
        return Exceedance(LIMITS)
