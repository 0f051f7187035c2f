"""The warning that a premium left empty is no longer last quarter's."""

import pytest

from harness import valuation, value
from ultimo.tasks.inputs import repricing

FILE = """
stages = ["reserves"]
rates.tariff = { file = "q.csv", kind = "probability", improvement = { yearly = 0.02, base_year = 2020 } }
bases.technical = { interest.effective = 0.0, rates.mortality = "tariff" }
bases.safe = { interest.effective = 0.0, rates.mortality.intensity = 0.0 }
bases.market = { interest.effective = 0.03, rates.mortality.intensity = 0.01 }
products.term = { template = "term" }
products.saving = { template = "endowment", premium_basis = "safe", premium_loading = 0.1 }
products.listed = { template = "term", premium_table = { file = "premiums.csv", decimals = 2 } }
"""  # noqa: E501
TABLES = {
    "q.csv": "age,q\n" + "".join(f"{age},0.0{age}\n" for age in range(30, 60)),
    "premiums.csv": "issue_age,rate\n40,0.01234\n41,0.02\n",
}


def warned(folder, old="", new="", benefit=1000):
    """The second quarter's warnings, with one replacement made in all of its files."""
    for date, months, change, amount in (
        ("2025-12-31", 14, ("", ""), 1000),
        ("2026-03-31", 17, (old, new), benefit),
    ):
        policy = {"issue_age": 40, "duration_months": months, "term_years": 10, "benefit": amount}
        policies = [{**policy, "product": name} for name in ("term", "saving", "listed")]
        policies += [{**policy, "product": "saving", "premium": 100}]
        policies += [{**policy, "product": "listed", "issue_age": 41}]
        file = valuation(folder, FILE.replace(*change), policies)
        for name, text in TABLES.items():
            (folder / name).write_text(text.replace(*change))
        version = value(file, date)
    return dict(version.table("warnings").rows())


def test_a_new_loading_is_reported_with_both_premiums(tmp_path):
    found = warned(tmp_path, "premium_loading = 0.1", "premium_loading = 0.2")
    assert list(found) == ["products.saving"]
    assert "2025-12-31, for 1 of 1 policies compared: P2 from 110.00 to 120.00;" in "".join(
        found.values()
    )


@pytest.mark.parametrize(
    ("old", "new", "product", "policy"),
    [
        ("yearly = 0.02", "yearly = 0.01", "term", "P1"),
        ("45,0.045", "45,0.046", "term", "P1"),
        ("safe = { interest.effective = 0.0", "safe = { interest.effective = 0.01", "saving", "P2"),
        ("41,0.02", "41,0.03", "listed", "1 of 2 policies compared: P5 from 20.00 to 30.00"),
    ],
)
def test_a_changed_basis_or_table_is_reported(tmp_path, old, new, product, policy):
    found = warned(tmp_path, old, new)
    assert list(found) == [f"products.{product}"]
    assert policy in found[f"products.{product}"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("effective = 0.03", "effective = 0.01"),  # the market basis
        ("59,0.059", "59,0.06"),  # an age that no policy reaches
        ("0.01234", "0.0123401"),  # less than a cent
        ("tariff", "renamed"),
    ],
)
def test_a_corrected_record_or_a_change_that_prices_nothing_anew_is_not(tmp_path, old, new):
    assert warned(tmp_path, old, new, benefit=1100) == {}


def test_a_large_product_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(repricing, "_MOST_COMPARED", 1)
    assert "1 of 1 policies compared" in warned(tmp_path, "0.01234", "0.015")["products.listed"]
