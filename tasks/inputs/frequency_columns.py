"""Taking a product's frequency of payment from a portfolio column that has the same name."""

import polars as pl
from pydantic import ValidationError

from ultimo.engine import ModelError
from ultimo.schemas.faults import listed
from ultimo.schemas.portfolio import stored_name
from ultimo.schemas.settings.by_policy import same_class
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.products import build_product
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio

FREQUENCIES = ("premium_frequency", "benefit_frequency")


def with_frequency_columns(
    settings: ValuationSettings, policies: StoredPortfolio
) -> tuple[ValuationSettings, list[tuple[str, str]]]:
    """Return settings that read yearly frequencies from the portfolio's columns, and warnings.

    A product whose frequency is not yearly keeps it. So does one whose policies have something in
    the column that is no frequency. Either gets a warning if the column disagrees.
    """
    taken, warnings = [], []
    for key in (key for key in FREQUENCIES if stored_name(key) in policies.schema):
        pairs = policies.distinct(["product", stored_name(key)])
        cells = pl.col(stored_name(key)).drop_nulls().sort()
        for name, values in pairs.group_by("product").agg(cells).sort("product").iter_rows():
            own = settings.products.get(name)
            if own is None or settings.varies(name, key) or not _depends_on(own, key):
                continue
            frequency = getattr(own, key)
            if not (others := [v for v in values if same_class(v) != same_class(frequency)]):
                continue
            if frequency == 1 and all(_is_frequency(key, value) for value in others):
                taken.append((name, key))
            elif frequency != "single":
                message = (
                    f"is {frequency}, although the column {key} has {listed(others, 5)}; "
                    f'set {key} = {{ column = "{key}" }}, with codes for any words, or list the '
                    "column under 'ignore'"
                )
                warnings.append((f"products.{name}.{key}", message))
    if not taken:
        return settings, warnings
    content = settings.model_dump(mode="json")
    for name, own in settings.products.items():
        for key in FREQUENCIES:
            if (name, key) in taken:
                content["products"][name][key] = {"column": key, "default": 1}
            elif not settings.varies(name, key):  # so that it is not inherited
                content["products"][name][key] = getattr(own, key)
    return ValuationSettings.model_validate(content), warnings


def _depends_on(own: ProductSettings, key: str) -> bool:
    """Whether the product has payments that this frequency applies to."""
    try:
        yearly, monthly = (build_product(own.model_copy(update={key: n})) for n in (1, 12))
    except ModelError:
        return False
    return yearly.payments != monthly.payments


def _is_frequency(key: str, text: str) -> bool:
    try:
        ProductSettings.model_validate(
            {"template": "term", key: int(text) if text.isdecimal() else text.casefold()}
        )
    except ValidationError:
        return False
    return True
