"""From the settings and columns of a second life to the engine's product and arrays."""

from collections.abc import Callable

import polars as pl
from numpy.typing import ArrayLike

from ultimo import engine
from ultimo.engine import Product
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.lives import second_life_parameters
from ultimo.schemas.portfolio import SECOND_LIFE
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.second_life import SecondLifeSettings


def as_the_policy_has_it(own: ProductSettings, ask: Callable[[str], str | None]) -> ProductSettings:
    """Return a product's settings for the policies with a second life, or for those without.

    ``ask`` gives the policies' value in a column. A product that needs a second life stays as it
    is, and validation names the policies that lack one.
    """
    if own.second_life is None or not own.second_life.is_optional:
        return own
    return own.with_lives(is_joint=ask(SECOND_LIFE) is not None)


def with_second_life(product: Product, own: SecondLifeSettings | None) -> Product:
    """Add the second life, if any, to a product that is written for one."""
    if own is None or not own.changes_the_product:
        return product
    terms = {name: value for name, value in own if name not in ("age_rule", "classes")}
    if own.collective:
        terms["collective"] = engine.CollectiveSpouse(**own.collective.model_dump(exclude={"sex"}))
    return engine.SecondLife(**terms).added_to(product)


def parameters_of_second(
    own: ProductSettings, frame: pl.DataFrame, column: Callable[..., Floats]
) -> dict[str, ArrayLike]:
    """Return the second life's age, loading and rounding as parameters, if the policies have one.

    ``column`` reads a column of the ``frame``, with a value for its empty cells.
    """
    if not own.has_known_second_life or "second_age" not in frame.columns:
        return {}
    age, loading = column("second_age"), column("second_mortality_loading", 1.0)
    return second_life_parameters(age, loading, age - column("second_exact_age"))
