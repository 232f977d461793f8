"""Means of y and proportions of classes: the regressor, the classifier and bagging."""

import argparse

from gpuvar.forests.base.kind import DEBIAS, METHOD, TARGET, ForestKind


def _class_weight(text: str) -> str | dict[str, float]:
    if text in ("balanced", "balanced_subsample"):
        return text
    try:
        pairs = [pair.rsplit("=", 1) for pair in text.split(",")]
        return {label.strip(): float(weight) for label, weight in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected balanced, balanced_subsample or pairs such as yes=10,no=1, got {text!r}"
        ) from None


def _quantiles(text: str) -> list[float]:
    try:
        quantiles = list(map(float, text.split(",")))
        if all(0 < each < 1 for each in quantiles):
            return quantiles
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected fractions such as 0.1,0.5,0.9, got {text!r}")


_CLASS_WEIGHT = {
    "type": _class_weight,
    "metavar": "WEIGHTS",
    "help": "balanced, balanced_subsample, or pairs such as yes=10,no=1",
}
_LINK = {
    "choices": ["identity", "log"],
    "help": "log for counts and amounts, whose effects multiply",
}
_COVERED = {
    "choices": ["confidence", "prediction"],
    "default": "confidence",
    "help": "cover the forest's expected prediction (default), or a new observation",
}
_QUANTILES = {
    "type": _quantiles,
    "action": "extend",
    "metavar": "P,P",
    "help": "also write these quantiles of the target, such as 0.1,0.5,0.9, with their intervals",
}
KIND = ForestKind(
    __name__,
    "a forest fitted with --target alone",
    public={
        "MatchedForestRegressor": "regressor",
        "MatchedForestClassifier": "classifier",
        "MatchedBaggingRegressor": "bagging",
        "plot_quantiles": "plot",
    },
    chosen_by=("target",),
    columns=TARGET
    | {
        "classify": {"action": "store_true", "help": "the target holds class labels"},
        "exposure": {"metavar": "COL", "help": "what the target was counted over; predict rates"},
    },
    parameters=DEBIAS | {"class_weight": _CLASS_WEIGHT, "link": _LINK},
    results=METHOD | {"kind": _COVERED, "quantiles": _QUANTILES},
)
