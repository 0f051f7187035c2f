"""A variant's model and policies, as the engine takes them.

These functions take the setup of one variant. The whole valuation's setup will do for a cohort
whose settings depend on nothing but sex.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import polars as pl

from ultimo.engine import Basis, Product
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.tasks.builders.attained_ages import is_by_attained_age, with_age_rates
from ultimo.tasks.builders.bases import blamed_on, build_basis
from ultimo.tasks.builders.classes import SEX, narrowed
from ultimo.tasks.builders.numbers import parameters_in
from ultimo.tasks.builders.policies import to_policies
from ultimo.tasks.builders.products import build_product, experience_basis, with_returns
from ultimo.tasks.builders.stresses import stressed_model
from ultimo.tasks.runtime.task_io import Cohort, Setup

_T = TypeVar("_T")


def _own(setup: Setup, cohort: Cohort) -> Setup:
    """The setup of one variant: the one given, or else that of the cohort's only variant."""
    if setup.policy_class:
        return setup
    return narrowed(setup, cohort.product, {SEX: cohort.sex} if cohort.sex else {})


def _once(setup: Setup, key: object, build: Callable[[], _T]) -> _T:
    """Build something once for a variant, as every task of every stage asks for it."""
    built = setup.policy_class.built if setup.policy_class else {}
    if key not in built:
        built[key] = build()
    return cast(_T, built[key])


def product_of(setup: Setup, name: str) -> Product:
    """Return the named product, as the engine takes it, on the terms of the setup's variant.

    With the whole valuation's setup, a product whose terms vary by policy is only an example.
    """

    def build() -> Product:
        own = setup.settings.products[name]
        product, table = build_product(own), own.premium_table
        if not (table and setup.policy_class and is_by_attained_age(setup.table(table))):
            return product
        return with_age_rates(product, table, setup.table(table), setup.policy_class.values)

    with blamed_on(setup, f"products.{name}"):
        return _once(setup, name, build)


def basis_of(setup: Setup, cohort: Cohort, name: str) -> Basis:
    """Return one of the bases that a variant is valued on, checked against its product."""
    setup = _own(setup, cohort)

    def build() -> Basis:
        product = product_of(setup, cohort.product)
        with blamed_on(setup, f"products.{cohort.product}"):
            basis = build_basis(
                setup, name, frozenset(transition.rate for transition in product.deaths)
            )
        with blamed_on(setup, f"products.{cohort.product} on bases.{name}"):
            basis.transitions(product)
            basis.payments(product)
        return basis

    return _once(setup, (cohort.product, name), build)


def premium_basis(setup: Setup, cohort: Cohort) -> Basis:
    """Return the basis for pricing the premiums that the portfolio leaves empty."""
    setup = _own(setup, cohort)
    own = setup.settings.products[cohort.product]
    return basis_of(setup, cohort, own.premium_basis or own.technical_basis)


def experience_of(setup: Setup, cohort: Cohort) -> Basis:
    """Return the experience basis, with the past returns that ``[analysis]`` gives."""
    setup = _own(setup, cohort)
    basis = basis_of(setup, cohort, experience_basis(setup.settings, cohort.product))
    return with_returns(basis, setup.settings, setup.date)


def model_of(setup: Setup, cohort: Cohort) -> Model:
    """Return the product on its two bases, under the setup's stress and treaty."""
    setup = _own(setup, cohort)
    settings, product = setup.settings, product_of(setup, cohort.product)
    paid = settings.due_next_day == "paid"

    def build() -> Model:
        return Model(
            product,
            basis_of(setup, cohort, settings.products[cohort.product].technical_basis),
            basis_of(setup, cohort, settings.market_basis(cohort.product)),
            settings.steps_per_year,
            settings.periods_per_year,
            experience=experience_of(setup, cohort) if product.options.uses_asset_share else None,
            benefits_paid=paid,
            sums_instalments=True,
        )

    key = (cohort.product, settings.steps_per_year, settings.periods_per_year, paid)
    model = _once(setup, key, build)
    model = stressed_model(setup, cohort, model) if setup.stress else model
    if setup.treaty is None:
        return model
    from ultimo.tasks.builders.treaties import under_treaty  # which a gross book need not load

    return under_treaty(setup, cohort.product, model, lambda name: basis_of(setup, cohort, name))


def policies_of(setup: Setup, cohort: Cohort, frame: pl.DataFrame) -> Policies:
    """Convert a variant's rows, which have been through ``with_clocks``, to the engine's arrays."""
    setup = _own(setup, cohort)
    product, numbers = product_of(setup, cohort.product), parameters_in(setup, frame)
    return to_policies(frame, setup.settings, setup.date, cohort.product, product, numbers)
