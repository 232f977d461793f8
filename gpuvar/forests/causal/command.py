"""A causal forest from the shell."""

from argparse import Namespace
from typing import Any

import pandas as pd

from gpuvar.data.series import kind_of_dtype
from gpuvar.data.spelling import YES_OR_NO
from gpuvar.forests.base.task import Outcome, Task, number_in, require_rows, squeezed
from gpuvar.forests.causal.estimator import MatchedCausalForest
from gpuvar.forests.causal.treatment import arms_of
from gpuvar.messages import say
from gpuvar.warn import is_news

_FLAGS = YES_OR_NO | {"1": True, "1.0": True, "0": False, "0.0": False}


class CausalTask(Task):
    estimator = MatchedCausalForest

    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        y, treatment = squeezed(columns["target"]), squeezed(columns["treatment"])
        if y.ndim == 1 and kind_of_dtype(y.dtype) in ("category", None):
            rule = "with --treatment, the target must be a number, true or false, or yes or no."
            flags = y.astype(str).str.lower().map(_FLAGS)
            require_rows(source, flags.notna(), rule)
            y = flags.astype(bool)
        if args.control is not None or kind_of_dtype(treatment.dtype) in ("category", None):
            if not getattr(treatment.dtype, "ordered", True):
                treatment = treatment.astype(object)  # Sorted, and not as they came in the file.
            # The first of ordered categories is the control.
            arms = arms_of(treatment, args.control, "--control ")
            places = treatment.astype(object).map({arm: at for at, arm in enumerate(arms)})
            ordered = pd.Categorical.from_codes(places.astype(int), list(arms), ordered=True)
            treatment = pd.Series(ordered, treatment.index, name=treatment.name)
            if len(arms) > 2 and "propensity" in columns:
                raise ValueError(
                    "For several arms, --propensity can only be one chance for all, such as 1/3."
                )
        others = {flag: squeezed(each) for flag, each in columns.items() if flag != "target"}
        if args.propensity is not None and "propensity" not in columns:
            others["propensity"] = number_in(args.propensity)
        return Outcome(y, others | {"treatment": treatment})

    def results(self, forest: Any, new: pd.DataFrame, args: Namespace) -> pd.DataFrame:
        frame = super().results(forest, new, args)
        if is_news("what is compared"):
            say(f"{forest._family.axis_label}:")
        return frame


TASK = CausalTask()
