"""Numbers as people write them: decimal commas, thousands separators, currency, brackets."""

import re
from collections.abc import Iterable

from gpuvar.data.currencies import split_currency

_LONGEST = 1000  # the largest float64 has 309 digits
_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans(  # full-width forms
    "\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'"
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_PLAIN = re.compile(r"[+-]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][+-]?[0-9]++)?")
_WITH_UNIT = re.compile(r"[+-]?[0-9][0-9., ]*?([^\W\d_]{1,3}[²³]?| [^\d\s]{1,10}|°[CF]?)")


def _notation(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last three digits are the Indian style: 12,34,567.
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{thousands} '])(?:[0-9]{{3}}(?P=mark))*[0-9]{{3}}"
    indian = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?[0-9])(?P<whole>[0-9]*|{grouped}{indian})"
        rf"(?:[{decimal}](?P<fraction>[0-9]*))?(?P<exponent>[eE][+-]?[0-9]+)?(?P<percent> ?%)?"
    )


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_WITHOUT_SEPARATORS = str.maketrans("", "", ",. '")


def parse_plain_number(text: str) -> float | None:
    """The number in a tidied cell, if it is written as Python writes one."""
    return float(text) if _PLAIN.fullmatch(text) or _INFINITY.fullmatch(text) else None


def are_plain_numbers(texts: Iterable[str]) -> bool:
    """Whether every cell is such a number, or empty. Most columns are, and need no closer look."""
    return all(map(_PLAIN.fullmatch, filter(None, texts)))


def parse_number(text: str, decimal: str) -> float | None:
    """The number in a tidied cell, given the decimal mark; None if the cell holds no number."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    if len(text) > _LONGEST:
        return None
    parts = _NOTATIONS[decimal].fullmatch(text)
    if parts is None:
        text = _undecorated(text)
        parts = _NOTATIONS[decimal].fullmatch(text)
    if parts is None:
        return float(text) if _INFINITY.fullmatch(text) else None
    whole = parts["whole"].translate(_WITHOUT_SEPARATORS)
    value = float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}")
    return value / 100 if parts["percent"] else value


def _undecorated(text: str) -> str:
    """In ASCII, without its currency, and with any minus sign in front."""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    text = split_currency(text)[1]
    if text.endswith((".-", ",-", ".--", ",--")):  # "Fr. 418.-" has no cents, and is not negative
        return text.rstrip("-")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def is_number(text: str) -> bool:
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def has_percent_sign(text: str) -> bool:
    return "%" in text or "\N{FULLWIDTH PERCENT SIGN}" in text


def unit_of(text: str) -> str | None:
    """The "kg" of "12.5 kg"."""
    found = _WITH_UNIT.fullmatch(text) if len(text) <= _LONGEST else None
    return found[1].strip() if found else None
