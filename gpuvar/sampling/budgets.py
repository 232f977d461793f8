"""The most rows that each side job samples, so that its cost stops growing with the table.

Code reads them as `budgets.NAME`.
"""

from typing import NamedTuple


class Budget(NamedTuple):
    """Fewer rows of a wide table."""

    most_rows: int
    most_cells: int
    fewest_rows: int

    def rows(self, n_columns: int) -> int:
        return min(self.most_rows, max(self.fewest_rows, self.most_cells // n_columns))


TUNING = Budget(300_000, 1 << 24, 5000)
GAM_SEARCH = Budget(25_000, 5_000_000, 1000)
STACKING = Budget(300_000, 1 << 24, 1)
STACKING_OF_EFFECTS = 50_000
HETEROGENEITY = 200_000
"""For its test, and for the priorities of the TOC curve."""
QUANTILES_OF_RESIDUALS = 100_000
PREDICTION_INTERVALS = 30_000
REPEATED_ROWS = 20_000
CENSORING = 10_000
IMPORTANCE = 5000
