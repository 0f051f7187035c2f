"""Bases, their rates and expenses, and named rates and interest that no product is valued with."""

from collections.abc import Iterator, Mapping, Sequence

from ultimo.engine import Basis, Expenses, FlatInterest, Inflation, Product
from ultimo.schemas.settings.bases import BasisSettings, ExpenseSettings
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.classes import OPTION_RATES
from ultimo.tasks.builders.products import example_products, further_bases
from ultimo.tasks.inputs.without_effect.sections import default_of, given
from ultimo.tasks.runtime.task_io import Setup


def idle_keys(setup: Setup, products: Mapping[str, Product]) -> Iterator[tuple[str, str]]:
    """Yield each basis, part of a basis or name that serves none of the products, and why."""
    settings = setup.settings
    if settings.varying:
        yield from _never_named(settings)
        return
    users = _users(settings, products)
    for name, basis in settings.bases.items():
        if (name, "") not in users:
            yield f"bases.{name}", "no product is valued on this basis, or on one that extends it"
            continue
        for part in _parts(basis):
            if (name, part) not in users:
                yield f"bases.{name}.{part}", "no product that is valued on this basis uses it"
        if basis.expenses and (payers := users.get((name, "expenses"))):
            for key in _idle_expenses(basis.expenses, payers):
                reason = "no product on this basis has a payment or expense that it applies to"
                yield f"bases.{name}.expenses.{key}", reason
    places = {
        "rates": (settings.bases, settings.rates),
        "interest": (
            settings.bases,
            settings.interest,
            settings.stresses,
            settings.surplus,
            settings.solvency_ii,
        ),
    }
    for section, referring in places.items():
        mentioned = set(_words(referring))
        for name in (name for name in getattr(settings, section) if name not in mentioned):
            yield f"{section}.{name}", "nothing refers to it by this name"


def _never_named(settings: ValuationSettings) -> Iterator[tuple[str, str]]:
    """Where settings vary by policy, only a section that no case names is known to be idle."""
    if any(section.takes_names for section in settings.varying.values()):
        return
    mentioned = {"market", *_words(settings)}
    mentioned.update(_words([section.examples for section in settings.varying.values()]))
    for table in ("bases", "rates", "interest"):
        for name in (name for name in getattr(settings, table) if name not in mentioned):
            yield f"{table}.{name}", "nothing refers to it by this name"


def bases_of(settings: ValuationSettings, product: str) -> dict[str, bool]:
    """Return the bases that a product is valued on, each with whether its options act there."""
    own = settings.products[product]
    without_options = dict.fromkeys(filter(None, [own.technical_basis, own.premium_basis]), False)
    with_options = [settings.market_basis(product), *further_bases(settings, product)]
    return {**without_options, **dict.fromkeys(with_options, True)}


def lineage(settings: ValuationSettings, name: str | None) -> dict[str, BasisSettings]:
    """Return a basis and those that it extends by name, the nearest first."""
    found: dict[str, BasisSettings] = {}
    while name is not None and name in settings.bases and name not in found:
        found[name] = settings.bases[name]
        name = found[name].extends
    return found


def _parts(basis: BasisSettings) -> list[str]:
    """The keys of a basis that are inherited one by one."""
    prices = [] if basis.inflation is None else ["inflation"]
    return [
        *given(basis, "interest", "expenses", "account_returns"),
        *prices,
        *(f"rates.{name}" for name in basis.rates),
    ]


def _users(
    settings: ValuationSettings, products: Mapping[str, Product]
) -> dict[tuple[str, str], list[Product]]:
    """The products that use each part of each basis; the part "" is the basis as a whole."""
    users: dict[tuple[str, str], list[Product]] = {}
    # A product may have an example for one life and one for two, with different rates.
    for name, product in (own for own in example_products(settings) if own[0] in products):
        for basis, has_options in bases_of(settings, name).items():
            rates = [transition.rate for transition in product.transitions]
            rates += (o for o in OPTION_RATES if has_options and getattr(product.options, o))
            wanted = {"interest", "expenses", *(f"rates.{rate}" for rate in rates)}
            costs = [own.expenses for own in lineage(settings, basis).values() if own.expenses]
            if any(p.indexation for p in product.payments) or (costs and costs[0].indexed):
                wanted.add("inflation")
            wanted.update(["account_returns"] if product.account else [])
            for owner, own in lineage(settings, basis).items():
                supplied = wanted.intersection(_parts(own))
                wanted -= supplied
                for part in ("", *supplied):
                    users.setdefault((owner, part), []).append(product)
    if settings.analysis and settings.analysis.experience_basis:
        for owner in lineage(settings, settings.analysis.experience_basis):
            users.setdefault((owner, ""), [])
    return users


def _idle_expenses(expenses: ExpenseSettings, products: Sequence[Product]) -> Iterator[str]:
    """The keys without which every product would have the same payments."""

    def basis(own: ExpenseSettings) -> Basis:
        return Basis(FlatInterest(0.0), {}, Expenses(**dict(own)), Inflation((0.01,)))

    whole = basis(expenses)
    for key in given(expenses, *ExpenseSettings.model_fields):
        without = basis(expenses.model_copy(update={key: default_of(expenses, key)}))
        if all(without.payments(product) == whole.payments(product) for product in products):
            yield key


def _words(value: object) -> Iterator[str]:
    """Every string among the values of some settings, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Section | dict | tuple | list):
        for item in value if isinstance(value, tuple | list) else dict(value).values():
            yield from _words(item)
