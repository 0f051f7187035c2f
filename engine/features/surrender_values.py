"""Surrender values, by the rules of a product's ``Options``.

Values are per unit of each amount driver, [(Gauss point,) step, model point], at the times of a
timing. A value that has a floor is not linear in a policy's amounts, and is per unit of ``SIZE``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ultimo.engine.features.free_policy_factor import in_first_state
from ultimo.engine.features.refunds import PaidToDate
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.products.product import Product
from ultimo.engine.solver.escalation import by_policy_year
from ultimo.engine.solver.thiele import Reserves

SIZE = AmountDriver("policy size", DriverKind.KEPT)
"""The driver of payments that are not linear in the amounts, but scale with all of them."""

_BENEFIT, _PREMIUMS = (
    AmountDriver("benefit", DriverKind.REDUCED),
    AmountDriver("premium", DriverKind.REDUCED),
)
_POLICY = AmountDriver(None, DriverKind.REDUCED)


def surrender_drivers(product: Product) -> list[AmountDriver]:
    """The amount drivers of the surrender value besides those of the technical reserve."""
    options = product.options
    used = {
        _BENEFIT: options.surrender_of == "benefit",
        _PREMIUMS: options.surrender_of == "premiums_paid",
        _POLICY: any(options.surrender_charge),
    }
    return [driver for driver, is_used in used.items() if is_used and options.surrender]


@dataclass(frozen=True, eq=False)
class SurrenderValues:
    """What a policy in the first state gets on surrender.

    ``surplus`` is its asset share less its reserve, in money, for the timings that are asked for.
    """

    product: Product
    grid: Grid
    technical: Mapping[AmountDriver, Reserves]
    surplus: Mapping[Timing, Floats] = field(default_factory=dict)

    def by_year(self, values: tuple[float, ...], timing: Timing) -> Floats:
        """The entry of ``values`` for the policy year of each surrender."""
        when = self.grid.start + TOLERANCE if timing == Timing.AFTER_VALUE else self.grid.middle
        return by_policy_year(values, when)

    def parts(self, timing: Timing) -> dict[AmountDriver, Floats]:
        """Each driver's part of the surrender value, per unit, before any floor or asset share."""
        options = self.product.options
        on_reserve = options.surrender_of in ("reserve", "asset_share")
        sums = {
            driver: in_first_state(self.technical[driver], timing, len(self.grid.start))
            for driver in self.technical
            if on_reserve or driver.kind == DriverKind.BONUS
        }
        if options.surrender_of == "benefit":
            sums[_BENEFIT] = np.ones_like(self.grid.start)
        elif options.surrender_of == "premiums_paid":
            sums[_PREMIUMS] = PaidToDate(self.product.premiums, self.grid).at(timing)
        share = self.by_year(options.surrender_share, timing)
        is_whole = options.surrender_share == (1.0,)
        values = sums if is_whole else {driver: share * value for driver, value in sums.items()}
        if any(options.surrender_charge):
            charge = self.by_year(options.surrender_charge, timing)
            values[_POLICY] = values.get(_POLICY, 0.0) - charge
        return values

    def once_free(self, parts: Mapping[AmountDriver, Floats]) -> dict[AmountDriver, Floats]:
        """The parts after a later conversion.

        Its factor reduces the charge with the benefits, so the floor does not depend on its time.
        """
        options, policies = self.product.options, self.grid.policies
        if not (options.floor and any(options.surrender_charge)):
            return dict(parts)
        held = {
            driver: value
            for driver, value in parts.items()
            if driver.kind in (DriverKind.REDUCED, DriverKind.KEPT)
        }
        is_paid = sum(value * policies.weight(driver) for driver, value in held.items()) > 0
        return {**parts, **{driver: value * is_paid for driver, value in held.items()}}

    def while_paying(
        self, timing: Timing, parts: Mapping[AmountDriver, Floats]
    ) -> dict[AmountDriver, Floats]:
        """The surrender value of each model point's own policy, given its ``parts``."""
        options, policies = self.product.options, self.grid.policies
        if not options.floor and not options.uses_asset_share:
            return dict(parts)
        bonus = {
            driver: value for driver, value in parts.items() if driver.kind == DriverKind.BONUS
        }
        whole = np.asarray(
            sum(
                part * policies.weight(driver)
                for driver, part in parts.items()
                if driver not in bonus
            )
        )
        if options.uses_asset_share:
            # The asset share has paid for the bonus too, so bonus does not add to it.
            is_free = policies.free_policy_factor < 1
            share = self.by_year(options.surrender_share, timing)
            whole = whole + np.where(
                is_free, 0.0, share * self.surplus[timing][..., : len(share), :]
            )
            bonus = {driver: value * is_free for driver, value in bonus.items()}
        whole = np.maximum(whole, 0.0) if options.floor else whole
        return {**bonus, SIZE: whole / policies.weight(SIZE)}
