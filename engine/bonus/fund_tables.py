"""The arrays that the fund's kernel reads and writes, and the names of their rows and columns.

Market values and assets are *deflated*: multiplied by the scenario's deflator D(t). Technical
reserves and cash flows are discounted on today's curve P(0, t), so multiplying them by
D(t) / P(0, t) deflates them too.
"""

from enum import IntEnum
from typing import NamedTuple

from ultimo.engine.numerics.arrays import Floats, Ints


class AccountColumn(IntEnum):
    """The columns of ``FundTables.accounts``. From ``RESERVE`` on, see ``UnitTables``."""

    HAS_VALUE = 0  # whether the account's units can still be worth anything
    TRANSFERS = 1  # whether any of its units go to other accounts
    RESERVE = 2
    CASH = 3
    PURCHASE = 4
    GRANT = 5
    STAY = 6


class CohortColumn(IntEnum):
    """The columns of ``FundTables.cohorts``."""

    TECHNICAL_RATE = 0  # the technical force of interest
    IDLE_RESERVE = 1  # the part of the technical reserve that earns no dividend
    LEAST_BASE = 2  # the rest of the reserve earns none either, if it is smaller than this
    GUARANTEED_CASH = 3  # the guaranteed cash flow until the next node
    LATE_CASH = 4  # what a yearly dividend of 1 adds to dated benefits for their lags
    MEAN_LAG = 5  # the same as a share of the cash flow of new units


class CohortRow(IntEnum):
    """The rows of ``FundState.cohorts``. Those before ``BONUS_DUE`` are kept at year ends."""

    TECHNICAL_RESERVE = 0
    MARKET_RESERVE = 1
    EXCESS_RATE = 2  # under the kappa rule, the second-order rate less the technical rate
    NOMINAL_BONUS = 3  # the bonus paid so far, in money of the times of payment
    DIVIDEND_BASE = 4  # the technical reserve that earns dividends
    DEFLATED_BONUS = 5
    BONUS_DUE = 6  # the half of the last step's bonus cash flow that is paid at the step's end
    IN_FORCE = 7  # the share of the cohort that further surrenders have left
    GROWTH = 8  # the last node's dividend, as a share of the base
    YEARLY_RATE = 9  # the same as a yearly rate, which a year end has too
    CREDITED = 10  # the same in money, with what was added to dated benefits


class DividendRow(IntEnum):
    """The rows of ``Vector.dividends``, which a cohort's dividend at one node is worked out in."""

    BASE = 0  # the deflated technical reserve that earns dividends
    MARGINAL_VALUE = 1  # the market value that a growth of 1 would add
    GROWTH = 2  # the dividend declared, as a share of the base
    YEARLY_RATE = 3  # the same as a yearly rate, which a year end has too


class FundRow(IntEnum):
    """The rows of ``FundState.fund``."""

    ASSETS = 0
    GUARANTEED_PAID = 1  # the deflated guaranteed payments so far
    HEDGE_RATIO = 2  # the share of the guaranteed cash flows that bonds match
    HEDGED_VALUE = 3  # the market value of those cash flows on leaving the last node
    DUE = 4  # the half of the last step's cash flow that is paid at the step's end


class FlooredSum(IntEnum):
    """The sums over a cohort's floored units that the fund needs, by node and scenario."""

    RESERVE = 0  # the technical reserve
    VALUE = 1  # the market value before the node's dividend
    GROWN_VALUE = 2  # the market value after it
    CASH = 3  # the cash flow until the next node


class Pools(NamedTuple):
    """The pools of a fund's cohorts, one after the other; ``Vintages`` describes their layout."""

    tables: Floats  # [row, vintage in the row]
    rows: Ints  # [node, cohort]: the first row, or -1 if the cohort has no pool then
    places: Ints  # each cohort's first place in ``FundState.units``, and the end of the last's
    kinds: Ints  # [vintage]
    opened: Ints  # [node]
    outputs: Ints  # [node]
    opening: Floats  # [node, cohort, term]: the coefficients of the vintage that is purchased then
    unshift: Floats  # [step, term, term]: the inverse shifts; none if coefficients are not carried


class FundTables(NamedTuple):
    """All that is known of a fund before any scenario is run.

    With K cohorts, account k < K is the one unit of cohort k's guaranteed payments. The later
    accounts contain new bonus units, cohort by cohort.
    """

    kappa: Floats  # [node]: the yearly share of the buffer; empty under another dividend rule
    weight: Floats  # [node]: the years for which dividends are declared
    year: Ints  # [node]: the year at a year end, and otherwise -1
    discount: Floats  # [node]: P(0, t)
    guaranteed_cash: Floats  # [node]: the guaranteed cash flow until the next node
    cohorts: Floats  # [node, cohort, CohortColumn]
    order: Ints  # [node, rank]: the cohorts by increasing technical rate
    accounts: Floats  # [node, account, AccountColumn]
    coefficients: Floats  # [node, account, term], as in UnitTables
    grown: Floats  # [node, account, term], as in UnitTables
    transfers: Floats  # [node, link], as in UnitTables
    owner: Ints  # [account]: its cohort
    starts: Ints  # each cohort's first account of new units, and the end of the last cohort's
    links: Ints  # [link, 2]: the source and target accounts
    pools: Pools  # the vintages, whose units come after those of the accounts


class FundState(NamedTuple):
    """What a fund carries from node to node. The scenarios are padded to whole SIMD vectors."""

    units: Floats  # [vector, account, scenario in the vector], to keep a vector's units together
    fund: Floats  # [FundRow, scenario]
    cohorts: Floats  # [cohort, CohortRow, scenario]
    assets_by_year: Floats  # [year, scenario]
    cohorts_by_year: Floats  # [year, cohort, CohortRow, scenario]


class ScenarioInputs(NamedTuple):
    """What the scenarios bring at consecutive dates. All but ``bonds`` are padded."""

    bonds: Floats  # [date, term, scenario], as in Prices
    returns: Floats  # [date, scenario]: above cash, in the step to the date; or one row for all
    growth: Floats  # [date, cohort, scenario]: the dividends, yearly at a year end; none for kappa
    floored: Floats  # [date, cohort, FlooredSum, scenario]; empty without floored units


class Node(NamedTuple):
    """The fund's tables at one node, named as in ``FundTables``."""

    n: int  # the node's position on the timeline
    date: int  # the node's position in the ScenarioInputs
    weight: float
    cohorts: Floats
    order: Ints
    accounts: Floats
    coefficients: Floats
    grown: Floats
    starts: Ints
    pools: Pools
    has_floored: bool
    is_reported: bool  # whether the reserves and rates are needed outside the kernel
    is_stepwise: bool  # whether the dividends are too, as the fund is run one node at a time


class Vector(NamedTuple):
    """Views of one SIMD vector of scenarios: an index gives the values of all of them at once."""

    fund: Floats  # [FundRow]
    cohorts: Floats  # [cohort, CohortRow]
    units: Floats  # [account]
    bonds: Floats  # [term]; term 0 is D(t) / P(0, t)
    floored: Floats  # [date, cohort, FlooredSum]
    prices: Floats  # [account]: the deflated market value of one unit at this node
    dividends: Floats  # [cohort, DividendRow]
    pooled: Floats  # [cohort, output]: the sums over its vintages
