"""Which values of an event column mean that the event happened."""

import re
from collections.abc import Sequence
from typing import Any

from gpuvar.data.labels import listed
from gpuvar.data.numbers import parse_plain_number
from gpuvar.data.spelling import YES_OR_NO
from gpuvar.data.values import tidy
from gpuvar.warn import warn

ANSWERS: dict[Any, bool] = {1: True, 0: False, **YES_OR_NO}
"""They answer whatever the column's name asks."""
STATES: dict[Any, bool] = {
    **dict.fromkeys(["dead", "died", "death", "deceased", "event", "failed", "failure"], True),
    **dict.fromkeys(["alive", "living", "censored", "no event", "withdrawn"], False),
    **dict.fromkeys(["lost", "lost to follow-up", "lost to follow up", "lost to followup"], False),
}
MOST_CODES = 10
"""A column with more values is not a list of events."""
_ASKS_THE_OPPOSITE = re.compile(
    r"(?<![a-z])(?:cens(?:or.*)?|cnsr|alive|living|survived|lost)(?![a-z])"
)
_NAMES_THE_OPPOSITE = re.compile(r"(?:overall.)?survival|.*[^a-z]free|no.(?:event|death|relapse)")
_NEGATED = re.compile(r"(?<![a-z])(?:not?|non)(?![a-z])")


def code_of(value: Any) -> Any:
    """The same for all spellings of a value: 1, 1.0, "1" and "yes"; or "Dead" and "dead"."""
    if not isinstance(value, str):
        return value
    text = tidy(value).casefold()
    number = parse_plain_number(text)
    return ANSWERS.get(text, text) if number is None else number


def is_known(value: Any) -> bool:
    return code_of(value) in ANSWERS or code_of(value) in STATES


def meanings(values: Sequence[Any], event_value: Any, subject: str, option: str) -> list[bool]:
    """Whether each of a column's distinct `values` is an event. `option` sets `event_value`."""
    codes = list(map(code_of, values))
    if event_value is None and all(map(is_known, values)):
        return [(ANSWERS | STATES)[code] for code in codes]
    shown = listed([int(v) if isinstance(v, float) and v.is_integer() else v for v in values])
    if len({code if STATES.get(code, True) else "censored" for code in codes}) > 2:
        raise ValueError(
            f"{subject} holds {shown}, but must tell just two things apart: an event, and a "
            "censored time. Competing risks are not handled. For the time to any of several "
            "events, give them all one value, and likewise for several kinds of censoring."
        )
    if event_value is None:
        raise ValueError(f"{subject} holds {shown}. Say which means an event with {option}.")
    # A table, such as a test fold, may have no events at all.
    if code_of(event_value) not in codes and len(set(codes)) > 1:
        raise ValueError(f"{subject} holds {shown}, but {option} is {event_value!r}.")
    return [code == code_of(event_value) for code in codes]


def may_mark_censoring(name: Any, values: Sequence[Any]) -> bool:
    """Some tables flag the censored rows. Others use the same names for the events."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()
    asks_opposite = bool(_ASKS_THE_OPPOSITE.search(words)) and not _NEGATED.search(words)
    asks_opposite |= bool(_NAMES_THE_OPPOSITE.fullmatch(words))
    return asks_opposite and all(code_of(value) in ANSWERS for value in values)


def warn_if_censoring(name: Any, values: Sequence[Any], subject: str, option: str) -> None:
    if may_mark_censoring(name, values):
        warn(
            f"{subject} is read as the event: 1 or yes means that it happened. If it marks the "
            f"censored rows instead, give {option} the value 0 or no. To confirm it, give 1 or yes."
        )
