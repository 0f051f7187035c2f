"""Bonus that is declared at given rates.

Hacariz, Kleinow and Macdonald, section 13. Reversionary bonus is declared continuously from the
valuation date (from issue, if that is later) on the payments marked ``bonus``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.features.dependent_benefits import event_times
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import CashFlow


@dataclass(frozen=True, kw_only=True)
class Bonus:
    """Reversionary bonus, and the shares of emerging surplus that are given in other ways.

    After t years benefits are exp(``compound_force`` t) times as large, bonus already held
    included, or the basic benefits are 1 + ``simple_rate`` t times as large. ``cash_share`` is paid
    as it emerges; ``terminal_share`` is accumulated and paid when the policy ends.
    """

    compound_force: float = 0.0
    simple_rate: float = 0.0
    cash_share: float = 0.0
    terminal_share: float = 0.0

    def __post_init__(self) -> None:
        """Refuse rates and shares out of range, and a bonus that is both simple and compound."""
        require("compound_force", self.compound_force, 0, 0.5)
        require("simple_rate", self.simple_rate, 0, 0.5)
        require("cash_share", self.cash_share, 0, 1)
        require("terminal_share", self.terminal_share, 0, 1)
        require("cash_share + terminal_share", self.cash_share + self.terminal_share, 0, 1 + 1e-12)
        if self.compound_force and self.simple_rate:
            raise ModelError("a reversionary bonus is compound or simple, not both")

    @property
    def is_reversionary(self) -> bool:
        """Whether any bonus is declared as an addition to the benefits."""
        return bool(self.compound_force or self.simple_rate)

    def check_anticipated(self) -> None:
        """Refuse what a premium or a reserve cannot anticipate."""
        if self.cash_share or self.terminal_share:
            raise ModelError("only a reversionary bonus can be anticipated")

    def level(self, years: Floats, driver: AmountDriver) -> Floats:
        """The size after so many years of basic benefits, or of bonus units already held."""
        if self.compound_force or driver.kind == DriverKind.BONUS:
            return np.exp(self.compound_force * years)
        return 1 + self.simple_rate * years

    def additions(self, cash_flows: Iterable[CashFlow], grid: Grid) -> list[CashFlow]:
        """What this bonus adds to ``cash_flows``, which must include those of a unit of bonus."""
        added = []
        for cash_flow in participating(cash_flows) if self.is_reversionary else ():
            level = self.level(bonus_years(event_times(cash_flow, grid), grid), cash_flow.driver)
            added.append(replace(cash_flow, amount=cash_flow.amount * (level - 1)))
        return added


NO_BONUS = Bonus()


def bonus_years(durations: Floats, grid: Grid) -> Floats:
    """For how long bonus has been declared at these durations."""
    return np.maximum(durations - np.maximum(grid.policies.duration, 0.0), 0.0)


def participating(cash_flows: Iterable[CashFlow]) -> Iterator[CashFlow]:
    """The cash flows that earn bonus: those of a unit of bonus, and again as basic benefits."""
    for cash_flow in cash_flows:
        if cash_flow.driver.kind == DriverKind.BONUS:
            yield cash_flow
            yield replace(cash_flow, driver=AmountDriver(cash_flow.driver.per, DriverKind.REDUCED))
