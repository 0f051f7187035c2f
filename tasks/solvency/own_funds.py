"""The balance sheet: the assets that are known, own funds and the solvency ratios."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from ultimo.schemas.results import solvency as tables
from ultimo.schemas.results.solvency import APPROXIMATED, CALCULATED, INCOMPLETE, INPUT, NOT_GIVEN
from ultimo.schemas.settings.funds import stated_assets
from ultimo.tasks.runtime.task_io import Output, Setup
from ultimo.tasks.solvency.requirements import Requirements
from ultimo.tasks.solvency.simulated import fund_values


def known_assets(setup: Setup, required: Requirements, bonus: Sequence[Output]) -> dict[str, float]:
    """Return the assets that are known, by fund, and the ``other_assets`` under an empty name."""
    found = {fund: row["assets"] for fund, row in fund_values(bonus).items()}
    stated = {n: stated_assets(own.assets, setup.date) for n, own in setup.settings.funds.items()}
    stated[""] = required.run_off.inputs["other_assets"]
    found |= {name: amount for name, amount in stated.items() if amount is not None}
    return found | {fund: own.value for fund, own in required.assets.items()}


def own_funds_table(
    required: Requirements, book: Mapping[str, float], assets: Mapping[str, float]
) -> pl.DataFrame:
    """Return the rows of ``own_funds``: the balance sheet, the ratios and the MCR's parts."""
    inputs, minimum, total = required.run_off.inputs, required.minimum, sum(assets.values())
    others = inputs["other_liabilities"]
    total += required.run_off.figures.now("accounts")
    funds = total + book["recoverables"] - book["technical_provisions"] - (others or 0.0)
    lacks_some = others is None or bool(without_assets(required, assets))
    on_funds = NOT_GIVEN if not assets else INCOMPLETE if lacks_some else CALCULATED
    on_scr = required.source("scr")
    on_ratio = on_scr if on_funds == CALCULATED else on_funds
    parts = ("best_estimate", "risk_margin", "technical_provisions", "recoverables")
    rows: list[tuple[str, float | None, str]] = [
        ("assets", total, NOT_GIVEN if not assets else CALCULATED if required.assets else INPUT),
        *((name, book[name], CALCULATED) for name in parts),
        ("other_liabilities", others, NOT_GIVEN if others is None else INPUT),
        ("own_funds", funds, on_funds),
        ("scr", required.scr, on_scr),
        ("mcr", minimum.mcr, on_scr),
        ("scr_ratio", funds / required.scr if required.scr else None, on_ratio),
        ("mcr_ratio", funds / minimum.mcr if minimum.mcr else None, on_ratio),
        *((f"mcr_{name}", own, CALCULATED) for name, own in required.mcr_amounts.items()),
        *((f"mcr_{n}", getattr(minimum, n), CALCULATED) for n in ("linear", "absolute_floor")),
        *((f"mcr_{n}", getattr(minimum, n), on_scr) for n in ("floor", "cap", "combined")),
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
