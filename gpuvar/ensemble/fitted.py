"""Where pickles from the first release look for their ensemble. Nothing else belongs here."""

from typing import Any

from gpuvar.ensemble.growing import EnsembleState
from gpuvar.estimands import Mean
from gpuvar.execution.protocol import Blocks


class Ensemble:
    @staticmethod
    def restore(
        engine: Any, training: Any, plan: Any, calibration: Any, gathered: list[Any]
    ) -> EnsembleState:
        forests = [Blocks(*each) for each in gathered]
        return EnsembleState(engine, training, None, Mean(), plan, calibration, forests)
