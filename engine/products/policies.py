"""Policies as columns of numbers, and the amounts of a policy that its payments scale with."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats, Ints


class DriverKind(Enum):
    """What conversion to a free (paid-up) policy does to a payment."""

    STOPS = "it stops, as premiums and commission do"
    REDUCED = "it is multiplied by the free-policy factor, as benefits are"
    KEPT = "it goes on in full, as expenses per policy do"
    BONUS = "it goes on in full, and is held once for each of the policy's bonus units"

    def __repr__(self) -> str:
        """The name alone, as the values are long."""
        return f"DriverKind.{self.name}"


@dataclass(frozen=True)
class AmountDriver:
    """The number of a policy that some of its payments are proportional to.

    ``per`` names one of the policy's amounts, such as its benefit, or is None for once per policy.
    The engine values one unit of each driver, and multiplies by what each policy holds of it.
    """

    per: str | None
    kind: DriverKind


@dataclass(frozen=True)
class PerPolicy:
    """Stands for a number that differs by policy: the policies' parameter of this ``name``."""

    name: str


@dataclass(frozen=True)
class Policies:
    """Policies of one product, an array element each. Times are in years.

    ``duration`` is the time since issue at the valuation date, negative for a policy that starts
    later, and ``year`` the calendar time of that date. ``term`` is NaN for life. ``parameters``
    contains the numbers that ``PerPolicy`` stands for, and the further durations that payments
    refer to, in which NaN means the term; ``premium_years`` is always one. ``amounts`` are for one
    policy and ``count`` multiplies them. ``state`` indexes the product's states. A
    ``free_policy_factor`` below 1 marks a free policy. ``mortality_loading`` multiplies the
    insured's force of mortality.
    ``age_rounding`` is by how much ``issue_age`` exceeds the true age at issue.
    """

    issue_age: Floats
    duration: Floats
    term: Floats
    year: Floats
    state: Ints
    count: Floats
    mortality_loading: Floats
    free_policy_factor: Floats
    bonus_units: Floats
    parameters: Mapping[str, Floats]
    amounts: Mapping[str, Floats]
    age_rounding: Floats

    @classmethod
    def of(
        cls,
        issue_age: ArrayLike,
        *,
        duration: ArrayLike = 0.0,
        term: ArrayLike = np.nan,
        year: ArrayLike = np.nan,
        state: ArrayLike = 0,
        count: ArrayLike = 1.0,
        mortality_loading: ArrayLike = 1.0,
        free_policy_factor: ArrayLike = 1.0,
        bonus_units: ArrayLike = 0.0,
        parameters: Mapping[str, ArrayLike] | None = None,
        amounts: Mapping[str, ArrayLike] | None = None,
        age_rounding: ArrayLike = 0.0,
    ) -> "Policies":
        """Build from scalars and arrays; there is one policy for each issue age."""
        size = np.size(issue_age)

        def column(values: ArrayLike) -> Floats:
            return np.array(np.broadcast_to(np.asarray(values, dtype=np.float64), (size,)))

        all_parameters: dict[str, ArrayLike] = {"premium_years": np.nan, **(parameters or {})}
        all_amounts: dict[str, ArrayLike] = {"benefit": 1.0, "premium": np.nan, **(amounts or {})}
        return cls(
            column(issue_age),
            column(duration),
            column(term),
            column(year),
            column(state).astype(np.int64),
            column(count),
            column(mortality_loading),
            column(free_policy_factor),
            column(bonus_units),
            {name: column(values) for name, values in all_parameters.items()},
            {name: column(values) for name, values in all_amounts.items()},
            column(age_rounding),
        )

    def __len__(self) -> int:
        """The number of rows, whatever their counts."""
        return len(self.issue_age)

    @property
    def birth_year(self) -> Floats:
        """The calendar year in which each life was born, whatever the rounding of its age."""
        return np.floor(self.year - self.duration - self.issue_age + self.age_rounding + 1e-6)

    def take(self, rows: Ints | slice) -> "Policies":
        """The policies at ``rows``, in that order."""
        parts: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            is_array = isinstance(value, np.ndarray)
            parts[field.name] = value[rows] if is_array else {k: v[rows] for k, v in value.items()}
        return Policies(**parts)

    def at_issue(self) -> "Policies":
        """Each policy on its day of issue: one policy, in the first state, paying premiums."""
        nothing, ones = np.zeros(len(self)), np.ones(len(self))
        return replace(
            self,
            duration=nothing,
            year=np.round(self.year - self.duration, 10),
            state=nothing.astype(np.int64),
            count=ones,
            free_policy_factor=ones,
            bonus_units=nothing,
        )

    def number(self, value: float | PerPolicy) -> Floats:
        """A term of the product for each policy, whether it is one number or each policy's own."""
        if not isinstance(value, PerPolicy):
            return np.full(len(self), float(value))
        if value.name not in self.parameters:
            raise ModelError(f"a term is the policy's '{value.name}', which it does not have")
        return self.parameters[value.name]

    def weight(self, driver: AmountDriver) -> Floats:
        """How many units of an amount driver one policy holds, ``count`` not included."""
        if driver.per is not None and driver.per not in self.amounts:
            raise ModelError(f"a payment is per '{driver.per}', but the policy has no such amount")
        amount = np.ones(len(self)) if driver.per is None else self.amounts[driver.per]
        if driver.kind == DriverKind.STOPS:
            return np.where(self.free_policy_factor < 1, 0.0, amount)
        if driver.kind == DriverKind.REDUCED:
            return amount * self.free_policy_factor
        return amount * self.bonus_units if driver.kind == DriverKind.BONUS else amount

    def model_point_columns(self) -> list[Floats]:
        """Every column on which the value of one unit of an amount driver can depend."""
        times = [self.issue_age, self.duration, self.term, self.year, *self.parameters.values()]
        times += [self.birth_year] if self.age_rounding.any() else []
        return [*times, self.state.astype(np.float64), self.mortality_loading]
