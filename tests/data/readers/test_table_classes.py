"""Rate and premium tables with columns of classes, such as smoker or occupation."""

import pytest

from harness import cli, valuation
from ultimo.data.readers.sources import read_source
from ultimo.engine import ModelError
from ultimo.schemas.faults import InputError, refuse
from ultimo.schemas.settings.products import PremiumTable
from ultimo.schemas.settings.rates import TableRate
from ultimo.tasks.builders.table_classes import policy_columns, rows_of_class

SMOKERS = "smoker,age,qx,remark\nN,40,0.1,a\nN,41,0.2,b\nS,40,0.3,c\nS,41,0.4,d\n"
JOBS = "age,job,qx\n40,1,0.1\n41,1,0.2\n40,2,0.3\n41,2,0.4\n"


@pytest.fixture
def stored(write):
    def stored(content, section=TableRate, **keys):
        keys = {"kind": "probability", **keys} if section is TableRate else keys
        source, path = section(file="t.csv", **keys), write("t.csv", content)
        parsed = read_source(source, path)
        refuse([*parsed.faults, *source.table_schema.faults(parsed.frame, path)])
        return parsed.frame

    return stored


@pytest.mark.parametrize(
    ("content", "keys", "policy"),
    [
        (SMOKERS, {}, {"smoker": "s"}),
        (SMOKERS, {"classes": {"Smoker": "SMK"}}, {"SMK": "S"}),
        (SMOKERS, {"codes": {"smoker": {"S": "yes", "N": "no"}}}, {"smoker": "yes"}),
        (JOBS, {"classes": {"job": "job"}}, {"job": 2.0}),
        (JOBS.replace(",2,", ",T2,").replace(",1,", ",T1,"), {}, {"job": "T2"}),
        (
            "smoker,age,lx\nN,40,10\nN,41,9\nN,42,8\nS,40,100\nS,41,70\nS,42,42\n",
            {},
            {"smoker": "S"},
        ),
    ],
)
def test_each_class_is_a_table_of_its_own(stored, content, keys, policy):
    rows = stored(content, **keys)
    assert policy_columns(rows) == list(policy)
    own = rows_of_class(rows, {**policy, "other": 1}, "t.csv")
    assert own.select("age", "value").rows() == [(40, 0.3), (41, 0.4)]


def test_a_premium_table_has_classes_too(stored):
    content = "issue_age,plan,smoker,rate\n40,A,N,1\n40,A,S,2\n40,B,N,3\n40,B,S,4\n"
    rows = stored(content, PremiumTable)
    assert policy_columns(rows) == ["plan", "smoker"]
    assert rows_of_class(rows, {"plan": "B", "smoker": "N"}, "t.csv")["rate"].to_list() == [3]
    with pytest.raises(ModelError, match="no rates for plan 'B' and smoker 'X', only for N, S"):
        rows_of_class(rows, {"plan": "B", "smoker": "X"}, "t.csv")


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (JOBS, {}, 'differ only in job; .* set classes = { "job" = "job" }'),
        (SMOKERS, {"classes": {"smokr": "x"}}, "did you mean 'smoker'"),
        ("age,qx,remark\n40,0.1,a\n40,0.2,b\n41,0.3,c\n", {}, "repeats another row"),
    ],
)
def test_refusals(stored, content, keys, cause):
    with pytest.raises(InputError, match=cause):
        stored(content, **keys)


def test_the_listing_shows_the_classes(write):
    listing = cli("rates", write("t.csv", JOBS), "--class", "job").out.splitlines()
    assert listing[:2] == ["age,duration,year,sex,value,job", "40,,,,0.1,1"]


def test_policies_without_the_class_are_refused_with_its_name(tmp_path, write, faults):
    text = """
        products.term.template = "term"
        bases.technical.interest.effective = 0
        bases.technical.rates.mortality = { file = "t.csv", kind = "probability" }
    """
    write("t.csv", SMOKERS)
    policy = {"product": "term", "issue_age": 40, "duration_months": 0, "term_years": 1}
    assert "smoker" in faults(valuation(tmp_path, text, [{**policy, "benefit": 1}]))


def test_a_published_table_by_sex_and_smoker(shared):
    path = shared("real_files/second_set/uk_term_mort.csv")
    rows = read_source(TableRate(file="", kind="probability"), path).frame
    smokers = rows_of_class(rows, {"smoker": "S"}, "")
    assert smokers.filter(age=100, sex="F")["value"].to_list() == [0.22819359]
