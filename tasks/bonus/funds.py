"""Building the engine's fund from a section ``[funds.NAME]`` of the valuation file."""

import datetime
import math
from collections.abc import Callable
from typing import Any, TypeVar

from ultimo.engine.bonus import (
    Contribution,
    DeRisking,
    Dividend,
    DynamicSurrender,
    FixedRate,
    Fund,
    Holdings,
    Investment,
    Kappa,
    Owners,
    Smoothed,
    TerminalBonus,
)
from ultimo.engine.bonus.holdings import BONDS, EQUITIES
from ultimo.engine.bonus.management import ByYear
from ultimo.engine.bonus.rules import DividendRule, Strategy
from ultimo.engine.interest.curves import Interest
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.settings.funds import (
    ContributionDividends,
    FixedDividends,
    FundSettings,
    MixedInvestment,
    stated_assets,
)
from ultimo.schemas.settings.management import InstalledRule, SmoothedDividends
from ultimo.schemas.settings.sources import quarter_name
from ultimo.tasks.bonus.holdings import holdings_of
from ultimo.tasks.bonus.installed import installed_function
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.policies import DAYS_A_YEAR, end_of
from ultimo.tasks.builders.stresses import stressed_interest
from ultimo.tasks.runtime.task_io import Setup

_T = TypeVar("_T")


def fund_settings(setup: Setup, name: str) -> FundSettings:
    """Return the section ``[funds.NAME]``, or the defaults if the file has none."""
    return setup.settings.funds.get(name) or FundSettings()


def fund_of(setup: Setup, name: str, curve: Interest, liability: float = 0.0) -> Fund:
    """Build the engine's fund; ``curve`` is its unstressed market curve.

    Holdings are valued under the setup's stress. Without them the assets are unstressed: those that
    the settings state, or else the funding ratio times ``liability``.
    """
    own, holdings = fund_settings(setup, name), holdings_of(setup, name, curve)

    def built(kind: Callable[..., _T], key: str) -> _T | None:
        with blamed_on(setup, f"funds.{name}.{key}"):
            section = getattr(own, key)
            return kind(**section.model_dump(exclude={"band_years"})) if section else None

    if holdings:
        assets = float(holdings.values(stressed_interest(setup, curve)).sum())
    else:
        assets = _opening_assets(setup, name, liability)
    with blamed_on(setup, f"funds.{name}.dividends"):
        dividends = _dividends(setup, name)
    year_end = end_of(datetime.date(_current_year(setup), 12, 31)) - end_of(setup.date)
    return Fund(
        assets,
        dividends,
        _investment(setup, name, curve),
        own.procedure == "state_dependent",
        holdings=holdings,
        de_risking=built(DeRisking, "de_risking"),
        terminal_bonus=built(TerminalBonus, "terminal_bonus"),
        owners=built(Owners, "owners"),
        surrender=built(DynamicSurrender, "dynamic_surrender"),
        year_end=year_end / DAYS_A_YEAR,
    )


def _opening_assets(setup: Setup, name: str, liability: float) -> float:
    own, date = fund_settings(setup, name), setup.date
    if own.assets is None:
        return max(liability, 0.0) * (1.0 if own.funding_ratio is None else own.funding_ratio)
    if (assets := stated_assets(own.assets, date)) is None:
        rule = f"has no amount for {date} or {quarter_name(date)}"
        raise InputError(fault(setup.file, rule, f"funds.{name}.assets"))
    return assets


def _current_year(setup: Setup) -> int:
    """Return the calendar year in which the projection starts."""
    return (setup.date + datetime.timedelta(days=1)).year


def _by_year(setup: Setup, key: str, rates: float | dict[str, float]) -> tuple[float, ...]:
    """Return the rates of the calendar years from the current one to the last that is given.

    A rate goes on until the next, but an announced one must be for the current year or a later.
    """
    if not isinstance(rates, dict):
        return (rates,)
    now, given = _current_year(setup), {int(year): rate for year, rate in rates.items()}
    if min(given) > now or (key.endswith(".announced") and max(given) < now):
        rule = f"has no rate for {now}, the year in which the projection starts"
        raise InputError(fault(setup.file, rule, key))
    years = range(now, max(*given, now) + 1)
    return tuple(given[max(known for known in given if known <= year)] for year in years)


def _dividends(
    setup: Setup, name: str
) -> Kappa | FixedRate | Contribution | Smoothed | DividendRule:
    rule, key = fund_settings(setup, name).dividends, f"funds.{name}.dividends"
    if isinstance(rule, FixedDividends):
        force: ByYear
        if rule.force_of_interest is not None:
            force = _by_year(setup, f"{key}.force_of_interest", rule.force_of_interest)
        else:
            force = tuple(
                map(math.log1p, _by_year(setup, f"{key}.effective", rule.effective or 0.0))
            )
        return FixedRate(force)
    if isinstance(rule, SmoothedDividends):
        keys: dict[str, Any] = rule.model_dump(exclude={"rule"})
        yearly = ("announced", "floor", "cap")
        keys.update({k: _by_year(setup, f"{key}.{k}", keys[k]) for k in yearly})
        return Smoothed(**keys)
    if isinstance(rule, ContributionDividends):
        return Contribution(rule.share, rule.floor)
    if isinstance(rule, InstalledRule):
        return installed_function(setup, key, rule, 2, Dividend)
    return Kappa(rule.kappa)


def _investment(setup: Setup, name: str, curve: Interest) -> Investment | Strategy:
    """Build the fund's mix; by default the hedge, or the unstressed mix of any holdings."""
    mix = fund_settings(setup, name).investment
    if isinstance(mix, InstalledRule):
        return installed_function(setup, f"funds.{name}.investment", mix, 1, Investment)
    if isinstance(mix, MixedInvestment):
        return Investment(0.0, mix.equity, mix.bonds, mix.bond_term, mix.property)
    if mix is None and (holdings := holdings_of(setup.under(None), name, curve)):
        return _mix_of(holdings, curve)
    return Investment(hedge=float(mix != "cash"))


def _mix_of(holdings: Holdings, curve: Interest) -> Investment:
    """Return the holdings' own shares, with bonds of their mean duration and no borrowing."""
    values = holdings.values(curve).clip(min=0.0)
    shares = values / (values.sum() or 1.0)
    equity, bonds, land = (
        float(shares[holdings.are(*kinds)].sum()) for kinds in (EQUITIES, BONDS, ("property",))
    )
    duration = float(shares @ holdings.durations(curve)) / (bonds or 1.0)
    return Investment(0.0, equity, bonds, min(max(duration, 1.0), 50.0), land)
