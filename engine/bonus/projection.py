"""A fund's tables, and their projection through blocks of scenarios."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from ultimo.engine.bonus.cohort_inputs import CohortInputs
from ultimo.engine.bonus.floored_units import ContributionInterest, FlooredUnits
from ultimo.engine.bonus.fund_kernel import Tables
from ultimo.engine.bonus.rules import Contribution, Fund, Kappa
from ultimo.engine.bonus.scenario_run import RunInputs, ScenarioOutcomes, ScenarioRun
from ultimo.engine.bonus.unit_equations import UnitEquations, UnitTables
from ultimo.engine.bonus.user_rules import UserRulesRun
from ultimo.engine.errors import ModelError
from ultimo.engine.interest.curves import Interest
from ultimo.engine.scenarios.prices import Scenarios

_LEAST = 1e-7  # of a cohort's largest reserve: less is rounding error, and gets no rate


class FundProjection:
    """A fund with the ledgers of its cohorts, ready for scenarios on today's ``curve``."""

    def __init__(
        self, fund: Fund, ledgers: Sequence[CohortInputs], design: UnitEquations, curve: Interest
    ) -> None:
        forward, rule = design.timeline.force(curve), fund.dividends
        self.setting = RunInputs(
            fund,
            design,
            _tables(fund, ledgers, design, curve),
            forward,
            tuple(roll for ledger in ledgers for roll in ledger.rolls),
            tuple(
                (
                    k,
                    FlooredUnits.joined(ledger.floored),
                    ContributionInterest(rule, ledger.technical_rate, forward),
                )
                for k, ledger in enumerate(ledgers)
                if ledger.floored and isinstance(rule, Contribution)
            ),
            tuple((k, sums) for k, ledger in enumerate(ledgers) for sums in ledger.projected),
        )

    def run(
        self, scenarios: Scenarios, numbers: range, width: int | None = None
    ) -> ScenarioOutcomes:
        """Project some scenarios, whole pairs, ``width`` (an even number) at a time.

        Results do not depend on the width. It is smaller where the units would crowd the cache.
        """
        width = width or (1024 if len(self.setting.tables.owner) <= 32 else 256)
        fund = self.setting.fund
        kind = (
            UserRulesRun if callable(fund.dividends) or callable(fund.investment) else ScenarioRun
        )
        parts = [
            kind(self.setting, scenarios, numbers[first : first + width]).run()
            for first in range(0, len(numbers), width)
        ]
        columns = (
            [getattr(part, field.name) for part in parts] for field in fields(ScenarioOutcomes)
        )
        return ScenarioOutcomes(*(np.concatenate(column, axis=-1) for column in columns))


def _tables(
    fund: Fund, ledgers: Sequence[CohortInputs], design: UnitEquations, curve: Interest
) -> Tables:
    parts = [(k, units) for k, ledger in enumerate(ledgers) for units in ledger.systems(design)]
    if not parts and not any(ledger.floored or ledger.projected for ledger in ledgers):
        raise ModelError("the fund has no policy with a benefit that bonus can buy")
    rate, reserve, base, value = (
        np.stack([getattr(ledger, name) for ledger in ledgers], axis=1)
        for name in ("technical_rate", "reserve", "base", "value")
    )
    cash = -np.diff(value, axis=0, append=0.0)
    units = UnitTables.joined([design.guaranteed(reserve, cash), *(units for _, units in parts)])
    owners = np.array([k for k, own in parts for _ in range(own.slots)], dtype=np.int64)
    moves = (units.stay != 1).any(axis=0)
    live = (units.reserve != 0) | (units.moments[..., 0] != 0)
    # Units that are worthless for a while must still run off, if their slot has a value later.
    live[:, moves] = np.logical_or.accumulate(live[::-1, moves])[::-1]
    feeds = np.broadcast_to(np.isin(np.arange(units.slots), units.sources), live.shape)
    least = np.broadcast_to(_LEAST * np.abs(base).max(axis=0), base.shape)
    timeline = design.timeline
    return Tables(
        kappa=float(fund.dividends.kappa) if isinstance(fund.dividends, Kappa) else -1.0,
        weight=timeline.weight,
        year=np.where(timeline.is_year, timeline.times, -1).astype(np.int64),
        discount=curve.discount(timeline.times),
        guaranteed_cash=cash.sum(axis=1),
        cohorts=np.stack([rate, reserve - base, least], axis=-1),
        order=np.argsort(rate, axis=1, kind="stable"),
        slots=np.stack(
            [live, feeds, units.reserve, units.cash, units.purchase, units.grant, units.stay],
            axis=-1,
        ),
        moments=units.moments,
        grown=units.grown,
        moved=units.moved,
        owner=np.r_[np.arange(len(ledgers)), owners],
        starts=len(ledgers) + np.searchsorted(owners, np.arange(len(ledgers) + 1)),
        links=np.stack([units.sources, units.targets], axis=1),
    )
