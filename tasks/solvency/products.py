"""How a product falls under Solvency II: its line of business, its boundary and its risks."""

from ultimo.data.solvency import RuleSet
from ultimo.engine.capital.boundaries import within_boundary
from ultimo.engine.capital.underwriting import Calibration, Exposure
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.engine.valuation.model import Model
from ultimo.schemas.settings.solvency import Line, SolvencyProduct, SolvencySettings
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.runtime.task_io import Setup

HEALTH_LINES = ("health", "health_annuities_from_non_life", "health_reinsurance")

_HEALTH_TEMPLATES = ("disability_annuity", "income_protection")
_USUAL_RISKS = {"disability": "disability", "recovery": "recovery"}


def settings_of(setup: Setup) -> SolvencySettings:
    """Return the section ``[solvency_ii]``, or the defaults if the file has none."""
    return setup.settings.solvency_ii or SolvencySettings()


def has_bonus(setup: Setup) -> bool:
    """Tell whether any product shares in profits, so that its future bonus has to be valued."""
    return any(own.with_profit for _, own in setup.settings.product_cases())


def has_guarantee(product: Product) -> bool:
    """Tell whether a product has an account, and may pay more than that on death or maturity."""
    account = product.account
    return bool(account and (account.maturity_guarantee or account.death_benefit == "greater"))


def terms_of(variant: Variant) -> SolvencyProduct:
    """Return what the section says of a variant's product, or the defaults."""
    return settings_of(variant.setup).products.get(variant.cohort.product) or SolvencyProduct()


def line_of(variant: Variant) -> Line:
    """Return a variant's line of business: the one that is named, or the one its terms suggest."""
    if line := terms_of(variant).line:
        return line
    if variant.product.account:
        return "other_life" if variant.settings.template == "universal_life" else "linked"
    if variant.settings.template in _HEALTH_TEMPLATES:
        return "health"
    return "with_profit" if variant.settings.with_profit else "other_life"


def in_boundary(variant: Variant) -> tuple[Model, Policies]:
    """Return a variant's model and policies, limited to the contract boundary if it has one."""
    terms = terms_of(variant)
    if terms.boundary_years is None:
        return variant.model, variant.policies
    with blamed_on(variant.setup, f"solvency_ii.products.{variant.cohort.product}"):
        then = terms.after_boundary or "ends"
        return within_boundary(variant.model, variant.policies, terms.boundary_years, then)


def risks_of_rates(variant: Variant) -> dict[str, str | None]:
    """Return the risk of each market rate of a variant that is no option; None if it is unknown."""
    model = variant.model
    transitions = [own for own in model.market.transitions(model.product) if not own.is_withdrawal]
    risks = {own.rate: _USUAL_RISKS.get(own.rate) for own in transitions}
    risks |= {own.rate: "mortality" for own in transitions if own.is_death}
    named = settings_of(variant.setup).rates
    return {name: named.get(name, risk) for name, risk in risks.items()}


def exposure_of(variant: Variant, rules: RuleSet) -> Exposure:
    """Return the shocks that apply to a variant, and the rates that they apply to."""
    terms = terms_of(variant)
    sizes = dict(rules.tables["health" if line_of(variant) in HEALTH_LINES else "life"])
    for_pension_funds = sizes.pop("mass_lapse_of_group_pension_funds", None)
    if terms.group_pension_fund:
        sizes["mass_lapse"] = for_pension_funds
    if not terms.revision:
        sizes["revision_increase"] = 0.0
    risks = risks_of_rates(variant)
    if terms.medical:  # its payments are shocked, in place of its rates of falling ill
        risks = {name: risk for name, risk in risks.items() if risk == "mortality"}
    else:
        sizes |= {"medical_payments_change": 0.0, "medical_inflation_change": 0.0}
    mortality, disability, recovery = (
        tuple(name for name, risk in risks.items() if risk == wanted)
        for wanted in ("mortality", "disability", "recovery")
    )
    return Exposure(Calibration(**sizes), mortality, disability, recovery)
