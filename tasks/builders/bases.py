"""Building the engine's rates, interest and bases from the valuation file's settings."""

import math
import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import TypeVar

import numpy as np
import polars as pl

from ultimo import engine
from ultimo.engine.interest.curves import Interest
from ultimo.engine.products.policies import PerPolicy
from ultimo.engine.rates.age_shifts import ShiftByPolicy, age_shifted
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.lives import ByLife
from ultimo.engine.rates.time_in_state import with_factors
from ultimo.schemas.faults import InputError, fault, nearest
from ultimo.schemas.settings import interest as interests
from ultimo.schemas.settings import rates
from ultimo.schemas.settings.accounts import ListedReturns, ReturnsFile, ReturnsSpec
from ultimo.schemas.settings.bases import BasisSettings, ExpenseSettings
from ultimo.schemas.settings.number_columns import ShiftColumn
from ultimo.schemas.settings.sources import Source
from ultimo.tasks.builders import rate_tables as tables
from ultimo.tasks.builders.accounts import returns_in
from ultimo.tasks.builders.curves import listed_curve, stored_curve
from ultimo.tasks.builders.inflation import build_inflation
from ultimo.tasks.builders.table_classes import rows_of_class
from ultimo.tasks.builders.time_in_state import intensities_of, termination_table
from ultimo.tasks.runtime.task_io import Setup, Stored, stored_table

_T = TypeVar("_T")


@contextmanager
def blamed_on(setup: Setup, key: str) -> Iterator[None]:
    """Turn the engine's ``ModelError`` into an ``InputError`` about a valuation file's key."""
    try:
        yield
    except engine.ModelError as error:
        raise InputError(fault(setup.file, str(error), key)) from None


def named(section: str, known: Mapping[str, _T], name: str, seen: tuple[str, ...] = ()) -> _T:
    """Look up a name in a section of the valuation file, refusing unknown or circular names.

    ``seen`` has the names whose definitions led to this one.
    """
    if name not in known:
        raise engine.ModelError(f"[{section}] has no '{name}'; {nearest(name, known)}")
    if name in seen:
        raise engine.ModelError(f"[{section}] goes round in a circle: {' -> '.join((*seen, name))}")
    return known[name]


def basis_settings(setup: Setup, name: str, seen: tuple[str, ...] = ()) -> BasisSettings:
    """Return the settings of a named basis, with all that it inherits through ``extends``."""
    own = named("bases", setup.settings.bases, name, seen)
    return own.over(basis_settings(setup, own.extends, (*seen, name))) if own.extends else own


def build_basis(setup: Setup, name: str, mortality: frozenset[str]) -> engine.Basis:
    """Build a named basis for the setup's variant: its interest, rates and expenses.

    ``mortality`` names the rates of the transitions that are deaths.
    """
    assert setup.policy_class, "a basis is built for one variant"
    values, known = setup.policy_class.values, setup.policy_class.rates
    own = basis_settings(setup, name)
    with blamed_on(setup, f"bases.{name}.interest"):
        if own.interest is None:
            raise engine.ModelError("is missing")
        interest = build_interest(setup, own.interest)
    built = {}
    for role, spec in own.rates.items():
        if (key := (repr(spec), role in mortality)) not in known:
            with blamed_on(setup, f"bases.{name}.rates.{role}"):
                known[key] = RateBuilder(setup, role in mortality, values).build(spec)
        built[role] = known[key]
    if setup.policy_class.second:
        built = _by_life(setup, name, mortality, built)
    expenses = engine.Expenses(**dict(own.expenses or ExpenseSettings()))
    with blamed_on(setup, f"bases.{name}.inflation"):
        inflation = None if own.inflation is None else build_inflation(setup, own.inflation)
    with blamed_on(setup, f"bases.{name}.account_returns"):
        returns = None if own.account_returns is None else _returns(setup, own.account_returns)
    return engine.Basis(interest, built, expenses, inflation, returns)


def _returns(setup: Setup, spec: ReturnsSpec) -> Interest:
    """Build the path that accounts earn: from a list, from a file, or as a kind of interest."""
    if isinstance(spec, ListedReturns):
        return engine.Returns(spec.returns, frequency=spec.frequency)
    if isinstance(spec, ReturnsFile):
        return returns_in(spec, setup.table(spec))
    return build_interest(setup, spec)


def _by_life(
    setup: Setup, name: str, mortality: frozenset[str], first: Mapping[str, Rate]
) -> dict[str, Rate]:
    """Add to the ``first`` life's rates on a basis the second's, and those after bereavement."""
    assert setup.policy_class and setup.policy_class.second
    own = setup.policy_class.second
    other = replace(setup, settings=setup.settings.with_plain(**own.tables))

    def build(role: str, is_second: bool, is_bereaved: bool) -> Rate | None:
        life, policy_class = (other, own) if is_second else (setup, setup.policy_class)
        assert policy_class
        spec = basis_settings(life, name).rates.get(role)
        changes = any(life.settings.find(rates.RateByBereavement))
        if spec is None or (is_bereaved and not changes):
            return None
        if (
            key := (repr(spec), role in mortality, is_second, is_bereaved)
        ) not in policy_class.rates:
            builder = RateBuilder(
                life, role in mortality, policy_class.values, is_second, is_bereaved
            )
            with blamed_on(setup, f"bases.{name}.rates.{role}"):
                policy_class.rates[key] = builder.build(spec)
        rate: Rate = policy_class.rates[key]
        return rate

    return {
        role: ByLife(
            rate, build(role, True, False), build(role, False, True), build(role, True, True)
        )
        for role, rate in first.items()
    }


def build_interest(
    setup: Setup, spec: interests.InterestSpec, seen: tuple[str, ...] = ()
) -> Interest:
    """Build a flat rate, a curve or a stochastic model of interest from its settings or name.

    ``seen`` has the names that led here, so that a circular definition is refused.
    """
    match spec:
        case str():
            with blamed_on(setup, f"interest.{spec}"):
                own = named("interest", setup.settings.interest, spec, seen)
                return build_interest(setup, own, (*seen, spec))
        case interests.EffectiveInterest():
            return engine.FlatInterest.effective(spec.effective)
        case interests.ContinuousInterest():
            return engine.FlatInterest(spec.force_of_interest)
        case interests.ListedCurve():
            return listed_curve(spec)
        case interests.CurveFile():
            return _curve(spec.model_dump_json(), setup.tables[spec.input_name])
        case interests.VasicekInterest():
            return engine.Vasicek(spec.start, spec.drift, spec.reversion, spec.volatility)
        case interests.AutoRegressiveInterest():
            return engine.AutoRegressive(spec.start, spec.mean, spec.persistence, spec.volatility)


@lru_cache(maxsize=32)  # all variants are usually on the same few curves
def _curve(settings: str, stored: Stored) -> Interest:
    return stored_curve(interests.CurveFile.model_validate_json(settings), stored_table(stored))


@dataclass(frozen=True)
class RateBuilder:
    """Builds the transition rates of policies with these ``classes``: sex and other columns.

    ``is_mortality`` says that the rate is one of death, whose table may close at its last age. On
    two lives, it may be for the second life, and for one that has outlived the other.
    """

    setup: Setup
    is_mortality: bool
    classes: Mapping[str, str | None]
    is_second: bool = False
    is_bereaved: bool = False

    def build(self, spec: rates.RateSpec, seen: tuple[str, ...] = ()) -> Rate:
        """Build a rate from its settings or its name under ``[rates]``.

        Its improvement, age shift, factors by time in the state, scale, age limits and frequency
        are applied in that order. ``seen`` has the names that led here.
        """
        if isinstance(spec, str):
            own = named("rates", self.setup.settings.rates, spec, seen)
            with blamed_on(self.setup, f"rates.{spec}"):
                return self.build(own, (*seen, spec))
        rate = self._plain(spec, seen)
        if spec.improvement is not None:
            rate = tables.improvement(spec.improvement, self._rows).applied_to(rate)
        if spec.age_shift and not rate.uses_age:
            raise engine.ModelError("age_shift has no effect, as the rate does not depend on age")
        if isinstance(spec.age_shift, rates.AgeShiftFile):
            rate = age_shifted(rate, tables.shift_by_birth_year(self._rows(spec.age_shift)))
        elif isinstance(spec.age_shift, ShiftColumn):
            rate = age_shifted(rate, ShiftByPolicy(PerPolicy(spec.age_shift.parameter)))
        elif spec.age_shift:
            rate = age_shifted(rate, spec.age_shift)
        if periods := spec.factors_in_state:
            starts = tuple(period.start for period in periods)
            rate = with_factors(rate, starts, [period.factor for period in periods])
        if spec.scale != 1:
            rate = rate.scaled(spec.scale)
        if spec.from_age or spec.until_age is not None:
            rate = rate.between(
                spec.from_age, math.inf if spec.until_age is None else spec.until_age
            )
        return engine.AtDates(rate, spec.frequency) if spec.frequency else rate

    def _plain(self, spec: rates.AnyRate, seen: tuple[str, ...]) -> Rate:
        """Build the law, table or combination of rates itself, before any adjustment."""
        match spec:
            case rates.LawRate():
                return _law(spec)
            case rates.GompertzMakehamRate():
                scale = spec.centre, spec.spread
                return engine.GompertzMakeham(spec.exponent, spec.polynomial, *scale)
            case rates.LogLinearRate():
                periods = [(own.start, own.a, own.b, own.c) for own in spec.periods]
                return engine.ByTimeInState.log_linear(periods)
            case rates.PolicyYearRate(clock="state"):
                values = intensities_of(np.array(spec.probabilities), 1.0)
                return engine.ByTimeInState(tuple(map(float, range(len(values)))), values)
            case rates.ConstantRate():
                return engine.Makeham(spec.intensity)
            case rates.PolicyYearRate():
                return engine.Table(np.array([spec.probabilities]), first_age=None)
            case rates.MassRate():
                return engine.Mass(spec.probability, engine.Moment("age", spec.at_age))
            case rates.TableRate():
                rows = self._rows(spec)
                if spec.ultimate is not None:
                    rows = tables.with_ultimate(rows, self._rows(spec.ultimate), spec)
                build = termination_table if spec.clock == "state" else tables.rate_table
                return build(rows, spec, self.is_mortality)
            case rates.OtherRate():
                return self.build(spec.rate, seen)
            case rates.SumRate():
                total: Rate = reduce(operator.add, (self.build(part, seen) for part in spec.sum))
                return total
            case rates.RateByLife():
                return self.build(spec.second_life if self.is_second else spec.first_life, seen)
            case rates.RateByBereavement():
                after, before = spec.after_bereavement, spec.before_bereavement
                return self.build(after if self.is_bereaved else before, seen)
        assert isinstance(spec, rates.RateBySex)
        return self.build(spec.male if self.classes["sex"] == "M" else spec.female, seen)

    def _rows(self, source: Source) -> pl.DataFrame:
        """Return the rows of a stored table that apply to the policies' classes and sex."""
        rows = rows_of_class(self.setup.table(source), self.classes, source.file)
        if rows["sex"].null_count() == len(rows):
            return rows
        sex = self.classes["sex"]
        rows = rows.filter(pl.col("sex").fill_null(sex) == sex)
        if rows.is_empty():
            raise engine.ModelError(f"{source.file} has no rates for sex {sex}")
        return rows


def _law(spec: rates.LawRate) -> Rate:
    if spec.law == "linear":
        if spec.c is not None or spec.select_years:
            raise engine.ModelError("the linear law takes only a and b")
        return engine.Linear(spec.a, spec.b)
    if spec.c is None:
        raise engine.ModelError(f"the law {spec.law} needs c")
    b, c = spec.b, spec.c
    if spec.law == "g82":
        law = engine.Makeham.g82(spec.a, b, c)
        b, c = law.b, law.c
    elif spec.law == "exponential":
        c = math.exp(min(c, 1.0))
    return engine.Makeham(spec.a, b, c, spec.select_years, spec.select_factor)
