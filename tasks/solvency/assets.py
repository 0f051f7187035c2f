"""The assets' side of market risk: the funds' holdings under the rules' shocks."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ultimo.engine.bases.stresses import SpreadInterest, spot_rates
from ultimo.engine.capital.market import spread_falls
from ultimo.engine.interest.curves import Interest
from ultimo.tasks.bonus.holdings import holdings_of, holdings_table
from ultimo.tasks.builders.stresses import stressed_interest
from ultimo.tasks.runtime.task_io import Setup
from ultimo.tasks.solvency.plan import Plan, given

ASSET_RISKS = ("equity_type_1", "equity_type_2", "property", "spread")

_STEPS = {None: "unrated", 5: "step_5_and_6", 6: "step_5_and_6"}


@dataclass(frozen=True)
class FundAssets:
    """The market ``value`` of a fund's holdings, and their ``losses`` by scenario.

    ``spread_shift`` is the rise in all spreads that would lose about as much as the spread risk.
    """

    value: float
    losses: dict[str, float]
    spread_shift: float


def equity_falls(setup: Setup, plan: Plan) -> dict[str, float]:
    """Return the shares by which the two types of equity fall, with the symmetric adjustment."""
    adjustment, rules = given(setup, "symmetric_adjustment") or 0.0, plan.rules.tables["equity"]
    return {f"equity_{name}": rules[name] + adjustment for name in ("type_1", "type_2")}


def assets_by_fund(setup: Setup, plan: Plan, curve: Interest) -> dict[str, FundAssets]:
    """Shock the holdings of each fund that has some. ``curve`` is the unstressed market curve."""
    tables = {name: holdings_table(setup, name) for name in setup.settings.funds}
    return {
        name: _shocked(setup, plan, name, frame, curve)
        for name, frame in tables.items()
        if frame is not None
    }


def _shocked(
    setup: Setup, plan: Plan, fund: str, frame: pl.DataFrame, base: Interest
) -> FundAssets:
    holdings, curve = holdings_of(setup, fund, base), stressed_interest(setup, base)
    assert holdings is not None
    rules, values = plan.rules.tables, holdings.values(curve)
    losses = {
        name: float((values - holdings.values(SpreadInterest.shifted(curve, np.array(by)))).sum())
        for name, by in plan.shifts.items()
    }
    falls = {**equity_falls(setup, plan), "property": rules["property"]["fall"]}
    for (risk, fall), kind in zip(
        falls.items(), ("equity", "unlisted_equity", "property"), strict=True
    ):
        losses[risk] = fall * float(values[holdings.are(kind)].sum())
    # The modified duration, at the bond's own yield for its mean time of payment.
    mean_time = holdings.durations(curve)
    growth = (1 + spot_rates(curve, np.maximum(mean_time, 1e-6))) * (1 + holdings.spread)
    durations, is_bond = mean_time / growth, holdings.are("bond")
    steps = [_STEPS.get(step, f"step_{step}") for step in frame["credit_quality"]]
    corporate = float(values @ (is_bond * spread_falls(rules["spread"], steps, durations)))
    government = rules["spread"]["government"] * float(
        values[holdings.are("government_bond")].sum()
    )
    losses["spread"] = corporate + government
    sensitivity = float(values @ (is_bond * durations))
    return FundAssets(float(values.sum()), losses, corporate / sensitivity if sensitivity else 0.0)
