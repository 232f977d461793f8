"""Tidy the text of cells and column names."""

from __future__ import annotations

import unicodedata

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n"})
# "None" or "-" can be a real category, but never a real number or date.
MISSING_VALUE = MISSING_TEXT | {"none", "n.a.", "-nan", "-", "--", "\N{EM DASH}", "?", "."}


def tidy(text: str) -> str:
    """Remove differences that a reader cannot see: padding, odd spaces, split accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    return " ".join(text.split())


def loose(name: str) -> str:
    """The form in which two column names count as the same."""
    return tidy(name).casefold()


def quoted(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
