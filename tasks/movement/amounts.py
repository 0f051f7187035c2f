"""What the two sides of the movement share: amounts by source, on both bases at once."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.interest.curves import Interest
from ultimo.engine.movement.period import Period, Projection
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.movement.policy_changes import CHANGED_VALUES
from ultimo.tasks.runtime.task_io import Cohort, Output

ENTRIES = "entries.arrow"
AMOUNTS = ("amount", "technical_amount")
"""The columns for the two rows of every [basis, policy] array here: market, then technical."""


class AmountsBySource:
    """A batch's contributions to its cohort's ``movement``, ``profit`` and working ``notes``."""

    def __init__(self) -> None:
        self._entries: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(2))
        self._changes: list[pl.DataFrame] = []

    def _add(self, table: str, source: str, amounts: Floats) -> None:
        self._entries[table, source] += amounts.sum(axis=-1)

    def value(self, source: str, amounts: Floats) -> None:
        """The opening or the closing value."""
        self._add("movement", source, amounts)
        self._add("notes", "size", np.abs(amounts))

    def step(self, source: str, amounts: Floats, profit: str | None = None) -> None:
        """An addition to the liabilities, which is a loss from the same source unless named."""
        self._add("movement", source, amounts)
        self.gain(profit or source, -amounts)

    def change(self, ids: pl.Series, amounts: Floats, is_changed: Flags) -> None:
        """Book the step ``policy_changes`` for the policies whose record ``is_changed``."""
        self.step("policy_changes", amounts[:, is_changed])
        by_policy = pl.DataFrame({"policy_id": ids, **dict(zip(AMOUNTS, amounts, strict=True))})
        self._changes.append(by_policy.filter(is_changed))

    def gain(self, source: str, amounts: Floats) -> None:
        """Profit that does not move the liabilities; one row of amounts holds for both bases."""
        self._add("profit", source, amounts)

    def allow(self, expenses: Floats) -> None:
        """Expenses that the values have set free, for the actual ones to be held against."""
        self._add("notes", "allowed", expenses)

    def write(self, folder: Path, cohort: Cohort) -> None:
        rows = [(*key, *amounts) for key, amounts in self._entries.items()]
        frame = pl.DataFrame(rows, ["table", "source", *AMOUNTS], orient="row")
        frame.with_columns(**cohort.columns).write_ipc(folder / ENTRIES)
        pl.concat(self._changes).with_columns(**cohort.columns).write_ipc(folder / CHANGED_VALUES)


def both(projection: Projection, part: Callable[[Period], Floats]) -> Floats:
    """A part of the period on both bases, [basis, policy]."""
    return np.stack([part(projection.market), part(projection.technical)])


def values_in(valued: Output) -> Floats:
    """The values that the stage reserves has found for a batch, [basis, policy]."""
    values = valued.table(POLICY_VALUES.name)
    return np.stack([values[name].to_numpy() for name in ("market_value", "technical_reserve")])


def revalued(model: Model, policies: Policies) -> Floats:
    """The policies' values, [basis, policy]."""
    values = value_policies(model, policies)
    return np.stack([values.market_value, values.technical_reserve])


def some(policies: Policies, chosen: Flags, count: Floats) -> Policies:
    """The ``chosen`` policies, with other counts."""
    return replace(policies, count=count).take(np.flatnonzero(chosen))


def earned_by(matched: Matched, fund: str, expected: Interest) -> Interest:
    """The fund's actual return, spread evenly over the period, or else the ``expected`` one."""
    given = matched.read("actuals").filter(fund=fund)["investment_return"].drop_nulls()
    if given.is_empty():
        return expected
    return _EvenReturn(given[0], matched.years)


@dataclass(frozen=True)
class _EvenReturn(Interest):
    """A ``total`` return over some ``years``; by the year it may be more than a basis allows."""

    total: float
    years: float

    def discount(self, time: Floats) -> Floats:
        return np.exp(time * (-math.log1p(self.total) / self.years))
