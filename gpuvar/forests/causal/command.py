"""A causal forest from the shell."""

from argparse import Namespace
from typing import Any

import pandas as pd

from gpuvar.data.series import kind_of_dtype
from gpuvar.forests.base.task import Outcome, Task, as_flags, squeezed
from gpuvar.forests.causal.estimator import MatchedCausalForest
from gpuvar.forests.causal.treatment import arms_of, shown
from gpuvar.messages import say
from gpuvar.warn import is_news


class CausalTask(Task):
    estimator, headline = MatchedCausalForest, "average effect"

    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        y, treatment = squeezed(columns["target"]), squeezed(columns["treatment"])
        if y.ndim == 1 and kind_of_dtype(y.dtype) in ("category", None):
            rule = "with --treatment, the target must be a number, true or false, or yes or no."
            y = as_flags(source, y, rule)
        if args.control is not None or kind_of_dtype(treatment.dtype) in ("category", None):
            # The first of ordered categories is the control.
            arms = arms_of(treatment, args.control, "--control ")
            places = treatment.astype(object).map({arm: at for at, arm in enumerate(arms)})
            ordered = pd.Categorical.from_codes(places.astype(int), list(arms), ordered=True)
            treatment = pd.Series(ordered, treatment.index, name=treatment.name)
            if len(arms) > 2 and "propensity" in columns:
                raise ValueError("--propensity is for two arms or a dose. Leave it out.")
        others = {flag: squeezed(each) for flag, each in columns.items() if flag != "target"}
        return Outcome(y, others | {"treatment": treatment})

    def results(self, forest: Any, new: pd.DataFrame, args: Namespace) -> pd.DataFrame:
        frame = super().results(forest, new, args)
        if is_news("what is compared"):
            say(f"{forest._comparison}:")
        return frame

    def report(self, forest: Any) -> str:
        """On every row, as a sample would widen the interval."""
        found = forest.average_effect()
        names = [f" of {shown(arm)}" for arm in found.outputs] if found.outputs else [""]
        values = zip(names, found.to_frame().to_numpy().reshape(-1, 4), strict=True)
        averages = (
            f"Average effect{name}: {effect:.4g}, with a 95% interval of {low:.4g} to {high:.4g}."
            for name, (effect, _, low, high) in values
        )
        return " ".join([f"{found.comparison}.", *averages])


TASK = CausalTask()
