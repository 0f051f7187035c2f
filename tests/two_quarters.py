"""Two valuations of a small book, for the tests of the movement."""

import polars as pl

from harness import DATE, valuation, value

EARLIER = "2026-06-30"
RECORDS = """
[movement]
exits.file = "exits-{date}.csv"
actuals.file = "actuals-{date}.csv"
"""


def open_with(folder, text, policies, date=EARLIER, **options):
    """Publish the earlier valuation."""
    return value(valuation(folder, text + RECORDS, policies), date, stages="reserves", **options)


def close_with(folder, text, policies, exits=(), actuals=(), date=DATE, **options):
    """Publish the later valuation and its movement."""
    file = valuation(folder, text + RECORDS, policies)
    for name, rows, header in (("exits", exits, "policy_id,cause"), ("actuals", actuals, "fund")):
        path = folder / f"{name}-{date}.csv"
        if rows:
            pl.DataFrame(rows, strict=False).write_csv(path)
        else:
            path.write_text(f"{header},expenses\n" if name == "actuals" else f"{header}\n")
    return value(file, date, **{"stages": "reserves,movement", **options})


def by_source(version, table="movement", column="amount", **only):
    rows = version.table(table).filter(**only) if only else version.table(table)
    return dict(rows.group_by("source", maintain_order=True).agg(pl.sum(column)).iter_rows())


def messages(version):
    return " ".join(version.table("warnings").filter(subject="movement")["message"])


def changed(policies, **changes):
    """The policies with some of them changed, by id; None removes one."""
    own = [(policy, changes.get(policy["policy_id"], {})) for policy in policies]
    return [{**policy, **change} for policy, change in own if change is not None]
