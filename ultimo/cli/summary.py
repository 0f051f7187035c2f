"""A version's totals, as the terminal shows them."""

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table

from ultimo.data.store.reading import Version


def print_frame(frame: pl.DataFrame, title: str | None = None) -> None:
    """Print every cell in full, however narrow the terminal is."""
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    formats = []
    for values in frame:
        table.add_column(values.name, justify="right" if values.dtype.is_numeric() else "left")
        large = values.dtype.is_float() and (values.abs() >= 1e5).any()
        whole = values.dtype.is_float() and (values % 1 == 0).all()
        formats.append("" if not values.dtype.is_float() else ",.0f" if large or whole else ",.4f")
    for row in frame.iter_rows():
        table.add_row(
            *("" if v is None else format(v, f) for v, f in zip(row, formats, strict=True))
        )
    Console(width=1000, markup=False, highlight=False, emoji=False).print(table)


def print_summary(version: Version) -> None:
    """The main totals of each stage, the warnings, and where the results are."""
    print(f"{version.name} at {version.date}, version {version.number}\n")
    if "policy_values" in version.tables:
        values = version.table("policy_values")
        sums = pl.col("count", "benefit", "premium", "technical_reserve", "market_value").sum()
        by_product = values.group_by("fund", "product").agg(sums).sort("fund", "product")
        total = values.select(pl.lit("total").alias("fund"), pl.lit("").alias("product"), sums)
        print_frame(pl.concat([by_product, total]), "Policies and values")
    if "bonus_values" in version.tables:
        columns = (
            "guaranteed_value",
            "bonus_value",
            "standard_error",
            "remaining_value",
            "leakage",
        )
        print_frame(
            version.table("bonus_values").select("fund", *columns, "leakage_error"), "Bonus"
        )
    if "surplus_moments" in version.tables:
        moments = version.table("surplus_moments").filter(
            cohort="ALL", quantity="accounting_surplus"
        )
        years = pl.col("year").is_in([1, 2, 5, 10]) | (pl.col("year") == pl.col("year").max())
        print_frame(moments.filter(years).select("year", "mean", "sd"), "Accounting surplus")
    if "movement" in version.tables:
        steps = version.table("movement").filter(pl.col("cohort") != "ALL")
        print_frame(steps.group_by("source", maintain_order=True).agg(pl.sum("amount")), "Movement")
    for warning in version.manifest["warnings"]:
        print(f"Warning, {warning['subject']}: {warning['message']}")
    print(f"Results: {version.path}\nReport: {version.path / 'report.html'}")
