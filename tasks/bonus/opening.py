"""A fund's opening assets, and what a stress does to their value.

A stress is sudden: it finds the fund invested as it would be without the stress. So the hedge is of
the unstressed guaranteed payments, and a strategy chooses its mix on the unstressed balance sheet.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ultimo.engine.bonus import Fund, Investment
from ultimo.engine.bonus.holdings import EQUITIES
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.tasks.bonus.funds import fund_settings
from ultimo.tasks.bonus.holdings import asset_shock
from ultimo.tasks.bonus.plan import FundPlan
from ultimo.tasks.bonus.projecting import Gathered, Ledgers, projection_of, summed
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.stresses import stress_of, stressed_interest
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup, write_warnings

_AMOUNT = "amount.json"


def amount_in(output: Output) -> float:
    """Read the result of ``open_fund`` or of ``revalue_hedge``."""
    return float(json.loads((output.folder / _AMOUNT).read_bytes()))


def _follows_the_liability(fund: Fund) -> bool:
    """Whether what the fund invests in at first depends on what it owes."""
    return callable(fund.investment) or (fund.de_risking is not None and not fund.holdings)


def needs_unstressed_ledgers(setup: Setup, plan: FundPlan) -> bool:
    """Whether the fund's opening assets, or their mix, depend on its unstressed liability."""
    own = fund_settings(setup, plan.name)
    return (own.assets is None and not own.holdings) or _follows_the_liability(plan.fund(setup))


def moves_a_hedge(setup: Setup, plan: FundPlan) -> bool:
    """Whether the setup has a stress of interest, and the fund may hold a hedge."""
    if not (setup.stress and stress_of(setup).moves_interest):
        return False
    mix = plan.fund(setup).investment
    return callable(mix) or bool(mix.hedge)


def revalue_hedge(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write what the bonds that match a batch's unstressed payments gain on the stressed curve."""
    gain = 0.0
    for variant in variants_of(setup.under(None), batch):
        model = variant.model
        market = replace(model.market, interest=stressed_interest(setup, model.market.interest))
        moved = replace(model, market=market, experience=model.experience or model.market)
        before, after = (value_policies(own, variant.policies) for own in (model, moved))
        gain += float((after.market_value - before.market_value).sum())
    (folder / _AMOUNT).write_text(json.dumps(gain))


def open_fund(
    folder: Path, setup: Setup, plan: FundPlan, unstressed: Ledgers, hedges: Sequence[Output]
) -> None:
    """Write the fund's opening assets under the setup's stress.

    A funding ratio applies to the greater of the technical reserve and the market value in the
    ``unstressed`` ledgers. ``hedges`` are the outputs of ``revalue_hedge``.
    """
    outputs = [output for cohort in unstressed for output in cohort]
    liability = max(summed(outputs, "reserve")[0], summed(outputs, "values")[:, 0].sum())
    fund = plan.fund(setup, float(liability))
    assets = fund.assets
    if setup.stress:
        plain, mix = setup.under(None), fund.investment
        if callable(mix) or _follows_the_liability(fund):
            opening = Gathered(plan, unstressed, plan.fund(plain, float(liability)).assets)
            with blamed_on(setup, f"funds.{plan.name}"):
                mix = projection_of(plain, opening).opening_investment()
        if not fund.holdings:
            assets += max(assets, 0.0) * _return_of_mix(setup, plan, mix)
        assets += np.asarray(mix.hedge).item() * sum(map(amount_in, hedges))
        if idle := _idle_shocks(setup, fund, mix):
            message = f"holds nothing that the stress's {' or '.join(idle)} acts on"
            write_warnings(folder, [(plan.name, message)])
    (folder / _AMOUNT).write_text(json.dumps(float(assets)))


def _return_of_mix(setup: Setup, plan: FundPlan, mix: Investment) -> float:
    """Return the share by which the stress moves assets that are invested in a mix."""
    curve, shock, term = plan.curve(setup), asset_shock(setup), np.array([mix.bond_term])
    on_bonds = stressed_interest(setup, curve).discount(term) / curve.discount(term) - 1
    change = mix.bonds * on_bonds - mix.equity * shock.equity - mix.property * shock.property
    return float(change.item())


def _idle_shocks(setup: Setup, fund: Fund, mix: Investment) -> list[str]:
    """Name the stress's shocks to asset prices that find nothing in the fund."""
    shock, held = asset_shock(setup), fund.holdings
    exposures = {
        "equity_fall": (shock.equity, EQUITIES, mix.equity),
        "property_fall": (shock.property, ("property",), mix.property),
        "spread_shift": (shock.spread, ("bond",), 0.0),
    }
    return [
        key
        for key, (size, kinds, share) in exposures.items()
        if size and not np.any(held.are(*kinds) if held else share)
    ]
