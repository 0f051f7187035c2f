"""A second life's own columns: what they select, and what is refused or warned of."""

import pytest

import ultimo
from harness import DATE, cli, valuation, value
from ultimo.tasks.versions.explain import explain

BOOK = """
stages = ["reserves"]
bases.technical = { interest.effective = 0.03, rates.mortality = "insured" }

[rates.insured]
file = "q.csv"
kind = "probability"
classes = { smoker = "smoker" }
improvement = { yearly = 0.01, base_year = 2020, steps = "birthday" }
age_shift = { column = "rated", default = 0 }

[products]
single = { template = "immediate_annuity", benefit_frequency = 12, age_rule = "last_birthday" }

[products.joint]
template = "immediate_annuity"
benefit_frequency = 12

[products.joint.second_life]
spouse_share = 1
age_rule = "last_birthday"
"""
CLASSES = 'classes = { smoker = "smoker_2", rated = "rated_2" }'
HIM = {"sex": "M", "birth_date": "1950-03-17", "smoker": "N", "rated": 1}
HER = {"second_sex": "female", "second_birth_date": "1957-10-04", "smoker_2": "S", "rated_2": 3}
COUPLE = {"product": "joint", "issue_date": "2019-06-14", "benefit": 1000, "premium": 1} | HIM | HER
NOBODY = dict.fromkeys(HER)


def book(folder, *rows, text=BOOK + CLASSES):
    file = valuation(folder, text, [COUPLE | row for row in rows])
    lines = (
        f"{sex},{smoker},{age},{min(level * factor * 1.1 ** (age - 50), 0.9) if age < 110 else 1}"
        for sex, level in (("M", 0.003), ("F", 0.002))
        for smoker, factor in (("N", 1), ("S", 1.7))
        for age in range(50, 111)
    )
    (folder / "q.csv").write_text("sex,smoker,age,q\n" + "\n".join(lines))
    return file


def warnings_of(file):
    return " ".join(value(file).table("warnings")["message"])


def test_a_widow_is_worth_a_single_life_of_her_own_sex_class_rating_and_rounding(tmp_path):
    widow = {"state": "second_only", "second_mortality_loading": 1.3, "mortality_loading": 2}
    alone = {"product": "single", "sex": "F", "birth_date": "1957-10-04", "smoker": "S", "rated": 3}
    # The husband would by now be past the end of the table, or would not have reached its start.
    husbands = [{}, {"birth_date": "1910-01-01"}, {"birth_date": "1990-01-01"}]
    rows = [alone | NOBODY | {"mortality_loading": 1.3}, *(widow | own for own in husbands)]
    version = value(book(tmp_path, *rows))
    single, *widows = version.table("policy_values")["technical_reserve"]
    assert widows == pytest.approx([single] * 3, rel=1e-7)
    assert "second" not in " ".join(version.table("warnings")["message"])
    ran = cli("explain", "P2", "--store", tmp_path / "store")
    assert ran.code == 0, ran.err
    assert "second_age" in ran.out.replace(" age", "_age")
    assert all(own.agrees for own in explain(version, "P2").derivations)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            {"second_birth_date": "1990-01-01"},
            r"P2\), column second_birth_date.*'mortality' has no value for this policy's second",
        ),
        ({"second_birth_date": "1905-01-01"}, r"P2\), column second_birth_date.*at age 121"),
        ({"birth_date": "1905-01-01"}, r"P2\), column birth_date.*at age 121"),
        ({"second_birth_date": "2020-01-01"}, "must be 0 to 130 years before issue"),
        ({"second_issue_age": 40}, "within a year of the age that second_birth_date gives"),
        ({"second_sex": None}, r"P2\), column second_sex.*must be given for the product joint"),
        ({"smoker_2": "X"}, r"P2\), column smoker_2, value 'X'.*has no rates"),
        ({"rated_2": 99}, r"P2\), column rated_2, value '99'.*from -50 to 50"),
        ({"state": "neither"}, "must be one of both, second_only, first_only"),
        (NOBODY | {"state": "second_only"}, r"P2\), column state.*must be one of alive"),
    ],
)
def test_a_fault_names_the_second_lifes_column(tmp_path, row, message):
    with pytest.raises(ultimo.InputError, match=message):
        value(book(tmp_path, {}, row))


def test_contingent_cover_needs_a_second_life(tmp_path):
    text = BOOK.replace("spouse_share = 1", 'cover = "first_life_first"') + CLASSES
    with pytest.raises(ultimo.InputError, match=r"P2.*or second_birth_date must be given"):
        value(book(tmp_path, {}, NOBODY, text=text), DATE)


def test_a_second_life_that_is_not_valued_as_written_is_warned_of(tmp_path):
    rows = {}, {"product": "single"}, {"second_birth_date": None}
    found = warnings_of(book(tmp_path, *rows, text=BOOK))
    assert "rated by the first life's smoker; name its own column" in found
    assert "rated by the first life's rated; name its own column" in found
    assert "is not valued, as the product has no second_life (1: P2)" in found
    assert "but not its age, and are valued on one life (1: P3)" in found


def test_a_product_without_any_second_life_is_warned_of(tmp_path):
    assert "no policy has a second_birth_date" in warnings_of(book(tmp_path, NOBODY))
