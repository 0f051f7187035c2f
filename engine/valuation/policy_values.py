"""The reserves and market values of many policies of one product, and their premiums."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.features.reversionary_bonus import NO_BONUS, Bonus
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.product import Product
from ultimo.engine.valuation.blocks import blocks_of
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.portfolio_means import Means, MeansBuilder
from ultimo.vocabulary import CATEGORIES, Category


@dataclass(frozen=True)
class BookValues:
    """Values at the valuation date, one for each policy and ``count`` included.

    ``present_values`` are on the market basis and positive in each category, with surrender values
    among the benefits. ``market_value`` is the sum of the other categories less the premiums.
    ``means`` is the projection of all the policies together, if that was asked for.
    """

    technical_reserve: Floats
    market_value: Floats
    present_values: dict[Category, Floats]
    means: Means | None


def value_policies(model: Model, policies: Policies, *, means: bool = False) -> BookValues:
    """Value policies whose premiums are known, and with ``means`` project their totals too.

    Technical reserves come from Thiele's equation and market values from Kolmogorov's. Each model
    point is valued for one unit of each amount driver, and each policy's value is the sum of those
    unit values times the units that it holds.
    """
    if policies.bonus_units.any():
        model = replace(model, bonus=True)
    grouping = ModelPoints.of(model, policies)
    builder = MeansBuilder(model, grouping) if means else None
    unit_values: dict[tuple[Category, AmountDriver], Floats] = defaultdict(
        lambda: np.zeros(len(grouping.representatives))
    )
    unit_reserves: dict[AmountDriver, Floats] = defaultdict(
        lambda: np.zeros(len(grouping.representatives))
    )
    for block in blocks_of(model, grouping):
        periods = builder.by_period(block) if builder else None
        for key, value in block.values_by_driver(periods).items():
            unit_values[key][block.span] = value
        if builder:
            builder.add_counts_and_reserves(block)
        for driver, reserves in ({} if model.has_one_value else block.technical_reserves).items():
            model_points = np.arange(len(block.start))
            unit_reserves[driver][block.span] = reserves.discounted[block.start, 0, model_points]
    reserve, values = np.zeros(len(policies)), np.zeros((len(CATEGORIES), len(policies)))
    for (category, driver), unit in sorted(unit_values.items(), key=lambda item: repr(item[0])):
        values[CATEGORIES.index(category)] += unit[grouping.model_point_of] * grouping.held(driver)
    for driver, unit in unit_reserves.items():
        reserve += unit[grouping.model_point_of] * grouping.held(driver)
    market_value = values.sum(axis=0)
    values[CATEGORIES.index("premium")] *= -1
    return BookValues(
        market_value if model.has_one_value else reserve,
        market_value,
        dict(zip(CATEGORIES, values + 0.0, strict=True)),
        builder.result() if builder else None,
    )


def equivalence_premiums(
    product: Product,
    basis: Basis,
    policies: Policies,
    steps_per_year: int | None = None,
    *,
    technical: Basis | None = None,
    bonus: Bonus = NO_BONUS,
    sums_instalments: bool = False,
) -> Floats:
    """The yearly (or single) premium of one policy that makes its value at issue 0.

    The basis's interest and inflation run from issue. The premium is 0 where none can fall due. It
    also pays for the anticipated ``bonus``. Payments of the reserve pay the ``technical`` one.
    ``sums_instalments`` is as in ``Model``.
    """
    bonus.check_anticipated()
    if product.account:
        raise ModelError("no premium follows by equivalence where it goes into an account; give it")
    technical = (technical or basis) if product.linked_to("reserve") else basis
    if bonus.is_reversionary:
        steps_per_year = steps_per_year or 4
    model = Model(
        product.without_options,
        technical,
        basis,
        steps_per_year,
        bonus=bonus.is_reversionary,
        sums_instalments=sums_instalments,
    )
    at_issue, premium = policies.at_issue(), np.zeros(len(policies))
    # Where a payment is the greater of two sums, this is Newton's method on a convex function.
    for _ in range(50):
        guess, premium = premium, _premiums_near(model, at_issue, premium, bonus)
        if not product.has_floored_payments or np.allclose(premium, guess, rtol=1e-11, atol=0.0):
            return premium
    raise ModelError("no premium gives equivalence: the reserve that is paid out grows with it")


def _premiums_near(model: Model, policies: Policies, guess: Floats, bonus: Bonus) -> Floats:
    """One step of Newton's method for the premiums, from ``guess``; exact for a linear product.

    The value at issue is cost + premium × margin, where the margin is the value of all that is
    proportional to the premium. Where a payment is the greater of two sums, the one that is greater
    at ``guess`` is taken.
    """
    policies = replace(policies, amounts={**policies.amounts, "premium": guess})
    grouping = ModelPoints.of(model, policies)
    costs: dict[AmountDriver, Floats] = defaultdict(lambda: np.zeros(len(grouping.representatives)))
    margin, income = np.zeros((2, len(grouping.representatives)))
    for block in blocks_of(model, grouping):
        values = list(block.values_by_driver().items())
        for added in (
            bonus.additions(block.market.cash_flows, block.grid) if bonus.is_reversionary else ()
        ):
            values.append(((added.category, added.driver), block.probabilities.value(added)))
        for (category, driver), value in values:
            if driver.per != "premium":
                costs[driver][block.span] += value
            elif driver.kind != DriverKind.BONUS:
                margin[block.span] += value
                income[block.span] -= value * (category == "premium")
    margin, income, cost = (
        margin[grouping.model_point_of],
        income[grouping.model_point_of],
        np.zeros(len(policies)),
    )
    for driver in sorted(costs, key=repr):
        cost += costs[driver][grouping.model_point_of] * grouping.held(driver)
    if ((income > 0) & (margin >= 0)).any():
        age = policies.issue_age[(income > 0) & (margin >= 0)][0]
        raise ModelError(
            f"no premium gives equivalence at issue age {age:g}: "
            "what is paid in proportion to the premium uses all of it"
        )
    return np.divide(cost, -margin, out=np.zeros(len(policies)), where=income > 0)


def with_premiums(
    product: Product,
    basis: Basis,
    policies: Policies,
    steps_per_year: int | None = None,
    loading: float = 0.0,
    *,
    technical: Basis | None = None,
    bonus: Bonus = NO_BONUS,
    sums_instalments: bool = False,
) -> Policies:
    """Fill in the unknown (NaN) premiums by equivalence, plus the premium ``loading``.

    The premium loading is a share of the premium that ``equivalence_premiums`` gives.
    """
    premium = policies.amounts["premium"].copy()
    rows = np.flatnonzero(np.isnan(premium))
    fair = equivalence_premiums(
        product,
        basis,
        policies.take(rows),
        steps_per_year,
        technical=technical,
        bonus=bonus,
        sums_instalments=sums_instalments,
    )
    premium[rows] = (1 + loading) * fair
    return replace(policies, amounts={**policies.amounts, "premium": premium})
