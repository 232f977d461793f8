"""Where pickles from the first release look for their ensemble. Nothing else belongs here."""

from typing import Any

from gpuvar.ensemble.grow import EnsembleState
from gpuvar.estimands import Mean
from gpuvar.execution.protocol import Blocks
from gpuvar.trees.training import TreeRules


class Ensemble:
    @staticmethod
    def restore(
        engine: Any, training: Any, plan: Any, calibration: Any, gathered: list[Any]
    ) -> EnsembleState:
        forests = [Blocks(*each) for each in gathered]
        rules = TreeRules.loosest(len(training.n_levels))
        return EnsembleState(engine, training, rules, Mean(), plan, calibration, forests)
