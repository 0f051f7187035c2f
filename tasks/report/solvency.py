"""The listings of the stage solvency_ii. Each is None if the version lacks its table."""

import polars as pl

from ultimo.data.store.version import Version
from ultimo.schemas.results.reserves import BOOK
from ultimo.tasks.report.listing import Listing, money_format, words

_ITEMS = (
    *("assets", "recoverables", "technical_provisions", "other_liabilities", "own_funds"),
    *("scr", "mcr", "scr_ratio", "mcr_ratio"),
)
_STEPS = {
    "run_off": "Expected run-off",
    "capital": "Change in future capital",
    "interest": "Change of curve",
    "rules": "Change of rules",
    "method": "Simplification",
}


def _label(name: str) -> str:
    """Turn a name such as ``scr_ratio`` into a label such as "SCR ratio"."""
    short = ("scr", "mcr", "bscr", "slt", "nslt")
    return words("_".join(part.upper() if part in short else part for part in name.split("_")))


def _labelled(frame: pl.DataFrame, column: str) -> pl.DataFrame:
    labels = ["Total" if name == BOOK else _label(name) for name in frame[column]]
    return frame.with_columns(pl.Series(column, labels, pl.String)).rename(words)


def provisions(version: Version) -> Listing | None:
    """List the best estimate, the risk margin and their sum by line of business."""
    if "technical_provisions" not in version.tables:
        return None
    frame = version.table("technical_provisions")
    more = [name for name in ("discretionary_benefits", "recoverables") if frame[name].abs().sum()]
    frame = frame.select("line", "best_estimate", "risk_margin", "technical_provisions", *more)
    return Listing("Solvency II technical provisions", _labelled(frame, "line"), has_total=True)


def position(version: Version) -> Listing | None:
    """List the own funds, the two capital requirements and the ratios, each with its source."""
    if "own_funds" not in version.tables:
        return None
    rows = {item: rest for item, *rest in version.table("own_funds").iter_rows()}
    money = money_format(max(abs(rows[item][0] or 0.0) for item in _ITEMS))
    shown = []
    for item in _ITEMS:
        amount, source = rows[item]
        text = "" if amount is None else format(amount, "z.0%" if "ratio" in item else money)
        shown.append((_label(item), text, source))
    width = max(len(text) for _, text, _ in shown)  # figure spaces align the amounts to the right
    shown = [(item, text.rjust(width, "\N{FIGURE SPACE}"), source) for item, text, source in shown]
    frame = pl.DataFrame(shown, ["Item", "Amount", "Source"], orient="row")
    rules = version.table("solvency_parameters")["rules"][0]
    return Listing("Solvency II own funds and capital", frame, f"Under the rule set {rules}.")


def requirements(version: Version) -> Listing:
    """List every sub-module and module, gross and net."""
    frame = version.table("capital_requirements").select("risk", "gross", "net", "source")
    note = "Net is after future bonus has reacted. A risk that is not given is left out of the SCR."
    return Listing("Capital requirements", _labelled(frame, "risk"), note)


def margins(version: Version) -> Listing:
    """List the risk margin by each method, and under the other rule sets."""
    note = "All methods but the full projection are simplifications; an unfit one is left empty."
    return Listing("Risk margin", _labelled(version.table("risk_margins"), "method"), note)


def margin_movement(version: Version) -> Listing | None:
    """List the steps from the earlier version's risk margin to this one's."""
    if "risk_margin_movement" not in version.tables:
        return None
    frame = version.table("risk_margin_movement").with_columns(pl.col("step").replace(_STEPS))
    return Listing("Movement of the risk margin", _labelled(frame, "step"), has_total=True)


def doubtful_parameters(version: Version) -> Listing:
    """List the groups of parameters that were not read in the legal text, and their sources."""
    doubtful = version.table("solvency_parameters").filter(~pl.col("confirmed"))
    group = pl.col("parameter").str.extract(r"^(correlations\.\w+|risk_margin\.\w+|\w+)")
    name = pl.when("overridden").then("parameter").otherwise(group)
    frame = doubtful.select(Parameters=name, Source="source").unique(maintain_order=True)
    frame = frame.group_by("Source", maintain_order=True).agg(pl.col("Parameters").str.join(", "))
    note = "The table solvency_parameters has every value."
    return Listing("Parameters not confirmed in the legal text", frame[:, ::-1], note)
