"""The technical provisions and the cash flows of each line of business."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import polars as pl

from ultimo.schemas.results.reserves import BOOK
from ultimo.schemas.results.solvency import SOLVENCY_CASH_FLOWS, TECHNICAL_PROVISIONS
from ultimo.schemas.settings.solvency import Line
from ultimo.tasks.solvency.figures import Figures
from ultimo.tasks.solvency.run_off import best_estimates, recoverables


def _lines(figures: Figures) -> dict[str, Figures]:
    """Return the figures of each line that has policies, in the templates' order."""
    found = dict(figures.each("line"))
    return {line: found[line] for line in get_args(Line) if line in found}


def provisions_table(
    figures: Figures, margins: Mapping[str, float], losses_offset: bool
) -> pl.DataFrame:
    """Return the rows of ``technical_provisions``, given each line's risk margin.

    Unless ``losses_offset`` profits, a product whose future premiums bring a loss counts as 0.
    """
    rows: list[dict[str, Any]] = []
    for line, own in _lines(figures).items():
        gross, ceded = float(best_estimates(own)[0]), float(recoverables(own)[0])
        profits = [product.now("future_profit") for _, product in own.each("product")]
        rows.append(
            {
                "line": line,
                "best_estimate": gross,
                "risk_margin": margins[line],
                "technical_provisions": gross + margins[line],
                "recoverables": ceded,
                "net_best_estimate": gross - ceded,
                "discretionary_benefits": own.now("bonus_value"),
                "pv_benefits": own.total("pv_benefits") + own.now("time_value"),
                "pv_expenses": own.total("pv_expenses") + own.total("pv_commission"),
                "pv_premiums": own.total("pv_premiums"),
                "with_options": float(best_estimates(own.where(with_options=True))[0]),
                "with_surrender": float(best_estimates(own.where(with_surrender=True))[0]),
                "surrender_value": own.now("surrender_value"),
                "future_profit": sum(p if losses_offset else max(p, 0.0) for p in profits),
                "capital_at_risk": own.now("capital_at_risk"),
            }
        )
    total = {name: sum(row[name] for row in rows) for name in list(rows[0])[1:]}
    return pl.DataFrame([*rows, {"line": BOOK, **total}], TECHNICAL_PROVISIONS.dtypes)


def cash_flow_table(figures: Figures) -> pl.DataFrame:
    """Return the rows of ``solvency_cash_flows``."""
    frames = (
        pl.DataFrame(
            {
                "line": line,
                "time": np.arange(float(figures.years)),
                "guaranteed_benefits": own.by_year("benefits"),
                "discretionary_benefits": own.by_year("bonus_paid"),
                "expenses": own.by_year("expenses") + own.by_year("commission"),
                "premiums": own.by_year("premiums"),
                "recoverables": own.by_year("ceded_outgo"),
            },
            SOLVENCY_CASH_FLOWS.dtypes,
        )
        for line, own in {**_lines(figures), BOOK: figures}.items()
    )
    return pl.concat(frames)
