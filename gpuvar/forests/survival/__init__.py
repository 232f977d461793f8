"""Survival curves, from right-censored times."""

import argparse

from gpuvar.forests.base.kind import ForestKind


def _times(text: str) -> list[float]:
    try:
        return list(dict.fromkeys(map(float, text.split(","))))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 1,2,5, got {text!r}") from None


KIND = ForestKind(
    __name__,
    "a survival forest, fitted with --time and --event",
    public={"MatchedSurvivalForest": "estimator", "plot_survival": "plot"},
    chosen_by=("time", "event"),
    columns={
        "event": {"metavar": "COL", "help": "with --time: 1 for an event, 0 if censored"},
        "time": {"metavar": "COL", "help": "for survival: time to event or censoring"},
        "start": {"metavar": "COL", "help": "survival: the first date, where --time is the last"},
        "event_value": {"help": "survival: the value of --event that means an event"},
    },
    parameters={"max_periods": {"type": int, "help": "survival: periods to cut follow-up into"}},
    results={
        "times": {
            "type": _times,
            "action": "extend",
            "metavar": "T,T",
            "help": "survival: the chance of outliving these times; by default, three typical ones",
        },
        "simultaneous": {"action": "store_true", "help": "survival: cover all the times at once"},
        "horizon": {"type": float, "metavar": "T", "help": "survival: the restricted mean up to T"},
    },
)
