"""Planning a fund's projection, and refusing settings with which it cannot be projected."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ultimo.engine.bonus import Fund
from ultimo.engine.bonus.timeline import Timeline, years_to_run
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.bonus.valuation import common_curve, require_indices
from ultimo.engine.interest.curves import Interest
from ultimo.engine.interest.vasicek import Vasicek
from ultimo.engine.scenarios import HullWhite, ScenarioTable
from ultimo.engine.scenarios.prices import Maturities
from ultimo.schemas.faults import InputError, fault
from ultimo.tasks.bonus.funds import fund_of, fund_settings
from ultimo.tasks.bonus.holdings import holdings_warnings
from ultimo.tasks.bonus.installed import RuleRecord, rule_records
from ultimo.tasks.bonus.scenarios import base_curve, scenario_settings, scenarios_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.classes import narrowed
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Cohort, Setup

_RISKY = ("equity", "property")
_BLOCK = 1000
_MOST_BLOCKS = 64


@dataclass(frozen=True)
class FundPlan:
    """What all tasks of one fund's projection share.

    ``years`` is the length of the projection and ``scenarios`` the number of scenarios.
    ``first_class`` has the column values that select one variant of the first cohort, whose market
    interest stands for the fund's. ``interpolation_error`` is None unless the scenarios come from a
    file. ``rules`` has the versions of any installed rules.
    """

    name: str
    cohorts: tuple[Cohort, ...]
    first_class: tuple[tuple[str, str | None], ...]
    years: int
    scenarios: int
    antithetic: bool
    has_equity: bool
    maturities: Maturities
    rounding: tuple[float, ...]
    interpolation_error: float | None
    warnings: tuple[str, ...]
    rules: tuple[RuleRecord, ...]

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """The scenarios of each task, as the number of its first and of the one after its last."""
        size = _BLOCK * math.ceil(self.scenarios / (_BLOCK * _MOST_BLOCKS))
        return [(k, min(k + size, self.scenarios)) for k in range(0, self.scenarios, size)]

    def market(self, setup: Setup) -> tuple[Setup, Cohort]:
        """Return a setup and cohort from which to build the fund's common market interest."""
        return narrowed(setup, self.cohorts[0].product, dict(self.first_class)), self.cohorts[0]

    def curve(self, setup: Setup) -> Interest:
        """Return the fund's unstressed market curve."""
        return base_curve(*self.market(setup))

    def fund(self, setup: Setup, liability: float = 0.0) -> Fund:
        """Build the engine's fund, as ``fund_of`` does."""
        return fund_of(setup, self.name, self.curve(setup), liability)

    def design(self, setup: Setup) -> UnitEquations:
        """Return the dates, bond-price expansion and profit-sharing ratio of all cohorts."""
        timeline = Timeline(self.years, scenario_settings(setup).steps_per_year)
        return UnitEquations.of(self.fund(setup), timeline, self.maturities)


def with_profit_funds(setup: Setup, batches: Sequence[Batch]) -> dict[str, list[Batch]]:
    """Return, by name, all the batches of each fund that has any with-profit policy."""
    variants = (variant for batch in batches for variant in variants_of(setup, batch))
    names = sorted({variant.cohort.fund for variant in variants if variant.settings.with_profit})
    return {name: [batch for batch in batches if batch.cohort.fund == name] for name in names}


def plan_fund(setup: Setup, name: str, batches: Sequence[Batch]) -> FundPlan:
    """Plan the projection of the fund that consists of these batches.

    Raises ``InputError`` if its policies do not share one market curve, or if the scenarios do not
    suit its investments.
    """
    cohorts = tuple(dict.fromkeys(batch.cohort for batch in batches))
    years, curves = 1, {}
    for variant in (variant for batch in batches for variant in variants_of(setup, batch)):
        years = max(years, years_to_run(variant.model, variant.policies))
        curves[id(variant.model.market.interest)] = variant.model.market.interest
    with blamed_on(setup, f"funds.{name}"):
        common_curve(list(curves.values()), years)
    first = variants_of(setup, batches[0])[0]
    scenarios, curve = (
        scenarios_of(first.setup, first.cohort),
        base_curve(first.setup, first.cohort),
    )
    fund = fund_of(setup.under(None), name, curve)
    with blamed_on(setup, f"funds.{name}.{'holdings' if fund.holdings else 'investment'}"):
        require_indices(fund, scenarios)
    if scenario_settings(setup).by_state and not fund.has_one_rate:
        rule = f"needs the dividend rule kappa, fixed or smoothed, which the fund '{name}' lacks"
        raise InputError(fault(setup.file, rule, "scenarios.by_state"))
    with blamed_on(setup, "scenarios"):
        maturities = scenarios.maturities(years)
    return FundPlan(
        name,
        cohorts,
        tuple(first.values.items()),
        years,
        len(scenarios),
        scenarios.antithetic,
        scenarios.has_equity,
        maturities,
        tuple(map(float, scenarios.rounding(years))),
        scenarios.interpolation_error() if isinstance(scenarios, ScenarioTable) else None,
        tuple(_warnings(first.setup, first.cohort, years, scenarios, fund)),
        tuple(rule_records(setup, name)),
    )


def _warnings(
    setup: Setup, cohort: Cohort, years: int, scenarios: HullWhite | ScenarioTable, fund: Fund
) -> Iterator[str]:
    """Yield a warning for each thing that the projection assumes for want of an input."""
    own = fund_settings(setup, cohort.fund)
    yield from holdings_warnings(setup, cohort.fund, base_curve(setup, cohort))
    if own.assets is None and own.funding_ratio is None and own.holdings is None:
        yield "has no assets or funding_ratio, so its assets are taken to equal its liability"
    if fund.de_risking and not (callable(fund.investment) or any(map(fund.holds, _RISKY))):
        yield "has de_risking, but holds neither equity nor property"
    if isinstance(scenarios, ScenarioTable):
        if scenarios.times[-1] < years - 1:
            yield (
                f"runs for {years} years, but the scenarios end after {scenarios.times[-1]:g}; "
                "from then on each earns its last forward rates"
            )
    elif scenario_settings(setup).volatility is None and not isinstance(
        base_curve(setup, cohort), Vasicek
    ):
        yield "is projected on today's forward rates alone; give scenarios.volatility and reversion"
