"""Exact moments against sums over the year of death, and against differential equations."""

import itertools
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.integrate import solve_ivp

from harness import ROOT, example, value
from ultimo import engine
from ultimo.engine.surplus import Holding, Portfolio
from ultimo.verification import surplus as thesis

Q = pl.read_csv(ROOT / "data/examples/solvency/canada_1991_male.csv")["qx"].to_numpy()
YEARS = 14
LAGS = np.arange(YEARS)[:, None] - np.arange(YEARS)
FORCES = 0.06 + 0.02 * 0.9 ** np.arange(1, YEARS + 1)
RESPONSE = 0.01 * np.tril(0.9 ** np.abs(LAGS))


def over(time):
    """The share of each year that lies before a time."""
    return np.clip(time - np.arange(YEARS), 0, 1)


def exits(product, age, months, term, benefit, premium):
    """Each year of death, and survival: probability, time of leaving, and {time: (side, outgo)}.

    Under a constant force, a death in a policy year is split at the projection year's end.
    """
    now, alive, paid = months / 12, 1.0, []
    cuts = sorted({now, *range(math.ceil(now), term + 1), *np.arange(now, term)})
    for start, end in itertools.pairwise(cuts):
        if start % 1 == 0:
            paid = [*paid, (start - now, "after", -premium)]
        dies = 1 - (1 - Q[age + int(start)]) ** (end - start)
        yield alive * dies, end - now, [*paid, (int(start) + 1 - now, "before", benefit)]
        alive *= 1 - dies
    yield alive, math.inf, [*paid, (term - now, "after", benefit * (product == "endowment"))]


def direct(book, year, quantity, force=None):
    """Mean and sd, with every payment as an amount times exp(normal)."""
    noise, centre = RESPONSE, FORCES
    known = RESPONSE[year - 1] / np.linalg.norm(RESPONSE[year - 1])
    if force is not None:
        standard = (force - FORCES[year - 1]) / np.linalg.norm(RESPONSE[year - 1])
        centre = FORCES + RESPONSE @ known * standard
        noise = RESPONSE - np.outer(RESPONSE @ known, known)

    def terms(payments, part):
        for time, side, outgo in payments:
            is_past = time < year - 1e-9 or (time < year + 1e-9 and side == "before")
            if part == "both" or is_past == (part == "past"):
                exposure = over(year) - over(time)
                loads = exposure @ noise
                mean = -outgo * math.exp(exposure @ centre + loads @ loads / 2)
                if quantity == "accounting_surplus" and not is_past:
                    loads = (loads @ known) * known
                yield mean, loads

    def product(a, b):
        return sum(x * y * math.exp(u @ v) for x, u in a for y, v in b)

    part = {"retrospective_gain": "past", "prospective_loss": "future"}.get(quantity, "both")
    means, within = [], 0.0
    for count, own in book:
        outcomes = [(probability, list(terms(payments, part))) for probability, _, payments in own]
        if quantity == "accounting_surplus":
            staying = [history for history in own if history[1] > year + 1e-9]
            alive = sum(probability for probability, _, _ in staying)
            outcomes = [
                o for o, history in zip(outcomes, own, strict=True) if history not in staying
            ]
            if staying:
                held = [(c / alive * x, u) for c, _, p in staying for x, u in terms(p, "future")]
                past = [(c / alive * x, u) for c, _, p in staying for x, u in terms(p, "past")]
                outcomes.append((alive, past + held))
        mean = [(probability * x, u) for probability, own_terms in outcomes for x, u in own_terms]
        within += count * (sum(c * product(t, t) for c, t in outcomes) - product(mean, mean))
        means += [(count * x, u) for x, u in mean]
    total = sum(x for x, _ in means)
    sign = -1 if quantity == "prospective_loss" else 1
    return sign * total, math.sqrt(max(within + product(means, means) - total**2, 0))


COLUMNS = ("product", "issue_age", "duration_months", "term_years", "benefit", "premium", "count")
QUANTITIES = ("retrospective_gain", "prospective_loss", "accounting_surplus", "stochastic_surplus")


@pytest.mark.parametrize(
    ("months", "tolerance"), [((0, 24, 12, 60), 1e-10), ((3, 31, 17, 56), 1e-4)], ids=["on", "off"]
)
def test_a_mixed_book_on_and_off_its_anniversaries(tmp_path, months, tolerance):
    rows = [
        ("endowment", 60, months[0], 4, 1000.0, 230.0, 40),
        ("endowment", 45, months[1], 5, 9000.0, 1500.0, 3),
        ("term", 70, months[2], 6, 5000.0, 250.0, 25),
        ("endowment", 50, months[3], 5, 700.0, 100.0, 1),
    ]
    policies = [{**dict(zip(COLUMNS, row, strict=True)), "sex": "M"} for row in rows]
    section = 'opening_assets = 0\nmethod = "moments"\ngiven_force = [0.05]'
    version = value(
        example(tmp_path, "solvency", policies, replace={"opening_assets = 0": section})
    )
    book = [(row[-1], list(exits(*row[:-1]))) for row in rows]
    for table, force in (("surplus_moments", None), ("surplus_conditional", 0.05)):
        found = version.table(table).filter(cohort="ALL")
        assert found["year"].unique(maintain_order=True).to_list() == [1, 2, 3, 4, 5]
        for year, quantity in itertools.product((1, 3, 5), QUANTITIES):
            expected = direct(book, year, quantity, force)
            obtained = found.filter(year=year, quantity=quantity).select("mean", "sd").row(0)
            assert obtained == pytest.approx(expected, abs=tolerance * 5e4), (year, quantity)


@pytest.mark.parametrize("force", [None, 0.04])
def test_given_the_number_in_force(force):
    contract = engine.Contract(
        engine.templates.endowment(), issue_age=70, term=6, benefit=1000, premium=150
    )
    book = Portfolio(thesis.INTEREST, [Holding(contract, thesis.basis(), count=20)])
    own, parts = list(exits("endowment", 70, 0, 6, 1000, 150)), []
    for count, chosen in ((16, own[3:]), (4, own[:3])):
        total = sum(probability for probability, _, _ in chosen)
        parts.append((count, [(probability / total, *rest) for probability, *rest in chosen]))
    moments = book.moments(3, force_of_interest=force, in_force=16)
    for quantity in QUANTITIES:
        obtained = getattr(moments, quantity)
        expected = direct(parts, 3, quantity, force)
        assert (obtained.mean, obtained.sd) == pytest.approx(expected, rel=1e-9)


def test_investment_variance_is_that_of_the_limiting_portfolio():
    finite, limiting = (thesis.portfolio("endowment", 5, m).moments(3) for m in (100, None))
    assert finite.accounting_surplus.investment_variance == pytest.approx(
        (100 * limiting.accounting_surplus.sd) ** 2
    )
    assert limiting.accounting_surplus.insurance_variance == 0


def test_the_margin_is_a_multiple_of_the_sd_given_the_force_and_the_number_in_force():
    contract = engine.Contract(engine.templates.endowment(), issue_age=75, term=4, benefit=1000)
    plain = Portfolio(thesis.INTEREST, [Holding(contract, thesis.basis(), count=3)])
    careful = replace(plain, reserve_sd_multiple=2.0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    forces, alive = FORCES[1] + np.linalg.norm(RESPONSE[1]) * nodes, (1 - Q[75]) * (1 - Q[76])
    margin = 0.0
    for (force, weight), lives in itertools.product(zip(forces, weights, strict=True), (1, 2, 3)):
        probability = (
            weight / weights.sum() * math.comb(3, lives) * alive**lives * (1 - alive) ** (3 - lives)
        )
        given = plain.moments(2, force_of_interest=float(force), in_force=lives)
        margin += probability * 2 * given.prospective_loss.sd
    expected = plain.moments(2).accounting_surplus.mean - margin
    law, sample = careful.distributions()[2], careful.simulate(50_000).accounting_surplus[2]
    assert law.mean == pytest.approx(expected, rel=1e-4)
    assert sample.mean == pytest.approx(expected, abs=4 * sample.sd / math.sqrt(50_000))
    assert sample.probability == pytest.approx(law.probability, abs=4 * sample.standard_error)


def test_disability_surrender_and_free_policies_against_the_equations_for_moments():
    """Norberg's differential equations for the first two moments of the present value."""
    sick, well, dies, lapses, stops, term, premium = 0.05, 0.3, 0.02, 0.04, 0.08, 12, 0.7
    payments = (
        engine.Annuity(
            states=("active",), category="premium", per="premium", frequency="continuous"
        ),
        engine.Annuity(states=("disabled",), frequency="continuous"),
        engine.OnTransition(states=("active",), target="disabled", amount=2, paid="at_once"),
        engine.OnTransition(states=("active", "disabled"), amount=3, paid="at_once"),
        engine.LumpSum(states=("active", "disabled"), amount=5),
    )
    template = engine.templates.disability_annuity()
    options = engine.Options(surrender=True, free_policy=True, floor=False)
    product = replace(template, payments=payments, options=options)
    rates = {"disability": sick, "recovery": well, "mortality": dies, "disabled_mortality": dies}
    technical = engine.Basis(
        engine.FlatInterest(0.01), {n: engine.Makeham(r) for n, r in rates.items()}
    )
    behaviour = {"surrender": engine.Makeham(lapses), "free_policy": engine.Makeham(stops)}
    market = replace(technical, rates={**technical.rates, **behaviour})

    def first(v, force, rate, sums=1.0):
        moves = [sick * (2 * sums + v[1] - v[0]), well * (v[0] - v[1])]
        return force * v - np.array(rate) - moves - dies * (3 * sums - v)

    def second(w, v, rate):
        moves = [sick * (4 + 4 * v[1] + w[1] - w[0]), well * (w[0] - w[1])]
        return 0.06 * w - 2 * np.array(rate) * v - moves - dies * (9 - w)

    def slopes(_, y):
        benefits, premiums, free, free2, paying, paying2 = y.reshape(6, 2)
        reserve = benefits[0] + premiums[0]
        factor, active, rate = reserve / benefits[0], np.array([1, 0]), [-premium, 1]
        leaving = lapses * (reserve - paying[0]) + stops * (factor * free[0] - paying[0])
        leaving2 = lapses * (reserve**2 - paying2[0]) + stops * (factor**2 * free2[0] - paying2[0])
        return np.r_[
            first(benefits, 0.01, [0, 1]),
            first(premiums, 0.01, [-premium, 0], 0.0),
            first(free, 0.03, [0, 1]) - active * lapses * (benefits[0] - free[0]),
            second(free2, free, [0, 1]) - active * lapses * (benefits[0] ** 2 - free2[0]),
            first(paying, 0.03, rate) - active * leaving,
            second(paying2, paying, rate) - active * leaving2,
        ]

    end = np.repeat([5.0, 0, 5, 25, 5, 25], 2)
    solved = solve_ivp(slopes, (term, 0), end, rtol=1e-10, atol=1e-12).y[:, -1].reshape(6, 2)
    contract = engine.Contract(product, issue_age=40, term=term, premium=premium, steps_per_year=4)
    for k, state in enumerate(("active", "disabled")):
        holding = Holding(replace(contract, state=state), market, technical=technical)
        book = Portfolio(engine.AutoRegressive(0.03, 0.03, 0, 0), [holding])
        loss = book.moments(0).prospective_loss
        assert loss.mean == pytest.approx(solved[4, k], rel=1e-5)
        assert loss.sd == pytest.approx(math.sqrt(solved[5, k] - solved[4, k] ** 2), rel=5e-4)


def test_a_monthly_pension_against_a_sum_over_the_month_of_death(tmp_path):
    """The stage keeps every instalment, also where the valuation sums them within steps."""
    file = tmp_path / "valuation.toml"
    (tmp_path / "policies.csv").write_text(
        "policy_id,product,issue_age,duration_months,benefit,premium\n1,pension,60.3,5,1200,900\n"
    )
    file.write_text(
        """
        name = "book"
        stages = ["surplus"]
        portfolio.file = "policies.csv"
        surplus.method = "moments"
        bases.technical = { interest.force_of_interest = 0.03, rates.mortality.intensity = 0.05 }
        [products.pension]
        template = "deferred_annuity"
        retirement_age = 65
        end_age = 80
        premium_frequency = 12
        benefit_frequency = 12
        """
    )
    times = np.r_[np.arange(52) / 12, 4.7 - 5 / 12 + np.arange(180) / 12]
    outgo = np.r_[np.full(52, -75.0), np.full(180, 100.0)] * np.exp(-0.03 * times)
    is_last = -np.diff(np.exp(-0.05 * times), append=0.0)
    moments = (
        value(file).table("surplus_moments").filter(cohort="ALL", quantity="retrospective_gain")
    )
    for year in (1, 5, 19):
        gain = -np.cumsum(outgo * (times < year - 1e-9)) * math.exp(0.03 * year)
        variance = is_last @ gain**2 - (is_last @ gain) ** 2
        assert moments.filter(year=year)["sd"].item() == pytest.approx(variance**0.5, rel=1e-9)


def test_what_cannot_be_given_or_recursed_is_refused():
    book = thesis.portfolio("term", 5, 10)
    with pytest.raises(engine.ModelError, match="11 of 10 policies cannot be in force"):
        book.moments(2, in_force=11)
    with pytest.raises(engine.ModelError, match="year must be between 0 and 5"):
        book.moments(6)
    mixed = replace(book, holdings=[*book.holdings, *thesis.portfolio("term", 3, 10).holdings])
    with pytest.raises(engine.ModelError, match="identical policies with one state"):
        mixed.moments(2, in_force=3)
    with pytest.raises(engine.ModelError, match="simulate instead"):
        mixed.distributions()
