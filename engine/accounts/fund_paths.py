"""How an account's investments perform in economic scenarios, on the account's own dates.

Policies have their monthly dates on different days. Those on the same day of the period share a
simulation whose first step ends on that day, so no return is interpolated. Every such simulation
takes the same random numbers, and a policy's result does not depend on the rest of the book.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.accounts import Account
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios.prices import Scenarios

GROUP = 128
"""The scenarios that are projected side by side: few enough to stay in the processor's cache."""

_DAYS_A_YEAR = 372  # as the portfolio's dates are counted, with 31 days to every month


@dataclass(frozen=True, order=True)
class Investment:
    """An account's number of dates a year, and its shares in equity and property."""

    frequency: int
    equity_share: float
    property_share: float

    @classmethod
    def of(cls, account: Account, scenarios: Scenarios) -> "Investment":
        """Read an account's terms, and refuse a share in an index that the scenarios lack."""
        for name, share, is_there in (
            ("equity", account.equity_share, scenarios.has_equity),
            ("property", account.property_share, scenarios.has_property),
        ):
            if share and not is_there:
                raise ModelError(
                    f"the account holds {name}: give scenarios.{name}, or its index in their "
                    f"file, or set account.{name}_share = 0"
                )
        return cls(account.frequency, account.equity_share, account.property_share)

    def first_days(self, policies: Policies) -> Ints:
        """The whole days, at least 1, from the valuation date to each policy's next date."""
        periods = policies.duration * self.frequency
        ahead = (np.floor(periods + TOLERANCE * self.frequency) + 1 - periods) / self.frequency
        return np.asarray(np.maximum(np.rint(ahead * _DAYS_A_YEAR), 1), dtype=np.int64)

    def waiting_periods(self, policies: Policies) -> Ints:
        """The dates that pass before each policy's issue; 0 for a policy in force."""
        periods = np.floor((policies.duration + TOLERANCE) * self.frequency)
        return np.maximum(-periods, 0).astype(np.int64)


@dataclass(frozen=True, eq=False)
class FundPaths:
    """Some scenarios at ``times``, in groups: the arrays are [group, time, scenario in group].

    ``deflator`` is the scenario's deflator over today's discount factor. ``performance`` is what
    the investments grow by until the next time, over their growth at today's forward rates. The
    first ``count`` scenarios are real, and the rest fill the last group.
    """

    times: Floats
    deflator: Floats
    performance: Floats
    count: int

    @classmethod
    def of(
        cls, scenarios: Scenarios, numbers: range, mix: Investment, first_day: int, years: float
    ) -> "FundPaths":
        """Simulate so many ``years`` of a mix that is restored on each date."""
        periods = np.arange(int(years * mix.frequency) + 3)
        times = np.r_[0.0, first_day / _DAYS_A_YEAR + periods / mix.frequency]
        groups, count = -(-len(numbers) // GROUP), len(numbers)
        deflator, equity, land = np.ones((3, len(times), groups * GROUP))
        for prices in scenarios.prices(times, scenarios.maturities(0.0), numbers):
            deflator[prices.nodes, :count] = prices.bonds[:, 0]
            equity[prices.nodes, :count] = prices.index
            land[prices.nodes, :count] = prices.property_index
        # Deflated, the bank account stays at 1.
        growth = np.ones_like(deflator)
        for share, index in ((mix.equity_share, equity), (mix.property_share, land)):
            growth[:-1] += share * (index[1:] / index[:-1] - 1) if share else 0.0
        growth[:-1] *= deflator[:-1] / deflator[1:]
        grouped = (
            own.reshape(len(times), groups, GROUP).swapaxes(0, 1) for own in (deflator, growth)
        )
        first, second = map(np.ascontiguousarray, grouped)
        return cls(times, first, second, count)
