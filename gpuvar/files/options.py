"""What the user can say about a file when the file itself does not."""

from dataclasses import dataclass

from gpuvar.data.spelling import Spelling


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name. None means: detect it."""

    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None  # counted from 1, as a spreadsheet does
    decimal: str | None = None  # "." or ","
    date_order: str | None = None  # "day-first" or "month-first"
    na_values: tuple[str, ...] = ()  # in addition to the usual spellings
    literal: tuple[str, ...] = ()  # categories, though they look missing, or like a total
    first_year: int | None = None
    sheet: str | None = None

    @property
    def spelling(self) -> Spelling:
        """What is known of every column before any is read."""
        return Spelling(from_file=True, gaps=self.na_values, first_year=self.first_year)
