"""A spreadsheet that expects the other order converts just the dates that it can misread."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from gpuvar.messages import quoted
from gpuvar.warn import warn

_CONVERTED = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d\d")


@dataclass
class SwappedDates:
    """Watches one column. A workbook's date cells come as ISO text, as they do in an export."""

    converted: date | None = None
    left_as_text: str | None = None
    is_ruled_out: bool = False

    def see(self, cells: Iterable[object]) -> None:
        for cell in () if self.is_ruled_out else map(str, cells):
            if found := _CONVERTED.match(cell):
                year, month, day = map(int, found.groups())
                if day > 12:
                    self.is_ruled_out = True
                    return
                if day != month and year and 0 < month <= 12 and day:
                    self.converted = self.converted or date(year, month, day)
            elif (found := _DAY_AND_MONTH.match(cell)) and max(map(int, found.groups())) > 12:
                self.left_as_text = self.left_as_text or cell

    def warn_if_likely(self, subject: str) -> None:
        if self.converted and self.left_as_text and not self.is_ruled_out:
            warn(
                f"{subject}: it mixes converted dates, such as {self.converted.day} "
                f"{self.converted:%B %Y}, with text such as {quoted(self.left_as_text)}. No "
                "converted date has a day above 12, so a spreadsheet may have swapped their days "
                "and months. Import the column again, as text."
            )
