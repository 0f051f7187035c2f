"""Projecting a fund through blocks of scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.bonus import stepping
from ultimo.engine.bonus.ledger import Ledger
from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.stepping import ARRIVE, DEPART, State, Tables, advance
from ultimo.engine.bonus.supplied import Supplied, bond_loadings, set_mix
from ultimo.engine.bonus.units import Design, Units
from ultimo.engine.guards import ModelError
from ultimo.engine.interest import Interest
from ultimo.engine.scenarios.prices import Scenarios

WIDTH = 256
"""Scenarios that go through the kernel together. Results do not depend on it."""
TEST_TERM = 10.0
"""The term of the bond in the martingale test."""


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What happened in each scenario, which is the last axis.

    Deflated: the ``bonus`` paid by each cohort, the ``guaranteed`` payments, the investment
    ``gains`` and the assets ``left``. By year: the records of ``stepping``.
    """

    bonus: Floats
    guaranteed: Floats
    gains: Floats
    left: Floats
    cohorts: Floats
    fund: Floats


class Projection:
    """A fund with the ledgers of its cohorts, ready for scenarios on today's ``curve``."""

    def __init__(
        self, fund: Fund, ledgers: Sequence[Ledger], design: Design, curve: Interest
    ) -> None:
        self._fund, self._ledgers, self._design = fund, ledgers, design
        self.tables = _tables(fund, ledgers, design, curve)

    def run(self, scenarios: Scenarios, numbers: range, width: int = WIDTH) -> Outcomes:
        """Project some scenarios, whole pairs, ``width`` (an even number) at a time."""
        states = [
            self._run(scenarios, range(first, min(first + width, numbers.stop)))
            for first in range(numbers.start, numbers.stop, width)
        ]
        return Outcomes(*(np.concatenate(parts, axis=-1) for parts in zip(*states, strict=True)))

    def _run(self, scenarios: Scenarios, numbers: range) -> tuple[Floats, ...]:
        fund, design, tables = self._fund, self._design, self.tables
        s = _opening(tables, fund.assets, design.timeline.years, len(numbers))
        if isinstance(fund.investment, Investment):
            set_mix(s, fund.investment, scenarios)
        supplied = None
        if callable(fund.dividends) or callable(fund.investment):
            supplied = Supplied(fund, self._ledgers, design, tables, s, scenarios, numbers)
        for prices in scenarios.prices(design.timeline.times, design.maturities, numbers):
            if supplied:
                supplied.advance(prices)
            else:
                advance(tables, s, prices.first, prices.bonds, prices.index, ARRIVE + DEPART)
        if not np.isfinite(s.assets).all():
            raise ModelError("the fund's assets overflow: its dividends or scenarios are too wild")
        return s.bonus, s.guaranteed, s.gains, s.assets, s.cohorts, s.fund


def _opening(f: Tables, assets: float, years: int, width: int) -> State:
    def zeros(*shape: int) -> Floats:
        return np.zeros((*shape, width))

    cohorts = len(f.least)
    return State(
        units=zeros(len(f.cohort)),
        moving=zeros(len(f.sources)),
        bonus_reserve=zeros(cohorts),
        value=zeros(cohorts),
        marginal=zeros(cohorts),
        rate=zeros(cohorts),
        growth=zeros(cohorts),
        half=zeros(cohorts),
        bonus=zeros(cohorts),
        mix=zeros(3),
        holding=zeros(4),
        assets=zeros() + assets,
        gains=zeros(),
        guaranteed=zeros(),
        scratch=zeros(7),
        cohorts=zeros(years + 1, 5, cohorts),
        fund=zeros(years + 1, 4),
    )


def _rule(fund: Fund) -> tuple[int, float, bool]:
    match fund.dividends:
        case Kappa(kappa):
            return stepping.KAPPA, float(kappa), False
        case FixedRate(force):
            return stepping.FIXED, float(force), False
        case Contribution(share, floor):
            return stepping.CONTRIBUTION, float(share), bool(floor)
    return stepping.GIVEN, 0.0, False


def _tables(fund: Fund, ledgers: Sequence[Ledger], design: Design, curve: Interest) -> Tables:
    timeline = design.timeline
    parts = [
        (k, units)
        for k, ledger in enumerate(ledgers)
        for units in (
            *ledger.units,
            *([] if ledger.pooled is None else [design.by_vintage(ledger.pooled)]),
        )
    ]
    if not parts:
        raise ModelError("the fund has no policy with a benefit that bonus can buy")
    units = Units.joined([units for _, units in parts])
    cohort = np.repeat([k for k, _ in parts], [units.slots for _, units in parts])
    rate, reserve, base, value = (
        np.stack([getattr(ledger, name) for ledger in ledgers], axis=1)
        for name in ("technical_rate", "reserve", "base", "value")
    )
    cash = -np.diff(value, axis=0, append=0.0)
    term = fund.investment.bond_term if isinstance(fund.investment, Investment) else TEST_TERM
    bond = np.empty((len(timeline.times), 3, design.maturities.terms))
    bond[:, :2] = bond_loadings(design, term, np.diff(timeline.times, append=timeline.years))
    bond[:, 2] = design.maturities.loadings(np.array(TEST_TERM))
    return Tables(
        *_rule(fund),
        weight=timeline.weight,
        year=np.floor(timeline.times).astype(np.int64),
        discount=curve.discount(timeline.times),
        forward=timeline.force(curve),
        bond=bond,
        technical_rate=rate,
        order=np.argsort(rate, axis=1, kind="stable"),
        least=1e-7 * np.abs(base).max(axis=0),
        own_reserve=reserve,
        own_base=base,
        own_cash=cash.sum(axis=1),
        own_moments=design.moments(cash[None])[0],
        cohort=cohort,
        live=(units.reserve != 0) | (units.moments[..., 0] != 0),
        **vars(units),
    )
