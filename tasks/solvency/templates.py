"""The stage's results by the row and column codes of five quantitative reporting templates.

The codes are those of EIOPA's data point models 2.8.2 and 2.10.0. Cells for which a valuation has
no figure, such as transitional measures, are left out.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from ultimo.schemas.results.reserves import BOOK
from ultimo.schemas.results.solvency import SOLVENCY_TEMPLATES
from ultimo.tasks.solvency.products import HEALTH_LINES

Cell = tuple[str, str, str, str, float | None]
"""A row's and a column's code, their labels, and the amount."""

Rows = Mapping[str, Mapping[str, Any]]

# A line's column in S.12.01, and those for its contracts without and with options or guarantees.
_PROVISION_COLUMNS = {
    "with_profit": ("C0020",),
    "linked": ("C0030", "C0040", "C0050"),
    "other_life": ("C0060", "C0070", "C0080"),
    "annuities_from_non_life": ("C0090",),
    "accepted_reinsurance": ("C0100",),
    "total_life": ("C0150",),
    "health": ("C0160", "C0170", "C0180"),
    "health_annuities_from_non_life": ("C0190",),
    "health_reinsurance": ("C0200",),
    "total_health": ("C0210",),
}
_PROVISION_ROWS = {
    "R0030": "best_estimate",
    "R0080": "recoverables",
    "R0090": "net_best_estimate",
    "R0100": "risk_margin",
    "R0200": "technical_provisions",
    "R0210": "net_technical_provisions",
    "R0220": "best_estimate_with_surrender",
    "R0230": "all_benefits",
    "R0240": "guaranteed_benefits",
    "R0250": "discretionary_benefits",
    "R0260": "pv_expenses",
    "R0270": "pv_premiums",
    "R0300": "surrender_value",
    "R0370": "future_profit",
}
# A line's first column in S.13.01, and how far from it each cash flow's lies.
_CASH_FLOW_COLUMNS = {
    "with_profit": 11,
    "linked": 51,
    "other_life": 91,
    "annuities_from_non_life": 131,
    "accepted_reinsurance": 171,
    "health": 211,
    "health_reinsurance": 251,
}
_CASH_FLOWS = {
    "guaranteed_benefits": 0,
    "discretionary_benefits": 4,
    "expenses": 9,
    "premiums": 19,
    "recoverables": 34,
}
_MODULES = {
    "R0010": "market",
    "R0020": "default",
    "R0030": "life",
    "R0040": "health",
    "R0050": "nonlife",
}
_LIFE = {
    "R0100": "mortality",
    "R0200": "longevity",
    "R0300": "disability",
    "R0400": "lapse",
    "R0500": "expense",
    "R0600": "revision",
    "R0700": "catastrophe",
}
_LAPSES = {"R0410": "lapse_up", "R0420": "lapse_down", "R0430": "lapse_mass"}
_MINIMUM = {
    ("R0200", "C0040"): "mcr_linear",
    ("R0210", "C0050"): "mcr_with_profit_guaranteed",
    ("R0220", "C0050"): "mcr_with_profit_discretionary",
    ("R0230", "C0050"): "mcr_linked",
    ("R0240", "C0050"): "mcr_other",
    ("R0250", "C0060"): "mcr_capital_at_risk",
    ("R0300", "C0070"): "mcr_linear",
    ("R0310", "C0070"): "scr",
    ("R0320", "C0070"): "mcr_cap",
    ("R0330", "C0070"): "mcr_floor",
    ("R0340", "C0070"): "mcr_combined",
    ("R0350", "C0070"): "mcr_absolute_floor",
    ("R0400", "C0070"): "mcr",
}


def template_cells(
    provisions: pl.DataFrame, cash_flows: pl.DataFrame, required: pl.DataFrame, funds: pl.DataFrame
) -> pl.DataFrame:
    """Return the rows of ``solvency_templates``, from the stage's other tables."""
    risks = {row["risk"]: row for row in required.iter_rows(named=True)}
    items = dict(funds.select("item", "amount").iter_rows())
    templates = {
        "S.12.01": _provisions(provisions.filter(pl.col("line") != BOOK)),
        "S.13.01": _cash_flows(cash_flows.filter(pl.col("line") != BOOK)),
        "S.25.01": _requirement(risks, items["mcr_with_profit_discretionary"]),
        "S.26.03": _life_risk(risks),
        "S.28.01": _minimum(items),
    }
    rows = [(name, *cell) for name, cells in templates.items() for cell in cells]
    frame = pl.DataFrame(rows, SOLVENCY_TEMPLATES.dtypes, orient="row")
    labels = pl.col("row_label", "column_label").str.replace_all("_", " ")
    return frame.with_columns(labels).sort("template", "row", "column")


def _provisions(lines: pl.DataFrame) -> Iterator[Cell]:
    total = pl.when(pl.col("line").is_in(HEALTH_LINES)).then(pl.lit("total_health"))
    totals = lines.group_by(total.otherwise(pl.lit("total_life")).alias("line")).sum()
    frame = pl.concat([lines, totals]).with_columns(
        net_technical_provisions=pl.col("technical_provisions") - pl.col("recoverables"),
        best_estimate_with_surrender="with_surrender",
        all_benefits=pl.col("pv_benefits") + pl.col("discretionary_benefits"),
        guaranteed_benefits="pv_benefits",
    )
    for own in frame.iter_rows(named=True):
        line = own["line"]
        column, *split = _PROVISION_COLUMNS[line]
        by_kind = line in ("with_profit", "accepted_reinsurance")
        for row, name in _PROVISION_ROWS.items():
            if row not in (("R0230",) if by_kind else ("R0240", "R0250")):
                yield row, column, name, line, own[name]
        if split:
            without = own["best_estimate"] - own["with_options"]
            yield "R0030", split[0], "best_estimate", f"{line} without options", without
            yield "R0030", split[1], "best_estimate", f"{line} with options", own["with_options"]


def _cash_flows(frame: pl.DataFrame) -> Iterator[Cell]:
    sums: dict[tuple[str, str, str, str], float] = {}
    for own in frame.iter_rows(named=True):
        line = own["line"].replace("health_annuities", "annuities")
        year = int(own["time"]) + 1
        row, label = year, f"year {year}"
        if year > 30:
            row = min(31 + (year - 31) // 10, 33)
            label = ("years 31 to 40", "years 41 to 50", "year 51 and after")[row - 31]
        for name, offset in _CASH_FLOWS.items():
            column = f"C{_CASH_FLOW_COLUMNS[line] + offset:04}"
            key = f"R{10 * row:04}", column, label, f"{line}: {name}"
            sums[key] = sums.get(key, 0.0) + own[name]
    return ((*key, amount) for key, amount in sums.items())


def _diversification(risks: Rows, side: str, total: float, parts: Mapping[str, str]) -> float:
    return float(total - sum(risks[name][side] or 0.0 for name in parts.values()))


def _requirement(risks: Rows, discretionary: float) -> Iterator[Cell]:
    for column, side in (("C0030", "net"), ("C0040", "gross")):
        for row, name in {**_MODULES, "R0070": "intangibles", "R0100": "bscr"}.items():
            yield row, column, name, side, risks[name][side]
        diversified = risks["bscr"][side] - (risks["intangibles"][side] or 0.0)
        yield (
            "R0060",
            column,
            "diversification",
            side,
            _diversification(risks, side, diversified, _MODULES),
        )
    totals = {"R0130": "operational", "R0140": "bonus_adjustment", "R0150": "deferred_tax"}
    for row, name in {**totals, "R0200": "scr", "R0220": "scr"}.items():
        yield row, "C0100", name, "value", risks[name]["net"]
    yield "R0460", "C0100", "discretionary_benefits", "value", discretionary


def _life_risk(risks: Rows) -> Iterator[Cell]:
    for column, side in (("C0060", "net"), ("C0080", "gross")):
        for row, name in {**_LIFE, **_LAPSES, "R0900": "life"}.items():
            yield row, column, name, side, risks[name][side]
        amount = _diversification(risks, side, risks["life"][side], _LIFE)
        yield "R0800", column, "diversification", side, amount


def _minimum(items: Mapping[str, float]) -> Iterator[Cell]:
    labels = {"C0040": "life", "C0050": "net best estimate", "C0060": "net capital at risk"}
    for (row, column), name in _MINIMUM.items():
        label = name.removeprefix("mcr_")
        yield row, column, label, labels.get(column, "value"), max(items[name], 0.0)
