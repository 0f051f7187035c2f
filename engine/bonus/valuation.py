"""Valuing a fund's future bonus in one call, from contracts or from cohorts of policies."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.bonus.cohort_inputs import cohort_inputs_of
from ultimo.engine.bonus.estimates import BonusValue, estimate
from ultimo.engine.bonus.fund_values import KnownValues, yearly_values
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.rules import Fund
from ultimo.engine.bonus.timeline import Timeline, years_to_run
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.contract import Contract
from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios.prices import Scenarios
from ultimo.engine.valuation.asset_share_limit import require_survivors
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class Member:
    """``count`` holders of a contract, at its ``duration`` and in its ``state``, as one cohort."""

    contract: Contract
    technical: Basis
    market: Basis
    _: KW_ONLY
    count: float = 1.0

    def __post_init__(self) -> None:
        """Refuse a negative count."""
        require("count", self.count, 0)

    def _cohort(self) -> tuple[Model, Policies]:
        policy = self.contract.priced(self.technical).as_policies()
        model = Model(self.contract.product, self.technical, self.market)
        require_survivors(model, policy)
        return model, replace(policy, count=policy.count * self.count)


def value_bonus(
    fund: Fund,
    members: Sequence[Member],
    scenarios: Scenarios,
    *,
    steps_per_year: int = 4,
    control_variates: bool = True,
) -> BonusValue:
    """Value a fund's future bonus, by projecting it until its last contract has ended.

    Dividends are declared ``steps_per_year`` times a year. ``control_variates`` lowers the standard
    errors, provided that the scenarios pass the leakage and martingale tests.
    """
    cohorts = [member._cohort() for member in members]
    return value_cohorts(fund, cohorts, scenarios, steps_per_year, control_variates)


def value_cohorts(
    fund: Fund,
    cohorts: Sequence[tuple[Model, Policies]],
    scenarios: Scenarios,
    steps_per_year: int = 4,
    control_variates: bool = True,
) -> BonusValue:
    """Do as ``value_bonus`` for cohorts of any number of policies, whose premiums are known."""
    if not cohorts:
        raise ModelError("a fund needs at least one member")
    require_indices(fund, scenarios)
    years = max(years_to_run(model, policies) for model, policies in cohorts)
    curve = common_curve([model.market.interest for model, _ in cohorts], years)
    equations = unit_equations_of(fund, Timeline(years, steps_per_year), scenarios)
    cohort_inputs = [
        cohort_inputs_of(*cohort, fund, equations, scenarios=scenarios) for cohort in cohorts
    ]
    projection = FundProjection(fund, cohort_inputs, equations, curve)
    outcomes = projection.run(scenarios, range(len(scenarios)))
    guaranteed = [float(inputs.value[0]) for inputs in cohort_inputs]
    flows = yearly_values(np.sum([own.values for own in cohort_inputs], axis=0), equations.timeline)
    return estimate(
        [outcomes],
        KnownValues(fund.assets, guaranteed, flows, projection.certain()),
        antithetic=scenarios.antithetic,
        control_variates=control_variates,
        has_equity=scenarios.has_equity,
        rounding=scenarios.rounding(years),
    )


def require_indices(fund: Fund, scenarios: Scenarios) -> None:
    """Refuse scenarios that have no index for the equity or the property that a fund holds."""
    for kind, is_there in (("equity", scenarios.has_equity), ("property", scenarios.has_property)):
        if fund.holds(kind) and not is_there:
            raise ModelError(
                f"the fund holds {kind}: give scenarios.{kind}, or an index in their file"
            )


def unit_equations_of(fund: Fund, timeline: Timeline, scenarios: Scenarios) -> UnitEquations:
    """Give what the cohorts of a fund share when it is projected through these scenarios."""
    return UnitEquations.of(fund, timeline, scenarios.maturities(timeline.years))


def common_curve(curves: Sequence[Interest], years: float) -> Interest:
    """Give the one market curve of a fund's cohorts, and refuse curves that differ."""
    times = np.arange(math.ceil(years) * 12 + 1) / 12
    first = curves[0].discount(times)
    if not all(np.allclose(curve.discount(times), first, rtol=1e-12, atol=0) for curve in curves):
        raise ModelError(
            "a fund's products share its assets, so they need the same market interest"
        )
    return curves[0]
