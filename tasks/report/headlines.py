"""A version's main totals, for the report, the terminal and Prefect's artifacts.

Each function makes one listing, or returns None if the version lacks the table that it needs.
"""

import polars as pl

from ultimo.data.store.version import Version, blocks_of
from ultimo.data.threads import in_turn
from ultimo.schemas.results.reserves import BOOK
from ultimo.schemas.settings.funds import stated_assets
from ultimo.tasks.report import solvency
from ultimo.tasks.report.listing import COUNT, Listing, whole_sum, with_total, words
from ultimo.tasks.report.reinsurance import net_stresses, net_values

_YEARS = (1, 2, 3, 5, 10, 20, 30)


def headlines(version: Version) -> list[Listing]:
    """List the main totals of each stage that ran."""
    products = by_product(version)
    sheet = balance_sheet(version, products)
    listings = [
        products,
        sheet if sheet and "Assets" in sheet.header else None,
        *(part(version) for part in OF_LATER_STAGES),
    ]
    return [listing for listing in listings if listing and len(listing.frame)]


def by_product(version: Version) -> Listing | None:
    """Total the policies, reserves and present values by fund and product."""
    if "policy_values" not in version.tables:
        return None
    # Premiums are shown by their value: single and yearly ones have no sum.
    sums = {
        "Policies": pl.sum("count"),
        "Technical reserve": pl.sum("technical_reserve"),
        "PV benefits": pl.sum("pv_benefits"),
        "PV costs": pl.sum("pv_expenses") + pl.sum("pv_commission"),
        "PV premiums": pl.sum("pv_premiums"),
        "Market value": pl.sum("market_value"),
    }
    columns = {"fund", "product", *(n for own in sums.values() for n in own.meta.root_names())}
    parts = in_turn(
        lambda block: block.group_by(Fund="fund", Product="product").agg(**sums),
        blocks_of(version, "policy_values", columns),
    )
    values = pl.concat(parts).group_by("Fund", "Product").sum()
    note = (
        "Market value is benefits and costs (expenses and commission) less premiums, "
        "without future bonus."
    )
    frame = with_total(values.sort("Fund", "Product"))
    return Listing("Values by product", frame, note, {"Policies": COUNT}, has_total=True)


def balance_sheet(version: Version, products: Listing | None) -> Listing | None:
    """List each fund's liabilities at market value, beside its assets where any are known.

    ``products`` is the listing from ``by_product``.
    """
    funds = _fund_values(version, products)
    if funds is None:
        return None
    liabilities = pl.col("guaranteed_value") + pl.col("bonus_value").fill_null(0.0)
    columns = {
        "Fund": pl.col("fund"),
        "Technical reserve": pl.col("technical_reserve"),
        "Guaranteed": pl.col("guaranteed_value"),
        "Future bonus": pl.col("bonus_value").fill_null(0.0),
        "Liabilities": liabilities,
        "Assets": pl.col("assets"),
        "Assets less liabilities": pl.col("assets") - liabilities,
    }
    frame = funds.sort("fund").select(**columns)
    frame = frame.drop(column.name for column in frame if column.is_null().all())
    note = "Liabilities are the market values of guaranteed payments and of future bonus."
    if "bonus_values" not in version.tables:
        frame = frame.drop("Guaranteed", "Future bonus")
        note = "Liabilities are at market value. This run values no future bonus."
    return Listing("Balance sheet by fund", with_total(frame), note, has_total=True)


def _fund_values(version: Version, products: Listing | None) -> pl.DataFrame | None:
    """Return each fund's values from the bonus stage, or else from its policies and settings."""
    amounts = ("technical_reserve", "guaranteed_value", "bonus_value", "assets")
    parts = []
    if "bonus_values" in version.tables:
        parts.append(version.table("bonus_values").select("fund", *amounts[1:]))
    if products:
        sums = {"technical_reserve": "Technical reserve", "guaranteed_value": "Market value"}
        funds = products.frame.head(-1).group_by(fund="Fund")
        frame = funds.agg(pl.sum(column).alias(name) for name, column in sums.items())
        assets = [_stated_assets(version, fund) for fund in frame["fund"]]
        parts.append(frame.with_columns(assets=pl.Series(assets, dtype=pl.Float64)))
    if not parts:
        return None
    empty = pl.DataFrame(schema={"fund": pl.String, **dict.fromkeys(amounts, pl.Float64)})
    stacked = pl.concat([empty, *parts], how="diagonal")
    return stacked.group_by("fund").agg(pl.all().drop_nulls().first())


def _stated_assets(version: Version, fund: str) -> float | None:
    """A fund's assets, where the valuation file states them and the run has all its policies."""
    if version.manifest["run"].get("products"):
        return None
    assets = version.manifest["settings"]["funds"].get(fund, {}).get("assets")
    return stated_assets(assets, version.date)


def bonus(version: Version) -> Listing | None:
    """List each fund's value of future bonus and its leakage, with their standard errors."""
    if "bonus_values" not in version.tables:
        return None
    names = {
        "fund": "Fund",
        "bonus_value": "Future bonus",
        "standard_error": "Standard error",
        "remaining_value": "Left at the end",
        "leakage": "Leakage",
        "leakage_error": "Its standard error",
    }
    note = "Leakage is assets less all that they go to, and should be within its sampling error."
    return Listing("Value of bonus", version.table("bonus_values")[list(names)].rename(names), note)


def movement(version: Version) -> Listing | None:
    """List the steps from the opening to the closing value, on both bases."""
    if "movement" not in version.tables:
        return None
    steps = version.table("movement")
    return Listing(f"Movement since {steps['since'][0]}", _by_source(steps), has_total=True)


def profit(version: Version) -> Listing | None:
    """Total the period's profit by source, on both bases."""
    if "profit" not in version.tables:
        return None
    frame = with_total(_by_source(version.table("profit")))
    return Listing("Profit by source", frame, "Gains are positive.", has_total=True)


def _by_source(table: pl.DataFrame) -> pl.DataFrame:
    sums = {"Market value": pl.sum("amount"), "Technical reserve": pl.sum("technical_amount")}
    frame = table.group_by(Source="source", maintain_order=True).agg(**sums)
    return frame.with_columns(Source=pl.Series([words(source) for source in frame["Source"]]))


def surplus(version: Version) -> Listing | None:
    """List the book's accounting surplus and probability of a deficit in selected years."""
    if "surplus_moments" not in version.tables:
        return None
    moments = version.table("surplus_moments").filter(cohort=BOOK, quantity="accounting_surplus")
    frame = moments.select(Year="year", Mean="mean", **{"Standard deviation": "sd"})
    probabilities = {"probability": "P(deficit)", "probability_by_year": "P(deficit by then)"}
    if "insolvency" in version.tables:
        ruin = version.table("insolvency").filter(cohort=BOOK).select(*probabilities, Year="year")
        frame = frame.join(ruin.rename(probabilities), on="Year", how="left")
    year = pl.col("Year")
    frame = frame.filter(year.is_in(_YEARS) | (year == year.max())).sort("Year")
    formats = dict.fromkeys(probabilities.values(), "z.2%")
    return Listing("Accounting surplus of the book", frame, formats=formats)


def stresses(version: Version) -> Listing | None:
    """List the change in the book's market value, and in future bonus, under each stress."""
    if "stress_results" not in version.tables:
        return None
    book = version.table("stress_results").filter(cohort=BOOK)
    guaranteed, bonus = (book.filter(measure=name) for name in ("market_value", "bonus_value"))
    frame = guaranteed.select(
        Stress="stress", Base="base", Stressed="stressed", Change="difference"
    )
    if len(bonus):
        change = bonus.select(Stress="stress", **{"Change in future bonus": "difference"})
        frame = frame.join(change, on="Stress", how="left", maintain_order="left")
    return Listing("Market value under stress", frame, "A rise is a loss.")


def valuations(version: Version) -> Listing | None:
    """Total the policy values and the modelled surplus of each valuation in ``[analysis]``."""
    if "valuation_totals" not in version.tables:
        return None
    amounts = ("value", "floor_adjustment", "surplus_at_outset", "future_surplus")
    cohorts = version.table("valuation_totals").group_by("valuation", maintain_order=True)
    frame = cohorts.agg(map(whole_sum, amounts))
    frame = frame.drop(column.name for column in frame if column.is_null().all())
    return Listing("Policy values by valuation", frame.rename(words))


def savings(version: Version) -> Listing | None:
    """Total the values of the savings accounts and the surplus by fund."""
    if "savings_values" not in version.tables:
        return None
    funds = version.table("savings_values").group_by("fund").agg(pl.col(pl.Float64).sum())
    note = "With-profit policies, with dividends from their own accounts at today's forward rates."
    return Listing("Savings account and surplus", funds.sort("fund").rename(words), note)


OF_LATER_STAGES = (
    net_values,
    valuations,
    movement,
    profit,
    bonus,
    savings,
    surplus,
    stresses,
    net_stresses,
    solvency.provisions,
    solvency.position,
)
"""Listings whose first column names each row."""
