"""A column of the user's is never taken for one of Ultimo's."""

import math
import re

import pytest
from pydantic import TypeAdapter, ValidationError

import ultimo
from harness import ROOT, example, valuation, value
from two_quarters import EARLIER
from ultimo.schemas.portfolio import PORTFOLIO, STAND_INS
from ultimo.schemas.settings.columns import Dimension
from ultimo.tasks.inputs.frequency_columns import FREQUENCIES

BOOK = """
bases.technical = { interest = { force_of_interest = 0.03 }, rates.mortality.intensity = 0.01 }
products.own.template = "term"
"""
POLICY = {"product": "own", "issue_age": 40, "duration_months": 24, "term_years": 9, "benefit": 0}
USES = {
    "dimension": 'portfolio.dimensions = ["{}"]',
    "amount": 'products.own.lump_sums = [{{ per = "{}" }}]',
    "excess": 'products.own.transition_sums = [{{ of = "reserve", above = "{}" }}]',
    "time": 'products.own.lump_sums = [{{ per = "policy", at.column = "{}" }}]',
}
TAKEN = [
    *((use, name) for use in USES for name in ("age", "duration", "exact_age", "row")),
    *(("dimension", name) for name in ("cohort", "market_value", "*", "^a$")),
    *(("amount", name) for name in ("count", "issue_age", "sex")),
    *(("time", name) for name in ("term", "year", "issue", "valuation", "duration_months")),
]


@pytest.mark.parametrize(("use", "name"), TAKEN)
def test_a_name_with_another_meaning_is_refused(tmp_path, use, name):
    file = valuation(tmp_path, BOOK + USES[use].format(name), [{name: 7, **POLICY}])
    with pytest.raises(ultimo.InputError, match=f"'{re.escape(name)}': has another meaning"):
        value(file)


def test_such_columns_are_read_under_other_names(tmp_path):
    text = """
portfolio.columns = { deferment = "duration", vintage = "cohort" }
portfolio.dimensions = ["vintage", "issue_age", "vintage"]
"""
    policy = {**POLICY, "premium": 0, "duration": 7, "cohort": "2024A"}
    file = valuation(tmp_path, BOOK + text + USES["time"].format("deferment"), [policy])
    [row] = value(file).table("policy_values").to_dicts()
    assert (row["vintage"], row["issue_age"]) == ("2024A", 40)
    assert row["market_value"] == pytest.approx(math.exp(-0.04 * 5), rel=1e-12)


def is_free(name):
    try:
        return TypeAdapter(Dimension).validate_python(name) not in PORTFOLIO.dtypes
    except ValidationError:
        return False


def test_no_other_name_in_the_tasks_changes_a_figure_as_a_dimension(tmp_path):
    source = "".join(file.read_text() for file in (ROOT / "tasks").rglob("*.py"))
    words = {a or b for a, b in re.findall(r'"([a-z_]+)"|\b([a-z_]+)=', source)}
    stand_ins = {column.name for column in STAND_INS.values()}
    names = sorted(filter(is_free, words - {"channel", *FREQUENCIES, *stand_ins}))
    constants = ", ".join(f'{name} = "own {name}"' for name in names)
    keys = f"constants = {{ {constants} }}\ndimensions = {['channel', *names]}"
    versions = []
    for folder, change in (("plain", {}), ("named", {'dimensions = ["channel"]': keys})):
        file = example(tmp_path / folder, "demo", replace=change, size=400)
        value(file, EARLIER, stages="reserves")
        versions.append(value(file))
    plain, named = versions
    assert len(names) > 100
    for name in names:
        assert named.table("policy_values")[name].unique().to_list() == [f"own {name}"]
    for name in plain.tables:
        assert named.table(name).select(plain.table(name).columns).equals(plain.table(name)), name
