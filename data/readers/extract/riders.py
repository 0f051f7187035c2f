"""Riders: rows of their own in the extract, and further amounts of one policy in the valuation."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.extract.cells import cell_faults
from ultimo.data.readers.extract.portfolio_columns import RIDER
from ultimo.data.readers.grid import ROW
from ultimo.data.readers.parsed import Parsed
from ultimo.schemas.faults import all_faults, listed, row_faults
from ultimo.schemas.portfolio import INSTALMENT, amount_column
from ultimo.schemas.settings.portfolio import RiderSettings
from ultimo.schemas.settings.products import AnyPayment
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import broken_rules

AS_RIDERS = "rows of riders, added to their policies"

_SHARED = "sex birth_date issue_age issue_date duration_months term_years premium_years count state"
_INTO = "read.into"


def _users(settings: ValuationSettings) -> dict[str, list[str]]:
    """The products that name each further amount."""
    users: dict[str, list[str]] = {}
    for product in settings.products:
        for name in {n: None for own in settings.cases_of(product) for n in own.amount_columns}:
            users.setdefault(name, []).append(product)
    return {name: own for name, own in users.items() if name not in ("benefit", "premium")}


def with_riders(
    parsed: Parsed, settings: ValuationSettings, spec: RiderSettings, path: Path
) -> Parsed:
    """Fold each rider's row into its policy's: its benefit as a further amount, its premium added.

    A policy is invalid if one of its riders is, so that it cannot be valued without it.
    """
    kind = pl.col(RIDER).str.to_lowercase().fill_null("")
    targets = {code.lower(): name for code, name in spec.amounts.items()}
    frame = parsed.frame.with_columns(kind.replace_strict(targets, default=None).alias(_INTO))
    is_main = kind.is_in([code.lower() for code in spec.main])
    mains, riders = frame.filter(is_main), frame.filter(~is_main)
    premiums = [name for name in ("premium", INSTALMENT.name) if name in frame]
    firsts = mains.unique("policy_id", keep="first").select(
        "policy_id", pl.all().name.prefix("main ")
    )
    pairs = riders.join(firsts, on="policy_id", how="left", maintain_order="left")
    faults = all_faults([*parsed.faults, *_faults(pairs, settings, spec, premiums, path)])
    spoilt = pairs.filter(pl.col(ROW).cast(pl.Int64).is_in(faults[ROW].implode()))
    spoilt = mains.filter(pl.col("policy_id").is_in(spoilt["policy_id"].implode()))
    consequence = row_faults(path, spoilt, "policy_id", "has a rider that is invalid")
    amounts = [name for name in dict.fromkeys(targets.values()) if name in frame]
    sums = riders.group_by("policy_id").agg(
        *(pl.col("benefit").filter(pl.col(_INTO) == n).sum().alias(f"more {n}") for n in amounts),
        *(pl.col(name).sum().alias(f"more {name}") for name in premiums),
    )
    joined = mains.join(sums, on="policy_id", how="left", maintain_order="left")
    joined = joined.with_columns(
        *(pl.sum_horizontal(name, f"more {name}") for name in amounts),
        *(pl.col(name) + pl.col(f"more {name}").fill_null(0.0) for name in premiums),
    )
    exits = parsed.exits
    return replace(
        parsed,
        frame=joined.select(parsed.frame.columns).drop(RIDER),
        faults=(faults, consequence) if len(faults) else (),
        left_out={**parsed.left_out, AS_RIDERS: len(riders)},
        exits=None if exits is None else exits.filter(~kind.is_in(list(targets))),
    )


def _faults(
    pairs: pl.DataFrame,
    settings: ValuationSettings,
    spec: RiderSettings,
    premiums: list[str],
    path: Path,
) -> Iterator[pl.DataFrame]:
    """The faults of riders' rows, each of which has its policy's columns as "main ..."."""
    named = pairs.select(ROW, "policy_id", cell=RIDER)
    rule = f"must be under riders.main ({listed(spec.main)}) "
    rule += f"or riders.amounts ({listed(spec.amounts)})"
    is_unknown, is_alone = pairs[_INTO].is_null(), pairs[f"main {ROW}"].is_null()
    yield cell_faults(path, named.filter(is_unknown), spec.column, rule)
    rule = "is a rider, but no main row in force has this policy_id"
    yield cell_faults(path, named.filter(is_alone & ~is_unknown), spec.column, rule)
    users = _users(settings)
    for name in dict.fromkeys(spec.amounts.values()):
        is_paid = pairs["main product"].is_in(users.get(name, []))
        rule = (
            f'is a rider that the policy\'s product does not pay; add a payment with per = "{name}"'
        )
        yield cell_faults(path, named.filter(pairs[_INTO] == name, ~is_paid), spec.column, rule)
    pairs = pairs.filter(~is_alone)
    yield from broken_rules(
        pairs, path, [rule for n in ("benefit", *premiums) for rule in amount_column(n).rules]
    )
    apart = "to value a rider on terms of its own, derive a policy_id and a product for it"
    for name in _SHARED.split():
        main = pl.col(f"main {name}").fill_null(1.0) if name == "count" else pl.col(f"main {name}")
        differing = pairs.filter(pl.col(name).is_not_null(), pl.col(name).ne_missing(main))
        yield row_faults(path, differing, name, f"differs from the policy's main row; {apart}")
    for name in premiums:
        alone = pairs.filter(pl.col(name) > 0, pl.col(f"main {name}").is_null())
        yield row_faults(path, alone, name, "is given for a rider, so the main row needs one too")


def with_blank_riders(parsed: Parsed, settings: ValuationSettings, given: set[str]) -> Parsed:
    """A blank further amount is 0, for a product that has a main benefit beside it.

    That holds only for the columns ``given``: one that the file lacks is still a fault.
    """
    frame, notes = parsed.frame, list(parsed.notes)
    for name, products in _users(settings).items():
        if name in given and frame[name].has_nulls():
            beside = [own for own in products if _has_main_benefit(settings, own)]
            beside = [own for own in beside if not _is_account(settings, own, name)]
            is_blank = frame["product"].is_in(beside) & frame[name].is_null()
            if is_blank.any() and frame[name].null_count() == len(frame):
                notes.append(f"has no {name} for any policy, so it is 0 for all")
            frame = frame.with_columns(pl.when(is_blank).then(0.0).otherwise(name).alias(name))
    return replace(parsed, frame=frame, notes=tuple(notes))


def _is_account(settings: ValuationSettings, product: str, column: str) -> bool:
    """Whether a column is a product's account or its sum insured, which no policy may lack."""
    accounts = filter(None, (own.account_terms for own in settings.cases_of(product)))
    return any(column in (own.column, own.sum_insured) for own in accounts)


def _has_main_benefit(settings: ValuationSettings, product: str) -> bool:
    own = settings.products[product]
    return bool(own.template) or any(p.column == "benefit" for _, p in own.find(AnyPayment))
