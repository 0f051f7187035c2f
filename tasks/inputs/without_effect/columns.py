"""Figures in the portfolio that the policy's product does not read."""

from collections.abc import Iterator, Mapping

import polars as pl

from ultimo.engine import Product
from ultimo.engine.features.surrender_values import surrender_drivers
from ultimo.engine.products.dates import PREMIUM_END
from ultimo.schemas.faults import listed
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.inputs.without_effect.bases import bases_of, lineage
from ultimo.tasks.runtime.task_io import Setup

_EXAMPLES = 3


def idle_columns(
    setup: Setup, products: Mapping[str, Product], policies: StoredPortfolio
) -> Iterator[tuple[str, str]]:
    """Yield a warning for each product and column with figures that no payment depends on.

    A 0 is how many extracts write an empty cell, and one year of premiums is how they write a
    single premium, so neither is reported. Nor is a constant or a reporting dimension.
    """
    portfolio = setup.settings.portfolio
    # What a product reads is known only where neither it nor the expenses vary by policy.
    varying = setup.settings.varying
    if any(table == "bases" and own.varies("expenses") for (table, _), own in varying.items()):
        return
    products = {name: own for name, own in products.items() if ("products", name) not in varying}
    read = {name: _columns_read(setup, name, product) for name, product in products.items()}
    columns = {"benefit", "premium", "premium_years"}
    for _, own in setup.settings.product_cases():
        columns.update(own.amount_columns, own.time_columns)
    for column in sorted(
        columns - {*portfolio.constants, *portfolio.dimensions, *setup.settings.term_columns}
    ):
        if not (unread := [name for name in products if column not in read[name]]):
            continue
        is_given = pl.col(column) > (1 if column == "premium_years" else 0)
        found = _counted(policies, column, is_given & pl.col("product").is_in(unread))
        for name, count, examples in found.iter_rows():
            yield (
                name,
                f"{column} has no effect, as no payment of the product depends on it, "
                f"for {count:,} of its policies: {listed(examples, _EXAMPLES)}",
            )


def _counted(policies: StoredPortfolio, column: str, chosen: pl.Expr) -> pl.DataFrame:
    """Return by product the number of the ``chosen`` policies, and the ids of the first few."""
    ids = pl.col("policy_id")

    def in_piece(piece: pl.DataFrame) -> pl.DataFrame:
        return piece.filter(chosen).group_by("product").agg(pl.len(), ids.head(_EXAMPLES))

    found = pl.concat(policies.map(in_piece, ["policy_id", "product", column]))
    return (
        found.group_by("product").agg(pl.sum("len"), ids.explode().head(_EXAMPLES)).sort("product")
    )


def _columns_read(setup: Setup, name: str, product: Product) -> set[str | None]:
    """The columns of amounts and of years that a product's payments and expenses depend on."""
    settings, own = setup.settings, setup.settings.products[name]
    drivers = [*(payment.driver for payment in product.payments), *surrender_drivers(product)]
    read = {driver.per for driver in drivers} | set(own.time_columns)
    read.update(product.account.amounts if product.account else ())
    if any(PREMIUM_END in payment.moments for payment in product.payments):
        read.add("premium_years")
    if own.premium_table:
        read.add("benefit")
    for used in bases_of(settings, name):
        for expenses in (b.expenses for b in lineage(settings, used).values() if b.expenses):
            read.update(c for c in ("benefit", "premium") if getattr(expenses, f"initial_per_{c}"))
            if expenses.per_benefit or expenses.per_benefit_after_premiums:
                read.add("benefit")
    return read
