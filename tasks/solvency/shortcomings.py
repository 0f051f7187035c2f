"""Warnings of what the figures lack, or have only approximately."""

from collections.abc import Iterator, Mapping

import polars as pl

from ultimo.schemas.faults import listed
from ultimo.tasks.runtime.task_io import Setup
from ultimo.tasks.solvency.figures import NOTE
from ultimo.tasks.solvency.own_funds import without_assets
from ultimo.tasks.solvency.plan import SECTION
from ultimo.tasks.solvency.products import settings_of
from ultimo.tasks.solvency.requirements import Requirements

_IN_MARGIN = {
    "health_catastrophe": "health catastrophe risk",
    "reinsurer_default": "the reinsurers' default",
}


def shortcomings(
    setup: Setup, required: Requirements, method: str, assets: Mapping[str, float]
) -> Iterator[str]:
    """Yield what the figures lack, or have only approximately, for want of data."""
    run_off, own = required.run_off, settings_of(setup)
    inputs, plan, figures = run_off.inputs, run_off.plan, run_off.figures
    place = f"under [{SECTION}.inputs]"
    if required.missing:
        yield (
            f"the SCR leaves out these risks, for which there are no data: "
            f"{listed(required.missing)}; give the funds' holdings, or amounts {place}, if only 0"
        )
    if assets and (bare := without_assets(required, assets)):
        yield f"own funds count no assets for {listed(bare, 5)}; give them, or other_assets {place}"
    unshocked = sorted(assets.keys() - required.assets.keys())
    if required.assets and unshocked and inputs["asset_change_up"] is None:
        bare_funds = listed([name or "other_assets" for name in unshocked], 5)
        yield f"the assets of {bare_funds} have no holdings, and no market risk is counted on them"
    has_equity = any(
        fund.losses["equity_type_1"] + fund.losses["equity_type_2"]
        for fund in required.assets.values()
    )
    if (has_equity or figures.has("equity_type_1")) and inputs["symmetric_adjustment"] is None:
        yield f"equity risk has no symmetric adjustment; give symmetric_adjustment {place}"
    guaranteed = figures.where(with_options=True, measure="accounts")
    if names := sorted(set(guaranteed.frame["product"])):
        if (
            guaranteed.frame["cohort"]
            .is_in(figures.where(measure="time_value").frame["cohort"].to_list())
            .all()
        ):
            yield f"no shock changes the time value of the guarantees of {listed(names, 5)}"
        else:
            yield (
                f"the best estimate of {listed(names, 5)} lacks the time value of guarantees; "
                'add "guarantees" to stages'
            )
    for name in run_off.missing:
        yield (
            f"the risk margin leaves out {_IN_MARGIN[name]}, so it, the technical provisions and "
            f"own funds are incomplete; give {name} {place}, if only 0"
        )
    if required.tax_takes_all:
        yield (
            f"the SCR is 0 and must not be used: deferred_tax is {inputs['deferred_tax']:,.0f}, "
            f"but the whole loss that it can absorb is {required.loss_before_tax:,.0f} (the BSCR, "
            f"operational risk and the adjustment for technical provisions); {place}, give only "
            "the tax that this loss would save"
        )
    if not plan.shifts_are_exact:
        yield (
            f"the interest shocks of {plan.rules.name}, and so each liability_change, are "
            "approximated by shocking every rate of the curve; give it an extrapolation, or give "
            "interest_up and interest_down"
        )
    if method != own.risk_margin:
        yield (
            f"the risk margin is projected in full: the method '{own.risk_margin}' is unfit for a "
            "net best estimate that is or becomes negative"
        )
    notes = figures.frame.filter(pl.col("measure").str.starts_with(NOTE))
    for (note,), rows in notes.group_by("measure", maintain_order=True):
        yield f"for {listed(sorted(set(rows['product'])), 5)}, {str(note).removeprefix(NOTE)}"
