"""The kappa rule: each year the fund declares the share kappa of its buffer as dividends.

Ahmad, Buchardt and Furrer, section 5.1. With U the assets, V* the technical reserve and V^g the
market value of all that is guaranteed so far, the second-order rate of a single cohort is

    r* + kappa max(U - max(V*, V^g), 0) / V*,

where r* is the technical rate. A fund of several cohorts has one second-order rate, chosen to
spend the same sum, and a cohort whose technical rate is higher gets no dividend.

The divisor in the code is the dividend base: the part of V* that earns dividends. It differs from
V* where some reserves earn none, and the whole sum is then spent on the others.

These functions are parts of the fund's kernel, and work on one SIMD vector of scenarios.
"""

import numpy as np

from ultimo.engine.bonus.fund_tables import (
    CohortColumn,
    CohortRow,
    DividendRow,
    FundRow,
    Node,
    Vector,
)
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import inlined
from ultimo.engine.numerics.simd import filled, larger, where


@inlined
def declare_by_kappa(
    kappa: float, node: Node, vector: Vector, reserve: Floats, value: Floats
) -> None:
    """Set each cohort's ``GROWTH`` for the node's step, by the midpoint method.

    ``reserve`` and ``value`` are the fund's deflated V* and V^g. The rule is applied once to find
    half a step's dividends, and again to the fund as it would be after those.
    """
    assets, dividends, step = vector.fund[FundRow.ASSETS], vector.dividends, node.weight
    rate = _second_order_rate(kappa * (assets - larger(value, reserve)), node, dividends)
    for k in range(len(node.cohorts)):
        base = dividends[k, DividendRow.BASE]
        growth = _excess(rate, node.cohorts[k, CohortColumn.TECHNICAL_RATE], base) * (step / 2)
        reserve += growth * base
        value += growth * dividends[k, DividendRow.MARGINAL_VALUE]
        dividends[k, DividendRow.GROWTH] = growth
        dividends[k, DividendRow.BASE] = base + growth * base
    rate = _second_order_rate(kappa * (assets - larger(value, reserve)), node, dividends)
    for k in range(len(node.cohorts)):
        base, half_step = dividends[k, DividendRow.BASE], dividends[k, DividendRow.GROWTH]
        excess = _excess(rate, node.cohorts[k, CohortColumn.TECHNICAL_RATE], base)
        dividends[k, DividendRow.GROWTH] = excess * (step + step * half_step)
        dividends[k, DividendRow.YEARLY_RATE] = excess
        if node.is_reported:
            vector.cohorts[k, CohortRow.EXCESS_RATE] = excess


@inlined
def _second_order_rate(budget: Floats, node: Node, dividends: Floats) -> Floats:
    """Find the common rate whose dividends cost ``budget`` a year; -inf if that is not positive.

    The cost of a common rate is convex and piecewise linear in it. So the rate that spends a sum
    is the least of those that would spend it on the cohorts up to each technical rate.
    """
    total_base, lowest = filled(0.0), where(budget > 0.0, np.inf, -np.inf)
    for rank in range(len(node.order)):
        k = node.order[rank]
        base = dividends[k, DividendRow.BASE]
        budget = budget + node.cohorts[k, CohortColumn.TECHNICAL_RATE] * base
        total_base = total_base + base
        rate = budget / total_base
        lowest = where(lowest > rate, rate, lowest)
    return lowest


@inlined
def _excess(rate: Floats, technical_rate: float, base: Floats) -> Floats:
    """Give the positive part of ``rate`` less the technical rate; 0 without a dividend base."""
    return where(base > 0.0, larger(rate, technical_rate) - technical_rate, 0.0)
