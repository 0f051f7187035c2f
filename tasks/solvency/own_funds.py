"""The balance sheet: the assets that are known, own funds and the solvency ratios."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from ultimo.schemas.results import solvency as tables
from ultimo.schemas.results.solvency import APPROXIMATED, CALCULATED, INCOMPLETE, INPUT, NOT_GIVEN
from ultimo.schemas.settings.funds import stated_assets
from ultimo.tasks.runtime.task_io import Output, Setup
from ultimo.tasks.solvency.figures import BY_TIME_IN_STATE, NOTE
from ultimo.tasks.solvency.requirements import Requirements, source_of_total
from ultimo.tasks.solvency.simulated import fund_values


def known_assets(setup: Setup, required: Requirements, bonus: Sequence[Output]) -> dict[str, float]:
    """Return the assets that are known, by fund, and the ``other_assets`` under an empty name."""
    found = {fund: row["assets"] for fund, row in fund_values(bonus).items()}
    held = {fund: own.value for fund, own in required.assets.items()}
    return found | _stated(setup, required) | held


def _stated(setup: Setup, required: Requirements) -> dict[str, float]:
    """Return the assets that the valuation file gives as amounts."""
    stated = {n: stated_assets(own.assets, setup.date) for n, own in setup.settings.funds.items()}
    stated[""] = required.run_off.inputs["other_assets"]
    return {name: amount for name, amount in stated.items() if amount is not None}


def _source_of_assets(setup: Setup, required: Requirements, assets: Mapping[str, float]) -> str:
    """Say where the assets come from. Those that follow from a funding ratio are approximated."""
    if assets.keys() - required.assets.keys() - _stated(setup, required).keys():
        return APPROXIMATED
    return NOT_GIVEN if not assets else CALCULATED if required.assets else INPUT


def _source_of_margin(required: Requirements, method: str) -> str:
    """Say whether the risk margin by a ``method`` lacks a risk, or is approximated."""
    run_off = required.run_off
    if run_off.missing:
        return INCOMPLETE
    has_notes = run_off.figures.frame["measure"].str.starts_with(NOTE).any()
    return APPROXIMATED if method != "full" or has_notes or run_off.guesses_volumes else CALCULATED


def own_funds_table(
    setup: Setup,
    required: Requirements,
    book: Mapping[str, float],
    assets: Mapping[str, float],
    method: str,
) -> pl.DataFrame:
    """Return the rows of ``own_funds``: the balance sheet, the ratios and the MCR's parts."""
    inputs, minimum, total = required.run_off.inputs, required.minimum, sum(assets.values())
    others = inputs["other_liabilities"]
    total += required.run_off.figures.now("accounts")
    funds = total + book["recoverables"] - book["technical_provisions"] - (others or 0.0)
    lacks_some = others is None or bool(without_assets(required, assets))
    on_assets = _source_of_assets(setup, required, assets)
    on_margin, on_scr = _source_of_margin(required, method), required.source("scr")
    on_funds = source_of_total(on_assets, on_margin, NOT_GIVEN if lacks_some else INPUT)
    on_mcr = required.source("mcr")
    on_ratio = source_of_total(on_funds, on_scr)
    on_mcr_ratio = source_of_total(on_funds, on_mcr)
    if not assets:
        on_funds = on_ratio = on_mcr_ratio = NOT_GIVEN
    on_risk = APPROXIMATED if required.run_off.figures.has(BY_TIME_IN_STATE) else CALCULATED
    rows: list[tuple[str, float | None, str]] = [
        ("assets", total, on_assets),
        ("best_estimate", book["best_estimate"], CALCULATED),
        *((name, book[name], on_margin) for name in ("risk_margin", "technical_provisions")),
        ("recoverables", book["recoverables"], CALCULATED),
        ("other_liabilities", others, NOT_GIVEN if others is None else INPUT),
        ("own_funds", funds, on_funds),
        ("scr", required.scr, on_scr),
        ("mcr", minimum.mcr, on_mcr),
        ("scr_ratio", funds / required.scr if required.scr else None, on_ratio),
        ("mcr_ratio", funds / minimum.mcr if minimum.mcr else None, on_mcr_ratio),
        *(
            (f"mcr_{name}", own, on_risk if name == "capital_at_risk" else CALCULATED)
            for name, own in required.mcr_amounts.items()
        ),
        ("mcr_linear", minimum.linear, on_risk),
        ("mcr_absolute_floor", minimum.absolute_floor, CALCULATED),
        *((f"mcr_{n}", getattr(minimum, n), on_scr) for n in ("floor", "cap")),
        ("mcr_combined", minimum.combined, on_mcr),
    ]
    volumes = required.run_off.volumes
    for name, by_year in (
        ("earned_premiums", volumes.premiums),
        ("earned_premiums_before", volumes.premiums_before),
        ("linked_expenses", volumes.linked_expenses),
    ):
        source = APPROXIMATED if inputs[name] is None else INPUT
        rows.append((name, float(np.asarray(by_year)[0]), source))
    rows = [(item, None if source == NOT_GIVEN else own, source) for item, own, source in rows]
    return pl.DataFrame(rows, tables.OWN_FUNDS.dtypes, orient="row")


def without_assets(required: Requirements, assets: Mapping[str, float]) -> list[str]:
    """Name the funds that have policies and no assets, unless ``other_assets`` may cover them."""
    funds = set() if "" in assets else set(required.run_off.figures.frame["fund"])
    return sorted(funds - assets.keys())
