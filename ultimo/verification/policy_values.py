"""The examples of Dhaene, *Policy values*, on the Standard Select Survival Model.

The text rounds to whole units. The figures here are recomputed by direct sums to four decimals, and
agree with it but for two slips: 1300 for the premium 1370 in 7.2, and 63 073 for 63 703 in 7.3.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ultimo.engine import (
    STANDARD_SELECT,
    Basis,
    Contract,
    Expenses,
    FlatInterest,
    Moment,
    OnTransition,
    Options,
    Product,
    Returns,
    Table,
    Terms,
    templates,
)
from ultimo.engine.analysis import Analysis
from ultimo.engine.products.payments import Payment
from ultimo.verification import Figure

STANDARD = Basis(FlatInterest.effective(0.05), {"mortality": STANDARD_SELECT})


def _figure(example: str, quantity: str, expected: float, obtained: float) -> Figure:
    return Figure(f"Dhaene, example {example}", quantity, expected, obtained, 5e-5)


def _plus(product: Product, payment: Payment) -> Product:
    return replace(product, payments=(*product.payments, payment))


def figures() -> Iterator[Figure]:
    """Compute the premiums, policy values, asset shares and alterations of the examples."""
    yield from _yearly()
    yield from _deferred_annuity()
    yield from _between_dates()


def _yearly() -> Iterator[Figure]:
    endowment = Contract(templates.endowment(), issue_age=50, term=20, benefit=500_000)
    yield _figure("7.1", "premium", 15_114.3252, endowment.equivalence_premium(STANDARD))
    yield _figure("7.1", "V(10)", 190_339.4455, endowment.value(STANDARD, 10))
    yield _figure("7.1", "V(11)", 214_757.1437, endowment.value(STANDARD, 11))
    retrospective = Analysis(endowment, STANDARD).retrospective_value(10)
    yield _figure("7.1", "retrospective value at 10", 190_339.4455, retrospective)

    whole_life = Contract(templates.whole_life(), issue_age=50, benefit=100_000, premium=1370)
    basis = replace(STANDARD, expenses=Expenses(per_premium=0.125))
    yield _figure("7.2", "V(5)", 4_272.6794, whole_life.value(basis, 5))

    limited = replace(endowment, issue_age=60, benefit=100_000, premium=5200, premium_years=10)
    costs = Expenses(initial_per_premium=0.05, per_premium=0.05, per_claim=200)
    basis = replace(STANDARD, expenses=costs)
    for time, expected in ((0, 2_022.5927), (5, 29_067.5088), (10, 63_702.8858)):
        yield _figure("7.3", f"V({time})", expected, limited.value(basis, time))

    reserve = OnTransition(of="reserve", reserve_at="period_start")
    product = _plus(templates.pure_endowment(), reserve)
    savings = Contract(product, issue_age=50, term=20, benefit=700_000, premium=23_500)
    basis = replace(STANDARD, interest=FlatInterest.effective(0.035))
    for time, expected in ((19, 652_401.0819), (18, 606_471.0178), (15, 478_062.7395)):
        yield _figure("7.7", f"V({time})", expected, savings.value(basis, time))


def _deferred_annuity() -> Iterator[Figure]:
    refund = OnTransition(of="premiums_paid", stop=Moment("issue", 10))
    product = _plus(templates.deferred_annuity(retirement_age=60), refund)
    contract = Contract(product, issue_age=50, benefit=10_000, premium=11_900)
    costs = Expenses(initial_per_premium=0.05, per_premium=0.05, per_claim=100, per_annuity=25)
    basis = replace(STANDARD, expenses=costs)
    yield _figure("7.4", "V(0)", 485.3868, contract.value(basis, 0))
    yield _figure("7.4", "V(5)", 65_469.5387, contract.value(basis, 5))
    yield _figure("7.4", "V(15-)", 135_836.6451, contract.value(basis, 15, side="before"))
    yield _figure("7.4", "V(15+)", 125_811.6451, contract.value(basis, 15, side="after"))

    experience = Basis(
        Returns((0.048, 0.056, 0.052, 0.049, 0.047)),
        {"mortality": Table(np.array([0.0015]), first_age=None)},
        Expenses(initial_per_premium=0.09, per_premium=0.06, per_claim=120),
    )
    analysis = Analysis(contract, basis, experience=experience)
    shares = (10_598.3876, 23_002.9377, 35_966.9829, 49_466.0982, 63_508.5797)
    for time, expected in enumerate(shares, start=1):
        yield _figure("7.9", f"asset share at {time}", expected, analysis.asset_share(time))

    def cash_value(options: Options) -> float:
        offered = replace(contract, product=replace(product, options=options))
        return Analysis(offered, basis, experience=experience).surrender_value(5)

    rule = Options(surrender=True, surrender_share=(0.9,), surrender_charge=(200,))
    cash = cash_value(replace(rule, surrender_of="asset_share"))
    yield _figure("7.14", "cash value on the asset share", 56_957.7218, cash)
    yield _figure("7.14", "cash value on the reserve", 58_722.5848, cash_value(rule))
    paid_up = analysis.altered(5, paid_up=True, value=cash)
    yield _figure("7.14", "paid-up annuity", 4_858.7691, paid_up.benefit)
    pure = Contract(_plus(templates.pure_endowment(), refund), issue_age=50, term=10)
    altered = analysis.altered(5, pure, value=cash)
    yield _figure("7.14", "pure endowment", 138_313.6117, altered.benefit)


def _between_dates() -> Iterator[Figure]:
    product = templates.term(Terms(premium_frequency=4, benefit_frequency=12))
    term = Contract(product, issue_age=50, term=10, benefit=500_000, premium=1840, premium_years=5)
    basis = replace(STANDARD, expenses=Expenses(per_premium=0.1))
    for time, expected in ((2.75, 3_091.0180), (3, 3_357.9364), (6.5, 4_265.6257)):
        yield _figure("7.10", f"V({time})", expected, term.value(basis, time))
    benefits, premiums = (replace(term, premium=0), replace(term, benefit=0))
    yield _figure("7.12", "V(2.8)", 3_476.1566, term.value(basis, 2.8))
    yield _figure("7.12", "benefits at 2.8", 6_614.7486, benefits.value(basis, 2.8))
    yield _figure("7.12", "premiums less expenses at 2.8", 3_138.5921, -premiums.value(basis, 2.8))
