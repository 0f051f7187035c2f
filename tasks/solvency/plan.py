"""What all tasks of the stage share: the rules and the curves. Making the plan checks the input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ultimo.data.solvency import RuleSet, overridden, rule_set, rules_in_force
from ultimo.engine.bases.stresses import spot_rates
from ultimo.engine.capital.market import InterestShocks
from ultimo.engine.interest.curves import Interest
from ultimo.engine.interest.smoothing_point import SmoothedCurve
from ultimo.schemas.faults import InputError, fault, listed, nearest, refuse
from ultimo.schemas.settings.funds import stated_assets
from ultimo.schemas.settings.interest import InterestSpec
from ultimo.tasks.builders.bases import blamed_on, build_interest
from ultimo.tasks.builders.stresses import market_rates, stressed_interest
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup
from ultimo.tasks.solvency.products import (
    HEALTH_LINES,
    in_boundary,
    line_of,
    risks_of_rates,
    settings_of,
    terms_of,
)

SECTION = "solvency_ii"


@dataclass(frozen=True)
class Plan:
    """The ``rules``, the ``basic`` risk-free spot rates, and their shifts ``up`` and ``down``.

    Rates are effective, and for whole terms from 1 year. ``shifts_are_exact`` is false where the
    curve lacks what the rules' shocks need. ``warnings`` are pairs of a subject and a message.
    """

    rules: RuleSet
    basic: tuple[float, ...]
    up: tuple[float, ...]
    down: tuple[float, ...]
    shifts_are_exact: bool
    warnings: tuple[tuple[str, str], ...]

    @property
    def shifts(self) -> dict[str, tuple[float, ...]]:
        """The shifts of the two scenarios of interest risk, by their names."""
        return {"interest_up": self.up, "interest_down": self.down}


def given(setup: Setup, name: str) -> float | None:
    """Return one of the section's ``inputs`` at the valuation date, or None if it is not given."""
    return stated_assets(settings_of(setup).inputs.get(name), setup.date)


def plan_of(setup: Setup, batches: Sequence[Batch]) -> Plan:
    """Choose the rules and shock the curve, or raise ``InputError`` for the section's faults."""
    own = settings_of(setup)
    rules = overridden(
        rule_set(own.rules or rules_in_force(setup.date)), own.parameters, setup.file
    )
    variants = [variant for batch in batches for variant in variants_of(setup.under(None), batch)]
    refuse(_faults(setup, variants, rules))
    for variant in variants:
        in_boundary(variant)
    basic = _basic_curve(setup, variants)
    shocks = InterestShocks(**rules.tables["interest"])
    if own.interest_up and own.interest_down:
        curves = (_built(setup, key, getattr(own, key)) for key in ("interest_up", "interest_down"))
        up, down = (spot_rates(curve) - spot_rates(basic) for curve in curves)
        if up.mean() <= down.mean():
            rule = "lies below interest_down; exchange the two"
            raise InputError(fault(setup.file, rule, f"{SECTION}.interest_up"))
    else:
        up, down = (shocks.shifts(basic, sign) for sign in (1, -1))
    is_exact = bool(own.interest_up) or shocks.is_exact_on(basic)
    spot = spot_rates(stressed_interest(setup, basic))
    rates, rises, falls = (tuple(values.tolist()) for values in (spot, up, down))
    warnings = tuple(dict.fromkeys(_unshocked_rates(variants)))
    return Plan(rules, rates, rises, falls, is_exact, warnings)


def _built(setup: Setup, key: str, spec: InterestSpec) -> Interest:
    with blamed_on(setup, f"{SECTION}.{key}"):
        return build_interest(setup, spec)


def _basic_curve(setup: Setup, variants: Sequence[Variant]) -> Interest:
    """Return the named curve, or else the book's one market curve, without any adjustment."""
    if spec := settings_of(setup).interest:
        curves = [_built(setup, "interest", spec)]
    else:
        curves = list(
            {id(v.model.market.interest): v.model.market.interest for v in variants}.values()
        )
    curves = [curve.basic if isinstance(curve, SmoothedCurve) else curve for curve in curves]
    if not curves or np.ptp([spot_rates(curve) for curve in curves], axis=0).max() > 1e-12:
        rule = "is missing, and the book has no single market curve; name the basic risk-free one"
        raise InputError(fault(setup.file, rule, f"{SECTION}.interest"))
    return curves[0]


def _faults(setup: Setup, variants: Sequence[Variant], rules: RuleSet) -> Iterator[pl.DataFrame]:
    own, products = settings_of(setup), setup.settings.products
    for name in own.products.keys() - products.keys():
        rule = f"is no product; {nearest(name, products)}"
        yield fault(setup.file, rule, f"{SECTION}.products.{name}")
    known = {name for basis in setup.settings.bases.values() for name in basis.rates}
    known |= {name for variant in variants for name in market_rates(variant.model)}
    for name in own.rates.keys() - known:
        rule = f"is no rate of a basis; {nearest(name, known)}"
        yield fault(setup.file, rule, f"{SECTION}.rates.{name}")
    for name in own.inputs:
        if given(setup, name) is None:
            rule = f"has no amount for {setup.date}; add one for that date or its quarter"
            yield fault(setup.file, rule, f"{SECTION}.inputs.{name}")
    part, whole = given(setup, "reinsurer_default"), given(setup, "default")
    if part is not None and whole is not None and part > whole:
        rule = f"is a part of default, which is only {whole:,.2f}; include it in default"
        yield fault(setup.file, rule, f"{SECTION}.inputs.reinsurer_default", part)
    limit = rules.tables["equity"]["symmetric_adjustment_at_most"]
    if abs(adjustment := given(setup, "symmetric_adjustment") or 0.0) > limit:
        rule = f"must be from {-limit:g} to {limit:g} under {rules.name}; write 3% as 0.03"
        yield fault(setup.file, rule, f"{SECTION}.inputs.symmetric_adjustment", adjustment)
    for variant in {variant.cohort.product: variant for variant in variants}.values():
        key, terms = f"{SECTION}.products.{variant.cohort.product}", terms_of(variant)
        is_health = line_of(variant) in HEALTH_LINES
        if terms.medical and not is_health:
            yield fault(setup.file, 'is for health; set line = "health"', f"{key}.medical")
        if terms.group_pension_fund and is_health:
            yield fault(setup.file, "is for life, and not for health", f"{key}.group_pension_fund")


def _unshocked_rates(variants: Sequence[Variant]) -> Iterator[tuple[str, str]]:
    """Warn of each product that has a rate which is under none of the underwriting risks."""
    for variant in variants:
        if names := [name for name, risk in risks_of_rates(variant).items() if risk is None]:
            message = (
                f"has rates that no shock of Solvency II reaches: {listed(sorted(names), 5)}; "
                f"under [{SECTION}.rates], call each mortality, disability, recovery or none"
            )
            yield f"products.{variant.cohort.product}", message
