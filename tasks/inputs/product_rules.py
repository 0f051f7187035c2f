"""What a policy's product, and the settings that vary by policy, require of its row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ultimo.engine import ModelError
from ultimo.engine.numerics.arrays import Ints
from ultimo.schemas.faults import all_faults, fault, row_faults
from ultimo.schemas.portfolio import HAS_SECOND_LIFE, SECOND_LIFE, TERMS, stored_name
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Rule, broken_rules
from ultimo.tasks.builders.numbers import has_number
from ultimo.tasks.builders.product_keys import product_terms
from ultimo.tasks.builders.products import build_product
from ultimo.tasks.builders.splitting import Unvalued, rows_at, rows_in
from ultimo.tasks.builders.variants import Variant

_FOR_PRODUCT = pl.format("{} for the product {}", "rule", "product")


@dataclass(frozen=True)
class _Needs:
    """What a product requires of a row. Products that require the same are checked together."""

    states: tuple[str, ...]
    columns: tuple[str, ...]
    is_for_life: bool
    with_profit: bool
    on_two_lives: bool

    @classmethod
    def of(cls, own: ProductSettings) -> "_Needs":
        """Work out the requirements from a product's settings."""
        named = (*own.amount_columns, *own.time_columns)
        needed = [name for name in named if name not in ("benefit", "premium", "premium_years")]
        if own.needs_term or (own.account and own.account.maturity_guarantee and not own.end_age):
            needed.append("term_years")
        if own.template == "deferred_annuity" and own.retirement_age is None:
            needed.append("premium_years")
        states = tuple(build_product(own).live_states)
        return cls(
            states, tuple(needed), own.traits.for_life, own.with_profit, own.has_known_second_life
        )

    def rules(self) -> Iterator[Rule]:
        """Yield the requirements as rules on the portfolio's columns."""
        is_known = pl.col("state").is_in(self.states)
        yield Rule("state", f"must be one of {', '.join(self.states)}", is_known)
        for column in self.columns:
            yield Rule(column, "must be given", pl.col(column).is_not_null())
        if self.on_two_lives:
            yield Rule("second_issue_age", "or second_birth_date must be given", HAS_SECOND_LIFE)
        if self.is_for_life:
            yield Rule("term_years", "must be empty", pl.col("term_years").is_null())
        if not self.with_profit:
            yield Rule("bonus_units", "must be 0, without with_profit,", pl.col("bonus_units") == 0)


def product_faults(
    frame: pl.DataFrame, settings: ValuationSettings, file: Path
) -> Iterator[pl.DataFrame]:
    """Yield the faults of rows that lack what their product needs, or have what it cannot use."""
    groups: dict[_Needs, list[Ints]] = {}
    for _, own, places in product_terms(frame, settings):
        try:
            groups.setdefault(_Needs.of(own), []).append(places)
        except ModelError:
            continue  # reported when the product's model is built
    for needs, parts in groups.items():
        rows = rows_in(frame, parts)
        if found := broken_rules(rows, file, list(needs.rules())):
            products = rows.select(pl.col("row").cast(pl.Int64), "product")
            named = all_faults(found).join(products, on="row", how="left", maintain_order="left")
            yield named.with_columns(rule=_FOR_PRODUCT).drop("product")


def class_faults(
    frame: pl.DataFrame, parts: Sequence[Variant | Unvalued], file: Path
) -> Iterator[pl.DataFrame]:
    """Yield the faults of rows whose values select no settings, or are not numbers in range.

    ``parts`` is the frame split into variants and the rows that fit none.
    """
    numbers: dict[tuple[str, NumberColumn], list[Ints]] = {}
    for part in parts:
        if isinstance(part, Variant):
            assert part.setup.policy_class
            for setting in part.setup.policy_class.numbers.items():
                numbers.setdefault(setting, []).append(part.places)
            continue
        column, rule = part.error.column, str(part.error)
        if stored_name(column) not in frame.columns:
            yield fault(file, rule, column)
        else:
            rule += f" for the product {part.product}" if rule == "must be given" else ""
            yield _faults(file, rows_at(frame, part.places), column, rule)
    for (key, own), places in numbers.items():
        (low, high), rows = own.bounds, rows_in(frame, places)
        wrong = rows.filter(~has_number(own))
        for (is_empty,), alike in wrong.group_by(
            pl.col(TERMS + own.column).is_null().alias("empty"), maintain_order=True
        ):
            rule = f"must be a number from {low:g} to {high:g}, as {key} comes from it"
            empty = f"must be given, as {key} comes from it and has no default"
            yield _faults(file, alike, own.column, empty if is_empty else rule)


def variant_faults(
    variant: Variant, rows: pl.DataFrame, faults: pl.DataFrame, file: Path, others_are_valued: bool
) -> pl.DataFrame:
    """The ``faults`` of a variant's settings, with the ``rows`` whose values led to them.

    If the key at fault takes its value from a column, and the product's other variants can be
    valued, the cell is wrong and the fault is each policy's. Otherwise it is the valuation file's.
    """
    assert variant.setup.policy_class
    key, rule = faults.select("column", "rule").row(0)
    for setting, term in variant.setup.policy_class.terms.items():
        column = next((name for name in variant.values if term.endswith(f", from {name}")), None)
        is_at_fault = key.count(".") > 1 and f"{setting}.".startswith(f"{key}.")
        if column and is_at_fault and others_are_valued:
            return _faults(file, rows, column, f"is no value for {setting}: {rule}")
    plain = ("sex", SECOND_LIFE)
    values = [f"{n} = {value or ''}" for n, value in variant.values.items() if n not in plain]
    whose = f" (for the policies with {', '.join(values)}, such as {rows['policy_id'][0]})"
    return faults.with_columns(rule=pl.col("rule") + whose) if values else faults


def _faults(file: Path, rows: pl.DataFrame, column: str, rule: str) -> pl.DataFrame:
    """A fault for each row, under the name that the valuation file has for the column."""
    found = row_faults(file, rows, stored_name(column), rule)
    return found.with_columns(column=pl.lit(column))
