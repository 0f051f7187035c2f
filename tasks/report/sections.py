"""What the report shows. A section is empty, and left out, where its stage did not run."""

from collections.abc import Callable, Iterator
from pathlib import PureWindowsPath

import polars as pl

from ultimo.data.store.version import Version
from ultimo.schemas.results.reserves import BOOK
from ultimo.tasks.report import charts, headlines, solvency
from ultimo.tasks.report.charts import Chart
from ultimo.tasks.report.listing import COUNT, Listing, words
from ultimo.tasks.report.reinsurance import net_stresses, net_values

Parts = Iterator[Chart | Listing | None]
"""A section's charts and tables, in reading order."""

_YEARS_AHEAD = "Years from the valuation date"
_MOST_ROWS = 50
_BOOK_SURPLUS = {"cohort": BOOK, "quantity": "accounting_surplus"}
_FANS = {
    "bonus_cash_flow": "bonus paid a year",
    "second_order_rate": "second-order rate",
    "assets": "assets",
    "technical_reserve": "technical reserve",
}


def balance_sheet(version: Version) -> Parts:
    """Show the liabilities by fund, by product and by valuation."""
    products = headlines.by_product(version)
    yield headlines.balance_sheet(version, products)
    yield products
    yield net_values(version)
    yield headlines.valuations(version)


def movement(version: Version) -> Parts:
    """Show the movement and the profit by source, and the policies that changed or vanished."""
    if (steps := headlines.movement(version)) and len(steps.frame) > 1:
        amounts = dict(steps.frame.select("Source", "Market value").iter_rows())
        yield charts.waterfall("Market value, from opening to closing", amounts)
        yield steps
    if profit := headlines.profit(version):
        gains = dict(profit.frame.head(-1).select("Source", "Market value").iter_rows())
        yield charts.changes("Profit at market value", gains, rise_is_good=True)
        yield profit
    if margin := solvency.margin_movement(version):
        amounts = dict(margin.frame.iter_rows())
        yield charts.waterfall("Risk margin, from opening to closing", amounts)
        yield margin
    if "policy_changes" in version.tables:
        changes = version.table("policy_changes").select("policy_id", "fields", "amount")
        changes = changes.sort(pl.col("amount").abs(), descending=True, maintain_order=True)
        yield _first_rows("The largest policy changes", changes, "policy_changes")
    if "vanished_policies" in version.tables:
        vanished = version.table("vanished_policies").select("policy_id", "cohort", "amount")
        yield _first_rows("Gone without a recorded exit", vanished, "vanished_policies")


def run_off(version: Version) -> Parts:
    """Chart the book's expected yearly cash flows and its expected reserves."""
    if "cash_flows" in version.tables:
        cash_flows = _sums(version.table("cash_flows"), pl.col("time").add(1e-9).floor())
        series = {
            "Benefits": cash_flows["benefits"].to_list(),
            "Premiums": cash_flows["premiums"].to_list(),
            "Expenses and commission": (
                cash_flows["expenses"] + cash_flows["commission"]
            ).to_list(),
            "Net outgo": cash_flows["net_outgo"].to_list(),
        }
        title = "Expected cash flows a year, without future bonus"
        yield charts.lines(title, cash_flows["time"].to_list(), series, _YEARS_AHEAD)
    if "portfolio_means" in version.tables:
        means = _sums(version.table("portfolio_means"), pl.col("time"))
        series = {words(n): means[n].to_list() for n in ("technical_reserve", "market_value")}
        yield charts.lines("Reserve run-off", means["time"].to_list(), series, _YEARS_AHEAD)


def bonus(version: Version) -> Parts:
    """Show the value of bonus, and each fund's quantiles over the scenarios through time."""
    yield headlines.bonus(version)
    yield headlines.savings(version)
    if "bonus_paths" not in version.tables:
        return
    for (fund,), paths in version.table("bonus_paths").group_by("fund", maintain_order=True):
        for quantity, name in _FANS.items():
            own = paths.filter(quantity=quantity).drop_nulls(["mean", "p05", "p95"]).sort("time")
            if not len(own):
                continue
            # Far ahead few policies are left, and their rate or idle assets would set the scale.
            is_rate = quantity == "second_order_rate"
            p = own.filter(_while_material(paths)).to_dict(as_series=False)
            bands = {"5% to 95%": (p["p05"], p["p95"]), "25% to 75%": (p["p25"], p["p75"])}
            middles = {"Median": p["p50"], "Mean": p["mean"]}
            title = f"Fund {fund}: {name}"
            if p["time"]:
                yield charts.fan(title, p["time"], bands, middles, _YEARS_AHEAD, percent=is_rate)


def surplus(version: Version) -> Parts:
    """Show the book's accounting surplus: its range by year, its distribution and its tail."""
    if "surplus_moments" in version.tables:
        yield _surplus_fan(version)
    if "insolvency" in version.tables:
        ruin = version.table("insolvency").filter(cohort=BOOK).sort("year")
        names = {"probability": "At that year end", "probability_by_year": "At any year end so far"}
        series = {name: ruin[c].to_list() for c, name in names.items() if not ruin[c].has_nulls()}
        if len(ruin):
            years = ruin["year"].to_list()
            yield charts.lines("Probability of a deficit", years, series, "Year", percent=True)
    if "surplus_density" in version.tables:
        yield _distribution(version)
    if "surplus_risk" in version.tables:
        risk = version.table("surplus_risk").filter(**_BOOK_SURPLUS, year=pl.col("year").min())
        frame = risk.select("year", "level", "value_at_risk", "expected_shortfall").rename(words)
        note = "As deficits: a negative figure is a surplus that remains."
        yield Listing("Tail of the accounting surplus", frame, note, {"Level": ".1%"})
    yield headlines.surplus(version)


def stresses(version: Version) -> Parts:
    """Show the change in market value under each stress."""
    if (results := headlines.stresses(version)) and len(results.frame):
        amounts = dict(results.frame.select("Stress", "Change").iter_rows())
        yield charts.changes("Change in market value", amounts)
        yield results
        yield net_stresses(version)


def solvency_ii(version: Version) -> Parts:
    """Show the technical provisions, the capital requirements and their run-off, and the rules."""
    if "capital_run_off" not in version.tables:
        return
    yield solvency.position(version)
    yield solvency.provisions(version)
    yield solvency.requirements(version)
    names = {"scr": "SCR", "life": "Life", "health": "Health", "operational": "Operational"}
    wide = version.table("capital_run_off").pivot("risk", index="time", values="amount")
    years = _sums(wide.select("time", *names), pl.col("time"))
    series = {name: years[risk].to_list() for risk, name in names.items() if years[risk].sum()}
    if series:
        title = "Capital requirements behind the risk margin"
        yield charts.lines(title, years["time"].to_list(), series, _YEARS_AHEAD)
    yield solvency.margins(version)
    yield solvency.doubtful_parameters(version)


def controls(version: Version) -> Parts:
    """Show the warnings, the reconciliation, the checks and any policies set aside."""
    yield _first_rows("Warnings", version.table("warnings"), "warnings")
    reconciled = version.table("reconciliation").rename(words)
    formats = dict.fromkeys(reconciled.columns[1:], COUNT)
    yield Listing("From the portfolio file to the results", reconciled, formats=formats)
    checks = version.table("checks")
    yield _first_rows("Failed checks", checks.filter(~pl.col("passed")).drop("passed"), "checks")
    nearest = (pl.col("value").abs() / pl.col("limit")).fill_nan(0.0).arg_max()
    kinds = checks.group_by(Check="check", maintain_order=True).agg(
        Made=pl.len(),
        Failed=(~pl.col("passed")).sum(),
        Worst=pl.col("value").get(nearest),
        Limit=pl.col("limit").get(nearest),
    )
    yield Listing("Checks", kinds, formats={"Worst": "z.3g", "Limit": "z.3g"})
    if "set_aside" in version.tables:
        aside = version.table("set_aside").select("row", "policy_id", "column", "value", "rule")
        yield _first_rows("Policies set aside", aside, "set_aside")


def inputs(version: Version) -> Parts:
    """Show the input files with their checksums, and the run's stages, seeds and software."""
    manifest = version.manifest
    files = [
        (name.split("-")[0], PureWindowsPath(entry["file"]).name, entry["rows"], entry["sha256"])
        for name, entry in manifest["inputs"].items()
    ]
    frame = pl.DataFrame(files, ["Input", "File", "Rows", "SHA-256"], orient="row")
    frame = frame.with_columns(pl.col("SHA-256").str.head(16))
    note = "The version's manifest.json has the whole checksums and every setting."
    yield Listing("Files", frame, note, {"Rows": ","})
    facts = {
        "Stages": ", ".join(manifest["run"]["stages"]),
        "Bases": ", ".join(manifest["settings"]["bases"]),
        "Seeds": ", ".join(f"{name} {seed}" for name, seed in manifest["seeds"].items()),
        "Tables": ", ".join(version.tables),
        "Software": ", ".join(f"{name} {number}" for name, number in manifest["packages"].items()),
    }
    rows = [fact for fact in facts.items() if fact[1]]
    yield Listing("The run", pl.DataFrame(rows, ["Item", "Value"], orient="row"))


SECTIONS: dict[str, Callable[[Version], Parts]] = {
    "Balance sheet": balance_sheet,
    "Movement": movement,
    "Cash flows and run-off": run_off,
    "Bonus": bonus,
    "Surplus and insolvency": surplus,
    "Stresses": stresses,
    "Solvency II": solvency_ii,
    "Checks and warnings": controls,
    "Inputs": inputs,
}


def _sums(table: pl.DataFrame, time: pl.Expr) -> pl.DataFrame:
    """The book's totals by time, until what is left is too small to see."""
    amounts = pl.col(pl.Float64).exclude("time", "in_force", "free_policies")
    sums = table.group_by(time).agg(amounts.sum()).sort("time")
    size = pl.max_horizontal(amounts.abs())
    visible = (size >= 5e-4 * size.max()).cast(pl.Int8).cum_max(reverse=True)
    return sums.filter(visible.shift(1, fill_value=1) == 1)


def _while_material(paths: pl.DataFrame) -> pl.Expr:
    """Select the times up to the last at which the mean reserve is 0.5% of its peak or more."""
    reserve = paths.filter(quantity="technical_reserve")
    times = reserve.filter(pl.col("mean").abs() >= 0.005 * pl.col("mean").abs().max())["time"]
    return pl.col("time") <= (times.max() if len(times) else pl.col("time"))


def _surplus_fan(version: Version) -> Chart | None:
    """Chart the surplus by year between quantiles, or else one standard deviation each way."""
    frame = version.table("surplus_moments").filter(**_BOOK_SURPLUS).select("year", "mean", "sd")
    frame = frame.with_columns(
        low=pl.col("mean") - pl.col("sd"), high=pl.col("mean") + pl.col("sd")
    )
    edges = {"Mean ± standard deviation": ("low", "high")}
    if "surplus_quantiles" in version.tables:
        quantiles = version.table("surplus_quantiles").filter(**_BOOK_SURPLUS).drop_nulls("value")
        levels = sorted(set(quantiles["level"]))
        pairs = [(a, b) for a in levels for b in levels if a < b and abs(a + b - 1) < 1e-9]
        pairs = pairs or ([(levels[0], levels[-1])] if len(levels) > 1 else [])
        if pairs:
            edges = {
                f"{100 * a:g}% to {100 * b:g}%": (str(a), str(b)) for a, b in (pairs[0], pairs[-1])
            }
            named = quantiles.with_columns(
                pl.col("level").replace_strict({level: str(level) for level in levels})
            )
            frame = frame.join(named.pivot("level", index="year", values="value"), on="year")
    p = frame.drop_nulls().sort("year").to_dict(as_series=False)
    if not p["year"]:
        return None
    bands = {name: (p[low], p[high]) for name, (low, high) in edges.items()}
    return charts.fan("Accounting surplus", p["year"], bands, {"Mean": p["mean"]}, "Year")


def _distribution(version: Version) -> Chart | None:
    """Chart the distribution of the book's accounting surplus in the first year that has one."""
    bins = version.table("surplus_density").filter(**_BOOK_SURPLUS, year=pl.col("year").min())
    if not len(bins):
        return None
    probabilities = (bins["density"] * (bins["high"] - bins["low"])).to_list()
    title = f"Distribution of the accounting surplus in year {bins['year'][0]}"
    return charts.histogram(title, [bins["low"][0], *bins["high"]], probabilities, "Surplus")


def _first_rows(title: str, frame: pl.DataFrame, table: str) -> Listing:
    note = f"The first {_MOST_ROWS} of {len(frame):,}; the table {table} has all."
    formats = {
        words(name): "z.3g" for name in ("value", "limit") if frame.schema.get(name) == pl.Float64
    }
    shown = frame.head(_MOST_ROWS).rename(words)
    return Listing(title, shown, note if len(frame) > _MOST_ROWS else "", formats)
