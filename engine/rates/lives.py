"""Rates in a model of two lives: which life a rate is for, and when that life has surely died."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from ultimo.engine.grid.time_grid import Grid, Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import TERM, Dates, Moment
from ultimo.engine.products.lives import as_second_life, dates_of_second, moment_of_second
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import LIMITING_AGE, Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import Derived, Rate
from ultimo.engine.rates.laws import Makeham
from ultimo.engine.rates.masses import AtDates, Mass

_S = TypeVar("_S", bound=Steps)
_NEVER = Makeham(0.0)


@dataclass(frozen=True)
class ByLife(Derived):
    """A rate that differs between the two lives of a policy, or once the other life has died.

    ``rate`` is that of the first life and of a single one, and ``second`` that of the second life.
    ``bereaved`` and ``second_bereaved`` take their places after the other life's death. The second
    life has the first's rates if it is given none, and a life keeps its rate if it is given no
    bereaved one.
    """

    second: Rate | None = None
    bereaved: Rate | None = None
    second_bereaved: Rate | None = None

    def chosen(self, is_second: bool, is_bereaved: bool) -> Rate:
        """Return the rate of one of the lives, before or after the death of the other."""
        usual, later = self.rate, self.bereaved
        if is_second and self.second is not None:
            usual, later = self.second, None
        if is_second and self.second_bereaved is not None:
            later = self.second_bereaved
        return later if is_bereaved and later is not None else usual

    def intensity(self, steps: Steps) -> Floats | None:
        """The intensities of a single life."""
        return self.rate.intensity(steps)

    def scaled(self, factor: float) -> Rate:
        """Scale each of the rates in its own way."""
        others = (self.second, self.bereaved, self.second_bereaved)
        return ByLife(self.rate.scaled(factor), *(own and own.scaled(factor) for own in others))


@dataclass(frozen=True)
class OnSecondLife(Derived):
    """A rate that is taken at the second life's age; see ``as_second_life`` for the difference.

    Ages by policy, such as ``closing_ages``, are returned as the first life's age at that time.
    """

    age_difference: float | None = None

    def lives(self, policies: Policies) -> Policies:
        """Return the policies with the second life in the place of the first."""
        return as_second_life(policies, self.age_difference)

    def steps_of(self, steps: _S) -> _S:
        """Return the same steps with the second life in the place of the first."""
        moved = copy.copy(steps)  # keeps the cached properties, none of which is by age
        object.__setattr__(moved, "policies", self.lives(steps.policies))
        return moved

    def intensity(self, steps: Steps) -> Floats | None:
        """The intensities at the second life's ages."""
        return self.rate.intensity(self.steps_of(steps))

    def mass(self, grid: Grid) -> Floats | None:
        """The masses at the second life's ages."""
        return self.rate.mass(self.steps_of(grid))

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates of the rate, of which those by age follow the second life."""
        return tuple(on_life_of(self, self.rate.dates))

    @property
    def mass_moments(self) -> tuple[Moment, ...]:
        """The times of the rate's single masses, by the second life's age."""
        return tuple(moment_of_second(own, self.age_difference) for own in self.rate.mass_moments)

    @property
    def certain_moments(self) -> tuple[Moment, ...]:
        """The times at which the second life starts a year of certain transition."""
        moments = self.rate.certain_moments
        return tuple(moment_of_second(own, self.age_difference) for own in moments)

    def has_gaps(self, from_age: float) -> bool:
        """Whether the rate may lack a value at any age, as the age given is the first life's."""
        return self.rate.has_gaps(0.0)

    def covers(self, policies: Policies) -> bool:
        """Whether it is plain that none of the second lives ever reaches a gap."""
        return self.rate.covers(self.lives(policies))

    def closing_ages(self, policies: Policies) -> Floats:
        """Return the first life's age at the time when the second reaches its closing age."""
        lives = self.lives(policies)
        return self.rate.closing_ages(lives) + (policies.issue_age - lives.issue_age)

    def issue_ages(self, policies: Policies) -> list[Floats]:
        """Return the second life's ages at issue."""
        return self.rate.issue_ages(self.lives(policies))

    def scaled(self, factor: float) -> Rate:
        """Scale the underlying rate, so that a table's own values are scaled."""
        return replace(self, rate=self.rate.scaled(factor))


def by_life(product: Product, rates: Mapping[Transition, Rate]) -> dict[Transition, Rate]:
    """Return what the ``rates`` of a basis come to for the life that makes each transition.

    Deaths at fixed dates can coincide, so the death of both lives then happens even without a rate.
    """
    is_dated = any(own.ends_a_life and _has_masses(rate) for own, rate in rates.items())
    found: dict[Transition, Rate] = {}
    for own in product.transitions:
        if own in rates:
            rate = _chosen(rates[own], own.life == "second", product.is_bereaved(own))
            found[own] = OnSecondLife(rate, own.age_difference) if own.life == "second" else rate
        elif is_dated and own.is_death and own.life == "both":
            found[own] = _NEVER
    return found


def _parts(rate: Rate) -> dict[str, Rate]:
    """The rates that a rate is made of, by the name of their field."""
    names: Iterable[str] = getattr(rate, "__dataclass_fields__", ())
    return {name: part for name in names if isinstance(part := getattr(rate, name), Rate)}


def _has_masses(rate: Rate) -> bool:
    return isinstance(rate, AtDates | Mass) or any(map(_has_masses, _parts(rate).values()))


def _chosen(rate: Rate, is_second: bool, is_bereaved: bool) -> Rate:
    """Replace each ``ByLife`` within a rate, where a stress may have put it, by one life's rate."""
    if isinstance(rate, ByLife):
        return _chosen(rate.chosen(is_second, is_bereaved), is_second, is_bereaved)
    changed = {
        name: own
        for name, part in _parts(rate).items()
        if (own := _chosen(part, is_second, is_bereaved)) is not part
    }
    return replace(rate, **changed) if changed and is_dataclass(rate) else rate


def own_life(rate: Rate, policies: Policies) -> tuple[Rate, Policies]:
    """Return a rate as that of a single life, and the policies with that life as their only one."""
    return (rate.rate, rate.lives(policies)) if isinstance(rate, OnSecondLife) else (rate, policies)


def single_rate(rate: Rate) -> Rate:
    """Return a rate as that of a single life, whichever life it is for."""
    return rate.rate if isinstance(rate, OnSecondLife) else rate


def on_life_of(rate: Rate, dates: Iterable[Dates]) -> list[Dates]:
    """Return ``dates`` with their ages taken as those of the life that a rate is for."""
    if not isinstance(rate, OnSecondLife):
        return list(dates)
    return [dates_of_second(own, rate.age_difference) for own in dates]


def joint_closing_ages(
    product: Product, rates: Iterable[tuple[Transition, Rate]], policies: Policies
) -> Floats:
    """The first life's age by which a policy on two lives is no longer in force on any basis.

    ``rates`` are the transitions with their rates on all bases. A state is empty once any life
    that can die in it is past its closing age. A state in which nobody can die lasts until its
    payments stop, and at most as long as any life can live.
    """
    by_state: dict[str, dict[object, Floats]] = {state: {} for state in product.live_states}
    oldest = policies.issue_age * 0 + LIMITING_AGE + 1
    for transition, rate in rates:
        if transition.ends_a_life:
            single, lives = own_life(rate, policies)
            younger_by = policies.issue_age - lives.issue_age
            ages = np.fmin(single.closing_ages(lives), LIMITING_AGE + 1) + younger_by
            known, life = by_state[transition.source], (transition.life, transition.age_difference)
            known[life] = np.maximum(known.get(life, ages), ages)
            oldest = np.maximum(oldest, LIMITING_AGE + 1 + younger_by)

    def end_of(state: str) -> Floats:
        if by_state[state]:
            return reduce(np.minimum, by_state[state].values())
        stops = [payment.stop for payment in product.payments if state in payment.states]
        if not stops or TERM in stops or any(t.source == state for t in product.transitions):
            return oldest
        last = reduce(np.maximum, (stop.duration(policies) for stop in stops))
        return np.asarray(np.fmin(last + policies.issue_age, oldest))

    return reduce(np.maximum, map(end_of, product.live_states))
