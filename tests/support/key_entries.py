"""A trial for every key of the valuation file and every column of the portfolio.

To enter a new key, add ``key=value`` to a call of ``keys`` for its section, with a value that
changes a result. If it acts only beside other settings, add a call that has those as ``given``.
"""

import datetime

import xlsxwriter

from support.key_trials import BOTH, LAW, Trial

TRIALS: list[Trial] = []
TEMPLATES = ("endowment", "immediate_annuity")  # between them they have every kind of payment


def keys(place, given=None, on=("endowment",), flagged=False, /, **values):
    """Enter a trial of each key of the section at ``place``, on each of the products ``on``."""
    for product in on:
        for key, value in values.items():
            TRIALS.append(Trial(f"{place}.{key}".lstrip("."), value, product, given or {}, flagged))


def flagged(place, given=None, on=("endowment",), /, **values):
    """Enter keys for which a refusal or a warning that names them is as good as an effect."""
    keys(place, given, on, True, **values)


def workbook(**sheets):
    def write(path):
        with xlsxwriter.Workbook(path) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)

    return write


def by_age(header, row, ages=range(55, 75)):
    return "\n".join([header, *(row.format(age=age, q=age / 5000) for age in ages)])


# fmt: off
OWN, P, MARKET = ("own states",), "products.p", "bases.market"
RATE, INTEREST = f"{MARKET}.rates.mortality", f"{MARKET}.interest"
SURRENDER = {f"{P}.surrender": True, f"{MARKET}.rates.surrender": {"intensity": 0.05}}
WITH_PROFIT = {f"{P}.with_profit": True}
BONUS_PAYMENT = {f"{P}.lump_sums": [{"bonus": True}]}
OTHER_BASIS = {"bases.other": {"extends": "technical", "interest": {"effective": 0.04}}}
OTHER_PRODUCT = {"products.q": {"template": "term"}}
DEAR = {f"{MARKET}.expenses.per_policy": 10}

# The file as a whole
keys("", stages=["means"], bases={"technical": {
    "interest": {"effective": 0.01}, "rates": {"mortality": LAW}}})
keys("", {"column.duration_months": 24}, ("immediate_annuity",),
     due_next_day="paid")
keys("", SURRENDER, steps_per_year=1)
keys("", {"stages": ["means"]}, BOTH, periods_per_year=4)
flagged("", periods_per_year=4, rates={"spare": LAW}, interest={"spare": {"effective": 0.01}},
        analysis={"floor": True}, movement={"tolerance": 0.1}, savings={"pooled_risk": True},
        surplus={"horizon": 2}, scenarios={"seed": 2}, funds={"main": {"assets": 5}})
keys("", products={"p": {"template": "term"}}, portfolio={"file": "portfolio.csv",
     "constants": {"count": 2}})

# The portfolio's columns
keys("column", OTHER_PRODUCT, BOTH, policy_id=["A", "B"], product="q", sex="F", issue_age=50,
     duration_months=7, term_years=9, benefit=2000, premium=90, premium_years=4, count=2,
     fund="second", free_policy_factor=0.5, mortality_loading=2)
keys("column", {"column.issue_age": None, "column.birth_date": "1964-02-03"}, BOTH,
     birth_date="1965-02-03")
keys("column", {"column.duration_months": None, "column.issue_date": "2025-02-03"}, BOTH,
     issue_date="2024-02-03")
keys("column", WITH_PROFIT | BONUS_PAYMENT, BOTH, bonus_units=0.1)
keys("column", None, OWN, state="ill")
keys("column", None, ("disability_annuity",), state="disabled")
flagged("column", state="dead", bonus_units=0.1, birth_date="1950-01-01",
        issue_date="2020-01-01")
flagged("column", None, TEMPLATES, premium_years=3)
flagged("column", {f"{P}.premium_frequency": "single"}, premium_years=3)
flagged("column", {f"{P}.annuities": [{"states": ["ill"]}]}, OWN, premium=90, premium_years=3)
CARE = {f"{P}.annuities.0.per": "care", "column.care": 100, "column.benefit": 0}
keys("column", CARE, OWN, care=200)
flagged("column", CARE | {f"{P}.lump_sums": [], f"{P}.transition_sums": []}, OWN, benefit=2000)
flagged("column", {"products.q": {"template": "term", "lump_sums": [{"per": "care"}]}}, care=5)

# Products
flagged(P, None, (*TEMPLATES, *OWN), premium_frequency=4, premium_in_advance=False,
        premium_growth=0.02, benefit_frequency=4, benefit_in_advance=False,
        death_paid="period_start", increase=0.1, growth=0.1, schedule=[1, 2])
flagged(P, None, ("pure_endowment", "pension"), benefit_frequency=4, death_paid="period_start")
flagged(P, {f"{P}.premium_frequency": "single"}, premium_growth=0.02, premium_in_advance=False)
flagged(P, {f"{P}.premium_frequency": "continuous", f"{P}.benefit_frequency": "continuous"},
        ("endowment", "pension"), premium_in_advance=False, benefit_in_advance=False,
        death_paid="period_start")
keys(P, template="term")
keys(P, None, ("pension",), retirement_age=63)
keys(P, OTHER_BASIS, BOTH, end_age=66, age_rule="last_birthday", fund="second",
     technical_basis="other", market_basis="other", premium_basis="other", premium_loading=0.1,
     annuities=[{"category": "premium", "frequency": 2}], lump_sums=[{"amount": 2}],
     transition_sums=[{"amount": 2}])
keys(P, {f"{MARKET}.rates.surrender": {"intensity": 0.05}, f"{P}.premium_loading": 0.5}, BOTH,
     surrender=True)
keys(P, {f"{MARKET}.rates.free_policy": {"intensity": 0.05}}, BOTH, free_policy=True)
keys(P, SURRENDER | {"column.premium": 300}, BOTH, surrender_share=[0.5], floor=False,
     surrender_charge=[10], surrender_of="benefit")
flagged(P, OTHER_BASIS, OWN, surrender_share=[0.5], surrender_charge=[10], floor=False,
        surrender_of="benefit", surrender=True, free_policy=True, retirement_age=63,
        experience_basis="other", premium_bonus={"simple_rate": 0.01},
        states=["healthy", "ill", "dead", "spare"])
flagged(P, {f"{P}.retirement_age": 65}, ("disability_annuity",), end_age=67)
keys(P, {"stages": ["bonus"], "funds.main.funding_ratio": 1.5, "scenarios.count": 4}
     | BONUS_PAYMENT, BOTH, with_profit=True)
keys(P, WITH_PROFIT | BONUS_PAYMENT, BOTH, premium_bonus={"simple_rate": 0.01})
keys(f"{P}.premium_bonus", WITH_PROFIT, compound_force=0.01, simple_rate=0.01)
keys(P, OTHER_BASIS | {"stages": ["analysis"]}, BOTH, experience_basis="other")
PREMIUM_FILE = {"files.premiums.csv": "issue_age,rate\n60,0.11111"}
PREMIUM_TABLE = PREMIUM_FILE | {f"{P}.premium_table.file": "premiums.csv"}
keys(P, PREMIUM_FILE, BOTH, premium_table={"file": "premiums.csv"})
keys(f"{P}.premium_table", PREMIUM_TABLE, BOTH, decimals=0)
flagged(P, PREMIUM_TABLE | OTHER_BASIS, premium_loading=0.1, premium_basis="other")
flagged(P, PREMIUM_FILE | OTHER_BASIS | {"column.premium": 120}, OWN, premium_loading=0.1,
        premium_basis="other", premium_table={"file": "premiums.csv"})

# Two lives
LIFE, COUPLE = f"{P}.second_life", {"column.second_issue_age": 55.6, "column.second_sex": "F"}
JOINT, ANNUITY = COUPLE | {f"{LIFE}.cover": "second_death"}, ("immediate_annuity",)
SPOUSE = COUPLE | {f"{LIFE}.spouse_share": 0.5, f"{P}.guarantee_years": 5}
keys(P, COUPLE, second_life={"cover": "first_death"})
keys(LIFE, JOINT, cover="first_life_first", premiums_while="both", age_rule="last_birthday")
keys(LIFE, SPOUSE, ANNUITY, spouse_share=0.6, annuitant_share=0.8, joint_share=0.9, overlap=True)
keys(LIFE, SPOUSE | {f"{P}.retirement_age": 65}, ("deferred_annuity",), spouse_from_death=True)
keys(LIFE, JOINT | {RATE: LAW | {"age_shift": {"column": "own"}}, "column.own": 1,
     "column.other": 4}, classes={"own": "other"})
keys("column", JOINT, second_issue_age=50, second_sex="M", second_mortality_loading=2)
keys("column", JOINT | {"column.second_issue_age": None}, second_birth_date="1970-02-03")
keys(f"{P}.transitions.1", COUPLE, OWN, life="second")
keys(RATE, JOINT | {RATE: {"first_life": LAW, "second_life": LAW}},
     first_life={"intensity": 0.1}, second_life={"intensity": 0.1})
keys(RATE, JOINT | {RATE: {"before_bereavement": LAW, "after_bereavement": LAW}},
     before_bereavement={"intensity": 0.1}, after_bereavement={"intensity": 0.1})
COLLECTIVE = {"ages": [60, 70], "married": [0.8, 0.6], "age_differences": [-3, 2],
              "weights": [1, 1]}
keys(LIFE, {f"{LIFE}.spouse_share": 0.5}, ANNUITY, collective=COLLECTIVE)
keys(f"{LIFE}.collective", {LIFE: {"spouse_share": 0.5, "collective": COLLECTIVE}}, ANNUITY,
     ages=[62, 64], married=0.5, age_differences=[-9, 0], weights=[[1, 3], [2, 1]], sex="same")

# Treaties
TREATY = {"treaties.t.share": 0.5, f"{P}.treaties": ["t"]}
keys("", TREATY, treaties={"t": {"share": 0.2}})
keys(P, {"treaties.t.share": 0.5}, BOTH, treaties=["t"])
keys("treaties.t", TREATY, BOTH, share=0.2, retention=300, limit=100, terms="risk_premium",
     commission=[0.1])
keys("treaties.t", TREATY, default_probability=0.01)
keys("treaties.t", TREATY | {"treaties.t.default_probability": 0.01}, default_recovery=0.2)
keys("treaties.t", TREATY | {"treaties.t.terms": "risk_premium", "bases.other.extends": "technical",
     "bases.other.rates.mortality": {"intensity": 0.01}}, BOTH, premium_basis="other",
     premium_loading=0.1, premium_frequency=4, less_reserve=True)
flagged("treaties.t", TREATY, premium_loading=0.1, less_reserve=True, default_recovery=0.2)

# A product's own transitions and payments
keys(P, {f"{P}.states": ["ill"], f"{P}.annuities": [{"states": ["ill"]}]},
     transitions=[{"source": "alive", "target": "ill", "rate": "mortality"}])
keys(f"{P}.transitions.0", {"products.q.template": "pension"}, OWN, rate="mortality",
     until={"age": 63})
keys(f"{P}.transitions.1", {"column.mortality_loading": 2}, OWN, kind="other")
keys(f"{P}.transitions.2", None, OWN, target="healthy")
keys(f"{P}.transitions.1", {f"{P}.transitions.2.target": "healthy", f"{P}.transition_sums": []},
     OWN, source="ill")
keys(f"{P}.transitions.0", {"bases.technical.rates.disability": None,
     f"{MARKET}.rates.disability": {"intensity": 0.1}}, OWN, optional=True)
for clock, (first, second) in {"age": (63, 64), "years": (3, 4), "column": ("a", "b")}.items():
    keys(f"{P}.lump_sums.0.at", {f"{P}.lump_sums.0.at.{clock}": first, "column.a": 3,
         "column.b": 4}, OWN, **{clock: second})
keys(f"{P}.annuities.0", None, OWN, category="expense", amount=2, per="policy", increase=0.1,
     growth=0.1, schedule=[1, 2], inflation=0.1, states=["healthy", "ill"], start={"years": 3},
     stop={"years": 3}, frequency=4, in_advance=False)
keys(f"{P}.annuities.0", WITH_PROFIT | BONUS_PAYMENT | {"column.bonus_units": 1}, OWN, bonus=True)
flagged(f"{P}.lump_sums.0", None, OWN, growth=0.1, stop={"years": 3}, bonus=True, interest=0.1)
flagged(f"{P}.annuities.0", {f"{P}.annuities.0.frequency": "continuous"}, OWN, in_advance=False)
keys(f"{P}.lump_sums.0", None, OWN, at={"years": 5})
SUM = f"{P}.transition_sums.0"
keys(SUM, None, OWN, target="ill", paid="at_once", frequency=4, of="premiums_paid")
keys(SUM, {f"{SUM}.of": "premiums_paid"}, OWN, interest=0.05)
keys(SUM, {f"{SUM}.of": "reserve"}, OWN, reserve_at="period_end", above="benefit")
flagged(SUM, {f"{SUM}.paid": "at_once"}, OWN, frequency=4, reserve_at="period_end", above="benefit")
flagged(P, transition_sums=[{"target": "lapsed"}])

# Loans, indexation, guarantees and refunds
PRICES = {"bases.technical.inflation": 0.03, f"{MARKET}.inflation": 0.03}
ANNUITIES = ("immediate_annuity", "deferred_annuity", "pension")
keys(P, None, ("term", "endowment"), loan_rate=0.05)
keys(P, {f"{P}.loan_rate": 0.05}, loan_compounding="effective")
keys(P, {"column.premium_years": 4}, ANNUITIES, guarantee_years=3)
keys(P, {"column.premium_years": 4}, ANNUITIES[:2], cash_refund=True)
flagged(P, None, ("term", "pure_endowment", "disability_annuity"), loan_rate=0.05,
        loan_compounding="effective", guarantee_years=3, cash_refund=True, indexation=True)
keys(P, PRICES, indexation=True, premium_indexation=True)
for place in ("indexation", "premium_indexation"):
    keys(f"{P}.{place}", PRICES | {f"{P}.{place}": {}}, floor=0.04, cap=0.01)
for kind in ("annuities", "lump_sums", "transition_sums"):
    keys(f"{P}.{kind}.0", PRICES, OWN, indexation=True, loan_rate=0.05)
    keys(f"{P}.{kind}.0", {f"{P}.{kind}": [{"loan_rate": 0.05, "stop": {"years": 7}} | (
         {"at": {"years": 3}} if kind == "lump_sums" else {})]}, loan_compounding="effective")
keys(f"{P}.annuities.0", {f"{P}.annuities": [{}]}, guarantee_years=3)
keys(SUM, {f"{P}.transition_sums": [{"of": "premiums_paid"}]}, ANNUITIES[:1], less_annuities=True)
INDEXED = PRICES | {f"{P}.indexation": True}
keys(MARKET, INDEXED, inflation=[0.01, 0.05])
flagged(MARKET, inflation=0.02)
keys(f"{MARKET}.inflation", INDEXED | {f"{MARKET}.inflation": {"file": "i.csv"},
     "files.i.csv": "year,rate\n1,0.01\n2,0.03"}, unit="percent", quotes="spot")
keys(f"{MARKET}.expenses", DEAR | {f"{MARKET}.inflation": 0.03, "column.premium_years": 4},
     indexed=True, initial_per_total_premium=0.025, per_benefit=0.002,
     per_benefit_after_premiums=0.002)
keys(f"{MARKET}.expenses", {f"{MARKET}.expenses.initial_per_total_premium": 0.025},
     total_premium_years=3, initial_spread_years=5)
flagged(f"{MARKET}.expenses", DEAR, ("term", "immediate_annuity"), indexed=True, per_benefit=0.002,
        total_premium_years=3, initial_spread_years=5)

# Accounts
LINKED = ("unit_linked", "universal_life")
ACCOUNT = {"column.account": 200, "column.premium": 50, "column.other": 2000,
           f"{P}.account.fund_fee": 0.01, f"{MARKET}.rates.lapse": {"intensity": 0.05}}
keys(P, ACCOUNT, LINKED, account={"fund_fee": 0.02})
keys(f"{P}.account", ACCOUNT, LINKED[:1], column="other", frequency=4, premium_load=0.05,
     fund_fee=0.02, policy_fee=5, cost_of_insurance=1.2, surrender_charge=[0.1, 0.05],
     leavers_return=0.5, death_benefit="added", sum_insured="other", maturity_guarantee="other")
keys(f"{P}.account", ACCOUNT | {f"{P}.account.policy_fee": 200}, LINKED[1:], no_lapse=True)
keys(f"{P}.account", ACCOUNT | {"stages": ["guarantees"], "scenarios": {"count": 4,
     "equity": {"volatility": 0.2}, "property": {"volatility": 0.1}}}, LINKED[1:],
     equity_share=0.5, property_share=0.5)
keys("stresses.s", ACCOUNT | {"stages": ["stresses"], "stresses.s.mass_lapse": 0.1}, LINKED[:1],
     accounts=0.7)
keys(MARKET, ACCOUNT, LINKED[:1], account_returns={"effective": 0.06})
flagged(MARKET, account_returns={"effective": 0.06})
PATH = f"{MARKET}.account_returns"
keys(PATH, ACCOUNT | {PATH: {"returns": [0.01]}}, LINKED[:1], returns=[0.02], frequency=4)
keys(PATH, ACCOUNT | {PATH: {"file": "r.csv", "frequency": 1},
     "files.r.csv": "period,return\n1,0.01\n2,0.03"}, LINKED[:1], unit="percent", frequency=4)

# Bases and expenses
keys(MARKET, OTHER_BASIS | {"bases.other.rates.mortality": LAW | {"a": 0.01}}, BOTH,
     extends="other", interest={"effective": 0.01}, rates={"mortality": {"intensity": 0.1}},
     expenses={"per_policy": 5})
keys(f"{MARKET}.expenses", DEAR, BOTH, initial=5, initial_per_premium=0.1, per_premium=0.1,
     initial_per_benefit=0.01, per_policy=20, per_claim=5, inflation=0.1, frequency=4,
     commission=[0.1])
keys(f"{MARKET}.expenses", None, ("immediate_annuity", *OWN), per_annuity=5)
flagged(f"{MARKET}.expenses", per_annuity=5, inflation=0.1, frequency=4, per_surrender=5)
flagged(f"{MARKET}.expenses", None, ("immediate_annuity",), per_claim=5)
keys(f"{MARKET}.expenses", SURRENDER, BOTH, per_surrender=5)
keys(P, {"products.q": {"template": "term", "growth": 0.1}}, extends="q")
keys(f"{P}.growth", {f"{P}.growth": {"column": "a", "default": 0}, "column.a": "",
                     "column.b": 0.1}, column="b", default=0.1)
flagged("bases", spare={"extends": "technical"})
flagged(f"{MARKET}.rates", None, BOTH, surrender={"intensity": 0.1}, lapse={"intensity": 0.1})
flagged("bases.technical.rates", SURRENDER, surrender={"intensity": 0.1})

# Rates
TABLE = {RATE: {"file": "q.csv", "kind": "probability"},
         "files.q.csv": by_age("age,rate", "{age},{q}")}
keys(RATE, TABLE, improvement={"yearly": 0.01, "base_year": 2020}, scale=2, from_age=63,
     until_age=63, frequency=4)
keys(RATE, {RATE: LAW}, a=0.01, b=5e-5, c=1.11)
keys(RATE, {RATE: {"law": "exponential", "b": 1e-4, "c": 0.05}}, law="g82")
keys(RATE, {RATE: LAW | {"select_years": 2, "select_factor": 0.9}}, select_years=3,
     select_factor=0.5)
flagged(RATE, {RATE: LAW}, select_years=3, select_factor=0.5)
keys(RATE, {RATE: {"intensity": 0.01}}, intensity=0.02)
keys(RATE, {RATE: {"probabilities": [0.01]}}, probabilities=[0.01, 0.02])
keys(RATE, {RATE: {"probability": 0.1, "at_age": 64}}, probability=0.2, at_age=65)
keys(RATE, {RATE: {"rate": LAW}}, rate={"intensity": 0.02})
keys(RATE, {RATE: {"sum": [LAW]}}, sum=[LAW, LAW])
keys("bases.technical.rates.mortality", {"column.sex": ["M", "F"]}, male={"intensity": 0.02},
     female={"intensity": 0.02})
keys(RATE, TABLE, kind="intensity", fractional="uniform")
keys(RATE, TABLE | {"files.q.csv": by_age("age,q", "{age},{q}", range(55, 66)),
     f"{RATE}.after_last_age": "last"}, after_last_age="close")
flagged(RATE, TABLE, select_age="issue", ultimate_age="row", first_duration=1)
flagged(RATE, TABLE | {"files.q.csv": "duration,q\n0,0.1\n1,0.2"}, after_last_age="zero")
SELECT = TABLE | {"files.q.csv": by_age("age,1,2,ultimate", "{age},{q},{q}1,{q}2"),
                  f"{RATE}.select_age": "issue", f"{RATE}.ultimate_age": "row"}
keys(RATE, SELECT, select_age="attained", ultimate_age="after_select")
keys(RATE, TABLE | {"files.q.csv": "duration,q\n1,0.1\n2,0.2", "column.duration_months": 14},
     first_duration=0)
keys(f"{RATE}.improvement", {RATE: LAW | {"improvement": {"yearly": 0.01, "base_year": 2020}}},
     yearly=0.02, base_year=2010)
keys(f"{RATE}.improvement", TABLE | {f"{RATE}.improvement": {"file": "q.csv", "base_year": 2020}},
     base_year=2010)
keys(RATE, TABLE, age_shift=1.5)
flagged(RATE, {RATE: {"intensity": 0.01}}, age_shift=2)
TREND = {f"{RATE}.improvement": {"file": "t.csv", "base_year": 2020, "columns": {"value": 2}},
         "files.t.csv": by_age("age,a,b,c", "{age},0.03,0.01,0.02")}
FADING = {f"{RATE}.improvement.target.columns.value": 3, f"{RATE}.improvement.fade_years": [1, 5]}
keys(f"{RATE}.improvement", TABLE | TREND | FADING, form="exponential", steps="birthday",
     target={"columns": {"value": 4}}, fade_years=[2, 9])
keys(RATE, TABLE | {"files.q.csv": by_age("age,1963,1964,1965,1966,1967", "{age},{q},{q},0,0,0.1")},
     year_axis="birth")
flagged(RATE, TABLE, year_axis="birth", other_birth_years="nearest", classes={"smoker": "sex"})
flagged(f"{P}.premium_table", PREMIUM_TABLE, classes={"smoker": "sex"})
APART = TABLE | {"files.s.csv": by_age("age,0,1", "{age},0.1,0.2", range(50, 75)),
                 f"{RATE}.file": "s.csv", f"{RATE}.select_age": "issue"}
keys(RATE, APART, ultimate={"file": "q.csv"})
flagged(f"{RATE}.ultimate", APART | {f"{RATE}.ultimate.file": "q.csv"}, kind="intensity")

# Interest
keys(INTEREST, effective=0.01)
keys(INTEREST, {INTEREST: {"force_of_interest": 0.02}}, force_of_interest=0.01)
CURVE = {INTEREST: {"terms": [1, 3, 5], "spot_rates": [0.01, 0.02, 0.04],
                    "compounding": "effective"}}
keys(INTEREST, CURVE, terms=[1, 2, 5], spot_rates=[0.01, 0.02, 0.03], compounding="continuous",
     interpolation="step", smith_wilson={"ufr": 0.03})
keys(f"{INTEREST}.smith_wilson", CURVE | {f"{INTEREST}.smith_wilson.ufr": 0.03}, ufr=0.04,
     last_liquid_point=3, alpha=0.5, convergence_point=20)
VASICEK = {"model": "vasicek", "start": 0.01, "drift": 0.005, "reversion": 0.2, "volatility": 0.01}
AR1 = {"model": "ar1", "start": 0.01, "mean": 0.03, "persistence": 0.8, "volatility": 0.01}
keys(INTEREST, {INTEREST: VASICEK}, start=0.02, drift=0.01, reversion=0.3, volatility=0.02)
keys(INTEREST, {INTEREST: AR1}, start=0.02, mean=0.02, persistence=0.5, volatility=0.02)
flagged(INTEREST, {INTEREST: VASICEK}, model="ar1")
flagged(INTEREST, {INTEREST: AR1}, model="vasicek")

# Reading files. A trial also counts if its key makes a file readable that was refused without it.
keys(RATE, TABLE | {"files.r.csv": by_age("age,q", "{age},0.1")}, file="r.csv", unit="percent")
keys(RATE, TABLE | {"files.q.csv": by_age("age,2020,2021", "{age},{q},0.1")}, year=2020)
BLOCKS = "".join(
    f"Table # ,{k}\nAxisName:,Age\nRow\\Column,1{by_age('', '{age},0.0' + str(k))}\n\n"
    for k in (1, 2))
keys(RATE, TABLE | {"files.q.csv": f"Table Name:,Two\n\n{BLOCKS}", f"{RATE}.block": 1}, block=2)
CURVE_FILE = {INTEREST: {"file": "c.csv", "compounding": "effective"},
              "files.c.csv": "term,rate\n1,0.01\n5,0.02"}
keys(INTEREST, CURVE_FILE, unit="percent", compounding="continuous", quotes="par",
     term_unit="months")
keys(INTEREST, CURVE_FILE | {f"{INTEREST}.quotes": "forward", f"{INTEREST}.forward_term": "end",
     "files.c.csv": "term,rate\n0,0.01\n1,0.02\n2,0.04"}, forward_term="start")
flagged(INTEREST, CURVE_FILE, forward_term="start")
keys(INTEREST,
     CURVE_FILE | {"files.c.csv": "date,term,rate\n2026-09-30,1,0.01\n2026-06-30,1,0.02"},
     curve_date=datetime.date(2026, 6, 30))
EIOPA = workbook(**{name: [["Main menu", "Euro", "Denmark"], ["", "EUR_30_09_2026_",
    "DK_30_09_2026_"], *([label, 3, 3] for label in ("LLP", "UFR", "alpha")), ["VA"],
    [1, rate, 2 * rate]] for name, rate in
    {"RFR_spot_no_VA": 0.01, "RFR_spot_with_VA": 0.02, "Spot_NO_VA_shock_UP": 0.03}.items()})
keys(INTEREST, {"files.c.xlsx": EIOPA, INTEREST: {"file": "c.xlsx", "compounding": "effective",
     "country": "Euro", "volatility_adjustment": False}}, country="Denmark", shock="up",
     volatility_adjustment=True)
flagged(INTEREST, CURVE_FILE, country="Denmark", shock="up", volatility_adjustment=True,
        sheet="Rates")
flagged(RATE, TABLE, year=2020)
HEADER = "policy_id,product,sex,issue_age,duration_months,term_years,benefit"
keys("portfolio", {"column.other": 500}, columns={"benefit": "other"}, constants={"count": 2},
     codes={"sex": {"M": "F"}}, first_row=3, last_row=2, dimensions=["other"], ids_from_rows=True)
keys("portfolio", {"column.premium": "NA"}, empty=["NA"])
keys("portfolio", {"column.premum": 5}, ignore=["premum"])
keys("portfolio", {"column.duration_months": -3}, future_policies="value")
keys("portfolio", {"column.benefit": [1000, -1]}, set_aside_share=0.5)
keys("portfolio", {"column.benefit": "1.250", "column.issue_age": 60, "portfolio.decimal": "point"},
     decimal="comma")
keys("portfolio", {"column.duration_months": None, "column.issue_date": "02/03/2025",
     "portfolio.date_order": "day_first"}, date_order="month_first")
keys("portfolio", {"files.portfolio.csv": f"{HEADER}\n\xe8,p,M,60,0,8,1".encode("cp1252"),
     "portfolio.encoding": "cp1252"}, encoding="cp1250")
keys("portfolio", {"portfolio.separator": ";"}, separator=",")
keys("portfolio", {"portfolio.header_row": 2}, header_row=1)
SHEETS = workbook(**{name: [HEADER.split(","), ["A", "p", "M", 60, 0, 8, benefit]]
                     for name, benefit in (("One", 1), ("Two", 2))})
WORKBOOK = {"files.p.xlsx": SHEETS, "portfolio": {"file": "p.xlsx", "sheet": "One"}}
keys("portfolio", WORKBOOK, sheet="Two")

# Extracts
keys("portfolio", where="duration_months > 0", derive={"count": "2"})
keys(RATE, TABLE, derive={"value": "age / 1000"})
keys("portfolio", {"column.duration_months": None, "column.issue_date": "250203",
     "portfolio.date_format": "YYMMDD", "portfolio.year_pivot": 2000}, date_format="YYDDMM")
keys("portfolio", {"column.duration_months": None, "column.issue_date": "3 Feb 25"},
     year_pivot=2000)
keys("portfolio", {"files.more.csv": f"{HEADER}\nA,p,M,60,0,8,1"}, more_files=["more.csv"])
flagged("portfolio", file_count=2)
SIDE = {"files.side.csv": "id,other,count\nP1,P2,2\nP2,P1,3\nP3,P9,4"}
JOIN = SIDE | {"portfolio.join": [{"file": "side.csv", "on": {"policy_id": "id"}}]}
keys("portfolio", SIDE, join=JOIN["portfolio.join"])
keys("portfolio.join.0", JOIN, on={"policy_id": "other"})
keys("portfolio.join.0", JOIN | {"column.policy_id": ["P1", "P4"]}, optional=True)
ENDED = {"column.now": ["A", "B"], "column.then": ["B", "A"], "column.left": "2026-12-31"}
STATUS = ENDED | {"portfolio.status": {"column": "now", "in_force": "A", "exits": {"B": "lapse"}}}
keys("portfolio", ENDED, status=STATUS["portfolio.status"])
keys("portfolio.status", STATUS, column="then", date="left")
keys("portfolio.status", STATUS | {"portfolio.status.exits": None}, in_force=["A", "B"],
     exits={"B": "death"})
keys("portfolio.status", STATUS | {"stages": ["reserves", "movement"], "column.paid": 50},
     amount="paid")
COVERS = ENDED | {"column.policy_id": "P1", "column.duration_months": 29, "column.benefit": [9, 5],
                  f"{P}.transition_sums": [{"per": "extra"}], "column.extra": 0}
RIDERS = COVERS | {"portfolio.riders": {"column": "now", "main": "A", "amounts": {"B": "extra"}}}
keys("portfolio", COVERS, riders=RIDERS["portfolio.riders"])
keys("portfolio.riders", RIDERS, column="then")
keys("portfolio.riders", RIDERS | {"portfolio.riders.main": "C"}, main="A")
keys("portfolio.riders", RIDERS | {"portfolio.riders.amounts": {"C": "extra"}},
     amounts={"B": "extra"})
keys("portfolio", {"column.currency": "USD", "portfolio.currency": "EUR"}, currency="USD",
     exchange_rates={"USD": 0.9})
keys("column", {"column.term_years": None, "column.maturity_date": "2034-10-01"}, BOTH,
     maturity_date="2033-10-01")
keys("column", None, BOTH, premium_end_date="2028-10-01", premium_instalment=90)
flagged("portfolio", WORKBOOK, separator=";", encoding="cp1250")

# The stage stresses
STRESS = DEAR | OTHER_PRODUCT | SURRENDER | {"stages": ["stresses"], "stresses.s.expenses": 1.1}
keys("", STRESS, stresses={"s": {"expenses": 2}})
keys("stresses.s", STRESS, BOTH, scale={"mortality": 2}, mass_lapse=0.4, expenses=2,
     expense_inflation=0.01, interest={"effective": 0.01}, interest_shift=0.01, products=["q"])
keys("stresses.s", STRESS | WITH_PROFIT | {"scenarios.count": 4}, bonus=True)
keys("stresses.s.interest_shift", STRESS | {"stresses.s.interest_shift": {"terms": [1, 5],
     "shifts": [0.01, 0.02]}}, terms=[1, 3], shifts=[0.01, 0.03])
keys("stresses.s", STRESS, probabilities={"mortality": 2}, interest_relative={"changes": [0.5]})
keys("stresses.s", {"stages": ["stresses"], "stresses.s.scale.mortality": 2},
     ("immediate_annuity",), annuities=1.03)
keys("stresses.s", SURRENDER | {"stages": ["stresses"], "stresses.s.probabilities.surrender": 1.5,
     f"{P}.surrender_share": [2, 2, 0]}, adverse_by="date")
CHANGE = "stresses.s.probabilities.mortality"
keys(CHANGE, STRESS | {CHANGE: {"factor": 2}}, factor=3, add=0.01, max_change=0.0001,
     after_years=1, years=1)
RELATIVE = "stresses.s.interest_relative"
keys(RELATIVE, STRESS | {RELATIVE: {"terms": [1, 5], "changes": [0.1, 0.2]}}, terms=[1, 3],
     changes=[0.1, 0.3], at_least=0.02)

# The stage solvency_ii
SOLVENCY, FLAT = {"stages": ["solvency_ii"], "solvency_ii.absorption": True}, {"effective": 0.05}
keys("", {"stages": ["solvency_ii"]}, solvency_ii={"rules": "uk"})
keys("solvency_ii", SOLVENCY, rules="uk", parameters={"life": {"mortality_increase": 0.2}},
     risk_margin="drivers", interest=FLAT, products={"p": {"line": "health"}},
     rates={"mortality": "none"}, inputs={"default": 5})
keys("solvency_ii", SOLVENCY | {"solvency_ii.interest_up": FLAT, "solvency_ii.interest_down":
     {"effective": 0.0}}, interest_up={"effective": 0.06}, interest_down={"effective": 0.01})
keys("solvency_ii", SOLVENCY | WITH_PROFIT | {"scenarios.count": 4, "funds.main.funding_ratio": 2},
     absorption=False)
TREATED = "solvency_ii.products.p"
keys(TREATED, SOLVENCY | {TREATED: {}, f"{P}.template": "term", "column.premium": 90},
     line="health", boundary_years=2, group_pension_fund=True)
keys(TREATED, SOLVENCY | {TREATED: {"boundary_years": 2}, f"{P}.template": "term",
     f"{P}.free_policy": True, f"{MARKET}.rates.free_policy": {"intensity": 0.02}},
     after_boundary="paid_up")
keys(TREATED, SOLVENCY | {TREATED: {"line": "health"}}, ("immediate_annuity",), revision=True,
     medical=True)
LIQUID = {INTEREST: {"terms": [1, 2, 3, 20], "spot_rates": [0.01, 0.02, 0.025, 0.03],
          "compounding": "effective"}}
SMOOTHED = {"ufr": 0.04, "first_smoothing_point": 2}
keys(INTEREST, LIQUID, extrapolation=SMOOTHED)
keys(f"{INTEREST}.extrapolation", LIQUID | {f"{INTEREST}.extrapolation": SMOOTHED}, ufr=0.05,
     first_smoothing_point=3, alpha=0.4, weights={"2": 0.5, "20": 0.5},
     credit_risk_adjustment=0.001, volatility_adjustment=0.002)

# The stage analysis
ANALYSIS = OTHER_BASIS | WITH_PROFIT | {"stages": ["analysis"], "files.h.csv": "policy_id\nP1"}
keys("analysis", ANALYSIS, experience_basis="other", returns={2024: 0.1}, asset_shares=False,
     bonus={"simple_rate": 0.01}, valuations={"net": {"premium": "net"}}, floor=True,
     alterations={"a": {"product": "p"}}, histories={"file": "h.csv"}, paths_for=["P1"])
keys("analysis.bonus", ANALYSIS, cash_share=0.5, terminal_share=0.5)
METHOD = "analysis.valuations.v"
keys(METHOD, ANALYSIS | {METHOD: {}, f"{P}.premium_loading": 0.1}, on="market", basis="other",
     premium="net", fraction=0.9, bonus={"simple_rate": 0.01}, benefit_factors={"dead": 2},
     surplus=False)
keys(METHOD, ANALYSIS | {f"{METHOD}.premium": "zillmer"}, zillmer=0.02)
flagged(METHOD, ANALYSIS | {f"{METHOD}.basis": "other"}, on="market")
flagged(METHOD, {"stages": ["analysis"], METHOD: {}}, bonus={"simple_rate": 0.01})
flagged("analysis", ANALYSIS | {"analysis.asset_shares": False}, returns={2024: 0.1})
ALTERATION = "analysis.alterations.a"
ALTERED = ANALYSIS | OTHER_PRODUCT | {f"{ALTERATION}.product": "p"}
keys(ALTERATION, ALTERED, product="q", into="q", paid_up=True, term_years=9, premium_years=5,
     premium_factor=2, value="asset_share", share=0.5, charge=5)
keys(ALTERATION, ALTERED | {f"{ALTERATION}.charge": 5}, solve="premium")
keys(ALTERATION, ALTERED | {f"{ALTERATION}.solve": "premium"}, benefit_factor=2)
flagged(ALTERATION, ALTERED | {f"{ALTERATION}.paid_up": True}, premium_factor=2)

# The stage movement; the store has two versions of 30 June and one of 31 March
MOVEMENT = {"stages": ["movement"], "column.policy_id": ["P1", "P3"],
            "files.e.csv": "policy_id,cause\nP2,death", "files.a.csv": "expenses\n50"}
keys("movement", MOVEMENT, exits={"file": "e.csv"}, actuals={"file": "a.csv"}, tolerance=0.1,
     since=datetime.date(2026, 3, 31))
keys("movement", MOVEMENT | {"movement.since": datetime.date(2026, 6, 30)}, version=1)
keys("movement.exits", MOVEMENT | {"files.e.csv": "policy_id,cause\nP2,D", "movement.exits": {
     "file": "e.csv", "causes": {"D": "death"}}}, causes={"D": "lapse"})

# The stage bonus
FUND, DIVIDENDS = "funds.main", "funds.main.dividends"
BONUS = WITH_PROFIT | {"stages": ["bonus"], f"{FUND}.funding_ratio": 1.5, "scenarios": {"count": 40,
    "reversion": 0.1, "volatility": 0.01}}
keys(FUND, BONUS, funding_ratio=2, dividends={"kappa": 0.5}, investment="cash")
keys(FUND, BONUS | {f"{FUND}.funding_ratio": None}, assets=900)
keys(FUND, BONUS | {f"{P}.template": "pension", "bases.technical.rates.disability": LAW,
     "bases.technical.rates.disabled_mortality": {"intensity": 0.2}}, procedure="state_independent")
keys(DIVIDENDS, BONUS, kappa=0.5, rule="contribution")
for rate in ("effective", "force_of_interest"):
    keys(DIVIDENDS, BONUS | {DIVIDENDS: {"rule": "fixed", rate: 0.03}}, **{rate: 0.04})
flagged(DIVIDENDS, BONUS | {DIVIDENDS: {"rule": "fixed", "effective": 0.03}}, rule="other")
CONTRIBUTION = BONUS | {f"{DIVIDENDS}.rule": "contribution"}
keys(DIVIDENDS, CONTRIBUTION, share=0.5, floor=False, rule="kappa")
MIXED = BONUS | {f"{FUND}.investment": {"equity": 0.2, "bonds": 0.5},
                 "scenarios.equity.volatility": 0.2}
keys(f"{FUND}.investment", MIXED, equity=0.3, bonds=0.6, bond_term=3)
flagged(f"{FUND}.investment", MIXED | {f"{FUND}.investment.bonds": 0}, bond_term=3)
keys("scenarios", BONUS, count=60, seed=2, steps_per_year=2, reversion=0.2, volatility=0.02,
     antithetic=False)
keys("scenarios", BONUS | {"scenarios.count": 400}, control_variates=False)
keys("scenarios", BONUS, equity={"volatility": 0.2})
keys("scenarios.equity", MIXED, volatility=0.1, correlation=0.5)
HOLDINGS = BONUS | {f"{FUND}.funding_ratio": None, f"{FUND}.investment": "cash",
    "files.h.csv": "kind,market_value,nominal,term_years\nbond,,900,5\ncash,300,,"}
keys(FUND, HOLDINGS, holdings={"file": "h.csv"})
LAND = MIXED | {"scenarios.property.volatility": 0.1, f"{FUND}.investment.property": 0.1}
keys(f"{FUND}.investment", LAND, property=0.2)
keys("scenarios", BONUS, property={"volatility": 0.1}, shown=2)
keys("scenarios", BONUS | {"scenarios.shown": 1}, by_state=True)
keys("scenarios.property", LAND, equity_correlation=0.5)
keys("stresses.s", HOLDINGS | {"stages": ["stresses"], "scenarios.equity.volatility": 0.2,
     "scenarios.property.volatility": 0.1, "stresses.s": {"interest_shift": 0.01, "bonus": True},
     f"{FUND}.holdings.file": "h.csv",
     "files.h.csv": HOLDINGS["files.h.csv"] + "\nequity,50,,\nproperty,50,,"},
     equity_fall=0.3, property_fall=0.2, spread_shift=0.01)
SMOOTHED = BONUS | {f"{FUND}.funding_ratio": 1.1,
                    DIVIDENDS: {"rule": "smoothed", "announced": 0.03}}
keys(DIVIDENDS, SMOOTHED, announced=0.04, target_buffer=0.3, speed=0.05, floor=0.05, cap=0.025,
     largest_change=0.002, term=1)
flagged(DIVIDENDS, SMOOTHED, rule="other")
for key, (first, changes) in {
    "de_risking": ({"full_at": 0.9}, {"full_at": 2, "none_at": 0.3}),
    "terminal_bonus": ({"share": 0.5}, {"share": 0.2, "above": 0.3, "cap": 0.01}),
    "owners": ({"share": 0.1, "least_buffer": 0.6},
               {"share": 0.2, "of": "bonus", "injections": False, "least_buffer": 0.9}),
    "dynamic_surrender": ({"sensitivity": 5},
                          {"sensitivity": 9, "above": 0.005, "cap": 0.01, "term": 1}),
}.items():
    MANAGED = MIXED | SURRENDER | {DIVIDENDS: {"rule": "fixed", "effective": 0.025}}
    keys(FUND, MANAGED, **{key: first})
    keys(f"{FUND}.{key}", MANAGED | {f"{FUND}.{key}": first}, **changes)
keys(f"{FUND}.dynamic_surrender", MANAGED | {f"{P}.template": "deferred_annuity",
     f"{P}.retirement_age": 65, f"{FUND}.dynamic_surrender.sensitivity": 5}, band_years=1)
INSTALLED = BONUS | {DIVIDENDS: {"rule": "installed", "name": "level",
                                 "parameters": {"rate": 0.03}}}
keys(DIVIDENDS, INSTALLED, parameters={"rate": 0.04})
flagged(DIVIDENDS, INSTALLED, rule="other", name="other")
flagged("funds", BONUS | {f"{P}.fund": "main"}, spare={"assets": 5})
flagged(FUND, BONUS | {f"{P}.with_profit": False}, investment="cash")
SCENARIOS = {"files.s.csv": "scenario,time,short_rate,zero_1,zero_5\n" + "\n".join(
    f"{k},{t},{r},{r},{r + t / 900}" for k in range(8) for t in range(9)
    for r in [0.03 + t * (k - 3.5) / 2000])}
EXTERNAL = {"file": "s.csv", "tenors": [1, 5], "compounding": "continuous"}
keys("scenarios", BONUS | SCENARIOS | {"scenarios": {"count": 8}}, external=EXTERNAL)
FROM_FILE = BONUS | SCENARIOS | {"scenarios": {"external": EXTERNAL}}
keys("scenarios.external", FROM_FILE, tenors=[1], compounding="effective", antithetic=True)
flagged("scenarios", FROM_FILE, seed=2, antithetic=False)

# The stage savings
SAVINGS = WITH_PROFIT | {"stages": ["savings"], "savings.dividends.of_surplus": 0.1}
TERMS = {"opening_surplus": 0.1}
keys("savings", SAVINGS, dividends={"fixed": 1}, opening_surplus=0.1, funds={"main": TERMS},
     products={"p": TERMS}, pooled_risk=True, steps_per_year=1, prognosis_for=["P1"],
     shared_surplus={"share": 0.5})
keys("savings.shared_surplus", SAVINGS | {"savings.shared_surplus.share": 0.5,
     "savings.opening_surplus": 0.1}, share=0.2, buffer=0.05, cap=0.001, frequency=4)
keys("savings.dividends", SAVINGS, of_contribution=0.5, frequency=1)
keys("savings.dividends", SAVINGS, fixed=1, of_savings=0.01, of_surplus=0.2, of_excess_interest=0.5)
keys("savings.dividends", SAVINGS | {"savings.dividends.fixed": -5}, non_negative=True)

# The stage surplus
SURPLUS = {"stages": ["surplus"], "surplus": {"interest": AR1, "paths": 1000, "horizon": 2}}
keys("surplus", SURPLUS, interest={"effective": 0.01}, opening_assets=0, initial_surplus=50,
     horizon=1, reserve_sd_multiple=1, method="moments", paths=500, seed=2,
     quantiles=[0.5], confidence_levels=[0.9], target_probabilities=[0.1], find_loading=True,
     given_force=[0.02], fit_to_market=True, reserve_percentile=0.9)
MOMENTS = SURPLUS | {"surplus.method": "moments", "surplus.paths": None}
keys("surplus", MOMENTS | {"column.count": 3, "portfolio.last_row": 2}, given_in_force=[2],
     limiting=True)
flagged("surplus", MOMENTS, paths=500, seed=2, quantiles=[0.5], confidence_levels=[0.9],
        target_probabilities=[0.1])

# The schedule, whose keys change when and how a quarter is run rather than its results
SCHEDULE = {"time_zone": "Asia/Tokyo", "time": "18:00", "lag_days": 5,
            "first_date": datetime.date(2025, 12, 31)}
WAITING = {"retries": 2, "retry_minutes": 5}

# Time in a state
INCOME, RECOVERY = ("income_protection",), f"{MARKET}.rates.recovery"
IN_CLAIM = {"column.state": "disabled", "column.months_in_state": 2}
keys(P, {f"{P}.benefit_frequency": 12, f"{P}.premium_frequency": 12}, INCOME, deferred_months=3,
     deferred_weeks=13, limit_years=2, claim_growth=0.03, waiver="none")
keys(f"{P}.annuities.0", None, OWN, in_state={"limit_years": 2})
keys(f"{P}.annuities.0.in_state", {f"{P}.annuities.0.states": ["healthy", "ill"],
     f"{P}.annuities.0.in_state": {"limit_years": 2}}, OWN, states=["ill"])
keys("column", IN_CLAIM | {f"{P}.limit_years": 2}, INCOME, months_in_state=9)
keys("column", {"column.state": "disabled", "column.onset_date": "2026-08-01",
     f"{P}.limit_years": 2}, INCOME, onset_date="2026-01-01")
keys(RATE, {RATE: {"law": "gompertz_makeham", "exponent": [-9, 0.08]}}, exponent=[-9, 0.09],
     polynomial=[0.001], centre=5, spread=1.1)
keys(RATE, {RATE: {"law": "makeham", "b": 1e-4, "c": 1.1}}, factors_in_state=[{"factor": 2}])
flagged(RATE, {RATE: {"law": "gompertz_makeham", "exponent": [-5]}}, law="makeham")
PERIODS = {RECOVERY: {"law": "log_linear", "periods": [{"a": 0}, {"from_years": 1, "a": -2}]}}
keys(RECOVERY, PERIODS, INCOME, periods=[{"a": -1}])
flagged(RECOVERY, PERIODS, INCOME, law="makeham")
keys(f"{RECOVERY}.periods.1", PERIODS, INCOME, from_years=2, a=-1, b=0.01, c=-0.1)
for unit in ("from_months", "from_weeks"):
    PERIODS = PERIODS | {f"{RECOVERY}.periods": [{"a": 0}, {unit: 3, "a": -2}]}
    keys(f"{RECOVERY}.periods.1", PERIODS, INCOME, **{unit: 9})
keys(f"{RATE}.factors_in_state.0", {RATE: LAW | {"factors_in_state": [{"factor": 2}]}}, factor=3)
keys(RECOVERY, {RECOVERY: {"probabilities": [0.5, 0.1]}}, INCOME, clock="state")
TERMINATIONS = {RECOVERY: {"file": "r.csv", "kind": "probability", "select_age": "attained"},
                "files.r.csv": by_age("age,0,1,ultimate", "{age},0.3,0.2,{q}")}
keys(RECOVERY, TERMINATIONS, INCOME, clock="state")
TERMINATIONS = TERMINATIONS | {f"{RECOVERY}.clock": "state", f"{RECOVERY}.per": "year"}
keys(RECOVERY, TERMINATIONS, INCOME, duration_unit="months", per="month")
keys(RECOVERY, TERMINATIONS | {f"{RECOVERY}.after_last_age": "zero", "files.r.csv": by_age(
     "age,0,ultimate", "{age},0.3,{q}", range(55, 62))}, INCOME, ages_per_row=5)
# fmt: on
