"""From the valuation file's treaties to the engine's."""

from collections.abc import Callable

from ultimo.engine import Basis, ModelError
from ultimo.engine.reinsurance.model import CededModel, ceded_model
from ultimo.engine.reinsurance.treaties import NOTHING_CEDED, Cover, RiskPremium, Treaty
from ultimo.engine.valuation.model import Model
from ultimo.schemas.settings.treaties import TreatySettings
from ultimo.tasks.builders.bases import blamed_on, named
from ultimo.tasks.builders.numbers import number_of
from ultimo.tasks.runtime.task_io import Setup


def under_treaty(
    setup: Setup, product: str, gross: Model, basis_named: Callable[[str], Basis]
) -> CededModel:
    """Return the ceded model of a variant, under the treaty that its setup names.

    Nothing is ceded of a product that is not under that treaty.
    """
    own = setup.settings.products[product]
    if setup.treaty not in own.treaties:
        return ceded_model(gross, NOTHING_CEDED)
    with blamed_on(setup, f"products.{product}.treaties"):
        if own.treaties.count(setup.treaty) > 1:
            raise ModelError(f"names '{setup.treaty}' twice; remove one")
        names = own.treaties[: own.treaties.index(setup.treaty) + 1]
        *earlier, terms = (named("treaties", setup.settings.treaties, name) for name in names)
    with blamed_on(setup, f"treaties.{setup.treaty} on products.{product}"):
        risk_premium = None
        if terms.terms == "risk_premium":
            basis = basis_named(terms.premium_basis or own.technical_basis)
            risk_premium = RiskPremium(
                basis, terms.premium_loading, terms.premium_frequency, terms.less_reserve
            )
        treaty = Treaty(
            _cover(terms),
            tuple(map(_cover, earlier)),
            risk_premium,
            terms.commission,
            terms.default_probability,
            terms.default_recovery,
        )
        return ceded_model(gross, treaty)


def _cover(terms: TreatySettings) -> Cover:
    return Cover(
        1.0 if terms.share is None else number_of(terms.share),
        number_of(terms.retention or 0.0),
        None if terms.limit is None else number_of(terms.limit),
    )
