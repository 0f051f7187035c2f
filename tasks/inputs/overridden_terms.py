"""Warnings about a policy's term or premium that its product's age limits override."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

import polars as pl

from ultimo.engine.numerics.arrays import Ints
from ultimo.schemas.portfolio import given_premium
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.product_keys import product_terms
from ultimo.tasks.builders.splitting import rows_in
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import Setup

_AGE, _TERM = pl.col("age"), pl.col("term_years")
_EXAMPLES = 3
_Place = tuple[str, int, str]
"""A product, and the number and text of one of its warnings."""

_SLACK = 1  # years: whole terms and exact ages seldom end on a birthday


def overridden_warnings(setup: Setup, policies: StoredPortfolio) -> Iterator[tuple[str, str]]:
    """Warn of the terms and premiums that a product's own ages cut short, by product."""
    settings = setup.settings
    if not (
        doubted := {
            name for name, own in settings.product_cases() if any(True for _ in _doubts(own))
        }
    ):
        return
    # Only whether a premium is paid matters here, so an instalment will do for it.
    premium = given_premium(policies.scan())
    given = pl.any_horizontal(pl.col("term_years", "premium_years", "premium").is_not_null())

    def in_piece(piece: pl.DataFrame) -> list[tuple[_Place, int, list[str]]]:
        frame = piece.with_columns(premium=premium).filter(pl.col("product").is_in(doubted), given)
        return list(_found(with_clocks(frame, settings, setup.date), settings))

    counts: Counter[_Place] = Counter()
    examples: dict[_Place, list[str]] = {}
    for place, count, ids in chain.from_iterable(policies.map(in_piece)):
        counts[place] += count
        examples.setdefault(place, []).extend(ids)
    for place, count in sorted(counts.items()):
        name, _, message = place
        first = ", ".join(examples[place][:_EXAMPLES])
        more = f" and {count - _EXAMPLES} more" if count > _EXAMPLES else ""
        yield name, f"{message}, for {count:,} of its policies: {first}{more}"


def _found(
    frame: pl.DataFrame, settings: ValuationSettings
) -> Iterator[tuple[_Place, int, list[str]]]:
    """Yield each product and warning that applies, the number of its policies, and the first."""
    groups: dict[_Place, tuple[pl.Expr, list[Ints]]] = {}
    for name, own, places in product_terms(frame, settings):
        for number, (message, applies) in enumerate(_doubts(own)):
            groups.setdefault((name, number, message), (applies, []))[1].append(places)
    for place, (applies, parts) in groups.items():
        rows = rows_in(frame, parts)
        if len(found := rows["policy_id"].filter(rows.select(applies).to_series())):
            yield place, len(found), found.head(_EXAMPLES).to_list()


def _doubts(own: ProductSettings) -> Iterator[tuple[str, pl.Expr]]:
    """Yield each warning that a product's ages can give rise to, and the test of a policy."""
    retires = 65 if own.retirement_age is None and own.template == "pension" else own.retirement_age
    ends = own.end_age or (retires if own.template == "disability_annuity" else None)
    if ends is not None:
        yield f"term_years is cut short at age {ends:g}", ends + _SLACK < _AGE + _TERM
    if retires is None or own.template == "disability_annuity":
        return
    yield f"term_years ends before the annuity from age {retires:g}", retires >= _AGE + _TERM
    if own.premium_frequency != "single":
        late = retires + _SLACK < _AGE + pl.col("premium_years")
        yield f"premium_years is cut short at age {retires:g}", late
        unpaid = (retires <= _AGE) & (pl.col("premium") > 0)
        yield f"no premium falls due, as the policy was issued after age {retires:g}", unpaid
