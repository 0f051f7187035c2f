"""Building a cohort's bases and valuation methods from the section ``[analysis]``."""

from dataclasses import dataclass

from ultimo.engine import Basis, Bonus
from ultimo.engine.analysis.bases import Bases, Valuation
from ultimo.schemas.settings.analysis import AnalysisSettings
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import basis_of, model_of
from ultimo.tasks.builders.products import experience_basis, with_returns
from ultimo.tasks.runtime.task_io import Cohort, Setup


def settings_of(setup: Setup) -> AnalysisSettings:
    """Return the section ``[analysis]``, or the defaults if the file has none."""
    return setup.settings.analysis or AnalysisSettings()


@dataclass(frozen=True)
class Plan:
    """The bases on which a cohort is analysed, and its valuation methods by name."""

    bases: Bases
    valuations: dict[str, Valuation]


def plan_of(setup: Setup, cohort: Cohort) -> Plan:
    """Build the bases and valuation methods for a cohort's analysis.

    A stress acts on the market basis, and so on each method or experience that uses that basis.
    """
    settings, chosen, model = setup.settings, settings_of(setup), model_of(setup, cohort)
    own = settings.products[cohort.product]
    roles = {
        "technical": own.technical_basis,
        "premium": own.premium_basis or own.technical_basis,
        "market": settings.market_basis(cohort.product),
        "experience": experience_basis(settings, cohort.product),
    }

    def basis(name: str, role: str = "") -> Basis:
        if name == own.technical_basis and role in ("technical", "premium"):
            return model.technical
        return model.market if name == roles["market"] else basis_of(setup, cohort, name)

    valuations = {}
    for name, method in chosen.valuations.items():
        named = method.basis_for(cohort.product)
        with blamed_on(setup, f"analysis.valuations.{name}"):
            valuations[name] = Valuation(
                basis(named) if named else basis(roles[method.on], method.on),
                method.premium,
                fraction=method.fraction,
                zillmer=method.zillmer,
                bonus=Bonus(**dict(method.bonus or {})),
                benefit_factors=method.benefit_factors,
            )
        if model.product.account and method.premium != "gross":
            # An account is credited with the contract's own premium.
            valuations[name] = Valuation(
                valuations[name].basis, benefit_factors=method.benefit_factors
            )
    bases = Bases(
        model.product,
        model.technical,
        basis(roles["premium"], "premium"),
        with_returns(basis(roles["experience"]), settings, setup.date),
        Bonus(**dict(chosen.bonus or {})),
        settings.steps_per_year,
        settings.periods_per_year,
        Bonus(**dict(own.premium_bonus or {})),
        model.benefits_paid,
        model.sums_instalments,
    )
    return Plan(bases, valuations)
