"""The totals by year that the tasks of all batches leave, and the names of their risks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ultimo.data.frames import read_frame
from ultimo.engine.numerics.arrays import Floats
from ultimo.tasks.runtime.task_io import Output

FILE = "solvency_figures.arrow"
_SHARED_RISKS = (
    "mortality",
    "longevity",
    "expense",
    "revision",
    "lapse_up",
    "lapse_down",
    "lapse_mass",
)

LIFE_RISKS = (*_SHARED_RISKS, "disability", "catastrophe")
"""The scenarios of life underwriting risk."""

IN_HEALTH = {
    **{name: f"health_{name}" for name in (*_SHARED_RISKS, "medical_up", "medical_down")},
    "disability": "health_income",
}
HEALTH_RISKS = tuple(IN_HEALTH.values())
"""The scenarios of the underwriting risk of health that is similar to life."""

NOTE = "note: "
"""The start of a measure that is no amount, but says how a product is approximated."""

BY_TIME_IN_STATE = (
    f"{NOTE}whose rates or benefits depend on the time in a state, the lapse risk, the capital at "
    "risk and the capital of future years are approximated with the mean rates of each state"
)
"""The note on a product for which some of today's figures are approximate too."""


@dataclass(frozen=True, eq=False)
class Figures:
    """Amounts by ``measure`` and ``time``, with labels, for so many ``years``."""

    frame: pl.DataFrame
    years: int

    @classmethod
    def of(cls, outputs: Sequence[Output]) -> "Figures":
        """Read what the tasks of all batches have left."""
        frame = pl.concat(read_frame(output.folder / FILE) for output in outputs)
        return cls(frame, int(frame.select(pl.max("time")).item()) + 1)

    def where(self, *conditions: pl.Expr, **labels: object) -> "Figures":
        """Select the figures that meet conditions, and have these labels."""
        return Figures(self.frame.filter(*conditions, **labels), self.years)

    def each(self, label: str) -> Iterator[tuple[str, "Figures"]]:
        """Yield each value of a label, in alphabetical order, with its figures."""
        for value in sorted(self.frame[label].unique()):
            yield value, self.where(**{label: value})

    def has(self, measure: str) -> bool:
        """Tell whether any policy has this measure."""
        return measure in self.frame["measure"]

    def by_year(self, measure: str) -> Floats:
        """Total a measure for each year, in an order that does not depend on threads."""
        own = self.frame.filter(measure=measure)
        totals = np.bincount(own["time"].to_numpy(), own["amount"].to_numpy(), self.years)
        return totals.astype(np.float64)

    def now(self, measure: str) -> float:
        """Total a measure at the valuation date."""
        return float(self.by_year(measure)[0])

    def total(self, measure: str) -> float:
        """Total a measure over all years."""
        return float(self.by_year(measure).sum())

    def with_more(self, frames: Sequence[pl.DataFrame]) -> "Figures":
        """Add rows, which have the same columns, and leave out those beyond the last year."""
        frame = pl.concat([self.frame, *(own.select(self.frame.columns) for own in frames)])
        return Figures(frame.filter(pl.col("time") < self.years), self.years)
