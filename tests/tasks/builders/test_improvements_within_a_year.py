"""How improvements run within a calendar year, as the manual states for each kind of rate."""

import math

import pytest

from harness import valuation, value

FLAT = "improvement = { yearly = 0.2, base_year = 2026 }"
BY_YEAR = 'improvement = { file = "by-year.csv", base_year = 2026 }'
TABLE = 'file = "table.csv", kind = '
CONTINUOUS = 0.8 * (1 - 0.8) / -math.log(0.8)  # the mean of 0.8^t over the second year


@pytest.mark.parametrize(
    ("rate", "survival"),
    [
        (f'{TABLE}"probability", {FLAT}', 1 - 0.1 * 0.8),
        (f'file = "lives.csv", kind = "survivors", {FLAT}', 1 - 0.1 * 0.8),
        (f'{TABLE}"central_rate", fractional = "uniform", {FLAT}', 1 - 0.1 / 1.05 * 0.8),
        (f'{TABLE}"central_rate", {FLAT}', math.exp(-0.1 * CONTINUOUS)),
        (f'{TABLE}"intensity", {FLAT}', math.exp(-0.1 * CONTINUOUS)),
        (f"intensity = 0.1, {FLAT}", math.exp(-0.1 * CONTINUOUS)),
        (f'sum = [{{ {TABLE}"probability" }}, {{ intensity = 0 }}], {FLAT}', 0.9**CONTINUOUS),
        (f'rate = {{ {TABLE}"probability", until_age = 44 }}, {FLAT}', 0.9**CONTINUOUS),
        (f'{TABLE}"probability", {BY_YEAR}', 1 - 0.1 * 0.7),
        (f'{TABLE}"intensity", {BY_YEAR}', math.exp(-0.1 * 0.7)),
    ],
)
def test_survival_through_the_year_after_the_base_year(tmp_path, rate, survival):
    for name, header, cells in (
        ("table", "rate", lambda _: 0.1),
        ("lives", "lx", lambda k: 100_000 * 0.9**k),
        ("by-year", "2026,2027,2028", lambda _: "0.01,0.3,0.4"),
    ):
        rows = "".join(f"{40 + k},{cells(k)}\n" for k in range(5))
        (tmp_path / f"{name}.csv").write_text(f"age,{header}\n{rows}")
    text = f"""
bases.technical = {{ interest.effective = 0.0, rates.mortality = {{ {rate} }} }}
products.p.template = "pure_endowment"
"""
    policy = {"product": "p", "issue_age": 40, "duration_months": 0, "term_years": 1}
    file = valuation(tmp_path, text, [{**policy, "benefit": 1, "premium": 0}])
    found = value(file, "2026-12-31", stages="reserves").table("policy_values")["pv_benefits"]
    assert found.item() == pytest.approx(survival, rel=1e-6)
