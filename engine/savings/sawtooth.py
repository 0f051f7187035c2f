"""What instalments that are summed within a step do to the units that dividends buy.

Between instalments the price V2 of a unit is a sawtooth s about a straight line, and only the line
is known to the solver. A dividend D buys D / V2 units, which is not linear in V2. To second order
in s, the mean rate of purchase exceeds that at the line by

    (D var(s) / V2 - cov(D, s)) / V2².

The value of these further units is also what the instalments inside the step fall short by, because
most units are bought just after an instalment, when they are cheap. This module finds the variance,
and the covariance of s with the savings account, from the dates and sizes of the instalments.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates
from ultimo.engine.products.payments import Annuity
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.valuation.blocks import Block


@dataclass(frozen=True)
class Sawteeth:
    """The covariances of V2 with each driver's reserve within a step, [state, step, model point].

    The ``true`` ones are those of the instalments. The cash flows that stand for them also bend a
    reserve away from its line, and ``equivalent`` has the covariances of that, as the two halves of
    a Magnus step have it. Both are empty if none of a unit's instalments are summed.
    """

    true: dict[AmountDriver, Floats]
    equivalent: dict[AmountDriver, Floats]

    @classmethod
    def of(cls, block: Block, mix: Mapping[AmountDriver, Floats]) -> "Sawteeth":
        """Find the covariances, where ``mix`` has each bonus driver's share of a unit.

        Instalments that are on different dates are taken to be uncorrelated.
        """
        grid, found = block.grid, cls({}, {})
        shape = len(block.model.product.live_states), *grid.start.shape
        for (dates, state), cash_flows in _series(block).items():
            variance, first = np.empty(shape[1:]), dates.first.duration(grid.policies)
            _variances(grid.start, grid.length, np.maximum(first, 0.0), 1 / dates.every, variance)
            paid, tilts = _totals_and_tilts(cash_flows, grid.length)
            # Rates that differ by k at the Gauss points bend the reserve with a variance (k h/12)².
            for out, sizes, scale in (
                (found.true, paid, variance),
                (found.equivalent, tilts, 1 / 144),
            ):
                of_unit = scale * sum(size * mix[d] for d, size in sizes.items() if d in mix)
                for driver, size in sizes.items():
                    if driver not in out:
                        out[driver] = np.zeros(shape)
                    out[driver][state] += size * of_unit
        return found


def _series(block: Block) -> dict[tuple[Dates, int], list[CashFlow]]:
    """Group the summed technical cash flows by dates and state, where a unit's are among them."""
    series: dict[tuple[Dates, int], list[CashFlow]] = {}
    for own in block.technical.cash_flows:
        if own.summed and isinstance(own.payment, Annuity):
            series.setdefault((own.payment.instalment_dates, own.state), []).append(own)
    return {
        key: cash_flows
        for key, cash_flows in series.items()
        if any(own.driver.kind == DriverKind.BONUS for own in cash_flows)
    }


def _totals_and_tilts(
    cash_flows: Iterable[CashFlow], length: Floats
) -> tuple[dict[AmountDriver, Floats], dict[AmountDriver, Floats]]:
    """Give by driver the sum of each step's instalments, and their rate's rise times its length."""
    totals: dict[AmountDriver, Floats] = {}
    tilts: dict[AmountDriver, Floats] = {}
    for own in cash_flows:
        amount = own.amount
        if own.timing == Timing.WITHIN_STEP:
            early, late = amount * length
            amount, tilts[own.driver] = (
                0.5 * (early + late),
                tilts.get(own.driver, 0.0) + late - early,
            )
        totals[own.driver] = totals.get(own.driver, 0.0) + amount
    return totals, tilts


@kernel
def _variances(start: Floats, length: Floats, first: Floats, frequency: float, out: Floats) -> None:
    """Write the variance about its best line of the share of a step's instalments paid so far.

    With y from -1/2 to 1/2 over the step, n instalments have the mean c and the spacing d. The
    share has the mean 1/2 - c and the mean square 1/2 - c - d (n² - 1) / (6 n). Its product with y
    has the mean m = (1/4 - c² - d² (n² - 1) / 12) / 2, so the line explains a variance of 12 m².
    """
    for step in range(len(start)):
        for i in range(len(first)):
            since, periods = (start[step, i] - first[i]) * frequency, length[step, i] * frequency
            before = np.floor(since + TOLERANCE * frequency) + 1.0
            n = np.ceil(since + periods - TOLERANCE * frequency) - before
            d = 1.0 / periods
            c, spread = (before + 0.5 * (n - 1.0) - since) * d - 0.5, d * (n * n - 1.0)
            m = 0.5 * (0.25 - c * c - d * spread / 12)
            variance = 0.25 - c * c - spread / (6.0 * n) - 12.0 * m * m
            out[step, i] = variance if n > 0.5 else 0.0
