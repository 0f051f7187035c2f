"""The report's page."""

import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl


def write_report(
    path: Path, manifest: Mapping[str, Any], tables: Mapping[str, pl.DataFrame]
) -> None:
    title = html.escape(f"{manifest['name']} at {manifest['date']}")
    rows = "".join(
        f"<tr><th>{name}</th><td>{total:,.2f}</td></tr>"
        for name, total in manifest["control_totals"].items()
    )
    page = f'<!doctype html><meta charset="utf-8"><h1>{title}</h1><table>{rows}</table>'
    path.write_text(page, encoding="utf-8")
