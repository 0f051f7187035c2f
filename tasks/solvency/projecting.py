"""The task that values a batch under every shock."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import write_frame
from ultimo.engine.bases.stresses import SpreadInterest, lapse_rates
from ultimo.engine.capital.afresh import net_values
from ultimo.engine.capital.projection import project
from ultimo.engine.products.policies import Policies
from ultimo.engine.reinsurance.model import ceded_model
from ultimo.engine.reinsurance.treaties import Treaty
from ultimo.engine.reinsurance.values import value_ceded
from ultimo.engine.valuation.model import Model
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.reinsurance.values import ceded_models
from ultimo.tasks.runtime.task_io import Batch, Setup, write_check
from ultimo.tasks.solvency.assets import equity_falls
from ultimo.tasks.solvency.figures import BY_TIME_IN_STATE, FILE, IN_HEALTH, NOTE, Figures
from ultimo.tasks.solvency.plan import Plan
from ultimo.tasks.solvency.products import (
    HEALTH_LINES,
    exposure_of,
    has_guarantee,
    in_boundary,
    line_of,
)

_COLLECTIVE = (
    f"{NOTE}which has a collective spouse, future years' mortality, longevity and catastrophe "
    "risks are approximated, by scaling them to today's"
)


def project_batch(folder: Path, setup: Setup, plan: Plan, batch: Batch) -> None:
    """Save a batch's values, cash flows and losses by year, for ``Figures`` to read."""
    with blamed_on(setup, f"products.{batch.cohort.product}"):
        frame = pl.concat(_figures_of(variant, plan) for variant in variants_of(setup, batch))
    write_frame(folder / FILE, frame)
    own = Figures(frame, int(frame.select(pl.max("time")).item()) + 1)
    outgo = sum(own.total(f"pv_{name}") for name in ("benefits", "expenses", "commission"))
    size = max(sum(abs(own.total(f"pv_{name}")) for name in ("premiums", "benefits")), 1.0)
    gap = (outgo - own.total("pv_premiums") - own.now("best_estimate")) / size
    write_check(folder, "backward and forward best estimates agree", batch.name, gap, 1e-8)


def _figures_of(variant: Variant, plan: Plan) -> pl.DataFrame:
    """Project one variant, and label its totals."""
    (model, policies), line = in_boundary(variant), line_of(variant)
    curves = {
        name: SpreadInterest.shifted(model.market.interest, np.array(shifts))
        for name, shifts in plan.shifts.items()
    }
    treaties = [own.treaty for own in ceded_models(variant).values()]
    found = project(model, policies, exposure_of(variant, plan.rules), curves, treaties)
    now = {**found.now, **_of_accounts(variant.setup, plan, model, policies, treaties)}
    if found.rescaled:
        now[BY_TIME_IN_STATE if model.timed_states else _COLLECTIVE] = 0.0
    series = {**found.by_year, **{name: np.array([value]) for name, value in now.items()}}
    if failing := [treaty for treaty in treaties if treaty.default_probability]:
        ceded = (value_ceded(ceded_model(model, own), policies, means=True) for own in failing)
        yearly = [own.later_allowances[:: model.periods_per_year] for own in ceded]
        series["default_allowance"] = np.sum(yearly, axis=0)
    names = IN_HEALTH if line in HEALTH_LINES else {}
    product, with_profit = model.product, bool(variant.settings.with_profit)
    pays_on_leaving = product.options.surrender or "surrender" in lapse_rates(product)
    return pl.DataFrame(
        {
            "measure": [names.get(name, name) for name, own in series.items() for _ in own],
            "time": np.concatenate([np.arange(len(own)) for own in series.values()]),
            "amount": np.concatenate(list(series.values())),
        }
    ).with_columns(
        **variant.cohort.columns,
        line=pl.lit(line),
        with_profit=with_profit,
        with_options=bool(product.options) or with_profit or has_guarantee(product),
        with_surrender=bool(pays_on_leaving or found.now["surrender_value"] > 0),
    )


def _of_accounts(
    setup: Setup, plan: Plan, model: Model, policies: Policies, treaties: Sequence[Treaty]
) -> dict[str, float]:
    """Return the value of the ``accounts``, and the insurer's loss if their investments fall.

    The assets behind the accounts are taken to match them, and their equity to be of type 1.
    """
    if (account := model.product.account) is None:
        return {}
    held = float(policies.amounts[account.column] @ policies.count) * account.shock
    falls = {
        "equity_type_1": account.equity_share * equity_falls(setup, plan)["equity_type_1"],
        "property": account.property_share * plan.rules.tables["property"]["fall"],
    }
    found, base = {"accounts": held}, net_values(model, policies, treaties).sum()
    for risk, fall in ((risk, fall) for risk, fall in falls.items() if fall):
        fallen = replace(model.product, account=replace(account, shock=account.shock * (1 - fall)))
        change = net_values(replace(model, product=fallen), policies, treaties).sum() - base
        found[risk] = float(change + fall * held)
    return found
