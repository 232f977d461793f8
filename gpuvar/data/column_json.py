"""Columns as plain JSON. What is read comes from a file, so none of it is trusted."""

import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Any, get_args

from gpuvar.data.columns import MAX_CODES, Column
from gpuvar.data.label_json import from_json, level_to_json
from gpuvar.data.spelling import PLAIN, STYLES, Spelling
from gpuvar.data.values import Kind, Level

_FIELDS = {"name": str, "kind": str, "levels": list, "ordered": bool, "pooled": list, "empty": bool}


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(f"Invalid schema: {problem}.")


def require_fields(record: Any, fields: dict[str, type], what: str) -> None:
    require(
        isinstance(record, dict) and record.keys() == fields.keys(),
        f"{what} must have exactly the fields {list(fields)}",
    )
    for key, expected in fields.items():
        require(type(record[key]) is expected, f"{key!r} of {what} must be a {expected.__name__}")


def column_to_json(column: Column) -> dict[str, Any]:
    record = {
        "name": column.name,
        "kind": column.kind,
        "levels": [level_to_json(level) for level in column.levels],
        "ordered": column.ordered,
        "pooled": [level_to_json(level) for level in column.pooled],
        "empty": column.empty,
    }
    if column.spelling != PLAIN:
        record["spelling"] = asdict(column.spelling) | {"gaps": list(column.spelling.gaps)}
    return record


def column_from_json(record: Any) -> Column:
    is_spelled = isinstance(record, dict) and "spelling" in record
    require_fields(record, _FIELDS | ({"spelling": dict} if is_spelled else {}), "a column")
    spelling = _spelling_from_json(record["spelling"]) if is_spelled else PLAIN
    levels = tuple(map(_level_from_json, record["levels"]))
    pooled = tuple(map(_level_from_json, record["pooled"]))
    column = Column(**{**record, "levels": levels, "pooled": pooled, "spelling": spelling})
    what = f"column {column.name!r}"
    require(column.kind in get_args(Kind), f"{what} has the unknown kind {column.kind!r}")
    require(column.kind == "number" or not column.empty, f"{what} is empty but has a kind")
    if column.kind == "category":
        require(levels, f"{what} is a category without levels")
    else:
        require(not (levels or pooled or column.ordered), f"{what} has levels but is no category")
    require(len({*levels, *pooled}) == len(levels) + len(pooled), f"{what} repeats a level")
    require(column.n_levels <= MAX_CODES, f"{what} has more than {MAX_CODES} codes")
    require(not pooled or column.n_levels == MAX_CODES, f"{what} pools levels without need")
    return column


def _spelling_from_json(record: dict[str, Any]) -> Spelling:
    match {"percent": None} | record:
        case {
            "from_file": bool(),
            "decimal": decimal,
            "date_order": order,
            "currency": str() | None,
            "gaps": list(gaps),
            "first_year": year,
            "percent": bool() | None,
            **others,
        } if (
            decimal in (None, *STYLES["number"])
            and order in (None, *STYLES["date"])
            and all(isinstance(each, str) for each in gaps)
            and (year is None or (type(year) is int and 1 <= year <= 9900))
            and not others
        ):
            return Spelling(**{**record, "gaps": tuple(gaps)})
    raise ValueError(f"Invalid schema: {record!r:.120} is not a spelling.")


def _level_from_json(item: Any) -> Level:
    with suppress(ValueError, ArithmeticError):
        level = from_json(item)
        is_huge = isinstance(item, int | float) and not abs(item) <= sys.float_info.max
        is_plain = isinstance(level, Level) and getattr(level, "tzinfo", None) is None
        if is_plain and not is_huge and level_to_json(level) == item:
            return level
    raise ValueError(f"Invalid schema: {item!r:.80} is not a level.")
