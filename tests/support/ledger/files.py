"""The valuation file, extracts, exits and actuals of a book."""

import csv
import json

HEAD = """
name = "ledger"
portfolio.file = "policies-{date}.csv"
movement.exits.file = "exits-{date}.csv"
movement.actuals.file = "actuals-{date}.csv"

[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 7.6e-5, c = 1.09 }
rates.disabled_mortality = { law = "makeham", a = 0.01, b = 7.6e-5, c = 1.09 }
rates.disability = { law = "makeham", a = 0.0004, b = 3.5e-6, c = 1.12 }
rates.recovery.intensity = 0.1

[bases.market]
extends = "technical"
interest = { terms = [1, 5, 20], spot_rates = [0.02, 0.028, 0.033], compounding = "effective" }
rates.mortality = { law = "makeham", a = 0.0004, b = 6e-5, c = 1.09 }
expenses = { initial = 150, per_policy = 30, per_premium = 0.02, per_claim = 80, per_annuity = 12 }
"""
POLICY_COLUMNS = (
    *("policy_id", "product", "issue_date", "birth_date", "issue_age", "term_years"),
    *("premium_years", "benefit", "premium", "count", "state"),
)


def write_book(folder, book, *, due_next_day="unpaid", investment_return=0.0, lapses="intensity"):
    """Write all inputs of both valuations, and give the path of the valuation file.

    Each product is a fund of its own, so that its actual expenses are known. ``lapses`` are
    expected by ``"intensity"`` or ``"monthly"``.
    """
    text = f'due_next_day = "{due_next_day}"\n{HEAD}'
    dated = {"frequency": 12} if lapses == "monthly" else {}
    text += f"rates.lapse = {toml({'probabilities': [0.08, 0.04], **dated})}\n"
    if any("surrender" in keys for keys in book.products.values()):
        text += "rates.surrender.intensity = 0.03\n"
    text += "\n[products]\n"
    for name, keys in book.products.items():
        text += f"{name} = {toml({**keys, 'fund': name})}\n"
    (folder / "valuation.toml").write_text(text)

    opening = [life.policy.row for life in book.lives if not life.new and _held(life, book.opening)]
    closing = [
        {**life.policy.row, "count": left, "state": life.closing_state}
        for life in book.lives
        if (left := life.policy.row["count"] - sum(leaver.count for leaver in life.exits))
        and _held(life, book.closing)
    ]
    exits = [
        {"policy_id": life.policy.row["policy_id"], "cause": leaver.cause, "date": leaver.day}
        | {"count": leaver.count, "amount": leaver.amount}
        for life in book.lives
        for leaver in life.exits
    ]
    actuals = [
        {"fund": name, "investment_return": investment_return, "expenses": expenses}
        for name, expenses in book.expenses.items()
    ]
    _write(folder / f"policies-{book.opening}.csv", POLICY_COLUMNS, opening)
    _write(folder / f"policies-{book.closing}.csv", POLICY_COLUMNS, closing)
    _write(folder / f"exits-{book.closing}.csv", exits[0], exits)
    _write(folder / f"actuals-{book.closing}.csv", actuals[0], actuals)
    return folder / "valuation.toml"


def _held(life, day):
    matures = life.policy.end.date
    return matures > day or (matures == day and life.lingers)


def _write(path, columns, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(columns))
        writer.writeheader()
        writer.writerows(rows)


def toml(value):
    """Spell a value as TOML, on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)
