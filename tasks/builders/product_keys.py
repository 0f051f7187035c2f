"""Finding each policy's product settings, before its bases and tables are known.

Policies whose product is unknown, or has no case for them, are left out. Validation names those.
"""

from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Ints
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.second_lives import as_the_policy_has_it
from ultimo.tasks.builders.splitting import Unvalued, Values, divide, value_in

Terms = tuple[str, ProductSettings, Ints]
"""A product's name, its plain section, and the places of the rows that have that section."""


def product_terms(
    frame: pl.DataFrame, settings: ValuationSettings, products: Collection[str] | None = None
) -> Iterator[Terms]:
    """Group the policies of all or some ``products`` by the product settings that they have."""

    def terms(name: str, values: Values, places: Ints) -> Terms:
        ask, varying = partial(value_in, values), settings.varying.get(("products", name))
        own = varying.filled(ask).section if varying else settings.products[name]
        return name, as_the_policy_has_it(own, ask), places

    parts = divide(frame, settings.products if products is None else products, terms)
    return (part for part in parts if not isinstance(part, Unvalued))


def by_product(
    frame: pl.DataFrame,
    settings: ValuationSettings,
    key: str | tuple[str, ...],
    read: Callable[[ProductSettings], str | None],
) -> pl.Expr:
    """Return a column with what ``read`` gives for each row's product settings.

    ``key`` names the settings that ``read`` depends on, which may vary by policy.
    """
    keys = (key,) if isinstance(key, str) else key
    values = {name: read(own) for name, own in settings.products.items()}
    product = pl.col("product")
    if len(set(values.values())) == 1:
        plain = pl.lit(next(iter(values.values())), pl.String)
    else:
        plain = product.replace_strict(values, default=None, return_dtype=pl.String)
    if not (varying := [name for _, name in settings.varying if settings.varies(name, *keys)]):
        return plain
    found: list[str | None] = [None]
    numbers = np.zeros(len(frame), dtype=np.int64)
    for _, own, places in product_terms(frame, settings, set(varying)):
        numbers[places] = len(found)
        found.append(read(own))
    chosen = pl.Series(found, dtype=pl.String).gather(numbers)
    return pl.when(product.is_in(varying)).then(chosen).otherwise(plain)
