"""Valuing and buying the units of a cohort's vintages, which ``vintages`` describes.

All vintages grow by the same factor, so their units are stored over the product of those factors so
far, and never change once they are bought. A pooled cohort's place in ``Vector.units`` has that
product, and then the vintages.

These functions are parts of the fund's kernel, and work on one SIMD vector of scenarios.
"""

from ultimo.engine.bonus.fund_tables import Node, Vector
from ultimo.engine.bonus.vintages import CASH, COEFFICIENTS, PURCHASED, RESERVE
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import inlined
from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, multiply_add


@inlined
def value_pool(node: Node, vector: Vector, cohort: int) -> tuple[Floats, Floats, Floats]:
    """Give the technical reserve and market value of a cohort's vintages, and the marginal value.

    The last is what a growth of 1 would add. The sums over the vintages of each output are left in
    ``vector.pooled``, for ``buy_pooled``.
    """
    pools, sums, place = node.pools, vector.pooled, node.pools.places[cohort]
    outputs, first, last = pools.outputs[node.n], pools.opened[node.n], pools.opened[node.n + 1]
    for output in range(outputs):
        sums[cohort, output] = filled(0.0)
    for start in range(0, first, SIMD_WIDTH):
        row = pools.rows[node.n, cohort] + start // SIMD_WIDTH * outputs
        for output in range(0, outputs, 2):
            one, other, at = sums[cohort, output], sums[cohort, output + 1], row + output
            for lane in range(SIMD_WIDTH):
                units = vector.units[place + 1 + start + lane]
                one = multiply_add(pools.tables[at, lane], units, one)
                other = multiply_add(pools.tables[at + 1, lane], units, other)
            sums[cohort, output], sums[cohort, output + 1] = one, other
    value, purchase = filled(0.0), filled(0.0)
    for c in range(min(outputs - COEFFICIENTS, pools.terms)):
        value += sums[cohort, COEFFICIENTS + c] * vector.bonds[c]
        if first < last and pools.kinds[first] == PURCHASED:
            purchase += _output(node, cohort, first, COEFFICIENTS + c) * vector.bonds[c]
    grown = vector.units[place]
    return grown * sums[cohort, RESERVE], grown * value, grown * value + purchase


@inlined
def buy_pooled(node: Node, vector: Vector, cohort: int, growth: Floats) -> tuple[Floats, Floats]:
    """Let a cohort's vintages grow, and open those of this node.

    The results are their market value after that, and their cash flow until the next node.
    """
    pools, sums, place = node.pools, vector.pooled, node.pools.places[cohort]
    outputs = pools.outputs[node.n]
    vector.units[place] = grown = vector.units[place] * (1.0 + growth)
    for vintage in range(pools.opened[node.n], pools.opened[node.n + 1]):
        units = (growth if pools.kinds[vintage] == PURCHASED else filled(1.0)) / grown
        vector.units[place + 1 + vintage] = units
        for output in range(outputs):
            sums[cohort, output] += _output(node, cohort, vintage, output) * units
    value = filled(0.0)
    for c in range(min(outputs - COEFFICIENTS, pools.terms)):
        value += sums[cohort, outputs - pools.terms + c] * vector.bonds[c]
    return grown * value, grown * sums[cohort, CASH]


@inlined
def _output(node: Node, cohort: int, vintage: int, output: int) -> float:
    """Read one output of one of a cohort's vintages at this node."""
    pools = node.pools
    row = pools.rows[node.n, cohort] + vintage // SIMD_WIDTH * pools.outputs[node.n]
    return float(pools.tables[row + output, vintage % SIMD_WIDTH])
