"""Splitting policies into variants: those of one product that are valued on the same settings.

A cohort is a name in the results, and a batch is the unit of work. A batch may have many variants,
which its task values one after another.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ultimo.engine import Product
from ultimo.engine.numerics.arrays import Ints
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.schemas.faults import InputError
from ultimo.schemas.settings.products import ProductSettings
from ultimo.tasks.builders.classes import SEX, narrowed
from ultimo.tasks.builders.models import model_of, policies_of, product_of
from ultimo.tasks.builders.splitting import Unvalued, Values, divide, rows_at
from ultimo.tasks.runtime.task_io import Batch, Cohort, Setup


@dataclass(frozen=True, eq=False)
class Variant:
    """The policies of one product that are valued on the same settings.

    ``places`` are their row numbers in the frame that was split, and ``values`` are theirs in the
    columns that chose the settings. ``setup`` has those settings alone, and ``cohort`` is the name
    that their results go under.
    """

    setup: Setup
    cohort: Cohort
    values: Values
    places: Ints
    _source: pl.DataFrame

    def part_of(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return the variant's rows of any frame whose rows match those of the one split."""
        return rows_at(frame, self.places)

    @cached_property
    def rows(self) -> pl.DataFrame:
        """The variant's policies."""
        return self.part_of(self._source)

    @property
    def settings(self) -> ProductSettings:
        """The product's section of the valuation file, as these policies have it."""
        return self.setup.settings.products[self.cohort.product]

    @property
    def product(self) -> Product:
        """The product, as the engine takes it."""
        return product_of(self.setup, self.cohort.product)

    @cached_property
    def model(self) -> Model:
        """The product on its bases, under the setup's stress."""
        return model_of(self.setup, self.cohort)

    @cached_property
    def policies(self) -> Policies:
        """The rows, which must have been through ``with_clocks``, as the engine's arrays."""
        return policies_of(self.setup, self.cohort, self.rows)


def split(setup: Setup, frame: pl.DataFrame, fund: str = "") -> Iterator[Variant | Unvalued]:
    """Yield the variants among some policies, and as ``Unvalued`` the rows that fit none.

    Rows of unknown products are left out. The order is the same in any frame.
    """

    def variant(product: str, values: Values, places: Ints) -> Variant:
        cohort = Cohort(fund, product, values.get(SEX) or "")
        return Variant(narrowed(setup, product, values), cohort, values, places, frame)

    return divide(frame, setup.settings.products, variant)


def variants_in(setup: Setup, frame: pl.DataFrame, fund: str = "") -> list[Variant]:
    """List the variants among validated policies; a row that fits none raises ``ClassError``."""
    variants = []
    for part in split(setup, frame, fund):
        if isinstance(part, Unvalued):
            raise part.error
        variants.append(part)
    return variants


def variants_of(setup: Setup, batch: Batch) -> list[Variant]:
    """List the variants of a batch. Their rows are consecutive, and in this order."""
    return variants_in(setup, batch.read(), batch.cohort.fund)


def variants_without_policies(setup: Setup, product: str) -> list[Variant]:
    """List the variants of a product that sex alone determines, for checks without policies."""
    sexes = pl.DataFrame({"product": [product] * 2, SEX: ["M", "F"]})
    return [part for part in split(setup, sexes) if isinstance(part, Variant)]


def variants_by_product(setup: Setup, batches: Sequence[Batch]) -> dict[str, list[Variant]]:
    """Return the book's variants by product. A product without policies has at most one.

    That one is left out if its model cannot be built, as when a table has only the other sex.
    """
    found: dict[str, list[Variant]] = {}
    for batch in batches:
        found.setdefault(batch.cohort.product, []).extend(variants_of(setup, batch))
    for name in (name for name in setup.settings.products if name not in found):
        found[name] = []
        for variant in variants_without_policies(setup, name):
            with suppress(InputError):
                model_of(variant.setup, variant.cohort)
                found[name] = [variant]
    return found


def by_variant(variants: Sequence[Variant], read: Callable[[Variant], object]) -> pl.Expr:
    """Return a column with what ``read`` gives for each row's variant.

    The variants' rows must be consecutive and in order, as they are in a batch.
    """
    values = [read(variant) for variant in variants]
    if all(value == values[0] for value in values):
        return pl.lit(values[0])
    numbers = np.repeat(np.arange(len(variants)), [len(variant.places) for variant in variants])
    return pl.lit(pl.Series(values, strict=False).gather(numbers))
