"""The free-policy (paid-up) factor: the share of its benefits that a policy keeps on conversion.

Ahmad, Buchardt and Furrer, section 2.3. Conversion leaves the technical reserve unchanged. With B
the technical value of the payments that are reduced, and P that of the premiums less the expenses
that stop with them, the factor is (B - P) / B. Expenses that go on in full cancel. Premiums count
as negative in a reserve, so the payments that stop are worth -P, and the code has 1 + (-P) / B.
"""

from collections.abc import Mapping

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.products.product import Product
from ultimo.engine.solver.thiele import Reserves


def free_policy_factor(
    product: Product,
    grid: Grid,
    technical: Mapping[AmountDriver, Reserves],
    timing: Timing,
    growth: Floats | None = None,
) -> Floats:
    """The factor of a policy that converts in its first state, [(Gauss point,) step, model point].

    ``technical`` has the reserves per unit of each driver. ``growth`` is the share by which
    reversionary bonus has raised the benefits that earn it. The factor is 1 where no benefits are
    left, and at least 0 if the product has a floor.
    """
    shape = (2, *grid.start.shape) if timing == Timing.WITHIN_STEP else grid.start.shape

    def value_of(kind: DriverKind) -> Floats:
        total = np.zeros(shape)
        for driver, reserves in technical.items():
            if driver.kind == kind:
                total += in_first_state(reserves, timing, len(grid.start)) * grid.policies.weight(
                    driver
                )
        return total

    benefits = value_of(DriverKind.REDUCED)
    for driver, reserves in technical.items():
        if growth is not None and driver.kind == DriverKind.BONUS:
            basic = grid.policies.weight(AmountDriver(driver.per, DriverKind.REDUCED))
            benefits += in_first_state(reserves, timing, len(grid.start)) * basic * growth
    return share_kept(value_of(DriverKind.STOPS), benefits, product.options.floor)


def share_kept(stopped: Floats, benefits: Floats, has_floor: bool) -> Floats:
    """The factor, from the technical values of the payments that stop and of those that it reduces.

    Without a floor it falls without bound as the benefits' value nears 0. It stops at -1e100, so
    that it and its square stay finite.
    """
    change, divisor = np.zeros_like(benefits), np.maximum(benefits, 1e-100 * np.abs(stopped))
    np.divide(stopped, divisor, out=change, where=benefits > 0)
    return np.maximum(1 + change, 0.0) if has_floor else 1 + change


def in_first_state(reserves: Reserves, timing: Timing, steps: int | None = None) -> Floats:
    """The reserves of the product's first state at the times at which an option is taken.

    They are for the first so many ``steps``, or else for all.
    """
    if timing == Timing.WITHIN_STEP:
        return (reserves.at_points if steps is None else reserves.at_points_of(steps))[:, 0]
    by_state = reserves.after_masses if timing == Timing.AT_MASSES else reserves.at_nodes
    return np.asarray(by_state[0, :steps])
