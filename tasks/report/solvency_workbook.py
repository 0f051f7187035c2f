"""What a version with the stage solvency_ii has besides its tables: a workbook, and its rules."""

import datetime
from typing import Any

import polars as pl

from ultimo.data.store.version import Version

WORKBOOK = "solvency_ii.xlsx"


def rules_used(version: Version) -> dict[str, Any]:
    """Return the manifest's entry: the rule set, and its unconfirmed and overridden parameters."""
    table = version.table("solvency_parameters")
    return {
        "rules": table["rules"][0],
        "unconfirmed": table.filter(~pl.col("confirmed"))["parameter"].to_list(),
        "overridden": table.filter("overridden")["parameter"].to_list(),
    }


def write_workbook(version: Version) -> None:
    """Write the workbook into a version that is being drafted, with a sheet for each template."""
    import xlsxwriter

    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with (version.path / WORKBOOK).open("wb") as file, xlsxwriter.Workbook(file, options) as book:
        # A fixed time of creation makes the same figures give the same file.
        book.set_properties({"created": datetime.datetime.combine(version.date, datetime.time())})
        about = book.add_worksheet("About")
        about.set_column(0, 0, 110)
        about.write_column(0, 0, _about(version))
        heading = book.add_format({"bold": True, "text_wrap": True, "valign": "top"})
        money = book.add_format({"num_format": "#,##0"})
        templates = version.table("solvency_templates").group_by("template", maintain_order=True)
        for (name,), cells in templates:
            sheet = book.add_worksheet(name)
            rows, columns = (
                dict(sorted(cells.select(axis, f"{axis}_label").iter_rows()))
                for axis in ("row", "column")
            )
            sheet.write_row(0, 2, list(columns.values()), heading)
            sheet.write_row(1, 2, list(columns), heading)
            sheet.write_column(2, 0, list(rows.values()))
            sheet.write_column(2, 1, list(rows), heading)
            for row, column, amount in cells.select("row", "column", "amount").iter_rows():
                place = 2 + list(rows).index(row), 2 + list(columns).index(column)
                sheet.write(*place, "not given" if amount is None else amount, money)
            sheet.set_column(0, 0, 32)
            sheet.set_column(2, len(columns) + 1, 18)
            sheet.freeze_panes(2, 2)


def _about(version: Version) -> list[str]:
    """Return the lines that say what the workbook is, and what its figures lack."""
    rules = rules_used(version)
    warnings = version.table("warnings").filter(subject="solvency_ii")["message"]
    return [
        f"Solvency II figures of {version}, under the rule set {rules['rules']}.",
        "This is no XBRL filing, and has not been through the supervisor's validation rules.",
        "Each sheet has the cells of one template that the valuation can fill, by row and column.",
        "The manifest and the report list the parameters that are not confirmed in the legal text.",
        *([] if version.official else ["The version is not official."]),
        *(f"Warning: {message}." for message in warnings),
    ]
