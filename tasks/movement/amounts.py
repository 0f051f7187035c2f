"""Booking amounts by source, for the opening and the closing side of the movement.

Amounts are arrays [basis, policy], with the market basis first and the technical basis second.
"""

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
    """A batch's contributions to its cohort's movement and profit, summed over its policies.

    A positive step of the movement raises the liabilities, and a positive profit is a gain. Working
    figures that are not published are booked under ``notes``.
    """

    def __init__(self) -> None:
        """Start with nothing booked."""
        self._entries: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(2))
        self._changes: list[pl.DataFrame] = []

    def _add(self, table: str, source: str, amounts: Floats) -> None:
        self._entries[table, source] += amounts.sum(axis=-1)

    def value(self, source: str, amounts: Floats) -> None:
        """Book the policies' values, where ``source`` is ``opening`` or ``closing``."""
        self._add("movement", source, amounts)
        self._add("notes", "size", np.abs(amounts))

    def step(self, source: str, amounts: Floats, profit: str | None = None) -> None:
        """Book a rise in the liabilities, and an equal loss under ``profit`` or else ``source``."""
        self._add("movement", source, amounts)
        self.gain(profit or source, -amounts)

    def change(self, ids: pl.Series, amounts: Floats, is_changed: Flags) -> None:
        """Book the step ``policy_changes`` for the policies whose record ``is_changed``."""
        self.step("policy_changes", amounts[:, is_changed])
        by_policy = pl.DataFrame({"policy_id": ids, **dict(zip(AMOUNTS, amounts, strict=True))})
        self._changes.append(by_policy.filter(is_changed))

    def gain(self, source: str, amounts: Floats) -> None:
        """Book profit that leaves the liabilities unchanged. A single row counts for both bases."""
        self._add("profit", source, amounts)

    def allow(self, expenses: Floats) -> None:
        """Book the expenses that the bases allow for, to be compared with the actual ones."""
        self._add("notes", "allowed", expenses)

    def note_commission(self, commission: Floats) -> None:
        """Book the commission on the premiums that fell due, which is what a reinsurer pays."""
        self._add("notes", "commission_due", commission)

    def write(self, folder: Path, cohort: Cohort) -> None:
        """Write the totals by source and the changes by policy, for ``gather_movement``."""
        rows = [(*key, *amounts) for key, amounts in self._entries.items()]
        frame = pl.DataFrame(rows, ["table", "source", *AMOUNTS], orient="row")
        frame.with_columns(**cohort.columns).write_ipc(folder / ENTRIES)
        pl.concat(self._changes).with_columns(**cohort.columns).write_ipc(folder / CHANGED_VALUES)


def both(projection: Projection, part: Callable[[Period], Floats]) -> Floats:
    """Stack one figure of a projection's market and technical periods, as [basis, policy]."""
    return np.stack([part(projection.market), part(projection.technical)])


def values_in(valued: Output) -> Floats:
    """Read the values that the reserves stage found for a batch, as [basis, policy]."""
    values = valued.table(POLICY_VALUES.name)
    return np.stack([values[name].to_numpy() for name in ("market_value", "technical_reserve")])


def revalued(model: Model, policies: Policies) -> Floats:
    """Value the policies on the model's market and technical bases, as [basis, policy]."""
    values = value_policies(model, policies)
    return np.stack([values.market_value, values.technical_reserve])


def some(policies: Policies, chosen: Flags, count: Floats) -> Policies:
    """Return the ``chosen`` policies with new counts; ``count`` has an element for every policy."""
    return replace(policies, count=count).take(np.flatnonzero(chosen))


def earned_by(matched: Matched, fund: str, expected: Interest) -> Interest:
    """Return the interest that a fund earned in the period.

    That is its actual return at a constant force, or the ``expected`` interest if the actual
    figures give no return.
    """
    given = matched.read("actuals").filter(fund=fund)["investment_return"].drop_nulls()
    if given.is_empty():
        return expected
    return _EvenReturn(given[0], matched.years)


@dataclass(frozen=True)
class _EvenReturn(Interest):
    """A ``total`` return over some ``years`` at a constant force, which has no upper limit."""

    total: float
    years: float

    def discount(self, time: Floats) -> Floats:
        """Return the discount factors for times in years from the earlier date."""
        return np.exp(time * (-math.log1p(self.total) / self.years))
