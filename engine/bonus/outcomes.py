"""What a fund's projection records of each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from ultimo.engine.numerics.arrays import Floats

QUANTITIES = ("technical_reserve", "market_reserve", "second_order_rate", "bonus_cash_flow")
"""What is recorded of each cohort by year, in money of its time. Its dividend base comes last."""
RATE, BASE = QUANTITIES.index("second_order_rate"), len(QUANTITIES)

DECISIONS = ("buffer", "terminal_bonus_rate", "risky_share")
"""What is recorded of a managed fund by year. The last is the share in equity and property."""

MARTINGALES = ("deflator", "bond", "equity", "property")
TEST_TERM = 10.0
"""The remaining term, in years, of the bond in the martingale test."""


class Flow(IntEnum):
    """A fund's cash flows that depend on the scenario. Only a managed fund has more than one."""

    BONUS = 0  # terminal bonus included
    TERMINAL_BONUS = 1
    BEHAVIOUR = 2  # what further surrenders add to the guaranteed payments
    OWNERS_SHARE = 3
    INJECTIONS = 4


@dataclass(frozen=True, eq=False)
class ScenarioOutcomes:
    """What happened in each scenario, which is the last axis of every array.

    Three are deflated totals: the ``bonus`` paid, [cohort], the ``guaranteed`` payments of the
    market basis, and the assets ``left`` at the end. The rest are by year: the ``assets``, the
    ``martingales``, [year, MARTINGALES], the ``cohorts``' records, [year, cohort, QUANTITIES and
    then the dividend base], the deflated ``flows``, [year, Flow], the deflated bonus that is
    ``granted`` in the year, the ``short_rate``, and any ``decisions``, [year, DECISIONS].
    """

    bonus: Floats
    guaranteed: Floats
    left: Floats
    assets: Floats
    martingales: Floats
    cohorts: Floats
    flows: Floats
    granted: Floats
    short_rate: Floats
    decisions: Floats

    @classmethod
    def joined(cls, parts: Sequence["ScenarioOutcomes"]) -> "ScenarioOutcomes":
        """Put the outcomes of consecutive scenarios side by side."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    @property
    def best_estimate(self) -> Floats:
        """All deflated payments to and from the policyholders, by scenario."""
        behaviour = self.flows[:, Flow.BEHAVIOUR : Flow.BEHAVIOUR + 1].sum(axis=(0, 1))
        return np.asarray(self.guaranteed + self.bonus.sum(axis=0) + behaviour)
