"""A causal forest from the shell."""

from argparse import Namespace
from typing import Any

import pandas as pd

from gpuvar.data.series import kind_of_dtype
from gpuvar.forests.base.task import Outcome, Task, as_flags, squeezed
from gpuvar.forests.causal.estimator import MatchedCausalForest


class CausalTask(Task):
    estimator, headline = MatchedCausalForest, "average effect"

    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        others = {flag: squeezed(each) for flag, each in columns.items()}
        y, rule = others.pop("target"), "a treatment must be a number, true or false, or yes or no."
        for flag, column in others.items():
            if kind_of_dtype(column.dtype) == "category":
                others[flag] = as_flags(source, column, rule)
        return Outcome(y, others)

    def report(self, forest: Any) -> str:
        """On every row, as a sample would widen the interval."""
        effect, _, lower, upper = forest.average_effect().to_frame().iloc[0]
        return f"Average effect: {effect:.4g}, with a 95% interval of {lower:.4g} to {upper:.4g}."


TASK = CausalTask()
