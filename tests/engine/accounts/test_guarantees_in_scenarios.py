"""Guarantees over scenarios, against closed forms and a ledger that is run on each scenario."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest

from support.ledger import accounts as ledger
from ultimo import engine
from ultimo.engine.accounts.guarantee_kernel import PARTS
from ultimo.engine.accounts.guarantees import standard_error, value_guarantees
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios import Equity, HullWhite, Property
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies

FORCE, MATURITY, NET = 0.03, PARTS.index("maturity_guarantee"), PARTS.index("net")
INTEREST = engine.FlatInterest(FORCE)
TARIFF = engine.Basis(INTEREST, {"mortality": engine.Makeham(ledger.TARIFF_MORTALITY)})
MARKET = engine.Basis(INTEREST, {"mortality": engine.Makeham(0.015), "lapse": engine.Makeham(0.06)})
CHARGED = engine.Account(
    premium_load=(ledger.LOAD,),
    fund_fee=ledger.FUND_FEE,
    policy_fee=ledger.POLICY_FEE,
    cost_of_insurance=ledger.COST_FACTOR,
    surrender_charge=(ledger.SURRENDER_CHARGE,),
    maturity_guarantee="guarantee",
)
MODEL = Model(
    engine.templates.unit_linked(engine.Terms(premium_frequency=12), CHARGED), TARIFF, MARKET
)
LINKED = [
    ledger.Linked(3 + 9 / 372, 9, 9000, 2400, 20000, 26000),
    ledger.Linked(7 + 9 / 372, 12, 6000, 0, 70000, 1000),  # its account runs out
    ledger.Linked(-22 / 372 - 1 / 12, 4, 0, 6000, 10000, 24000),
]


def as_policies(linked):
    amounts = ("account", "premium", "benefit", "guarantee")
    return Policies.of(
        [40.0] * len(linked),
        duration=[own.duration for own in linked],
        term=[own.term for own in linked],
        count=3,
        amounts={name: [getattr(own, name) for own in linked] for name in amounts},
    )


@pytest.mark.parametrize("left", [0.03, 2 + 17 / 372, 10])
@pytest.mark.parametrize("index", ["equity", "property"])
def test_a_maturity_guarantee_is_a_put_under_hull_white(left, index):
    speed, sigma, vol, rho, term = 0.1, 0.012, 0.2, 0.3, 10 + 7 / 372
    is_equity = index == "equity"
    account = engine.Account(
        maturity_guarantee="benefit", equity_share=float(is_equity), property_share=1.0 - is_equity
    )
    basis = engine.Basis(INTEREST, {"mortality": engine.Makeham(0.0)})
    model = Model(engine.templates.unit_linked(account=account), basis, basis)
    amounts = {"account": 100, "benefit": 104, "premium": 0}
    policy = Policies.of(30, term=term, duration=term - left, amounts=amounts)
    indices = {"equity": Equity(vol, rho)} if is_equity else {"property_index": Property(vol, rho)}
    (found,) = value_guarantees([(model, policy)], HullWhite(speed, sigma, count=6000, **indices))

    bond = sigma * -np.expm1(-speed * (np.arange(1000) + 0.5) / 1000 * left) / speed
    spread = math.sqrt(left * np.mean(vol**2 + 2 * rho * vol * bond + bond**2))
    strike, normal = 104 * math.exp(-FORCE * left), NormalDist().cdf
    d = math.log(100 / strike) / spread + spread / 2
    put = strike * normal(spread - d) - 100 * normal(-d)
    assert found.intrinsic[MATURITY, 0] == pytest.approx(max(strike - 100, 0), abs=1e-10)
    error = found.error[MATURITY, 0]
    assert error < 0.025 * put
    assert (found.intrinsic + found.time_value)[MATURITY, 0] == pytest.approx(put, abs=3 * error)


def test_each_scenario_has_the_charges_and_guarantees_of_a_ledger_on_its_prices():
    scenarios, times = HullWhite(0.1, 0.01, equity=Equity(0.25), count=6), np.arange(80) / 12
    times = np.r_[0.0, 22 / 372 + times]
    parts = [
        (own.bonds[:, 0].copy(), own.index.copy())
        for own in scenarios.prices(times, scenarios.maturities(0), range(6))
    ]
    deflators, deflated = (np.concatenate(own) for own in zip(*parts, strict=True))
    deflators *= INTEREST.discount(times)[:, None]
    ends = set()
    for policy in LINKED:
        (found,) = value_guarantees([(MODEL, as_policies([policy]))], scenarios)
        for s, own in enumerate(found.by_scenario.T):

            def price(time, s=s):
                index = np.interp(time, times, deflated[:, s] / deflators[:, s])
                return index * math.exp(FORCE * min(time, 0))

            def discount(time, s=s):
                return np.interp(time, times, deflators[:, s])

            values = ledger.present_values(policy, price, discount, 0.015, 0.06)
            paid = values["premiums"] + values["benefits"] + values["guarantees"]
            charges = sum(values.values()) - paid
            ours = dict(zip(PARTS, own / 3, strict=True))
            assert ours["fund_fees"] == pytest.approx(values["fund_fees"], rel=1e-9)
            assert ours["fund_fees"] + ours["other_charges"] == pytest.approx(charges, rel=1e-9)
            assert ours["net"] + charges == pytest.approx(values["guarantees"], rel=1e-9)
            ends.add(sum(month.is_unpaid for month in ledger.statement(policy, price)))
    assert len(ends) > 3, "the account must run out at different dates"


def test_without_volatility_there_is_no_time_value_and_the_parts_make_the_market_value():
    costs = engine.Expenses(per_policy=50, per_claim=20, per_surrender=5, commission=(0.1,))
    model, policies = replace(MODEL, market=replace(MARKET, expenses=costs)), as_policies(LINKED)
    (found,) = value_guarantees([(model, policies)], HullWhite(1, 0, equity=Equity(0), count=4))
    np.testing.assert_allclose(found.time_value, 0, atol=1e-8)
    market_value = value_policies(model, policies).market_value
    np.testing.assert_allclose(found.intrinsic[NET] + 3 * policies.amounts["account"], market_value)


@pytest.mark.parametrize("antithetic", [True, False])
def test_a_policy_does_not_depend_on_the_book_and_its_error_is_that_of_its_scenarios(antithetic):
    scenarios = HullWhite(0.1, 0.01, equity=Equity(0.2), count=2100, antithetic=antithetic)
    others = [replace(LINKED[0], duration=1.3, term=15), *LINKED[1:]]
    (alone,) = value_guarantees([(MODEL, as_policies(LINKED[:1]))], scenarios)
    (among,) = value_guarantees([(MODEL, as_policies([*others, LINKED[0]]))], scenarios)
    np.testing.assert_allclose(among.time_value[:, -1], alone.time_value[:, 0], rtol=1e-12)
    np.testing.assert_allclose(alone.error[:, 0], standard_error(alone.by_scenario, antithetic))
    total = (among.intrinsic + among.time_value).sum(axis=1)
    np.testing.assert_allclose(among.by_scenario.mean(axis=1), total)
