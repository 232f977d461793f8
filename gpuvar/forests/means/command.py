"""The regressor and the classifier from the shell."""

import math
import re
from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd

from gpuvar.data.series import kind_of_dtype
from gpuvar.data.values import Kind
from gpuvar.forests.base.intervals import Request
from gpuvar.forests.base.one_pass import in_one_pass
from gpuvar.forests.base.task import Outcome, Task, require_rows, squeezed
from gpuvar.forests.means.classifier import MatchedForestClassifier
from gpuvar.forests.means.exposure import of_new_rows
from gpuvar.forests.means.regressor import MatchedForestRegressor
from gpuvar.intervals import flat_frame
from gpuvar.messages import quoted, say
from gpuvar.warn import warn

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+)?")
_FEW_CLASSES = 20
_FEWEST_IN_A_TOTAL = 10


class MeansTask(Task):
    def column_kinds(self, args: Namespace) -> dict[str, Kind]:
        return {"target": "category"} if args.classify else {"exposure": "number"}

    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        targets, others = columns["target"], {}
        if "exposure" in columns:
            others["exposure"] = exposure = squeezed(columns["exposure"])
            require_rows(source, exposure >= 0, "an exposure must be a number from 0 up.")
            is_quiet = (targets == 0).all(axis=1)
            require_rows(
                source,
                (exposure > 0).where(~is_quiet, True),
                "the exposure is zero, and the target is not.",
            )
        if _is_classification(targets, args.classify):
            return Outcome(_as_labels(squeezed(targets)), others, is_labels=True)
        _warn_of_unlabelled_total(source, targets.iloc[:, 0])
        return Outcome(squeezed(targets), others)

    def outcome_of_folder(self, targets: Any, args: Namespace) -> Outcome:
        others = {}
        if args.exposure is not None:
            *names, exposure = targets.columns
            targets, others = targets[names], {"exposure": targets[exposure]}
        labels = [name for name, each in targets.dtypes.items() if kind_of_dtype(each) != "number"]
        if labels and not args.classify:
            raise ValueError(f"The target {quoted(labels[0])} is not a number. Pass --classify.")
        if args.classify and len(targets.columns) > 1:
            raise ValueError("Classify one target at a time.")
        return Outcome(squeezed(targets), others, args.classify)

    def forest(self, outcome: Outcome, parameters: dict[str, Any]) -> Any:
        if not outcome.is_labels:
            if "class_weight" in parameters:
                raise ValueError("--class-weight is for classes. Add --classify, or use --weights.")
            return MatchedForestRegressor(**parameters)
        if outcome.others or parameters.pop("link", "identity") != "identity":
            raise ValueError("--exposure and --link are for a count or an amount, not for classes.")
        if isinstance(given := parameters.get("class_weight"), dict):
            classes = list(outcome.y.unique())
            labels = {str(each).lower(): each for each in classes} | {str(c): c for c in classes}
            parameters["class_weight"] = {labels.get(k, k): weight for k, weight in given.items()}
        return MatchedForestClassifier(**parameters)

    def new_columns(self, source: Any, args: Namespace) -> list[str]:
        """A prediction interval is for a row's own exposure, in a column named as in training."""
        if isinstance(source, Outcome):
            names = [str(each.name) for each in source.others.values()]
        else:
            notes = source._notes["columns"] if source._notes else []
            names = [name or role for name, role, _ in notes if role == "exposure"]
        return names if args.kind == "prediction" else []

    def request(self, forest: Any, source: Any, args: Namespace) -> Request:
        request = super().request(forest, source, args)
        for name in self.new_columns(source, args):
            request = request._replace(exposure=partial(of_new_rows, name))
        return request

    def results(self, forest: Any, new: pd.DataFrame, args: Namespace) -> pd.DataFrame:
        options = dict(zip(["exposure"], self.new_columns(forest, args), strict=False))
        asked = new, args.level, args.method, args.kind
        intervals = flat_frame(forest.predict_interval(*asked, **options))
        if not args.quantiles:
            return intervals
        _require_quantiles(forest, forest.n_outputs_)
        found = forest.predict_quantiles(new, list(dict.fromkeys(args.quantiles)), args.level)
        columns = flat_frame(found).add_prefix("quantile_")
        return pd.concat([intervals, columns], axis=1)

    def run(
        self, forest: Any, given: dict[str, Any], new: pd.DataFrame, args: Namespace
    ) -> pd.DataFrame:
        if args.quantiles:
            _require_quantiles(forest, 1 if given["y"].ndim == 1 else given["y"].shape[1])
            return super().run(forest, given, new, args)
        others = {name: given[name] for name in given.keys() & {"exposure"}}
        request = self.request(forest, Outcome(given["y"], others), args)
        return flat_frame(in_one_pass(forest, new, request, with_score=True, **given))


def _require_quantiles(forest: Any, n_targets: int) -> None:
    if not isinstance(forest, MatchedForestRegressor):
        raise ValueError("--quantiles is for a target that is a number, and not for classes.")
    if n_targets > 1:
        raise ValueError("--quantiles is for one target at a time.")


def _is_classification(frame: pd.DataFrame, asked: bool) -> bool:
    name = next((name for name in frame if kind_of_dtype(frame[name].dtype) != "number"), None)
    if name is None:
        return False
    kind, classes = kind_of_dtype(frame[name].dtype), frame[name].nunique()
    if kind in ("date", "duration"):
        raise ValueError(f"The target {quoted(name)} holds {kind}s, not numbers or class labels.")
    if frame.shape[1] > 1:
        raise ValueError(
            f"Several targets must all be numbers, but {quoted(name)} holds class labels. "
            "Classify one target at a time."
        )
    if classes > max(_FEW_CLASSES, len(frame) / 2):
        raise ValueError(
            f"The target {quoted(name)} has {classes:,} distinct values in {len(frame):,} rows, "
            "too many to be classes."
        )
    if not asked:
        say(f"The target {quoted(name)} holds labels, so classifying ({classes:,} distinct).")
    return True


def _as_labels(target: pd.Series) -> pd.Series:
    """Whole numbers become integers, so that 1.0 is class 1 and class 2 comes before 10."""
    if kind_of_dtype(target.dtype) == "boolean":
        return target.astype(bool)
    wholes = {label: _WHOLE_NUMBER.fullmatch(label) for label in target.unique()}
    labels = target.astype(object)
    if all(wholes.values()):
        return labels.map({label: int(found[1]) for label, found in wholes.items() if found})
    return labels


def _warn_of_unlabelled_total(source: str, target: pd.Series) -> None:
    others, last = target.iloc[:-1], target.iloc[-1]
    stands_out = len(others) >= _FEWEST_IN_A_TOTAL and abs(last) > 2 * others.abs().max()
    if stands_out and math.isclose(last, others.sum(), rel_tol=1e-4):
        warn(
            f"{source}, row {target.index[-1]}: its {quoted(str(target.name))} is the sum of all "
            "the others, and is learnt from. If the row is a total, remove it."
        )


TASK = MeansTask()
