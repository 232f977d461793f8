"""`Intervals` over time."""

from dataclasses import dataclass, field

from gpuvar.intervals import Intervals


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Intervals):
    """Survival curves, or differences of two. Each row is a curve, and `outputs` are the times."""

    simultaneous: bool = field(kw_only=True)
    is_difference: bool = field(kw_only=True)

    @property
    def band(self) -> str:
        return f"{100 * self.level:g}% {'simultaneous' if self.simultaneous else 'pointwise'} band"

    @property
    def quantity(self) -> str:
        return "Difference in survival" if self.is_difference else "Survival"

    @property
    def _title(self) -> str:
        return f"{self.quantity} by time, with a {self.band} for the estimate's expected value"
