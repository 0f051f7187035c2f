"""Values of many policies of one product, and their premiums by equivalence."""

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

    ``present_values`` are on the market basis and positive in each category, surrender values
    being benefits. ``market_value`` is the others less the premiums.
    """

    technical_reserve: Floats
    market_value: Floats
    present_values: dict[Category, Floats]
    means: Means | None


def value_policies(model: Model, policies: Policies, *, means: bool = False) -> BookValues:
    """Technical reserves by Thiele and market values by Kolmogorov; premiums must be known."""
    if policies.bonus_units.any():
        model = replace(model, bonus=True)
    grouping = ModelPoints.of(model, policies)
    builder = MeansBuilder(model, grouping) if means else None
    units: dict[tuple[Category, AmountDriver], Floats] = defaultdict(
        lambda: np.zeros(len(grouping.each))
    )
    unit_reserves: dict[AmountDriver, Floats] = defaultdict(lambda: np.zeros(len(grouping.each)))
    for block in blocks_of(model, grouping):
        if builder:
            builder.add(block)
        for cash_flow, value in block.values():
            units[cash_flow.category, cash_flow.driver][block.span] += value
        for driver, reserves in ({} if model.has_one_value else block.technical_reserves).items():
            model_points = np.arange(len(block.start))
            unit_reserves[driver][block.span] = reserves.discounted[block.start, 0, model_points]
    reserve, values = np.zeros(len(policies)), np.zeros((len(CATEGORIES), len(policies)))
    for (category, driver), unit in sorted(units.items(), key=lambda item: repr(item[0])):
        values[CATEGORIES.index(category)] += unit[grouping.place] * grouping.held(driver)
    for driver, unit in unit_reserves.items():
        reserve += unit[grouping.place] * grouping.held(driver)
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
) -> Floats:
    """The yearly (or single) premium of one policy that makes its value at issue 0.

    The basis's interest and inflation run from issue. The premium is 0 where none can fall due. It
    also pays for the anticipated ``bonus``. Payments of the reserve pay the ``technical`` one.
    """
    bonus.check_anticipated()
    technical = (technical or basis) if product.linked_to("reserve") else basis
    if bonus.is_reversionary:
        steps_per_year = steps_per_year or 4
    model = Model(
        product.without_options, technical, basis, steps_per_year, bonus=bonus.is_reversionary
    )
    at_issue, premium = policies.at_issue(), np.zeros(len(policies))
    # Where a payment is the greater of two sums, this is Newton's method on a convex function.
    for _ in range(50):
        guess, premium = premium, _premiums_near(model, at_issue, premium, bonus)
        if not product.has_floored_payments or np.allclose(premium, guess, rtol=1e-11, atol=0.0):
            return premium
    raise ModelError("no premium gives equivalence: the reserve that is paid out grows with it")


def _premiums_near(model: Model, policies: Policies, guess: Floats, bonus: Bonus) -> Floats:
    """The premiums if the same payments are the greater ones as at the premiums ``guess``."""
    policies = replace(policies, amounts={**policies.amounts, "premium": guess})
    grouping = ModelPoints.of(model, policies)
    costs: dict[AmountDriver, Floats] = defaultdict(lambda: np.zeros(len(grouping.each)))
    margin, income = np.zeros((2, len(grouping.each)))
    for block in blocks_of(model, grouping):
        values = block.values()
        if bonus.is_reversionary:
            added = bonus.additions(block.market.cash_flows, block.grid)
            values += [(cash_flow, block.probabilities.value(cash_flow)) for cash_flow in added]
        for cash_flow, value in values:
            if cash_flow.driver.per != "premium":
                costs[cash_flow.driver][block.span] += value
            elif cash_flow.driver.kind != DriverKind.BONUS:
                margin[block.span] += value
                income[block.span] -= value * (cash_flow.category == "premium")
    margin, income, cost = margin[grouping.place], income[grouping.place], np.zeros(len(policies))
    for driver in sorted(costs, key=repr):
        cost += costs[driver][grouping.place] * grouping.held(driver)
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
) -> Policies:
    """Fill in the unknown (NaN) premiums: by equivalence, times 1 + ``loading``."""
    premium = policies.amounts["premium"].copy()
    rows = np.flatnonzero(np.isnan(premium))
    fair = equivalence_premiums(
        product, basis, policies.take(rows), steps_per_year, technical=technical, bonus=bonus
    )
    premium[rows] = (1 + loading) * fair
    return replace(policies, amounts={**policies.amounts, "premium": premium})
