"""Risk premiums with options, treaties that change between quarters, and faulty treaties."""

import re

import polars as pl
import pytest

from harness import DATE, cli, valuation, value, write_policies
from support.reinsured import BASES, POLICIES, products
from ultimo.schemas.faults import InputError
from ultimo.tasks.versions.explain import explain

EARLIER, INSURED = "2026-06-30", ("term", "savings")
RISK = """
[treaties.risk]
retention = { column = "kept", default = 100000 }
terms = "risk_premium"
premium_frequency = 12
less_reserve = true
commission = [0.5, 0.1]
default_probability = 0.01
"""
BOOK = POLICIES.filter(pl.col("product").is_in(INSURED)).with_columns(kept=None)
STAGES = 'stages = ["reserves", "means", "movement"]\n'


def written(folder, treaties=RISK, listed='treaties = ["risk"]', head=STAGES):
    """The market's interest is flat, so that a quarter's passing does not change the curve."""
    bases = re.sub(r"interest = \{.*", "interest.effective = 0.03", BASES)
    text = head + treaties + bases + products(listed, INSURED) + products("", ["pension"])
    return valuation(folder, text, BOOK)


def steps(version, **where):
    rows = version.table("net_movement").filter(part="ceded", **where)
    return dict(rows.group_by("source").agg(pl.sum("amount")).rows())


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    """A second quarter, in which one policy is paid up and another's retention is raised."""
    folder = tmp_path_factory.mktemp("risk")
    value(file := written(folder), EARLIER)
    changes = {
        "free_policy_factor": pl.when(policy_id="S1").then(0.6),
        "kept": pl.when(policy_id="T3").then(500_000),
    }
    write_policies(folder, BOOK.with_columns(**changes))
    return value(file)


def test_the_movement_of_sums_at_risk_with_options_is_explained(version):
    savings, term = (steps(version, product=name) for name in ("savings", "term"))
    assert abs(savings["state_changes"]) > 1 and savings["policy_changes"] == 0
    [ceded] = version.table("ceded_values").filter(policy_id="T3").to_dicts()
    before_allowance = ceded["market_value"] + ceded["default_allowance"]
    assert term["policy_changes"] == pytest.approx(before_allowance * (1 - 1.9 / 1.5), rel=1e-2)
    assert max(abs(savings["unexplained"]), abs(term["unexplained"])) < 0.01
    assert version.table("checks")["passed"].all()


@pytest.mark.parametrize("every_step", [False, True])
def test_explain_derives_the_ceded_values(version, every_step):
    explanation = explain(version, "S2", every_step=every_step)
    [row] = version.table("ceded_values").filter(policy_id="S2").to_dicts()
    technical, market = explanation.derivations[2:]
    assert market.measure == "market_value ceded under risk" and row["default_allowance"] == 0
    assert explain(version, "T3").derivations[-1].measure.endswith("the allowance for default")
    assert technical.total == pytest.approx(row["technical_reserve"], abs=0.05)
    assert market.total == pytest.approx(row["market_value"] + row["default_allowance"], abs=0.05)
    assert explanation.policy["share ceded under risk"] == pytest.approx(8 / 9)
    assert [(own.total, own.published) for own in explanation.derivations if not own.agrees] == []


def test_a_policy_within_the_retention_has_only_gross_derivations(version):
    assert len(explain(version, "T2").derivations) == 2


def test_the_terminal_and_the_report_show_net_values(version):
    assert "Values net of reinsurance" in cli("show", version.path).out
    assert "Values net of reinsurance" in version.report.read_text("utf-8")


def test_summed_risk_premiums_are_those_on_a_grid_of_months(version, tmp_path):
    fine = written(tmp_path, head="steps_per_year = 24\n").parent
    (fine / "portfolio.csv").write_bytes((version.path.parents[3] / "portfolio.csv").read_bytes())
    own, exact = (v.table("ceded_values") for v in (version, value(fine / "valuation.toml")))
    for name in ("pv_premiums", "pv_benefits", "pv_commission"):
        assert own[name].to_list() == pytest.approx(exact[name].to_list(), rel=1e-6)


@pytest.mark.parametrize("begins", [True, False])
def test_a_treaty_that_begins_or_ends_is_a_change_of_assumptions(tmp_path, begins):
    quota = "[treaties.quota]\nshare = 0.25\n", 'treaties = ["quota"]'
    sides = [("", ""), quota][:: 1 if begins else -1]
    value(written(tmp_path, *sides[0]), EARLIER)
    later = value(written(tmp_path, *sides[1]), DATE)
    moved = steps(later)
    assert moved["opening" if begins else "closing"] == 0
    values = later.table("policy_values")
    ceded = 0.25 * (values["pv_benefits"] - values["pv_premiums"]).sum()
    assert moved["assumptions"] == pytest.approx(ceded if begins else -ceded, rel=1e-7)
    assert abs(moved["unexplained"]) < 0.01
    net = later.table("net_movement").filter(part="net", source="closing")["amount"].sum()
    assert net == pytest.approx(
        later.table("policy_values")["market_value"].sum() - moved["closing"]
    )


@pytest.mark.parametrize(
    ("treaties", "listed", "words"),
    [
        ("treaties.quota.share = 0.2", '["qouta"]', ["products.term.treaties", "quota"]),
        ("treaties.t.share = 0.2", '["t", "t"]', ["products.term.treaties", "twice"]),
        ("treaties.t.share = 20", '["t"]', ["treaties.t.share", "1"]),
        ("treaties.t.limit = 20", '["t"]', ["treaties.t", "give a share"]),
        ("treaties.t = { share = 1, less_reserve = true }", '["t"]', ["less_reserve is for terms"]),
        (
            'treaties.t = { share = 1, terms = "risk_premium", premium_basis = "tech" }',
            '["t"]',
            ["tech", "technical"],
        ),
        ('treaties.t.share.column = "mode"', '["t"]', ["portfolio.csv", "mode", "12", "0 to 1"]),
    ],
)
def test_a_faulty_treaty_is_refused_by_name(tmp_path, treaties, listed, words):
    with pytest.raises(InputError) as refusal:
        value(written(tmp_path, f"{treaties}\n", f"treaties = {listed}"))
    assert [word for word in words if word not in str(refusal.value)] == [], str(refusal.value)


def test_risk_premiums_are_refused_for_a_product_without_a_sum_at_risk(tmp_path):
    text = RISK + BASES + products('treaties = ["risk"]')
    with pytest.raises(
        InputError, match=r'(?s)treaties.risk on products.pension.*terms = "original"'
    ):
        value(valuation(tmp_path, text, POLICIES.with_columns(kept=None)))


def test_a_treaty_that_no_product_lists_is_warned_of(tmp_path):
    version = value(written(tmp_path, "treaties.t.share = 0.2\n", "", head=""))
    assert "no product lists it" in dict(version.table("warnings").rows())["treaties.t"]
    assert version.table("net_values")["ceded_market_value"].abs().max() == 0
