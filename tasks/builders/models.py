"""A cohort's model and policies, as the engine takes them."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import polars as pl

from ultimo.engine import Basis, Product
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.tasks.builders.bases import SexNeededError, blamed_on, build_basis
from ultimo.tasks.builders.policies import to_policies
from ultimo.tasks.builders.products import (
    build_product,
    experience_basis,
    further_bases,
    with_returns,
)
from ultimo.tasks.builders.stresses import stressed_model
from ultimo.tasks.runtime.task_io import Cohort, Setup


def product_of(setup: Setup, name: str) -> Product:
    with blamed_on(setup, f"products.{name}"):
        return build_product(setup.settings.products[name])


@dataclass(frozen=True)
class _Assumptions:
    """A setup, compared by all that its bases are built from."""

    content: tuple[str, ...]
    setup: Setup = field(compare=False)


@lru_cache(maxsize=64)  # every task of every stage asks for the same few
def _built(assumptions: _Assumptions, name: str, sex: str, mortality: frozenset[str]) -> Basis:
    return build_basis(assumptions.setup, name, sex, mortality)


def basis_of(setup: Setup, cohort: Cohort, name: str) -> Basis:
    """Any basis of the valuation file, for a cohort's product and sex."""
    product = product_of(setup, cohort.product)
    mortality = frozenset(move.rate for move in product.deaths)
    with blamed_on(setup, f"products.{cohort.product}"):
        basis = _built(_Assumptions(setup.assumptions, setup), name, cohort.sex, mortality)
    with blamed_on(setup, f"products.{cohort.product} on bases.{name}"):
        basis.transitions(product)
        basis.payments(product)
    return basis


def premium_basis(setup: Setup, cohort: Cohort) -> Basis:
    own = setup.settings.products[cohort.product]
    return basis_of(setup, cohort, own.premium_basis or own.technical_basis)


def experience_of(setup: Setup, cohort: Cohort) -> Basis:
    """The basis that the cohort has lived, and is expected to live, on."""
    basis = basis_of(setup, cohort, experience_basis(setup.settings, cohort.product))
    return with_returns(basis, setup.settings, setup.date)


def model_of(setup: Setup, cohort: Cohort) -> Model:
    """The cohort's product on its technical and market bases, under the setup's stress."""
    settings = setup.settings
    names = settings.products[cohort.product].technical_basis, settings.market_basis(cohort.product)
    bases = {name: basis_of(setup, cohort, name) for name in set(names)}
    product = product_of(setup, cohort.product)
    model = Model(
        product,
        bases[names[0]],
        bases[names[1]],
        settings.steps_per_year,
        settings.periods_per_year,
        experience=experience_of(setup, cohort) if product.options.uses_asset_share else None,
        benefits_paid=settings.due_next_day == "paid",
    )
    return stressed_model(setup, cohort, model) if setup.stress else model


def policies_of(setup: Setup, cohort: Cohort, frame: pl.DataFrame) -> Policies:
    product = product_of(setup, cohort.product)
    return to_policies(frame, setup.settings, setup.date, cohort.product, product)


def depends_on_sex(setup: Setup, product: str) -> bool:
    """Whether the product's cohorts are split by sex: if any basis that it may use is."""
    plain, cohort = replace(setup, stress=None), Cohort("", product)
    try:
        model_of(plain, cohort)
        premium_basis(plain, cohort)
        for name in further_bases(setup.settings, product):
            basis_of(plain, cohort, name)
    except SexNeededError:
        return True
    return False
