"""Tables by year of birth, age shifts, trends and separate ultimate rates, through to the store.

Expected values are sums over the tables' own figures.
"""

import math

import fastexcel
import polars as pl
import pytest

import ultimo
from harness import valuation, value

AGES, COHORTS = range(60, 111), range(1940, 1971)
START = {"product": "annuity", "issue_date": "2026-10-01", "benefit": 1, "premium": 0}


def q(age, born=1950):
    return 1 if age >= 110 else round((5e-4 + 3e-5 * 1.098**age) * 0.985 ** (born - 1950), 6)


def annuity(rate, age):
    """The annuity-due at 2% for a life of a whole age, with ``rate`` by attained age."""
    total, alive = 0, 1
    for year in range(70):
        total += alive / 1.02**year
        if not (alive := alive * (1 - rate(age + year))):
            break
    return total


def born(*years, **more):
    return [{**START, "birth_date": f"{year}-10-01", **more} for year in years]


def wide(title):
    rows = (",".join(map(str, [age, *(q(age, year) for year in COHORTS)])) for age in AGES)
    return "\n".join([title, ",".join(map(str, ["Age", *COHORTS])), *rows])


PLAIN = "age,qx\n" + "".join(f"{age},{q(age)}\n" for age in AGES)
LONG = "year_of_birth,age,qx\n" + "".join(f"{y},{x},{q(x, y)}\n" for y in COHORTS for x in AGES)


@pytest.fixture
def case(tmp_path):
    def case(keys, policies, files, more="", kind="probability"):
        text = f"""{more}
            products.annuity.template = "immediate_annuity"
            products.rounded = {{ template = "immediate_annuity", age_rule = "nearest_birthday" }}
            products.at_once = {{ template = "whole_life", benefit_frequency = "continuous" }}
            [bases.technical]
            interest.effective = 0.02
            [bases.technical.rates.mortality]
            kind = "{kind}"
            {keys if "file = '" in keys else f'file = "q.csv"{chr(10)}{keys}'}
        """
        folder = tmp_path / f"case{len(list(tmp_path.glob('case*')))}"
        file = valuation(folder, text, policies)
        for name, content in files.items():
            (folder / f"{name}.csv").write_text(content, encoding="utf-8")
        return file

    return case


def reserves(file, **options):
    return value(file, **options).table("policy_values")["technical_reserve"].to_list()


def refusal(file):
    with pytest.raises(ultimo.InputError) as error:
        value(file)
    return str(error.value)


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (wide('"Cohort life table, qx by year of birth"'), ""),
        (wide(",Année de naissance"), ""),
        (wide(",Geburtsjahr"), ""),
        (wide(""), 'year_axis = "birth"'),
        (LONG, 'columns.year = "year_of_birth"'),
        (LONG, ""),
    ],
    ids=["English", "French", "German", "by key", "long and mapped", "long"],
)
def test_each_life_takes_the_column_of_its_year_of_birth(case, table, keys):
    version = value(case(keys, born(1941, 1951, 1961), {"q": table}))
    expected = [annuity(lambda x, y=y: q(x, y), 2026 - y) for y in (1941, 1951, 1961)]
    assert version.table("policy_values")["technical_reserve"].to_list() == pytest.approx(expected)
    assert version.table("warnings").is_empty()


def test_years_that_are_long_past_are_a_warning(case):
    warnings = value(case("", born(1951), {"q": wide("")})).table("warnings")["message"]
    assert 'if they are years of birth, set year_axis = "birth"' in warnings[0]


def test_the_year_of_birth_is_the_true_one_whatever_the_age_rule(case):
    dates = ["1950-12-31", "1951-01-01", "1951-03-01"]
    lives = [{**START, "product": "rounded", "birth_date": date} for date in dates]
    lives.append({**START, "issue_age": 76})
    expected = [annuity(lambda x, y=y: q(x, y), 76) for y in (1950, 1951, 1951, 1950)]
    assert reserves(case("", lives, {"q": LONG})) == pytest.approx(expected)


def test_a_life_born_outside_the_table_is_named_or_takes_the_nearest_year(case):
    lives = born(1939, 1950)
    assert "no value for this policy at age 87, born in 1939" in refusal(
        case("", lives, {"q": LONG})
    )
    found = reserves(case('other_birth_years = "nearest"', lives, {"q": LONG}))
    assert found == pytest.approx([annuity(lambda x: q(x, 1940), 87), annuity(q, 76)])


def test_survivors_by_cohort_start_late_and_die_out_at_their_own_ages(case):
    table = ",Geburtsjahr\nAlter,1950,1951\n"
    table += "74,0,900\n75,0,800\n76,800,400\n77,200,100\n78,0,50\n79,0,0"
    found = reserves(case("", born(1950, 1951), {"q": table}, kind="survivors"))
    v = 1 / 1.02
    assert found == pytest.approx([1 + v / 4, 1 + v / 2 + v**2 / 8 + v**3 / 16])


SHIFTS = {
    "by sex": "Geburtsjahr;Männer;Frauen\n1941;3;9\n1951;0;9\n1961;-2;9\n",
    "long": "year of birth,sex,shift\n<= 1945,M,3\n1946-1955,M,0\n1956+,M,-2\n1961,F,9\n",
    "from and to": "Shifts\nfrom,to,age shift\n,1945,3\n1946,1955,0\n1956,,-2\n",
}


@pytest.mark.parametrize("layout", SHIFTS)
def test_age_shifts_by_year_of_birth(case, layout):
    files = {"q": PLAIN, "shifts": SHIFTS[layout]}
    found = reserves(case('age_shift.file = "shifts.csv"', born(1941, 1951, 1961, sex="M"), files))
    assert found == pytest.approx([annuity(q, age) for age in (88, 75, 63)])


@pytest.mark.parametrize("keys", ["", "frequency = 12", 'fractional = "uniform"\nscale = 1.2'])
@pytest.mark.parametrize("shift", ["2", "-1.25", '{ file = "shifts.csv" }'])
def test_a_shifted_life_is_valued_as_a_life_of_the_shifted_age(case, shift, keys):
    ages, by_year = [65.5, 80, 107.1], [0.4, -3.75, 2.3]
    files = {"q": PLAIN, "shifts": "birth_year,shift\n1961,0.4\n1946,-3.75\n1919,2.3\n"}
    shifts = by_year if "file" in shift else [float(shift)] * 3

    def lives(ages):
        products = ("annuity", "at_once")
        return [{**START, "product": name, "issue_age": age} for name in products for age in ages]

    older = [age + years for age, years in zip(ages, shifts, strict=True)]
    found = reserves(case(f"age_shift = {shift}\n{keys}", lives(ages), files))
    assert found == pytest.approx(reserves(case(keys, lives(older), files)), rel=1e-9)


def test_lives_that_a_shift_takes_outside_the_table_are_named(case):
    files = {"q": PLAIN, "shifts": "birth_year,shift\n1917,2\n1961,-5.25\n1960,-5.25\n"}
    lives = [{**START, "issue_age": age} for age in (65.1, 65.3, 109.5, 80)]
    message = refusal(case('age_shift.file = "shifts.csv"', lives, files))
    assert [f"policy P{k})" in message for k in (1, 2, 3, 4)] == [True, False, True, True]
    assert "at age 80, born in 1946" in message


def test_the_movement_and_a_stress_keep_the_year_of_birth(case):
    lives = [
        {**START, "product": "rounded", "issue_date": "2020-06-01", "birth_date": date}
        for date in ("1950-12-20", "1951-01-10")
    ]
    files = {"q": LONG, "shifts": "birth_year,shift\n1950,1.5\n1951,-1\n"}
    more = "stresses.same.scale.mortality = 1"
    file = case('age_shift.file = "shifts.csv"', lives, files, more)
    value(file, "2026-06-30")
    version = value(file, stages=["reserves", "means", "movement", "stresses"])
    assert version.table("checks")["passed"].all()
    steps = version.table("movement").filter(pl.col("source").str.contains("assumption|basis"))
    assert len(steps)
    assert steps["amount"].abs().max() < 1e-9


TRENDS = ",F_1(x),F_2(x)\nAlter,Start,Ziel\n" + "".join(f"{x},{x / 3000},0.01\n" for x in AGES)


def test_a_trend_is_exponential_if_its_heading_says_so(case):
    trend = 'improvement = { file = "trend.csv", base_year = 1999, columns.value = "Start"'
    life = [{**START, "birth_date": "1957-01-01", "issue_date": "2027-01-01"}]
    files = {"q": PLAIN, "trend": TRENDS}

    def rate(factor):
        return lambda x: q(x) * factor(x / 3000) ** (1957 + x - 1999) if x < 110 else 1

    for keys, factor in (("", lambda f: math.exp(-f)), (', form = "reduction"', lambda f: 1 - f)):
        found = reserves(case(f"{trend}{keys} }}", life, files), date="2026-12-31")
        assert found == pytest.approx([annuity(rate(factor), 70)])


def test_a_trend_fades_into_its_target_and_steps_on_birthdays(case):
    keys = """
        [bases.technical.rates.mortality.improvement]
        file = "trend.csv"
        base_year = 2020
        columns.value = "Start"
        target.columns.value = "Ziel"
        fade_years = [10, 25]
        steps = "birthday"
    """

    def rate(age):
        n = 1956 + age - 2020
        weight = 1 if n <= 10 else 1 - (n - 10) * (n - 11) / (30 * n) if n <= 25 else 18 / n
        return q(age) * math.exp(-n * (0.01 + weight * (age / 3000 - 0.01))) if age < 110 else 1

    found = reserves(case(keys, born(1956), {"q": PLAIN, "trend": TRENDS}))
    assert found == pytest.approx([annuity(rate, 70)])


def test_select_and_ultimate_rates_from_two_files(case):
    keys = 'select_age = "issue"\nultimate.file = "ultimate.csv"'
    files = {"q": "age,0,1\n70,0.001,0.002\n71,0.5,0.5\n", "ultimate": PLAIN}
    expected = annuity(lambda x: {70: 0.001, 71: 0.002}.get(x) or q(x), 70)
    assert reserves(case(keys, born(1956), files)) == pytest.approx([expected])
    assert "q.csv has ultimate rates" in refusal(case(keys, born(1956), {**files, "q": PLAIN}))


def test_a_blank_corner_and_ages_with_words_change_no_value(case):
    blank = ",2025,2026\n" + "".join(f"{age},0.5,{q(age)}\n" for age in AGES)
    words = "age,qx\n" + "".join(f"{age} Jahre,{q(age)}\n" for age in AGES)
    for keys, table in (("columns.age = 1", blank), ("", words)):
        assert reserves(case(keys, born(1961), {"q": table})) == pytest.approx([annuity(q, 65)])


def test_the_french_annuity_table(case, shared):
    keys = f"file = '{shared('real_files/second_set/TGF05-TGH05.xls')}'\nsheet = 'TGH05'"
    version = value(case(keys, born(1941, 1951, 1961), {}, kind="survivors"))
    found = version.table("policy_values")["technical_reserve"].to_list()
    assert found == pytest.approx([7.81, 13.76, 20.06], abs=0.005)
    assert version.table("warnings").is_empty()


def test_select_and_ultimate_sheets_of_a_published_workbook(case, shared):
    path = shared("real_files/second_set/applied_mort.xlsx")
    book = fastexcel.read_excel(path)
    select = book.load_sheet("T3289").to_polars().row(70)[1:]
    ultimate = book.load_sheet("Ultimate").to_polars()["T3289"]
    keys = f"""file = '{path}'
        sheet = "T3289"
        select_age = "issue"
        ultimate = {{ sheet = "Ultimate", columns.value = "T3289" }}
    """
    expected = annuity(lambda x: float(select[x - 70] if x < 95 else ultimate[x]), 70)
    assert reserves(case(keys, born(1956), {})) == pytest.approx([expected])
