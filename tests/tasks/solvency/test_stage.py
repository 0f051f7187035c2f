"""The stage on small books that are worked out here: inputs, terms, output and refusals."""

import numpy as np
import polars as pl
import pytest

from harness import valuation, value
from ultimo import InputError

BASES = """
stages = ["reserves", "solvency_ii"]
due_next_day = "paid"

[bases.technical]
interest.effective = 0.03
rates.mortality.probabilities = [0.01]

[products.term]
template = "term"

[products.annuity]
template = "immediate_annuity"
"""
TERM = {
    "product": ["term"],
    "issue_age": [40],
    "duration_months": [24],
    "term_years": [12],
    "benefit": [10_000],
    "premium": [150],
}
BOTH = {name: [*own, "annuity" if name == "product" else own[0]] for name, own in TERM.items()}
ALL_INPUTS = """
[solvency_ii.inputs]
other_assets = { 2026Q3 = 90_000 }
other_liabilities = 1000
asset_change_up = -9000
asset_change_down = 2000
equity = 300
property = 0
spread = 0
concentration = 0
currency = 0
default = 100
deferred_tax = 50
earned_premiums = 150
earned_premiums_before = 150
"""


def run(folder, text="", policies=TERM, date="2026-09-30", bases=BASES):
    return value(valuation(folder, f"{bases}\n{text}", policies), date)


def by(table, key, column):
    return dict(table.select(key, column).rows())


def term_value(years, q=0.01):
    return (10_000 * q / 1.03 - 150) * sum(((1 - q) / 1.03) ** t for t in range(years))


def test_what_is_not_given_is_empty_and_warned_of(tmp_path):
    version = run(tmp_path)
    table = version.table("capital_requirements")
    for risk in ("interest", "equity", "market", "default", "deferred_tax"):
        assert table.filter(risk=risk).select("gross", "source").row(0) == (None, "not given")
    assert by(table, "risk", "source")["scr"] == "incomplete"
    assert by(version.table("own_funds"), "item", "amount")["scr_ratio"] is None
    assert "leaves out these risks" in version.table("warnings")["message"][-1]


def test_inputs_lead_to_the_scr_and_the_ratio(tmp_path):
    version = run(tmp_path, ALL_INPUTS, BOTH)
    table = version.table("capital_requirements")
    own, change = by(table, "risk", "net"), by(table, "risk", "liability_change")
    interest = change["interest_up"] + 9000
    assert own["interest"] == pytest.approx(max(interest, change["interest_down"] - 2000))
    slant = 0.0 if own["interest"] == pytest.approx(interest) else 0.5
    market = np.sqrt(own["interest"] ** 2 + 300**2 + 2 * slant * 300 * own["interest"])
    parts = np.array([market, 100, own["life"]])
    bscr = np.sqrt(0.75 * parts @ parts + 0.25 * parts.sum() ** 2)
    assert own["scr"] == pytest.approx(bscr + own["operational"] - 50)
    funds = version.table("own_funds")
    provisions = version.table("technical_provisions")["technical_provisions"][-1]
    ratio = funds.filter(item="scr_ratio").select("amount", "source").row(0)
    assert ratio == (pytest.approx((89_000 - provisions) / own["scr"]), "calculated")
    assert not version.table("warnings").filter(subject="solvency_ii").height


def sources(version):
    required = by(version.table("capital_requirements"), "risk", "source")
    return required | by(version.table("own_funds"), "item", "source")


def warned(version):
    return " ".join(version.table("warnings")["message"])


def test_deferred_tax_above_the_loss_is_warned_of_and_marked(tmp_path):
    version = run(tmp_path, ALL_INPUTS.replace("tax = 50", "tax = 5e6"), BOTH)
    assert "must not be used: deferred_tax is 5,000,000" in warned(version)
    assert {sources(version)[name] for name in ("deferred_tax", "scr", "mcr")} == {"approximated"}


@pytest.mark.parametrize(
    ("more", "source"), [("", "incomplete"), ("health_catastrophe = 0", "calculated")]
)
def test_the_margin_of_health_needs_its_catastrophe_risk(tmp_path, more, source):
    text = f'{ALL_INPUTS}{more}\n[solvency_ii.products.annuity]\nline = "health"'
    version = run(tmp_path, text, BOTH)
    found = sources(version)
    assert {found[n] for n in ("risk_margin", "technical_provisions", "own_funds")} == {source}
    assert ("margin leaves out health catastrophe" in warned(version)) == (not more)


def test_an_approximation_reaches_the_totals(tmp_path):
    found = sources(run(tmp_path, ALL_INPUTS.replace("2026Q3", "2027Q1"), BOTH, "2027-03-31"))
    totals = ("interest", "market", "bscr", "scr", "mcr", "scr_ratio", "mcr_ratio")
    assert {found[name] for name in totals} == {"approximated"}
    assert found["life"] == found["own_funds"] == "calculated"
    found = sources(run(tmp_path, ALL_INPUTS.replace("earned_premiums_before = 150", ""), BOTH))
    assert {found[name] for name in ("operational", "scr", "risk_margin")} == {"approximated"}
    assert found["bscr"] == "calculated"


def test_an_approximate_liability_change_is_warned_of_without_assets(tmp_path):
    assert "each liability_change, are approximated" in warned(run(tmp_path, date="2027-03-31"))


@pytest.mark.parametrize(("due", "year"), [("paid", 0), ("unpaid", 1)])
def test_a_maturity_is_in_the_year_whose_best_estimate_has_it(tmp_path, due, year):
    policies = TERM | {"product": ["savings"], "term_years": [3]}
    bases = BASES.replace('"paid"', f'"{due}"')
    version = run(tmp_path, '[products.savings]\ntemplate = "endowment"', policies, bases=bases)
    paid = version.table("solvency_cash_flows").filter(line="ALL")["guaranteed_benefits"]
    assert paid[year] >= 9900 - 1e-6
    assert paid.sum() == pytest.approx(10_000)


def test_the_simplification_by_duration_uses_the_modified_duration(tmp_path):
    product = '[products.monthly]\ntemplate = "immediate_annuity"\nbenefit_frequency = 12'
    version = run(
        tmp_path,
        product,
        TERM | {"product": ["monthly"], "premium": [0]},
        bases=BASES.replace('"paid"', '"unpaid"').replace(
            "probabilities = [0.01]", "intensity = 0.01"
        ),
    )
    times = np.arange(120) / 12
    values = np.exp(-0.01 * times) / 1.03**times
    duration = times @ values / values.sum() / 1.03
    scr = version.table("capital_run_off").filter(risk="scr", time=0)["amount"].item()
    margin = version.table("risk_margins").filter(method="duration")["risk_margin"].item()
    assert margin == pytest.approx(0.06 * duration * scr / 1.03)


def test_cover_ends_at_the_next_boundary(tmp_path):
    version = run(tmp_path, "[solvency_ii.products.term]\nboundary_years = 5")
    book = version.table("technical_provisions").row(-1, named=True)
    assert book["best_estimate"] == pytest.approx(term_value(3))
    own = by(version.table("capital_requirements"), "risk", "gross")
    assert own["mortality"] == pytest.approx(term_value(3, 0.0115) - term_value(3))
    assert own["lapse_mass"] == pytest.approx(-0.4 * term_value(3))
    assert book["future_profit"] == pytest.approx(-term_value(3))


def test_premiums_beyond_a_boundary_leave_a_free_policy(tmp_path):
    product = """
[products.savings]
template = "endowment"
free_policy = true
[bases.market]
extends = "technical"
interest.effective = 0.05
rates.free_policy.intensity = 0
[solvency_ii.products.savings]
boundary_years = 5
after_boundary = "paid_up"
"""
    version = run(tmp_path, product, TERM | {"product": ["savings"], "premium": [700]})

    def annuity(years, rate):
        return sum((0.99 / (1 + rate)) ** t for t in range(years))

    def cover(years, rate):
        return 10_000 * (1 - rate / (1 + rate) * annuity(years, rate))

    def kept(years):
        return 1 - 700 * annuity(years, 0.03) / cover(years, 0.03)

    expected = (100 / 1.05 - 700) * annuity(3, 0.05) + (0.99 / 1.05) ** 3 * kept(7) * cover(7, 0.05)
    book = version.table("technical_provisions").row(-1, named=True)
    assert book["best_estimate"] == pytest.approx(expected)
    assert book["future_profit"] == pytest.approx(kept(10) * cover(10, 0.05) - expected)


def test_health_has_its_own_module_and_lines_share_the_margin(tmp_path):
    text = '[solvency_ii.products.annuity]\nline = "health"\nrevision = true\nmedical = true'
    version = run(tmp_path, text, BOTH)
    own = by(version.table("capital_requirements"), "risk", "gross")
    alive = (0.99 / 1.03) ** np.arange(1, 10)
    assert own["health_revision"] == pytest.approx(0.04 * 10_000 * alive.sum())
    dearer = 1.05 * 1.01 ** np.arange(1, 10) - 1
    assert own["health_disability"] == pytest.approx(10_000 * alive @ dearer)
    assert own["longevity"] == own["revision"] == 0 < own["health_longevity"]
    margins = by(version.table("technical_provisions"), "line", "risk_margin")
    assert 0 < margins["other_life"] < margins["health"] < margins["ALL"]
    assert margins["ALL"] == pytest.approx(version.table("risk_margins").filter("used")[0, 2])


def test_an_unfit_simplification_gives_way_to_the_full_projection(tmp_path):
    version = run(tmp_path, '[solvency_ii]\nrisk_margin = "best_estimate"')
    assert version.table("risk_margins").filter("used")["method"].to_list() == ["full"]
    assert any("is unfit" in text for text in version.table("warnings")["message"])


def test_a_change_of_rules_is_its_own_step_in_the_movement(tmp_path):
    bases = BASES.replace('"reserves",', '"reserves", "movement",')
    before = run(tmp_path, "", TERM, "2026-03-31", bases)
    later = TERM | {"duration_months": [36], "count": [0.99]}
    inputs = "[solvency_ii.inputs]\nearned_premiums = 150"
    after = run(tmp_path, inputs, later, "2027-03-31", bases)
    steps = by(after.table("risk_margin_movement"), "step", "amount")
    margins = by(after.table("risk_margins").filter(method="full"), "rules", "risk_margin")
    assert steps["opening"] == before.table("technical_provisions")["risk_margin"][-1]
    assert steps["rules"] == pytest.approx(margins["eu_2027"] - margins["eu_2015"])
    assert steps.pop("closing") == pytest.approx(sum(steps.values())) == margins["eu_2027"]
    assert abs(steps["capital"]) + abs(steps["interest"]) < 0.01 * -steps["run_off"]
    assert "Change of rules" in after.report.read_text("utf-8")


def test_the_workbook_has_the_templates_cells_and_is_no_filing(tmp_path):
    version = run(tmp_path, "[solvency_ii.parameters]\nrisk_margin.cost_of_capital = 0.05", BOTH)
    sheets = pl.read_excel(version.path / "solvency_ii.xlsx", sheet_id=0, has_header=False)
    assert list(sheets) == ["About", "S.12.01", "S.13.01", "S.25.01", "S.26.03", "S.28.01"]
    assert "no XBRL filing" in sheets["About"][1, 0]
    rows = sheets["S.12.01"].rows()
    cell = next(row for row in rows if row[1] == "R0100")[rows[1].index("C0060")]
    assert float(cell) == pytest.approx(version.table("technical_provisions")["risk_margin"][-1])
    cells = version.table("solvency_templates")
    premiums = cells.filter(template="S.13.01", column="C0110").sort("row")["amount"]
    assert premiums[:10].to_list() == pytest.approx(150 * 0.99 ** np.arange(10))
    life = by(cells.filter(template="S.26.03", column="C0080"), "row", "amount")
    assert sum(life[f"R0{k}00"] for k in range(1, 9)) == pytest.approx(life["R0900"])
    assert version.manifest["solvency_ii"]["overridden"] == ["risk_margin.cost_of_capital"]
    assert version.check() == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameters.risk_margin.cost_of_capital = 6", "write 6% as 0.06"),
        ("parameters.life.mortality_increas = 0.2", "life.mortality_increase"),
        ("parameters.interest.up = [0.5]", "lists of different lengths"),
        ("products.trem.revision = true", "is no product"),
        ("products.annuity.boundary_years = 1", "benefits on survival"),
        ("products.term.medical = true", "is for health"),
        ("inputs.defualt = 1", "is no input"),
        ("inputs.deferred_tax = -300", "without a sign"),
        ("inputs = { default = 10, reinsurer_default = 500 }", "is a part of default"),
        ("inputs.default = { 2026Q2 = 5 }", "no amount for 2026-09-30"),
        ("inputs.symmetric_adjustment = 0.12", "from -0.1 to 0.1 under eu_2015"),
        ('rates.illness = "disability"', "is no rate of a basis"),
    ],
)
def test_a_faulty_section_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, f"[solvency_ii]\n{text}", BOTH)


def test_assets_from_a_funding_ratio_are_no_input(tmp_path):
    text = """
[funds.main]
funding_ratio = 1.1
[scenarios]
count = 2
steps_per_year = 1
[products.savings]
template = "endowment"
with_profit = true
[solvency_ii]
absorption = false
"""
    policies = TERM | {"product": ["savings"], "term_years": [4], "premium": [2400]}
    assert sources(run(tmp_path, text, policies))["assets"] == "approximated"
