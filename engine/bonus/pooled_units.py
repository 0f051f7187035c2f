"""Valuing and buying the units of a cohort's vintages, which ``vintages`` describes.

All vintages grow by the same factor, so their units are stored over the product of those factors so
far, and never change once they are bought. A pooled cohort's place in ``Vector.units`` has that
product, then the vintages, and last a number for each term.

Those last numbers are the pool's coefficients, summed over its vintages. Unless units grow by their
own contributions, the sums at the next node follow from those at this one and from the cash flow.
So between year ends they are carried forward, which spares the pool most of its outputs.

These functions are parts of the fund's kernel, and work on one SIMD vector of scenarios.
"""

import numpy as np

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
    outputs, terms = pools.outputs[node.n], pools.opening.shape[2]
    for output in range(outputs):
        sums[cohort, output] = filled(0.0)
    for start in range(0, pools.opened[node.n], SIMD_WIDTH):
        row = pools.rows[node.n, cohort] + start // SIMD_WIDTH * outputs
        for output in range(0, outputs, 2):
            one, other = sums[cohort, output], sums[cohort, output + 1]
            first, second = np.uint64(row + output), np.uint64(row + output + 1)
            for lane in range(SIMD_WIDTH):
                units = vector.units[place + 1 + start + lane]
                one = multiply_add(pools.tables[first, lane], units, one)
                other = multiply_add(pools.tables[second, lane], units, other)
            sums[cohort, output], sums[cohort, output + 1] = one, other
    for c in range(terms if outputs == COEFFICIENTS else 0):
        sums[cohort, COEFFICIENTS + c] = vector.units[pools.places[cohort + 1] - terms + c]
    value, purchase, grown = filled(0.0), filled(0.0), vector.units[place]
    for c in range(terms):
        value += sums[cohort, COEFFICIENTS + c] * vector.bonds[c]
        purchase += pools.opening[node.n, cohort, c] * vector.bonds[c]
    return grown * sums[cohort, RESERVE], grown * value, grown * value + purchase


@inlined
def buy_pooled(node: Node, vector: Vector, cohort: int, growth: Floats) -> tuple[Floats, Floats]:
    """Let a cohort's vintages grow, and open those of this node.

    The results are their market value after that, and their cash flow until the next node.
    """
    pools, sums, place = node.pools, vector.pooled, node.pools.places[cohort]
    outputs, terms = pools.outputs[node.n], pools.opening.shape[2]
    vector.units[place] = grown = vector.units[place] * (1.0 + growth)
    for vintage in range(pools.opened[node.n], pools.opened[node.n + 1]):
        units = (growth if pools.kinds[vintage] == PURCHASED else filled(1.0)) / grown
        vector.units[place + 1 + vintage] = units
        row = pools.rows[node.n, cohort] + vintage // SIMD_WIDTH * outputs
        for output in range(outputs):
            sums[cohort, output] += pools.tables[row + output, vintage % SIMD_WIDTH] * units
        for c in range(terms if outputs == COEFFICIENTS else 0):
            sums[cohort, COEFFICIENTS + c] += pools.opening[node.n, cohort, c] * units
    value = filled(0.0)
    for c in range(terms):
        value += sums[cohort, max(outputs - terms, COEFFICIENTS) + c] * vector.bonds[c]
    if node.n < len(pools.unshift):
        _carry_coefficients(node, vector, cohort)
    return grown * value, grown * sums[cohort, CASH]


@inlined
def _carry_coefficients(node: Node, vector: Vector, cohort: int) -> None:
    """Store the pool's coefficients at the next node, by their backward recursion in reverse."""
    pools, sums, terms = node.pools, vector.pooled, node.pools.opening.shape[2]
    half, first = 0.5 * sums[cohort, CASH], pools.places[cohort + 1] - terms
    sums[cohort, COEFFICIENTS] -= half
    for c in range(terms):
        moved = filled(0.0) if c else 0.0 - half
        for k in range(c + 1):
            moved += pools.unshift[node.n, c, k] * sums[cohort, COEFFICIENTS + k]
        vector.units[first + c] = moved
