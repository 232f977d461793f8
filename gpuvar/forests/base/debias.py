"""The `debias` parameter, for a forest that estimates a mean of its response."""

from typing import Any

from gpuvar.debias.first_stage import debiased
from gpuvar.debias.large import debiased_on_every_row, is_large
from gpuvar.debias.model import Debiased
from gpuvar.debias.stored import read_debiased, write_debiased
from gpuvar.ensemble.grow import Compute, EnsembleState
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.forests.base.estimator import Fit
from gpuvar.forests.base.forest import BaseForest
from gpuvar.storage.records import Reader, Writer
from gpuvar.trees.training import TrainingSet, TreeRules


class DebiasOption(BaseForest):
    debias: bool = False

    def _grow(self, fit: Fit, compute: Compute) -> Model:
        def grow_on(training: TrainingSet, rules: TreeRules = fit.rules) -> Ensemble:
            own = fit._replace(training=training, rules=rules)
            return BaseForest._grow(self, own, compute).ensemble

        if not self.debias:
            return grow_on(fit.training)
        stages = debiased_on_every_row if self.tune and is_large(fit.training) else debiased
        return stages(fit.training, fit.rules, fit.plan, compute.settings, grow_on)

    def _write_state(self, writer: Writer, model: Model) -> dict[str, Any]:
        if isinstance(model, Debiased):
            return write_debiased(writer, model)
        return super()._write_state(writer, model)

    def _read_state(self, reader: Reader, record: dict[str, Any], state: EnsembleState) -> Model:
        if "debias" in record:
            return read_debiased(reader, record, state)
        return super()._read_state(reader, record, state)
